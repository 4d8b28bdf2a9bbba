"""Roles of dimensions, settings, and the errors for samples that cannot be analysed."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from xarray.testing import assert_identical

import xcorrfit as xf
from xcorrfit._errors import AutocorrelationWarning, DataError, LimitError


@pytest.fixture
def x():
    return xf.simulate.chain([900, 800], 2, mean=1.0, rng=1).rename("plaquette")


@pytest.fixture
def two(x):
    return xr.concat([x, 2 * x], "ensemble").assign_coords(ensemble=["coarse", "fine"])


def chain(values, times=None):
    return xr.DataArray(values, {} if times is None else {"time": times}, "time")


@pytest.mark.parametrize(
    "names",
    [
        {"time": "config"},
        {"time": "cfg"},
        {"time": "trajectory"},
        {"time": "draw", "replica": "chain"},
    ],
)
def test_other_names_take_the_roles(x, names):
    assert_identical(x.rename(names).mc.summary(), x.mc.summary())


def test_roles_that_are_set_travel_through_operations_and_files(two, tmp_path):
    renamed = two.rename(time="sweep", replica="stream", ensemble="beta")
    given = renamed.mc.set_dims(time="sweep", replica="stream", ensemble="beta")
    (given + 0).T.to_netcdf(tmp_path / "x.nc")
    loaded = xr.load_dataarray(tmp_path / "x.nc")
    assert_allclose(loaded.mc.error(), two.mc.error(), 1e-13)
    assert list(loaded.mc.budget().source) == ["coarse", "fine"]
    assert set(loaded.mc.error().coords) == {"beta"}


def test_missing_ambiguous_and_misspelt_roles(x):
    with pytest.raises(DataError, match=r"'replica', 't'.*Monte Carlo time.*set_dims"):
        x.rename(time="t").mc.summary()
    with pytest.raises(DataError, match=r"'time', 'cfg'.*set_dims"):
        x.rename(replica="cfg").mc.summary()
    with pytest.raises(DataError, match="Did you mean 'time'"):
        x.mc.set_dims(time="tiem")
    with pytest.raises(DataError, match="'replica' would play two roles"):
        x.mc.set_dims(time="replica")


def test_sources_are_told_apart_by_name(x, two):
    means = two.mc.mean()
    assert_allclose(means.mc.corr("ensemble"), np.eye(2), atol=1e-15)
    assert (x.mc.mean() - x.copy().mc.mean()).mc.error() == 0
    assert (two.sel(ensemble="fine").mc.mean() - means.sel(ensemble="fine")).mc.error() == 0


def test_ensembles_are_not_replicas(x):
    with pytest.raises(DataError, match=r"'a', 'b' lie along 'replica'.*average the separate"):
        x.assign_coords(ensemble=("replica", ["a", "b"])).mc.summary()
    with pytest.raises(DataError, match="replica labels 'a' repeat"):
        x.assign_coords(replica=["a", "a"]).mc.summary()


def test_a_dataset_answers_along_stat_and_passes_exact_variables(x):
    data = xr.Dataset({"x": x, "beta": 6.0})
    assert data.mc.summary().x.sel(stat="error") == x.mc.error()
    assert (data.mc.mean().beta, data.mc.error().beta) == (6, 0)


def test_complex_and_integer_samples(x):
    assert_allclose((x * (1 + 2j)).mc.error(), x.mc.error() * (1 + 2j), 1e-13)
    whole = (10 * x[0]).astype(int)
    assert_identical(whole.mc.summary(), whole.astype(float).mc.summary())


@pytest.mark.parametrize(("n", "settings"), [(1, {"S": 0}), (1, {}), (4, {})])
def test_too_few_samples(n, settings):
    with pytest.raises(DataError, match=rf"too few samples \({n}\)"):
        chain(np.arange(n)).mc.summary(**settings)


def test_an_element_with_too_few_samples_spares_the_others(two):
    with pytest.warns(AutocorrelationWarning, match="ensemble='fine'.*too few samples"):
        found = two.where((two.ensemble == "coarse") | (two.time < 3)).mc.error()
    assert_allclose(found, [two.mc.error()[0], np.nan])


@pytest.mark.parametrize("values", [[], [np.nan] * 9])
def test_no_samples(values):
    with pytest.raises(DataError, match="no samples"):
        chain(np.array(values)).mc.summary()


def test_repeated_configuration_numbers():
    with pytest.raises(ValueError, match="along 'time' repeat: 3"):
        chain(np.arange(5.0), [1, 2, 3, 3, 5]).mc.summary()


@pytest.mark.parametrize("times", [[1, 2, 1e12], [1, 2, 3, 4, 5, 10**12]])
def test_a_wild_configuration_number_allocates_no_grid(times):
    samples = chain(np.arange(len(times)), times)
    chain(np.arange(50.0) % 3).mc.summary()  # loads the kernels, which takes memory too
    tracemalloc.start()
    with pytest.raises(LimitError, match="Check the time coordinate"):
        samples.mc.summary()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**6


@pytest.mark.parametrize("method", ["mean", "summary"])
def test_an_infinite_value_is_located(two, method):
    two.loc[{"ensemble": "fine", "time": 17}] = [0, -np.inf]
    with pytest.raises(
        DataError, match=r"infinite value in 'plaquette' at ensemble='fine'.*time=17"
    ):
        getattr(two.isel(time=slice(None, None, -1)).mc, method)()


def test_text_is_no_sample():
    with pytest.raises(DataError, match="not numbers"):
        chain(list("abcdef")).mc.summary()


def test_fractional_times_set_the_unit(x):
    found, wanted = x.assign_coords(time=0.1 * x.time).mc.summary(), x.mc.summary()
    assert_allclose([found.error, 10 * found.tau_int], [wanted.error, wanted.tau_int], 1e-12)


def test_bad_settings(two):
    with pytest.raises(TypeError, match=r"'tau_ex'\. Did you mean 'tau_exp'"):
        two.mc.summary(tau_ex=3)
    with pytest.raises(DataError, match="Did you mean 'coarse'"):
        two.mc.configure(S={"corase": 1})
    with pytest.raises(DataError, match="Choose at most 449"):
        two.mc.error(window=450)
    with pytest.raises(DataError, match="Did you mean 'jackknife'"):
        two.mc.configure("jacknife")
    for value in -1, np.nan, "2", True, None:
        with pytest.raises(DataError, match=r"S=.* is not valid"):
            two.mc.error(S=value)


def test_settings_travel_and_a_call_overrides_them(two):
    given = two.mc.configure(window={"fine": 40})
    wanted = [two.mc.summary().window[0], 40]
    for data in (
        given.copy(),
        2 * given,
        np.exp(given.mc.mean()),
        two.mc.mean().mc.configure(window={"fine": 40}),
    ):
        assert_allclose(data.mc.summary().window, wanted)
        assert_allclose(data.mc.summary(window=3).window, 3)
        assert_allclose(data.mc.summary(window=None).window, two.mc.summary().window)


def test_printing_uses_the_settings(x):
    plain, independent = x.mc.mean(), x.mc.configure(S=0).mc.mean()
    assert str(independent.data).endswith(f"({1000 * x.mc.error(S=0).item():.0f})")
    assert str(independent.data) != str(plain.data)


def test_concatenated_ensembles_keep_their_own_settings(two):
    parts = [two[k].mc.configure(window=window) for k, window in enumerate([5, 9])]
    joined = xr.concat(parts, "ensemble", coords="minimal", compat="override")
    assert_allclose(joined.mc.summary().window, [5, 9])


def test_conflicting_settings_must_be_settled(x):
    a, b = x.mc.configure(S=1), x.mc.configure(S=3)
    for total in a + b, a.mc.mean() + b.mc.mean():
        with pytest.raises(DataError, match=r"different S.*configure"):
            total.mc.error()
        assert_allclose(total.mc.error(S=2), 2 * x.mc.error(), 1e-13)


def test_declared_resamples(x):
    values = x.values[0]
    jackknife = chain((values.sum() - values) / 899).mc.configure("jackknife")
    assert_allclose(jackknife.mc.error(), values.std(ddof=1) / 30, 1e-11)
    assert_allclose(chain(values).mc.configure("bootstrap").mc.error(), values.std(ddof=1), 1e-12)


def test_input_is_neither_changed_nor_remembered(two):
    before = two.copy()
    means, error = two.mc.configure(S=2).mc.mean(), two.mc.error()
    error.ensemble.attrs["note"] = means.ensemble.attrs["note"] = "changed"
    assert_identical(two, before)
    two *= 2
    assert_allclose(two.mc.error(), 2 * error)
    assert_allclose(means.mc.error(), error)


def test_chunked_samples(two):
    pytest.importorskip("dask")
    assert_identical(two.chunk(time=100).mc.summary(), two.mc.summary())
