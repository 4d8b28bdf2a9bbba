"""Functions that move, repeat or drop elements."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from xcorrfit._observable.advice import unsupported
from xcorrfit._observable.array import RULES, Observable, implements, value_of
from xcorrfit._observable.jacobian import rearrange
from xcorrfit._observable.rules.calculus import along_axis, matrix_of

RULES["rearrange"] = rearrange


def _moves(function: Callable[..., Any], zeros: bool = False) -> Callable[..., Any]:
    """With `zeros`, row 0 is an exact zero, for a function that fills its gaps with 0."""

    def rule(a: Any, /, *args: Any, **kwargs: Any) -> Any:
        if any(isinstance(argument, Observable) for argument in (*args, *kwargs.values())):
            raise unsupported(function, " with observables beyond its first argument")
        return rearrange(lambda *rows: function(rows[-1], *args, **kwargs), *[0] * zeros, a)

    return rule


def _joins(function: Callable[..., Any]) -> Callable[..., Observable]:
    def rule(arrays: Sequence[Any], axis: Any = ..., *, dtype: Any = None) -> Observable:
        axes = () if axis is ... else (axis,)
        result = rearrange(lambda *rows: function(rows, *axes), *arrays)
        return result if dtype is None else result.astype(dtype)

    return rule


_function: Any
for _function in (
    *(np.transpose, np.matrix_transpose, np.linalg.matrix_transpose, np.moveaxis, np.swapaxes),
    *(np.squeeze, np.expand_dims, np.ravel, np.reshape, np.broadcast_to, np.copy),
    *(np.atleast_1d, np.atleast_2d, np.atleast_3d, np.diagonal, np.linalg.diagonal),
    *(np.flip, np.fliplr, np.flipud, np.rot90, np.roll, np.fft.fftshift, np.fft.ifftshift),
    *(np.repeat, np.tile, np.take, np.take_along_axis, np.delete, sliding_window_view),
    *(np.split, np.array_split, np.hsplit, np.vsplit, np.unstack),
):
    RULES[_function] = _moves(_function)
for _function in (np.tril, np.triu, np.diag, np.diagflat):
    RULES[_function] = _moves(_function, zeros=True)
for _function in (np.concatenate, np.stack, np.hstack, np.vstack, np.dstack, np.column_stack):
    RULES[_function] = _joins(_function)


@implements(np.append)
def _append(arr: Any, values: Any, axis: int | None = None) -> Observable:
    return rearrange(lambda *rows: np.append(rows[0], rows[1], axis), arr, values)


@implements(np.insert)
def _insert(arr: Any, obj: Any, values: Any, axis: int | None = None) -> Observable:
    return rearrange(lambda *rows: np.insert(rows[0], np.asarray(obj), rows[1], axis), arr, values)


@implements(np.broadcast_arrays)
def _broadcast_arrays(*arrays: Any, subok: bool = False) -> tuple[Any, ...]:
    shape = np.broadcast_shapes(*map(np.shape, arrays))
    return tuple(np.broadcast_to(array, shape) for array in arrays)


@implements(np.where)
def _where(condition: Any, *choices: Any) -> Any:
    if not any(isinstance(choice, Observable) for choice in choices):
        return np.where(value_of(condition), *choices)
    return rearrange(lambda *rows: np.where(value_of(condition), *rows), *choices)


@implements(np.pad)
def _pad(array: Observable, pad_width: Any, mode: Any = "constant", **options: Any) -> Observable:
    if mode == "constant":
        fill = options.pop("constant_values", 0)
        return rearrange(
            lambda rows, new: np.pad(rows, pad_width, constant_values=new, **options), array, fill
        )
    if mode in ("edge", "wrap", "reflect", "symmetric") and options.get("reflect_type") != "odd":
        return rearrange(lambda rows: np.pad(rows, pad_width, mode, **options), array)
    if mode not in ("reflect", "symmetric", "mean", "linear_ramp"):
        advice = "Compute the padding yourself and join it on with xr.concat."
        raise unsupported(np.pad, f" with mode={mode!r}", advice)
    value = np.pad(array.value, pad_width, mode, **options)
    options.pop("end_values", None)  # they are constants
    for axis, widths in enumerate(np.broadcast_to(pad_width, (array.ndim, 2))):
        own = dict(options)
        if own.get("stat_length") is not None:
            own["stat_length"] = (
                np.broadcast_to(own["stat_length"], (array.ndim, 2))[axis],
                (1, 1),
            )
        if widths.any():
            matrix = matrix_of(np.pad, array.shape[axis], (widths, (0, 0)), mode, **own)
            array = along_axis(matrix, array, axis)
    return array.with_value(value)
