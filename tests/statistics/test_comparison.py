import tracemalloc

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import xcorrfit as xf
from xcorrfit._statistics.p_values import tail_probability

N = 8
RNG = np.random.default_rng(0)
VALUE = xr.DataArray(RNG.uniform(4, 6, N), coords={"x": np.arange(N) * 10}, name="y")
THEORY = VALUE + RNG.normal(0, 0.3, N)
ERROR = RNG.uniform(0.1, 0.3, N)
ADD, MULT = RNG.normal(0, 0.3, N), RNG.uniform(0.02, 0.1, N)


def measured(value=VALUE, name="exp", **more):
    parts = {"error": ERROR, "additive": {"a": ADD}, "multiplicative": {"m": MULT}} | more
    return xf.gaussian(value, name=name, **parts)


def chain(n, tau=0, mean=VALUE, seed=1):
    return xf.simulate.correlated(mean, n, tau, correlation=0.8, dim="x", rng=seed)


def covariance(t0=VALUE):
    s = np.column_stack([ADD, MULT * t0])
    return np.diag(ERROR**2) + s @ s.T, s


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("t0", [None, True, 1.1 * THEORY])
def test_all_outputs_against_eq_25_to_29(t0, dense):
    v, s = covariance(VALUE if t0 is None else THEORY if t0 is True else t0)
    r = (VALUE - THEORY).values
    a = np.eye(2) + s.T @ (s / ERROR[:, None] ** 2)
    nuisance = np.linalg.solve(a, s.T @ (r / ERROR**2))
    data = measured()
    if dense:  # a negligible chain takes the comparison through the full matrix
        data = data + 1e-9 * chain(100, mean=0 * VALUE).mc.mean()
    found = data.mc.compare(THEORY[::-1], t0=t0, S=0)
    assert_allclose(found.chi2, r @ np.linalg.solve(v, r))
    assert_allclose(found.p_value, stats.chi2.sf(found.chi2, N))
    assert_allclose(found.nuisance.sel(systematic=["a", "m"]), nuisance)
    assert_allclose(found.nuisance_error**2, np.linalg.inv(a).diagonal())
    assert_allclose(found.shifted_theory, THEORY + s @ nuisance)
    assert_allclose(found.systematic_shift, s @ nuisance)
    assert_allclose((found.pull**2).sum() + found.penalty, found.chi2)


@pytest.mark.parametrize("name", ["ALEPH_PI_PLUS_MINUS.yaml", "BABAR_PI_PLUS_MINUS_PROMPT.yaml"])
def test_reference_case(reference, expected, name):
    case, rtol = expected["systematics"]["results"][name], expected["systematics"]["rtol"]
    (data,) = xf.open_dataset(reference / "data" / name).data_vars.values()
    theory = data.mc.value * (1.01 + 0.004 * np.sin(np.arange(data.size)))
    found = data.mc.compare(theory)
    assert found.dof == case["points"]
    assert_allclose(found.nuisance, case["nuisance"], rtol=rtol)
    for key, result in {
        "chi2": found,
        "chi2_t0": data.mc.compare(theory, t0=theory),
        "chi2_first_5_dropped": data[5:].mc.compare(theory),
        "chi2_first_5_residuals_zeroed": data.mc.compare(theory, exclude=data.point < 5),
    }.items():
        assert_allclose(result.chi2, case[key], rtol=rtol)


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("cut", [2, 7])
def test_both_kinds_of_cut(dense, cut):
    v, r = covariance()[0], (VALUE - THEORY).values[cut:]
    data = xf.gaussian(VALUE, cov=v) if dense else measured()
    first = VALUE.x < 10 * cut
    for dropped in (data.where(~first).mc.compare(THEORY), data.mc.compare(THEORY.where(~first))):
        assert_allclose(dropped.chi2, r @ np.linalg.solve(v[cut:, cut:], r))
        assert dropped.dof == N - cut and dropped.pull[:cut].isnull().all()
    zeroed = data.mc.compare(THEORY.where(~first), exclude=first)
    weight = np.linalg.inv(v)[cut:, cut:]
    assert_allclose(zeroed.chi2, r @ weight @ r)
    modes = np.linalg.eigvals(weight @ v[cut:, cut:]).real
    assert_allclose(zeroed.p_value, tail_probability(modes, zeroed.chi2))
    for same in ({"x": slice(0, 10 * cut - 1)}, first.values):
        xr.testing.assert_allclose(data.mc.compare(THEORY, exclude=same), zeroed)


def test_chi2_of_drawn_replicas_follows_its_distribution():
    data = measured()
    replicas = data.mc.draw(3000, rng=1)
    assert stats.kstest(data.mc.compare(replicas).chi2, stats.chi2(N).cdf).pvalue > 0.01
    cut = data.mc.compare(replicas[:600], exclude={"x": [0, 10, 20]})
    assert stats.kstest(cut.p_value, "uniform").pvalue > 0.01


def test_independent_samples_follow_hotelling():
    y = chain(20)
    found, r = y.mc.compare(VALUE, S=0), y.values.mean(axis=0) - VALUE.values
    t2 = 20 * r @ np.linalg.solve(np.cov(y.values.T), r)
    assert_allclose(found.chi2, t2)
    assert_allclose(found.p_value, stats.f.sf(t2 * (20 - N) / (19 * N), N, 20 - N))
    assert_allclose(y.mc.jackknife().mc.compare(VALUE).p_value, found.p_value)
    assert_allclose(y.mc.bootstrap(5000, rng=1).mc.compare(VALUE).p_value, found.p_value, atol=0.06)


@pytest.mark.filterwarnings("ignore::xcorrfit.XcorrfitWarning")
@pytest.mark.parametrize(
    ("n", "tau", "options"),
    [
        (30, 0, {"S": 0, "exclude": {"x": [0, 30]}}),
        (1000, 3, {}),
        (1000, np.linspace(0, 4, N), {}),
    ],
)
def test_p_values_of_chains_are_uniform(n, tau, options):
    p = chain(n, tau, VALUE.expand_dims(run=400)).mc.compare(VALUE, dim="x", **options).p_value
    assert 0.02 <= (p < 0.05).mean() <= 0.08
    assert 0.42 <= (p < 0.5).mean() <= 0.58


def test_doubtful_p_values_are_flagged():
    with pytest.warns(xf.PValueWarning, match="decorrelates more slowly"):
        chain(20_000, [0] * (N - 1) + [10]).mc.compare(VALUE)
    with pytest.warns(xf.PValueWarning, match="too few for the covariance of 100 points"):
        chain(200, mean=xr.DataArray(np.zeros(100), dims="x")).mc.compare(0, window=1)


def test_chains_and_systematics_mix():
    y = chain(2000, 2).assign_coords(ensemble="A")
    data = measured(y.mc.mean(), error=None)
    s = covariance(y.mc.value)[1]
    v, r = y.mc.cov().values + s @ s.T, (y.mc.value - THEORY).values
    found = data.mc.compare(THEORY)
    assert_allclose(found.chi2, r @ np.linalg.solve(v, r))
    assert_allclose(found.nuisance, s.T @ np.linalg.solve(v, r))
    assert_allclose(found.pull, (r - found.systematic_shift) / y.mc.error())
    budget = data.mc.budget().error.sel(source=["A", "exp:a", "exp:m"])
    assert_allclose(budget, np.abs(np.column_stack([y.mc.error(), s])))


def test_the_errors_of_a_theory_count():
    r = (VALUE - THEORY).values
    found = measured().mc.compare(xf.gaussian(THEORY, 0.2))
    assert_allclose(found.chi2, r @ np.linalg.solve(covariance()[0] + 0.04 * np.eye(N), r))


def test_units_do_not_matter():
    scale = xr.DataArray([1e12] + [1e-20] * (N - 1), dims="x")
    for data in (measured(), chain(500).mc.mean()):
        plain, scaled = ((data * s).mc.compare(THEORY * s, exclude={"x": 30}) for s in (1, scale))
        assert_allclose([scaled.chi2, scaled.p_value], [plain.chi2, plain.p_value], rtol=1e-6)


def test_batches_and_datasets(tmp_path):
    a, b = measured(), measured(VALUE + 0.1, name="other")
    alone = [data.mc.compare(THEORY) for data in (a, b)]
    batch = xr.concat([a, b], "ensemble").mc.compare(THEORY)
    assert_allclose(batch.chi2, [one.chi2 for one in alone])
    assert_allclose(batch.nuisance.sel(systematic="other:m"), [0, alone[1].nuisance[1]])
    batch.to_netcdf(tmp_path / "comparison.nc")
    data, theory = xr.Dataset({"a": a, "b": b}), xr.Dataset({"b": THEORY, "a": THEORY})
    assert_allclose(data.mc.compare(theory).b.sel(stat="chi2"), float(alone[1].chi2))
    assert_allclose(data.mc.compare(theory, dim=["variable", "x"]).chi2, batch.chi2.sum())
    assert_allclose(xf.gaussian("1.0(5)").mc.compare(2).p_value, 2 * stats.norm.sf(2))


def test_no_square_matrix_is_formed():
    n, rng = 20_000, np.random.default_rng(1)
    sizes = xr.DataArray(rng.normal(0, 0.01, (5, n)), dims=("systematic", "x"))
    tracemalloc.start()
    data = xf.gaussian(xr.DataArray(np.ones(n), dims="x"), 0.1, multiplicative=sizes)
    theory = data.mc.draw(1, rng=2).values[0]
    found = data.mc.compare(theory, t0=1.0, exclude=np.arange(n) < 100)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6
    assert 0.001 < found.p_value < 0.999


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"theory": THEORY[1:]}, "it lacks 0"),
        ({"theory": THEORY.rename(x="z")}, "points lie along 'x'"),
        ({"theory": [1, 2]}, "shape"),
        ({"theory": "A*x"}, "real numbers"),
        ({"theory": np.inf}, "infinite for 'y' at x=0"),
        ({"theory": xr.Dataset({"z": THEORY})}, "lacks the variables 'y'"),
        ({"theory": 1, "exclude": np.arange(N)}, "boolean mask"),
        ({"theory": 1, "exclude": {"x": [5]}}, "does not select"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(xf.DataError, match=message):
        measured().mc.compare(**arguments)


def test_a_singular_covariance_is_refused():
    with pytest.raises(xf.SingularCovarianceError, match="combinations of the others"):
        measured(error=None).mc.compare(THEORY)
    with pytest.raises(xf.SingularCovarianceError, match="6 samples give it rank 5"):
        chain(6).mc.compare(THEORY, S=0)
