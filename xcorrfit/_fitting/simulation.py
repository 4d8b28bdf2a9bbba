"""The linearised fit, repeated on surrogate chains with its weights and ν estimated anew.

The mean of a Gaussian chain is independent of its fluctuations. So a surrogate needs no mean:
given its weights, χ² is a sum of squares with known eigenvalues, and the chance that it looks as
bad as the real fit is one quadrature. Averaging these takes few surrogates.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xcorrfit._fitting import quality
from xcorrfit._fitting.noise import Noise
from xcorrfit._fitting.propagation import Projector, basis_of, stacked
from xcorrfit._fitting.surrogates import Surrogate, stretches
from xcorrfit._fitting.weighting import Weigher
from xcorrfit._observable.analysis import GaussianPart
from xcorrfit._observable.gamma import estimate_series
from xcorrfit._statistics.p_values import tail_probability

_WINDOWS = 500  # in all surrogates together; a p-value near 0.05 is then good to about 0.005
_FEWEST, _MOST = 4, 32
_NUMBERS_AT_ONCE = 2**18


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
        variance = found.variance.reshape(chain.series.shape[:2])
        gram = chain.series @ chain.series.mT
        norm = np.einsum("bii->bi", gram)
        factor = np.sqrt(variance / np.where(norm > 0, norm, 1))
        chain.add_to(matrices, gram * factor[:, :, None] * factor[:, None, :])
        squares[:, chain.positions] += variance**2 / found.n_eff.reshape(variance.shape)
    variance = np.einsum("bii->bi", matrices)
    variance = np.where(variance > 0, variance, 1)
    return matrices, squares / variance / variance  # that of a wide prior cannot be squared


class Simulation(NamedTuple):
    """One fit: its arrays, like its `noise` and `weigher`, are a batch of one."""

    noise: Noise
    windows: list[float]  # of the trace of each chain
    weigher: Weigher
    jacobian: np.ndarray
    stiffness: np.ndarray | None

    @property
    def stretches(self) -> np.ndarray:
        return np.array(list(map(stretches, self.noise.chains, self.windows)))

    def _repeat(self, noise: Noise, truth: np.ndarray, z: float) -> np.ndarray:
        """Rows: the p-value given each surrogate, and its true and its estimated E_s."""
        copies = np.zeros(len(noise.gaussian.variance), int)
        matrices, weakness = _estimated(noise)
        variance, weigher = np.einsum("bii->bi", matrices), self.weigher.take(copies)
        weighting = weigher(variance, lambda: matrices, lambda: weakness, False)
        a = stacked(weighting.apply(self.jacobian[copies]), self.stiffness)
        projector, truth = Projector(weighting, basis_of(a).vectors), truth[copies]
        if weighting.shift is not None:
            priors = weighting.shift.loadings(weigher.rows.measured, truth.shape[1])
            loadings = np.concatenate([noise.gaussian.loadings, priors], axis=2)
            noise = noise._replace(gaussian=noise.gaussian._replace(loadings=loadings))
            truth = truth + priors @ priors.mT
        left, absorbed = quality.trace(noise, projector), quality.trace(noise, projector, True)
        nu = quality.nu_of(quality.windowed(noise, left, projector), projector)
        shape = _shape(left.total, nu)
        threshold = left.total * np.maximum(1 - shape + z * np.sqrt(shape), 0) ** 3
        eigenvalues = np.linalg.eigvalsh(np.nan_to_num(quality.nu_of(truth, projector)))
        gain = projector.gain(truth.shape[1])
        true = np.einsum("bpi,bpi->b", gain @ truth, gain)
        found = np.array([tail_probability(eigenvalues, threshold), true, absorbed.total])
        return found[:, ~weighting.singular & np.isfinite(found).all(axis=0)]

    def run(self, chi2: float, expected: np.ndarray, nu: np.ndarray) -> tuple[float, float]:
        """The p-value and the inflation of errors, from the real fit's own estimates.

        The statistic is χ² as a normal deviate under the fit's own ν (Wilson and Hilferty), so
        that flaws of the surrogates' model cancel as the chains grow. It also seeds the random
        numbers: a repeated call gives the same result, and different fits do not share one noise.
        """
        shape = _shape(expected, nu)[0]
        z = (np.cbrt(chi2 / expected[0]) - 1 + shape) / np.sqrt(shape)
        if not np.isfinite(z):
            return np.nan, np.nan
        generator = np.random.Generator(np.random.SFC64(round(min(abs(z), 10) * 1000)))
        pairs = zip(self.noise.chains, self.windows, strict=True)
        models = [Surrogate(chain, window, generator) for chain, window in pairs]
        truth = self.noise.gaussian.dense()
        for model in models:
            model.chain.add_to(truth, model.covariance()[None])
        size = truth.size + sum(len(m.chain.positions) * m.chain.layout.length for m in models)
        step = max(1, _NUMBERS_AT_ONCE // size)
        # Windows that are chosen from the data add noise, so short chains get all that is cheap.
        wanted = max(_WINDOWS / self.stretches.sum(), step * any(m.lagged for m in models))
        total, parts = int(np.clip(np.ceil(wanted), _FEWEST, _MOST)), []
        for start in range(0, total, step):
            copies = np.zeros(min(step, total - start), int)
            gaussian = GaussianPart(*(part[copies] for part in self.noise.gaussian))
            chains = [model.draw(len(copies), generator) for model in models]
            parts.append(self._repeat(Noise(gaussian, chains), truth, z))
        if not (found := np.hstack(parts)).size:
            return np.nan, np.nan
        p_value, true, estimated = found.mean(axis=1)
        return p_value, np.sqrt(true / estimated) if estimated > 0 else 1.0
