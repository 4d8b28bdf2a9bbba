import numpy as np
import pytest

# 10⁵ δ and its error in the paper's Tables 4 to 8.
DELTA = {
    "full covariance": ([722, 240, 32.8, 0.969], [270, 90, 12.3, 0.362]),
    "diagonal": ([38.0, 42.6, 52.3, 48.5], [14.2, 15.9, 19.5, 18.1]),
    "cutoff": ([0, 0, 0, 82.1], [0, 0, 0, 30.7]),
    "modified covariance": ([289, 103, 48.9, 30.9], [108, 38, 18.2, 11.6]),
    "eigenmode shift": ([1.88, 0.624, 0.0855, 81.9], [0.70, 0.233, 0.0319, 30.6]),
}


@pytest.fixture(scope="module")
def bk(script):
    return script("bk_eigenmodes")


@pytest.fixture(scope="module")
def six(script):
    return script("bk_six_methods")


@pytest.fixture(scope="module")
def bk_fits(bk):
    return bk.fit_all(bk.data())


@pytest.fixture(scope="module")
def parabolas(six):
    y = six.simulate(rng=1)
    return y, six.fit_all(y)


@pytest.mark.parametrize("method", DELTA)
def test_residuals_by_mode_are_the_papers(bk, bk_fits, method):
    (value, error), y, fit = DELTA[method], bk.data(), bk_fits[method]
    delta = bk.statistical(bk.by_mode(y, fit))["1e5 delta"]
    np.testing.assert_allclose(delta.mc.value, value, rtol=0.01)
    np.testing.assert_allclose(delta.mc.error(), error, rtol=0.015)
    np.testing.assert_allclose(1e5 * abs(fit.mc.modes(y).residual), delta.mc.value, atol=1e-7)


def test_with_one_degree_of_freedom_no_weights_hide_the_misfit(bk_fits):
    full = bk_fits["full covariance"]
    assert full.chi2 == pytest.approx(7.2, abs=0.05)
    for name in ("diagonal", "modified covariance"):
        assert bk_fits[name].p_value == pytest.approx(float(full.p_value), rel=1e-6)
        assert bk_fits[name].p_value_naive > 0.1


def test_bk_script_prints_and_draws(bk, drawn, capsys):
    assert [axis.get_title() for axis in drawn(bk.main).axes[:5]] == list(DELTA)
    printed = capsys.readouterr().out
    assert "eta = 0.00082(31)" in printed
    assert "T2 = 7.2 +- 5.2" in printed


def test_bayesian_fit_is_least_squares_with_one_more_point(six, parabolas):
    y, fits = parabolas
    design, weights = np.vander(y.x, 4, increasing=True), np.linalg.inv(np.cov(y.T) / six.N)
    cov = np.linalg.inv(design.T @ weights @ design + np.diag([0, 0, 0, 1]))
    fit = fits["Bayesian"].sel(param=["c1", "c2", "c3", "c4"])
    np.testing.assert_allclose(fit.value, cov @ design.T @ weights @ y.values.mean(0), rtol=1e-6)
    np.testing.assert_allclose(fit.error, np.sqrt(np.diag(cov)), rtol=1e-6)


def test_difference_of_two_fits_adds_in_quadrature(six, parabolas):
    fits = parabolas[1]
    difference, result = six.with_fit_systematic(fits, x=0.3)
    central = fits["Bayesian"].mc.predict(x=0.3)
    assert result.mc.value == central.mc.value
    assert result.mc.error() == pytest.approx(np.hypot(central.mc.error(), difference.mc.value))
    # The two fits share their data, so most of the error cancels in their difference.
    assert 0 < difference.mc.error() < central.mc.error()


def test_diagonal_and_cutoff_lose_precision(six):
    table = six.repeated(30, rng=3)
    ratio = table["median error ratio"]
    assert (ratio[["diagonal", "cutoff"]] > 2.5).all()
    assert ratio[["Bayesian", "eigenmode shift"]].between(1, 1.5).all()
    assert (table["p_value < 0.05"] < 0.2).all()


def test_six_methods_script_prints_and_draws(six, drawn, capsys):
    assert [axis.get_title() for axis in drawn(six.main, "--repeats", "2").axes] == list(
        six.METHODS
    )
    assert "fit:method" in capsys.readouterr().out
