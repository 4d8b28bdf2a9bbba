"""Extremes, medians and quantiles, which follow the elements that hold these ranks.

That is right as long as the fluctuations leave the order alone. The median of a hundred elements
that agree within errors is far more precise than the middle one, so close ranks get a warning.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from xcorrfit._errors import PropagationWarning, XcorrfitError, warn
from xcorrfit._observable.advice import RESAMPLE
from xcorrfit._observable.analysis import errors_of
from xcorrfit._observable.array import RULES, Observable, implements
from xcorrfit._observable.jacobian import chain_rule, numbered, take
from xcorrfit._observable.rules.reductions import axes_of

ROUNDING = 16 * np.finfo(float).eps


def noise_of(a: Observable) -> np.ndarray:
    """The size of the errors; zero where the analysis fails, as it will again for the user."""
    try:
        return np.abs(errors_of(a))
    except XcorrfitError:
        return np.zeros(a.shape)


def _positions(count: np.ndarray, q: np.ndarray, method: Any) -> np.ndarray:
    """The fractional rank of each quantile among `count` elements: (quantile, slice)."""
    sizes, inverse = np.unique(np.maximum(count, 1), return_inverse=True)
    ranks = [np.quantile(np.arange(float(size)), q, method=method) for size in sizes]
    return np.reshape(ranks, (len(sizes), len(q))).T[:, inverse]


def _warn_if_close(what: str, a: Observable, lower: np.ndarray, upper: np.ndarray) -> None:
    with np.errstate(invalid="ignore"):
        gaps = take(a, upper) - take(a, lower)
    if np.any(gaps.value + ROUNDING * abs(a.value.reshape(-1)[upper]) < noise_of(gaps)):
        warn(
            f"The {what} falls among elements that agree within their errors. Its error is that "
            f"of the elements which happen to hold the rank, and may be far off; {RESAMPLE}.",
            PropagationWarning,
        )


def _quantile(
    what: str,
    skipna: bool,
    a: Observable,
    q: Any,
    axis: Any = None,
    *,
    method: str = "linear",
    keepdims: bool = False,
) -> Observable:
    if a.dtype.kind == "c":
        raise TypeError(f"Complex observables have no {what}. Take .real or abs() first.")
    q, axes = np.asarray(q, float), axes_of(a, axis)
    kept = [1 if i in axes else n for i, n in enumerate(a.shape) if keepdims or i not in axes]
    length = math.prod(a.shape[i] for i in axes)
    if not length:
        raise ValueError(f"An empty array has no {what}.")
    rows = np.moveaxis(numbered(a.shape), axes, range(len(axes))).reshape(length, -1)
    values = a.value.reshape(-1)[rows]
    rows = np.take_along_axis(rows, values.argsort(axis=0, kind="stable"), 0)  # NaN comes last
    count = np.sum(~np.isnan(values), axis=0)
    position = np.where(
        skipna | (count == length), _positions(count, q.ravel(), method), length - 1
    )
    low, high, share = np.floor(position).astype(int), np.ceil(position).astype(int), position % 1

    def ranked(rank: np.ndarray) -> np.ndarray:
        return np.take_along_axis(rows, rank.clip(0, length - 1), 0)

    # Two elements of equal weight may trade places.
    lower = ranked(np.concatenate([low - 1, np.where(share == 0.5, high, low), high]))
    upper = ranked(np.concatenate([low, high, high + 1]))
    _warn_if_close(what, a, lower[lower != upper], upper[lower != upper])
    below, above = take(a, ranked(low)), take(a, ranked(high))
    with np.errstate(invalid="ignore"):
        value = np.where(share, below.value + share * (above.value - below.value), below.value)
    weight = np.where(share, share, 0.5)  # of one element taken twice, where none is mixed in
    result = chain_rule(value, [(1 - weight, below), (weight, above)])
    return result.with_value(value.reshape((*q.shape, *kept)))


def _fixed(
    what: str, skipna: bool, q: float, a: Observable, axis: Any = None, *, keepdims: bool = False
) -> Observable:
    return _quantile(what, skipna, a, q, axis, keepdims=keepdims)


def _percentile(skipna: bool, a: Observable, q: Any, *args: Any, **kwargs: Any) -> Observable:
    return RULES[np.nanquantile if skipna else np.quantile](a, np.divide(q, 100), *args, **kwargs)


for _skipna, _prefix in ((False, ""), (True, "nan")):
    RULES[getattr(np, _prefix + "quantile")] = functools.partial(_quantile, "quantile", _skipna)
    RULES[getattr(np, _prefix + "percentile")] = functools.partial(_percentile, _skipna)
    for _name, _what, _q in (
        ("min", "minimum", 0),
        ("median", "median", 0.5),
        ("max", "maximum", 1),
    ):
        RULES[getattr(np, _prefix + _name)] = functools.partial(_fixed, _what, _skipna, _q)
RULES[np.amin], RULES[np.amax] = RULES[np.min], RULES[np.max]


@implements(np.ptp)
def _ptp(a: Observable, axis: Any = None, *, keepdims: bool = False) -> Observable:
    return a.max(axis, keepdims=keepdims) - a.min(axis, keepdims=keepdims)


@implements(np.sort)
def _sort(a: Observable, axis: int | None = -1, kind: Any = None, *, stable: Any = None) -> Any:
    """Like indexing with `argsort`: the elements move, each with its own error."""
    a, axis = (a.ravel(), 0) if axis is None else (a, axis)
    return take(a, np.take_along_axis(numbered(a.shape), a.value.argsort(axis, "stable"), axis))
