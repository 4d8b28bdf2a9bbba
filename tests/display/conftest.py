"""Data and fits that the tests of plots and reports share."""

import numpy as np
import pytest
import xarray as xr

import xcorrfit as xf

MODEL = "A*exp(-E*t)"


@pytest.fixture
def plt():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    pyplot.close("all")
    yield pyplot
    pyplot.close("all")


@pytest.fixture(scope="session")
def c():
    return xf.simulate.correlator(n_t=20, rng=1)


@pytest.fixture(scope="session")
def fit(c):
    return c.mc.fit(MODEL, {"A": 2.0, "E": 0.5}, where="t >= 10")


@pytest.fixture(scope="session")
def scan(c):
    t_min = np.arange(2, 14, 2)
    return c.mc.fit(MODEL, where=c.t >= xr.DataArray(t_min, {"t_min": t_min}))


@pytest.fixture(scope="session")
def shifted_data():
    x = np.arange(6.0)
    y = xr.DataArray(1 + x + [0.3, 0.1, 0.2, 0.4, 0.1, 0.3], {"x": x}, name="y")
    return xf.gaussian(y, 0.1, additive={"tilt": 0.02 * y.x**2, "offset": 0.2})
