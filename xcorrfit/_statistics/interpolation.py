"""Interpolation of observables: a linear map of the points, and a slope for uncertain positions."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from math import prod
from typing import Any

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from xcorrfit._errors import DataError, listing, suggestion
from xcorrfit._limits import DENSE_POINTS, check_limit
from xcorrfit._observable.array import Observable, value_of
from xcorrfit._observable.jacobian import linear_map
from xcorrfit._observable.split import groups_of
from xcorrfit._statistics.along import checked_positions, element_numbers, rebuilt
from xcorrfit._statistics.labels import coords_along, matched, spread
from xcorrfit._statistics.operands import as_observables
from xcorrfit._statistics.roles import Labelled, T_Xarray, is_observable
from xcorrfit._statistics.samples import is_numeric, observables, variables_of

DEGREES = {"nearest": 0, "linear": 1, "quadratic": 2, "cubic": 3}


def _stencils(x: np.ndarray, at: np.ndarray, degree: int) -> tuple[np.ndarray, ...]:
    """For each of `at`: which of the ascending `x` count, their weights, and those of the slope."""
    if degree > 1:
        from scipy.interpolate import make_interp_spline

        check_limit(len(x), DENSE_POINTS, "points of a spline", "Select those that you need.")
        spline = make_interp_spline(x, np.eye(len(x)), degree)
        weights, hit = spline(at), at[..., None] == x
        weights = np.where(hit.any(axis=-1, keepdims=True), hit, weights)
        return np.broadcast_to(np.arange(len(x)), weights.shape), weights, spline(at, 1)
    if degree == 0:
        nearest = ((x[1:] + x[:-1]) / 2).searchsorted(at)[..., None]
        return nearest, np.ones(nearest.shape), np.zeros(nearest.shape)
    points = np.clip(x.searchsorted(at), 1, len(x) - 1)[..., None] + np.arange(-1, 1)
    width = np.diff(x[points])
    share = (at[..., None] - x[points[..., :1]]) / width
    return points, np.concatenate([1 - share, share], axis=-1), [-1, 1] / width


def _interpolated(
    y: Observable, numbers: np.ndarray, x: Any, at: Any, degree: int, extrapolate: bool
) -> Observable:
    """The curves ``y.flat[numbers[b]]`` over `x`, each at the positions ``at[b]``."""
    knots, targets = np.asarray(value_of(x), float), np.asarray(value_of(at), float)
    order, flat = np.argsort(knots), y.value.reshape(-1)
    patterns, kinds = np.unique(~np.isnan(flat[numbers[:, order]]), axis=0, return_inverse=True)
    value, slope = np.full((2, *targets.shape), np.nan, y.dtype)
    parts: list[tuple[np.ndarray, ...]] = [(np.zeros(0), *np.zeros((3, 0), int))]
    for kind, curves in groups_of(kinds.reshape(-1)):
        used = order[patterns[kind]]
        if len(used) <= degree:
            continue
        own = targets[curves]
        inside = (knots[used[0]] <= own) & (own <= knots[used[-1]])
        curve, position = np.nonzero(np.isfinite(own) if extrapolate else inside)
        cell = curves[curve], position
        points, weights, slopes = _stencils(knots[used], targets[cell], degree)
        sources = numbers[cell[0][:, None], used[points]]
        value[cell], slope[cell] = ((w * flat[sources]).sum(axis=-1) for w in (weights, slopes))
        rows = np.broadcast_to(np.ravel_multi_index(cell, value.shape)[:, None], points.shape)
        parts.append(tuple(a[weights != 0] for a in (weights, rows, sources, used[points])))
    weights, rows, sources, points = map(np.concatenate, zip(*parts, strict=True))
    result = linear_map(value, csr_array((weights, (rows, sources)), (value.size, y.size)), y)
    zero, slope = np.zeros_like(value), np.nan_to_num(slope).reshape(-1)
    if isinstance(at, Observable):
        every = np.arange(value.size)
        result += linear_map(zero, csr_array((slope, (every, every)), 2 * (value.size,)), at)
    if isinstance(x, Observable):
        shift = csr_array((-weights * slope[rows], (rows, points)), (value.size, x.size))
        result += linear_map(zero, shift, x)
    return result


def _variable_at(
    y: xr.Variable, x: xr.Variable, target: xr.Variable, degree: int, extrapolate: bool
) -> xr.Variable:
    (dim,) = x.dims
    batch = {d: size for d, size in y.sizes.items() if d != dim}
    new = {d: size for d, size in target.sizes.items() if d not in batch}
    shape = prod(batch.values()), prod(new.values())
    at = spread(target, batch | new).reshape(shape)
    numbers = element_numbers(y, dim).reshape(shape[0], x.size)
    data: Any = _interpolated(Observable.exact(y.data), numbers, x.data, at, degree, extrapolate)
    if not any(map(is_observable, (y, x, target))):
        data = data.value
    result = xr.Variable([*batch, *new], data.reshape((*batch.values(), *new.values())), y.attrs)
    return result.transpose(*(name for d in y.dims for name in (new if d == dim else [d])))


def _abscissa(means: Labelled, name: Hashable, degree: int) -> xr.Variable:
    known = means.variables if isinstance(means, xr.Dataset) else means.coords.variables
    if name not in known and name not in means.dims:
        raise DataError(
            f"{name!r} is not a dimension or coordinate of the averaged data. "
            + suggestion(name, dict.fromkeys([*means.dims, *known]))
        )
    x = means[name].variable.to_base_variable()
    if x.ndim != 1:
        raise DataError(f"{name!r} has the dimensions {listing(x.dims)}. It must have exactly one.")
    checked_positions(np.asarray(value_of(x.data)), name)
    if x.size <= degree:
        raise DataError(f"This method needs {degree + 1} points, but {name!r} has {x.size}.")
    if is_observable(x) and degree > 1:
        raise DataError(f"{name!r} has errors. Use method='linear', or fit a polynomial.")
    return x


def _target(means: Labelled, name: Hashable, dim: Hashable, given: Any) -> xr.DataArray:
    target = as_observables(given)
    if not isinstance(target, xr.DataArray):
        if np.ndim(target) > 1:
            raise DataError(
                f"The positions for {name!r} have unnamed dimensions. Give a DataArray."
            )
        target = xr.DataArray(xr.Variable([name] * np.ndim(target), target))
    if target.dtype.kind not in "iuf":
        raise DataError(f"The positions for {name!r} must be real numbers, not {target.dtype}.")
    others = means.drop_dims([dim]) if isinstance(means, xr.Dataset) else means.isel({dim: 0})
    return matched(target, others, f"the positions for {name!r}")


def _along(means: T_Xarray, name: Hashable, given: Any, degree: int, extrapolate: bool) -> T_Xarray:
    x = _abscissa(means, name, degree)
    (dim,) = x.dims
    target = _target(means, name, dim, given)

    def moved(variables: Mapping[Hashable, xr.Variable]) -> dict[Hashable, xr.Variable]:
        return {
            key: _variable_at(v, x, target.variable, degree, extrapolate) if dim in v.dims else v
            for key, v in variables.items()
            if dim not in v.dims or is_numeric(v)
        }

    variables = {key: array.variable for key, array in variables_of(means).items()}
    if isinstance(means, xr.Dataset):
        variables.pop(name, None)
    along = {
        k: v for k, v in means.coords.variables.items() if dim in v.dims and k not in (dim, name)
    }
    coords = coords_along(means, set(means.dims) - {dim})
    brought = {k: c.variable for k, c in target.coords.items() if c.ndim and k not in coords}
    position = xr.Variable(target.dims, value_of(target.data), x.attrs)
    # A position or a coordinate with errors would pass for one without, were it kept as a label.
    extra = {} if is_observable(target) or is_observable(x) else moved(along)
    return rebuilt(means, moved(variables), coords.assign(extra | brought | {name: position}))


def interp(
    obj: T_Xarray, positions: Mapping[Hashable, Any], method: str, extrapolate: bool
) -> T_Xarray:
    if method not in DEGREES:
        raise DataError(f"method={method!r} is unknown. {suggestion(method, DEGREES)}")
    if not positions:
        raise DataError("Say where to interpolate, as in .mc.interp(t=2.5).")
    means = observables(obj)
    for name, given in positions.items():
        means = _along(means, name, given, DEGREES[method], extrapolate)
    return means
