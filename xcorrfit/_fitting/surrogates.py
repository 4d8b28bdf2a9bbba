"""Gaussian chains that resemble measured ones, mode by mode.

The modes are the combinations of points that are uncorrelated both at one time and one step apart.
Mode j has ρ(t) = r_j a_j^(t−1). With a_j = r_j it is an AR(1) process; a common stretch g ≥ 1, with
1 − a_j = (1 − r_j)/g, allows for slow modes under noise. The r_j that a short chain shows are
biased and scattered, so they and g are adjusted until surrogates show the same.
"""

from __future__ import annotations

import numpy as np

from xcorrfit._fitting import roots
from xcorrfit._fitting.noise import Chain
from xcorrfit._kernels.autoregression import centred_arma
from xcorrfit._observable import field
from xcorrfit._observable.gamma import autocovariance, estimate_series
from xcorrfit._observable.layout import Layout
from xcorrfit._observable.settings import Windowing
from xcorrfit._statistics.origins import bins_behind

_ROUNDS = 2
_TRIALS = 1


def _modes(series: np.ndarray, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """For a batch of series, ρ(1) of each mode in ascending order, and the modes."""
    values, vectors, scale, rank = roots.modes_of(series @ series.mT, "corr")
    keep = rank.min()
    whiten = vectors.mT[:, :keep] / np.sqrt(values[:, :keep, None]) / scale[:, None, :]
    white = whiten @ series
    step = white[:, :, 1:] @ white[:, :, :-1].mT * (layout.size / max(layout.pairs[1], 1))
    rho, turn = np.linalg.eigh((step + step.mT) / 2)
    return rho, turn.mT @ white


def _reach(modes: np.ndarray, layout: Layout, lags: int) -> float:
    """Σ ρ(t) over the lags from 1, averaged over modes."""
    gamma = autocovariance(modes, layout, lags + 1).mean(axis=0)
    return float(gamma[1:].sum() / gamma[0])


def _ar1_reach(arctanh_rho: np.ndarray) -> float:
    """Σ r/(1 − r) over the modes that have r > 0."""
    return float(np.expm1(2 * arctanh_rho).clip(1e-9).sum() / 2)


def stretches(chain: Chain, window: float) -> float:
    """How many independent samples would tell as much about the covariance."""
    layout = chain.layout
    if layout.sites:
        return layout.size / float(field.ball_size(layout.sites, np.array([window]))[0])
    if bins := bins_behind(layout):
        return 1 + 1 / (1 / (bins - 1) + 1 / (layout.size - 1))
    return layout.size / (2 * window / layout.spacing + 1)


class Surrogate:
    """A model of the chain of one fit, whose trace closed at `window`.

    All modes of a master field share one spectrum. Bootstrap samples become an equivalent number
    of independent ones.
    """

    def __init__(self, chain: Chain, window: float, generator: np.random.Generator) -> None:
        series, layout = chain.series, chain.layout
        self._rho, self._stretch = np.zeros(series.shape[1]), 1.0
        self.lagged = not (chain.white or layout.sites or len(layout.pairs) < 2) and series.any()
        if self.lagged:
            self._adjust(series, layout, max(2, round(window / layout.spacing)), generator)
        else:
            variance = estimate_series(series[0][:, None], layout, chain.windowing).variance
            if layout.sites:
                self._power = field.relative_power(series, layout, window)
            elif layout.resampled:
                n = max(5, round(stretches(chain, window)))
                layout = Layout(("",), (np.arange(float(n)),))
                chain = chain._replace(layout=layout, windowing=Windowing(S=0.0))
            values, vectors, *_ = roots.modes_of(series @ series.mT, "corr")
            self._mixing = np.sqrt(variance * layout.size)[:, None] * (vectors * np.sqrt(values))[0]
        self.chain = chain

    def _adjust(
        self, series: np.ndarray, layout: Layout, lags: int, generator: np.random.Generator
    ) -> None:
        rho, modes = _modes(series, layout)
        self._mixing = (series @ modes.mT)[0] / np.sqrt(layout.size)
        slowest = 1 - 4 / max(layout.counts.max(), 8)
        seen, reach = np.arctanh(rho[0].clip(-slowest, slowest)), _reach(modes, layout, lags)
        norms = np.linalg.norm(series, axis=2, keepdims=True)
        own = autocovariance(series / np.where(norms > 0, norms, 1), layout, 2)[0]
        self._rho = np.full(len(seen), np.clip(own[1] / own[0], -slowest, slowest))
        noise = generator.standard_normal((_TRIALS, len(seen), layout.length))
        for _ in range(_ROUNDS):
            rho, modes = _modes(self._coloured(noise.copy(), layout), layout)
            if rho.shape[1] < len(seen):
                return
            shown = np.arctanh(rho.clip(-slowest, slowest)).mean(axis=0)
            tail, scatter = _reach(modes, layout, lags), np.sqrt(lags / modes[0].size)
            if tail > 3 * scatter:
                # The part of the mismatch that the r_j are about to mend does not count.
                gain = reach / tail * _ar1_reach(shown) / _ar1_reach(seen)
                self._stretch = float(np.clip(self._stretch * gain, 1, lags))
            self._rho = np.tanh(np.sort(np.arctanh(self._rho) + seen - shown)).clip(
                -slowest, slowest
            )

    def _decay(self) -> np.ndarray:
        """The a_j."""
        return np.where(self._rho > 0, 1 - (1 - self._rho) / self._stretch, self._rho)

    def _coloured(self, noise: np.ndarray, layout: Layout) -> np.ndarray:
        """Modes of unit variance, in place of `noise`."""
        if layout.sites:
            return field.coloured(noise, layout, self._power)
        rho, decay = self._rho, self._decay()
        # x(t) − a x(t−1) is a moving average of two terms, with these two autocovariances.
        square, product = 1 + decay * (decay - 2 * rho), rho - decay
        plus, minus = (np.sqrt(np.maximum(square + sign * 2 * product, 0)) for sign in (1, -1))
        present = np.zeros(layout.length)
        present[layout.slots] = 1
        coefficients = np.column_stack([decay, (plus + minus) / 2, (plus - minus) / 2])
        centred_arma(noise, layout.segments, present, coefficients)
        return noise

    def covariance(self) -> np.ndarray:
        """The exact covariance of the mean of a surrogate."""
        layout, sums = self.chain.layout, np.zeros(len(self._rho))
        if self.lagged:
            decay = self._decay()
            lags = min(len(layout.pairs), 2 + int(20 / (1 - abs(decay).max())))
            sums = self._rho * (decay[:, None] ** np.arange(lags - 1) @ layout.pairs[1:lags])
        return (self._mixing * (layout.size + 2 * sums).clip(0)) @ self._mixing.T / layout.size**2

    def draw(self, count: int, generator: np.random.Generator) -> Chain:
        layout = self.chain.layout
        noise = generator.standard_normal((count, len(self._rho), layout.length))
        series = self._mixing @ self._coloured(noise, layout)
        return self.chain._replace(units=np.arange(count), series=series)
