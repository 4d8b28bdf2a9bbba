"""Sums, products and moments, with and without NaN."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple

from xcorrfit._observable.array import RULES, Observable, implements
from xcorrfit._observable.composite_functions import COMPOSITE, squared_modulus
from xcorrfit._observable.jacobian import chain_rule, numbered, summed
from xcorrfit._observable.projection import FILLED_ROW, SMALL_JACOBIAN, projected
from xcorrfit._observable.rules.calculus import along_axis

_STRETCH = FILLED_ROW + 1


def axes_of(a: Any, axis: Any) -> tuple[int, ...]:
    return normalize_axis_tuple(range(a.ndim) if axis is None else axis, a.ndim)


def _as(a: Observable, dtype: Any) -> Observable:
    return a if dtype is None else a.astype(dtype)


def _filled(a: Any, fill: float) -> Any:
    missing = np.isnan(a.value)
    return np.where(missing, fill, a) if missing.any() else a


@implements(np.sum)
def _sum(a: Observable, axis: Any = None, dtype: Any = None, *, keepdims: bool = False) -> Any:
    axes = axes_of(a, axis)
    value = np.asarray(a.value.sum(axes, keepdims=True))
    targets = np.broadcast_to(numbered(value.shape), a.shape)
    return _as(summed(value if keepdims else value.squeeze(axes), targets, a), dtype)


@implements(np.prod)
def _prod(a: Observable, axis: Any = None, dtype: Any = None, *, keepdims: bool = False) -> Any:
    return _as(Observable.exact(COMPOSITE[np.prod](a, axis, keepdims=keepdims)), dtype)


def _count(a: Observable, axis: Any, keepdims: bool, skipna: bool) -> np.ndarray:
    present = ~np.isnan(a.value) if skipna else np.ones(a.shape, bool)
    return np.sum(present, axes_of(a, axis), keepdims=keepdims)


def _divided(total: Observable, count: np.ndarray) -> Observable:
    count = np.where(count > 0, count, np.nan)
    with np.errstate(invalid="ignore"):
        return chain_rule(total.value / count, [(1 / count, total)])


def _mean(
    skipna: bool, a: Observable, axis: Any = None, dtype: Any = None, *, keepdims: bool = False
) -> Observable:
    total = _sum(_filled(a, 0) if skipna else a, axis, dtype, keepdims=keepdims)
    return _divided(total, _count(a, axis, keepdims, skipna))


def _var(
    skipna: bool,
    a: Observable,
    axis: Any = None,
    dtype: Any = None,
    *,
    ddof: float = 0,
    keepdims: bool = False,
) -> Observable:
    # The variance is stationary in the mean, whose fluctuations are therefore left out.
    centre = _mean(skipna, Observable.exact(a.value), axis, keepdims=True).value
    alone = (_count(a, axis, True, skipna) == 1) & np.isfinite(a.value)
    deviations: Any = np.where(alone | (skipna & np.isnan(a.value)), 0, a - centre)
    total = _sum(squared_modulus(deviations), axis, dtype, keepdims=keepdims)
    return _divided(total, _count(a, axis, keepdims, skipna) - ddof)


def _running_sum(a: Any) -> Any:
    """Sums along the first axis. Long ones go by stretches, since their rows would fill in."""
    length, rest = len(a), a.shape[1:]
    if length <= 4 * _STRETCH or (length < 1000 and length * a.size <= 2 * SMALL_JACOBIAN):
        return along_axis(np.tri(length), a, 0)
    stretches: Any = np.concatenate([a, np.zeros((-length % _STRETCH, *rest))])
    within: Any = along_axis(np.tri(_STRETCH), stretches.reshape(-1, _STRETCH, *rest), 1)
    totals = within[:-1, -1]
    before = _running_sum(projected(totals, np.ones(totals.size, bool)))
    before = projected(before, np.ones(before.size, bool))
    running = within + np.concatenate([np.zeros((1, *rest)), before])[:, None]
    return running.reshape(-1, *rest)[:length]


@implements(np.cumsum)
def _cumsum(a: Any, axis: int | None = None, dtype: Any = None) -> Observable:
    a, axis = (np.ravel(a), 0) if axis is None else (a, normalize_axis_index(axis, a.ndim))
    running: Any = np.moveaxis(_running_sum(np.moveaxis(a, axis, 0)), 0, axis)
    return _as(running.with_value(a.value.cumsum(axis)), dtype)


@implements(np.cumprod)
def _cumprod(a: Observable, axis: int | None = None, dtype: Any = None) -> Observable:
    return _as(COMPOSITE[np.cumprod](a, axis), dtype)


def _skipping(rule: Callable[..., Any], neutral: float) -> Callable[..., Any]:
    return functools.wraps(rule)(lambda a, *args, **kw: rule(_filled(a, neutral), *args, **kw))


def _root(rule: Callable[..., Any]) -> Callable[..., Any]:
    return functools.wraps(rule)(lambda *args, **kwargs: np.sqrt(rule(*args, **kwargs)))


RULES[np.nansum], RULES[np.nancumsum] = _skipping(_sum, 0), _skipping(_cumsum, 0)
RULES[np.nanprod], RULES[np.nancumprod] = _skipping(_prod, 1), _skipping(_cumprod, 1)
RULES[np.mean], RULES[np.nanmean] = (functools.partial(_mean, skip) for skip in (False, True))
RULES[np.var], RULES[np.nanvar] = (functools.partial(_var, skip) for skip in (False, True))
RULES[np.std], RULES[np.nanstd] = _root(RULES[np.var]), _root(RULES[np.nanvar])


@implements(np.average)
def _average(
    a: Any, axis: Any = None, weights: Any = None, returned: bool = False, *, keepdims: bool = False
) -> Any:
    a = Observable.exact(a)
    weights = np.ones(a.shape) if weights is None else weights
    if np.shape(weights) != a.shape:
        axes = axes_of(a, axis)
        if np.shape(weights) != tuple(a.shape[i] for i in axes):
            raise ValueError(f"Weights of shape {np.shape(weights)} do not fit the axes {axes}.")
        spread = np.reshape(weights, np.shape(weights) + (1,) * (a.ndim - len(axes)))
        weights = np.broadcast_to(np.moveaxis(spread, range(len(axes)), axes), a.shape)
    total = np.sum(weights, axis, keepdims=keepdims)
    mean = _sum(a * weights, axis, keepdims=keepdims) / total
    return (mean, total) if returned else mean


@implements(np.trace)
def _trace(a: Observable, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Observable:
    return _sum(a.diagonal(offset, axis1, axis2), -1)


RULES[np.linalg.trace] = lambda x, *, offset=0: _trace(x, offset, -2, -1)
