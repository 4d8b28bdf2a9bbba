"""The three steps from which all rules are built: `rearrange`, `chain_rule` and `linear_map`."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from xcorrfit._observable.array import Observable
from xcorrfit._observable.projection import check_entries, fills_in, projected
from xcorrfit._observable.rows import Rows, added, merged, pointers, stacked
from xcorrfit._observable.settings import updated
from xcorrfit._observable.sources import Block, ChainBlock, Columns

_FEW_ENTRIES = 2**12


def from_blocks(value: Any, blocks: Sequence[Block], rows: np.ndarray) -> Observable:
    """The observable whose element ``rows[j]`` fluctuates like column j of the blocks."""
    size, order = np.size(value), np.argsort(rows, kind="stable")
    jacobian = Rows(np.ones(len(rows)), order, pointers(np.bincount(rows, minlength=size)))
    return Observable(value, jacobian, Columns(blocks))


def _moved(operand: Observable, columns: Columns) -> Rows:
    """The Jacobian of `operand` against other columns, which hold all blocks that it uses."""
    old, rows = operand.columns, operand.rows
    if old is columns or old.blocks == columns.blocks[: len(old.blocks)]:
        return rows
    starts = [columns.start(block) if block in columns.places else 0 for block in old.blocks]
    shifts = np.array(starts, dtype=np.int64) - old.offsets[:-1]
    return Rows(rows.data, rows.indices + shifts[old.owners(rows.indices)], rows.indptr)


def _aligned(operands: Sequence[Observable]) -> tuple[Columns, list[Rows]]:
    distinct = list({id(operand.columns): operand.columns for operand in operands}.values())
    columns = distinct[0]
    if len(distinct) > 1:
        columns = max(distinct, key=lambda candidate: len(candidate.blocks))
        others = (block for other in distinct if other is not columns for block in other.blocks)
        if any(block not in columns.places for block in others):
            columns = Columns(block for other in distinct for block in other.blocks)
    return columns, [_moved(operand, columns) for operand in operands]


def aligned(operands: Sequence[Observable]) -> tuple[Columns, list[csr_array]]:
    """Common columns for the operands, and their Jacobians against these."""
    columns, parts = _aligned(operands)
    return columns, [part.matrix(columns.size, copy=True) for part in parts]


def pruned(operand: Observable) -> Observable:
    """The same observable without the blocks that it does not use."""
    used = np.unique(operand.columns.owners(operand.rows.indices))
    columns = Columns(operand.columns.blocks[i] for i in used)
    return Observable(operand.value, _moved(operand, columns), columns)


def configured(operand: Observable, settings: Mapping[str, Any]) -> Observable:
    """The same observable with checked `settings` laid over those of its ensembles."""
    if not settings:
        return operand
    columns = Columns(
        dataclasses.replace(block, settings=updated(block.settings, settings, block.name))
        if isinstance(block, ChainBlock)
        else block
        for block in operand.columns.blocks
    )
    return Observable(operand.value, operand.rows, columns)


def ensembles_of(operand: Observable) -> list[str]:
    blocks = operand.columns.blocks
    return list(dict.fromkeys(block.name for block in blocks if isinstance(block, ChainBlock)))


def _extents(operand: Observable, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where the entries of `rows` start, and how many there are."""
    starts = operand.rows.indptr[rows]
    return starts, operand.rows.indptr[1:][rows] - starts


def take(operand: Observable, rows: np.ndarray, value: Any = None) -> Observable:
    """The observable whose elements are ``operand.flat[rows]``."""
    check_entries(rows.size)  # a broadcast takes no memory until it is flattened
    flat = rows.ravel()
    starts, counts = _extents(operand, flat)
    if fills_in(entries := counts.sum(), len(flat), operand):
        operand = projected(operand, np.bincount(flat, minlength=operand.size) > 1)
        starts, counts = _extents(operand, flat)
        entries = counts.sum()
    check_entries(entries)
    value = operand.value.reshape(-1)[rows] if value is None else value
    return Observable(value, operand.rows.gathered(starts, counts), operand.columns)


def _typed(value: Any, rows: Rows, columns: Columns) -> Observable:
    """An observable whose Jacobian is complex if its value is."""
    value = np.asarray(value)
    if rows.data.dtype != value.dtype:
        rows = rows.with_data(rows.data.astype(value.dtype))
    return Observable(value, rows, columns)


def joined(operands: Sequence[Any]) -> Observable:
    """All elements of the operands, plain or not, in one flat observable."""
    parts = [Observable.exact(operand) for operand in operands]
    if len(parts) == 1:
        return parts[0].with_value(parts[0].value.reshape(-1))
    columns, jacobians = _aligned(parts)
    value = np.concatenate([part.value.reshape(-1) for part in parts])
    return _typed(value, stacked(jacobians), columns)


def numbered(shape: tuple[int, ...], start: int = 0) -> np.ndarray:
    """The row of each element of an array."""
    return np.arange(start, start + math.prod(shape)).reshape(shape)


def rearrange(function: Callable[..., Any], *operands: Any) -> Any:
    """Apply a function that only moves, repeats or drops elements, by applying it to numbers."""
    parts = [Observable.exact(operand) for operand in operands]
    starts = itertools.accumulate((part.size for part in parts), initial=0)
    rows = function(*map(numbered, (part.shape for part in parts), starts))
    whole = joined(parts)
    if isinstance(rows, list | tuple):
        return type(rows)(take(whole, np.asarray(piece)) for piece in rows)
    return take(whole, np.asarray(rows))


def chain_rule(value: Any, terms: Sequence[tuple[Any, Observable]]) -> Observable:
    """The elementwise result `value`, given (partial derivative, operand) for each operand."""
    shape = np.shape(value)
    operands = [
        operand
        if operand.shape == shape
        else take(operand, np.broadcast_to(numbered(operand.shape), shape))
        for _, operand in terms
    ]
    columns, parts = _aligned(operands)
    for i, (partial, _) in enumerate(terms):
        if isinstance(partial, float) and partial == 1:
            continue
        partial = np.asarray(partial)
        if partial.ndim:
            partial = partial if partial.shape == shape else np.broadcast_to(partial, shape)
            partial = partial.ravel().repeat(parts[i].counts)
        with np.errstate(invalid="ignore", over="ignore"):
            parts[i] = parts[i].with_data(parts[i].data * partial)
    return _typed(value, added(parts, columns.size), columns)


def summed(value: Any, targets: np.ndarray, operand: Observable) -> Observable:
    """The result `value`, to whose element ``targets.flat[i]`` ``operand.flat[i]`` is added."""
    rows, shape = operand.rows, (np.size(value), operand.columns.size)
    total = merged(rows.data, targets.ravel().repeat(rows.counts), rows.indices, shape)
    return Observable(value, total, operand.columns)


def _product_entries(matrix: csr_array, operand: Observable) -> int:
    """An upper bound on the entries of ``matrix @ operand.jacobian``."""
    running = pointers(operand.rows.counts[matrix.indices])
    if not fills_in(running[-1], matrix.shape[0], operand):
        return int(running[-1])
    from scipy.sparse.csgraph import connected_components

    # Rows that share a column form a group, and a sum within one cannot leave its columns.
    size, rows = operand.size, operand.rows
    nodes = size + operand.columns.size
    links = csr_array((np.ones(len(rows.data)), (rows.numbers, size + rows.indices)), (nodes,) * 2)
    count, groups = connected_components(links, directed=False)
    reach = Rows.of(matrix)
    places = (reach.numbers, groups[reach.indices])
    entries = csr_array((np.diff(running), places), shape=(matrix.shape[0], count))
    widths = np.bincount(groups[size:], minlength=count)
    return int(np.minimum(entries.data, widths[entries.indices]).sum())


def _small_product(matrix: Rows, operand: Observable) -> Rows | None:
    """``matrix @ operand.jacobian``, if it takes less time than to call SciPy."""
    if len(matrix.data) > _FEW_ENTRIES:
        return None
    starts, counts = _extents(operand, matrix.indices)
    if counts.sum() > _FEW_ENTRIES:
        return None
    part = operand.rows.gathered(starts, counts)
    with np.errstate(invalid="ignore", over="ignore"):
        data = part.data * matrix.data.repeat(counts)
    kept, shape = data != 0, (len(matrix.indptr) - 1, operand.columns.size)
    return merged(data[kept], matrix.numbers.repeat(counts)[kept], part.indices[kept], shape)


def linear_map(value: Any, matrix: Any, operand: Observable) -> Observable:
    """The result `value`, given the matrix ∂value.flat/∂operand.flat: dense, sparse or `Rows`."""
    if isinstance(matrix, Rows):
        if (small := _small_product(matrix, operand)) is not None:
            return _typed(value, small, operand.columns)
        matrix = matrix.matrix(operand.size)
    matrix = matrix if isinstance(matrix, csr_array) else csr_array(matrix)
    if fills_in(entries := _product_entries(matrix, operand), matrix.shape[0], operand):
        operand = projected(operand, np.bincount(matrix.indices, minlength=operand.size) > 1)
        entries = _product_entries(matrix, operand)
    check_entries(entries)
    product = matrix @ operand.rows.matrix(operand.columns.size)
    return _typed(value, Rows.of(product), operand.columns)


def batched_map(value: Any, matrices: np.ndarray, operand: Observable) -> Observable:
    """`linear_map` for a batch: ``matrices[b]`` acts on the b-th stretch of the elements."""
    batch, rows, width = matrices.shape
    indices = numbered((batch, 1, width)).repeat(rows, axis=1)
    matrix = Rows(matrices.reshape(-1), indices.reshape(-1), np.arange(batch * rows + 1) * width)
    return linear_map(value, matrix, operand)
