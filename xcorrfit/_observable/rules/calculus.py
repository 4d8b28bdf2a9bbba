"""Linear maps along an axis: differences, integrals, interpolation and Fourier transforms."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple
from scipy.sparse import csr_array, eye_array, kron

from xcorrfit._observable.advice import unsupported
from xcorrfit._observable.array import RULES, Observable, implements, numbers_of
from xcorrfit._observable.jacobian import linear_map
from xcorrfit._observable.projection import check_entries


def matrix_of(function: Callable[..., Any], length: int, *args: Any, **kwargs: Any) -> np.ndarray:
    """The matrix of a function that is linear along the first axis."""
    check_entries(length**2)
    return function(np.eye(length), *args, **kwargs)


def along_axis(matrix: Any, a: Observable, axis: int) -> Observable:
    """Multiply one axis by a matrix, dense or sparse. Its zeros shield from NaN."""
    matrix, axis = csr_array(matrix), normalize_axis_index(axis, a.ndim)
    before, after = a.shape[:axis], a.shape[axis + 1 :]
    check_entries(matrix.nnz * math.prod(before + after))
    inner = kron(matrix, eye_array(math.prod(after)), format="coo")
    whole = csr_array(kron(eye_array(math.prod(before)), inner, format="csr"))
    value = (whole @ a.value.reshape(-1)).reshape(*before, matrix.shape[0], *after)
    return linear_map(value, whole, a)


def _neighbours(a: Any, axis: int) -> tuple[Any, Any]:
    """All but the first and all but the last along an axis."""
    before = (slice(None),) * normalize_axis_index(axis, np.ndim(a))
    return a[(*before, slice(1, None))], a[(*before, slice(None, -1))]


@implements(np.diff)
def _diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Any:
    if n < 0:
        raise ValueError(f"The order of a difference cannot be negative, and is {n}.")
    edge = list(np.shape(a))
    edge[axis] = 1
    parts = [part for part in (prepend, a, append) if part is not None] if n else [a]
    a = np.concatenate([p if np.ndim(p) else np.broadcast_to(p, edge) for p in parts], axis)
    for _ in range(n):
        a = np.subtract(*_neighbours(a, axis))
    return a


@implements(np.trapezoid)
def _trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Any:
    y = Observable.exact(y)
    if x is not None:
        dx = np.diff(x, axis=axis if np.ndim(x) > 1 else 0)
        if np.ndim(x) == 1:
            dx = np.expand_dims(dx, tuple(np.delete(np.arange(y.ndim), axis)))
    return np.sum(np.add(*_neighbours(y, axis)) * dx / 2, axis)


def _stencil(length: int, spacing: Any, edge_order: Any) -> csr_array:
    """The matrix of `np.gradient`. A row spans three points, so three combs find all of it."""
    points, width = np.arange(length)[:, None], min(3, length)
    combs = 1.0 * (points % 3 == np.arange(3))
    responses = np.gradient(combs, spacing, axis=0, edge_order=edge_order)
    columns = np.clip(points - 1, 0, length - width) + np.arange(width)
    entries = (responses[points, columns % 3].ravel(), columns.ravel())
    matrix = csr_array((*entries, width * np.arange(length + 1)), shape=(length, length))
    matrix.eliminate_zeros()
    return matrix


@implements(np.gradient)
def _gradient(f: Any, *spacings: Any, axis: Any = None, edge_order: Any = 1) -> Any:
    if any(isinstance(spacing, Observable) for spacing in spacings):
        advice = "Write the quotient of differences yourself, as in y.diff('t') / x.diff('t')."
        raise unsupported(np.gradient, " along an uncertain coordinate", advice)
    axes = normalize_axis_tuple(range(f.ndim) if axis is None else axis, f.ndim)
    values = np.gradient(f.value, *spacings, axis=axes, edge_order=edge_order)
    each = spacings if len(spacings) == len(axes) else (spacings or (1.0,)) * len(axes)
    results = tuple(
        along_axis(_stencil(f.shape[i], spacing, edge_order), f, i).with_value(value)
        for i, spacing, value in zip(axes, each, values if axes[1:] else [values], strict=True)
    )
    return results if axes[1:] else results[0]


@implements(np.interp)
def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    x, xp, fp = map(Observable.exact, (x, xp, fp))
    if xp.ndim != 1 or xp.shape != fp.shape or len(xp) < 2 or not all(np.diff(xp.value) > 0):
        raise ValueError("interp needs two or more increasing points xp, and one fp for each.")
    i = np.clip(np.searchsorted(xp.value, x.value, side="right") - 1, 0, len(xp) - 2)
    inside = fp[i] + (fp[i + 1] - fp[i]) * ((x - xp[i]) / (xp[i + 1] - xp[i]))
    for node in (i, i + 1):  # a point that is hit does not need its neighbour, which may be NaN
        hit = (x == xp[node]) & ~x.uncertain & ~xp[node].uncertain
        inside = np.where(hit, fp[node], inside)
    inside = np.where(x < xp[0], fp[0] if left is None else left, inside)
    return np.where(x > xp[-1], fp[-1] if right is None else right, inside)


def _transform(
    function: Any, a: Observable, n: int | None = None, axis: int = -1, norm: Any = None
) -> Observable:
    value = function(a.value, n, axis, norm)
    return along_axis(matrix_of(function, a.shape[axis], n, 0, norm), a, axis).with_value(value)


def _transforms(function: Any, a: Observable, *, axes: Any = None, norm: Any = None) -> Observable:
    for axis in range(a.ndim) if axes is None else axes:
        a = _transform(function, a, None, axis, norm)
    return a


for _one, _two, _many in (
    (np.fft.fft, np.fft.fft2, np.fft.fftn),
    (np.fft.ifft, np.fft.ifft2, np.fft.ifftn),
):
    RULES[_one] = functools.partial(_transform, _one)
    RULES[_two] = functools.partial(_transforms, _one, axes=(-2, -1))
    RULES[_many] = functools.partial(_transforms, _one)
RULES[np.fft.rfft] = functools.partial(_transform, np.fft.rfft)


@implements(np.convolve)
def _convolve(a: Any, v: Any, mode: Any = "full") -> Any:
    length = len(np.convolve(numbers_of(a), numbers_of(v), mode))
    long, short = sorted((np.ravel(Observable.exact(x)) for x in (a, v)), key=len, reverse=True)
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(long, len(short) - 1), len(short))
    start = (len(windows) - length) // 2
    return windows[start : start + length] @ short[::-1]
