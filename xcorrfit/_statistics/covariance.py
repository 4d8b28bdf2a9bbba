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

    @property
    def present(self) -> np.ndarray:
        """Which points have a value and an error, (batch, points)."""
        return np.isfinite(self.analysis.error)

    def matrix(self, data: np.ndarray) -> xr.DataArray:
        """Label an array of shape (batch, points, points)."""
        return (self.batch * self.points * self.points.second()).array(data, self.name)


def _across_variables(means: xr.Dataset) -> xr.DataArray:
    """The variables with errors side by side, along ``variable``."""
    return means[[name for name, a in means.data_vars.items() if is_observable(a)]].to_dataarray(
        VARIABLE
    )


def _points(array: xr.DataArray, dims: list[Hashable]) -> Points:
    if array.dtype.kind == "c":
        array, dims = real_parts(array), [PART, *dims]
    batch, points = Frame.of(array, [d for d in array.dims if d not in dims]), Frame.of(array, dims)
    data = spread(array.variable, batch.sizes | points.sizes).reshape(batch.size, points.size)
    return Points(array.name, batch, points, Analysis(data))


def vectors_of(
    obj: Labelled, dim: Dims, settings: Mapping[str, Any], across: bool = True
) -> dict[Hashable, tuple[xr.DataArray, list[Hashable]]]:
    """Each variable of `obj` as observables, with the dimensions of its points.

    A Dataset becomes one array, under the key None, if `dim` includes ``variable``; with `across`
    also if `dim` is None.
    """
    means: Labelled = observables(obj, settings)  # type: ignore[type-var]
    dims = list(dim) if isinstance(dim, list | tuple) else [dim]
    across = across if dim is None else VARIABLE in set(dims) - set(means.dims)
    if isinstance(means, xr.Dataset) and across:
        means = _across_variables(means)
    if dim is not None:
        dims = as_dims(means, dims)
    ensemble = roles_of(obj, list(settings)).ensemble
    found = {}
    for name, array in variables_of(means).items():
        own = [d for d in array.dims if d != ensemble] if dim is None else dims
        if is_observable(array) and set(own) <= set(array.dims):
            if not array.size:
                raise DataError(f"There are no points in {name or 'the data'!r}. Select some.")
            found[name] = array, own or list(array.dims)
    if not found:
        raise DataError(f"No variable with errors has the dimensions {dims}. Choose others.")
    return found


def check_method(method: str) -> None:
    if method not in METHODS:
        raise DataError(f"method={method!r} is unknown. {suggestion(method, METHODS)}")


def points_of(
    obj: Labelled, dim: Dims, settings: Mapping[str, Any], method: str = "scaled"
) -> dict[Hashable, Points]:
    """`vectors_of` analysed, with one warning for all. `method` is only checked."""
    check_method(method)
    found = {name: _points(*vector) for name, vector in vectors_of(obj, dim, settings).items()}
    report_doubts((p.analysis, partial(place, n, p.batch * p.points)) for n, p in found.items())
    return found


def each_variable(
    obj: Labelled,
    dim: Dims,
    method: str,
    settings: Mapping[str, Any],
    function: Callable[[Points], xr.DataArray],
) -> Labelled:
    """One array for a DataArray or across variables, and else a Dataset of them."""
    arrays = {name: function(p) for name, p in points_of(obj, dim, settings, method).items()}
    if isinstance(obj, xr.DataArray) or None in arrays:
        return next(iter(arrays.values()))
    return xr.Dataset(arrays)


def matrices(
    obj: Labelled,
    dim: Dims,
    method: str,
    settings: Mapping[str, Any],
    transform: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> Labelled:
    """A function of each covariance matrix, labelled like the covariance."""
    return each_variable(
        obj, dim, method, settings, lambda p: p.matrix(transform(p.analysis.covariance(method)))
    )


def correlation_of(covariance: np.ndarray) -> np.ndarray:
    """The correlation matrices; NaN for an element without variance."""
    with np.errstate(invalid="ignore", divide="ignore"):
        scale = np.sqrt(np.einsum("...ii->...i", covariance))
        return covariance / scale[..., :, None] / scale[..., None, :]
