import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xcorrfit as xf
from xcorrfit._observable.layout import Layout
from xcorrfit._statistics.resample import bins_of, bootstrap_indices, seed_of

T = xr.DataArray([1.0, 2.0, 3.0], coords={"t": [0, 1, 2]})


def chain(n, seed=0, ensemble=None, tau=0):
    return xf.simulate.correlated(
        T, n, tau, error=0.5, correlation=0.7, ensemble=ensemble, rng=seed
    )


def stacked(*arrays):
    return xr.concat(arrays, "ensemble", join="outer", coords="different", compat="equals")


@pytest.fixture
def two():
    return stacked(chain(70, 1, "A"), chain(200, 2, "B"))


def test_bins_skip_holes_and_stay_within_replicas():
    layout = Layout(("a", "b", "c"), (np.array([0.0, 1, 3, 4, 5]), np.arange(4.0), np.zeros(1)))
    bins = bins_of(layout, 2)
    assert bins[layout.slots].tolist() == [0, 0, 1, 1, 1, 2, 2, 3, 3, 4]
    assert (bins == -1).sum() == layout.length - 10


def test_bootstrap_indices_are_uniform_and_independent_of_chunks():
    whole = bootstrap_indices(5, "A", 7, 0, 3000)
    assert_array_equal(whole[1234:1300], bootstrap_indices(5, "A", 7, 1234, 1300))
    assert_allclose(np.bincount(whole.ravel()), 3000, rtol=0.06)
    assert (whole == bootstrap_indices(5, "B", 7, 0, 3000)).mean() == pytest.approx(1 / 7, abs=0.01)
    assert seed_of(3) == seed_of(np.random.default_rng(3)) != seed_of(4)


def test_bin_is_a_block_average_with_the_time_of_its_centre():
    x = chain([24, 12]).transpose("t", "time", "replica").assign_attrs(unit="fm")
    found = x.mc.bin(4)
    xr.testing.assert_allclose(found.reset_coords(drop=True), x.coarsen(time=4).mean())
    assert found.attrs == {"unit": "fm"}
    assert_allclose(found.mc.value, x.mc.value)
    assert_allclose(x.mc.bin(2).mc.bin(2), found)
    assert_allclose((x * (1 + 2j)).mc.bin(4), found * (1 + 2j))


def test_variables_share_bins_and_strided_ensembles_keep_theirs():
    x = xr.DataArray(np.arange(8.0), dims="time")
    found = xr.Dataset({"a": x, "b": x.where(x % 4 != 0), "exact": T}).mc.bin(4)
    assert_allclose(found.a, [1.5, 5.5])
    assert_allclose(found.b, [2, 6])
    assert_array_equal(found.exact, T)
    both = stacked(x.assign_coords(ensemble="A"), x.where(x % 2 == 0).assign_coords(ensemble="B"))
    assert_allclose(both.mc.bin(2).sel(ensemble="B").dropna("time"), [1, 5])


def test_bins_keep_settings_and_their_autocorrelation():
    x = xf.simulate.chain(200_000, tau=8, rng=1)
    exact = xf.simulate.exact_error(200_000, 8)
    assert float(x.mc.bin(4).mc.error()) == pytest.approx(exact, rel=0.05)
    assert float(x.mc.configure(S=0).mc.bin(4).mc.summary().window) == 0


def test_binning_falls_short_by_the_factors_of_ramos_table_1():
    taus, n = [4.0, 100.0, 2.0, 3.0], 1_000_000
    couplings = [[1.08, 0.08, 0.05, 0], [1, 0.15, 0, 0.05], [0.0025, -0.044, 0.027, -0.029]]
    coupling = xr.DataArray(couplings, dims=("observable", "mode"))
    x = xf.simulate.chain(n, taus, coupling=coupling, rng=1)
    true = xf.simulate.exact_error(n, taus, coupling)
    table = {10: [0.75, 0.65, 0.25], 25: [0.87, 0.76, 0.36], 50: [0.91, 0.82, 0.48]}
    for size, factors in table.items():
        error = x.mc.bin(size).mc.error(S=0)
        assert_allclose(error, xf.simulate.exact_error(n, taus, coupling, bin_size=size), rtol=0.02)
        assert_allclose(error / true, factors, atol=0.02)
    assert_allclose(x.mc.jackknife(50).mc.error(), error, rtol=1e-7)


def test_jackknife_leaves_out_one_bin_of_one_replica():
    x = chain([7, 4])
    a, b = x.values[0], x.values[1, :4]
    bins = [a[:2], a[2:4], a[4:], b[:2], b[2:]]
    twin = [np.concatenate(bins[:i] + bins[i + 1 :]).mean(axis=0) for i in range(5)]
    assert_allclose(x.mc.jackknife(2), twin)


def test_bootstrap_averages_the_drawn_bins():
    x = chain(7, ensemble="A")
    bins = [x.values[:2], x.values[2:4], x.values[4:]]
    drawn = bootstrap_indices(seed_of(9), "A", 3, 0, 20)
    twin = [np.concatenate([bins[i] for i in row]).mean(axis=0) for row in drawn]
    assert_allclose(x.mc.bootstrap(20, 2, rng=9), twin)


def test_normalisation_survives_arithmetic_and_files(tmp_path):
    x = chain(400)
    assert_allclose(x.mc.jackknife().mc.cov("t"), x.mc.cov("t", S=0))
    exact = np.log(x.mc.mean() / x.mc.mean().sel(t=0, drop=True)).mc.error(S=0)[1:]
    for samples, rtol in [
        (x.mc.jackknife(), 1e-3),
        (x.mc.bootstrap(4000, rng=1), 0.04),
        (x.mc.draw(4000, rng=1, S=0), 0.04),
    ]:
        np.log(samples / samples.sel(t=0, drop=True)).rename("y").to_netcdf(tmp_path / "y.nc")
        assert_allclose(xf.open_dataset(tmp_path / "y.nc").y.mc.error()[1:], exact, rtol=rtol)


def test_samples_made_elsewhere(two):
    plain = two.mc.error(S=0)
    n = two.count("time")
    left_out = ((two.sum("time") - two) / (n - 1)).rename(time="sample")
    assert_allclose(left_out.mc.configure(resampled="jackknife").mc.error(), plain)
    spread = two.mc.configure(resampled="bootstrap").mc.error()
    assert_allclose(spread, two.std("time", ddof=1))


def test_jackknives_of_unequal_ensembles_combine_sample_by_sample(two):
    samples, means = two.mc.jackknife(), two.mc.configure(S=0).mc.mean()
    assert samples.sizes["sample"] == 270
    assert samples.mc.summary().n_samples.isel(t=0).values.tolist() == [70, 200]
    for combine in (
        lambda y: y,
        lambda y: y.sel(ensemble="A") - 2 * y.sel(ensemble="B"),
        lambda y: y + y.sel(ensemble="A", drop=True),
        lambda y: y.mean("ensemble"),
    ):
        found, exact = combine(samples), combine(means)
        assert_allclose(found.mc.value, exact.mc.value)
        assert_allclose(found.mc.cov(list(exact.dims)), exact.mc.cov(list(exact.dims)), atol=1e-14)
        assert_allclose(found.mc.budget().error, exact.mc.budget().error, atol=1e-12)
    alone = two.sel(ensemble="B").mc.jackknife().mc.mean()
    assert_allclose((samples.mc.mean().sel(ensemble="B") - alone).mc.error(), 0, atol=1e-12)


def test_separate_resamples_concatenate_but_jackknives_do_not_mix(two):
    a, b = (two.sel(ensemble=name) for name in "AB")
    exact = two.mc.mean().sum("ensemble").mc.error(S=0)
    assert_allclose(
        stacked(a.mc.jackknife(), b.mc.jackknife()).mc.mean().sum("ensemble").mc.error(), exact
    )
    unequal = stacked(a.mc.bootstrap(2000, rng=1), b.mc.bootstrap(3000, rng=2))
    assert_allclose(unequal.mc.mean().sum("ensemble").mc.error(), exact, rtol=0.05)
    with pytest.raises(xf.DataError, match="made separately"):
        (a.mc.jackknife() - b.mc.jackknife()).mc.error()


@pytest.mark.parametrize("method", ["bootstrap", "draw"])
def test_correlations_between_ensembles_are_kept(two, method):
    scale = xf.gaussian("1.00(2)", name="scale")
    means = two.mc.configure(S=0).mc.mean()
    samples = getattr(two.mc.configure(S=0).mc, method)(8000, rng=1) * scale.mc.draw(8000, rng=1)
    for found in (samples, getattr((means * scale).mc, method)(8000, rng=1)):
        dims = ["ensemble", "t"]
        assert_allclose(found.mc.corr(dims), (means * scale).mc.corr(dims), atol=0.04)
        assert_allclose(found.mc.error(), (means * scale).mc.error(), rtol=0.04)
    with pytest.raises(xf.SourceClashError, match="'scale' enters both"):
        (samples.mc.mean() / scale).mc.error()


@pytest.mark.parametrize("method", ["bootstrap", "draw"])
def test_one_seed_serves_every_variable_call_and_thread_count(two, method, monkeypatch):
    def run(data, n=50):
        return getattr(data.mc.configure(S=0).mc, method)(n, rng=7)

    whole = run(xr.Dataset({"y": two, "z": 3j * two}))
    monkeypatch.setenv("XCORRFIT_NUM_THREADS", "1")
    assert_allclose(whole.z, 3j * whole.y)
    assert_allclose(run(two.sel(ensemble="B", t=1), 20), whole.y.sel(ensemble="B", t=1)[:20])
    assert_allclose((run(two) - whole.y).mc.error(), 0, atol=1e-13)


def test_draws_have_the_errors_of_the_gamma_method():
    x = chain([1200, 800], tau=2)
    data = xr.Dataset({"all": x, "even": x.where(x.time % 2 == 0)})
    samples = data.mc.draw(5000, rng=1)
    assert_allclose(samples.mc.corr(), data.mc.corr(), atol=0.04)
    assert_allclose(samples.even.std("sample"), data.even.mc.error(), rtol=0.04)


def test_a_variable_with_holes_is_resampled_on_the_shared_configurations():
    x = chain(6).sel(t=0, drop=True)
    samples = xr.Dataset({"a": x, "b": x.where(x.time > 2)}).mc.jackknife()
    assert_allclose(samples.b[:2], x[2:].mean())
    assert_allclose(samples.b[2], x[3:].mean())


def test_differently_resampled_data_do_not_combine():
    x = chain(100, ensemble="A")
    pairs = [
        (x.mc.bootstrap(50, rng=1), x.mc.bootstrap(50, rng=2)),
        (x.mc.bootstrap(50, rng=1), x.mc.draw(50, rng=1, S=0)),
        (x[:50].mc.jackknife(), x[50:].mc.jackknife()),
        (x.mc.bin(2), x[1:].mc.bin(2)),
    ]
    for a, b in pairs:
        with pytest.raises(xf.DataError, match="'A' was binned or resampled differently"):
            (a - b).mc.error()
        for other in (b, x):
            with pytest.raises(xf.SourceClashError):
                (a.mc.mean() - other.mc.mean()).mc.error()


def test_lost_samples_are_reported():
    samples = chain(50).mc.jackknife()
    with pytest.raises(xf.DataError, match="Only 10 of the 50"):
        samples[:10].mc.error()
    with pytest.warns(xf.PropagationWarning, match="1 jackknife samples of the data at t=0"):
        samples.where(samples.sample != 3).mc.error()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: x.mc.bin(0), "size=0"),
        (lambda x: x.mc.jackknife(2.5), "bin_size=2.5"),
        (lambda x: x.mc.jackknife(15), "one bin"),
        (lambda x: x.mc.bootstrap(True), "n=True"),
        (lambda x: x.mc.draw(10**7), "limit"),
        (lambda x: x.mc.bootstrap(5, rng="a"), "rng='a'"),
        (lambda x: x.mc.mean().mc.bin(2), "Only samples"),
        (lambda x: x.mc.jackknife().mc.bootstrap(5), "resampled already"),
        (lambda x: x.mc.jackknife().mc.bin(2), "resampled already"),
        (lambda x: x.mc.set_dims(sites="time").mc.jackknife(), "master field"),
        (lambda x: (x.mc.mean() * xf.gaussian("1(1)", name="Z")).mc.jackknife(), "'Z'"),
        (lambda x: x.rename(t="sample").mc.jackknife(), "Rename"),
        (lambda x: x.mc.bin(2).mc.mean(weights=x.isel(t=0)), "cannot be reweighted"),
        (lambda x: (x * np.nan).mc.jackknife(), "no samples"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(xf.XcorrfitError, match=message):
        call(chain(20))


def test_other_roles_survive():
    x = stacked(chain([30, 20], 1, "A"), chain([25, 25], 2, "B"))
    y = x.rename(time="sweep", replica="run", ensemble="beta")
    y = y.mc.set_dims(time="sweep", replica="run", ensemble="beta")
    assert_allclose(y.mc.jackknife(5).mc.error(), x.mc.bin(5).mc.error(S=0))
    assert_allclose(y.mc.bin(5).mc.error(S=0), x.mc.bin(5).mc.error(S=0))
    assert y.mc.bootstrap(20, rng=1).mc.cov().dims == ("beta", "t", "t_2")


def test_errors_of_an_effective_mass_agree_on_etas(reference):
    (data,) = xf.open_dataset(reference / "data" / "etas.data").data_vars.values()

    def mass(c):
        return np.log(c / c.shift(t=-1)).isel(t=slice(5, 25))

    exact = mass(data.mc.mean()).mc.error(S=0)
    assert_allclose(mass(data.mc.jackknife()).mc.error(), exact, rtol=1e-3)
    assert_allclose(mass(data.mc.bootstrap(4000, rng=1)).mc.error(), exact, rtol=0.05)
