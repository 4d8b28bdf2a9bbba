"""The entries of the panel as keywords of `fit`, each with the Python that makes it."""

from __future__ import annotations

import contextlib
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import xarray as xr

from xcorrfit._display.panel.setup import COLUMNS, GIVEN, Setup
from xcorrfit._errors import XcorrfitError, suggestion
from xcorrfit._fitting import formulas
from xcorrfit._fitting.given import Given
from xcorrfit._io import calls
from xcorrfit._observable.notation import read_with_error
from xcorrfit._statistics.gaussian import gaussian
from xcorrfit._statistics.roles import Labelled

LABELS = {
    "model": "Model",
    "where": "Range",
    "weights": "Weights",
    "bin_size": "Bin size",
    "more_priors": "More priors",
    "penalty": "Penalty",
    "options": "Options",
    "scheme": "Resampling",
    "resamples": "Resamples",
    "seed": "Seed",
}
# The name of an entry, or the name of a parameter and a column.
Place = str | tuple[str, str]

_LINE = re.compile(r"""(?:'[^'\n]*'|"[^"\n]*"|`[^`\n]*`|[^;\n])+""")
_NAMED = re.compile(r"([^:'\"`]+):(.*)")


class Coded(NamedTuple):
    """A value, and the Python that makes it from the user's variables `needs`."""

    value: Any
    code: str
    needs: tuple[str, ...] = ()


Objects = Mapping[Place, Coded]


class EntryError(XcorrfitError):
    """An error that belongs to one entry."""

    def __init__(self, message: str, place: Place) -> None:
        label = LABELS[place] if isinstance(place, str) else f"{COLUMNS[place[1]]} of {place[0]}"
        super().__init__(f"{label[0].upper()}{label[1:]}: {message}")
        self.place = place


@contextlib.contextmanager
def blaming(place: Place) -> Iterator[None]:
    try:
        yield
    except EntryError:
        raise
    except XcorrfitError as error:
        raise EntryError(str(error), place) from error


def literal(value: Any) -> Coded:
    return Coded(value, repr(value))


def _mapping(parts: Mapping[str, Coded]) -> Coded:
    return Coded(
        {key: part.value for key, part in parts.items()},
        "{" + ", ".join(f"{key!r}: {part.code}" for key, part in parts.items()) + "}",
        tuple(name for part in parts.values() for name in part.needs),
    )


def integer(text: str, least: int) -> int:
    if not (re.fullmatch(r"\s*[0-9]{1,30}\s*", text) and int(text) >= least):
        raise XcorrfitError(f"{text[:40]!r} is not a whole number from {least} up.")
    return int(text)


def _number(text: str) -> Coded:
    with contextlib.suppress(ValueError):
        if math.isfinite(value := float(text.replace("−", "-"))):
            return literal(value)
    raise XcorrfitError(f"{text.strip()[:40]!r} is not a finite number.")


def _prior(text: str) -> Coded:
    if not 0 < read_with_error(text)[1] < math.inf:
        raise XcorrfitError(f"{text[:40]!r} needs a positive width. Or fix the parameter.")
    return literal(text.replace("±", "+-"))


def _fixed(text: str) -> Coded:
    with contextlib.suppress(XcorrfitError):
        return _number(text)
    return Coded(gaussian(text), f"xf.gaussian({text!r})")


def _bounds(text: str) -> Coded:
    if text.count(":") != 1:
        raise XcorrfitError(f"{text[:40]!r} is not of the form LOW:HIGH, such as 0:1 or 0:.")
    return literal(tuple(_number(end).value if end.strip() else None for end in text.split(":")))


def _by_name(text: str, read: Callable[[str], Coded]) -> Coded:
    """One text for all, or ``NAME: TEXT`` on each line or between semicolons."""
    lines = [line.strip() for line in _LINE.findall(text) if line.strip()]
    matches = [match for line in lines if (match := _NAMED.fullmatch(line))]
    if not matches:
        return read(" ".join(text.split("\n")))
    parts = {match[1].strip(): read(match[2].strip()) for match in matches}
    if len(parts) < len(lines):
        raise XcorrfitError("Write each line as NAME: ..., and each name only once.")
    return _mapping(parts)


def _model(text: str) -> Coded:
    if not text:
        raise XcorrfitError("Type a formula such as A*exp(-E*t), or a model such as two_point(2).")
    if isinstance(model := calls.read_model(text), str):
        return _formula(text)
    return Coded(model, f"xf.models.{model!r}")


def _formula(text: str) -> Coded:
    formulas.parsed(text)
    return literal(text)


def _weights(text: str) -> Coded:
    if isinstance(found := calls.read_weights(text), str):
        return literal(found)
    return Coded(found, f"xf.weights.{found!r}")


def _more_priors(text: str) -> dict[str, str]:
    def pair(line: str) -> tuple[str, str]:
        key, colon, prior = line.rpartition(":")
        if not colon:
            raise XcorrfitError(f"{line[:40]!r} is not of the form log(E): -1.0(5).")
        return key.strip(), prior.strip()

    pairs = [pair(line) for line in _LINE.findall(text) if line.strip()]
    if len(dict(pairs)) < len(pairs):
        raise XcorrfitError("One formula has two priors.")
    return dict(pairs)


READERS: dict[str, Callable[[str], Coded]] = {
    "model": lambda text: _by_name(text, _model),
    "where": lambda text: _by_name(text, _formula),
    "weights": _weights,
    "penalty": _formula,
    "p0": _number,
    "priors": _prior,
    "fixed": _fixed,
    "bounds": _bounds,
}


def _object(objects: Objects, place: Place) -> Coded:
    if place not in objects:
        raise XcorrfitError(
            f"{GIVEN} stands for a Python object, which a file cannot hold. Pass it to "
            ".mc.explore before loading the set-up, or type something else."
        )
    return objects[place]


def entry(text: str, place: Place, objects: Objects) -> Coded:
    read = READERS[place if isinstance(place, str) else place[1]]
    with blaming(place):
        return _object(objects, place) if text.strip() == GIVEN else read(text.strip())


def known_names(data: Labelled) -> list[Any]:
    """The names that a model takes as inputs."""
    return [*(data.variables if isinstance(data, xr.Dataset) else data.coords), *data.dims]


def parameter_names(model: Any, data: Labelled, named: Sequence[str]) -> list[str]:
    """`named` have values, which tells the length of a vector parameter of a function."""
    known = known_names(data)
    lengths = Given(p0={name: 0 for name in named if name not in known}).lengths
    models = model.values() if isinstance(model, Mapping) else [model]
    with blaming("model"):
        readings = [formulas.read_model(own, known, data.sizes, lengths) for own in models]
    return list(dict.fromkeys(name for reading in readings for name in reading.parameters))


def _table(setup: Setup, names: Sequence[str], objects: Objects) -> dict[str, Coded]:
    """A fixed value sets the other cells of its row aside."""
    columns: dict[str, dict[str, Coded]] = {column: {} for column in COLUMNS}
    for name in names:
        for column in ["fixed"] if setup.cell(name, "fixed") else COLUMNS:
            if text := setup.cell(name, column):
                columns[column][name] = entry(text, (name, column), objects)
    with blaming("more_priors"):
        for key, text in _more_priors(setup.more_priors).items():
            if key in columns["priors"]:
                raise XcorrfitError(f"{key!r} has a prior in the table already.")
            prior = _object(objects, (key, "priors")) if text == GIVEN else _prior(text)
            columns["priors"][key] = prior
    return {column: _mapping(cells) for column, cells in columns.items() if cells}


def _options(text: str, objects: Objects) -> dict[str, Coded]:
    with blaming("options"):
        found = calls.read_keywords(text)
        for key in found.keys() & {*READERS, "resample", "bin_size"}:
            raise XcorrfitError(f"{key} has a place of its own in the panel.")
        return {k: _object(objects, k) if v == GIVEN else literal(v) for k, v in found.items()}


def _variable(data: Coded, name: str) -> Coded:
    names = list(data.value.data_vars if isinstance(data.value, xr.Dataset) else data.value.coords)
    if name not in names:
        raise EntryError(f"The data have no {name!r}. {suggestion(name, names)}", "weights")
    return Coded(data.value[name], f"{data.code}[{name!r}]")


def keywords_of(
    setup: Setup, data: Coded, names: Sequence[str], objects: Objects
) -> dict[str, Coded]:
    """All keywords but the model, whose parameters are `names`."""
    texts = {key: getattr(setup, key).strip() for key in ("where", "weights", "penalty")}
    found = {key: entry(text, key, objects) for key, text in texts.items() if text}
    if "weights" in found and isinstance(found["weights"].value, calls.Fixed):
        found["weights"] = _variable(data, found["weights"].value.variable)
    return found | _table(setup, names, objects) | _options(setup.options, objects)


class Call(NamedTuple):
    """One call of `fit`."""

    data: Coded
    model: Coded
    keywords: Mapping[str, Coded]

    def run(self, **instead: Any) -> xr.Dataset:
        values = {key: part.value for key, part in self.keywords.items()}
        return self.data.value.mc.fit(self.model.value, **values | instead)

    def code(self) -> str:
        arguments = [self.model.code, *(f"{k}={part.code}" for k, part in self.keywords.items())]
        line = f"fit = {self.data.code}.mc.fit({', '.join(arguments)})"
        parts = (self.model, *self.keywords.values())
        needs = dict.fromkeys(name for part in parts for name in part.needs)
        return f"{line}  # {', '.join(needs)}: as passed to explore" if needs else line
