"""The keywords of `fit` as entries of the panel.

A value becomes text only if that text reads back as the same value. Any other, such as a function
or a DataArray, is kept as an object, and its entry says ``<given>``.
"""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xcorrfit._display.panel import reading
from xcorrfit._display.panel.reading import Coded, Place
from xcorrfit._display.panel.setup import COLUMNS, GIVEN, Setup
from xcorrfit._errors import XcorrfitError
from xcorrfit._fitting.formulas import element_of
from xcorrfit._fitting.given import Given, has_errors
from xcorrfit._fitting.stored import is_fit
from xcorrfit._io import calls
from xcorrfit._observable.array import value_of
from xcorrfit._statistics.roles import Labelled

_TEXTS = ("model", "where", "weights", "penalty")


def number_text(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def prior_text(mean: float, width: float) -> str:
    return f"{number_text(mean)} ± {number_text(width)}"


def _reads_back(text: str, value: Any, read: Callable[[str], Any]) -> bool:
    with contextlib.suppress(ValueError, TypeError):
        return type(found := read(text)) is type(value) and bool(found == value)
    return False


def _text(key: str, value: Any) -> str | None:
    if value is None or isinstance(value, str):
        return value or ""
    if isinstance(value, Mapping):
        value = dict(value)
        lines = [f"{k}: {own if isinstance(own, str) else repr(own)}" for k, own in value.items()]
        text = ("\n" if key == "model" else "; ").join(lines)
    else:
        text = repr(value)
    return text if _reads_back(text, value, lambda t: reading.READERS[key](t).value) else None


def _cell_text(column: str, value: Any) -> str | None:
    parts = list(value) if isinstance(value, tuple) else [value]
    if any(np.ndim(part) or has_errors(part) for part in parts):
        return None
    numbers = [float(value_of(p.data) if isinstance(p, xr.DataArray) else p) for p in parts]
    if column == "bounds":
        return ":".join("" if math.isinf(end) else number_text(end) for end in numbers)
    if column == "priors":
        return prior_text(*numbers) if len(numbers) == 2 else None
    return number_text(*numbers)


def _cell_code(column: str, name: str, given: Any) -> str:
    """The Python that takes one cell out of the user's own mapping."""
    if is_fit(given):
        column, given = f"{column}.mc.params" + ".mc.value" * (column == "p0"), given.mc.params
    vector, index = element_of(name)
    if name in given or index is None:
        return f"{column}[{name!r}]"
    whole = given[vector]
    if isinstance(whole, xr.DataArray):
        dim = f"{vector}_index"
        return f"{column}[{vector!r}]" + f".isel({dim}={index}, drop=True)" * (dim in whole.dims)
    return f"{column}[{vector!r}][{index}]"


def setup_of(keywords: Mapping[str, Any], data: Labelled) -> tuple[Setup, dict[Place, Coded]]:
    """The entries for `keywords`, and the objects that have no text."""
    objects: dict[Place, Coded] = {}

    def written(text: str | None, place: Place, value: Any, code: Callable[[], str]) -> str:
        if text is None:
            objects[place] = Coded(value, code(), (place if isinstance(place, str) else place[1],))
        return GIVEN if text is None else text

    texts: dict[str, Any] = {
        key: written(_text(key, keywords.get(key)), key, keywords.get(key), key.__str__)
        for key in _TEXTS
    }
    options = []
    for key in (key for key in keywords if key not in (*_TEXTS, *COLUMNS)):
        value = keywords[key].item() if isinstance(keywords[key], np.generic) else keywords[key]
        value = tuple(value) if isinstance(value, list) else value
        same = _reads_back(f"{key}={value!r}", {key: value}, calls.read_keywords)
        text = written(repr(value) if same else None, key, value, key.__str__)
        options.append(f"{key}={text if same else repr(text)}")
    setup, more = Setup(**texts, options=", ".join(options)), []
    given, names = _resolved(keywords, data)
    for column, entries in given.entries.items():
        mapping = keywords.get(column)
        for name, value in entries.items():
            typed = mapping.get(name) if isinstance(mapping, dict) else None
            text = written(
                typed if isinstance(typed, str) else _cell_text(column, value),
                (name, column),
                value,
                lambda: _cell_code(column, name, mapping),  # noqa: B023
            )
            if column == "priors" and not (name in names or name.isidentifier()):
                more.append(f"{name}: {text}")
            else:
                setup = setup.with_cells(column, {name: text})
    return dataclasses.replace(setup, more_priors="; ".join(more)), objects


def _resolved(keywords: Mapping[str, Any], data: Labelled) -> tuple[Given, list[str]]:
    """A misspelt name raises, since the table would have no row to show it in."""
    given = Given(**{column: keywords.get(column) for column in COLUMNS})
    named = [name for entries in given.entries.values() for name in entries]
    try:
        model = keywords["model"]
        model = reading.entry(model, "model", {}).value if isinstance(model, str) else model
        names = reading.parameter_names(model, data, [n for n in named if _is_name(n)])
    except XcorrfitError:  # the panel shows it
        return given, [name for name in named if _is_name(name)]
    given.resolve(names, reading.known_names(data))
    return given, names


def _is_name(key: str) -> bool:
    return element_of(key)[0].isidentifier()
