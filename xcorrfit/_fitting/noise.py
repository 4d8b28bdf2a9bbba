"""The fluctuations of z, source by source."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xcorrfit._observable.analysis import Analysis, GaussianPart
from xcorrfit._observable.layout import Layout
from xcorrfit._observable.settings import Windowing


class Chain(NamedTuple):
    """What one ensemble does to the rows `positions` of the fits `units`."""

    name: str
    layout: Layout
    windowing: Windowing
    units: np.ndarray
    positions: np.ndarray
    series: np.ndarray  # (units, positions, length of the grid)

    @property
    def white(self) -> bool:
        return self.windowing.independent

    def add_to(self, matrices: np.ndarray, part: np.ndarray) -> None:
        """Add matrices over `positions` to those over all rows."""
        if part.shape == matrices.shape:
            matrices += part
        else:
            matrices[np.ix_(self.units, self.positions, self.positions)] += part


class Noise(NamedTuple):
    gaussian: GaussianPart
    chains: list[Chain]

    @classmethod
    def of(cls, analysis: Analysis) -> Noise:
        chains = [
            Chain(b.name, b.layout, b.windowing, b.units, b.positions, b.series(0, len(b.units)))
            for b in analysis.bundles
        ]
        return cls(analysis.gaussian_part, chains)

    @property
    def diagonal(self) -> bool:
        """Whether no two rows share a source."""
        shared = self.gaussian.loadings.shape[-1]
        return not shared and all(len(chain.positions) == 1 for chain in self.chains)

    def only(self, fit: int) -> Noise:
        """The noise of one fit."""
        chains = [
            chain._replace(units=np.zeros(1, int), series=chain.series[i : i + 1])
            for chain in self.chains
            for i in np.flatnonzero(chain.units == fit)
        ]
        return Noise(GaussianPart(*(part[fit : fit + 1] for part in self.gaussian)), chains)
