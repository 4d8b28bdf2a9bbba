"""Products of tensors. All are cases of `einsum`, which is linear in each operand."""

from __future__ import annotations

import functools
import string
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from xcorrfit._observable.array import RULES, Observable, implements, numbers_of
from xcorrfit._observable.jacobian import chain_rule, linear_map, numbered
from xcorrfit._observable.projection import check_entries

Labels = Sequence[Hashable]


def _einsum_of(arrays: Sequence[np.ndarray], labels: Sequence[Labels], out: Labels) -> np.ndarray:
    numbers = {label: i for i, label in enumerate(dict.fromkeys(x for own in labels for x in own))}
    arguments: list[Any] = []
    for array, own in zip(arrays, labels, strict=True):
        arguments += [array, [numbers[label] for label in own]]
    return np.einsum(*arguments, [numbers[label] for label in out], optimize=len(arrays) > 2)


def _on_grid(arrays: Sequence[np.ndarray], labels: Sequence[Labels], grid: Labels) -> np.ndarray:
    """The product of the arrays, summed over all labels but those of `grid`, with its axes."""
    present = [label for label in grid if any(label in own for own in labels)]
    product = _einsum_of(arrays, labels, present) if arrays else np.ones(())
    return np.expand_dims(product, [i for i, label in enumerate(grid) if label not in present])


def _contracted(operands: Sequence[Any], labels: Sequence[Labels], out: Labels) -> Observable:
    arrays = [numbers_of(operand) for operand in operands]
    value, terms = np.array(_einsum_of(arrays, labels, out), order="C"), []
    for k, operand in enumerate(operands):
        if not isinstance(operand, Observable):
            continue
        # One entry of ∂value/∂operand for each combination of their indices.
        grid = list(dict.fromkeys([*out, *labels[k]]))
        rows = _on_grid([numbered(value.shape)], [out], grid)
        columns = _on_grid([numbered(operand.shape)], [labels[k]], grid)
        check_entries(np.broadcast(rows, columns).size)
        slopes = _on_grid(arrays[:k] + arrays[k + 1 :], [*labels[:k], *labels[k + 1 :]], grid)
        slopes, rows, columns = np.broadcast_arrays(slopes, rows, columns)
        used = slopes != 0
        shape = (value.size, operand.size)
        matrix = csr_array((slopes[used], (rows[used], columns[used])), shape=shape)
        terms.append((1.0, linear_map(value, matrix, operand)))
    return chain_rule(value, terms) if terms else Observable.exact(value)


def _spelt(sublist: Sequence[Any]) -> str:
    letters = string.ascii_uppercase + string.ascii_lowercase
    return "".join("..." if number is ... else letters[number] for number in sublist)


def _labels(term: str, ndim: int) -> list[Hashable]:
    """The letters of a term; the axes of its ellipsis get numbers that count from the right."""
    before, dots, after = term.partition("...")
    return [*before, *range(len(before) + len(after) - ndim if dots else 0, 0), *after]


@implements(np.einsum)
def _einsum(*arguments: Any, optimize: Any = False, order: Any = "K", casting: Any = "safe") -> Any:
    if isinstance(arguments[0], str):
        subscripts, operands = arguments[0].replace(" ", ""), arguments[1:]
    else:
        operands = arguments[:-1:2]
        subscripts = ",".join(map(_spelt, arguments[1::2]))
        subscripts += f"->{_spelt(arguments[-1])}" if len(arguments) % 2 else ""
    # NumPy checks the subscripts, on one element of each operand.
    ndim = np.ndim(np.einsum(subscripts, *(np.ones((1,) * np.ndim(x)) for x in operands)))
    inputs, arrow, out = subscripts.partition("->")
    if not arrow:
        once = (letter for letter, n in Counter(inputs).items() if n == 1 and letter.isalpha())
        out = "..." + "".join(sorted(once))
    labels = list(map(_labels, inputs.split(","), map(np.ndim, operands)))
    return _contracted(operands, labels, _labels(out, ndim))


def _check_lengths(a: Any, b: Any, axes_a: Sequence[int], axes_b: Sequence[int]) -> None:
    """Unlike `einsum`, the other products do not broadcast the axes that they sum over."""
    shape_a, shape_b = np.shape(a), np.shape(b)
    missing = len(axes_a) > len(shape_a) or len(axes_b) > len(shape_b)
    if missing or [shape_a[i] for i in axes_a] != [shape_b[i] for i in axes_b]:
        raise ValueError(f"The shapes {shape_a} and {shape_b} do not match along the summed axes.")


@implements(np.matmul, np.linalg.matmul)
def _matmul(a: Any, b: Any) -> Observable:
    row, column = "i" * (np.ndim(a) > 1), "k" * (np.ndim(b) > 1)
    _check_lengths(a, b, [-1], [-1 - len(column)])
    return _einsum(f"...{row}j,...j{column}->...{row}{column}", a, b)


@implements(np.tensordot, np.linalg.tensordot)
def _tensordot(a: Any, b: Any, axes: Any = 2) -> Observable:
    pairs = (range(-axes, 0), range(axes)) if isinstance(axes, int | np.integer) else axes
    axes_a, axes_b = (np.atleast_1d(own).tolist() for own in pairs)
    _check_lengths(a, b, axes_a, axes_b)
    first, second = list(range(np.ndim(a))), list(range(np.ndim(a), np.ndim(a) + np.ndim(b)))
    for i, j in zip(axes_a, axes_b, strict=True):
        second[j] = first[i]
    out = [label for label in first + second if (label in first) != (label in second)]
    return _contracted([a, b], [first, second], out)


def _last_with(axis: int, a: Any, b: Any) -> Any:
    if not np.ndim(a) or not np.ndim(b):
        return np.multiply(a, b)
    return _tensordot(a, b, (-1, max(axis, -np.ndim(b))))


RULES[np.dot] = functools.partial(_last_with, -2)
RULES[np.inner] = functools.partial(_last_with, -1)
RULES[np.outer] = RULES[np.linalg.outer] = lambda a, b: np.ravel(a)[:, None] * np.ravel(b)
RULES[np.vdot] = lambda a, b: _matmul(np.conjugate(np.ravel(a)), np.ravel(b))
RULES[np.linalg.multi_dot] = lambda arrays: functools.reduce(np.dot, arrays)
if hasattr(np, "matvec"):  # NumPy 2.2
    RULES[np.matvec] = lambda a, b: _matmul(a, np.expand_dims(b, -1))[..., 0]
    RULES[np.vecmat] = lambda a, b: _matmul(np.expand_dims(np.conjugate(a), -2), b)[..., 0, :]


@implements(np.vecdot, np.linalg.vecdot)
def _vecdot(a: Any, b: Any, *, axis: int = -1) -> Observable:
    _check_lengths(a, b, [axis], [axis])
    return _einsum("...i,...i", np.conjugate(np.moveaxis(a, axis, -1)), np.moveaxis(b, axis, -1))


@implements(np.kron)
def _kron(a: Any, b: Any) -> Observable:
    a, b = Observable.exact(a), Observable.exact(b)
    left = np.kron(numbered(a.shape), np.ones(b.shape, int))
    right = np.kron(np.ones(a.shape, int), numbered(b.shape))
    return a.ravel()[left] * b.ravel()[right]


@implements(np.cross, np.linalg.cross)
def _cross(
    a: Any, b: Any, axisa: int = -1, axisb: int = -1, axisc: int = -1, axis: int | None = None
) -> Any:
    if axis is not None:
        axisa = axisb = axisc = axis
    a, b = np.moveaxis(a, axisa, -1), np.moveaxis(b, axisb, -1)
    if a.shape[-1] != 3 or b.shape[-1] != 3:
        raise ValueError("A cross product needs three components. Pad the vectors with zeros.")
    one, two = [1, 2, 0], [2, 0, 1]
    return np.moveaxis(a[..., one] * b[..., two] - a[..., two] * b[..., one], -1, axisc)
