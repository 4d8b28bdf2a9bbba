"""Files of every released format version open whole. The samples are never written again.

Both samples of version 1 were made from `data()`: observable.nc by ``observable().mc.to_netcdf``,
and fit.nc by ``fit().to_netcdf``.
"""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xcorrfit as xf
from xcorrfit._observable.records import FORMAT_VERSION

HERE = Path(__file__).parent
T = xr.DataArray([1, 2, 3, 4], {"t": [1, 2, 3, 4]})


def data():
    """Two ensembles with two replicas and a hole; arithmetic stands in for random numbers."""
    noise = (np.arange(2 * 2 * 40 * 4) ** 2 * 7919 % 1009 / 1009 - 0.5).reshape(2, 2, 40, 4)
    noise[1, 0, 5] = np.nan
    coords = {"ensemble": ["A", "B"], "replica": ["r0", "r1"], "time": 2 * np.arange(40), "t": T.t}
    samples = np.exp(-0.3 * T) * (1 + 0.1 * xr.DataArray(noise, coords))
    return samples.rename("c").assign_attrs(units="a", smeared=True).mc.configure(S=1.5)


def observable():
    z = xf.gaussian(2.0, 0.01, multiplicative={"scale": 0.02}, name="Z")
    c = data().mc.mean().assign_attrs(units="a", smeared=True)
    return xr.Dataset({"c": c, "renormalised": c * z, "phase": np.exp(1j * c.sel(t=1, drop=True))})


def fit():
    return data().mc.fit(
        "A*exp(-E*t) + b[0] + b[1]*t",
        {"A": xr.DataArray([1.0, 1.0], {"ensemble": ["A", "B"]})},
        over=["ensemble", "t"],
        priors={"b[0]": "0.00(1)"},
        fixed={"b[1]": xf.gaussian("0.000(1)", name="slope")},
    )


def test_each_version_has_its_samples():
    for version in range(1, FORMAT_VERSION + 1):
        assert {p.name for p in (HERE / f"format_{version}").iterdir()} >= {
            "fit.nc",
            "observable.nc",
        }


def test_an_observable_of_version_1():
    saved = xf.open_dataset(HERE / "format_1" / "observable.nc")
    xf.testing.assert_allclose(saved, observable(), rtol=1e-10)
    assert saved.c.attrs == {"units": "a", "smeared": True}
    xr.testing.assert_allclose(saved.c.mc.summary(), data().mc.summary())


@pytest.mark.parametrize("opened", [xr.load_dataset, xf.open_dataset])
def test_a_fit_of_version_1(opened):
    saved, fresh = opened(HERE / "format_1" / "fit.nc"), fit()
    numbers = [
        name for name in saved.data_vars if saved[name].dtype.kind == "f" and name != "start"
    ]
    xr.testing.assert_allclose(saved[numbers], fresh[numbers], rtol=1e-6, atol=1e-12)
    np.testing.assert_allclose(
        saved.mc.params.A.mc.error(), saved.error.sel(param=["A[A]", "A[B]"])
    )
    # The difference has the right error only if the saved fit is still correlated with the data.
    errors = [(own.mc.predict() - observable().c).mc.error() for own in (saved, fresh)]
    xr.testing.assert_allclose(*errors, rtol=1e-6)
    assert "A[B]" in str(saved.mc.report())
