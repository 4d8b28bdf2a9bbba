import numpy as np
import pytest
from scipy import integrate, special

from xcorrfit._errors import DataError, XcorrfitError
from xcorrfit._statistics.p_values import tail_probability, tail_probability_sampled

# Eigenvalues, chi2 and the probability from a Laplace inversion with 60 digits.
TABLE = [
    ([1.0], 1e-06, 0.9992021155721779),
    ([1.0], 0.5, 0.4795001221869535),
    ([1.0], 4, 0.04550026389635842),
    ([1.0], 100, 1.523970604832105e-23),
    ([1.0] * 10, 1, 0.9998278843700441),
    ([1.0] * 10, 10, 0.4404932850652124),
    ([1.0] * 10, 60, 3.6243009520614882e-09),
    ([1.0] * 10, 300, 1.5546747543803181e-58),
    ([2.0, 2.0, 0.5, 0.5], 0.1, 0.9988007433591237),
    ([2.0, 2.0, 0.5, 0.5], 5, 0.37976041348055833),
    ([2.0, 2.0, 0.5, 0.5], 80, 2.748204829918077e-09),
    (0.5 ** np.arange(12), 0.05, 0.999906320695472),
    (0.5 ** np.arange(12), 2, 0.3716232077281361),
    (0.5 ** np.arange(12), 10, 0.003181377271674031),
    (0.5 ** np.arange(12), 60, 1.7885101485302116e-14),
    ([5.0, 0.001, 1e-06, 1e-09], 0.001, 0.9937186667252026),
    ([5.0, 0.001, 1e-06, 1e-09], 5, 0.3173589649855729),
    ([5.0, 0.001, 1e-06, 1e-09], 200, 2.539888917958859e-10),
    ([8.0] + [0.05] * 40, 1.5, 0.9868374023822775),
    ([8.0] + [0.05] * 40, 10, 0.31769452482242877),
    ([8.0] + [0.05] * 40, 150, 1.6997805120531273e-05),
]


@pytest.mark.parametrize(("eigenvalues", "chi2", "p"), TABLE)
@pytest.mark.parametrize("scale", [1.0, 1e-40, 1e200])
def test_high_precision_table_at_any_scale(eigenvalues, chi2, p, scale):
    found = tail_probability(scale * np.array(eigenvalues), scale * chi2)
    np.testing.assert_allclose(found, p, rtol=1e-10)


@pytest.mark.parametrize("k", [1, 2, 3, 7, 50, 400, 5000])
def test_equal_eigenvalues_give_the_chi2_distribution(k):
    p = np.concatenate(
        [np.logspace(-280, -1, 30), np.linspace(0.1, 0.9, 17), 1 - 0.1 ** np.r_[2:13]]
    )
    chi2 = special.chdtri(k, p)
    np.testing.assert_allclose(tail_probability(np.ones(k), chi2), special.chdtrc(k, chi2), 1e-9)


@pytest.mark.parametrize("k", [1, 30, 3000])
@pytest.mark.parametrize("small", [1e-4, 0.02, 0.3])
def test_large_pair_above_a_cluster(k, small):
    """The pair is exponentially distributed, and its convolution with the cluster is known."""
    chi2 = (2 + k * small) * np.array([0.5, 0.9, 0.99, 1.0, 1.01, 1.1, 1.5])
    tilted = special.chdtr(k, chi2 * (1 - small) / small)
    exact = special.chdtrc(k, chi2 / small) + tilted * np.exp(-chi2 / 2 - k / 2 * np.log1p(-small))
    np.testing.assert_allclose(tail_probability([1, 1] + [small] * k, chi2), exact, rtol=1e-9)


def test_random_spectra_against_imhofs_real_integral():
    rng = np.random.default_rng(1)
    for _ in range(20):
        weights = rng.uniform(0.2, 1, rng.integers(12, 60)) ** 2
        chi2 = weights.sum() * rng.uniform(0.4, 2)

        def integrand(u, weights=weights, chi2=chi2):
            angle = (np.arctan(weights * u).sum() - chi2 * u) / 2
            return np.sin(angle) / u * np.exp(-np.log1p((weights * u) ** 2).sum() / 4)

        exact = 0.5 + integrate.quad(integrand, 0, 200, limit=2000, epsabs=1e-11)[0] / np.pi
        assert tail_probability(weights, chi2) == pytest.approx(exact, abs=1e-8)


def test_padding_and_cases_without_an_answer():
    padded = [np.nan, 2.0, -1.0, 0.0, 2.0]
    found = tail_probability(padded, [4.0, 0.0, -1.0, 1e-300, 1e300, np.inf, np.nan])
    np.testing.assert_allclose(found, [np.exp(-1), 1, 1, 1, 0, 0, np.nan], rtol=1e-11)
    assert np.isnan(tail_probability([[0, -1], [np.nan, np.nan], [np.inf, 1]], 1.0)).all()
    assert np.isnan(tail_probability([], 1.0))
    assert tail_probability(np.ones((0, 3)), 1.0).shape == (0,)


def test_batches_broadcast_and_do_not_depend_on_threads(monkeypatch):
    weights = np.random.default_rng(2).lognormal(0, 3, (600, 1, 9))
    chi2 = np.array([1.0, 30.0, 900.0])
    monkeypatch.setenv("XCORRFIT_NUM_THREADS", "3")
    batch = tail_probability(weights, chi2)
    monkeypatch.setenv("XCORRFIT_NUM_THREADS", "1")
    np.testing.assert_array_equal(batch, tail_probability(weights, chi2))
    assert batch[417, 1] == tail_probability(weights[417, 0], 30.0)
    assert (np.diff(batch) <= 0).all()


def test_sampling_agrees_within_its_error_and_repeats():
    weights, chi2 = [3.0, 1.0, np.nan, 0.2, -4.0], [0.0, 0.5, 4.0, 20.0, 1e4, np.nan]
    p, error = tail_probability_sampled(weights, chi2, 200_000, 3)
    exact = tail_probability(weights, chi2)
    assert (abs(p - exact) < 4 * error)[:-1].all()
    np.testing.assert_allclose(error[1:4], np.sqrt(exact * (1 - exact) / 2e5)[1:4], rtol=0.05)
    assert np.isnan([p[-1], error[-1]]).all()
    np.testing.assert_array_equal(p, tail_probability_sampled(weights, chi2, 200_000, 3)[0])


def test_bad_input():
    with pytest.raises(DataError, match="last axis"):
        tail_probability(np.ones((2, 3)), np.ones(3))
    with pytest.raises(XcorrfitError, match="number of draws"):
        tail_probability_sampled([1.0], 1.0, 0, 1)
