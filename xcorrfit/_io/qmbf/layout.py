"""Between labelled samples and QMBF's arrays x(point, variable) and y(sample, point, function)."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from xcorrfit._errors import DataError, XcorrfitWarning, listing, warn
from xcorrfit._io.export import with_role_names
from xcorrfit._io.frames import ROLE_NAMES
from xcorrfit._io.packing import as_dataset
from xcorrfit._observable.layout import RESAMPLED
from xcorrfit._statistics.roles import note_names, roles_of
from xcorrfit.models._qmbf import FUNCTION_DIM

POINT_DIM = "point"
_SAMPLE_DIMS = (*ROLE_NAMES["time"], "draw", "sample")
_REPLICA_DIMS = ("replica", "chain")


def variable_names(count: int) -> tuple[str, ...]:
    """What the variables of a data file are called, since the file does not say."""
    return ("t", "T")[:count] if count <= 2 else tuple(f"x{v + 1}" for v in range(count))


def from_arrays(x: np.ndarray, y: np.ndarray) -> xr.Dataset:
    """``data(time, point, function)``; along ``t`` if that suffices, without a lone function."""
    columns = [_narrowed(column) for column in x.astype(float).T]
    along = "t" if len(columns) == 1 and len(np.unique(x)) == len(x) else POINT_DIM
    dims = ("time", along, FUNCTION_DIM)
    coords = {dim: (dim, np.arange(1, size + 1)) for dim, size in zip(dims, y.shape, strict=True)}
    for name, column in zip(variable_names(len(columns)), columns, strict=True):
        coords[name] = (along, column)
    data = xr.Dataset({"data": (dims, np.array(y, dtype=float))}, coords)
    return data.squeeze(FUNCTION_DIM, drop=True) if y.shape[2] == 1 else data


def _narrowed(column: np.ndarray) -> np.ndarray:
    whole = np.all((abs(column) < 2**31) & (column == np.round(column)))
    return column.astype(np.int64) if whole else column


def to_arrays(data: xr.DataArray | xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Lay samples out for a data file.

    The points run along ``point``, else ``T`` and ``t``, else the only other dimension. All further
    dimensions, row by row, and all variables, one after the other, become functions. Replicas
    follow each other. Samples and points that were not measured at all are left out.
    """
    arrays, chain = _sample_arrays(_undeclared(as_dataset(data)))
    first = arrays[0]
    points = _point_dims([dim for dim in first.dims if dim not in chain])
    blocks = []
    for array in arrays:
        if not {*chain, *points} <= set(array.dims):
            raise DataError(
                f"{array.name!r} does not lie along {listing([*chain, *points])} as "
                f"{first.name!r} does. Write them to separate files."
            )
        values = np.asarray(array.transpose(*chain, *points, ...), dtype=float)
        shape = [np.prod([array.sizes[dim] for dim in dims], dtype=int) for dims in (chain, points)]
        if values.size:
            blocks.append(values.reshape(*shape, -1))
    if not blocks or np.isnan(y := np.concatenate(blocks, axis=2)).all():
        raise DataError("There are no values to write.")
    absent = np.isnan(y)
    kept_samples, kept_points = ~absent.all(axis=(1, 2)), ~absent.all(axis=(0, 2))
    x, y = _variables(first, points)[kept_points], y[kept_samples][:, kept_points]
    if not (np.isfinite(x).all() and np.isfinite(y).all()):
        raise DataError(
            "QMBF's format needs a finite value of every function at every point in every "
            "sample. Select the part that has no NaN or infinity."
        )
    return x, y


def _undeclared(dataset: xr.Dataset) -> xr.Dataset:
    """QMBF takes the kind of samples from a fit file, since a data file cannot say it."""
    if not note_names(dataset):
        return dataset
    roles = roles_of(dataset)
    if roles.sites:
        raise DataError("A QMBF data file cannot hold a master field. Save it as netCDF.")
    if roles.kind.startswith(RESAMPLED):
        warn(
            f"A QMBF data file cannot say that these are {roles.kind} samples. Their errors come "
            "out right only with QMBF's matching normalisation, or after "
            ".mc.configure(resampled=...) on reading.",
            XcorrfitWarning,
        )
    return with_role_names(dataset)


def _sample_arrays(dataset: xr.Dataset) -> tuple[list[xr.DataArray], list[Hashable]]:
    """The variables that hold samples, and the dimensions that count those, slowest first."""
    if dataset.sizes.get("ensemble", 1) > 1:
        raise DataError("A QMBF data file holds one ensemble. Select one with .sel(ensemble=...).")
    if "ensemble" in dataset.dims:
        dataset = dataset.squeeze("ensemble", drop=True)
    times = [dim for dim in _SAMPLE_DIMS if dim in dataset.dims]
    if len(times) != 1:
        raise DataError(
            f"A QMBF data file holds samples along one dimension out of {listing(_SAMPLE_DIMS)}, "
            f"but the data lie along {listing(dataset.dims)}. Rename the right one to 'time'."
        )
    arrays = [array for array in dataset.data_vars.values() if times[0] in array.dims]
    if not arrays:
        raise DataError(f"No variable has samples along {times[0]!r}.")
    for array in arrays:
        if array.dtype.kind not in "biuf":
            raise DataError(f"{array.name!r} does not hold real numbers, as QMBF's format needs.")
    return arrays, [*(dim for dim in _REPLICA_DIMS if dim in dataset.dims), *times]


def _point_dims(dims: Sequence[Hashable]) -> list[Hashable]:
    if POINT_DIM in dims:
        return [POINT_DIM]
    if "t" in dims:
        return ["T", "t"] if "T" in dims else ["t"]
    others = [dim for dim in dims if dim != FUNCTION_DIM]
    if len(others) > 1:
        raise DataError(
            f"The points could run along any of {listing(others)}. Rename that dimension to 't', "
            "or stack several into 'point'."
        )
    return others


def _variables(array: xr.DataArray, points: Sequence[Hashable]) -> np.ndarray:
    """The variables by (point, variable), with ``t`` and ``T`` first."""
    if not points:
        return np.zeros((1, 1))
    names = list(points)
    along = [n for n, coord in array.coords.items() if coord.dims and set(coord.dims) <= {*points}]
    if points == [POINT_DIM]:
        numeric = [n for n in along if n != POINT_DIM and array[n].dtype.kind in "biuf"]
        names = numeric or names
    elif "T" in along and "T" not in names:
        names.append("T")
    names.sort(key=lambda name: {"t": 0, "T": 1}.get(str(name), 2))
    sizes = {dim: array.sizes[dim] for dim in points}
    columns = []
    for name in names:
        if array[name].dtype.kind not in "biuf":
            raise DataError(f"The labels of {name!r} must be numbers to be a variable in QMBF.")
        columns.append(array[name].variable.set_dims(sizes).values.ravel())
    return np.column_stack(columns).astype(float)
