"""The Γ-method (Ramos §2.2; Wolff's automatic window) on bundles of fluctuations.

The autocorrelation function of a unit of several rows is the trace over them, which is what the
expected χ² needs (Bruno and Sommer eq. 3.8).
"""

from __future__ import annotations

import math

import numpy as np

from xcorrfit._errors import DataError
from xcorrfit._kernels.chains import NOTHING_AHEAD, Ahead, rho_variance, search_windows, tail_window
from xcorrfit._kernels.spectral import filtered, lag_sums
from xcorrfit._kernels.threads import for_chunks, thread_count
from xcorrfit._observable import field
from xcorrfit._observable.estimate import FEWEST_SAMPLES, Estimate, last_window
from xcorrfit._observable.layout import Layout
from xcorrfit._observable.settings import Windowing
from xcorrfit._observable.split import Bundle

_MISSED = 0.15  # of a variance; less is not worth a warning


def autocovariance(series: np.ndarray, layout: Layout, lags: int | None = None) -> np.ndarray:
    """Γ(t) of each unit, at the first `lags` lags or at all that may be used."""
    pairs = layout.pairs[:lags]
    step = max(1, 2**16 // (series.shape[1] * min(series.shape[2], 16 * len(pairs))))
    sums = [
        lag_sums(series[start : start + step], layout.segments, len(pairs))
        for start in range(0, len(series), step)
    ]
    return np.where(pairs > 0, np.concatenate(sums), 0) / np.maximum(pairs, 1)


def _closes(gamma: np.ndarray, n: float, s: float) -> tuple[np.ndarray, np.ndarray]:
    """τ(W) for W = 1, 2, ..., and whether Wolff's criterion is met there."""
    tau = 0.5 + np.cumsum(gamma[:, 1:], axis=1) / gamma[:, :1]
    lag = np.arange(1, gamma.shape[1])
    slow = s / np.log((2 * tau + 1) / (2 * tau - 1))
    return tau, (tau <= 0.5) | (np.exp(-lag / slow) < slow / np.sqrt(lag * n))


def _of_bins(gamma: np.ndarray, size: int) -> np.ndarray:
    """Γ of the means over `size` steps, at the lags that are multiples of `size`."""
    offsets = np.arange(1 - size, size)
    lags = np.arange(0, gamma.shape[-1] - size + 1, size)[:, None] + offsets
    return gamma[..., abs(lags)] @ ((size - abs(offsets)) / size**2)


def _past_gaps(series: np.ndarray, layout: Layout, s: float, sums: np.ndarray) -> np.ndarray:
    """A better window where it closed between two measurements of a rare operand; else 0.

    The operand's ρ vanishes there, however slow it is. Bins of one stride have no such gaps.
    """
    gamma, stride = autocovariance(series, layout), layout.stride
    _, stop = _closes(_of_bins(gamma, stride), layout.size / stride, s)
    stop[:, -1] = True
    window, lags = stride * (stop.argmax(axis=1) + 1), stride * np.arange(1, stop.shape[1] + 1)
    tau = np.cumsum(gamma, axis=1)[:, lags] / gamma[:, :1] - 0.5
    gain = tau / np.maximum(sums[1, :, None], 0.5) - 1
    # The gain stands out best a few strides on, where the sum has collected little noise.
    noise = 2 * np.sqrt((lags - sums[2, :, None]) / layout.size)
    clear = (noise > 0) & (gain > np.maximum(3.5 * noise, _MISSED)) & (lags <= window[:, None])
    return window * clear.any(axis=1)


def _long_windows(series: np.ndarray, layout: Layout, s: float, sums: np.ndarray) -> None:
    """Finish the window search of the units that `search_windows` gave up on."""
    while len(pending := np.flatnonzero(sums[2] < 0)):
        lags = 2 ** math.ceil(math.log2(-1.25 * sums[2, pending].min()))
        gamma = autocovariance(
            series if len(pending) == len(series) else series[pending], layout, lags
        )
        tau, stop = _closes(gamma, layout.size, s)
        stop[:, -1] |= lags >= len(layout.pairs)
        found = np.flatnonzero(stop.any(axis=1))
        first = stop[found].argmax(axis=1)
        sums[2, pending] = -2 * lags
        sums[1:3, pending[found]] = tau[found, first], first + 1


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
        tau_exp, stride = windowing.tau_exp / layout.spacing, layout.stride
        last = last_window(layout, windowing) // stride
        lags = None if tau_exp or given is None else given + 1
        for u, gamma in enumerate(autocovariance(series, layout, lags)):
            sums[:2, u] = gamma[0], 0.5
            if not 0 < gamma[0] < np.inf:
                continue
            rho, window = gamma / gamma[0], given or 0
            if tau_exp and len(rho) > 1:
                binned, n = _of_bins(rho, stride), layout.size / stride
                own = binned / binned[0]
                if given is None:
                    window = stride * tail_window(own, n, windowing.n_sigma, last)
                edge = min(window // stride + 1, len(own) - 1)
                sums[3, u] = tau_exp * abs(binned[edge])
                sums[4, u] = tau_exp * binned[0] * np.sqrt(rho_variance(own, edge) / n)
            sums[1:3, u] = 0.5 + rho[1 : window + 1].sum(), window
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


def _active(series: np.ndarray, fewest: int, most: int) -> np.ndarray:
    """Over about how many measurements the fluctuations are spread, going by their kurtosis."""
    squares = (series / abs(series).max(axis=(1, 2), keepdims=True)) ** 2
    count = 3 * (squares.sum(axis=2) ** 2).sum(axis=1) / (squares**2).sum(axis=(1, 2))
    return np.clip(np.nan_to_num(count, nan=most), fewest, most)


def _measure(
    series: np.ndarray, layout: Layout, windowing: Windowing, ahead: Ahead = NOTHING_AHEAD
) -> np.ndarray:
    """The rows of `_sums`, `_replica_scatter`, `_active` and `_past_gaps`."""
    out = np.zeros((9, len(series)))
    with np.errstate(all="ignore"):
        if layout.sites:
            out[:5] = field.sums(series, layout, windowing)
        else:
            out[:5] = _sums(series, layout, windowing, ahead)
        if len(layout.replicas) > 1:
            out[5], out[6] = _replica_scatter(series, layout)
        if layout.sparsest:
            out[7] = _active(series, layout.sparsest.size, layout.size)
            searched = not (windowing.independent or windowing.tau_exp) and windowing.window is None
            if searched and layout.stride > 1:
                out[8] = _past_gaps(series, layout, windowing.S, out)
    return out


def estimate_series(series: np.ndarray, layout: Layout, windowing: Windowing) -> Estimate:
    """Analyse fluctuations on the grid of `layout`, of shape (units, rows, length)."""
    return Estimate(_measure(np.ascontiguousarray(series), layout, windowing), layout, windowing)


def estimate(bundle: Bundle) -> Estimate:
    """Analyse a bundle, a few units at a time, so that they stay in the cache."""
    layout, windowing = bundle.layout, bundle.windowing
    count, chunk = len(bundle.units), bundle.chunk()
    if count <= chunk:
        return estimate_series(bundle.series(0, count), layout, windowing)
    measured = np.empty((9, count))
    turn = chunk * thread_count()  # how far on a thread will probably continue

    def analyse(start: int, stop: int) -> None:
        ahead = bundle.ahead(start + turn, stop + turn)
        measured[:, start:stop] = _measure(bundle.series(start, stop), layout, windowing, ahead)

    for_chunks(analyse, count, chunk)
    return Estimate(measured, layout, windowing)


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
        lags = np.arange(min(steps.max() + 1 + layout.stride, len(layout.pairs)))
        beyond = lags - steps[:, None]
        tail = (beyond > 0) & (beyond <= layout.stride)
        taps = (beyond <= 0) + tau_exp / (layout.spacing * layout.stride) * tail
        pairs = layout.pairs[lags]
        smeared = filtered(series, layout.segments, taps * (pairs > 0) / np.maximum(pairs, 1))
    product = series @ smeared.mT
    return (product + product.mT) / (2 * n)
