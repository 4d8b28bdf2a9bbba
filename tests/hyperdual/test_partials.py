"""Every row of the derivative table, and the table applied to itself, against differences."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import special

from xcorrfit._observable.partials import FLAT, NOT_HOLOMORPHIC, partials
from xcorrfit.hyperdual import hessian, jacobian

UFUNCS = list(
    dict.fromkeys(f for m in (np, special) for f in vars(m).values() if isinstance(f, np.ufunc))
)
ROWS = [f for f in UFUNCS if partials(f)]
REAL = [(0.37, 0.83), (-0.61, 1.7), (2.3, -0.9), (-3.4, -1.3), (7.7, 2.1)]
COMPLEX = [(0.4 + 0.3j, 0.8 - 0.5j), (-1.7 + 0.6j, 0.3 + 1j), (-2.2 - 1.4j, -0.7), (0.3 - 2j, 1.2)]


def slope(f, x, i, h=2e-4):
    step = h * (np.arange(len(x)) == i)
    return (8 * (f(x + step) - f(x - step)) - f(x + 2 * step) + f(x - 2 * step)) / (12 * h)


@pytest.mark.parametrize("ufunc", ROWS, ids=lambda f: f.__name__)
def test_row(ufunc):
    row = partials(ufunc)
    rules = [rule for rule in row if rule]
    assert len(row) == ufunc.nin

    def inputs(x):
        free = iter(x)
        return [next(free) if rule else 2 for rule in row]

    def f(x):
        return ufunc(*inputs(x))

    def table(x):
        return np.array([rule(*inputs(x), f(x)) for rule in rules])

    holomorphic = any("D" in types[:-3] for types in ufunc.types) and ufunc not in NOT_HOLOMORPHIC
    with np.errstate(all="ignore"):
        points = [np.array(x[: len(rules)]) for x in REAL + COMPLEX * holomorphic]
        points = [x for x in points if np.isfinite(f(x))]
    assert points
    for x in points:
        first, second = ([slope(g, x, i) for i in range(len(x))] for g in (f, table))
        np.testing.assert_allclose(table(x), first, rtol=1e-8, atol=1e-10)
        np.testing.assert_allclose(jacobian(f, x), first, rtol=1e-8, atol=1e-10)
        np.testing.assert_allclose(hessian(f, x), second, rtol=1e-8, atol=1e-10)


def test_no_elementwise_ufunc_of_numpy_is_missing():
    for f in vars(np).values():
        if isinstance(f, np.ufunc) and f.nout == 1 and not f.signature:
            on_floats = any(types.startswith("d") for types in f.types)
            assert (f in FLAT) + bool(partials(f)) == on_floats, f


@pytest.mark.parametrize(
    ("x", "n", "first", "second"),
    [
        (0, 0, 0, 0),
        (0, 1, 1, 0),
        (0, 2, 0, 2),
        (0, 3, 0, 0),
        (-2, 3, 12, -12),
        (-2, -1, -0.25, -0.25),
    ],
)
def test_powers_at_zero_and_below(x, n, first, second):
    assert (jacobian(lambda x: x**n, x), hessian(lambda x: x**n, x)) == (first, second)


def test_exponent_at_zero():
    assert jacobian(lambda y: 0.0**y, 2.0) == hessian(lambda y: 0.0**y, 2.0) == 0
    assert hessian(lambda p: p[0] ** p[1], [4.0, 0.0])[0, 1] == 0.25


def test_slopes_keep_their_precision_in_the_tails():
    np.testing.assert_allclose(jacobian(np.tanh, -30.0), 4 * np.exp(-60), rtol=1e-13)
    np.testing.assert_allclose(jacobian(special.expit, 50.0), np.exp(-50), rtol=1e-13)
    np.testing.assert_allclose(jacobian(np.expm1, -50.0), np.exp(-50), rtol=1e-13)
    x = np.array([-20.3, -0.5, 1e-3, 0.5, 1.0, 2.0, 1e6])
    np.testing.assert_allclose(partials(special.psi)[0](x, None), special.polygamma(1, x), 1e-12)


def test_table_does_not_import_scipy_special():
    code = (
        "import runpy, sys, numpy as np\n"
        "assert runpy.run_path(sys.argv[1])['partials'](np.gcd) is None\n"
        "assert 'scipy.special' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code, partials.__code__.co_filename], check=True)
