"""Tapes against NumPy: its ufuncs for values, and hyper-dual arrays for derivatives."""

import numpy as np
import pytest
from models.engine_problems import term
from numpy.testing import assert_allclose, assert_array_equal

from xcorrfit._errors import ModelError
from xcorrfit.hyperdual import HyperDual
from xcorrfit.models._expression import FUNCTIONS, INFIX, apply, evaluate, symbol
from xcorrfit.models._parser import parse
from xcorrfit.models._program import Term, build_program

BINARY = {*INFIX, "pow", "float_power", "mod", "arctan2", "atan2", "hypot", "heaviside"}
BINARY |= {"minimum", "maximum", "min", "max", "bitwise_and", "bitwise_or"}


def _derivatives(program, theta, u):
    values, jacobian = program.jacobian(theta[None])
    assert_array_equal(program.values(theta[None]), values)
    return values[0], jacobian[0], program.curvature(theta[None], u[None])[0]


def _differences(f, theta, h=1e-3):
    """The derivatives of `f` along a last axis, to fourth order in the step."""
    steps = h * np.eye(len(theta))
    slopes = [
        8 * (f(theta + s) - f(theta - s)) - f(theta + 2 * s) + f(theta - 2 * s) for s in steps
    ]
    return np.stack(slopes, axis=-1) / (12 * h)


@pytest.mark.parametrize("name", sorted(FUNCTIONS))
def test_every_function(name):
    first = "1 + a*b + x" if name in ("arccosh", "acosh") else "a*b + x"
    others = ", b - 2*x" if name in BINARY else ""
    formula = parse("where(x > 0.1, a*b, b/a)" if name == "where" else f"a*{name}({first}{others})")
    x, theta, u = np.array([0.013, 0.06, 0.147, 0.29, 0.41]), np.array([0.3, 0.95]), np.arange(5.0)

    def twin(p):
        return evaluate(formula, {"a": p[0], "b": p[1], "x": x})

    program = build_program([term(formula, ["a", "b"], x=x)], 2)
    values, jacobian, curvature = _derivatives(program, theta, u)
    assert_allclose(values, twin(theta), rtol=1e-14)
    assert_allclose(jacobian, _differences(twin, theta), rtol=1e-7, atol=1e-9)
    second = _differences(lambda p: u @ _differences(twin, p), theta)
    assert_allclose(curvature, second, rtol=1e-6, atol=1e-7)


def _random_formula(rng, depth):
    if depth == 0:
        return symbol(rng.choice(["a", "b", "c", "x"]))
    left, right = _random_formula(rng, depth - 1), _random_formula(rng, rng.integers(depth))
    return [
        left + right,
        left * right - 0.3,
        left / (2 + right**2),
        apply("exp", apply("sin", left)) * right,
        (1.5 + apply("tanh", left)) ** apply("cos", right),
        apply("log", 1 + left * left) - right,
    ][rng.integers(6)]


@pytest.mark.parametrize("seed", range(25))
def test_random_formulas_with_parameters_by_point(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.choice([1, 2, 3, 4, 7, 33, 1501]))
    formula = _random_formula(rng, 4) + parse("a*b*c*x")
    x, theta, u = rng.normal(size=n), rng.normal(size=4), rng.normal(size=n)
    indices = {"a": np.array([0]), "b": rng.integers(4, size=n), "c": rng.integers(4, size=1)}
    made = Term(formula, n, {"x": x[None]}, {k: index[None] for k, index in indices.items()})

    def twin(p, q):
        seeded = {
            k: HyperDual(theta[i], 1.0 * (i == p), 1.0 * (i == q)) for k, i in indices.items()
        }
        return evaluate(formula, seeded | {"x": x})

    values, jacobian, curvature = _derivatives(build_program([made], 4), theta, u)
    close = {"rtol": 1e-10, "atol": 1e-11}
    assert_allclose(values, twin(0, 0).value, **close)
    assert_allclose(jacobian.T, [twin(p, p).d1 for p in range(4)], **close)
    assert_allclose(curvature, [[u @ twin(p, q).d12 for q in range(4)] for p in range(4)], **close)


def test_terms_follow_each_other_and_inputs_vary_by_fit():
    x, theta = np.arange(6.0).reshape(2, 3), np.array([[2.0, 5.0], [3.0, 7.0]])
    program = build_program([term("a*x", ["a", "b"], x=x), term("b", ["a", "b"], n=2)], 2)
    expected = np.array([[0, 2, 4, 5, 5], [9, 12, 15, 7, 7]])
    assert_array_equal(program.values(theta), expected)
    assert_array_equal(
        program.take(np.array([1, 1, 0])).values(theta[[1, 1, 0]]), expected[[1, 1, 0]]
    )


@pytest.mark.parametrize(
    ("text", "slope"), [("where(x > 0, log(a*x), a)", 1), ("x**a", 0), ("sqrt(a*x)", 0)]
)
def test_derivatives_stay_finite_at_zero(text, slope):
    program = build_program([term(text, ["a"], x=[0.0])], 1)
    _, jacobian, curvature = _derivatives(program, np.array([2.0]), np.ones(1))
    assert (jacobian.item(), curvature.item()) == (slope, 0)


def test_curvature_ignores_points_without_weight():
    program = build_program([term("a*a*x", ["a"], x=[1.0, np.nan, 2.0])], 1)
    assert program.curvature(np.ones((1, 1)), np.array([[1.0, 0.0, 1.0]])).item() == 6


def test_a_tape_thousands_deep():
    program = build_program([term("+".join(f"{k}*a*a" for k in range(2000)), ["a"])], 1)
    found = _derivatives(program, np.array([3.0]), np.ones(1))
    assert [part.item() for part in found] == [factor * 1999 * 1000 for factor in (9, 6, 2)]


def test_what_the_kernels_cannot_check_is_refused_before():
    with pytest.raises(ValueError, match=r"range\(1\)"):
        build_program([term("b", ["a", "b"])], 1)
    with pytest.raises(ValueError, match="shape"):
        build_program([term("a", ["a"])], 1).values(np.ones((1, 2)))
    with pytest.raises(ValueError, match="not built for 3 fits"):
        build_program([term("a*x", ["a"], x=np.ones((2, 4)))], 1).values(np.ones((3, 1)))
    with pytest.raises(ModelError, match="neither an input nor a parameter"):
        build_program([term("a*y", ["a"])], 1)
