"""Samples that were combined with an observable before their mean was taken."""

import numpy as np
import pytest
import xarray as xr

import xcorrfit as xf
from xcorrfit.testing import assert_allclose

Z = xf.gaussian("0.750(20)", name="Z")
MEAN = xr.DataArray([3.0, 2.0, 1.0], {"t": [0, 1, 2]})


@pytest.fixture(scope="module")
def x():
    return xf.simulate.chain([900, 700], 2, mean=MEAN, ensemble="A", rng=1)


KINDS = {
    "ragged replicas": lambda x: x,
    "complex": lambda x: x + 1j * x**2,
    "another name": lambda x: x.rename(time="sweep").mc.set_dims(time="sweep"),
    "settings": lambda x: x.mc.configure(S=0),
    "jackknife": lambda x: x.mc.jackknife(bin_size=10),
    "ensembles": lambda x: xr.concat([x, (x**2).assign_coords(ensemble="B")], "ensemble"),
}


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_a_factor_commutes_with_the_mean(x, kind):
    samples = kind(x)
    found, wanted = (Z * samples).mc.mean(), Z * samples.mc.mean()
    assert_allclose(found, wanted, rtol=1e-10)
    np.testing.assert_allclose(found.mc.error(), wanted.mc.error(), rtol=1e-10)


def test_functions_of_samples_and_their_own_mean(x):
    mean = x.mc.mean()
    assert_allclose(((x - mean) ** 2).mc.mean(), (x**2).mc.mean() - mean**2, rtol=1e-9)
    assert_allclose((x / mean[0]).mc.mean()[1:], (mean / mean[0])[1:], rtol=1e-9)


def test_a_dataset_with_plain_samples_beside_them(x):
    found = xr.Dataset({"a": Z * x, "b": x}).mc.mean()
    assert_allclose(found.a, Z * x.mc.mean(), rtol=1e-10)
    assert_allclose(found.b, x.mc.mean(), rtol=1e-10)


def test_what_needs_samples_says_to_take_the_mean(x):
    with pytest.raises(xf.DataError, match=r"samples along 'time' combined.*\.mc\.mean\(\) first"):
        (Z * x).mc.fit("m + b*t")
    with pytest.raises(xf.DataError, match=r"binned\. For observables use \.mc\.mean\(\)"):
        (Z * x).mc.bin(5)


def test_data_along_a_physical_time_stay_as_they_are():
    series = Z * xf.gaussian(xr.DataArray(np.arange(30.0), {"time": np.arange(30)}), 0.1)
    assert_allclose(series.mc.mean(), series)
    assert series.mc.fit("b*time").value.item() == pytest.approx(0.75)


def test_undeclared_resamples_are_not_advised_to_be_a_chain(x):
    fit = x.mc.fit("m + b*t", resample=xf.resampling.Jackknife(bin_size=20, progress=False))
    with pytest.raises(xf.DataError, match=r"configure\(resampled=.*resampled_error"):
        fit.resampled.mc.mean()
