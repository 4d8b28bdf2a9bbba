"""Keeping Jacobians sparse: a filled row that is about to be repeated becomes one column.

The mean over 10⁵ sites has a row of 10⁵ entries. Subtracted from each site it would give 10¹⁰, so
its fluctuations are first worked out, into a block of their own. This is the one step of
propagation that reads the samples, and it changes no result.
"""

from __future__ import annotations

import dataclasses

import numpy as np
from scipy.sparse import csr_array

from xcorrfit._limits import JACOBIAN_ENTRIES, check_limit
from xcorrfit._observable.array import Observable
from xcorrfit._observable.rows import merged
from xcorrfit._observable.sources import Block, ChainBlock, Columns, GaussianBlock, ProjectedBlock

FILLED_ROW = 32  # entries in one block
SMALL_JACOBIAN = 2**18  # entries


def fills_in(entries: int, size: int, operand: Observable) -> bool:
    """Whether a result of `size` elements with so many `entries` calls for a projection."""
    return entries > SMALL_JACOBIAN and entries > max(4 * len(operand.rows.data), FILLED_ROW * size)


def check_entries(entries: int) -> None:
    check_limit(
        entries,
        JACOBIAN_ENTRIES,
        "derivatives in one array of observables",
        "Select or average elements first, or apply linear steps to the samples before .mc.mean().",
    )


def _projected_block(block: Block, part: csr_array) -> Block:
    if isinstance(block, ChainBlock):
        return dataclasses.replace(block, data=np.ascontiguousarray(part @ block.data))
    if isinstance(block, GaussianBlock):
        return ProjectedBlock(block, part)
    reach = np.diff(block.loadings.indptr)[part.indices].sum()
    check_entries(min(reach, part.shape[0] * block.base.size))
    return ProjectedBlock(block.base, part @ block.loadings)


def projected(operand: Observable, repeated: np.ndarray) -> Observable:
    """Give each `repeated` row that fills a block a column of its own, in a new block."""
    old, known = operand.columns, ~np.isnan(operand.value).reshape(-1)
    rows = operand.rows.numbers
    data, indices, rows = (a[known[rows]] for a in (operand.rows.data, operand.rows.indices, rows))
    owners = old.owners(indices)
    pairs = owners * operand.size + rows
    _, inverse, counts = np.unique(pairs, return_inverse=True, return_counts=True)
    filled = (counts[inverse] > FILLED_ROW) & repeated[rows]
    blocks, width = list(old.blocks), old.size
    parts = [(data[~filled], rows[~filled], indices[~filled])]
    order = np.flatnonzero(filled)[np.argsort(owners[filled], kind="stable")]
    for chosen in np.split(order, np.flatnonzero(np.diff(owners[order])) + 1) if len(order) else ():
        owner, weights = owners[chosen[0]], data[chosen]
        own, local = np.unique(rows[chosen], return_inverse=True)
        places = (local, indices[chosen] - old.offsets[owner])
        for unit, part in ((1, weights.real), (1j, weights.imag))[: 1 + np.iscomplexobj(data)]:
            loadings = csr_array((part, places), shape=(len(own), old.blocks[owner].size))
            blocks.append(_projected_block(old.blocks[owner], loadings))
            parts.append((np.full(len(own), unit), own, width + np.arange(len(own))))
            width += len(own)
    data, rows, indices = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    jacobian = merged(data, rows, indices, (operand.size, width))
    return Observable(operand.value, jacobian, Columns(blocks))
