import json

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xcorrfit as xf
from xcorrfit import from_pyerrors

pytestmark = pytest.mark.filterwarnings("ignore::xcorrfit.AutocorrelationWarning")


@pytest.fixture(scope="module")
def pe():
    return pytest.importorskip("pyerrors")


def errors(obs):
    def error(o):
        o.gamma_method()
        return o.dvalue

    return np.vectorize(error, otypes=[float])(obs)


def chain(seed, n=300):
    return 1 + 0.1 * np.convolve(np.random.default_rng(seed).normal(size=n + 2), [1, 1, 1], "valid")


@pytest.fixture(scope="module")
def objects(pe):
    a = [pe.Obs([chain(i)], ["A|r1"], idl=[range(2, 602, 2)]) for i in range(4)]
    holes = pe.Obs([chain(9)], ["B"], idl=[[*range(100), *range(110, 310)]])
    z = pe.cov_Obs([1.0, 2.0], [[0.04, 0.01], [0.01, 0.09]], "Z")
    matrix = np.array(a).reshape(2, 2)
    return {
        "scalar": a[0] * holes * z[0] + z[1],
        "list": [x * z[1] for x in a],
        "array": matrix,
        "corr": pe.Corr(a[:3], padding=[0, 1]),
        "matrix": pe.Corr([matrix, 2 * matrix]),
        "nested": {"reweighted": pe.reweight(a[0], [a[1]])[0], "beta": 5.3},
    }


def test_pcac(reference, expected):
    case = expected["pcac"]
    f_a, f_p = (xf.open_dataset(reference / "data" / n, dims="t").data for n in case["file"])
    mass = ((f_a.shift(t=-1) - f_a.shift(t=1)) / (4 * f_p)).sel(t=slice(1, 20))
    assert_allclose(mass.mc.value, case["results"]["value"], rtol=case["rtol"])
    assert_allclose(mass.mc.error(), case["results"]["error"], rtol=case["rtol"])


def test_sfqcd(reference, expected):
    case = expected["sfqcd"]
    summary = xf.open_dataset(reference / "data" / case["file"]).data.mc.summary()
    for name, value in case["results"].items():
        assert_allclose(summary[name], value, rtol=case["rtol"])


@pytest.mark.parametrize("route", ["file", "memory"])
def test_from_pyerrors(pe, objects, tmp_path, route):
    if route == "file":
        pe.input.json.dump_dict_to_json(objects, str(tmp_path / "a"))
        ds = xf.open_dataset(tmp_path / "a.json.gz")
        assert ds.attrs == {"nested/beta": 5.3}
    else:
        ds = from_pyerrors(objects)
    for name in ("scalar", "list", "array"):
        assert_allclose(ds[name].mc.error(), errors(objects[name]), rtol=1e-10)
    assert ds.matrix.dims == ("t", "operator", "operator_2")
    assert_allclose(ds.corr.mc.error()[:3], errors([objects["corr"][t] for t in range(3)]))
    assert np.isnan(ds.corr.mc.value[3])
    assert ds["nested/reweighted"].attrs == {"reweighted": True}
    theirs = objects["scalar"] - objects["list"][0]
    separate = from_pyerrors(objects["list"][0])
    assert_allclose((ds.scalar - separate).mc.error(), errors(theirs), rtol=1e-10)


def test_replicas_fluctuate_about_their_common_mean(pe, tmp_path):
    data = np.array([chain(0), chain(1) + 0.05])
    samples = xr.DataArray(data, {"replica": ["r1", "r2"], "time": np.arange(1, 301)})
    mean = samples.assign_coords(ensemble="A").mc.mean()
    obs = pe.Obs(list(data), ["A|r1", "A|r2"])
    assert (from_pyerrors(obs) - mean).mc.error(S=0) < 1e-15
    back = mean.mc.to_pyerrors()
    assert_allclose(errors(back), errors(obs), rtol=1e-12)
    assert_allclose(back.r_values["A|r2"], data[1].mean())


def test_complex_objects(pe, objects):
    a, b = objects["array"][0]
    z = from_pyerrors([pe.CObs(a, b), a], dims="i")
    assert_allclose(z.imag.mc.error(), [errors(b), 0])


def test_pyerrors_gets_its_own_objects_back(objects):
    back = from_pyerrors(objects).mc.to_pyerrors()
    assert errors(back["scalar"] - objects["scalar"]) < 1e-12
    assert errors(back["matrix"][1] - objects["matrix"][1]).max() < 1e-12
    assert back["corr"][3] is None
    assert back["nested/reweighted"].reweighted


@pytest.fixture
def ours():
    data = np.array([[chain(3 * e + t) for t in range(3)] for e in range(2)])
    data[1, 2, 200:] = np.nan
    samples = xr.DataArray(data, {"ensemble": ["A", "B"], "t": [0, 1, 2], "time": np.arange(300)})
    z = xf.gaussian(2.0, 0.01, multiplicative={"a|b": 0.02}, name="Z 100%")
    c = samples.mc.mean() * z
    return xr.Dataset({"c": c, "sum": c.sum("ensemble").isel(t=0, drop=True), "z": z, "L": 24})


def test_pyerrors_reads_what_we_write_with_equal_errors(pe, ours, tmp_path):
    ours.mc.to_file(tmp_path / "a.json.gz")
    theirs = pe.input.json.load_json_dict(str(tmp_path / "a"), verbose=False)
    c = np.array([list(row) for row in theirs["c"]])
    assert_allclose(errors(c), ours.c.mc.error(), rtol=1e-10)
    ratio = ours["sum"] / ours.z
    assert_allclose(errors(theirs["sum"] / theirs["z"]), ratio.mc.error(), rtol=1e-10)
    ours.c.sel(ensemble="A").mc.to_file(tmp_path / "b.json.gz")
    assert isinstance(pe.input.json.load_json(str(tmp_path / "b"), verbose=False), pe.Corr)
    assert (from_pyerrors(theirs["sum"]) - ours["sum"]).mc.error(S=0) < 1e-15


def test_our_own_file_keeps_labels_and_settings(ours, tmp_path):
    ours = ours.mc.configure(window=7).assign_attrs(flag=True)
    ours.mc.to_file(tmp_path / "a.json")
    back = xf.open_dataset(tmp_path / "a.json")
    xr.testing.assert_identical(back.mc.value, ours.mc.value)
    xr.testing.assert_allclose(back.c.mc.summary(), ours.c.mc.summary())
    assert (back.c - ours.c).mc.error(S=0).max() < 1e-15


def test_what_pyerrors_cannot_hold_is_refused(tmp_path):
    samples = xr.DataArray(chain(0), dims="time")
    with pytest.raises(xf.DataError, match="only plain chains"):
        samples.mc.configure(resampled="bootstrap").mc.to_file(tmp_path / "a.json")
    with pytest.raises(xf.DataError, match="whole configuration numbers"):
        samples.assign_coords(time=np.arange(300) / 2).mc.to_file(tmp_path / "a.json")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"type": "Matrix"}, "none of pyerrors' types"),
        ({"type": "List", "layout": "3"}, "does not follow"),
        ({"data": [{"id": "A"}]}, "'replica'"),
        (
            {"data": [{"id": "A", "replica": [{"name": "A", "deltas": [[3, 1], [3, -1]]}]}]},
            "3 is rep",
        ),
        ({"data": [{"id": "A", "replica": [{"name": "A", "deltas": [[3, None]]}]}]}, "not finite"),
        ({"cdata": [{"id": "Z", "cov": [-1.0], "grad": [[1.0]]}]}, "positive semidefinite"),
    ],
)
def test_faults_are_named(read, change, message):
    with pytest.raises(xf.XcorrfitError, match=message):
        read(json.dumps({"obsdata": [{"type": "Obs", "value": [1.0], **change}]}))


@pytest.mark.parametrize(
    "replicas",
    [
        {2: range(300), 10: range(250), 1: range(100)},
        {"b": range(0, 600, 2), "a": range(0, 600, 4)},
        {"r": [*range(-50, 100), *range(120, 200)]},
    ],
)
def test_irregular_chains_keep_their_errors(pe, tmp_path, replicas):
    parts = []
    for seed, (name, times) in enumerate(replicas.items()):
        x = chain(seed, len(times))
        parts.append(xr.DataArray([x - x.mean()], {"replica": [name], "time": list(times)}))
    mean = xr.concat(parts, "replica", join="outer").mc.mean()
    mean.mc.to_file(tmp_path / "a.json.gz")
    theirs = pe.input.json.load_json(str(tmp_path / "a"), verbose=False)
    assert_allclose(errors(theirs), mean.mc.error(), rtol=1e-12)
    assert (from_pyerrors(theirs) - mean).mc.error(S=0) < 1e-15
