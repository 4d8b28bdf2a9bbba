"""The p-value when a full weight matrix was estimated from the fitted chains themselves.

Such weights fit the noise of their own samples, so that ν comes out too small, as do the errors of
the parameters. For independent samples and the plain inverse the cure is Hotelling's F. Otherwise
the linearised fit is repeated on surrogate chains, with weights and ν estimated anew on each.

The mean of a Gaussian chain is independent of its fluctuations. So a surrogate needs no mean:
given its weights, χ² is a sum of squares with known eigenvalues, and the chance that it looks as
bad as the real fit is one quadrature. Averaging these takes few surrogates.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from xcorrfit._fitting import quality
from xcorrfit._fitting.noise import Chain, Noise
from xcorrfit._fitting.propagation import Projector, basis_of, stacked
from xcorrfit._fitting.surrogates import Surrogate
from xcorrfit._fitting.weighting import Weigher
from xcorrfit._observable.analysis import GaussianPart
from xcorrfit._observable.gamma import estimate_series
from xcorrfit._statistics.p_values import tail_probability

_SEED = 20221101  # a fixed rule of integration, so that a repeated call gives the same numbers
_WINDOWS = 500  # in all surrogates together; the p-value is then good to about 10% of itself
_FEWEST, _MOST = 4, 32
_NEGLIGIBLE = 0.01  # a shift of χ² by this many standard deviations needs no correction
_NUMBERS_AT_ONCE = 2**18


class Calibrated(NamedTuple):
    p_value: np.ndarray
    error_inflation: np.ndarray  # the factor by which the errors of parameters are too small


def hotelling(chi2: np.ndarray, dof: np.ndarray, found: quality.Trace) -> Calibrated:
    """Exact for one ensemble. Several sources give it an effective number of samples.

    That number matches the first two moments of the estimated covariance, as Krishnamoorthy and
    Yu do for the means of two samples.
    """
    from scipy.special import chdtrc, fdtrc

    noise = np.zeros(len(chi2))
    for chain, _, series, estimate in found.shares:
        n = chain.layout.size
        gram = series @ series.mT / (n * (n - 1))
        noise[chain.units] += (np.einsum("bij,bij->b", gram, gram) + estimate.variance**2) / (n - 1)
    with np.errstate(all="ignore"):
        samples = np.minimum(dof * (dof + 1) / noise, 1e12)
        rest = samples - dof + 1
        p_value = np.where(
            noise > 0, fdtrc(dof, rest, chi2 * rest / (samples * dof)), chdtrc(dof, chi2)
        )
        inflation = np.sqrt(samples * (samples - 1) / ((rest - 1) * (rest - 2)))
    return Calibrated(p_value, np.where(rest > 2, inflation, np.where(dof > 0, np.inf, 1)))


def _shape(expected: np.ndarray, nu: np.ndarray) -> np.ndarray:
    """2/(9 d) of the χ² distribution with the mean and variance that ν implies."""
    return 2 * np.einsum("bij,bij->b", nu, nu) / (9 * expected**2)


def _estimated(noise: Noise) -> tuple[np.ndarray, np.ndarray]:
    """The scaled covariance of surrogates, and 1/n_eff of each row."""
    matrices = noise.gaussian.dense()
    squares = np.zeros(matrices.shape[:2])
    for chain in noise.chains:
        rows = chain.series.reshape(-1, 1, chain.layout.length)
        found = estimate_series(rows, chain.layout, chain.windowing)
        variance, gram = (
            found.variance.reshape(chain.series.shape[:2]),
            chain.series @ chain.series.mT,
        )
        norm = np.einsum("bii->bi", gram)
        factor = np.sqrt(variance / np.where(norm > 0, norm, 1))
        chain.add_to(matrices, gram * factor[:, :, None] * factor[:, None, :])
        squares[:, chain.positions] += variance**2 / found.n_eff.reshape(variance.shape)
    variance = np.einsum("bii->bi", matrices)
    return matrices, squares / np.where(variance > 0, variance, 1) ** 2


class Simulation:
    """Surrogates of one fit. Its arrays, like its `noise` and `weigher`, are a batch of one."""

    def __init__(
        self,
        noise: Noise,
        windows: dict[str, float],
        weigher: Weigher,
        jacobian: np.ndarray,
        stiffness: np.ndarray | None,
    ) -> None:
        self._noise, self._weigher = noise, weigher
        self._jacobian, self._stiffness = jacobian, stiffness
        self._windows = [windows[chain.name] for chain in noise.chains]
        self._generator = np.random.Generator(np.random.SFC64(_SEED))

    @functools.cached_property
    def _models(self) -> list[Surrogate]:
        pairs = zip(self._noise.chains, self._windows, strict=True)
        return [Surrogate(chain, window, self._generator) for chain, window in pairs]

    def _stretches(self) -> list[float]:
        """How many windows fit into each chain."""
        pairs = zip(self._noise.chains, self._windows, strict=True)
        return [Surrogate.stretches(chain, window) for chain, window in pairs]

    def needed(self) -> bool:
        widths = [len(chain.positions) for chain in self._noise.chains]
        bias = sum(w * w / n for w, n in zip(widths, self._stretches(), strict=True))
        return bias > _NEGLIGIBLE * np.sqrt(2 * self._jacobian.shape[1])

    def _repeat(self, count: int, truth: np.ndarray, z: float) -> np.ndarray:
        """Rows: the p-value given each surrogate, and its true and estimated E_s."""
        copies = np.zeros(count, int)
        chains: list[Chain] = [model.draw(count, self._generator) for model in self._models]
        noise = Noise(GaussianPart(*(part[copies] for part in self._noise.gaussian)), chains)
        matrices, weakness = _estimated(noise)
        weighting = self._weigher.take(copies)(
            np.einsum("bii->bi", matrices), lambda: matrices, lambda: weakness, False
        )
        a = stacked(weighting.apply(self._jacobian[copies]), self._stiffness)
        projector, truth = Projector(weighting, basis_of(a).vectors), truth[copies]
        if weighting.shift is not None:
            priors = weighting.shift.loadings(self._weigher.rows.measured, truth.shape[1])
            loadings = np.concatenate([noise.gaussian.loadings, priors], axis=2)
            noise = noise._replace(gaussian=noise.gaussian._replace(loadings=loadings))
            truth = truth + priors @ priors.mT
        left, absorbed = quality.trace(noise, projector), quality.trace(noise, projector, True)
        shape = _shape(
            left.total, quality.nu_of(quality.windowed(noise, left, projector), projector)
        )
        threshold = left.total * np.maximum(1 - shape + z * np.sqrt(shape), 0) ** 3
        eigenvalues = np.linalg.eigvalsh(np.nan_to_num(quality.nu_of(truth, projector)))
        gain = projector.gain(truth.shape[1])
        true = np.einsum("bpi,bpi->b", gain @ truth, gain)
        found = np.array([tail_probability(eigenvalues, threshold), true, absorbed.total])
        return found[:, ~weighting.singular & np.isfinite(found).all(axis=0)]

    def calibrate(self, chi2: float, expected: np.ndarray, nu: np.ndarray) -> tuple[float, float]:
        """The p-value and the inflation of errors, from the real fit's own estimates.

        The statistic is χ² as a normal deviate under the fit's own ν (Wilson and Hilferty), so
        that flaws of the surrogates' model cancel as the chains grow.
        """
        shape = _shape(expected, nu)[0]
        z = (np.cbrt(chi2 / expected[0]) - 1 + shape) / np.sqrt(shape)
        truth = self._noise.gaussian.dense()
        for model in self._models:
            model.chain.add_to(truth, model.covariance()[None])
        total = int(np.clip(np.ceil(_WINDOWS / sum(self._stretches())), _FEWEST, _MOST))
        size = truth.size + sum(model.chain.series.size for model in self._models)
        step = max(1, _NUMBERS_AT_ONCE // size)
        counts = [min(step, total - start) for start in range(0, total, step)]
        found = np.hstack([self._repeat(count, truth, z) for count in counts])
        if not found.size:
            return np.nan, np.nan
        p_value, true, estimated = found.mean(axis=1)
        return p_value, np.sqrt(true / estimated) if estimated > 0 else 1.0
