"""The Γ-method (Ramos §2.2; Wolff's automatic window) on bundles of fluctuations.

The autocorrelation function of a unit of several rows is the trace over them, which is what the
expected χ² needs (Bruno and Sommer eq. 3.8).
"""

from __future__ import annotations

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from xcorrfit._errors import DataError
from xcorrfit._kernels.chains import NOTHING_AHEAD, Ahead, rho_variance, search_windows, tail_window
from xcorrfit._kernels.spectral import filtered, lag_sums
from xcorrfit._kernels.threads import for_chunks, thread_count
from xcorrfit._observable import field
from xcorrfit._observable.layout import Layout
from xcorrfit._observable.settings import Windowing
from xcorrfit._observable.split import Bundle

FEWEST_SAMPLES = 5  # to estimate an autocorrelation; two suffice for independent samples


class Doubt(IntEnum):
    """Why an estimate is unreliable; a larger one is graver."""

    NONE = 0
    CONSTANT = 1
    IRREGULAR = 2
    SHORT = 3
    REPLICAS_DISAGREE = 4
    STUCK = 5
    TOO_FEW = 6


class Estimate(NamedTuple):
    """Per unit. Times are in units of the time coordinate."""

    variance: np.ndarray
    relative_error: np.ndarray  # of the error
    tau_int: np.ndarray
    tau_int_error: np.ndarray
    window: np.ndarray
    n_samples: np.ndarray
    n_eff: np.ndarray
    replica_p_value: np.ndarray
    floored: np.ndarray
    doubt: np.ndarray


def autocovariance(series: np.ndarray, layout: Layout, lags: int | None = None) -> np.ndarray:
    """Γ(t) of each unit, at the first `lags` lags or at all that may be used."""
    pairs = layout.pairs[:lags]
    step = max(1, 2**16 // (series.shape[1] * min(series.shape[2], 16 * len(pairs))))
    sums = [
        lag_sums(series[start : start + step], layout.segments, len(pairs))
        for start in range(0, len(series), step)
    ]
    return np.where(pairs > 0, np.concatenate(sums), 0) / np.maximum(pairs, 1)


def _long_windows(series: np.ndarray, layout: Layout, s: float, sums: np.ndarray) -> None:
    """Finish the window search of the units that `search_windows` gave up on."""
    while len(pending := np.flatnonzero(sums[2] < 0)):
        lags = 2 ** math.ceil(math.log2(-1.25 * sums[2, pending].min()))
        gamma = autocovariance(
            series if len(pending) == len(series) else series[pending], layout, lags
        )
        tau = 0.5 + np.cumsum(gamma[:, 1:], axis=1) / gamma[:, :1]
        lag = np.arange(1, gamma.shape[1])
        slow = s / np.log((2 * tau + 1) / (2 * tau - 1))
        stop = (tau <= 0.5) | (np.exp(-lag / slow) < slow / np.sqrt(lag * layout.size))
        stop[:, -1] |= lags >= len(layout.pairs)
        found = np.flatnonzero(stop.any(axis=1))
        first = stop[found].argmax(axis=1)
        sums[2, pending] = -2 * lags
        sums[1:3, pending[found]] = tau[found, first], first + 1


def _last_window(layout: Layout, windowing: Windowing) -> int:
    """The longest window that an automatic search may reach."""
    lags = len(layout.pairs)
    return max(min(1, lags - 1), lags // 2 - 2) if windowing.tau_exp else lags - 1


def _given_window(layout: Layout, window: float) -> int:
    steps = int(window / layout.spacing + 1e-9)
    if steps >= len(layout.pairs):
        raise DataError(
            f"window={window:g} is not below half the longest replica. "
            f"Choose at most {(len(layout.pairs) - 1) * layout.spacing:g}."
        )
    return steps


def _sums(series: np.ndarray, layout: Layout, windowing: Windowing, ahead: Ahead) -> np.ndarray:
    """Rows: Γ(0), τ(W) before its floor, W, the tail and its error; all counted in steps."""
    sums = np.zeros((5, len(series)))
    if windowing.independent:
        sums[0], sums[1] = np.einsum("urt,urt->u", series, series) / layout.size, 0.5
    elif windowing.window is None and not windowing.tau_exp:
        if search_windows(series, layout.pairs, windowing.S, sums, ahead):
            _long_windows(series, layout, windowing.S, sums)
    else:
        given = None if windowing.window is None else _given_window(layout, windowing.window)
        tau_exp, last = windowing.tau_exp / layout.spacing, _last_window(layout, windowing)
        lags = None if tau_exp or given is None else given + 1
        for u, gamma in enumerate(autocovariance(series, layout, lags)):
            sums[:2, u] = gamma[0], 0.5
            if not 0 < gamma[0] < np.inf:
                continue
            rho, n = gamma / gamma[0], float(layout.size)
            window = tail_window(rho, n, windowing.n_sigma, last) if given is None else given
            sums[1:3, u] = 0.5 + rho[1 : window + 1].sum(), window
            if tau_exp and len(rho) > 1:
                edge = min(window + 1, len(rho) - 1)
                sums[3, u] = tau_exp * abs(rho[edge])
                sums[4, u] = tau_exp * np.sqrt(rho_variance(rho, edge) / n)
    return sums


def _replica_scatter(series: np.ndarray, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Σ N_r (mean of replica r)², and whether some replica never moves."""
    sums = np.add.reduceat(series, layout.segments[:, 0], axis=-1)
    between = (sums**2 / layout.counts).sum(axis=1)
    stuck = np.zeros(len(series), bool)
    for r in np.flatnonzero(layout.counts >= 2 * FEWEST_SAMPLES):
        start, length = layout.segments[r]
        part = series[..., start : start + length]
        stuck |= np.einsum("urt,urt->u", part, part) <= between[:, r] * (1 + 1e-12)
    return between.sum(axis=1), stuck


def _measure(
    series: np.ndarray, layout: Layout, windowing: Windowing, ahead: Ahead = NOTHING_AHEAD
) -> np.ndarray:
    """The rows of `_sums`, then those of `_replica_scatter`."""
    out = np.zeros((7, len(series)))
    with np.errstate(all="ignore"):
        if layout.sites:
            out[:5] = field.sums(series, layout, windowing)
        else:
            out[:5] = _sums(series, layout, windowing, ahead)
        if len(layout.replicas) > 1:
            out[5], out[6] = _replica_scatter(series, layout)
    return out


def _few(layout: Layout, tau: np.ndarray) -> np.ndarray:
    """Whether there are fewer than about 50 effective samples. White noise needs only 25."""
    return layout.size < 100 * tau - 25


def _chain_doubts(
    layout: Layout, windowing: Windowing, tau: np.ndarray, window: np.ndarray
) -> np.ndarray:
    """The doubts that come from the length and the spacing of the chains."""
    doubt = np.zeros(len(tau))
    if windowing.independent or layout.counts.max() == 1:
        return doubt
    # With hardly any neighbours one step apart, the window closes before it sees a correlation.
    if len(layout.pairs) > 1 and layout.pairs[1] < 0.1 * (layout.size - len(layout.replicas)):
        doubt[:] = Doubt.IRREGULAR
    short = _few(layout, tau)
    if windowing.window is None:
        short |= window >= _last_window(layout, windowing)
    doubt[short] = Doubt.SHORT
    return doubt


def _finish(measured: np.ndarray, layout: Layout, windowing: Windowing) -> Estimate:
    gamma0, raw, window, tail, tail_error, scatter, stuck = measured
    n, step, tau = layout.size, layout.spacing, np.maximum(raw, 0.5)
    if layout.sites:
        # The bias factor is left out, and the "window" of the error of the error is a volume.
        tau_int, reach = tau, field.ball_size(layout.sites, window) / 2
        variance = 2 * tau * gamma0 / (n - windowing.independent)
        small = field.too_small(layout, windowing, window) | ((window > 0) & _few(layout, tau))
        doubt = small * float(Doubt.SHORT)
    else:
        tau_int, reach = tau * (1 + (2 * window + 1) / n) / (1 + 1 / n) + tail, window + 0.5
        variance = 2 * tau_int * gamma0 * (1 + 1 / n) / n
        if windowing.independent:
            variance = gamma0 / max(n - 1, 1)
        doubt = _chain_doubts(layout, windowing, tau_int, window)
    agreement = np.full(len(tau), np.nan)
    if len(layout.replicas) > 1 and not layout.resampled:
        from scipy.special import chdtrc

        with np.errstate(all="ignore"):
            agreement = chdtrc(len(layout.replicas) - 1, scatter / (n * variance))
        doubt[agreement < 1e-4] = Doubt.REPLICAS_DISAGREE
        doubt[stuck > 0] = Doubt.STUCK
    doubt[gamma0 == 0] = Doubt.CONSTANT
    doubt[~np.isfinite(gamma0)] = Doubt.NONE
    if n < (2 if windowing.independent else FEWEST_SAMPLES):
        variance[:], doubt[:] = np.nan, Doubt.TOO_FEW
    return Estimate(
        variance=variance,
        relative_error=np.sqrt(reach / n),
        tau_int=tau_int * step,
        tau_int_error=np.hypot(2 * tau * np.sqrt(np.abs(reach - tau) / n), tail_error) * step,
        window=window * step,
        n_samples=np.full(len(tau), n),
        n_eff=n / (2 * tau_int),
        replica_p_value=agreement,
        floored=raw < 0.5,
        doubt=doubt,
    )


def estimate_series(series: np.ndarray, layout: Layout, windowing: Windowing) -> Estimate:
    """Analyse fluctuations on the grid of `layout`, of shape (units, rows, length)."""
    return _finish(_measure(np.ascontiguousarray(series), layout, windowing), layout, windowing)


def estimate(bundle: Bundle) -> Estimate:
    """Analyse a bundle, a few units at a time, so that they stay in the cache."""
    layout, windowing = bundle.layout, bundle.windowing
    measured = np.empty((7, len(bundle.units)))
    chunk = bundle.chunk()
    turn = chunk * thread_count()  # how far on a thread will probably continue

    def analyse(start: int, stop: int) -> None:
        ahead = bundle.ahead(start + turn, stop + turn)
        measured[:, start:stop] = _measure(bundle.series(start, stop), layout, windowing, ahead)

    for_chunks(analyse, len(bundle.units), chunk)
    return _finish(measured, layout, windowing)


def windowed_covariance(
    series: np.ndarray, layout: Layout, window: np.ndarray, tau_exp: float = 0.0
) -> np.ndarray:
    """Σ Γ_ij(t)/N over |t| ≤ `window[unit]`, with the tail, but no bias factor (Ramos eq. 2.25)."""
    n, steps = layout.size, np.rint(window / layout.spacing).astype(int)
    if not steps.any() and not tau_exp:
        return series @ series.mT / n**2
    if layout.sites:
        smeared = field.smeared(series, layout, window) / n
    else:
        lags = np.arange(min(steps.max() + 2, len(layout.pairs)))
        taps = (lags <= steps[:, None]) + tau_exp / layout.spacing * (lags == steps[:, None] + 1)
        pairs = layout.pairs[lags]
        smeared = filtered(series, layout.segments, taps * (pairs > 0) / np.maximum(pairs, 1))
    product = series @ smeared.mT
    return (product + product.mT) / (2 * n)
