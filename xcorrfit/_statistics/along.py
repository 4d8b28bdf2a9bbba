"""What the operations along one dimension of observables share."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xcorrfit._errors import DataError, listing
from xcorrfit._observable.array import Observable
from xcorrfit._observable.jacobian import linear_map, numbered
from xcorrfit._observable.rows import Rows
from xcorrfit._statistics.labels import as_dims, matched, spread
from xcorrfit._statistics.roles import Labelled, T_Xarray, is_observable
from xcorrfit._statistics.samples import variables_of


def observables_along(means: Labelled, dim: Hashable) -> dict[Hashable, xr.DataArray]:
    """The variables that have errors and `dim`, of which there must be one."""
    as_dims(means, [dim])
    found = {n: a for n, a in variables_of(means).items() if dim in a.dims and is_observable(a)}
    if not found:
        raise DataError(f"No variable with errors has the dimension {dim!r}. Choose another.")
    if not means.sizes[dim]:
        raise DataError(f"The data are empty along {dim!r}. Check your selection.")
    return found


def checked_positions(values: np.ndarray, name: Hashable) -> np.ndarray:
    """The values of a coordinate as floats, which must be finite and distinct."""
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise DataError(
            f"The labels of {name!r} ({listing(values.tolist(), 4)}) are not all finite numbers. "
            f"Give it numbers with assign_coords({name}=...)."
        )
    ordered = np.sort(values)
    if len(twice := ordered[1:][ordered[1:] == ordered[:-1]]):
        raise DataError(
            f"The labels of {name!r} repeat: {listing(np.unique(twice).tolist())}. "
            "Average or drop the repeated points."
        )
    # By way of text, 0.1 in single precision becomes 0.1.
    return (values.astype(str) if values.dtype == np.float32 else values).astype(float)


def labels_along(obj: Labelled, dim: Hashable) -> np.ndarray:
    """The coordinate of `dim`, or else positions."""
    return obj.coords.variables[dim].values if dim in obj.coords else np.arange(obj.sizes[dim])


def element_numbers(array: xr.DataArray | xr.Variable, *last: Hashable) -> np.ndarray:
    """The flat index of each element, with the dimensions `last` moved to the end."""
    numbers = numbered(array.shape)
    return np.moveaxis(numbers, [array.dims.index(dim) for dim in last], range(-len(last), 0))


def per_element(option: Any, array: xr.DataArray, dims: list[Hashable], what: str) -> np.ndarray:
    """A number, or a DataArray along some of the `dims` of `array`, as an array along all."""
    sizes = {dim: array.sizes[dim] for dim in dims}
    if not isinstance(option, xr.DataArray):
        if np.ndim(option):
            raise DataError(f"{what} has unnamed dimensions. Give a number or a DataArray.")
        return np.broadcast_to(option, tuple(sizes.values()))
    if extra := [dim for dim in option.dims if dim not in sizes]:
        raise DataError(f"{what} cannot vary along {listing(extra)}. Select one value.")
    return np.asarray(spread(matched(option, array, what).variable, sizes))


def gathered_map(
    value: np.ndarray, slopes: np.ndarray, numbers: np.ndarray, operand: Observable
) -> Observable:
    """`value`, whose elements change by Σ_k ``slopes[..., k]`` δ ``operand.flat[numbers[..., k]]``.

    Neither an element that is NaN nor a slope of zero leaves an entry in the Jacobian.
    """
    shape = (*value.shape, slopes.shape[-1])
    kept = (slopes != 0) & ~np.isnan(value)[..., None]
    indptr = np.concatenate([[0], kept.sum(axis=-1).reshape(-1).cumsum()])
    entries = np.broadcast_to(slopes, shape)[kept], np.broadcast_to(numbers, shape)[kept], indptr
    return linear_map(value, Rows(*entries), operand)


def rebuilt(
    like: T_Xarray, variables: Mapping[Hashable, xr.Variable], coords: Mapping[Any, Any]
) -> T_Xarray:
    """An object of the kind of `like`."""
    if isinstance(like, xr.DataArray):
        return xr.DataArray(variables[like.name], coords, name=like.name)
    return xr.Dataset(variables, coords, like.attrs)
