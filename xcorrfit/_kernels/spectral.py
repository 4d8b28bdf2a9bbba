"""Lagged sums and filters by FFT, for windows too long to sum directly."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view


def _summed_autocorrelation(pieces: np.ndarray, size: int, lags: int) -> np.ndarray:
    from scipy import fft

    parts = fft.rfft(pieces, size).view(np.float64)
    power = np.einsum("urk,urk->uk", *[parts.reshape(len(parts), -1, parts.shape[-1])] * 2)
    return fft.irfft(power[:, ::2] + power[:, 1::2], size)[:, :lags]


def lag_sums(series: np.ndarray, segments: np.ndarray, lags: int) -> np.ndarray:
    """Sums of products at lags below `lags`, within each segment, traced over the rows.

    `series` has the shape (units, rows, length), and `segments` lists (start, length). Long
    chains are cut into pieces that fit the cache and overlap by `lags`, so that every pair lies
    in some piece; the pairs that lie in an overlap, and so in two pieces, are subtracted.
    """
    from scipy import fft

    total = int(segments[:, 1].sum()) + lags * (len(segments) - 1)
    size = fft.next_fast_len(16 * lags, real=True)
    hop = size - 2 * lags
    count = -(-total // hop)
    joined = np.zeros((*series.shape[:2], count * hop + lags if count > 2 else total))
    place = 0
    for start, length in segments:
        joined[..., place : place + length] = series[..., start : start + length]
        place += length + lags
    if count <= 2:
        return _summed_autocorrelation(joined, fft.next_fast_len(total + lags, real=True), lags)
    pieces = sliding_window_view(joined, hop + lags, axis=-1)[:, :, ::hop]
    twice = _summed_autocorrelation(pieces[:, :, 1:, :lags], fft.next_fast_len(2 * lags), lags)
    return _summed_autocorrelation(pieces, size, lags) - twice


def filtered(series: np.ndarray, segments: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """Convolve each segment with the symmetric filter whose right half is ``taps[unit]``."""
    from scipy import fft

    out = np.zeros_like(series)
    reach = taps.shape[-1]
    for start, length in segments:
        size = fft.next_fast_len(int(length) + reach, real=True)
        response = 2 * fft.rfft(taps, size).real - taps[:, :1]
        spectrum = fft.rfft(series[..., start : start + length], size)
        spectrum *= response[:, None, :]
        out[..., start : start + length] = fft.irfft(spectrum, size)[..., :length]
    return out
