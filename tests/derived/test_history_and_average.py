import numpy as np
import pytest
import xarray as xr

import xcorrfit as xf
from xcorrfit.testing import assert_allclose


@pytest.fixture
def samples():
    """Two ensembles of different replicas, strides and noise."""
    mean = xr.DataArray([1.0, 2.0], coords={"k": [0, 1]}, name="x")
    a = xf.simulate.chain([400, 300], 1, mean=mean, ensemble="A", rng=1)
    b = xf.simulate.chain([1000], 1, mean=mean, coupling=3, ensemble="B", rng=2)[:, ::2]
    return xr.concat([a, b], "ensemble", join="outer")


def fluctuations(samples):
    return (samples - samples.mean(["replica", "time"])).dropna("time", how="all")


def check(found, wanted):
    xr.testing.assert_allclose(
        found.reset_coords(drop=True), wanted.reset_coords(drop=True), check_dim_order=False
    )


def test_history_of_samples_is_the_centred_samples(samples):
    found = samples.mc.history()
    check(found, fluctuations(samples))
    assert found.dims == ("ensemble", "k", "replica", "time")
    assert (found.source == found.ensemble).all()
    renamed = samples.rename(time="cfg").sel(ensemble="A", replica=0, drop=True)
    assert renamed.mc.history().dims == ("k", "cfg")


def test_history_of_a_derived_quantity(samples):
    c = samples.mc.mean()
    z = c.sel(ensemble="A", drop=True) ** 2 + c.sel(ensemble="B", drop=True) * [0.01, 10]
    a = samples.sel(ensemble="A")
    check(z.mc.history(ensemble="A"), 2 * a.mc.value * fluctuations(a))
    leading = z.mc.history()
    assert list(leading.source) == ["A", "B"]
    np.testing.assert_allclose(leading.mc.error(), z.mc.budget().error.max("source"))
    both = xr.Dataset({"z": z, "i": 1j * z, "plain": 1.0}).mc.history()
    assert list(both) == ["z", "i"] and list(both.z_source) == ["A", "B"]
    check(both.i.sel(part="imag"), leading)


def test_what_has_no_history(samples):
    with pytest.raises(xf.DataError, match="no Monte Carlo chain"):
        xf.gaussian(1, 1).mc.history()
    with pytest.raises(xf.DataError, match="Did you mean 'A'"):
        samples.mc.history(ensemble="a")
    with pytest.raises(xf.DataError, match="master field"):
        xr.DataArray(np.arange(9.0), dims="x").mc.set_dims(sites="x").mc.history()


@pytest.mark.parametrize("settings", [{}, {"S": 0}, {"window": {"A": 10, "B": 4}}])
@pytest.mark.parametrize("scale", [1, 1e-100])
def test_weighted_average_over_ensembles(samples, settings, scale):
    weights = samples.mc.error(**settings) ** -2
    found = (scale * samples).mc.weighted_average(**settings) / scale
    assert_allclose(found, (weights * samples.mc.mean()).sum("ensemble") / weights.sum("ensemble"))
    np.testing.assert_allclose(found.mc.error(), weights.sum("ensemble") ** -0.5)


def test_correlated_estimates_do_not_shrink_the_error():
    x = xf.gaussian("1.0(1)")
    assert_allclose(xr.concat([x, x, x * np.nan], "copy").mc.weighted_average("copy"), x)


def test_weighted_average_of_datasets_with_exact_and_missing_elements(samples):
    c = samples.mc.mean()
    ds = xr.Dataset(
        {
            "c": c.where(c.k == 1),
            "one": (c / c).where(c.k == 9, 1),
            "beta": ("ensemble", [1, 2]),
            "n": 3,
        }
    )
    found = ds.swap_dims(ensemble="beta").mc.weighted_average()
    assert list(found) == ["c", "one", "n"]
    assert_allclose(found.c, c.mc.weighted_average().where(c.k == 1))
    assert_allclose(found.one, 1)
    with pytest.raises(xf.DataError, match="no weight for 'x' at ensemble='B', k=0"):
        c.where(c.ensemble == "A", 1.0).mc.weighted_average()
    with pytest.raises(xf.DataError, match="not a dimension"):
        c.sel(ensemble="A").mc.weighted_average()
