"""NumPy functions spelt in arithmetic, indexing and sums, for arrays that carry derivatives."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple


def _reduction(collapse: Callable[[Any], Any]) -> Callable[..., Any]:
    """Give the usual keywords to a function that removes the first axis."""

    def reduce(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
        axes = normalize_axis_tuple(range(a.ndim) if axis is None else axis, a.ndim)
        front = np.moveaxis(a, axes, range(len(axes)))
        gone, kept = front.shape[: len(axes)], front.shape[len(axes) :]
        result = collapse(np.reshape(front, (math.prod(gone), *kept)))
        return np.expand_dims(result, axes) if keepdims else result

    return reduce


def _extreme(locate: Callable[..., Any]) -> Callable[..., Any]:
    return _reduction(lambda a: np.take_along_axis(a, locate(a, 0, keepdims=True), 0)[0])


def _cumprod(a: Any, axis: int | None = None) -> Any:
    """Products by doubling: no division, so factors may be zero."""
    running = np.ravel(a) if axis is None else np.moveaxis(a, axis, 0)
    step = 1
    while step < len(running):
        running = np.concatenate([running[:step], running[step:] * running[:-step]])
        step *= 2
    return np.moveaxis(running, 0, axis or 0)


def _prod(a: Any) -> Any:
    """Products by halving, so that the work is n log n and factors may be zero."""
    while len(a) > 1:
        half = len(a) // 2
        a = np.concatenate([a[:half] * a[half : 2 * half], a[2 * half :]])
    return a[0] if len(a) else np.ones(a.shape[1:], a.dtype)


def squared_modulus(a: Any) -> Any:
    """|a|², which unlike |a| is smooth at zero."""
    return np.real(a) ** 2 + np.imag(a) ** 2 if np.iscomplexobj(a) else np.square(a)


def _var(a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
    centre = np.mean(a, axis, keepdims=True)
    squares = np.sum(squared_modulus(a - centre), axis, keepdims=keepdims)
    return squares / max(a.size // centre.size - ddof, 0)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    a_min, a_max = min if a_min is None else a_min, max if a_max is None else a_max
    raised = a if a_min is None else np.maximum(a, a_min)
    return raised if a_max is None else np.minimum(raised, a_max)


def _polyval(p: Any, x: Any) -> Any:
    x = np.asarray(x) if isinstance(x, list | tuple) else x
    return functools.reduce(lambda total, c: total * x + c, p, np.zeros(np.shape(x)))


COMPOSITE: dict[Any, Callable[..., Any]] = {
    np.prod: _reduction(_prod),
    np.cumprod: _cumprod,
    **dict.fromkeys((np.max, np.amax), _extreme(np.argmax)),
    **dict.fromkeys((np.min, np.amin), _extreme(np.argmin)),
    np.sort: lambda a, axis=-1: np.take_along_axis(
        np.ravel(a) if axis is None else a, np.argsort(a, axis), axis or 0
    ),
    np.var: _var,
    np.std: lambda *args, **options: np.sqrt(_var(*args, **options)),
    np.linalg.norm: lambda x, *, axis=None: np.sqrt(np.sum(abs(x) ** 2, axis)),
    np.clip: _clip,
    np.polyval: _polyval,
    np.angle: lambda z, deg=False: np.arctan2(np.imag(z), np.real(z)) * (180 / np.pi if deg else 1),
    np.divmod: lambda a, b: (np.floor_divide(a, b), np.remainder(a, b)),
    np.modf: lambda x: (np.fmod(x, 1), np.trunc(x)),
}
