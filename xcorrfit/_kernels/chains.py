"""Kernels that fill a small buffer with centred chains and sum their lagged products.

A *run* is a row (source start, target start, length) of an integer array: a stretch of
consecutive measurements. Buffers hold zeros wherever nothing was measured.
"""

from __future__ import annotations

import math

import numpy as np

from xcorrfit._kernels.jit import kernel

DIRECT_LAGS = 64  # beyond this many lags the FFT is faster
FRONT = 16  # zeros that `search_windows` needs before a chain,
BACK = DIRECT_LAGS + 16  # and after it


@kernel
def gather_centred(
    flat: np.ndarray,
    elements: np.ndarray,
    runs: np.ndarray,
    step: int,
    absent: np.ndarray,
    out: np.ndarray,
    means: np.ndarray,
) -> None:
    """Copy the chains that start at `elements` in `flat` into `out`, less their means.

    A mean is not finite if a value in the runs is not, or if one at `absent` is a number.
    Summing differences from the first value makes the fluctuations of a constant exactly zero.
    """
    n = 0
    for e in range(len(elements)):
        means[e] = 0.0
    for r in range(len(runs)):
        length = runs[r, 2]
        n += length
        # Strided chains share cache lines, so they are read in short pieces, side by side.
        piece = length if step == 1 else 64
        for done in range(0, length, piece):
            count = min(piece, length - done)
            for e in range(len(elements)):
                first = flat[elements[e] + runs[0, 0]]
                source = flat[elements[e] + runs[r, 0] + done * step :]
                target = out[e, runs[r, 1] + done :]
                total = 0.0
                if step == 1:
                    for j in range(count):
                        difference = source[j] - first
                        target[j] = difference
                        total += difference
                else:
                    for j in range(count):
                        difference = source[np.uint64(j * step)] - first
                        target[j] = difference
                        total += difference
                means[e] += total
    for e in range(len(elements)):
        shift = means[e] / n
        for r in range(len(runs)):
            target = out[e, runs[r, 1] :]
            for j in range(runs[r, 2]):
                target[j] -= shift
        means[e] = shift + flat[elements[e] + runs[0, 0]]
    for j in range(len(absent)):
        for e in range(len(elements)):
            if not math.isnan(flat[elements[e] + absent[j]]):
                means[e] = np.nan


@kernel
def add_projection(
    rows: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    data: np.ndarray,
    runs: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add ``weights[k] * data[columns[k]]`` to ``out[rows[k]]``, placed by the runs."""
    for k in range(len(rows)):
        weight = weights[k]
        for r in range(len(runs)):
            source = data[columns[k], runs[r, 0] :]
            target = out[rows[k], runs[r, 1] :]
            for j in range(runs[r, 2]):
                target[j] += weight * source[j]


@kernel
def _add_sixteen_lags(row: np.ndarray, lag: int, sums: np.ndarray) -> None:
    """Add the sums of products at lags ``lag .. lag + 15``: 16 products from 8 loads."""
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = s8 = s9 = s10 = s11 = s12 = s13 = s14 = s15 = 0.0
    early, late = row[FRONT - 12 :], row[FRONT + lag :]
    for i in range(len(row) - FRONT - BACK + 12):
        a, b, c, d = early[i + 12], early[i + 8], early[i + 4], early[i]
        w, x, y, z = late[i], late[i + 1], late[i + 2], late[i + 3]
        s0, s1, s2, s3 = s0 + a * w, s1 + a * x, s2 + a * y, s3 + a * z
        s4, s5, s6, s7 = s4 + b * w, s5 + b * x, s6 + b * y, s7 + b * z
        s8, s9, s10, s11 = s8 + c * w, s9 + c * x, s10 + c * y, s11 + c * z
        s12, s13, s14, s15 = s12 + d * w, s13 + d * x, s14 + d * y, s15 + d * z
    found = (s0, s1, s2, s3, s4, s5, s6, s7, s8, s9, s10, s11, s12, s13, s14, s15)
    for k in range(16):
        sums[k] += found[k]


@kernel
def search_windows(
    series: np.ndarray,
    pairs: np.ndarray,
    s: float,
    out: np.ndarray,
) -> None:
    """Sum lags of each ``series[u]`` (a trace over its rows) until Wolff's criterion is met.

    Writes Γ(0), τ(W) before its floor, and W to the rows of `out`. W is -1 where the window is
    too long for direct sums. `pairs` counts the products at each lag that may be used.
    """
    n = pairs[0]
    sums = np.empty(16)
    for u in range(series.shape[0]):
        gamma0, tau, window = 0.0, 0.5, -1
        for lag in range(min(DIRECT_LAGS, len(pairs))):
            if lag % 16 == 0:
                for k in range(16):
                    sums[k] = 0.0
                for i in range(series.shape[1]):
                    _add_sixteen_lags(series[u, i], lag, sums)
            gamma = sums[lag % 16] / max(pairs[lag], 1.0)
            if lag == 0:
                gamma0 = gamma
                if not 0.0 < gamma0 < np.inf or len(pairs) == 1:
                    window = 0
                    break
                continue
            tau += gamma / gamma0
            if tau <= 0.5 or lag == len(pairs) - 1:
                window = lag
                break
            slow = s / math.log((2 * tau + 1) / (2 * tau - 1))
            if math.exp(-lag / slow) < slow / math.sqrt(lag * n):
                window = lag
                break
            if lag == 15 and gamma > 0.4 * gamma0:
                break
        out[0, u], out[1, u], out[2, u] = gamma0, tau, window


@kernel
def rho_variance(rho: np.ndarray, lag: int) -> float:
    """N times the squared error of ρ(lag), in the approximation of Madras and Sokal."""
    total = 0.0
    for k in range(1, len(rho) - lag):
        term = rho[k + lag] + rho[abs(k - lag)] - 2 * rho[k] * rho[lag]
        total += term * term
    return total


@kernel
def tail_window(rho: np.ndarray, n: float, n_sigma: float, last: int) -> int:
    """The first lag, up to `last`, at which ρ is less than `n_sigma` times its error."""
    for lag in range(1, last):
        if rho[lag] < n_sigma * math.sqrt(rho_variance(rho, lag) / n):
            return lag
    return last
