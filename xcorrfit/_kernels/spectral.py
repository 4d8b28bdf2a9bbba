"""Lagged sums and filters by FFT, for windows too long to sum directly.

A long chain is cut into blocks as long as the window. The products of a block with itself and with
the next one are a product of their spectra, and the sum over blocks needs one inverse transform.
Eight stretches of the chain go through each transform together, as the real and imaginary parts
of a group of four, and spectra stay in bit-reversed order until the end. Unlike a library's
transform, this needs no padded copy of the chain and no pass over the spectra of all blocks.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from xcorrfit._kernels.jit import bare_kernel, short, subroutine
from xcorrfit._kernels.views import aligned_zeros, fours, total, view

_FEWEST_BLOCKS = 24  # below this, one transform of the whole chain is cheaper
_TILE = 256  # points of a transform that fit the innermost cache


@subroutine
def _two_stages(z: np.ndarray, size: int, turns: np.ndarray) -> None:
    """Decimate in frequency, from transforms of `size` points to those of a quarter of it."""
    q, stride = size >> 2, len(turns) // size
    for block in range(len(z) // size):
        start = block * size
        a, b, c, d = z[start:], z[start + q :], z[start + 2 * q :], z[start + 3 * q :]
        for n in range(q):
            sr, si, tr, ti = (
                a[n, 0] + c[n, 0],
                a[n, 1] + c[n, 1],
                a[n, 0] - c[n, 0],
                a[n, 1] - c[n, 1],
            )
            ur, ui, vr, vi = (
                b[n, 0] + d[n, 0],
                b[n, 1] + d[n, 1],
                b[n, 1] - d[n, 1],
                d[n, 0] - b[n, 0],
            )
            a[n, 0], a[n, 1] = sr + ur, si + ui
            b[n, 0], b[n, 1] = _turned(sr - ur, si - ui, turns[2 * n * stride])
            c[n, 0], c[n, 1] = _turned(tr + vr, ti + vi, turns[n * stride])
            d[n, 0], d[n, 1] = _turned(tr - vr, ti - vi, turns[3 * n * stride])


@short
def _turned(real: Any, imaginary: Any, turn: np.ndarray) -> tuple[Any, Any]:
    return real * turn[0] - imaginary * turn[1], real * turn[1] + imaginary * turn[0]


@subroutine
def _transform(z: np.ndarray, turns: np.ndarray) -> None:
    """The spectrum, in bit-reversed order, of the first half of `z` followed by zeros."""
    half = len(z) >> 1
    for n in range(half):
        z[half + n, 0], z[half + n, 1] = _turned(z[n, 0], z[n, 1], turns[n])
    tile = min(half, _TILE)
    for number in range(len(z) // tile):
        start, size = number * tile, half
        while size >= 4:
            if start & (size - 1) == 0:
                _two_stages(z[start : start + max(size, tile)], size, turns)
            size >>= 2
        for pair in range(tile >> 1 if size == 2 else 0):
            a, b = z[start + 2 * pair], z[start + 2 * pair + 1]
            a[0], a[1], b[0], b[1] = a[0] + b[0], a[1] + b[1], a[0] - b[0], a[1] - b[1]


@bare_kernel
def _add_cross_spectra(
    series: np.ndarray, turns: np.ndarray, work: np.ndarray, out: np.ndarray
) -> None:
    """Add to ``out[u]`` the spectrum of the lagged sums of ``series[u]``. Rows end in zero."""
    chains, table, buffers, sums = view((series, turns, work, out))
    half, last = len(table) >> 1, chains.shape[2] - 1
    blocks = (last + 8 * half - 1) // (8 * half)
    for u in range(len(chains)):
        for i in range(chains.shape[1]):
            row, spectrum = chains[u, i], sums[u]
            for block in range(blocks + 1):
                buffer = buffers[block & 1]
                for n in range(half):
                    at = block * half + n
                    for pair in range(4):
                        buffer[n, 2 * pair] = row[min(at, last)]
                        buffer[n, 2 * pair + 1] = row[min(at + blocks * half, last)]
                        at += 2 * blocks * half
                late, early = fours(buffer), fours(buffers[1 - (block & 1)])
                _transform(late, table)
                for n in range(len(table) if block else 0):
                    sign = 1.0 if n < half else -1.0  # shifts the later block behind the earlier
                    a, b, c, d = early[n, 0], early[n, 1], late[n, 0] * sign, late[n, 1] * sign
                    spectrum[n, 0] += total(a * (a + c) + b * (b + d))
                    spectrum[n, 1] += total(a * d - b * c)


@functools.lru_cache(maxsize=8)
def _tables(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The roots of unity as (real, imaginary), and the bit-reversed order."""
    turns = np.exp(-2j * np.pi / size * np.arange(size)).view(np.float64).reshape(size, 2)
    return turns, np.arange(size).reshape([2] * (size.bit_length() - 1)).T.ravel()


def _blocked_sums(series: np.ndarray, block: int) -> np.ndarray:
    turns, order = _tables(2 * block)
    work, spectra = aligned_zeros(2, 2 * block, 8), np.zeros((len(series), 2 * block, 2))
    _add_cross_spectra(np.ascontiguousarray(series), turns, work, spectra)
    return np.fft.ifft(spectra.view(np.complex128)[:, order, 0]).real


def lag_sums(series: np.ndarray, segments: np.ndarray, lags: int) -> np.ndarray:
    """Sums of products at lags below `lags`, within each segment, traced over the rows.

    `series` has the shape (units, rows, length). `segments` lists (start, length); between and
    after them are zeros.
    """
    if len(segments) > 1 or segments[0].sum() == series.shape[2]:
        joined = np.zeros((*series.shape[:2], int((segments[:, 1] + lags).sum())))
        place = 0
        for start, length in segments:
            joined[..., place : place + length] = series[..., start : start + length]
            place += length + lags
        series = joined
    block = max(64, 1 << (lags - 1).bit_length())
    if series.shape[2] >= _FEWEST_BLOCKS * block:
        return _blocked_sums(series, block)[:, :lags]
    from scipy import fft

    size = fft.next_fast_len(series.shape[2] + lags, real=True)
    parts = fft.rfft(series, size).view(np.float64)
    power = np.einsum("urk,urk->uk", parts, parts)
    return fft.irfft(power[:, ::2] + power[:, 1::2], size)[:, :lags]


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
