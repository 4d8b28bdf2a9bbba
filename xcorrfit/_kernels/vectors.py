"""Subroutines on views of short vectors and small matrices."""

from __future__ import annotations

from typing import Any

import numba
import numpy as np

from xcorrfit._kernels.jit import counted, short, subroutine
from xcorrfit._kernels.views import four, fours, times, total

BLAS_PRODUCT = 2**22  # multiplications above which a matrix product is left to BLAS


@short
def fill(x: np.ndarray, value: float) -> None:
    groups = fours(x)
    for i in range(len(groups)):
        groups[i] = value
    for i in range(len(x) & 3):
        x[len(x) - 1 - i] = value


@short
def copy(target: np.ndarray, source: np.ndarray) -> None:
    """Copy `source` to the start of `target`."""
    x, y = fours(source), fours(target)
    for i in range(len(x)):
        y[i] = x[i]
    for i in range(len(source) & 3):
        target[4 * len(x) + i] = source[4 * len(x) + i]


@short
def weigh(target: np.ndarray, weights: np.ndarray, source: np.ndarray) -> None:
    """Like `copy`, with a weight for each number. A weight of zero beats infinity and NaN."""
    x, y, w = fours(source), fours(target), fours(weights)
    for i in range(len(x)):
        y[i] = times(w[i], x[i])
    for i in range(len(source) & 3):
        target[4 * len(x) + i] = times(weights[4 * len(x) + i], source[4 * len(x) + i])


@short
def add(target: np.ndarray, factor: float, source: np.ndarray) -> None:
    """Add a multiple of `source` to the start of `target`."""
    x, y = fours(source), fours(target)
    for i in range(len(x)):
        y[i] += x[i] * factor
    for i in range(len(source) & 3):
        target[4 * len(x) + i] += source[4 * len(x) + i] * factor


@short
def dot(a: np.ndarray, b: np.ndarray) -> float:
    """The product of `a` with the start of `b`."""
    x, y, sums, rest = fours(a), fours(b), four(0.0), 0.0
    for i in range(len(x)):
        sums += x[i] * y[i]
    for i in range(len(a) & 3):
        rest += a[4 * len(x) + i] * b[4 * len(x) + i]
    return total(sums) + rest


@counted
def _blas_product(a: Any, b: Any, out: Any) -> None:
    left, right = numba.carray(a.data, a.shape), numba.carray(b.data, b.shape)
    np.dot(left, right.T, numba.carray(out.data, out.shape))


@subroutine
def product(a: np.ndarray, b: np.ndarray, out: np.ndarray, symmetric: bool) -> None:
    """out = a·bᵀ, for rows whose length is a multiple of four.

    Of a `symmetric` result, only the lower triangle is sure to be set. `out` may have
    columns to spare.
    """
    if len(a) * len(b) * a.shape[1] > BLAS_PRODUCT and out.shape[1] == len(b):
        _blas_product(a, b, out)
        return
    x, y = fours(a), fours(b)
    for pair in range((len(a) + 1) >> 1):
        p, p1 = 2 * pair, min(2 * pair + 1, len(a) - 1)
        for other in range(pair + 1 if symmetric else (len(b) + 1) >> 1):
            q, q1 = 2 * other, min(2 * other + 1, len(b) - 1)
            s00 = s01 = s10 = s11 = four(0.0)
            for i in range(x.shape[1]):
                u, u1, w, w1 = x[p, i], x[p1, i], y[q, i], y[q1, i]
                s00, s01, s10, s11 = s00 + u * w, s01 + u * w1, s10 + u1 * w, s11 + u1 * w1
            out[p, q], out[p, q1] = total(s00), total(s01)
            out[p1, q], out[p1, q1] = total(s10), total(s11)
