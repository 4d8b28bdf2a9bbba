import numpy as np
import pytest
import xarray as xr

import xcorrfit as xf


def test_closed_forms():
    common = xf.gaussian(0, 0.1)
    x, y = xf.gaussian(2, 0.2) + common, xf.gaussian(4, 0.3) + common
    assert float(xf.bias(np.exp, x)) == pytest.approx(np.exp(2) * 0.05 / 2)
    assert float(xf.bias(np.divide, x, y)) == pytest.approx(2 * 0.1 / 4**3 - 0.01 / 4**2)
    assert float(xf.bias(lambda x, k, y: k * x - y, x, 3, y)) == 0
    assert float(xf.bias(lambda z: abs(z) ** 2, x + 1j * y)) == pytest.approx(0.05 + 0.1)
    assert complex(xf.bias(np.square, x + 1j * y)) == pytest.approx(0.05 - 0.1 + 0.02j)
    assert float(xf.bias(np.square, xf.gaussian(0, 0.1).data)) == pytest.approx(0.01)


def test_labels_settings_and_nan():
    samples = xf.simulate.correlator(n_t=6, rng=1).where(lambda c: c.t != 1)
    for settings in ({}, {"S": 0}):
        relative = (samples.mc.error(**settings) / samples.mc.value) ** 2
        found = xf.bias(lambda c: np.log(c / c.shift(t=-1)), samples, **settings)
        xr.testing.assert_allclose(found, (relative.shift(t=-1) - relative) / 2, atol=0, rtol=1e-10)
    both = xf.bias(lambda ds: ds**2, xr.Dataset({"c": samples, "x": samples.t * 1.0}))
    np.testing.assert_allclose(both.c, samples.mc.error() ** 2)
    assert not both.x.any()


def test_the_jackknife_finds_the_same_bias():
    samples = xf.simulate.chain(2000, 0, mean=xr.DataArray([1.0, 2.0], dims="k"), rng=1)

    def f(c):
        return np.exp(c.isel(k=0)) / c.isel(k=1)

    left_out = (samples.sum("time") - samples) / 1999
    jackknife = 1999 * (f(left_out).mean() - f(samples.mean("time")))
    assert float(xf.bias(f, samples, S=0)) == pytest.approx(float(jackknife), rel=2e-3)


def test_bad_input():
    x = xf.gaussian("1.0(1)")
    with pytest.raises(xf.DataError, match="No argument has errors"):
        xf.bias(np.exp, 1.0)
    with pytest.raises(xf.ModelError, match="not among its arguments"):
        xf.bias(lambda y: x * y, x)
    with pytest.raises(xf.ModelError, match="must return"):
        xf.bias(lambda y: [y, y], x)
    with pytest.raises(TypeError, match="tau_exp"):
        xf.bias(np.exp, x, tauexp=1)
