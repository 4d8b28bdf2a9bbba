"""Functions that move, repeat or drop elements, and those that look only at values."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from xcorrfit._observable.array import RULES, Observable, implements, value_of
from xcorrfit._observable.jacobian import rearrange

RULES["rearrange"] = rearrange


def _moves(function: Callable[..., Any]) -> Callable[..., Observable]:
    return lambda a, *args, **kwargs: rearrange(lambda rows: function(rows, *args, **kwargs), a)


def _joins(function: Callable[..., Any]) -> Callable[..., Observable]:
    def rule(arrays: Sequence[Any], *args: Any, **kwargs: Any) -> Observable:
        return rearrange(lambda *rows: function(rows, *args, **kwargs), *arrays)

    return rule


def _looks(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args, **kwargs: function(*map(value_of, args), **kwargs)


for _function in (
    *(np.transpose, np.moveaxis, np.swapaxes, np.squeeze, np.expand_dims, np.ravel, np.reshape),
    *(np.broadcast_to, np.flip, np.roll, np.repeat, np.tile, np.take, np.diagonal),
):
    RULES[_function] = _moves(_function)
for _function in (np.concatenate, np.stack):
    RULES[_function] = _joins(_function)
for _function in (np.shape, np.ndim, np.size, np.result_type, np.iscomplexobj, np.isrealobj):
    RULES[_function] = _looks(_function)
for _function in (np.zeros_like, np.ones_like, np.full_like, np.empty_like):
    RULES[_function] = _looks(_function)


@implements(np.where)
def _where(condition: Any, a: Any, b: Any) -> Observable:
    return rearrange(lambda *rows: np.where(value_of(condition), *rows), a, b)


@implements(np.pad)
def _pad(a: Observable, pad_width: Any, mode: str = "constant", constant_values: Any = 0) -> Any:
    def padded(rows: np.ndarray, fill: np.ndarray) -> np.ndarray:
        return np.pad(rows, pad_width, "constant", constant_values=fill)

    if mode != "constant":
        raise TypeError(f"Padding with mode={mode!r} cannot propagate errors.")
    return rearrange(padded, a, constant_values)
