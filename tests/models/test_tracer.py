import inspect
import math

import numpy as np
import pytest
from scipy import special

from xcorrfit._errors import ModelError
from xcorrfit.models._expression import evaluate, names
from xcorrfit.models._parser import parse
from xcorrfit.models._tracer import arguments, takes_any, trace

T = np.linspace(-2.0, 9.0, 12)
VECTORS = {"c": np.array([0.5, -1.5, 2.0]), "E": np.array([0.1, 0.3, 0.2])}
VALUES = {"t": T, "a": 1.7, "b": -0.4, **VECTORS}


def traced(f):
    return trace(f, {name: 3 if name in VECTORS else None for name in arguments(f)})


def accumulating(t, c, E):
    total = np.zeros_like(t)
    for amplitude, energy in zip(c, np.cumsum(E), strict=True):
        total += amplitude * np.exp(-energy * t)
    return total


@pytest.mark.parametrize(
    "f",
    [
        lambda t, a, b: a * np.exp(-b * t) + np.float64(2) * t - np.array(3.0) ** b,
        lambda t, a: np.where(t == 0, a, special.erf(a * t)) * (t != 1) + abs(t) % 2,
        lambda t, a: a * ((t > 1) + (t > 3)) + ((t > 0) & ~(t > 5)),
        lambda t, a: np.clip(t, None, a) + a * np.ones_like(t),
        lambda t, c: np.polyval(c, t) + np.polyval(c[::-1], t) + np.polyval([1, 2], t),
        lambda t, c: sum(c[i] * t**i for i in range(len(c))) + c[-1] + np.sum(c[1:] ** 2),
        lambda t, c: t * (c @ np.arange(3)) + np.dot(c, c) + np.prod(c),
        lambda t, c, E: np.sum(c * np.exp(-E * t[:, None]), axis=1),
        lambda t, c, E: np.exp(-np.outer(t, E)) @ c,
        lambda t: 2.5,
        accumulating,
    ],
)
def test_a_trace_computes_what_the_function_does(f):
    elements = {f"{k}[{i}]": x for k, v in VECTORS.items() for i, x in enumerate(v)}
    expected = f(**{name: VALUES[name] for name in arguments(f)})
    np.testing.assert_allclose(evaluate(traced(f), VALUES | elements), expected, rtol=1e-13)


def test_a_trace_is_the_formula_of_the_same_text():
    assert traced(lambda t, a, b: a * np.exp(-b * t)) is parse("a*exp(-b*t)")


def test_a_sum_over_a_vector_is_read_point_by_point():
    expr = traced(lambda t, c, E: np.sum(c * np.exp(-E * t)))
    assert expr is parse("+".join(f"c[{i}]*exp(-E[{i}]*t)" for i in range(3)))


def swallowing(t, a):
    try:
        return 2 * t if a > 100 else t
    except TypeError:
        return t


def aliasing(t, a):
    y = x = a * t
    y *= 2
    return x + y


@pytest.mark.parametrize(
    "f",
    [
        lambda t, a: t if a > 0 else -t,
        lambda t, a: t if a == 0 else a,
        lambda t, a: max(a, 0) * t,
        lambda t, a: math.exp(a) * t,
        lambda t, a: special.gamma(a * t),
        lambda t, a: a * T,
        lambda t, a: T,
        lambda t, a: a * (t - t[0]),
        lambda t, a: a * (t - t.mean()),
        lambda t, a: a * (t - np.asarray(t).mean()),
        lambda t, a: a * t / np.sum(t),
        lambda t, a: a * np.cumsum(t),
        lambda t, a: a * t / len(t),
        lambda t, a: a * t[::-1],
        lambda t, a: a * (t @ t),
        lambda t, a: np.sum([a * t, t]),
        lambda t, a: a * np.maximum.accumulate(t),
        lambda t, a: a * t * 1j,
        lambda t, a: a * t if isinstance(t, np.ndarray) else a,
        lambda t, c: c * t,
        lambda t, c: np.sum(c[:, None] * t),
        lambda t, c: t * np.sum(np.outer(c, c)),
        swallowing,
        aliasing,
    ],
)
def test_what_has_no_formula_is_not_traced(f):
    assert traced(f) is None


def test_arguments():
    def f(t, a=2.0, *, b, **rest):
        return a * t + b + rest["k"]

    empty = inspect.Parameter.empty
    assert arguments(f) == {"t": empty, "a": 2.0, "b": empty}
    assert takes_any(f)
    assert not takes_any(aliasing)
    assert names(trace(f, dict.fromkeys("tbk"))) == ("t", "b", "k")
    with pytest.raises(ModelError, match=r"'\*p' by position"):
        arguments(lambda t, *p: t)
    with pytest.raises(ModelError, match="lambda t, A, E"):
        arguments(np.exp)
