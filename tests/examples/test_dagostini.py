import numpy as np
import pytest
from scipy import stats


@pytest.fixture(scope="module")
def example(script):
    return script("dagostini_bias")


def test_two_points(example):
    biased, cured = (fit.sel(param="k") for fit in example.two_points().values())
    assert (round(float(biased.value), 2), round(float(biased.error), 2)) == (7.87, 0.81)
    weights = np.array([0.16, 0.17]) ** -2
    mean = np.average([8.0, 8.5], weights=weights)
    assert cured.value == pytest.approx(mean)
    assert cured.error == pytest.approx(np.sqrt(1 / weights.sum() + (0.1 * mean) ** 2))


def test_t0_removes_the_bias_and_restores_the_coverage(example):
    table = example.bias([5, 50], 400, rng=2)
    assert (abs(table["mean"] - table.expected) < 3 * table.error).all()
    biased = table.loc["relative to the data", 50]
    assert biased["mean"] == pytest.approx(1 / (1 + 49 * 0.1**2), abs=0.015)
    assert biased.coverage < 0.05
    assert table.loc["t0"].coverage.between(0.61, 0.75).all()


def test_chi2_of_replicas_follows_its_distribution(example):
    chi2 = example.replica_chi2(example.spectrum(12), 5000, rng=2)
    assert stats.kstest(chi2, stats.chi2(12).cdf).pvalue > 0.01
    assert stats.kstest(chi2, stats.chi2(11).cdf).pvalue < 1e-6


def test_script_prints_and_draws(example, drawn, capsys):
    assert len(drawn(example.main, "--experiments", "5").axes) == 3
    assert "k = 7.87(81)" in capsys.readouterr().out
