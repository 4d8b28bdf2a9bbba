import math
import pickle

import numpy as np
import pytest
from scipy import optimize, special

from xcorrfit._errors import XcorrfitError
from xcorrfit.hyperdual import HyperDual, gradient, hessian, jacobian

X = np.array([0.7, -1.3, 0.0, 2.1])
T = np.array([0.5, 1.0, 2.0, 4.0])


def square(x):
    return x.reshape(2, 2) + np.eye(2)


def accumulate(x):
    total = np.zeros_like(x)
    for term in x:
        total += term * x
        total *= 0.5
    return total


CODE = [
    accumulate,
    lambda x: x[0] * np.exp(-x[1] * T) + x[[3, 3, 0, 1]] / (2 - x[::-1]) ** 2,
    lambda x: x[x > 0.5] ** 3 if x[0] else x,
    lambda x: np.sum(square(x) ** 2, axis=0, keepdims=True) * x.mean() * x.cumsum()[1],
    lambda x: np.average(x**2, weights=T) + np.trapezoid(x**3, T) + np.diff(x**2),
    lambda x: x.prod() + np.prod(x.reshape(2, 2), axis=1) + np.prod(x[:0]),
    lambda x: np.cumprod(x) + np.cumprod(square(x), axis=-1).ravel(),
    lambda x: square(x).max(axis=1) * x.min() + np.sort(x)[:2] ** 2,
    lambda x: x.std(ddof=1) + np.var(square(x), axis=0) * np.linalg.norm(x),
    lambda x: x @ x + T @ x + np.dot(square(x).T, x[:2]) + x.dot(x**2),
    lambda x: np.outer(x, x) + np.einsum("i,j,j->ij", x, x, np.sin(x)),
    lambda x: np.convolve(x, x**2, "same") + np.tensordot(x, x, 1),
    lambda x: np.stack([x**2, T], axis=1) * np.concatenate([x[:1], [x[1] * x[3]]]),
    lambda x: np.hstack([x, 1.0, x[0] ** 2]),
    lambda x: np.where(x > 0.5, x**3, 2.0) + np.clip(x, -1, x[0] + 0.5) ** 2,
    lambda x: np.polyval(x, T) + np.polyval([1, 2, 3], x) + np.polyval([x[0], 1], x),
    lambda x: np.polynomial.polynomial.polyval(T, x**2),
    lambda x: np.linalg.solve(square(x), x[:2]) + np.linalg.inv(square(x)),
    lambda x: np.exp(np.array([x[0], x[1] * x[3]])) * x[0],
    lambda x: np.array([[x[0], 1.0], [2, x[1]]]) @ np.array([x**2, x]),
    lambda x: [x[0] * x[1], 3.0, sum(x**2), max(x)],
    lambda x: abs(x + 1j * x[0] ** 2) + np.angle(x + 2j) + np.sign(x + 1j).imag,
    lambda x: np.exp(1j * x).conj() * x,
    lambda x: divmod(x + 0.1, 0.45)[1] ** 2 + np.modf(x + 0.5)[0],
    lambda x: np.sqrt(x[0] * (T - 0.5)) + ((T - 0.5) / x[3]) ** x[0],
    lambda x: x**2 / np.float32(3) + np.int8(3) ** x,
    lambda x: 5.0,
]


def differences(f, x, h=1e-4):
    def change(step):
        return np.asarray(f(x + step)) - np.asarray(f(x - step))

    return np.stack([(8 * change(e) - change(2 * e)) / (12 * h) for e in h * np.eye(len(x))], -1)


@pytest.mark.parametrize("f", CODE)
def test_numpy_code_against_differences(f):
    np.testing.assert_allclose(jacobian(f, X), differences(f, X), rtol=1e-8, atol=1e-9)
    second = differences(lambda x: jacobian(f, x), X)
    np.testing.assert_allclose(hessian(f, X), second, rtol=1e-8, atol=1e-9)


def test_rosenbrock_to_rounding():
    def f(x):
        return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    for x in np.random.default_rng(1).normal(size=(3, 5)):
        np.testing.assert_allclose(gradient(f, x), optimize.rosen_der(x), rtol=1e-13)
        np.testing.assert_allclose(hessian(f, x), optimize.rosen_hess(x), rtol=1e-13)


def test_all_four_parts_of_a_product_and_a_function():
    z = HyperDual(2, 3, 5, 7) * HyperDual(11, 13, 17, 19)
    assert (z.value, z.d1, z.d2, z.d12) == (22, 59, 89, 38 + 51 + 65 + 77)
    z = np.log(HyperDual([2, 4], 3, 5, 7))
    np.testing.assert_allclose(z.d12, [7 / 2 - 15 / 4, 7 / 4 - 15 / 16])


def test_shapes():
    assert gradient(np.sin, 0).shape == hessian(np.sin, 0).shape == ()
    assert jacobian(lambda m: m[0], np.ones((2, 3))).shape == (3, 2, 3)
    assert hessian(lambda m: m[0], np.ones((2, 3))).shape == (3, 2, 3, 2, 3)
    with pytest.raises(XcorrfitError, match="jacobian"):
        gradient(np.sin, X)
    with pytest.raises(XcorrfitError, match="empty"):
        hessian(np.sum, [])


def test_is_immutable_and_can_be_pickled():
    source = np.ones(2)
    x = alias = HyperDual(source, source)
    source[0] = x.value[1] = x.d1[1] = 9
    x += 1
    assert repr(pickle.loads(pickle.dumps(alias))) == repr(HyperDual([1, 1], 1))


@pytest.mark.parametrize(
    "f",
    [
        lambda x: float(x[0]),
        lambda x: int(x[0]),
        lambda x: math.exp(x[0]),
        lambda x: np.asarray(x, dtype=float),
        lambda x: np.array([x[0], x[1]], dtype=float),
        lambda x: np.add(T, x, out=np.zeros(4)),
        lambda x: np.dot(np.eye(4), x, np.zeros(4)),
        lambda x: np.sum(x, initial=1.0),
        lambda x: np.sum(x, None, int),
        lambda x: np.diff(x, prepend=1.0),
        lambda x: np.average(x, weights=x),
        lambda x: np.add.reduce(x),
        lambda x: np.interp(x, T, T),
        lambda x: special.jv(x, 1.0),
        lambda x: special.struve(0, x),
        lambda x: gradient(lambda y: y * x[0], 1.0),
        lambda x: gradient(lambda y: x[0], 1.0),
        lambda x: gradient(np.sum, x),
        lambda x: None,
        lambda x: x + "1",
    ],
)
def test_what_would_lose_derivatives_is_refused(f):
    with pytest.raises(TypeError):
        jacobian(f, X)


def test_a_plain_array_cannot_be_filled():
    """NumPy replaces the TypeError by its own ValueError here."""
    with pytest.raises((TypeError, ValueError)):
        np.zeros(2)[0] = HyperDual(1, 1)
    with pytest.raises((TypeError, ValueError)):
        np.array([HyperDual(1, 1)]).astype(float)
