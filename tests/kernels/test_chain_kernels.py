"""The kernels of the Γ-method against plain NumPy twins."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from xcorrfit._kernels import chains, spectral


def products(series, lags):
    """Σ x_i x_{i+t} of each unit, over its rows."""
    n = series.shape[-1]
    return np.transpose(
        [np.sum(series[..., : max(n - t, 0)] * series[..., t:], (1, 2)) for t in lags]
    )


def on_grid(rng, lengths, gap, shape=(2, 3)):
    lengths = np.array(lengths)
    segments = np.column_stack([np.cumsum(lengths + gap) - lengths - gap, lengths])
    parts = [rng.normal(size=(*shape, n)) for n in lengths]
    series = np.concatenate([np.pad(part, [(0, 0), (0, 0), (0, gap)]) for part in parts], axis=-1)
    return series, segments, parts


@pytest.mark.parametrize("time_first", [False, True])
@pytest.mark.parametrize("n", [1, 3, 4, 37, 301])
def test_gather_centred(time_first, n):
    rng = np.random.default_rng(n)
    data = 1e6 + rng.normal(size=(11, n))
    kept = np.flatnonzero((rng.random(n) < 0.97) | (np.arange(n) == n // 2))
    data[:, np.setdiff1d(np.arange(n), kept)] = np.nan
    step, elements = (11, np.arange(11)) if time_first else (1, np.arange(11) * n)
    stretches = np.split(kept, np.flatnonzero(np.diff(kept) > 1) + 1)
    runs = np.array([(s[0] * step, s[0] + 2, len(s)) for s in stretches])
    flat = (data.T if time_first else data).flatten()
    flat.flags.writeable = False
    out, means = np.full((11, n + 5), np.nan), np.empty(11)
    absent = np.flatnonzero(np.isnan(data[0])) * step
    chains.gather_centred(flat, elements, runs, step, absent, out, means)
    assert_allclose(means, np.nanmean(data, axis=1), 1e-15)
    centred = data - 1e6 - np.nanmean(data - 1e6, axis=1, keepdims=True)
    assert_allclose(out, np.pad(np.nan_to_num(centred), [(0, 0), (2, 3)]), atol=1e-14)


def test_gather_centred_reports_other_holes_by_its_means():
    flat = np.array([1, 2, np.nan, 1, 2, 3, 1, np.nan, np.nan, 1, np.inf, np.nan])
    flat.flags.writeable = False
    means, runs = np.empty(4), np.array([[0, 0, 2]])
    chains.gather_centred(flat, np.arange(4) * 3, runs, 1, np.array([2]), np.empty((4, 2)), means)
    assert_array_equal(np.isfinite(means), [True, False, False, False])


def test_add_projection():
    rng = np.random.default_rng(0)
    data, matrix, out = rng.normal(size=(5, 20)), rng.normal(size=(3, 5)), np.ones((3, 30))
    rows, columns = np.indices(matrix.shape).reshape(2, -1)
    chains.add_projection(
        rows, columns, matrix.ravel(), data, np.array([[0, 1, 7], [7, 12, 13]]), out
    )
    expected = np.ones((3, 30))
    expected[:, np.r_[1:8, 12:25]] += matrix @ data
    assert_allclose(out, expected, atol=1e-14)


@pytest.mark.parametrize("n", [2, 5, 23, 24, 25, 26, 241, 3000])
@pytest.mark.parametrize("rho", [-0.5, 0, 0.7, 0.9, 0.99])
def test_search_windows(n, rho):
    noise = lfilter([1], [1, -rho], np.random.default_rng(n).normal(size=(4, 2, n)))
    lags, out = np.arange(n // 2), np.zeros((3, 4))
    series = np.pad(noise, [(0, 0), (0, 0), (0, chains.BACK)])
    unfinished = chains.search_windows(series, n - lags * 1.0, 2.0, out, chains.NOTHING_AHEAD)
    assert unfinished == np.sum(out[2] < 0)
    assert not unfinished or (rho >= 0.9 and n > 240)
    for gamma, found in zip(products(noise, lags) / (n - lags), out.T, strict=True):
        tau = np.cumsum(gamma) / gamma[0] - 0.5
        with np.errstate(all="ignore"):
            slow = 2 / np.log((2 * tau + 1) / (2 * tau - 1))
            stops = (tau <= 0.5) | (np.exp(-lags / slow) < slow / np.sqrt(lags * n))
        window = min([*lags[1:][stops[1:]], lags[-1]])
        if found[2] >= 0:
            assert_allclose(found, [gamma[0], tau[window], window], 1e-12, 1e-14)


def test_rho_variance_and_tail_window():
    rho = np.exp(-np.arange(60) / 5)
    twin = []
    for t in range(30):
        k = np.arange(1, 60 - t)
        twin.append(np.sum((rho[k + t] + rho[abs(k - t)] - 2 * rho[k] * rho[t]) ** 2))
    assert_allclose([chains.rho_variance(rho, t) for t in range(30)], twin, 1e-12, 1e-30)
    first = np.argmax(rho[:30] < 1.5 * np.sqrt(np.array(twin) / 1000))
    assert chains.tail_window(rho, 1000.0, 1.5, 29) == first > 4
    assert chains.tail_window(rho, 1000.0, 1.5, 4) == 4


@pytest.mark.parametrize("gap", [0, 8])
@pytest.mark.parametrize(
    ("lengths", "lags"),
    [
        ([9], 4),
        ([40, 3, 25], 20),
        ([2048], 64),
        ([2041], 1),
        ([4000, 777], 100),
        ([13_000], 512),
        ([25_001], 1000),
    ],
)
def test_lag_sums(lengths, lags, gap):
    series, segments, parts = on_grid(np.random.default_rng(lags), lengths, gap)
    expected = sum(products(part, range(lags)) for part in parts)
    assert_allclose(
        spectral.lag_sums(series, segments, lags), expected, atol=1e-14 * expected.max()
    )


def test_filtered():
    rng = np.random.default_rng(0)
    (series, segments, parts), taps = on_grid(rng, [30, 17], 2), rng.normal(size=(2, 5))
    found = spectral.filtered(series, segments, taps)
    for (start, length), part in zip(segments, parts, strict=True):
        for u, row in np.ndindex(2, 3):
            expected = np.convolve(part[u, row], np.r_[taps[u, :0:-1], taps[u]], "same")
            assert_allclose(found[u, row, start : start + length], expected, atol=1e-13)
    assert not found[..., 30:32].any()
