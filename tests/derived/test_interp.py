import numpy as np
import pytest
import xarray as xr

import xcorrfit as xf
from xcorrfit.testing import assert_allclose

METHODS = ["linear", "nearest", "quadratic", "cubic"]


@pytest.fixture
def samples():
    labels = {"x": [0.0, 0.5, 2.0, 3.0, 4.5], "y": [1, 2, 4, 5]}
    mean = xr.DataArray(np.arange(20.0).reshape(5, 4) ** 2, labels, name="f")
    return xf.simulate.chain(50, 0, mean=mean, rng=1).assign_coords(square=mean.x**2)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "at", [0.7, [-1, 0, 1.25, 2.0, 4.5, 9], xr.DataArray([[1.0, 2.2]], {"v": [7, 8]}, ("u", "v"))]
)
def test_agrees_with_xarray_on_each_sample(samples, method, at):
    wanted = samples.interp(x=at, method=method)
    for given in (samples, samples.mc.mean()[::-1]):
        found = given.mc.interp(x=at, method=method)
        assert_allclose(found, wanted, rtol=1e-11)
        assert found.dims == wanted.dims[1:] and found.name == "f"
        xr.testing.assert_allclose(found.square, wanted.square)


def test_several_dimensions(samples):
    assert_allclose(samples.mc.interp({"x": [1, 2.5]}, y=3), samples.interp(x=[1, 2.5], y=3))
    points = {"x": xr.DataArray([1, 2.5], dims="p"), "y": xr.DataArray([1.5, 3], dims="p")}
    found = samples.mc.interp(points)
    assert_allclose(found, samples.interp(points))
    np.testing.assert_array_equal([found.x, found.y], list(points.values()))


def test_positions_that_vary_along_a_batch_are_matched_by_label(samples):
    at = xr.DataArray([0.1, 0.2, 0.3, 2.4], coords={"y": [5, 4, 2, 1]})
    assert_allclose(samples.mc.interp(x=at).sel(y=1), samples.sel(y=1).interp(x=2.4))


@pytest.mark.parametrize("method", METHODS)
def test_nan_points_are_left_out(samples, method):
    holed = samples.where((samples.x != 2) | (samples.y != 4)).where(samples.y != 5)
    found = holed.mc.interp(x=samples.x, method=method)
    assert_allclose(found.sel(y=[1, 2]), samples.sel(y=[1, 2]))
    assert_allclose(
        found.sel(y=4), samples.sel(y=4).drop_sel(x=2).interp(x=samples.x, method=method)
    )
    assert found.sel(y=5).isnull().all()


def test_positions_with_errors():
    x = xr.DataArray(np.arange(5.0), coords={"x": np.arange(5.0)})
    a, at = xf.gaussian("2.0(1)"), xf.gaussian("5.5(2)")
    assert_allclose((a * x**3).mc.interp(x=at, method="cubic", extrapolate=True), a * at**3)
    assert_allclose((1j * a * x).mc.interp(x=at / 2), 1j * a * at / 2)
    ds = xr.Dataset(
        {"m": xf.gaussian(x**2, 0.1), "f": xf.gaussian(x, 0.2), "tag": ("x", list("abcde"))}
    )
    m, f = ds.m.data, ds.f.data
    found = ds.mc.interp(m=at)
    assert list(found) == ["f"]
    assert_allclose(found.f, f[2] + (f[3] - f[2]) * (at.data - m[2]) / (m[3] - m[2]))
    with pytest.raises(xf.DataError, match="'m' has errors"):
        ds.mc.interp(m=1, method="cubic")


def test_datasets(samples):
    ds = xr.Dataset({"f": samples, "plain": 2 * samples.x, "rest": samples.sum("x")})
    assert_allclose(ds.mc.interp(x=[1, 2]), ds.interp(x=[1, 2]))
    assert isinstance(ds.mc.interp(x=1).plain.data, np.ndarray)
    assert_allclose(ds.mc.interp(square=[4, 9]).f.data, ds.f.sel(x=[2, 3]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.mc.interp(), "Say where"),
        (lambda s: s.mc.interp(X=1), "Did you mean 'x'"),
        (lambda s: s.mc.interp(time=1.5), "averaged data"),
        (lambda s: s.mc.interp(x=1, method="pchip"), "unknown"),
        (lambda s: s.mc.interp(x="a"), "real numbers"),
        (lambda s: s.mc.interp(x=[[1]]), "unnamed"),
        (lambda s: s.isel(x=[0, 0, 1]).mc.interp(x=0.2), "repeat"),
        (lambda s: s.isel(x=[0, 1]).mc.interp(x=0.2, method="cubic"), "needs 4 points"),
        (lambda s: s.isel(x=0).mc.interp(x=0.2), "exactly one"),
    ],
)
def test_bad_input(samples, call, message):
    with pytest.raises(xf.DataError, match=message):
        call(samples)
