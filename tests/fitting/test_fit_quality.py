"""The expected χ², ν, the p-values, the evidence and the AIC against dense twins."""

import numpy as np
import pytest
import xarray as xr
from fitting import dense
from fitting.dense import EXP, T, along, assert_same, chains, decay, gaussian
from numpy.testing import assert_allclose
from scipy import ndimage, stats

import xcorrfit as xf
from xcorrfit import weights

Y, COV = decay()


def matrices(fit):
    w2 = np.diag(fit.data_error.values**-2.0)
    return w2, dense.left_over(dense.exp_jacobian(*fit.value.values), w2)


def test_expected_chi2_and_nu_of_a_chain():
    data = chains(1000, tau=3)
    fit = data.mc.fit(EXP)
    window = int(fit.source_window[0])
    product = matrices(fit)[1] @ dense.summed(data.values, window)
    assert window > 5
    assert_allclose(fit.chi2_expected, product.trace())
    assert_allclose(fit.chi2_expected_error, product.trace() * np.sqrt((4 * window + 2) / 1000))
    assert_allclose(fit.nu_eigenvalues, np.sort(np.linalg.eigvals(product).real)[:1:-1])
    assert_allclose(
        fit.scan_trace.where(fit.scan_window == 0).max(),
        (matrices(fit)[1] @ dense.summed(data.values, 0)).trace(),
    )
    drawn = fit.mc.sampled_p_value(20_000, rng=1)
    assert abs(drawn.p_value - fit.p_value) < 3 * drawn.p_value_error


def test_the_estimator_of_the_absorbed_part():
    data = chains(1000, tau=3)
    fit = data.mc.fit(EXP, estimator="s")
    w2, left = matrices(fit)
    absorbed = ((w2 - left) @ dense.summed(data.values, int(fit.source_window[0]))).trace()
    assert_allclose([fit.source_trace[0], fit.chi2_expected], [absorbed, 8 - absorbed])


@pytest.mark.parametrize("fixed", [None, {"A": 2, "E": 0.3}])
def test_the_estimator_leaves_the_p_value_alone(fixed):
    fits = [chains(1000, tau=3).mc.fit(EXP, estimator=name, fixed=fixed) for name in "fs"]
    assert_same(*fits, ("p_value",))


def test_each_ensemble_has_its_own_window():
    a, b = chains(1500, tau=5, ensemble="A"), chains(400, seed=2, ensemble="B")
    fit = ((a.mc.mean() + b.mc.mean().where(b.t > 5, a.mc.value)) / 2).mc.fit(EXP)
    windows = dict(zip(fit.source_name.values, fit.source_window.values.astype(int), strict=True))
    cov = dense.summed(a.values / 2, windows["A"])
    cov += dense.summed(b.values / 2 * (T > 5), windows["B"])
    assert windows["A"] > 3 * windows["B"]
    assert_allclose(fit.chi2_expected, (matrices(fit)[1] @ cov).trace(), rtol=0.003)
    assert_allclose(fit.nu_eigenvalues.sum(), fit.chi2_expected)


def test_projector_error():
    fit = gaussian(Y, COV).mc.fit(EXP, projector_error=True)
    w2 = np.diag(1 / COV.diagonal())

    def expected(p):
        return np.array([(dense.left_over(dense.exp_jacobian(*p), w2) @ COV).trace()])

    slope = dense.slopes(expected, fit.value.values, [1e-5, 1e-5])[0]
    twin = np.sqrt(slope @ fit["cov"].values @ slope)
    assert_allclose(fit.chi2_expected_projector_error, twin, rtol=1e-6)


def test_priors_count_as_points():
    x = np.arange(10.0)
    data = xf.gaussian(along(np.sin(x), x=x), 0.5)
    fit = data.mc.fit("a + b*x + c*x^2", priors={"b": "0(1)", "c": "0.0(1)"})
    assert fit.dof == 9
    assert_allclose([fit.chi2_expected, fit.p_value], [9, stats.chi2.sf(fit.chi2, 9)])


def test_a_prior_that_repeats_a_point_is_handled_exactly():
    data = gaussian(Y, COV)
    fit = data.mc.fit("c", priors={"c": data[0]})
    rows = np.r_[0:8, 0]
    cov = COV[np.ix_(rows, rows)]
    _, twin, chi2, nu = dense.gls(np.ones((9, 1)), Y[rows], np.diag(1 / cov.diagonal()), cov)
    assert_allclose([fit["cov"].item(), fit.chi2, fit.chi2_expected], [twin.item(), chi2, nu.sum()])
    with pytest.raises(xf.SingularCovarianceError, match="priors"):
        data.mc.fit("c", priors={"c": data[0]}, weights="correlated")


def test_chi2_at_given_parameters():
    data, residual = gaussian(Y, COV), Y - 2 * np.exp(-0.3 * T)
    fit = data.mc.fit(EXP, fixed={"A": 2, "E": 0.3}, weights="correlated")
    chi2 = residual @ np.linalg.solve(COV, residual)
    assert (fit.dof, fit.sizes["param"]) == (8, 0)
    assert_allclose([fit.chi2, fit.p_value], [chi2, stats.chi2.sf(chi2, 8)])
    assert_allclose(fit.mc.predict().mc.value, Y - residual)


def test_parameters_fixed_at_their_own_fit_give_its_p_value():
    data = gaussian(Y, COV)
    fit = data.mc.fit("a + b*t + c/t")
    assert_same(data.mc.fit("a + b*t + c/t", fixed=fit), fit, ("chi2", "chi2_expected", "p_value"))


def test_no_degrees_of_freedom():
    for data in (gaussian(Y, COV), chains(tau=1)):
        for kind in ("uncorrelated", "correlated", weights.Shrink()):
            fit = data.mc.fit(EXP, where="t < 3", weights=kind)
            assert fit.converged and fit.dof == fit.chi2_expected == 0 and np.isnan(fit.p_value)


def test_hotelling():
    fit = chains(60).mc.fit(EXP, weights="correlated", S=0)
    found = fit.mc.hotelling()
    assert_allclose(found.p_value, stats.f.sf(fit.chi2 * 54 / (6 * 59), 6, 54))
    assert_allclose(fit.p_value, found.p_value)
    assert found.noncentrality == max(fit.chi2 - 6, 0)
    large = fit.assign(chi2=20.0).mc.hotelling(5000)
    exact = stats.ncf(6, 4994, 14, scale=6 * 4999 / 4994)
    assert_allclose([large.t2_mean, large.t2_variance], [exact.mean(), exact.var()], rtol=3e-4)
    with pytest.raises(xf.DataError, match="independent samples"):
        chains(2000, tau=2).mc.fit(EXP, weights="correlated", calibrate=False).mc.hotelling()
    with pytest.raises(xf.DataError, match="correlated"):
        chains().mc.fit(EXP).mc.hotelling()


@pytest.mark.parametrize("of", ["cov", "corr"])
def test_modes_add_up_to_chi2(of):
    data = gaussian(Y, COV)
    scan = data.mc.fit(EXP, weights="correlated", where=data.t >= along([1, 3], first=[1, 3]))
    modes = scan.mc.modes(data, of=of)
    assert_allclose(modes.chi2.sum("mode"), scan.chi2)
    matrix = data.mc.cov("t") if of == "cov" else data.mc.corr("t")
    assert_allclose(modes.eigenvalue[0], np.linalg.eigvalsh(matrix)[::-1])
    with pytest.raises(xf.DataError, match="not the data"):
        scan.mc.modes(2 * data)


def test_evidence_of_a_linear_model_is_the_density_of_the_data():
    design, means, widths = np.column_stack([T**0, 1 / T]), np.array([0.1, 1]), np.array([0.5, 2])
    density = stats.multivariate_normal(design @ means, COV + design * widths**2 @ design.T)
    data = gaussian(Y, COV)
    for priors in (
        {"a": (0.1, 0.5), "b": (1, 2)},
        {"a": xf.gaussian(0.1, 0.5), "b": (1, 2)},
        {"10*a": (1, 5), "b/4": xf.gaussian(0.25, 0.5)},
        {"a": (0, 0.5**0.5), "2*a": (0.4, 2**0.5), "b": (1, 2)},
    ):
        fit = data.mc.fit("a + b/t", priors=priors, weights="correlated")
        assert_allclose(fit.log_evidence, density.logpdf(Y), err_msg=str(priors))
    for improper in ({"a": (0, 1)}, {"a + b": (0, 1), "2*a + 2*b": (0, 1)}):
        assert np.isnan(data.mc.fit("a + b/t", priors=improper, weights="correlated").log_evidence)


def test_a_prior_on_a_logarithm_is_a_change_of_variable():
    data, keywords = gaussian(Y, COV), {"weights": "correlated"}
    direct = data.mc.fit(EXP, priors={"A": "2(1)", "log(E)": "-1(1)"}, **keywords)
    changed = data.mc.fit("A*exp(-exp(l)*t)", priors={"A": "2(1)", "l": "-1(1)"}, **keywords)
    assert_same(direct, changed, ("chi2", "p_value", "log_evidence", "aic"))
    assert_allclose(direct.error[1], np.exp(changed.mc.params.l).mc.error())


def test_aic():
    data = gaussian(Y, COV)
    fit = data.mc.fit(EXP, weights="correlated", where="t > 3", priors={"E": "0.3(1)"})
    assert_allclose(fit.aic, fit.chi2 + 2 * 2 + 2 * 3)
    fit = data.mc.fit(EXP, where="t > 3")
    assert_allclose(fit.aic, fit.chi2 - 2 * fit.chi2_expected + 2 * 8)


def test_jackknife_and_bootstrap_samples_as_data():
    data = chains(300)
    for kind in ("uncorrelated", "correlated"):
        fit = data.mc.fit(EXP, weights=kind, S=0)
        assert_same(data.mc.jackknife().mc.fit(EXP, weights=kind), fit)
    drawn = data.mc.bootstrap(4000, rng=1).mc.fit(EXP)
    assert_same(drawn, data.mc.fit(EXP, S=0), ("value", "error", "chi2_expected"), rtol=0.05)


def test_strides_and_padding_are_not_data():
    data = chains(600, tau=2)
    strided = data.assign_coords(time=2 * data.time).reindex(time=np.arange(1, 1300))
    for kind in ("uncorrelated", "correlated"):
        assert_same(strided.mc.fit(EXP, weights=kind), data.mc.fit(EXP, weights=kind))
    assert strided.mc.fit(EXP).source_window == 2 * data.mc.fit(EXP).source_window


def test_ragged_replicas_and_holes():
    data = chains([400, 250], tau=1)
    data = data.where((data.t != 4) | (data.time % 2 == 0))
    fit = data.mc.fit(EXP, fixed={"A": 2, "E": 0.3}, S=0)
    assert_allclose(fit.chi2_expected, 8, rtol=0.002)
    assert_same(data.transpose("t", "time", "replica").mc.fit(EXP), data.mc.fit(EXP))


def test_master_field():
    noise = np.random.default_rng(1).normal(size=(48, 48, 8))
    field = ndimage.gaussian_filter(noise, (1, 1, 1), mode="wrap") + 2 * np.exp(-0.3 * T)
    data = xr.DataArray(field, dims=("x", "y", "t"), coords={"t": T})
    fit = data.mc.set_dims(sites=("x", "y")).mc.fit(EXP, window=5)
    d = field - field.mean(axis=(0, 1))
    shifts = [(i, j) for i in range(-5, 6) for j in range(-5, 6) if i * i + j * j <= 25]
    near = sum(np.roll(d, shift, (0, 1)) for shift in shifts)
    cov = np.einsum("xyi,xyj->ij", d, near) / 48**4
    product = matrices(fit)[1] @ cov
    nu = np.sort(np.linalg.eigvals(product).real)[:1:-1]
    assert_allclose(fit.chi2_expected, product.trace())
    assert_allclose(fit.nu_eigenvalues, nu)
    draws = np.random.default_rng(2).chisquare(1, (200_000, 6)) @ nu
    assert_allclose(fit.p_value, np.mean(draws > float(fit.chi2)), atol=0.005)
