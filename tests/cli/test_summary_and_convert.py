from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xcorrfit as xf


def column(found, key, variable=None):
    variables = found["variables"]
    return [row[key] for row in variables[variable or next(iter(variables))]]


def test_the_error_of_independent_samples(run, pion):
    found = run.json("summary pion.nc -S 0")
    assert column(found, "at") == [{"t": t} for t in range(12)]
    assert column(found, "value") == pytest.approx(pion.pion.mean("time").values)
    assert column(found, "error") == pytest.approx(pion.pion.std("time", ddof=1).values / 20)


def test_bins_follow_the_selection(run, pion):
    first = pion.time.values[100]
    found = run.json(f"summary pion.nc --select time={first}: --select t=3 --bin-size 10 --S 0")
    bins = pion.pion.sel(t=3).values[100:].reshape(30, 10).mean(axis=1)
    assert column(found, "error") == pytest.approx([bins.std(ddof=1) / 30**0.5])


@pytest.mark.parametrize(
    ("select", "labels"),
    [("t=2:4", [2, 3, 4]), ("t=:1", [0, 1]), ("t=9.5:", [10, 11]), ("t=7,3.0,7", [7, 3])],
)
def test_selections_keep_the_positions_of_unlabelled_data(run, pion, select, labels):
    pion.drop_vars("t").mc.to_netcdf("pion.nc")
    found = run.json(f"summary pion.nc --select {select}")
    assert column(found, "at") == [{"t": t} for t in labels]
    assert column(found, "value") == pytest.approx(pion.pion.mean("time").values[labels])


def test_roles_and_settings_by_ensemble(run):
    values = np.random.default_rng(1).normal(size=(2, 3, 100))
    x = xr.DataArray(values, dims=("beta", "stream", "sweep"), coords={"beta": ["a:1", "b"]})
    x.rename("x").mc.to_netcdf("x.nc")
    assert "--time" in run.error("summary x.nc")
    for name in ("x.nc", "x.csv"):
        x.rename("x").to_dataframe().to_csv("x.csv")
        line = f"summary {name} --time sweep --replica stream --ensemble beta"
        found = run.json(f"{line} --window a:1=3 --window b=5")
        assert (column(found, "n_samples"), column(found, "window")) == ([300, 300], [3, 5])
    found = run.json("summary x.nc --time sweep --replica stream --select beta=a:1")
    assert column(found, "value") == pytest.approx([values[0].mean()])
    found = run.json("summary x.nc --sites stream,sweep --window 0")
    assert column(found, "value") == pytest.approx(values.mean(axis=(1, 2)))


def test_jackknife_means(run):
    x = np.random.default_rng(1).normal(size=50)
    np.savetxt("means.txt", (x.sum() - x) / 49)
    found = run.json("summary means.txt --dims time --names x --resampled jackknife")
    assert column(found, "error", "x") == pytest.approx([x.std(ddof=1) / 50**0.5])


def test_text_of_complex_missing_and_hostile_labels(run):
    values = np.random.default_rng(1).normal(size=(200, 2)) * [1, np.nan]
    labels = {"op": ["\x1b[2J", "two\nlines"]}
    data = xr.Dataset({"z": (("time", "op"), values * (1 + 2j)), "a": 0.1}, labels)
    data.mc.to_netcdf("z.nc")
    status, out, _ = run("summary z.nc")
    assert (status, len(out.splitlines())) == (0, 6)
    assert "imag  \\x1b[2J" in out
    assert column(run.json("summary z.nc"), "value")[1] is None
    assert "neither samples nor errors" in run.error("summary z.nc --var z,a")


@pytest.mark.parametrize(
    "name",
    ["o.nc", "o.zarr", "o.csv", "o.tsv.gz", "o.txt", "o.data", "o.qmbf", "o.bin", "o.json.gz"],
)
def test_errors_survive_every_format(run, pion, name):
    if name.endswith("zarr"):
        pytest.importorskip("zarr")
    assert run.json(f"convert pion.nc {name}")["files"] == [name]
    found = run.json(f"summary {name}")
    assert column(found, "error") == pytest.approx(pion.pion.mc.error().values, rel=1e-4)


def test_formats_by_name_and_parts_of_files(run, pion):
    pion.assign(other=-pion.pion).mc.to_netcdf("pion.nc")
    result = run("convert pion.nc o.dat --to qmbf --var other --select t=2:3")
    assert result == (0, "Wrote 'o.dat' as qmbf:\n  other(time: 400, t: 2)\n", "")
    np.testing.assert_allclose(xf.open_dataset("o.dat").data, -pion.pion.sel(t=[2, 3]))
    assert "o.dat'" in run.error("summary o.dat --format qmbf-binary")


def test_ensemble_files(run):
    text = "".join(f"{number}\n" for number in [2, 5, 1, 2, 3, 4, 5, 5, 5, 1, 2, 2])
    Path("a.bse").write_text(text)
    assert run("convert a.bse a.nc").status == run("convert a.nc b.bse").status == 0
    assert Path("b.bse").read_text() == text


def test_plain_hdf5_and_hepdata(run, reference):
    pytest.importorskip("h5py")
    data = reference / "data"
    text = run.json("summary --select t=5:9", data / "etas.data")
    arrays = run.json("summary --select t=5:9 --dims time,t --var etas", data / "etas-Ds.h5")
    assert column(arrays, "error") == pytest.approx(column(text, "error"))
    table = data / "ALEPH_PI_PLUS_MINUS.yaml"
    (want,) = xf.open_dataset(table).mc.error().values()
    found = run.json("summary --asymmetric-errors max", table)
    assert column(found, "error") == pytest.approx(want.values)


@pytest.mark.parametrize(
    ("line", "status", "part"),
    [
        ("summary absent.nc", 1, "'absent.nc': No such file"),
        ("summary .", 1, "'.'"),
        ("summary ''", 2, "not the name of a file"),
        ("summary pion.nc --var pino", 1, "Did you mean 'pion'?"),
        ("summary pion.nc --select x=1", 1, "no dimension 'x'"),
        ("summary pion.nc --select t=99", 1, "no label '99'"),
        ("summary pion.nc --select t=5:2", 1, "no label of 't'"),
        ("summary pion.nc --select t=1:2:3", 1, "not a range"),
        ("summary pion.nc --decimal ,", 1, "--decimal does not apply"),
        ("summary pion.nc --error pion=pion", 1, "plain real numbers"),
        ("summary pion.nc --time sweep", 1, "not a dimension"),
        ("summary pion.nc --bin-size 0", 2, "from 1 up"),
        ("summary pion.nc -S -1", 1, "not negative"),
        ("summary pion.nc -S A=1", 1, "ensemble 'A'"),
        ("summary pion.nc -S 1 -S A=1", 2, "once for each ensemble"),
        ("convert pion.nc out.foo", 2, "--to"),
        ("convert pion.nc pion.nc --select t=1", 2, "is an input"),
        ("convert pion.nc out.nc --to hepdata", 2, "invalid choice"),
        ("convert pion.nc out.csv --time t", 1, "that name is taken"),
        ("mbf pion.nc", 1, "'pion.nc'"),
    ],
)
def test_refusals(run, pion, line, status, part):
    assert part in run.error(line, status=status)


def test_a_conversion_that_fails_leaves_the_old_file(run, pion):
    pion.mc.mean().mc.to_netcdf("means.nc")
    assert "not samples" in run.error("convert means.nc new.nc --sites t")
    Path("old.qmbf").write_text("old")
    assert "holds samples" in run.error("convert means.nc old.qmbf")
    assert Path("old.qmbf").read_text() == "old"
    assert len(list(Path().iterdir())) == 3
