"""Kernels that fill a small buffer with centred chains and sum their lagged products.

A *run* is a row (source start, target start, length) of an integer array: a stretch of
consecutive measurements. Buffers hold zeros wherever nothing was measured.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from xcorrfit._kernels.jit import bare_kernel, kernel, short, subroutine
from xcorrfit._kernels.vectors import add, fill
from xcorrfit._kernels.views import four, fours, gather, prefetch, total, transposed, view

DIRECT_LAGS = 120  # beyond this many lags the FFT is faster
BACK = 8  # zeros that `search_windows` needs after a chain
_LAGS_AT_ONCE = 12  # their sums and factors fill the 16 vector registers of AVX2
_PIECE = 32  # of a strided chain
PER_HINT = 16  # samples that a pass over a chain takes while it asks for one cache line


class Ahead(NamedTuple):
    """Memory that will be read next, and can arrive while the lags are summed.

    Pass number p over a chain asks for the numbers that lie `step` apart from ``starts[p]`` on.
    This changes no result, and nothing is read.
    """

    memory: np.ndarray
    starts: np.ndarray
    step: int


NOTHING_AHEAD = Ahead(np.frombuffer(bytes(8)), np.zeros(1, np.int64), 0)


@subroutine
def _copy_less(source: np.ndarray, step: int, first: float, target: np.ndarray) -> float:
    """Fill `target` with every `step`-th number of `source`, less `first`. Return its sum."""
    x, y, sums, rest = fours(source), fours(target), four(0.0), 0.0
    if step == 1:
        for i in range(len(y)):
            y[i] = x[i] - first
            sums += y[i]
    else:
        for i in range(len(y)):
            y[i] = gather(source, 4 * i * step, step) - first
            sums += y[i]
    for i in range(4 * len(y), len(target)):
        target[i] = source[i * step] - first
        rest += target[i]
    return total(sums) + rest


@short
def _copy_four_less(
    source: np.ndarray, step: int, first: np.ndarray, targets: np.ndarray, start: int, count: int
) -> Any:
    """`_copy_less` for four chains that lie side by side, and `count` groups of each."""
    w, x, y = fours(targets[0, start:]), fours(targets[1, start:]), fours(targets[2, start:])
    z, shift, sums = fours(targets[3, start:]), fours(first)[0], four(0.0)
    for i in range(count):
        at = 4 * i * step
        a, b = fours(source[at:])[0] - shift, fours(source[at + step :])[0] - shift
        c, d = fours(source[at + 2 * step :])[0] - shift, fours(source[at + 3 * step :])[0] - shift
        sums += (a + c) + (b + d)
        w[i], x[i], y[i], z[i] = transposed(a, b, c, d)
    return sums


@short
def _adjacent(at: np.ndarray) -> bool:
    return len(at) >= 4 and at[1] == at[0] + 1 and at[2] == at[0] + 2 and at[3] == at[0] + 3


@subroutine
def _centre(row: np.ndarray, runs: np.ndarray, shift: float) -> None:
    """Subtract `shift` within the runs, and set the rest to zero."""
    end = 0
    for r in range(len(runs)):
        fill(row[end : runs[r, 1]], 0.0)
        end = runs[r, 1] + runs[r, 2]
        groups = fours(row[runs[r, 1] : end])
        for i in range(len(groups)):
            groups[i] -= shift
        for i in range(runs[r, 1] + 4 * len(groups), end):
            row[i] -= shift
    fill(row[end:], 0.0)


@bare_kernel
def gather_centred(
    flat: np.ndarray,
    elements: np.ndarray,
    runs: np.ndarray,
    step: int,
    absent: np.ndarray,
    out: np.ndarray,
    means: np.ndarray,
) -> None:
    """Set `out` to the chains that start at `elements` in `flat`, less their means.

    A mean is not finite if a value in the runs is not, or if one at `absent` is a number.
    Summing differences from the first value makes the fluctuations of a constant exactly zero.
    """
    x, starts, table, rows, sums = view((flat, elements, runs, out, means))
    count, n, origin = len(starts), 0, table[0, 0]
    # Strided chains share cache lines, so they are read in short pieces, side by side. The
    # processor does not see such a pattern coming, and is told of the following piece.
    piece, together = (rows.shape[1], 1) if step == 1 else (_PIECE, count)
    for r in range(len(table)):
        n += table[r, 2]
    fill(sums, 0.0)
    for low in range(0, count, together):
        for r in range(len(table)):
            for done in range(0, table[r, 2], piece):
                source, target = table[r, 0] + done * step, table[r, 1] + done
                length, e = min(piece, table[r, 2] - done), low
                while e < low + together:
                    at = starts[e]
                    if step > 1 and (e & 7 == 0 or e + 4 == count):  # each line, and the last one
                        for j in range(piece, 2 * piece):
                            prefetch(x, at + source + j * step + (3 if e & 7 else 0))
                    chain, first = x[at + source :], x[at + origin :]
                    if length & 3 == 0 and _adjacent(starts[e : low + together]):
                        found = _copy_four_less(chain, step, first, rows[e:], target, length >> 2)
                        fours(sums[e:])[0] += found
                        e += 4
                    else:
                        sums[e] += _copy_less(chain, step, first[0], rows[e, target:][:length])
                        e += 1
        for e in range(low, low + together):
            _centre(rows[e], table, sums[e] / n)
            sums[e] = sums[e] / n + x[starts[e] + origin]
    for j in range(len(absent)):
        for e in range(count):
            if not math.isnan(x[starts[e] + absent[j]]):
                sums[e] = np.nan


@bare_kernel
def add_projection(
    rows: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    data: np.ndarray,
    runs: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add ``weights[k] * data[columns[k]]`` to ``out[rows[k]]``, placed by the runs."""
    sources, table, targets = view((data, runs, out))
    for k in range(len(rows)):
        source, target = sources[columns[k]], targets[rows[k]]
        for r in range(len(table)):
            add(target[table[r, 1] :], weights[k], source[table[r, 0] :][: table[r, 2]])


@subroutine
def _add_lags(row: np.ndarray, lag: int, sums: np.ndarray, coming: np.ndarray, step: int) -> None:
    """Add the sums of products at twelve lags from `lag` on: 12 products from 5 loads."""
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = s8 = s9 = s10 = s11 = a = b = four(0.0)
    early, w, x = fours(row), fours(row[lag:]), fours(row[lag + 1 :])
    y, z = fours(row[lag + 2 :]), fours(row[lag + 3 :])
    for i in range(len(z)):
        prefetch(coming, (i >> 2) * step)
        a, b, c = early[i], a, b
        s0, s4, s8 = s0 + a * w[i], s4 + b * w[i], s8 + c * w[i]
        s1, s5, s9 = s1 + a * x[i], s5 + b * x[i], s9 + c * x[i]
        s2, s6, s10 = s2 + a * y[i], s6 + b * y[i], s10 + c * y[i]
        s3, s7, s11 = s3 + a * z[i], s7 + b * z[i], s11 + c * z[i]
    found = (s0, s1, s2, s3, s4, s5, s6, s7, s8, s9, s10, s11)
    for k in range(_LAGS_AT_ONCE):
        sums[k] += total(found[k])


@kernel
def search_windows(
    series: np.ndarray, pairs: np.ndarray, s: float, out: np.ndarray, ahead: Ahead
) -> int:
    """Sum lags of each ``series[u]`` (a trace over its rows) until Wolff's criterion is met.

    Writes Γ(0), τ(W) before its floor, and W to the rows of `out`. Where the window is too long
    for direct sums, W is minus a guess of it; returns how often. `pairs` counts the products at
    each lag that may be used.
    """
    scratch = np.empty(_LAGS_AT_ONCE)
    chains, n, unfinished = view(series), pairs[0], 0
    (memory, starts, step), passes = view(ahead), 0
    for u in range(len(chains)):
        gamma0, tau, window = 0.0, 0.5, -DIRECT_LAGS
        for lag in range(min(DIRECT_LAGS, len(pairs))):
            if lag % _LAGS_AT_ONCE == 0:
                fill(view(scratch), 0.0)
                for i in range(chains.shape[1]):
                    coming = memory[starts[min(passes, len(starts) - 1)] :]
                    stride = step if passes < len(starts) else 0
                    _add_lags(chains[u, i], lag, view(scratch), coming, stride)
                    passes += 1
            gamma = scratch[lag % _LAGS_AT_ONCE] / max(pairs[lag], 1.0)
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
            if lag == _LAGS_AT_ONCE - 1 and gamma > 0.5 * gamma0 and len(pairs) > DIRECT_LAGS:
                # The window of a single exponential with this decay.
                slow = s * lag / math.log(max(gamma0 / gamma, 1 + 1 / n))
                guess = 0.5 * slow * math.log(max(n / slow, math.e) * 4)
                if guess > DIRECT_LAGS:
                    window = -int(min(guess, n))
                    break
        out[0, u], out[1, u], out[2, u] = gamma0, tau, window
        unfinished += window < 0
    return unfinished


@kernel
def rho_variance(rho: np.ndarray, lag: int) -> float:
    """N times the squared error of ρ(lag), in the approximation of Madras and Sokal."""
    squares = 0.0
    for k in range(1, len(rho) - lag):
        term = rho[k + lag] + rho[abs(k - lag)] - 2 * rho[k] * rho[lag]
        squares += term * term
    return squares


@kernel
def tail_window(rho: np.ndarray, n: float, n_sigma: float, last: int) -> int:
    """The first lag, up to `last`, at which ρ is less than `n_sigma` times its error."""
    for lag in range(1, last):
        if rho[lag] < n_sigma * math.sqrt(rho_variance(rho, lag) / n):
            return lag
    return last
