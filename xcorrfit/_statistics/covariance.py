"""Labelled covariance and correlation matrices."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xcorrfit._errors import DataError, suggestion
from xcorrfit._observable.analysis import Analysis
from xcorrfit._statistics.doubts import report_doubts
from xcorrfit._statistics.labels import Frame, as_dims, place, spread
from xcorrfit._statistics.roles import Labelled, is_observable, roles_of
from xcorrfit._statistics.samples import observables, variables_of
from xcorrfit._statistics.summary import PART, real_parts

Dims = Hashable | Sequence[Hashable] | None

VARIABLE = "variable"
METHODS = ("scaled", "window")


class Points(NamedTuple):
    """An array as a batch of vectors: `analysis` is of an observable of shape (batch, points)."""

    name: Hashable
    batch: Frame
    points: Frame
    analysis: Analysis

    def matrix(self, data: np.ndarray) -> xr.DataArray:
        """Label an array of shape (batch, points, points)."""
        return (self.batch * self.points * self.points.second()).array(data, self.name)


def _across_variables(means: xr.Dataset) -> xr.DataArray:
    """The variables with errors side by side, along ``variable``."""
    return means[[name for name, a in means.data_vars.items() if is_observable(a)]].to_dataarray(
        VARIABLE
    )


def _points(array: xr.DataArray, dim: Dims, ensemble: Hashable) -> Points:
    dims = [d for d in array.dims if d != ensemble] if dim is None else as_dims(array, dim)
    dims = dims or list(array.dims)
    if array.dtype.kind == "c":
        array, dims = real_parts(array), [PART, *dims]
    batch, points = Frame.of(array, [d for d in array.dims if d not in dims]), Frame.of(array, dims)
    data = spread(array.variable, batch.sizes | points.sizes).reshape(batch.size, points.size)
    return Points(array.name, batch, points, Analysis(data))


def points_of(obj: Labelled, dim: Dims, settings: Mapping[str, Any]) -> dict[Hashable, Points]:
    """Each variable of `obj` as vectors along `dim`, with one warning for all.

    A Dataset becomes one array, under the key None, if `dim` is None or includes ``variable``.
    """
    means = observables(obj, settings)
    dims = list(dim) if isinstance(dim, list | tuple) else [dim]
    if isinstance(means, xr.Dataset) and (dim is None or VARIABLE in set(dims) - set(means.dims)):
        means = _across_variables(means)
    if dim is not None:
        as_dims(means, dims)
    ensemble = roles_of(obj, list(settings)).ensemble
    found = {
        name: _points(array, dim, ensemble)
        for name, array in variables_of(means).items()
        if is_observable(array) and (dim is None or set(dims) <= set(array.dims))
    }
    if not found:
        raise DataError(f"No variable with errors has the dimensions {dims}. Choose others.")
    report_doubts((p.analysis, partial(place, n, p.batch * p.points)) for n, p in found.items())
    return found


def check_method(method: str) -> None:
    if method not in METHODS:
        raise DataError(f"method={method!r} is unknown. {suggestion(method, METHODS)}")


def matrices(
    obj: Labelled,
    dim: Dims,
    method: str,
    settings: Mapping[str, Any],
    transform: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> Labelled:
    """A function of each covariance matrix, labelled like the covariance."""
    check_method(method)
    arrays = {
        name: points.matrix(transform(points.analysis.covariance(method)))
        for name, points in points_of(obj, dim, settings).items()
    }
    if isinstance(obj, xr.DataArray) or None in arrays:
        return next(iter(arrays.values()))
    return xr.Dataset(arrays)


def correlation_of(covariance: np.ndarray) -> np.ndarray:
    """The correlation matrices; NaN for an element without variance."""
    with np.errstate(invalid="ignore", divide="ignore"):
        scale = np.sqrt(np.einsum("...ii->...i", covariance))
        return covariance / scale[..., :, None] / scale[..., None, :]
