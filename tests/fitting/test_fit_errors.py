"""The propagated errors against closed forms and against finite differences of refits."""

import numpy as np
import pytest
import xarray as xr
from fitting.dense import EXP, T, along, assert_same, chains, decay, exp_fit, gaussian, slopes
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import xcorrfit as xf
from xcorrfit import weights

Y, COV = decay()
KINDS = ["uncorrelated", "correlated", weights.Shrink(0.3), weights.SVDCut(drop=2)]


def inputs(extra):
    """The points followed by `extra` values, all correlated with each other."""
    errors = np.r_[np.sqrt(COV.diagonal()), 0.05 * np.abs(extra) ** 0.5]
    mixing = np.random.default_rng(3).normal(size=(len(errors), 2 * len(errors)))
    return np.r_[Y, extra], np.corrcoef(mixing) * np.outer(errors, errors)


def assert_propagates(fit_of, u, cov, output=lambda fit: fit.value.values):
    """`fit_of(points, others)` has the covariance that the slopes of its refits imply."""

    def run(values):
        every = xf.gaussian(xr.DataArray(values, dims="t"), cov=cov)
        return fit_of(every[: len(T)].assign_coords(t=T), every[len(T) :])

    found = slopes(lambda values: output(run(values)), u, 1e-3 * np.sqrt(cov.diagonal()))
    fit = run(u)
    assert_allclose(fit["cov"], found @ cov @ found.T, rtol=2e-5)
    return fit


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_the_exact_hessian_gives_the_slopes_of_refits(kind):
    fit = assert_propagates(lambda y, _: y.mc.fit(EXP, weights=kind), Y, COV)
    rough = gaussian(Y, COV).mc.fit(EXP, weights=kind, hessian="gauss-newton")
    assert not np.allclose(rough["cov"], fit["cov"], rtol=2e-4, atol=0)


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_priors_that_are_correlated_with_the_data(kind):
    def fit_of(y, others):
        return y.mc.fit(EXP, weights=kind, priors={"log(A)": others[0], "E": others[1]})

    assert_propagates(fit_of, *inputs([0.7, 0.3]))


def test_a_prior_of_numbers_is_an_independent_observable():
    data = gaussian(Y, COV)
    for kind in KINDS:
        given = data.mc.fit(EXP, weights=kind, priors={"E": xf.gaussian("0.28(1)")})
        for prior in ("0.28(1)", (0.28, 0.01), [0.28, 0.01]):
            assert_same(data.mc.fit(EXP, weights=kind, priors={"E": prior}), given)
    fit = data.mc.fit(EXP, weights="correlated", priors={"E": "0.28(1)"})
    assert_allclose(fit.value, exp_fit(Y, np.linalg.inv(COV), (0.28, 0.01)), rtol=1e-7)
    assert_allclose(fit.chi2_prior, ((fit.value[1] - 0.28) / 0.01) ** 2)


@pytest.mark.parametrize("kind", KINDS[:2])
def test_fixed_observables(kind):
    def fit_of(y, others):
        model = "A*exp(-E*t) + c*E"
        return y.mc.fit(model, weights=kind, fixed={"c": others[0]}, priors={"A + c": others[1]})

    assert_propagates(fit_of, *inputs([0.1, 2.0]))


def test_parameters_fixed_by_an_earlier_fit_keep_their_errors():
    earlier = chains(seed=2, ensemble="other").mc.fit(EXP)
    data = chains()
    fit = data.mc.fit("B*exp(-E*t)", fixed=earlier)
    assert_same(fit, data.mc.fit("B*exp(-E*t)", fixed={"E": earlier.mc.params.E}))
    assert fit.mc.params.B.mc.budget().sizes["source"] == 2


@pytest.mark.parametrize("kind", KINDS[:3], ids=str)
def test_errors_in_x_that_are_correlated_with_y(kind):
    def fit_of(y, x):
        data = xr.Dataset({"y": y, "x": x.assign_coords(t=T)})
        return data.mc.fit("A*exp(-E*x)", {"A": 2, "E": 0.3}, weights=kind)

    u, cov = inputs(T)
    fit = assert_propagates(fit_of, u, cov)
    assert fit.dof == 6
    if kind == "correlated":
        root = np.linalg.inv(np.linalg.cholesky(cov))
        twin = least_squares(
            lambda p: root @ (u - np.r_[p[0] * np.exp(-p[1] * p[2:]), p[2:]]),
            np.r_[2, 0.3, T],
            ftol=1e-15,
        )
        assert_allclose([*fit.value, fit.chi2], [*twin.x[:2], 2 * twin.cost], rtol=1e-6)


def test_an_input_with_one_error_for_all_points_and_a_fixed_parameter():
    def fit_of(y, others):
        data = xr.Dataset({"y": y, "scale": others[0]})
        return data.mc.fit("A*exp(-E*t*scale) + c", fixed={"c": others[1]}, priors={"E": others[2]})

    assert assert_propagates(fit_of, *inputs([1.0, 0.05, 0.3])).dof == 7


def test_exact_and_noisy_inputs_mix():
    x = xf.gaussian(along(T, t=T), np.where(T > 4, 0.1, 0.0))
    nearly = xf.gaussian(along(T, t=T), np.where(T > 4, 0.1, 1e-7))
    fits = [xr.Dataset({"y": gaussian(Y, COV), "x": x}).mc.fit("A*exp(-E*x)") for x in (x, nearly)]
    assert_same(*fits, rtol=1e-5)


@pytest.mark.parametrize("penalty", ["1e3*(A*E - 0.5)^2", lambda E: 50 * np.exp(3 * E)])
def test_penalty(penalty):
    fit = assert_propagates(lambda y, _: y.mc.fit(EXP, penalty=penalty), Y, COV)
    a, e = fit.value.values
    extra = penalty(e) if callable(penalty) else 1e3 * (a * e - 0.5) ** 2
    assert_allclose(fit.chi2, (fit.residual**2 / COV.diagonal()).sum() + extra)


def test_a_quadratic_penalty_is_a_prior_whose_centre_has_no_error():
    data = gaussian(Y, COV)
    penalised = data.mc.fit("a + b*t", penalty="((b + 0.2)/0.01)^2")
    prior = data.mc.fit("a + b*t", priors={"b": (-0.2, 0.01)})
    assert_same(penalised, prior, ("value", "chi2", "error_hessian"))
    assert (penalised.error < prior.error).all()


def test_eigenmode_shift_is_a_fit_of_eta_under_its_prior():
    modes = np.linalg.eigh(COV)[1][:, :2]
    modes *= np.sign(modes[abs(modes).argmax(axis=0), [0, 1]])
    data = gaussian(Y, COV).assign_coords(v0=("t", modes[:, 0]), v1=("t", modes[:, 1]))
    given = {"priors": {"A": xf.gaussian("2.0(2)")}, "fixed": {"c": xf.gaussian("0.01(2)")}}
    shift = weights.EigenmodeShift(modes=2, width=[0.01, 0.03])
    fit = data.mc.fit(EXP + " + c", weights=shift, **given)
    given["priors"] |= {"h0": (0, 0.01), "h1": (0, 0.03)}
    twin = data.mc.fit(EXP + " + c + h0*v0 + h1*v1", weights="correlated", **given)
    assert_same(fit, twin.isel(param=[0, 1]))
    assert_same(fit, twin, ("dof", "chi2_prior"))
    assert_allclose(fit.eta, twin.value[2:], rtol=1e-6)
    assert_allclose(fit.eta_error, twin.error[2:], rtol=1e-6)
    assert_allclose(fit.mc.predict().mc.value, fit.best_fit)


def test_parameters_are_correlated_with_the_data():
    data = chains(500, tau=2)
    mean, weight = data.mc.mean(), data.mc.error() ** -2
    average = (mean * weight).sum() / weight.sum()
    assert (data.mc.fit("c").mc.params.c - average).mc.error(S=0) < 1e-14


def test_errors_follow_the_data_and_not_chi2():
    fit = xf.gaussian(along([0, 1, 2], x=[0, 1, 2]), 0.1).mc.fit("a + b*x")
    assert fit.chi2 < 1e-20
    assert_allclose(fit.error, 0.1 * np.sqrt([5 / 6, 1 / 2]))


def test_bounds():
    data = gaussian(Y, COV)
    assert_same(data.mc.fit(EXP, bounds={"E": (0, None), "A": [0, 9]}), data.mc.fit(EXP))
    with pytest.warns(xf.FitWarning, match="bound of 'E'"):
        fit = data.mc.fit(EXP, bounds={"E": (None, 0.2)})
    held = data.mc.fit(EXP, fixed={"E": 0.2})
    assert_allclose([*fit.value, fit.chi2], [*held.value, 0.2, held.chi2])
