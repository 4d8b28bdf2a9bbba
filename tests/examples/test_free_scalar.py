"""The analysis on a lattice of two sites in space, where aE is the same and the run is short."""

import numpy as np
import pytest
from scipy import stats


@pytest.fixture(scope="module")
def example(script):
    return script("free_scalar")


@pytest.fixture(scope="module")
def samples(example):
    return example.scalar.simulate(4, 3000, shape=(160, 2), rng=1)


@pytest.fixture(scope="module", autouse=True)
def few_windows(example):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(example, "T_MIN", example.T_MIN[[0, 5]])
        patch.setattr(example, "WINDOWS", example.WINDOWS[[0, 7, 10]])
        yield


@pytest.fixture(scope="module")
def scan(example, samples):
    return example.figure_4(samples)


def test_correlators_agree_with_the_exact_ones_and_with_no_others(example, samples):
    for name, correlator in example.correlators(samples).items():
        assert example.agreement(correlator).p_value > 0.01, name
        wrong = correlator.assign_coords(exact=1.4 * correlator.exact)
        assert example.agreement(wrong).p_value < 1e-3, name


def test_neglecting_autocorrelation_underestimates_the_expected_chi2(example, samples):
    found = example.figure_2(example.one_by_one(samples)).mean("ensemble")
    assert found.E_f.sel(w=0) < 0.5 * found.E_f.sel(w=20)
    assert found.E_f.sel(w=40) == pytest.approx(float(found.E_f.sel(w=20)), rel=0.25)
    assert (found.Q.sel(w=0) < 0.5 * found.Q.sel(w=20)).all()


def test_uncorrelated_p_value_against_fits_to_drawn_data(example, samples):
    c = example.exact_phiphi(samples)
    found = example.figure_3(c).sel(t_min=4, ratio=[0.5, 1, 2])
    c = c.sel(t=slice(4, 26))
    error, cov = c.mc.error().values, c.mc.cov("t").values
    slopes = np.stack([c.mc.value, c.t * c.mc.value], axis=1) / error[:, None]
    noise = np.random.default_rng(1).multivariate_normal(0 * error, cov, 20_000) / error
    chi2 = np.linalg.lstsq(slopes, noise.T)[1]
    expected = [(chi2 > ratio * chi2.mean()).mean() for ratio in (0.5, 1, 2)]
    np.testing.assert_allclose(found.uncorrelated, expected, atol=0.015)
    np.testing.assert_allclose(found.correlated, stats.chi2.sf([10.5, 21, 42], 21))


def test_every_replica_gives_the_exact_energy(example, samples, scan):
    exact = example.exact_parameters(samples)
    assert round(exact["E"], 3) == 0.150
    for name, value in exact.items():
        own = scan.sel(param=name, t_min=2)
        assert (abs(own.value - value) < 3.5 * own.error).all()
        assert (own.error < 0.25 * value).all()
    # The true covariance would give the 17 degrees of freedom. The inverse of one from about 50
    # independent stretches of chain is too large by about 50/(50 − 20).
    assert 17 < scan.chi2_expected.sel(fit="correlated").median() < 3 * 17
    table = example.first_acceptable(scan.sel(fit="uncorrelated"), exact)
    assert list(table.index) == [0, 1, 2, 3]
    assert (table.p > 0.05).all()


def test_a_replica_without_an_acceptable_fit_is_still_listed(example, samples, scan):
    scan = scan.sel(fit="uncorrelated")
    scan["p_value"] = 0.5 * (scan.ensemble != 1) + 0 * scan.p_value
    table = example.first_acceptable(scan, example.exact_parameters(samples))
    assert table.t_min.isna().tolist() == [False, True, False, False]


@pytest.mark.filterwarnings("ignore:.*1500 samples:xcorrfit.AutocorrelationWarning")
def test_script_prints_and_draws(example, samples, scan, drawn, monkeypatch, capsys):
    monkeypatch.setattr(example.scalar, "simulate", lambda *sizes, **options: samples)
    monkeypatch.setattr(example, "figure_4", lambda samples: scan)
    assert len(drawn(example.main).axes) == 9
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert [row[0] for row in rows if row[4:5] == ["0.150"]] == list("01230123")
