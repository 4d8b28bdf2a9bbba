"""Reading a fit result, which is a plain Dataset that may have been saved, sliced or joined."""

from __future__ import annotations

import functools
import json
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xcorrfit._errors import DataError, FileFormatError
from xcorrfit._observable.records import FORMAT_VERSION, decode
from xcorrfit._statistics.labels import coords_along, spread

PARAM, FIXED = "param", "fixed_param"
OWN_DIMS = (PARAM, "param_2", FIXED)


def index_dim(name: Hashable) -> str:
    """The dimension of the elements of a vector parameter."""
    return f"{name}_index"


def is_fit(obj: Any) -> bool:
    return isinstance(obj, xr.Dataset) and "specification" in obj.variables and "value" in obj


def checked_fit(obj: Any, what: str) -> xr.Dataset:
    if not is_fit(obj):
        raise DataError(
            f"{what} needs the whole Dataset that .mc.fit returns, with its variables "
            "'specification' and 'value'."
        )
    return obj


@functools.lru_cache(maxsize=256)
def _read(text: str) -> dict[str, Any]:
    try:
        found = json.loads(text)
        newer = found["format"] > FORMAT_VERSION
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise FileFormatError(f"The specification of this fit is damaged ({error}).") from error
    if newer:
        raise FileFormatError(
            f"This fit was saved in format version {found['format']}, but this xcorrfit reads "
            f"only up to version {FORMAT_VERSION}. Upgrade xcorrfit."
        )
    return found


def specifications(fit: xr.Dataset) -> list[dict[str, Any]]:
    """The distinct specifications; several if fits were concatenated. Do not change them."""
    texts = dict.fromkeys(fit.variables["specification"].values.reshape(-1).tolist())
    if not (found := [_read(text) for text in texts if isinstance(text, str) and text]):
        raise FileFormatError("The specification of this fit is empty.")
    return found


def _entries(fit: xr.Dataset, dim: str, with_errors: bool) -> dict[str, xr.Variable]:
    """The free or the fixed parameters by their labels."""
    prefix = "fixed_" if dim == FIXED else ""
    if f"{prefix}value" not in fit.variables:
        return {}
    values, records = fit.variables[f"{prefix}value"], fit.variables[f"{prefix}fluctuations"]
    sizes = {dim: values.sizes.get(dim, 1)} | {**records.sizes, **values.sizes}
    central = np.asarray(spread(values, sizes), dtype=float)
    data = decode(central, spread(records, sizes)) if with_errors else central
    labels = np.atleast_1d(fit.variables[dim].values).tolist()
    return {str(label): xr.Variable(tuple(sizes)[1:], data[i]) for i, label in enumerate(labels)}


def entries(fit: xr.Dataset, with_errors: bool = True) -> dict[str, xr.Variable]:
    """Each entry of ``param`` and ``fixed_param``. One may be free in some fits only."""
    found = _entries(fit, PARAM, with_errors)
    for label, fixed in _entries(fit, FIXED, with_errors).items():
        free = found.get(label)
        found[label] = fixed if free is None else free.where(free.notnull(), fixed)
    return found


def _assembled(parts: Mapping[tuple, xr.Variable], dims: list[str], coords: dict) -> xr.Variable:
    """The array along `dims` that has each of `parts` at its labels, and NaN elsewhere."""
    sizes = {dim: size for part in parts.values() for dim, size in part.sizes.items()}
    shape = tuple(len(coords[dim]) for dim in dims)
    cells = [np.full(tuple(sizes.values()), np.nan)] * int(np.prod(shape))
    for labels, part in parts.items():
        at = [coords[dim].index(label) for dim, label in zip(dims, labels, strict=True)]
        cells[np.ravel_multi_index(at, shape)] = spread(part, sizes)
    data = np.stack(cells, axis=-1).reshape(*sizes.values(), *shape)
    return xr.Variable((*sizes, *dims), data)


def layout(fit: xr.Dataset) -> dict[str, list]:
    """For the label of an entry of a vector or per-label parameter: [name, {dim: label}]."""
    return {label: at for own in specifications(fit) for label, at in own["entries"].items()}


def _typed(labels: list, like: xr.Variable | None) -> Any:
    """Dates and durations are text in the specification."""
    if like is None or like.dtype.kind not in "mM":
        return labels
    return pd.Index(labels).astype(like.dtype).to_numpy()


def gathered(fit: xr.Dataset, found: Mapping[str, xr.Variable]) -> xr.Dataset:
    """Entries as one variable for each parameter."""
    places = layout(fit)
    groups: dict[str, dict[tuple, dict[tuple, xr.Variable]]] = {}
    labels: dict[str, list] = {}
    for label, variable in found.items():
        name, at = places.get(label, (label, {}))
        groups.setdefault(name, {}).setdefault(tuple(at), {})[tuple(at.values())] = variable
        for dim, own in at.items():
            labels[dim] = list(dict.fromkeys([*labels.get(dim, []), own]))
    variables = {}
    for name, (*others, (dims, parts)) in ((k, list(v.items())) for k, v in groups.items()):
        if others or {dim for part in parts.values() for dim in part.dims} & set(dims):
            raise DataError(
                f"The parameter {name!r} does not have the same dimensions in all of these fits. "
                "Select fits that agree."
            )
        variables[name] = _assembled(parts, list(dims), labels) if dims else parts[()]
    batch = {dim for variable in found.values() for dim in variable.dims}
    coords = coords_along(fit, batch)
    unwanted = [name for name in (*OWN_DIMS, *variables, *labels) if name in coords]
    kept = coords.to_dataset().drop_vars(unwanted).coords
    typed = {dim: _typed(own, fit.variables.get(dim)) for dim, own in labels.items()}
    return xr.Dataset(variables, kept).assign_coords(typed)


def params(fit: Any, with_errors: bool = True) -> xr.Dataset:
    fit = checked_fit(fit, "params")
    specifications(fit)
    return gathered(fit, entries(fit, with_errors))
