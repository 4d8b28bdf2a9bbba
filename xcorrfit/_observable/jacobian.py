"""The three steps from which all rules are built: `rearrange`, `chain_rule` and `linear_map`."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from xcorrfit._observable.array import Observable
from xcorrfit._observable.settings import updated
from xcorrfit._observable.sources import Block, ChainBlock, Columns, GaussianBlock, ProjectedBlock

_FILLED_ROW = 32  # entries
_SMALL_JACOBIAN = 2**18  # entries


def from_blocks(value: Any, blocks: Sequence[Block], rows: np.ndarray) -> Observable:
    """The observable whose element ``rows[j]`` fluctuates like column j of the blocks."""
    size, order = np.size(value), np.argsort(rows, kind="stable")
    indptr = np.concatenate([[0], np.cumsum(np.bincount(rows, minlength=size))])
    jacobian = csr_array((np.ones(len(rows)), order, indptr), shape=(size, len(rows)))
    return Observable(value, jacobian, Columns(blocks))


def _moved(operand: Observable, columns: Columns) -> csr_array:
    """The Jacobian of `operand` against other columns, which hold all blocks that it uses."""
    old, jacobian = operand.columns, operand.jacobian
    if old is columns:
        return jacobian
    starts = [columns.start(block) if block in columns.places else 0 for block in old.blocks]
    shifts = np.array(starts, dtype=np.int64) - old.offsets[:-1]
    indices = jacobian.indices + shifts[old.owners(jacobian.indices)]
    return csr_array((jacobian.data, indices, jacobian.indptr), shape=(operand.size, columns.size))


def aligned(operands: Sequence[Observable]) -> tuple[Columns, list[csr_array]]:
    """Common columns for the operands, and their Jacobians against these."""
    distinct = list({id(operand.columns): operand.columns for operand in operands}.values())
    columns = max(distinct, key=lambda candidate: len(candidate.blocks))
    others = (block for other in distinct if other is not columns for block in other.blocks)
    if any(block not in columns.places for block in others):
        columns = Columns(block for other in distinct for block in other.blocks)
    return columns, [_moved(operand, columns) for operand in operands]


def pruned(operand: Observable) -> Observable:
    """The same observable without the blocks that it does not use."""
    used = np.unique(operand.columns.owners(operand.jacobian.indices))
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
    return Observable(operand.value, operand.jacobian, columns)


def ensembles_of(operand: Observable) -> list[str]:
    blocks = operand.columns.blocks
    return list(dict.fromkeys(block.name for block in blocks if isinstance(block, ChainBlock)))


def _projected_block(block: Block, part: csr_array) -> Block:
    if isinstance(block, ChainBlock):
        return dataclasses.replace(block, data=np.ascontiguousarray(part @ block.data))
    if isinstance(block, GaussianBlock):
        return ProjectedBlock(block, part)
    return ProjectedBlock(block.base, part @ block.loadings)


def _with_projected_rows(operand: Observable) -> Observable:
    """Give each row that fills a block a column of its own, in a new block."""
    entries, old = operand.jacobian.tocoo(), operand.columns
    owners = old.owners(entries.col)
    pairs = owners * operand.size + entries.row.astype(np.int64)
    _, inverse, counts = np.unique(pairs, return_inverse=True, return_counts=True)
    filled = counts[inverse] > _FILLED_ROW
    blocks, width = list(old.blocks), old.size
    parts = [(entries.data[~filled], entries.row[~filled], entries.col[~filled])]
    for owner in np.unique(owners[filled]):
        chosen = filled & (owners == owner)
        rows, local = np.unique(entries.row[chosen], return_inverse=True)
        places = (local, entries.col[chosen] - old.offsets[owner])
        data = entries.data[chosen]
        for unit, part in ((1, data.real), (1j, data.imag))[: 1 + np.iscomplexobj(data)]:
            loadings = csr_array((part, places), shape=(len(rows), old.blocks[owner].size))
            blocks.append(_projected_block(old.blocks[owner], loadings))
            parts.append((np.full(len(rows), unit), rows, width + np.arange(len(rows))))
            width += len(rows)
    data, rows, places = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    jacobian = csr_array((data, (rows, places)), shape=(operand.size, width))
    return Observable(operand.value, jacobian, Columns(blocks))


def _ready_to_repeat(operand: Observable, rows: np.ndarray) -> Observable:
    """Project filled rows if repeating them as `rows` would fill the Jacobian."""
    if len(rows) <= operand.size:
        return operand
    total = np.diff(operand.jacobian.indptr)[rows].sum()
    if total > max(_SMALL_JACOBIAN, 4 * operand.jacobian.nnz, _FILLED_ROW * len(rows)):
        return _with_projected_rows(operand)
    return operand


def take(operand: Observable, rows: np.ndarray, value: Any = None) -> Observable:
    """The observable whose elements are ``operand.flat[rows]``."""
    flat = rows.ravel()
    operand = _ready_to_repeat(operand, flat)
    old = operand.jacobian
    starts = old.indptr[flat]
    counts = old.indptr[flat + 1] - starts
    indptr = np.zeros(len(flat) + 1, np.int64)
    np.cumsum(counts, out=indptr[1:])
    chosen = np.repeat(starts - indptr[:-1], counts) + np.arange(indptr[-1])
    jacobian = csr_array(
        (old.data[chosen], old.indices[chosen], indptr), shape=(len(flat), old.shape[1])
    )
    value = operand.value.reshape(-1)[rows] if value is None else value
    return Observable(value, jacobian, operand.columns)


def joined(operands: Sequence[Any]) -> Observable:
    """All elements of the operands, plain or not, in one flat observable."""
    parts = [Observable.exact(operand) for operand in operands]
    if len(parts) == 1:
        return Observable(parts[0].value.reshape(-1), parts[0].jacobian, parts[0].columns)
    columns, jacobians = aligned(parts)
    value = np.concatenate([part.value.reshape(-1) for part in parts])
    counts = np.concatenate([[0], *(j.indptr[1:] - j.indptr[:-1] for j in jacobians)])
    data = np.concatenate([j.data for j in jacobians]).astype(value.dtype, copy=False)
    indices = np.concatenate([j.indices for j in jacobians])
    jacobian = csr_array((data, indices, np.cumsum(counts)), shape=(len(value), columns.size))
    return Observable(value, jacobian, columns)


def rearrange(function: Callable[..., np.ndarray], *operands: Any) -> Observable:
    """Apply a function that only moves, repeats or drops elements, by applying it to numbers."""
    parts = [Observable.exact(operand) for operand in operands]
    ends = np.cumsum([part.size for part in parts])
    numbers = [
        np.arange(end - part.size, end).reshape(part.shape)
        for part, end in zip(parts, ends, strict=True)
    ]
    return take(joined(parts), np.asarray(function(*numbers)))


def chain_rule(value: Any, terms: Sequence[tuple[Any, Observable]]) -> Observable:
    """The elementwise result `value`, given (partial derivative, operand) for each operand."""
    value = np.asarray(value)
    operands = [
        operand
        if operand.shape == value.shape
        else rearrange(lambda array: np.broadcast_to(array, value.shape), operand)
        for _, operand in terms
    ]
    columns, jacobians = aligned(operands)
    total = None
    for (partial, _), old in zip(terms, jacobians, strict=True):
        if np.ndim(partial):
            partial = np.broadcast_to(partial, value.shape).reshape(-1)
            partial = np.repeat(partial, old.indptr[1:] - old.indptr[:-1])
        with np.errstate(invalid="ignore", over="ignore"):
            data = (old.data * partial).astype(value.dtype, copy=False)
        scaled = csr_array((data, old.indices, old.indptr), shape=old.shape)
        total = scaled if total is None else _sum(total, scaled)
    return Observable(value, total, columns)


def _sum(a: csr_array, b: csr_array) -> csr_array:
    if a.shape[1] <= 8 * (a.nnz + b.nnz) + 1024:
        return a + b
    # SciPy's sum of unsorted rows takes time in proportion to the number of columns.
    return a.sorted_indices() + b.sorted_indices()


def linear_map(value: Any, matrix: Any, operand: Observable) -> Observable:
    """The result `value`, given the matrix ∂value.flat/∂operand.flat, dense or sparse."""
    matrix = matrix if isinstance(matrix, csr_array) else csr_array(matrix)
    operand = _ready_to_repeat(operand, matrix.indices)
    value = np.asarray(value)
    jacobian = (matrix @ operand.jacobian).astype(value.dtype, copy=False)
    return Observable(value, jacobian, operand.columns)


def batched_map(value: Any, matrices: np.ndarray, operand: Observable) -> Observable:
    """`linear_map` for a batch: ``matrices[b]`` acts on the b-th stretch of the elements."""
    batch, rows, width = matrices.shape
    indices = np.broadcast_to(np.arange(batch * width).reshape(batch, 1, width), matrices.shape)
    matrix = csr_array(
        (matrices.reshape(-1), indices.reshape(-1), np.arange(batch * rows + 1) * width),
        shape=(batch * rows, batch * width),
    )
    return linear_map(value, matrix, operand)
