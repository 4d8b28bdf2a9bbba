"""From bare arrays, as gvar's text and plain HDF5 hold them, to labelled ones."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from xcorrfit import _limits
from xcorrfit._errors import DataError, XcorrfitWarning, listing, suggestion, warn

Dims = str | Sequence[str] | Mapping[str, str | Sequence[str]]


def check_expansion(in_memory: int, stored: int, what: str) -> None:
    """Refuse to let a small input claim a vast amount of memory. Sizes are in bytes."""
    if in_memory > _limits.ORDINARY_EXPANSION * stored:
        _limits.check_limit(
            in_memory,
            _limits.DECOMPRESSED_BYTES,
            f"bytes for {what}",
            f"The input has only {stored:,} bytes: check its labels, or read it in parts.",
        )


def name_axes(
    arrays: Mapping[str, np.ndarray], dims: Dims | None, default: Mapping[str, Sequence[str]]
) -> dict[str, tuple[str, ...]]:
    """The dimensions of each array.

    `dims` is one sequence of names, of which each array takes as many as it has axes, or a
    mapping from array to names. Arrays that it leaves out keep their `default`.
    """
    axes = {name: tuple(default[name]) for name in arrays}
    if isinstance(dims, Mapping):
        for name in dims:
            if name not in arrays:
                raise DataError(f"dims= names no array {name!r}. {suggestion(name, arrays)}")
        axes.update({name: as_names(names) for name, names in dims.items()})
    elif dims is not None:
        names = as_names(dims)
        deepest = max(array.ndim for array in arrays.values())
        if len(names) > deepest:
            raise DataError(f"dims= has {len(names)} names, but no array has over {deepest} axes.")
        axes = {name: names[: array.ndim] for name, array in arrays.items()}
    for name, array in arrays.items():
        if len(set(axes[name])) != array.ndim or len(axes[name]) != array.ndim:
            raise DataError(
                f"{name!r} has the shape {array.shape} and so needs {array.ndim} different names "
                f"in dims=, not {listing(axes[name])}."
            )
    return axes


def unnamed_axes(shapes: Mapping[str, tuple[int, ...]]) -> dict[str, list[str]]:
    """`dim_<axis>` for each axis, with the length added where arrays differ in it."""
    lengths = {(axis, length) for shape in shapes.values() for axis, length in enumerate(shape)}
    kinds = Counter(axis for axis, _ in lengths)
    return {
        name: [f"dim_{i}" if kinds[i] == 1 else f"dim_{i}_{n}" for i, n in enumerate(shape)]
        for name, shape in shapes.items()
    }


def as_names(names: str | Sequence[str]) -> tuple[str, ...]:
    """One name or several, as a tuple."""
    return (names,) if isinstance(names, str) else tuple(names)


def padded_dataset(
    arrays: Mapping[str, np.ndarray], axes: Mapping[str, tuple[str, ...]]
) -> xr.Dataset:
    """A Dataset in which short arrays end in NaN, and dimensions are numbered from 0."""
    lengths: dict[str, dict[str, int]] = {}
    for name, array in arrays.items():
        for dim, length in zip(axes[name], array.shape, strict=True):
            lengths.setdefault(dim, {})[name] = length
    sizes = {dim: max(by_name.values()) for dim, by_name in lengths.items()}
    _warn_of_unequal_chains(lengths.get("time", {}))

    shapes = {name: tuple(sizes[dim] for dim in axes[name]) for name in arrays}
    stored = sum(array.nbytes for array in arrays.values())
    check_expansion(8 * sum(map(math.prod, shapes.values())), stored, "the padded arrays")
    variables = {name: (axes[name], _pad(array, shapes[name])) for name, array in arrays.items()}
    for dim in sizes.keys() & arrays.keys():
        if axes[dim] != (dim,):
            raise DataError(f"{dim!r} names both an array and a dimension. Give other dims=.")
    numbered = {dim: np.arange(size) for dim, size in sizes.items() if dim not in arrays}
    return xr.Dataset(variables, coords=numbered)


def _warn_of_unequal_chains(lengths: Mapping[str, int]) -> None:
    if len(set(lengths.values())) > 1:
        short, long = (pick(lengths, key=lengths.__getitem__) for pick in (min, max))
        warn(
            f"{short!r} has {lengths[short]} samples and {long!r} has {lengths[long]}. They are "
            "taken to start on the same configuration and to share their order; if they do not, "
            "their correlation is wrong.",
            XcorrfitWarning,
        )


def _pad(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if array.shape == shape:
        return array
    widths = [(0, size - own) for size, own in zip(shape, array.shape, strict=True)]
    if array.dtype.kind == "U":
        return np.pad(array, widths, constant_values="")
    return np.pad(array.astype(np.result_type(array.dtype, float)), widths, constant_values=np.nan)


def labelled_like(obj: object, dataset: xr.Dataset) -> xr.DataArray | xr.Dataset:
    """`dataset` if it was made from a mapping, and otherwise its one variable, without a name."""
    return dataset if isinstance(obj, Mapping) else dataset["data"].rename(None)
