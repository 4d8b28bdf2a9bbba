"""Functions that have no formula, against the tapes of equal formulas."""

import math

import numpy as np
import pytest
from models.engine_problems import Problem, term
from numpy.testing import assert_allclose

from xcorrfit._errors import FitWarning, ModelError
from xcorrfit.models._parser import parse
from xcorrfit.models._program import Term, build_program
from xcorrfit.models._tracer import trace

T, THETA, U = np.arange(1.0, 7), np.array([[2.0, 0.3]]), np.linspace(-1, 2, 6)[None]
NAMES = ["A", "E"]


def branching(t, A, E):
    return A * np.exp(-E * t) if E > 0 else A + 0 * t


def scalar_math(t, A, E):
    return [A * math.exp(-E * one) for one in t]


def derivatives(made, theta=THETA):
    program = build_program([made], theta.shape[1])
    return *program.jacobian(theta), program.curvature(theta, U)


def assert_same(found, wanted, rtol):
    for got, expected in zip(found, wanted, strict=True):
        assert_allclose(got, expected, rtol, rtol * np.abs(expected).max())


def test_a_branch_on_a_parameter_gets_exact_derivatives():
    assert trace(branching, dict.fromkeys("tAE")) is None
    wanted = derivatives(term("A*exp(-E*t)", NAMES, t=T))
    assert_same(derivatives(term(branching, NAMES, t=T)), wanted, 1e-14)


@pytest.mark.parametrize("scale", [1, 1e-15])
def test_differences_come_with_one_warning(scale):
    theta = THETA * [scale, 1]
    with pytest.warns(FitWarning, match="'scalar_math' are taken by finite differences") as caught:
        found = derivatives(term(scalar_math, NAMES, t=T), theta)
    assert len(caught) == 1
    in_units_of_theta = found[0], found[1] * theta, found[2] * theta * theta.T
    values, jacobian, curvature = derivatives(term("A*exp(-E*t)", NAMES, t=T), theta)
    assert_same(in_units_of_theta, (values, jacobian * theta, curvature * theta * theta.T), 1e-6)


def test_a_fit_by_differences_finds_the_same_minimum():
    y = 2 * np.exp(-0.3 * T) + 0.01 * np.cos(5 * T)
    with pytest.warns(FitWarning, match="finite differences"):
        found = Problem([term(scalar_math, NAMES, t=T)], [1, 1], y, 100).solve()
    wanted = Problem([term("A*exp(-E*t)", NAMES, t=T)], [1, 1], y, 100).solve()
    assert found.status[0] == 0
    assert_allclose(found.theta, wanted.theta, 1e-8)


def test_parameters_by_point():
    theta, indices = np.array([[2, 0.3, 0.5]]), {"A": np.array([[0]]), "E": np.array([[1, 2] * 3])}
    made = [
        Term(f, 6, {"t": T[None]}, indices)
        for f in (lambda t, A, E: A * np.exp(-E * t), parse("A*exp(-E*t)"))
    ]
    assert_same(*(derivatives(one, theta) for one in made), 1e-14)


def test_outputs_may_depend_on_the_parameters_of_other_points():
    made = Term(lambda c: c * c[::-1], 6, {}, {"c": np.arange(6)[None]})
    twin = Term(parse("c*d"), 6, {}, {"c": np.arange(6)[None], "d": np.arange(6)[None, ::-1]})
    assert_same(derivatives(made, T[None]), derivatives(twin, T[None]), 1e-14)


def test_elements_arrive_as_one_vector():
    made = term(lambda t, c: c[0] * np.exp(-c[1] * t), ["c[0]", "c[1]"], t=T)
    assert_same(derivatives(made), derivatives(term("A*exp(-E*t)", NAMES, t=T)), 1e-14)


def test_a_function_cannot_change_its_inputs():
    def shifting(t, A, E):
        t -= 1
        return A * np.exp(-E * t)

    wanted = derivatives(term("A*exp(-E*(t - 1))", NAMES, t=T))
    assert_same(derivatives(term(shifting, NAMES, t=T)), wanted, 1e-14)
    assert T[0] == 1


def test_a_domain_error_of_math_is_nan():
    program = build_program([term(lambda A, E: math.log(E - A), NAMES)], 2)
    assert np.isnan(program.values(THETA)).all()


def test_faults_of_the_function_reach_the_user():
    with pytest.raises(ModelError, match=r"each of the 6 points.*shape \(5,\)"):
        derivatives(term(lambda t, A, E: A * t[1:], NAMES, t=T))
    with pytest.raises(KeyError, match="mass"):
        derivatives(term(lambda t, A, E: {}["mass"], NAMES, t=T))
