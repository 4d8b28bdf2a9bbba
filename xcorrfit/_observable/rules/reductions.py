"""Sums and means."""

from __future__ import annotations

from math import prod
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from scipy.sparse import csr_array

from xcorrfit._observable.array import Observable, implements
from xcorrfit._observable.jacobian import linear_map


@implements(np.sum)
def _sum(a: Observable, axis: Any = None, dtype: Any = None, keepdims: bool = False) -> Observable:
    axes = normalize_axis_tuple(range(a.ndim) if axis is None else axis, a.ndim)
    value = np.asarray(a.value.sum(axes, keepdims=keepdims))
    rows = np.moveaxis(np.arange(a.size).reshape(a.shape), axes, range(-len(axes), 0)).ravel()
    indptr = np.arange(value.size + 1) * prod(a.shape[i] for i in axes)
    matrix = csr_array((np.ones(a.size), rows, indptr), shape=(value.size, a.size))
    return linear_map(value, matrix, a)


@implements(np.mean)
def _mean(a: Observable, axis: Any = None, dtype: Any = None, keepdims: bool = False) -> Any:
    total = _sum(a, axis, keepdims=keepdims)
    return total / (a.size // max(1, total.size))


@implements(np.nansum)
def _nansum(a: Any, axis: Any = None, dtype: Any = None, keepdims: bool = False) -> Any:
    return np.sum(np.where(np.isnan(a), 0, a), axis, keepdims=keepdims)


@implements(np.nanmean)
def _nanmean(a: Any, axis: Any = None, dtype: Any = None, keepdims: bool = False) -> Any:
    count = np.sum(~np.isnan(a), axis, keepdims=keepdims)
    return _nansum(a, axis, keepdims=keepdims) / np.where(count > 0, count, np.nan)
