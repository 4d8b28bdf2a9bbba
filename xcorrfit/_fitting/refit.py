"""Fits of resampled data on bare arrays, in pieces that can be sent to another process."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xcorrfit._fitting.noise import Chain
from xcorrfit._fitting.weighting import Weigher, Weighting
from xcorrfit._observable.analysis import GaussianPart
from xcorrfit.models._program import Program, SolverOptions


@dataclass(frozen=True)
class Recount:
    """What it takes to estimate an ensemble's covariance from counts of its configurations.

    `samples` are scaled so that their plain covariance is the one that the central fit used.
    So the autocorrelation stays as it was found, and equal counts give the central weights.
    """

    name: str
    positions: np.ndarray
    samples: np.ndarray  # (positions, measurements)
    bins: np.ndarray  # of each measurement

    @classmethod
    def of(cls, chain: Chain, variance: np.ndarray, bins: np.ndarray) -> Recount:
        samples = chain.series[0].take(chain.layout.slots, axis=1)
        squares, n = np.einsum("pt,pt->p", samples, samples), chain.layout.size
        scale = np.sqrt(variance * n * (n - 1) / np.where(squares > 0, squares, 1))
        return cls(chain.name, chain.positions, samples * scale[:, None], bins)

    @functools.cached_property
    def _products(self) -> tuple[np.ndarray, np.ndarray]:
        """The products of each pair of rows, and where each entry of a matrix is among them."""
        rows, columns = np.tril_indices(n := len(self.samples))
        products = np.empty((len(rows), self.samples.shape[1]))
        for i, row in enumerate(self.samples):
            np.multiply(self.samples[: i + 1], row, out=products[i * (i + 1) // 2 :][: i + 1])
        places = np.empty((n, n), int)
        places[rows, columns] = places[columns, rows] = np.arange(len(rows))
        return products, places

    def moments(self, counts: np.ndarray, full: bool) -> np.ndarray:
        """The covariance of the mean, or only its diagonal, for each row of `counts` by bin."""
        counts = counts.take(self.bins, axis=1)
        n = counts.sum(axis=1, keepdims=True)
        mean, pairs = counts @ self.samples.T / n, np.maximum(n * (n - 1), 1)
        if not full:
            return (counts @ self.samples.T**2 - n * mean**2) / pairs
        if len(self.samples) < len(counts):  # the smaller of the two intermediate arrays
            products, places = self._products
            second = (counts / pairs @ products.T).take(places, axis=1)
        else:
            second = (self.samples * (counts / pairs)[:, None, :]) @ self.samples.T
        second -= (mean * (n / pairs))[:, :, None] * mean[:, None, :]
        return second


class Reweighing(NamedTuple):
    """All that the weights of one fit depend on."""

    weigher: Weigher
    gaussian: GaussianPart
    recounts: list[Recount]
    weakness: np.ndarray
    diagonal: bool

    def __call__(self, counts: dict[str, np.ndarray], size: int) -> tuple[Weighting, np.ndarray]:
        """The weights for `size` resamples, and whether each has any."""
        copies = np.zeros(size, int)

        @functools.cache
        def covariance() -> np.ndarray:
            matrices = self.gaussian.dense()[copies]
            for own in self.recounts:
                first, last = own.positions[[0, -1]]
                rows = slice(first, last + 1)
                together = last - first + 1 == len(own.positions)
                cells = (rows, rows) if together else np.ix_(own.positions, own.positions)
                matrices[:, *cells] += own.moments(counts[own.name], True)
            return matrices

        known = self.gaussian.variance + (self.gaussian.loadings**2).sum(axis=2)
        variance = known[copies]
        for own in self.recounts:
            variance[:, own.positions] += own.moments(counts[own.name], False)
        weigher = self.weigher.take(copies)
        found = weigher(variance, covariance, lambda: self.weakness[copies], self.diagonal)
        weightless = (variance <= 0).any(axis=1) & (weigher.given is None)
        return found, ~(found.singular | weightless)


class Refit(NamedTuple):
    """One fit, ready to be repeated. Its arrays are a batch of one."""

    program: Program
    theta: np.ndarray
    n_free: int
    lower: np.ndarray
    upper: np.ndarray
    options: SolverOptions
    weighting: Weighting
    reweighing: Reweighing | None
    measured: slice

    def __call__(
        self, observed: np.ndarray, others: np.ndarray, counts: dict[str, np.ndarray]
    ) -> np.ndarray:
        """The free parameters for each row of `observed`; NaN where the fit fails.

        `others` holds the fixed parameters that have errors, then the centres of the priors of
        an eigenmode shift, which act along the modes of each resample.
        """
        weighting, usable, fixed = self.weighting, np.isfinite(observed).all(axis=1), others
        if self.reweighing is not None:
            weighting, regular = self.reweighing(counts, len(observed))
            usable &= regular
        if (shift := weighting.shift) is not None:
            fixed, centres = np.hsplit(others, [-len(shift.widths)])
            observed = observed.copy()
            observed[:, self.measured] -= (centres[:, None] @ shift.directions)[:, 0]
        start = self.theta.repeat(len(observed), axis=0)
        start[:, self.n_free : self.n_free + fixed.shape[1]] = fixed
        bounds = self.lower, self.upper
        found = self.program.minimize(
            start, self.n_free, observed, weighting.whitening, *bounds, self.options
        )
        return np.where(
            (usable & (found.status == 0))[:, None], found.theta[:, : self.n_free], np.nan
        )
