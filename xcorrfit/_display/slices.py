"""Labelled objects, cut into the pieces that are each one curve or one row of a table."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xcorrfit._errors import LimitError, listing
from xcorrfit._fitting import stored

VARIABLE = "variable"
MOST_SLICES = 1000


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
    return ", ".join(text if dim == VARIABLE else f"{dim} = {text}" for dim, text in named)


def place_of(obj: xr.Dataset, dims: Sequence[Hashable], number: int) -> dict[Hashable, Label]:
    """The labels of the slice with this flat number."""
    positions = np.unravel_index(number, [obj.sizes[dim] for dim in dims]) if dims else ()
    return {
        dim: Label(int(i), label_text(obj[dim].values[i]))
        for dim, i in zip(dims, positions, strict=True)
    }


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


def p_text(p_value: float) -> str:
    return f"{p_value:#.2g}" if p_value else "0"


def chi2_text(chi2: float) -> str:
    return f"{chi2:.0f}" if 100 <= chi2 < 1e6 else f"{chi2:#.3g}".rstrip(".")
