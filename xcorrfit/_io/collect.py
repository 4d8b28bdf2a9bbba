"""Gathering the fluctuations of other libraries' objects into one observable."""

from __future__ import annotations

import numpy as np
from scipy.sparse import coo_array, csr_array

from xcorrfit._observable.array import Observable
from xcorrfit._observable.layout import Layout
from xcorrfit._observable.sources import Block, ChainBlock, Columns, GaussianBlock

MISSING = 0


class Collector:
    """Numbers elements as they are added. Number `MISSING` is NaN."""

    def __init__(self) -> None:
        self._values: list[float] = [np.nan]
        self._chains: dict[tuple, tuple[Layout, list[np.ndarray], list[np.ndarray]]] = {}
        self._loadings: dict[GaussianBlock, list[tuple[np.ndarray, coo_array]]] = {}

    def add(self, values: np.ndarray) -> np.ndarray:
        """New elements with these central values, as their numbers."""
        start = len(self._values)
        self._values.extend(values.ravel().tolist())
        return np.arange(start, len(self._values)).reshape(values.shape)

    def add_samples(self, rows: np.ndarray, name: str, layout: Layout, samples: np.ndarray) -> None:
        """Let the elements `rows` fluctuate as `samples` (elements, measurements) do."""
        _, all_rows, data = self._chains.setdefault((name, layout.key), (layout, [], []))
        all_rows.append(rows)
        data.append(samples - samples.mean(axis=1, keepdims=True))

    def add_loadings(self, rows: np.ndarray, block: GaussianBlock, loadings: object) -> None:
        """Let the elements `rows` depend on a Gaussian input; `loadings` is dense or sparse."""
        self._loadings.setdefault(block, []).append((rows, coo_array(loadings)))

    def observable(self) -> Observable:
        """All elements, in the order of their numbers."""
        parts: dict[Block, list[tuple[np.ndarray, coo_array]]] = {**self._loadings}  # type: ignore[dict-item]
        for (name, _), (layout, rows, data) in self._chains.items():
            block = ChainBlock(name, layout, np.ascontiguousarray(np.concatenate(data)))
            own = np.arange(block.size)
            parts[block] = [(np.concatenate(rows), coo_array((np.ones(block.size), (own, own))))]
        if not parts:
            return Observable.exact(self._values)
        columns = Columns(parts)
        entries = [
            (matrix.data, own[matrix.row], matrix.col + np.int64(columns.start(block)))
            for block, matrices in parts.items()
            for own, matrix in matrices
        ]
        weights, *places = map(np.concatenate, zip(*entries, strict=True))
        jacobian = csr_array((weights, tuple(places)), shape=(len(self._values), columns.size))
        return Observable(np.array(self._values), jacobian, columns)
