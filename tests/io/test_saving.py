import datetime
import os
import pickle
import subprocess
import sys

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xcorrfit as xf
from xcorrfit._observable import records

ATTRS = {
    "flag": True,
    "nothing": None,
    "nested": {"a": [1, (2.5, None)], 3: {"b"}},
    "empty": [],
    "one": ["a"],
    "text": "β = 5.3",
    "blank": "",
    "count": 3,
    "huge": 2**70,
    "real": 0.1,
    "single": np.float32(0.1),
    "when": datetime.date(2020, 1, 2),
    "scale_factor": 2.0,
    "units": "days since the start",
    "a/b": 1 + 2j,
    "xcorrfit_format": 1,
}


@pytest.fixture(
    params=["netcdf4", "h5netcdf", "netcdf4 to h5netcdf", "h5netcdf to netcdf4", "zarr"]
)
def reloaded(request, tmp_path):
    engines = request.param.split(" to ")
    for engine in set(engines) - {"netcdf4"}:
        pytest.importorskip(engine)

    def reloaded(obj, name="a"):
        if engines == ["zarr"]:
            obj.mc.to_file(tmp_path / name, "zarr")
            return xf.open_dataset(tmp_path / name)
        obj.mc.to_netcdf(tmp_path / name, engine=engines[0])
        return xf.open_dataset(tmp_path / name, engine=engines[-1])

    return reloaded


@pytest.fixture
def samples():
    data = np.random.default_rng(0).normal(1, 0.1, size=(2, 2, 200, 3))
    data[0, 1, 150:] = np.nan
    data[:, 1] += 0.01
    coords = {"ensemble": ["A", "B"], "replica": [1, 2], "time": 4 * np.arange(200), "t": [0, 1, 2]}
    return xr.DataArray(data, coords, name="c")


def assert_same_observables(a, b):
    xr.testing.assert_equal(a.mc.value, b.mc.value)
    xr.testing.assert_allclose(a.mc.summary(), b.mc.summary(), rtol=1e-12)
    assert (a - b).mc.error(S=0).max() < 1e-15


def test_plain_data_lose_nothing(reloaded):
    ds = xr.Dataset(
        {
            "z": ("x", [1 + 2j, complex(3, np.nan), -1j], ATTRS),
            "Z": ("x", np.array([1j, 2, 3], np.complex64)),
            "ok": ("x", [True, False, True]),
            "status": ("x", ["", "failed: é", "nan"]),
            "mixed": ("x", np.array(["a", None, 2.5], dtype=object)),
            "a/b": ("my dim", np.array([1, np.nan], np.float32)),
            "a_b": ("my dim", np.array([-(2**63), 2**63 - 1])),
            "../up": ((), "text"),
            ("tuple", 1): ((), 1.5),
            "ok__mc": ("x", np.array([1, 2, 3], np.float16)),
            "none": ("nowhere", np.array([], dtype=str)),
            "date": ("my dim", np.array(["2020-01-01", "NaT"], "datetime64[s]")),
        },
        {
            "x": ["p", "", "long"],
            "my dim": [0.5, 1.5],
            "my label": "é",
            7: ("x", [b"a", b"", b"c"]),
        },
        ATTRS,
    )
    back = reloaded(ds)
    xr.testing.assert_identical(back, ds)
    assert list(back) == list(ds)
    assert {n: v.dtype for n, v in back.variables.items()} == {
        n: v.dtype for n, v in ds.variables.items()
    }
    assert back.z.values[1].real == 3
    for attrs in (back.attrs, back.z.attrs):
        assert {k: repr(v) for k, v in attrs.items()} == {k: repr(v) for k, v in ATTRS.items()}


def test_indexes(reloaded, samples):
    ds = samples.stack(point=("ensemble", "t")).to_dataset()
    ds["binned"] = xr.DataArray([1.0, 2.0], {"bin": pd.interval_range(0, 2)})
    ds["kind"] = xr.DataArray([1.0, 2.0], {"k": pd.CategoricalIndex(["b", "a"], ["b", "c", "a"])})
    back = reloaded(ds)
    xr.testing.assert_identical(back, ds)
    assert back.sel(ensemble="B", t=1).c.dims == ("replica", "time")


def test_settings_and_roles_of_samples_survive(reloaded, samples):
    declared = samples.rename(time="sweep").mc.set_dims(time="sweep").mc.configure(window=12)
    xr.testing.assert_identical(reloaded(declared).c.mc.summary(), declared.mc.summary())


def test_separate_files_stay_correlated(reloaded, samples):
    a = (samples.mc.configure(S=1.5).mc.mean() * xf.gaussian("2.0(1)")).rename("c")
    a = a.shift(t=1)
    first, second = reloaded(a, "first").c, reloaded(2 * a, "second").c
    assert_same_observables(first, a)
    assert (second - 2 * first).mc.error(S=0).max() < 1e-15


def test_complex_observables_and_observables_as_coordinates(reloaded, samples):
    c = samples.mc.mean()
    z = (c + 1j * c**2).assign_coords(x=c.isel(t=0, drop=True)).rename("z")
    back = reloaded(z).z
    assert_same_observables(back.imag.drop_vars("x"), z.imag.drop_vars("x"))
    assert_same_observables(back.x.reset_coords(drop=True), z.x.reset_coords(drop=True))


@pytest.mark.parametrize("name", [None, "c", "data", "t", 5, "a/b"])
def test_a_dataarray_comes_back_with_its_name(samples, name):
    c = samples.mc.mean().rename(name).assign_attrs(ATTRS)
    back = c.mc.pack().mc.unpack()
    assert (type(back), back.name, back.attrs) == (xr.DataArray, name, ATTRS)
    assert_same_observables(back, c)


def test_the_packed_form_survives_sel_and_concat(samples):
    c = samples.mc.mean()
    packed = c.mc.pack()
    assert packed.attrs["xcorrfit_format"] == 1
    assert_same_observables(packed.sel(ensemble="B").mc.unpack(), c.sel(ensemble="B"))
    parts = [c.sel(ensemble=["A"]), c.sel(ensemble=["B"], t=[0, 1])]
    joined = xr.concat([part.mc.pack() for part in parts], "ensemble", join="outer")
    assert_same_observables(joined.mc.unpack(), xr.concat(parts, "ensemble", join="outer"))
    assert_same_observables(packed.mc.pack().mc.unpack(), c)


def test_a_multiindex_survives_selection_of_the_packed_form(samples):
    c = samples.mc.mean().stack(point=("ensemble", "t"))
    assert c.mc.pack().isel(point=[4, 0]).mc.unpack().point.values.tolist() == [("B", 1), ("A", 0)]


def test_another_process_shares_the_sources(tmp_path, samples):
    a = (samples.mc.mean() + xf.gaussian("0.0(1)")).rename("c")
    a.mc.to_netcdf(tmp_path / "a.nc")
    script = "import xcorrfit as xf; (2 * xf.open_dataset('a.nc')).mc.to_netcdf('b.nc')"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert_same_observables(xf.open_dataset(tmp_path / "b.nc").c, 2 * a)


def test_plain_to_netcdf_does_not_drop_errors(tmp_path):
    with pytest.raises(TypeError, match=r"mc.to_netcdf"):
        xf.gaussian("2.0(1)").to_netcdf(tmp_path / "a.nc")


def test_a_result_comes_back_plain(tmp_path):
    fit = xr.Dataset(
        {"value": ("param", [1.0, np.nan]), "specification": "{}"}, {"param": ["A", "E"]}
    )
    fit = fit.assign_attrs(xcorrfit_format=1)
    for save in (fit.to_netcdf, fit.mc.to_netcdf):
        save(tmp_path / "fit.nc")
        xr.testing.assert_identical(xf.open_dataset(tmp_path / "fit.nc"), fit)


def test_a_later_format_is_refused_by_name(tmp_path):
    xf.gaussian("2.0(1)").mc.pack().assign_attrs(xcorrfit_format=2).to_netcdf(tmp_path / "a.nc")
    with pytest.raises(xf.FileFormatError, match=r"a.nc.*format version 2"):
        xf.open_dataset(tmp_path / "a.nc")


def test_saving_over_the_file_that_was_read(reloaded, samples):
    xr.testing.assert_identical(reloaded(2 * reloaded(samples)).c, 2 * samples)


def test_a_failed_save_leaves_the_old_file(tmp_path, samples):
    samples.mc.to_netcdf(tmp_path / "a.nc")
    with pytest.raises(ValueError, match="encoding"):
        (2 * samples).mc.to_netcdf(tmp_path / "a.nc", encoding={"c": {"no_such": 1}})
    with pytest.raises(xf.DataError, match="attribute 'f' of 'c'"):
        samples.assign_attrs(f=print).mc.to_netcdf(tmp_path / "a.nc")
    assert os.listdir(tmp_path) == ["a.nc"]
    xr.testing.assert_identical(xf.open_dataset(tmp_path / "a.nc").c, samples)


def test_a_truncated_file_is_named(tmp_path, samples):
    samples.mc.to_netcdf(path := tmp_path / "a.nc")
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(xf.FileFormatError, match=r"a.nc.*damaged"):
        xf.open_dataset(path)


def test_groups(tmp_path):
    draws = xr.Dataset({"mu": (("chain", "draw"), np.arange(6.0).reshape(2, 3))})
    xr.DataTree.from_dict({"posterior": draws, "prior": -draws}).to_netcdf(tmp_path / "a.nc")
    xr.testing.assert_identical(xf.open_dataset(tmp_path / "a.nc"), draws)
    xr.testing.assert_identical(xf.open_dataset(tmp_path / "a.nc", group="prior"), -draws)
    xr.DataTree.from_dict({"A": draws, "B": draws}).to_netcdf(tmp_path / "a.nc")
    with pytest.raises(xf.FileFormatError, match=r"group=.*'A', 'B'"):
        xf.open_dataset(tmp_path / "a.nc")


def test_the_xarray_backend(tmp_path, samples):
    c = samples.mc.mean()
    c.mc.to_netcdf(tmp_path / "a.nc")
    assert_same_observables(xr.open_dataset(tmp_path / "a.nc", engine="xcorrfit").c, c)
    (tmp_path / "a.csv").write_text("sweep,x,y\n1,0.5,1.5\n2,0.6,1.7\n")
    ds = xr.open_dataset(tmp_path / "a.csv", engine="xcorrfit", time="sweep", drop_variables="y")
    assert (list(ds), ds.x.dims) == (["x"], ("time",))
    with pytest.raises(ValueError, match="did not find a match"):
        xr.open_dataset(tmp_path / "a.csv")


@pytest.mark.parametrize("format", ["qmbf", "qmbf-binary", "gvar", "csv", "tsv", "table"])
def test_every_format_of_samples_is_recognised(tmp_path, samples, format):
    chain = samples.sel(ensemble="B", replica=1, drop=True)
    chain.mc.to_file(tmp_path / "a", format)
    (back,) = xf.open_dataset(tmp_path / "a").values()
    np.testing.assert_allclose(back.squeeze(), chain, rtol=1e-7)
    xr.testing.assert_identical(xr.open_dataarray(tmp_path / "a", engine="xcorrfit"), back)


def test_text_does_not_lose_what_samples_are(tmp_path, samples):
    with pytest.raises(xf.DataError, match="jackknife samples"):
        samples.mc.configure(resampled="jackknife").mc.to_file(tmp_path / "a.csv")
    samples.rename(time="sweep").mc.set_dims(time="sweep").mc.to_file(tmp_path / "a.csv")
    xr.testing.assert_equal(xf.open_dataset(tmp_path / "a.csv").c, samples)


@pytest.mark.parametrize(
    "values",
    [
        np.array(["2020-01-01T00:00:00.000000001", "NaT", "1990"], "datetime64[ns]"),
        np.array(["1066-10-14", "NaT"], "datetime64[s]"),
        np.array([1, "NaT"], "timedelta64[ms]"),
        np.array([1], np.longdouble) / 3,
        pd.date_range("2020", periods=2, tz="Europe/Zurich"),
        pd.array([2**60 + 1, None], "Int64"),
    ],
    ids=lambda values: str(values.dtype),
)
def test_unusual_types(reloaded, values):
    ds = xr.Dataset({"v": ("x", values)})
    back = reloaded(ds)
    xr.testing.assert_identical(back, ds)
    assert back.v.dtype == ds.v.dtype


def test_a_batch_of_fits_keeps_its_records_as_text(reloaded, samples, tmp_path):
    c = samples.mc.mean().rename(t="param").where(lambda c: c.ensemble == "A")
    fit = xr.Dataset({"value": c.mc.value, "specification": '{"model": "A"}'})
    fit["status"] = ("ensemble", ["converged", "too few points"])
    fit["records"] = fit["value__mc"] = (c.dims, records.encode(c.data))
    fit.to_netcdf(tmp_path / "plain.nc")
    for back in (reloaded(fit), xf.open_dataset(tmp_path / "plain.nc")):
        xr.testing.assert_identical(back, fit)
        decoded = c.copy(data=records.decode(back.value.values, back.records.values))
        assert_same_observables(decoded, c)


def test_a_small_file_cannot_claim_vast_labels(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 2**40)
        file.createVariable("time", "f8", ("time",), chunksizes=(1024,))
    with pytest.raises(xf.LimitError, match="the labels"):
        xf.open_dataset(tmp_path / "a.nc")
    group = pytest.importorskip("zarr", "3").open_group(tmp_path / "a.zarr", mode="w")
    group.create_array("time", shape=(2**40,), dtype="f8", dimension_names=["time"])
    with pytest.raises(xf.LimitError, match="the labels"):
        xf.open_dataset(tmp_path / "a.zarr")


def test_what_a_format_cannot_say_draws_a_warning(tmp_path, samples):
    chain = samples.sel(ensemble="B", replica=1, drop=True)
    chain.rename(time="sweep").mc.set_dims(time="sweep").mc.to_file(tmp_path / "a.qmbf")
    np.testing.assert_array_equal(xf.open_dataset(tmp_path / "a.qmbf").data, chain)
    with pytest.warns(xf.XcorrfitWarning, match="jackknife samples"):
        chain.mc.configure(resampled="jackknife").mc.to_file(tmp_path / "a.qmbf")
    with pytest.warns(xf.XcorrfitWarning, match="instead of 1, 2"):
        chain.sel(t=[1, 2]).mc.to_file(tmp_path / "a.gvar")


def test_separate_pickles_stay_correlated(samples):
    a = samples.mc.mean()
    first, second = (pickle.loads(pickle.dumps(item)) for item in (a, 2 * a))
    assert_same_observables(first, a)
    assert (second - 2 * first).mc.error(S=0).max() < 1e-15


def test_the_means_of_replicas_survive(reloaded):
    x = xf.simulate.chain([300, 200], 0, rng=1).rename("x")
    x = x + xr.DataArray([0, 0.1], dims="replica")
    history = reloaded(x.rename("x").mc.mean()).x.mc.history().drop_vars("source")
    xr.testing.assert_allclose(history.mean("time"), x.mean("time") - x.mean())
