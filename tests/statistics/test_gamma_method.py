"""The Γ-method against reference results, a plain twin and closed forms."""

import tracemalloc
from itertools import permutations

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import xcorrfit as xf
from xcorrfit._errors import AutocorrelationWarning, DataError

quiet = pytest.mark.filterwarnings("ignore::xcorrfit._errors.AutocorrelationWarning")


def many(count, n, tau, rng=0):
    return xf.simulate.chain(n, tau, mean=xr.DataArray(np.ones(count), dims="t"), rng=rng)


def twin(x, S=2.0):
    """The figures of samples (replica, time) at unit spacing, lag by lag."""
    present = ~np.isnan(x)
    n, delta = present.sum(), np.nan_to_num(x - np.nanmean(x))
    longest = max(np.ptp(np.flatnonzero(row)) + 1 for row in present)
    gamma0, total = np.sum(delta**2) / n, 0.5
    for window in range(1, longest // 2):
        pairs = np.sum(present[:, window:] & present[:, :-window])
        total += np.sum(delta[:, window:] * delta[:, :-window]) / max(pairs, 1) / gamma0
        tau = max(total, 0.5)
        slow = S / np.log((2 * tau + 1) / (2 * tau - 1)) if tau > 0.5 else 0
        if not slow or np.exp(-window / slow) < slow / np.sqrt(window * n):
            break
    tau_int = tau * (1 + (2 * window + 1) / n) / (1 + 1 / n)
    error = np.sqrt(2 * tau_int * gamma0 * (1 + 1 / n) / n)
    return {
        "value": np.nanmean(x),
        "error": error,
        "error_of_error": error * np.sqrt((window + 0.5) / n),
        "tau_int": tau_int,
        "tau_int_error": 2 * tau * np.sqrt(abs(window + 0.5 - tau) / n),
        "window": window,
        "n_samples": n,
        "n_eff": n / (2 * tau_int),
    }


def assert_figures(found, wanted, rtol=1e-9):
    assert_allclose([found[name] for name in wanted], list(wanted.values()), rtol)


@pytest.fixture(scope="module")
def chains(reference):
    return xr.load_dataset(reference / "data" / "chains.nc")


@quiet
@pytest.mark.parametrize("ensemble", ["single", "ragged", "gappy"])
def test_reference_chains(chains, expected, ensemble):
    wanted, means = expected["chains"]["results"], chains[["x", "y"]].mc.mean()
    for name, data in [
        ("x", chains.x),
        ("y", chains.y),
        ("x", means.x),
        ("(x/y)", means.x / means.y),
    ]:
        assert_figures(data.mc.summary().sel(ensemble=ensemble), wanted[f"{name}[{ensemble}]"])


def test_the_reference_ratio_of_two_strides_is_flagged(chains):
    gappy = chains[["x", "y"]].sel(ensemble="gappy")
    means, common = gappy.mc.mean(), gappy.dropna("time", thresh=2).mc.mean()
    with pytest.warns(AutocorrelationWarning, match="Give window=48"):
        assert (means.x / means.y).mc.error() < 0.5 * (common.x / common.y).mc.error()


@quiet
def test_reference_settings_and_budget(chains, expected):
    wanted, means = expected["chains"]["results"], chains[["x", "y"]].mc.mean()
    x, y = means.x.sel(ensemble="single"), means.y.sel(ensemble="single")
    assert_figures(x.mc.summary(S=3), wanted["x[single], S=3"])
    assert_figures(x.mc.summary(S=0), wanted["x[single], S=0"])
    tail = (x / y).mc.summary(tau_exp=40, n_sigma=1.5)
    assert_figures(tail, wanted["(x/y)[single], tau_exp=40, n_sigma=1.5"])
    mixed = np.sin(x) / (np.cos(means.y.sel(ensemble="ragged")) + 1)
    wanted = wanted["sin(x[single])/(cos(y[ragged])+1)"]
    assert_allclose([mixed.mc.value, mixed.mc.error()], [wanted["value"], wanted["error"]], 1e-9)
    assert mixed.mc.budget().fraction.to_series().to_dict() == pytest.approx(
        wanted["fraction"], 1e-9
    )


@quiet
@pytest.mark.parametrize("seed", range(30))
def test_random_layouts_agree_with_the_twin(seed):
    rng = np.random.default_rng(seed)
    lengths = rng.integers(12, rng.choice([40, 400, 6000]), size=rng.integers(1, 4)).tolist()
    x = many(3, lengths, rng.choice([0, 2, 10, 40]), seed)
    x = x.where(rng.random(x.shape if seed % 3 else (*x.shape[:2], 1)) >= rng.choice([0, 0.2]))
    shuffled = x.transpose(*rng.permutation(x.dims).tolist())
    shuffled = shuffled.copy(data=np.ascontiguousarray(shuffled))
    shuffled = shuffled.isel(
        time=[slice(None), slice(None, None, -1), rng.permutation(max(lengths))][seed % 4 % 3]
    )
    for found in shuffled.mc.summary(), shuffled.mc.mean().mc.summary():
        for t in range(3):
            assert_figures(found.isel(t=t), twin(x.values[..., t]))


@pytest.mark.parametrize(("tau", "coupling"), [(100, 1), ([1, 150], [1, 0.8])])
def test_long_windows_agree_with_the_twin(tau, coupling):
    x = xf.simulate.chain(60_000, tau, coupling=coupling, rng=0)
    found = x.mc.summary()
    assert found.window > 400
    assert_figures(found, twin(x.values[None]))


def test_errors_match_the_exact_ones_and_cover_the_truth():
    found = many(1000, 4000, 4).mc.summary()
    assert found.error.mean() == pytest.approx(xf.simulate.exact_error(4000, 4), 0.015)
    assert 0.64 < (abs(found.value - 1) < found.error).mean() < 0.72
    assert found.error.std() == pytest.approx(float(found.error_of_error.mean()), 0.2)


def test_a_stride_with_holes_keeps_tau_int_in_configurations():
    x = xf.simulate.chain(200_000, 8, rng=1)
    thinned = x[::2].where(np.random.default_rng(0).random(100_000) > 0.2)
    rho = thinned.mc.autocorrelation().rho
    assert list(rho.lag[:3]) == [0, 2, 4]
    assert rho.sel(lag=8) == pytest.approx(np.exp(-1), abs=0.02)
    assert thinned.mc.summary().tau_int == pytest.approx(float(x.mc.summary().tau_int), 0.05)


def test_all_samples_of_ragged_and_strided_replicas_count():
    x = xf.simulate.chain([700, 600], 2, rng=1)
    assert x.mc.summary().n_samples == 1300
    strided = xr.concat([x[0, ::2], x[1, ::4]], "replica", join="outer")
    wanted = twin(strided.values)
    wanted |= {name: 2 * wanted[name] for name in ("tau_int", "tau_int_error", "window")}
    assert wanted["n_samples"] == 500
    assert_figures(strided.mc.summary(), wanted)


@pytest.mark.parametrize("scale", [1e-20, 1e-120, 1e100])
def test_the_scale_does_not_matter(scale):
    x = xf.simulate.chain([900, 800], 3, rng=1)
    found, wanted = (scale * x).mc.summary(), x.mc.summary()
    for name in wanted:
        factor = scale if name in ("value", "error", "error_of_error") else 1
        assert_allclose(found[name], wanted[name] * factor, 1e-11)


def test_short_chains_are_flagged_with_one_warning():
    data = xr.Dataset({"a": many(20, 600, 20), "b": many(20, 600, 0)})
    for call in (
        data.mc.summary,
        data.mc.error,
        data.mc.budget,
        data.mc.autocorrelation,
        data.mc.cov,
    ):
        with pytest.warns(
            AutocorrelationWarning, match="of 40 errors.*too short.*600 samples"
        ) as caught:
            call()
        assert [warning.filename for warning in caught] == [__file__]
    with pytest.warns(AutocorrelationWarning):
        found = data.mc.summary()
    assert found.a.sel(stat="reliable").sum() <= 2
    assert found.b.sel(stat="reliable").all()
    assert (found.a.sel(stat="error") > 0).all()


def test_a_constant_has_no_error_and_a_flag():
    found = xr.DataArray(np.full(1000, 0.1), dims="time").mc.summary()
    assert (found.value, found.error, found.reliable) == (0.1, 0, False)


@pytest.mark.parametrize(("stuck", "message"), [(True, "never moves"), (False, "disagree")])
def test_one_odd_replica_among_four(stuck, message):
    x = xf.simulate.chain([500] * 4 if stuck else [40] * 100, 0, rng=1)
    healthy = x.mc.error()
    x[0] = 0.5 if stuck else x[0] + 1.5
    with pytest.warns(AutocorrelationWarning, match=message):
        found = x.mc.summary(**({} if stuck else {"S": 0}))
    assert not found.reliable
    assert healthy < found.error < np.inf


def test_replica_p_values_are_uniform():
    p = many(500, [1000] * 4, 2).mc.summary().replica_p_value
    assert p.mean() == pytest.approx(0.5, abs=0.05)
    assert 0.05 < (p < 0.1).mean() < 0.14


def test_anticorrelation_meets_a_reported_floor():
    noise = np.random.default_rng(0).normal(size=5000)
    for values in np.arange(5000.0) % 2, lfilter([1], [1, 0.5], noise):
        found = xr.DataArray(values, dims="time").mc.summary()
        assert found.tau_int_floored
        assert_allclose([found.error, found.n_eff], [values.std() / 5000**0.5, 5000], 1e-3)


def test_measurements_without_neighbours_are_flagged():
    x = xf.simulate.chain(1000, 2, rng=1).assign_coords(time=np.r_[0, 1 + 10 * np.arange(999)])
    with pytest.warns(AutocorrelationWarning, match="too few measurements are neighbours"):
        assert not x.mc.summary().reliable


def test_float32_is_summed_in_float64():
    x = xr.DataArray(np.tile(np.float32([100, -100]), (10**6, 1)), dims=("time", "t"))
    found = x.mc.summary()
    assert (*found.value, *found.error) == (100, -100, 0, 0)


def test_nan_is_not_measured():
    assert xr.DataArray([2, np.nan, 4], dims="time").mc.value == 3


def test_operands_on_different_configurations_meet_on_the_union():
    x = xf.simulate.chain(1000, 0, rng=1)
    a, b = x[:500].mc.mean(), x[500:].mc.mean()
    wanted = np.hypot(a.mc.error(S=0), b.mc.error(S=0))
    assert (a + b).mc.summary().n_samples == 1000
    assert (a + b).mc.error(S=0) == pytest.approx(float(wanted), 1e-3)


def test_a_given_window_and_the_tail_follow_the_autocorrelation_function():
    x = xf.simulate.chain(20_000, [2, 60], coupling=[1, 0.15], rng=1)
    x = x.assign_coords(time=5 * x.time)
    curve, found = x.mc.autocorrelation(max_lag=3000), x.mc.summary(tau_exp=300, n_sigma=1.5)
    window = int(curve.lag[1:][(curve.rho < 1.5 * curve.rho_error)[1:]][0])
    summed = curve.tau_int.sel(lag=window) * (1 + (2 * window / 5 + 1) / 20_000) / (1 + 1 / 20_000)
    assert found.window == window
    assert_allclose(x.mc.summary(window=window).tau_int, summed, 1e-12)
    assert_allclose(found.tau_int, summed + 300 * abs(curve.rho.sel(lag=window + 5)), 1e-12)
    assert found.error > x.mc.error()


def test_the_autocorrelation_function_and_its_error():
    found = many(300, 5000, 4).mc.autocorrelation(max_lag=12)
    assert_allclose(found.rho.mean("t"), np.exp(-np.arange(13) / 4), atol=0.01)
    assert_allclose(found.tau_int, found.rho.cumsum("lag") - 0.5, 1e-12)
    # The error sums noisy terms up to half the chain, and so errs on the safe side.
    ratio = (found.rho_error.mean("t") / found.rho.std("t"))[1:]
    assert ((ratio > 0.9) & (ratio < 1.6)).all()


def test_autocorrelation_and_budget_by_ensemble():
    fast = xf.simulate.chain(20_000, 1, ensemble="fast", rng=1).mc.mean()
    slow = xf.simulate.chain(20_000, 10, ensemble="slow", rng=2).mc.mean()
    total = fast + slow + xf.gaussian(0, 0.01, name="scale")
    budget = total.mc.budget().sel(source=["fast", "slow", "scale"])
    assert_allclose(budget.error, [fast.mc.error(), slow.mc.error(), 0.01], 1e-12)
    assert_allclose(budget.fraction, budget.error**2 / total.mc.error() ** 2, 1e-12)
    assert_allclose(budget.tau_int, [fast.mc.summary().tau_int, slow.mc.summary().tau_int, np.nan])
    assert total.mc.summary().tau_int == slow.mc.summary().tau_int
    for name, part in (None, slow), ("fast", fast):
        found = total.mc.autocorrelation(ensemble=name, max_lag=9)
        assert_allclose(found.rho, part.mc.autocorrelation(max_lag=9).rho)
    with pytest.raises(DataError, match="Did you mean 'slow'"):
        total.mc.autocorrelation(ensemble="slwo")


def test_both_covariances():
    x = many(3, 3000, 3).cumsum("t")
    error, delta = x.mc.error().values, (x - x.mean("time")).values
    assert_allclose(x.mc.cov("t"), np.corrcoef(delta.T) * np.outer(error, error), 1e-12)
    lagged = sum(delta[t:].T @ delta[:-t] / (3000 - t) for t in range(1, 11))
    wanted = (delta.T @ delta / 3000 + lagged + lagged.T) / 3000
    assert_allclose(x.mc.cov("t", "window", window=10), wanted, 1e-12)


@pytest.mark.parametrize("order", "CF")
def test_summary_reads_in_place_and_observables_keep_one_copy(order, monkeypatch):
    monkeypatch.setenv("XCORRFIT_NUM_THREADS", "2")
    x = many(400, 10_000, 2)
    x = x.copy(data=np.array(x, order=order))
    for call, most in (x.mc.summary, 0.2), (x.mc.mean, 1.1):
        call()
        tracemalloc.start()
        call()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < most * x.nbytes


@pytest.mark.parametrize("tau_exp", [0, 30])
def test_a_tail_is_advised_only_if_there_is_none(tau_exp):
    with pytest.warns(AutocorrelationWarning, match="too short") as caught:
        many(1, 300, 20).mc.error(tau_exp=tau_exp)
    assert ("tau_exp=" in str(caught[0].message)) == (not tau_exp)


@quiet
def test_many_short_replicas_in_any_order_of_dimensions():
    x = many(2, [60] * 200, 2)
    for order in permutations(x.dims):
        assert_figures(x.transpose(*order).mc.summary().isel(t=1), twin(x.values[..., 1]))
    assert_allclose(many(100, [60] * 200, 2).mc.summary().tau_int.mean(), 2, rtol=0.05)
