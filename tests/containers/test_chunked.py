import subprocess
import sys
import warnings

import numpy as np
import pytest
import xarray as xr

import xcorrfit as xf

dask = pytest.importorskip("dask")

MODEL = "A*exp(-E*t)"
CHUNKS = [
    {"ensemble": 1},
    {"ensemble": 3, "t": 4},
    {"ensemble": 1, "t": 4, "time": 150, "replica": 1},
    {"time": 100},
    {},
]


def without_computing():
    def refuse(*args, **kwargs):
        raise AssertionError("a chunk was computed")

    return dask.config.set(scheduler=refuse)


def assert_same(lazy, expected):
    assert lazy.chunks
    found = lazy.compute()
    xr.testing.assert_allclose(found, expected, rtol=1e-9, atol=0)
    xr.testing.assert_identical(found.coords, expected.coords)
    assert found.attrs == expected.attrs
    if isinstance(found, xr.Dataset):
        assert list(found.dtypes.items()) == list(expected.dtypes.items())
        assert dict(lazy.dtypes) == dict(expected.dtypes)
    else:
        assert (found.name, lazy.dtype) == (expected.name, expected.dtype)


def assert_same_fit(lazy, expected):
    assert lazy.chi2.chunks is not None
    found = lazy.compute()
    modes = expected.sizes["nu_mode"]
    assert found.nu_eigenvalues.isel(nu_mode=slice(modes, None)).isnull().all()
    found = found.isel(nu_mode=slice(modes))
    assert list(found) == list(expected)
    # The last digits of a minimum, and so the steps to it, depend on the fits solved beside it.
    exact = ["fluctuations", "n_iterations"]
    xr.testing.assert_allclose(found.drop_vars(exact), expected.drop_vars(exact), 1e-6, 1e-12)
    with warnings.catch_warnings(action="ignore", category=xf.AutocorrelationWarning):
        # What is left is rounding, which need not look like a sound chain.
        difference = (found.mc.params - expected.mc.params).mc.error().to_dataarray("param")
    assert not (difference > 1e-6 * expected.mc.params.mc.error().to_dataarray("param")).any()


@pytest.mark.parametrize("chunks", CHUNKS, ids=str)
def test_statistics_are_lazy_and_equal(ensembles, chunks):
    chunked = ensembles.chunk(chunks).assign_coords(a=ensembles.a)
    with without_computing():
        lazy = chunked.mc.summary(), chunked.mc.error(S=1.5), chunked.mc.value
    expected = ensembles.mc.summary(), ensembles.mc.error(S=1.5), ensembles.mc.value
    for pair in zip(lazy, expected, strict=True):
        assert_same(*pair)


def test_a_dataset_of_chunked_loaded_complex_and_exact_variables(ensembles):
    first = ensembles.isel(t=0, drop=True)
    ds = xr.Dataset(
        {"c": ensembles, "beta": 1 / ensembles.a, "z": first * (1 + 2j), "first": first},
        attrs={"action": "Wilson"},
    ).mc.configure(tau_exp={"B": 5})
    chunked = ds.chunk(ensemble=2, t=5).assign(first=first)
    assert_same(chunked.mc.summary(S={"A": 0}), ds.mc.summary(S={"A": 0}))
    assert_same(chunked.mc.error(), ds.mc.error())
    assert_same(chunked.mc.value, ds.mc.value)


def test_settings_by_ensemble_without_labels(ensembles):
    bare = ensembles.drop_vars(["ensemble", "a", "t"]).rename(None)
    assert_same(bare.chunk(ensemble=1, t=4).mc.summary(S={2: 0}), bare.mc.summary(S={2: 0}))
    with pytest.raises(xf.DataError, match="'7'"):
        bare.chunk(ensemble=1).mc.summary(S={7: 0})


def test_resampled_samples_and_master_fields(ensembles):
    jackknife = ensembles.mc.jackknife(25)
    mixed = jackknife / jackknife.isel(ensemble=0, drop=True).shift(t=1)
    assert_same(mixed.chunk(ensemble=1, t=6, sample=20).mc.error(), mixed.mc.error())
    field = xr.DataArray(np.random.default_rng(1).normal(size=(3, 32, 32)), dims=("k", "x", "y"))
    field = field.mc.set_dims(sites=["x", "y"])
    assert_same(field.chunk(k=1, x=8).mc.error(), field.mc.error())


def test_only_the_chunks_asked_for_are_read(ensembles):
    read = []

    def spy(block):
        read.append(block.shape)
        return block

    chunked = ensembles.chunk(ensemble=1, t=4)
    spied = chunked.copy(data=chunked.data.map_blocks(spy, meta=np.empty((0,) * 4)))
    spied.mc.summary().sel(ensemble="B", t=5).compute()
    assert read == [(1, 2, 400, 4)]


def test_rechunking_the_time_keeps_chunks_small():
    data = dask.array.zeros((100_000, 1000), chunks=(1000, 1000))
    lazy = xr.DataArray(data, dims=("time", "site")).mc.error()
    assert set(lazy.chunksizes["site"]) == {10}


def test_warnings_come_when_a_chunk_is_computed():
    slow = xf.simulate.chain(200, 50, mean=xr.DataArray([0.0, 1.0], dims="k"), rng=1)
    lazy = slow.chunk(k=1).mc.error()
    with pytest.warns(xf.AutocorrelationWarning, match="at k=1"):
        lazy.isel(k=1).compute()


@pytest.mark.parametrize("chunks", CHUNKS, ids=str)
def test_fits_are_lazy_and_equal(ensembles, chunks):
    chunked = ensembles.chunk(chunks).assign_coords(a=ensembles.a)
    with without_computing():
        lazy = chunked.mc.fit(MODEL, where="t >= 4", S={"C": 1})
    assert_same_fit(lazy, ensembles.mc.fit(MODEL, where="t >= 4", S={"C": 1}))


@pytest.mark.parametrize(
    "options",
    [
        lambda c: {"where": c.t >= xr.DataArray([3, 4], dims="t_min")},
        lambda c: {"where": c.t >= xr.DataArray([9, 3, 4, 2], dims="ensemble")},
        lambda c: {"where": "t >= 4", "weights": "correlated", "p0": {"E": c.a[::-1] * 5}},
        lambda c: {"where": "t >= 4", "priors": {"E": xf.gaussian(c.a * 5, 0.5)}},
        lambda c: {"where": "t >= 4", "fixed": {"A": xf.gaussian("1.00(1)", name="norm")}},
        lambda c: {"where": "t >= 4", "resample": xf.resampling.Bootstrap(30, 10, rng=1)},
        lambda c: {"where": "t >= 4", "resample": xf.resampling.Jackknife(50)},
    ],
)
def test_arguments_go_with_their_chunk(ensembles, options):
    given = options(ensembles)
    lazy = ensembles.chunk(ensemble=1).mc.fit(MODEL, **given)
    assert_same_fit(lazy, ensembles.mc.fit(MODEL, **given))


def test_priors_given_by_numbers_are_independent_between_chunks(ensembles):
    given = {"where": "t >= 4", "priors": {"E": (ensembles.a * 5, 0.005)}}
    found, expected = (
        data.mc.fit(MODEL, **given).mc.params.E.sum().mc.error()
        for data in (ensembles.chunk(ensemble=1), ensembles)
    )
    assert found == pytest.approx(expected)


def test_a_joint_fit_and_a_fit_across_ensembles(ensembles):
    ds = xr.Dataset({"c": ensembles, "d": ensembles**2, "unused": ensembles})
    models = {"c": MODEL, "d": "B*exp(-2*E*t)"}
    lazy = ds.chunk(ensemble=2).mc.fit(models, where="t >= 4")
    assert_same_fit(lazy, ds.mc.fit(models, where="t >= 4"))
    early = ensembles.isel(t=slice(4))
    assert_same_fit(early.chunk(ensemble=1, t=2).mc.fit("m + k*a"), early.mc.fit("m + k*a"))


def test_inputs_with_errors(ensembles):
    early = ensembles.isel(t=slice(4))
    ds = xr.Dataset({"y": early, "x": early**2})
    assert_same_fit(
        ds.chunk(t=2).mc.fit("m + k*x", over="ensemble"), ds.mc.fit("m + k*x", over="ensemble")
    )


def test_a_chunk_of_failed_fits_leaves_the_others(ensembles):
    lazy = ensembles.chunk(ensemble=1).mc.fit(MODEL, where="t >= 8")
    with pytest.warns(xf.FitWarning, match="failed"):
        found = lazy.compute()
    assert found.converged.values.tolist() == [True, True, True, False]
    assert_same_fit(
        ensembles.chunk(ensemble=1).mc.fit(MODEL, where="t >= 8", on_failure="ignore"),
        ensembles.mc.fit(MODEL, where="t >= 8", on_failure="ignore"),
    )


def test_unseeded_resamples_are_shared_between_chunks(ensembles):
    twice = ensembles.sel(ensemble="A").expand_dims(copy=2).chunk(copy=1)
    fit = twice.mc.fit(MODEL, where="t >= 4", resample=xf.resampling.Bootstrap(10, 10)).compute()
    np.testing.assert_allclose(fit.resampled[0], fit.resampled[1])


def test_mistakes_are_reported_at_once(ensembles):
    chunked = ensembles.drop_vars("a").chunk(ensemble=1)
    with without_computing():
        with pytest.raises(xf.ModelError, match="'mass'"):
            chunked.mc.fit(MODEL, {"mass": 1})
        with pytest.raises(TypeError, match="Did you mean 'weights'"):
            chunked.mc.fit(MODEL, wieghts="correlated")
        with pytest.raises(xf.DataError, match="on_failure"):
            chunked.mc.fit(MODEL, on_failure="skip")


def test_mean_says_what_it_loads(ensembles):
    with pytest.warns(xf.XcorrfitWarning, match=r"loads the chunked samples of 'c' \(307.2 kB\)"):
        mean = ensembles.chunk(time=100).mc.mean()
    xf.testing.assert_allclose(mean, ensembles.mc.mean())


def test_a_store_keeps_its_settings_and_stays_lazy(ensembles, tmp_path):
    pytest.importorskip("zarr")
    configured = ensembles.chunk(ensemble=1).mc.configure(S=4)
    configured.mc.to_file(tmp_path / "c.zarr")
    opened = xr.open_zarr(tmp_path / "c.zarr", consolidated=False).mc.unpack()
    assert_same(opened.mc.error(), ensembles.mc.error(S=4))


def test_the_backend_chunks_samples_and_keeps_observables(ensembles, tmp_path):
    mean = ensembles.mc.mean()
    xr.Dataset({"c": ensembles, "mean": mean}).mc.to_netcdf(tmp_path / "c.nc")
    ds = xr.open_dataset(tmp_path / "c.nc", engine="xcorrfit", chunks={"ensemble": 1})
    assert ds["mean"].chunks is None
    xf.testing.assert_allclose(ds.compute()["mean"], mean)
    error = ds.mc.error().compute()
    np.testing.assert_allclose(error["mean"], error["c"])


def test_dask_is_not_imported_for_data_in_memory():
    # xarray itself imports dask where it is installed, so it is hidden here.
    script = """
import sys
sys.modules["dask"] = sys.modules["distributed"] = None
import xcorrfit as xf
print(round(float(xf.simulate.chain(1000, 0, mean=3, rng=1).mc.summary().value)))
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.stdout == "3\n", run.stderr


@pytest.mark.parametrize("configured", [False, True])
def test_a_first_ensemble_of_independent_samples_hides_no_variable(ensembles, configured):
    settings = {"S": {"A": 0}}
    if configured:
        ensembles, settings = ensembles.mc.configure(**settings), {}
    lazy = ensembles.chunk(ensemble=1).mc.fit(MODEL, where="t >= 4", **settings)
    assert "scan_trace" in lazy
    assert_same_fit(lazy, ensembles.mc.fit(MODEL, where="t >= 4", **settings))
