"""Jacobians stay in proportion to the data, and projection changes no result."""

import numpy as np
import pytest
import xarray as xr
from observable.twins import check

import xcorrfit as xf
from xcorrfit._observable import projection

N = 3000
LINEAR = {
    "centred": lambda x: x - x.mean("site"),
    "centred twice": lambda x: (y := x - x.mean("site") / 2) - y.mean("site") / 3,
    "filled": lambda x: x.where(x.site % 2 == 0, x.mean("site")),
    "padded": lambda x: xr.concat([x, x.sum("site").expand_dims(site=range(N, 2 * N))], "site"),
    "outer product": lambda x: xr.dot(x.sum("site"), 1.0 * x.site, dim=[]),
    "groups": lambda x: (g := x.assign_coords(g=x.site % 3).groupby("g")) - g.mean(),
    "running sum": lambda x: x.cumsum("site"),
}


@pytest.fixture(scope="module")
def samples():
    data = np.random.default_rng(8).normal(1, 1, (40, N))
    return xr.DataArray(data, {"time": range(40), "site": range(N)})


@pytest.mark.parametrize("name", LINEAR)
def test_filled_rows_are_projected(samples, name):
    result = LINEAR[name](samples.mc.mean())
    assert result.data.jacobian.nnz < 40 * result.size
    assert result.data.columns.size < 1.1 * N
    wanted = LINEAR[name](samples).mc.error(S=0)
    np.testing.assert_allclose(result.mc.error(S=0), wanted, rtol=1e-10)


def test_projection_of_a_gaussian_input():
    x = xf.gaussian(xr.DataArray(np.zeros(N), dims="site"), 1.0)
    centred = x - x.mean("site")
    assert centred.data.jacobian.nnz == 2 * N
    np.testing.assert_allclose(centred.mc.error(), np.sqrt(1 - 1 / N))
    np.testing.assert_allclose(centred[:3].mc.cov("site"), np.eye(3) - 1 / N, atol=1e-14)
    np.testing.assert_allclose(x.cumsum("site").mc.error(), np.sqrt(1 + np.arange(N)))


def test_projection_of_complex_and_missing_elements():
    rng = np.random.default_rng(9)
    z = xr.DataArray(rng.normal(size=(2, 700)) + 1j * rng.normal(size=(2, 700)))
    z[0, 5] = np.nan
    check(lambda z: (z / (1 + z.mean("dim_1", skipna=False)), z.cumsum("dim_1")), z)


def test_arithmetic_does_not_read_the_samples(samples):
    c = samples[:, :100].mc.mean()
    mixing = np.random.default_rng(10).normal(size=(100, 100))
    result = mixing @ (mixing @ np.log(abs(c / c.shift(site=-1, fill_value=1))).data)
    assert result.columns.blocks == c.data.columns.blocks


def test_each_ensemble_adds_its_own_entries(samples):
    many = samples[:, :240].data.reshape(40, 30, 8)
    c = xr.DataArray(many, dims=("time", "ensemble", "t")).mc.mean()
    assert (c / c.roll(t=1)).data.jacobian.nnz == 2 * c.size


def test_a_jacobian_too_large_for_memory_is_refused(samples, monkeypatch):
    monkeypatch.setattr(projection, "JACOBIAN_ENTRIES", 10**6)
    with pytest.raises(xf.LimitError, match="to the samples"):
        np.fft.fft(samples.mc.mean().data)
