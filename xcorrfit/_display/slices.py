"""Labelled objects, cut into the pieces that are each one curve or one row of a table."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xcorrfit._correlators.period import period_name
from xcorrfit._errors import DataError, LimitError, listing, suggestion
from xcorrfit._fitting import stored
from xcorrfit._statistics.roles import is_observable, note_names

VARIABLE = "variable"
MOST_SLICES = 1000
POOR_P_VALUE = 0.01


class Label(NamedTuple):
    """Labels may repeat, so `position` tells them apart."""

    position: int
    text: str


Place = Mapping[Hashable, Label]


def label_text(value: Any) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(label_text, value))})"
    if isinstance(value, np.datetime64):
        return np.datetime_as_string(value, unit="auto")
    return f"{value:.6g}" if isinstance(value, float | np.floating) else str(value)


def place_text(at: Place, dims: Iterable[Hashable] | None = None) -> str:
    """Such as ``pion, ensemble = A654``."""
    named = ((dim, at[dim].text) for dim in (at if dims is None else dims) if dim in at)
    return ", ".join(text if dim == VARIABLE else f"{dim} = {text}" for dim, text in named if text)


def place_of(obj: xr.Dataset, dims: Sequence[Hashable], number: int) -> dict[Hashable, Label]:
    """The labels of the slice with this flat number."""
    positions = np.unravel_index(number, [obj.sizes[dim] for dim in dims]) if dims else ()
    return {
        dim: Label(int(i), label_text(obj[dim].values[i]))
        for dim, i in zip(dims, positions, strict=True)
    }


def scalar_place(obj: xr.Dataset | xr.DataArray) -> dict[Hashable, Label]:
    """The labels that selections have left behind, which xarray too shows as a title."""
    hidden = {*note_names(obj), *stored.OWN_DIMS, *map(period_name, ("t", *obj.dims))}
    return {
        name: Label(0, label_text(coord.values[()]))
        for name, coord in obj.coords.items()
        if not coord.ndim and name not in hidden and not is_observable(coord)
    }


def variable_place(name: Hashable) -> dict[Hashable, Label]:
    return {VARIABLE: Label(0, "" if name is None else str(name))}


def positions_of(at: Place) -> dict[Hashable, int]:
    return {dim: label.position for dim, label in at.items()}


def slices(obj: xr.Dataset, dims: Sequence[Hashable]) -> Iterator[tuple[Place, xr.Dataset]]:
    """`obj` at each combination of the labels of `dims`."""
    count = prod(obj.sizes[dim] for dim in dims)
    if count > MOST_SLICES:
        raise LimitError(
            f"There are {count:,} curves along {listing(dims)}, too many to draw. "
            "Choose some with .sel or .isel."
        )
    for number in range(count):
        at = place_of(obj, dims, number)
        yield at, obj.isel(positions_of(at))


def batch_dims(fit: xr.Dataset) -> list[Hashable]:
    """The dimensions along which a result holds separate fits."""
    return list(dict.fromkeys([*fit["chi2"].dims, *fit["specification"].dims]))


def batch_size(fit: xr.Dataset) -> int:
    return prod(fit.sizes[dim] for dim in batch_dims(fit))


def specification_of(fit: xr.Dataset) -> dict[str, Any] | None:
    """That of a single fit; None for a gap that joining fits has left."""
    text = fit["specification"].item()
    return stored.specifications(fit)[0] if isinstance(text, str) and text else None


def single_fits(fit: xr.Dataset) -> Iterator[tuple[Place, xr.Dataset, dict[str, Any]]]:
    """Each fit of a batch with its specification."""
    for at, one in slices(fit, batch_dims(fit)):
        if (specification := specification_of(one)) is not None:
            yield at, one, specification


def parameter_names(fit: xr.Dataset) -> list[str]:
    """Also after one of them was selected."""
    return [str(name) for name in np.atleast_1d(fit[stored.PARAM].values)]


def parameter_slices(fit: xr.Dataset, chosen: Any) -> Iterator[tuple[Place, xr.Dataset]]:
    """The fit at each free parameter, or at those `chosen`; a name stands for its entries."""
    names, layout = parameter_names(fit), stored.layout(fit)
    wanted = names if chosen is None else [chosen] if isinstance(chosen, str) else list(chosen)
    for name in wanted:
        found = [i for i, own in enumerate(names) if name in (own, layout.get(own, [own])[0])]
        if not found:
            raise DataError(f"{name!r} is not a free parameter. {suggestion(name, names)}")
        for i in found:
            yield variable_place(names[i]), fit.isel({stored.PARAM: i}, missing_dims="ignore")


def p_text(p_value: float) -> str:
    return "<1e-99" if p_value < 1e-99 else f"{p_value:#.2g}"


def chi2_text(chi2: float) -> str:
    return f"{chi2:.0f}" if 100 <= chi2 < 1e6 else f"{chi2:#.3g}".rstrip(".")
