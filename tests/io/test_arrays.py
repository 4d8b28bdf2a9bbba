"""gvar's text format and plain HDF5."""

import numpy as np
import pytest
import xarray as xr

import xcorrfit as xf
from xcorrfit._errors import DataError, FileFormatError, LimitError, XcorrfitWarning

GVAR = """\
# three kinds of sample
s 1.1
v 1 2 3.0D0
w [4, 5]
m [[1, 2], [3, 4.5]]
s 0.8
v 4 5 6
w [6 7]
m [[5, 6], [7, 8]]
"""


def test_gvar_text(read):
    ds = read(GVAR)
    assert ds.s.dims == ("time",)
    assert ds.t.values.tolist() == [0, 1, 2]
    np.testing.assert_array_equal(ds.v, [[1, 2, 3], [4, 5, 6]])
    np.testing.assert_array_equal(ds.w, [[4, 5, np.nan], [6, 7, np.nan]])
    np.testing.assert_array_equal(ds.m.isel(time=0), [[1, 2], [3, 4.5]])
    assert read(GVAR, dims={"w": ("time", "p")}).w.sizes == {"time": 2, "p": 2}
    xr.testing.assert_identical(read("Correlators of run 7\n" + GVAR), ds)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("v 4 5 6", "v 4 5", "2 values in line 7, but 3"),
        ("s 1.1", "s 1.x", "'1.x' in line 2"),
        ("[7, 8]]", "[7]]", "brackets in line 9"),
        ("[6 7]", "[6, __import__('os')]", "line 8 is not a number"),
    ],
)
def test_gvar_faults(read, old, new, message):
    with pytest.raises(FileFormatError, match=message):
        read(GVAR.replace(old, new))


def test_tags_with_unequal_numbers_of_samples_are_reported(read):
    with pytest.warns(XcorrfitWarning, match="'s' has 3"):
        assert read(GVAR + "s 0.9\n").v.count() == 6


def test_gvar_reads_what_we_write(read, tmp_path):
    gv = pytest.importorskip("gvar")
    ds = read(GVAR).drop_vars("w")
    ds.mc.to_file(tmp_path / "a.data")
    xr.testing.assert_identical(xf.open_dataset(tmp_path / "a.data"), ds)
    theirs = gv.dataset.Dataset(str(tmp_path / "a.data"))
    for name in ds:
        np.testing.assert_array_equal(theirs[name], ds[name])


def test_replicas_are_not_joined_into_one_chain(tmp_path):
    with pytest.raises(DataError, match="one chain"):
        xr.DataArray(np.ones((2, 5)), dims=("replica", "time")).mc.to_file(tmp_path / "a.data")


def test_reference_files(reference):
    pytest.importorskip("h5py")
    text = xf.open_dataset(reference / "data" / "etas.data")
    numbers = np.loadtxt(reference / "data" / "etas.data", usecols=range(1, 65))
    np.testing.assert_array_equal(text.etas.transpose("time", "t"), numbers)
    binary = xf.open_dataset(reference / "data" / "etas-Ds.h5", dims=("time", "t"))
    assert binary.sizes == {"time": 225, "t": 64}
    assert binary["3ptT15"].count() == 225 * 16


@pytest.fixture
def plain(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "plain", "w") as file:
        file["run/c"] = np.arange(6.0).reshape(3, 2).astype(">f8")
        file["run/c"].attrs["kappa"] = 0.125
        file["run/z"] = np.array([(1, 2), (3, 4), (5, 6)], dtype=[("re", "f8"), ("im", "f8")])
        file["note"] = "é"
    return tmp_path / "plain"


def test_hdf5(plain):
    ds = xf.open_dataset(plain)
    assert ds["run/c"].dims == ("dim_0", "dim_1")
    assert ds["note"].item() == "é"
    ds = xf.open_dataset(plain, group="run", dims=("time", "t"))
    assert (ds.c.dims, ds.c.attrs) == (("time", "t"), {"kappa": 0.125})
    assert ds.z.values.tolist() == [1 + 2j, 3 + 4j, 5 + 6j]
    with pytest.raises(DataError, match="needs 2 different names"):
        xf.open_dataset(plain, dims="time")
    with pytest.raises(FileFormatError, match="Did you mean 'run'"):
        xf.open_dataset(plain, group="runs")


def test_hdf5_stays_within_its_file_and_its_size(plain, tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "a", "w") as file:
        file["x"], file["link"] = [1.0], h5py.ExternalLink(plain, "run/c")
    assert list(xf.open_dataset(tmp_path / "a")) == ["x"]
    with h5py.File(tmp_path / "a", "w") as file:
        file.create_dataset("x", (10**6, 10**6), "f8", chunks=(10, 10))
    with pytest.raises(LimitError):
        xf.open_dataset(tmp_path / "a")
