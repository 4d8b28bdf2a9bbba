"""A small seeded part of tests/benchmarks/calibration.py, and the exact cases."""

import warnings

import numpy as np
import pytest
import xarray as xr
from benchmarks.calibration import SCENARIOS, TRUTH, line, measure
from scipy import ndimage, stats

import xcorrfit as xf
from xcorrfit._fitting.noise import Chain
from xcorrfit._fitting.surrogates import Surrogate
from xcorrfit._observable.analysis import Analysis


def one_data_set(scenario, seed):
    return SCENARIOS[scenario](1, np.random.default_rng(seed)).isel(trial=0)


def test_uncorrelated_fits_of_autocorrelated_data_are_calibrated():
    rates = measure("τ = 4, N = 2000", "uncorrelated", 1000)
    assert 3 <= rates.rejected <= 7
    assert 64 <= rates.covered <= 72
    assert rates.naive == 0


def test_estimated_weights_reject_too_often_unless_calibrated():
    rates = measure("τ = 4, N = 500", "correlated", 100)
    assert rates.rejected <= 9 < rates.asymptotic
    assert rates.warned > 95


def test_a_slow_mode_is_found_and_allowed_for():
    rates = measure("one slow mode", "uncorrelated", 150)
    assert rates.rejected <= 8 < rates.asymptotic
    assert rates.warned > 25


def test_independent_samples_give_hotellings_p_value():
    y = one_data_set("independent, N = 100", 1)
    fit = y.mc.fit("a + b*x", weights="correlated", S=0)
    d, n = 17, 100
    assert fit.p_value == pytest.approx(stats.f.sf(fit.chi2 * (n - d) / (d * (n - 1)), d, n - d))
    exact = np.sqrt((n - 1) * (n - 2) / ((n - d - 1) * (n - d - 2)))
    assert fit.error_inflation == pytest.approx(exact)


def test_surrogates_reproduce_hotelling():
    """A floor of zero is the plain inverse, but takes the way through the surrogates."""
    y = SCENARIOS["independent, N = 100"](30, np.random.default_rng(2))
    exact = y.mc.fit("a + b*x", weights="correlated", S=0)
    with pytest.warns(xf.PValueWarning):
        simulated = y.mc.fit("a + b*x", weights=xf.weights.SVDFloor(0), S=0)
    deviates = stats.norm.isf(simulated.p_value) - stats.norm.isf(exact.p_value)
    assert abs(deviates.mean()) < 0.04
    assert deviates.std() < 0.08
    assert simulated.error_inflation.mean() == pytest.approx(
        float(exact.error_inflation[0]), rel=0.03
    )


def test_bootstrap_samples_remember_their_configurations():
    y = one_data_set("independent, N = 100", 3)
    direct = y.mc.fit("a + b*x", weights="correlated", S=0)
    drawn = y.mc.bootstrap(20_000, rng=1).mc.fit("a + b*x", weights="correlated")
    assert drawn.error_inflation == pytest.approx(float(direct.error_inflation), rel=0.005)
    foreign = xr.DataArray(y.values, {"x": y.x.values}, ("time", "x"))
    with pytest.warns(xf.PValueWarning, match="how many configurations"):
        foreign.mc.configure(resampled="bootstrap").mc.fit("a + b*x", weights="correlated")


def test_calibration_repeats_ignores_units_and_can_be_turned_off():
    y = one_data_set("τ = 4, N = 2000", 4)
    fit = y.mc.fit("a + b*x", weights="correlated")
    assert fit.p_value > fit.p_value_asymptotic
    assert y.mc.fit("a + b*x", weights="correlated").p_value == fit.p_value
    scaled = (1e-20 * y).mc.fit("a + b*x", weights="correlated")
    assert scaled.p_value == pytest.approx(float(fit.p_value), rel=1e-6)
    plain = y.mc.fit("a + b*x", weights="correlated", calibrate=False)
    assert plain.p_value == plain.p_value_asymptotic == fit.p_value_asymptotic
    assert np.isnan(plain.error_inflation)


def test_weights_that_are_not_estimated_as_a_matrix_need_no_correction():
    fit = one_data_set("τ = 4, N = 2000", 5).mc.fit("a + b*x", TRUTH)
    assert fit.p_value == fit.p_value_asymptotic
    assert fit.error_inflation == 1


@pytest.mark.parametrize("noise", [0, 1.5])
def test_surrogates_have_the_covariance_of_the_chains_they_copy(noise):
    """With noise on top of the slow part, the chains are not AR(1)."""
    truth, n, tau = line(1)[0, :3], 40_000, 5
    y = xf.simulate.correlated(truth, n, tau, correlation=0.5, rng=6)
    y += noise * xf.simulate.correlated(0 * truth, n, 0, correlation=0.5, rng=7)
    (bundle,) = Analysis(y.mc.mean().data).bundles
    parts = bundle.layout, bundle.windowing, bundle.units, bundle.positions, bundle.series(0, 1)
    generator = np.random.default_rng(8)
    model = Surrogate(Chain("E", *parts), 30, generator)
    lags = abs(np.subtract.outer(range(3), range(3)))
    exact = 0.5**lags * (1 / np.tanh(0.5 / tau) + noise**2) / n
    np.testing.assert_allclose(model.covariance(), exact, atol=0.12 * exact.max())
    drawn = model.draw(1, generator).series[0]
    np.testing.assert_allclose(drawn @ drawn.T / n, np.cov(y.T), atol=0.05 * float(y.var()))


def test_a_master_field_has_surrogate_fields():
    noise = np.random.default_rng(9).normal(size=(40, 48, 48, 8))
    smooth = ndimage.gaussian_filter(noise, (0, 1, 1, 0.7), mode="wrap")
    fields = xr.DataArray(smooth, dims=("trial", "x", "y", "t")).mc.set_dims(sites=("x", "y"))
    with warnings.catch_warnings(action="ignore", category=xf.PValueWarning):
        fit = fields.mc.fit("c", over="t", weights="correlated", window=4)
    assert stats.kstest(fit.p_value, "uniform").pvalue > 0.05
    assert 1 < fit.error_inflation.mean() < 1.25
