"""Compiled views and groups of four against the same code run by NumPy."""

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from xcorrfit._kernels.views import (
    aligned_zeros,
    exp,
    four,
    fours,
    gather,
    prefetch,
    times,
    total,
    transposed,
    view,
)

compiled = numba.njit(fastmath={"reassoc", "contract"})


def test_indices_and_slices():
    def move(x, y):
        a, (b, k) = view((x, (y, 2)))
        prefetch(b, 10**6)
        b[0], b[1], b[2] = a[1, k, 3], a[1][1:][1, 2], a[0, 1, 1:3][1]
        b[3], b[4], b[5] = len(a[1, 1:99]), len(a[0, 0, :k]), a[1:].shape[2]
        a[1, 0][k:][1] += 0.5

    results = [(np.arange(24.0).reshape(2, 3, 4), np.zeros(6)) for _ in range(2)]
    move(*results[0])
    compiled(move)(*results[1])
    for got, expected in zip(*results, strict=True):
        assert_array_equal(got, expected)


def test_arithmetic_on_groups():
    def combine(x):
        groups, sums = fours(view(x)), four(1.0)
        for i in range(len(groups)):
            sums += (groups[i] * groups[0] - groups[i] / 3.0) / groups[1] + 2
        return total(sums * gather(view(x), len(groups), len(groups)))

    x = np.random.default_rng(0).uniform(1, 2, 23)
    assert compiled(combine)(x) == pytest.approx(combine(x), 1e-14)


def test_transposed():
    def turn(x):
        rows = fours(view(x))
        rows[0], rows[1], rows[2], rows[3] = transposed(rows[0], rows[1], rows[2], rows[3])

    for function in (turn, compiled(turn)):
        x = np.arange(16.0)
        function(x)
        assert_array_equal(x.reshape(4, 4), np.arange(16).reshape(4, 4).T)


def test_zero_beats_infinity_and_nan():
    @compiled
    def multiply(a, b):
        x, y = fours(view(a)), fours(view(b))
        x[0] = times(x[0], y[0])
        return times(0.0, np.inf)

    a = np.array([0, np.nan, 2, np.nan])
    assert multiply(a, np.array([np.inf, 0, 3, 1])) == 0
    assert_array_equal(a, [0, 0, 6, np.nan])


def test_exp_is_good_to_the_last_place():
    @compiled
    def exponentiate(x):
        groups = fours(view(x))
        for i in range(len(groups)):
            groups[i] = exp(groups[i])

    rng = np.random.default_rng(0)
    edges = [
        0,
        -0.0,
        np.nan,
        np.inf,
        -np.inf,
        709.78,
        709.79,
        -745.1,
        -745.2,
        1e300,
        -1e300,
        5e-324,
    ]
    x = np.concatenate([edges, rng.uniform(-750, 712, 40_000), rng.normal(size=40_000)])
    with np.errstate(all="ignore"):
        expected = np.exp(x.astype(np.longdouble)).astype(float)
    exponentiate(x)
    assert_array_equal(x[:2], 1)
    assert_allclose(x, expected, rtol=2.3e-16, atol=5e-324)


def test_strided_arrays_have_no_view():
    with pytest.raises(numba.TypingError):
        compiled(lambda x: len(view(x)))(np.ones(4)[::2])


@pytest.mark.parametrize("shape", [(0, 4), (3,), (2, 3, 4)])
def test_aligned_zeros(shape):
    zeros = aligned_zeros(*shape)
    assert_array_equal(zeros, np.zeros(shape), strict=True)
    assert not zeros.size or zeros.ctypes.data % 64 == 0
