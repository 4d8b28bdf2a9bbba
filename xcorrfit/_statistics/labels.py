"""Moving between labelled objects and the bare arrays that the numerical code takes."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from xcorrfit._errors import DataError, listing, suggestion
from xcorrfit._statistics.roles import Labelled, note_names


def second(dim: Hashable) -> str:
    """The name of the second copy of a dimension."""
    return f"{dim}_2"


def coords_along(obj: Labelled, dims: Iterable[Hashable]) -> xr.Coordinates:
    """The coordinates of `obj` that have no other dimensions than `dims`, without its notes."""
    dims, notes = set(dims), note_names(obj)
    variables = obj.coords.variables
    kept = {name: v for name, v in variables.items() if dims >= set(v.dims) and name not in notes}
    indexes = obj.xindexes if kept else {}
    return xr.Coordinates(kept, {name: indexes[name] for name in indexes if name in kept})


def labelled(variable: xr.Variable, coords: xr.Coordinates, name: Hashable) -> xr.DataArray:
    """A DataArray of parts that are known to fit, without xarray's checks and deep copies."""
    own = {key: coordinate.copy(deep=False) for key, coordinate in coords.variables.items()}
    return xr.DataArray(variable, own, name=name, indexes=dict(coords.xindexes), fastpath=True)


@dataclass(frozen=True)
class Frame:
    """The labels of an array, without its data."""

    dims: tuple[Hashable, ...]
    shape: tuple[int, ...]
    coords: xr.Coordinates

    @classmethod
    def of(cls, obj: Labelled, dims: Iterable[Hashable] | None = None) -> Frame:
        dims = tuple(obj.dims if dims is None else dims)
        return cls(dims, tuple(obj.sizes[dim] for dim in dims), coords_along(obj, dims))

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def sizes(self) -> dict[Hashable, int]:
        return dict(zip(self.dims, self.shape, strict=True))

    def __mul__(self, other: Frame) -> Frame:
        """The frame with the dimensions of both."""
        for dim in set(self.dims) & set(other.dims):
            raise DataError(f"The result needs the dimension {dim!r}. Rename yours.")
        variables = {**self.coords.variables, **other.coords.variables}
        indexes = {**self.coords.xindexes, **other.coords.xindexes}
        coords = xr.Coordinates(variables, indexes)
        return Frame(self.dims + other.dims, self.shape + other.shape, coords)

    @classmethod
    def along(cls, dim: Hashable, labels: Any) -> Frame:
        return cls((dim,), (len(labels),), xr.Coordinates({dim: labels}))

    def second(self) -> Frame:
        """The copy whose dimensions and coordinates end in ``_2``."""
        variables = {
            second(name): xr.Variable([second(dim) for dim in v.dims], v.data, v.attrs)
            for name, v in self.coords.variables.items()
            # The tuples of a MultiIndex cannot be saved; its levels say the same.
            if v.ndim and not (v.dtype == object and v.size and isinstance(v.values.flat[0], tuple))
        }
        return Frame(tuple(map(second, self.dims)), self.shape, xr.Coordinates(variables))

    def array(self, data: Any, name: Hashable = None, attrs: Mapping | None = None) -> xr.DataArray:
        variable = xr.Variable(self.dims, data.reshape(self.shape), attrs)
        return labelled(variable, self.coords, name)

    def dataset(self, variables: Mapping[str, np.ndarray]) -> xr.Dataset:
        shaped = {name: (self.dims, data.reshape(self.shape)) for name, data in variables.items()}
        for name in shaped.keys() & {*self.dims, *self.coords}:
            raise DataError(f"The result needs the name {name!r}. Rename your coordinate.")
        return xr.Dataset(shaped, self.coords)

    def where(self, element: int) -> str:
        """The labels of one element, as in ``ensemble='A', t=3``."""
        parts = []
        for dim, i in zip(self.dims, np.unravel_index(element, self.shape), strict=True):
            label = self.coords[dim].values[i] if dim in self.coords else i
            parts.append(f"{dim}={label.item() if isinstance(label, np.generic) else label!r}")
        return ", ".join(parts)


def place(name: Hashable, frame: Frame, element: int) -> str:
    """How a message refers to one element of a variable."""
    whole = "the data" if name is None else repr(name)
    return f"{whole} at {frame.where(element)}" if frame.dims else whole


def as_dims(
    obj: Labelled, dim: Hashable | Sequence[Hashable], keyword: str = "dim"
) -> list[Hashable]:
    """One or several dimensions as a list, all of which `obj` must have."""
    dims = list(dim) if isinstance(dim, list | tuple) else [dim]
    for name in dims:
        if name not in obj.dims:
            raise DataError(
                f"{keyword}={name!r} is not a dimension of the averaged data. "
                + suggestion(name, obj.dims)
            )
    return list(dict.fromkeys(dims))


def matched(other: xr.DataArray, like: Labelled | Frame, what: str) -> xr.DataArray:
    """`other` at the labels of `like`, along their common dimensions. No label may be missing."""
    chosen = {}
    for dim in other.dims:
        if dim not in like.dims:
            continue
        mine, theirs = (obj.coords.indexes.get(dim) for obj in (other, like))
        if mine is None or theirs is None:
            if other.sizes[dim] != like.sizes[dim]:
                raise DataError(
                    f"{what} has {other.sizes[dim]} entries along {dim!r}, but the data have "
                    f"{like.sizes[dim]}. Give both the same labels."
                )
        elif not mine.equals(theirs):
            mine = mine.copy(deep=True)  # threads cannot share the first lookup in an index
            if not mine.is_unique:
                raise DataError(f"{what} has repeated labels along {dim!r}. Make them unique.")
            chosen[dim] = mine.get_indexer(theirs)
            if (chosen[dim] < 0).any():
                raise DataError(
                    f"The labels of {what} along {dim!r} ({mine.dtype}) do not match those of "
                    f"the data ({theirs.dtype}): it lacks {listing(theirs[chosen[dim] < 0])}. "
                    "Give both the same labels."
                )
    return other.isel(chosen) if chosen else other


def spread(variable: xr.Variable, sizes: Mapping[Hashable, int]) -> Any:
    """The data of `variable` with exactly these dimensions, in their order."""
    if variable.dims == tuple(sizes):
        return variable.data
    shape = [variable.sizes.get(dim, 1) for dim in sizes]
    ordered = variable.transpose(*(dim for dim in sizes if dim in variable.dims)).data
    return np.broadcast_to(ordered.reshape(shape), tuple(sizes.values()))


def stat_dataset(results: Mapping[Hashable, xr.Dataset], attrs: Mapping) -> xr.Dataset:
    """The results for each variable of a Dataset, with their variables along ``stat``."""
    arrays = []
    for name, result in results.items():
        # Broadcast against an output without entries, the others would have none either.
        empty = [key for key, output in result.items() if not output.size]
        if 0 < len(empty) < len(result):
            result = result.drop_dims([dim for dim, size in result.sizes.items() if not size])
        arrays.append(result.to_dataarray("stat", name=name))
    return xr.merge(arrays, join="outer", compat="override").assign_attrs(attrs)
