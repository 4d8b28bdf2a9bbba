"""A Jacobian as the three bare arrays of the CSR format.

Building one of SciPy's sparse arrays takes longer than most operations on a small observable, so
these are made only for products of matrices.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array


class Rows(NamedTuple):
    """Row i has the weights ``data[indptr[i]:indptr[i + 1]]``, in the columns `indices`.

    An empty row is exact. A stored zero is a dependence that is flat to first order.
    """

    data: np.ndarray
    indices: np.ndarray
    indptr: np.ndarray

    @classmethod
    def empty(cls, size: int) -> Rows:
        return cls(np.empty(0), np.empty(0, np.int64), np.zeros(size + 1, np.int64))

    @classmethod
    def of(cls, matrix: Any) -> Rows:
        matrix = matrix.tocsr()
        return cls(matrix.data, *(np.asarray(a, np.int64) for a in (matrix.indices, matrix.indptr)))

    def matrix(self, width: int, copy: bool = False) -> csr_array:
        return csr_array(tuple(self), shape=(len(self.indptr) - 1, width), copy=copy)

    @property
    def counts(self) -> np.ndarray:
        return self.indptr[1:] - self.indptr[:-1]

    @property
    def numbers(self) -> np.ndarray:
        """The row of each entry."""
        return np.arange(len(self.indptr) - 1).repeat(self.counts)

    def with_data(self, data: np.ndarray) -> Rows:
        return Rows(data, self.indices, self.indptr)

    def gathered(self, starts: np.ndarray, counts: np.ndarray) -> Rows:
        """The rows that begin at the entries `starts` and have `counts` entries."""
        indptr = pointers(counts)
        chosen = (starts - indptr[:-1]).repeat(counts) + np.arange(indptr[-1])
        return Rows(self.data[chosen], self.indices[chosen], indptr)


def pointers(counts: np.ndarray) -> np.ndarray:
    indptr = np.zeros(len(counts) + 1, np.int64)
    counts.cumsum(out=indptr[1:])
    return indptr


def stacked(parts: Sequence[Rows]) -> Rows:
    return Rows(
        np.concatenate([part.data for part in parts]),
        np.concatenate([part.indices for part in parts]),
        pointers(np.concatenate([part.counts for part in parts])),
    )


def merged(data: np.ndarray, rows: np.ndarray, indices: np.ndarray, shape: tuple[int, int]) -> Rows:
    """Add up the entries that share a place. Those that cancel leave nothing behind."""
    keys = rows * shape[1] + indices
    order = keys.argsort(kind="stable")  # linear in time on a few sorted runs
    keys, data = keys[order], data[order]
    fresh = keys[1:] != keys[:-1]
    if not fresh.all():
        first = np.concatenate([[True], fresh]).nonzero()[0]
        with np.errstate(invalid="ignore", over="ignore"):
            total = np.add.reduceat(data, first)
        kept = (total != 0) | (data[first] == 0)
        data, order = total[kept], order[first[kept]]
    return Rows(data, indices[order], pointers(np.bincount(rows[order], minlength=shape[0])))


def added(parts: Sequence[Rows], width: int) -> Rows:
    """The sum of Jacobians of one shape."""
    used = [part for part in parts if len(part.data)] or parts[:1]
    if len(used) == 1:
        return used[0]
    return merged(
        np.concatenate([part.data for part in used]),
        np.concatenate([part.numbers for part in used]),
        np.concatenate([part.indices for part in used]),
        (len(used[0].indptr) - 1, width),
    )
