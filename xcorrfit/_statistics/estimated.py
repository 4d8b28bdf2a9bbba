"""The parts of a covariance matrix that were estimated from chains, and how noisy they are.

The "scaled" covariance is a sample covariance whose rows and columns are rescaled to the errors of
the Γ-method, so it has two kinds of noise. The first is that of a Wishart matrix, with
N/(1 + 2Σρ²) − 1 degrees of freedom. The second is what the sum over the window adds to each error.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xcorrfit._observable.analysis import Analysis
from xcorrfit._observable.split import Bundle
from xcorrfit._statistics.covariance import correlation_of
from xcorrfit._statistics.origins import bins_behind


class Share(NamedTuple):
    """What one ensemble adds to the covariance of one vector's points."""

    bundle: Bundle
    number: int  # of the vector within the bundle
    rows: np.ndarray  # the rows of the bundle that are in use
    places: np.ndarray  # their places among the points
    covariance: np.ndarray
    degrees: float
    window: float  # the longest, in steps
    window_noise: np.ndarray  # the relative noise of each error, of the second kind

    def series(self) -> np.ndarray:
        """The fluctuations on the grid, (places, length)."""
        return self.bundle.series(self.number, self.number + 1)[0, self.rows]

    def window_covariance(self) -> np.ndarray:
        """The covariance of the relative changes of the errors that their windows cause."""
        if not self.window_noise.any():
            return np.zeros(self.covariance.shape)
        return np.outer(self.window_noise, self.window_noise) * correlation_of(self.covariance) ** 2


def squared_autocorrelation(tau_int: np.ndarray) -> np.ndarray:
    """1 + 2Σρ² for an exponential ρ, with τ_int in steps."""
    return tau_int + 0.25 / tau_int


def shares_of(analysis: Analysis, present: np.ndarray, method: str) -> list[list[Share]]:
    """For each vector, the shares of its ensembles among the points that are `present`."""
    shares: list[list[Share]] = [[] for _ in present]
    for bundle, matrices in analysis.chain_covariances(method):
        layout, bins = bundle.layout, bins_behind(bundle.layout)
        figures = [analysis.figures(bundle, f) for f in ("tau_int", "window", "relative_error")]
        for number, (unit, matrix) in enumerate(zip(bundle.units, matrices, strict=True)):
            rows = np.flatnonzero(present[unit, bundle.positions] & (matrix.diagonal() > 0))
            if not len(rows):
                continue
            taus, windows, noise = (figure[number, rows] for figure in figures)
            count = layout.size / squared_autocorrelation(taus / layout.spacing).mean()
            degrees = max((count if method == "scaled" else 0.5 / noise.max() ** 2) - 1, 1)
            if bins:
                degrees = 1 / (1 / degrees + 1 / (bins - 1))
            places = np.cumsum(present[unit])[bundle.positions[rows]] - 1
            shares[unit].append(
                Share(
                    *(bundle, number, rows, places, matrix[np.ix_(rows, rows)], degrees),
                    window=windows.max() / layout.spacing,
                    window_noise=np.sqrt(np.maximum(noise**2 - 0.5 / degrees, 0)),
                )
            )
    return shares
