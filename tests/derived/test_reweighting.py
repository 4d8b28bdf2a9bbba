import numpy as np
import pytest
import xarray as xr

import xcorrfit as xf
from xcorrfit.testing import assert_allclose


def chain(n=(300, 200), ensemble="A", rng=1, **options):
    return xf.simulate.chain(n, 0, ensemble=ensemble, rng=rng, **options)


@pytest.fixture
def x():
    return chain(mean=xr.DataArray([1.0, 2.0], coords={"k": [0, 1]}, name="x"))


@pytest.fixture
def w():
    return np.exp(0.3 * chain((300, 300, 300), rng=2))


def linearised(x, w):
    """Samples whose mean and fluctuations are those of the ratio."""
    w = w.where(x.notnull())
    dims = [dim for dim in ("replica", "time") if dim in x.dims]
    ratio = (w * x).mean(dims) / w.mean(dims)
    return ratio + w * (x - ratio) / w.mean(dims)


def test_a_tilted_gaussian_moves_its_mean():
    x = chain(100_000)
    found = x.mc.mean(np.exp(0.5 * x)).mc.summary(S=0)
    error = np.sqrt(1.25 * np.exp(0.25) / 100_000)
    assert float(found.error) == pytest.approx(error, rel=0.03)
    assert abs(found.value - 0.5) < 3 * error


def test_weights_on_more_replicas_and_configurations_are_matched_by_label(x, w):
    x = x.isel(time=slice(None, None, 2)).where(lambda x: (x.k == 0) | (x.time > 50))
    wanted = linearised(x, w)
    for given in (
        w,
        1e-200 * w,
        w[::-1, ::-1].T,
        w.rename(replica="chain", time="draw"),
        w.assign_coords(replica=["0", "1", "2"]),
        w.expand_dims("ensemble"),
        w.drop_vars("ensemble"),
    ):
        assert_allclose(x.mc.mean(given), wanted, rtol=1e-12)
    one = x.sel(replica=1)
    assert_allclose(one.mc.mean(w), linearised(one, w.sel(replica=1)), rtol=1e-12)


def test_several_sets_of_weights_keep_their_labels(x, w):
    power = xr.DataArray([0, 1], coords={"power": [0, 1]})
    found = x.mc.mean(w**power)
    assert_allclose(found.sel(power=0), x)
    assert_allclose(found.sel(power=1), linearised(x, w))


def test_ensembles_datasets_and_settings(x, w):
    other, v = x.assign_coords(ensemble="B"), (1 / w).assign_coords(ensemble="B")
    both, weights = xr.concat([x, other], "ensemble"), xr.concat([v, w], "ensemble")
    ds = xr.Dataset({"x": both.assign_attrs(unit="fm"), "size": 3.0}).mc.configure(window=7)
    found = ds.mc.mean(weights)
    assert_allclose(found.x.sel(ensemble="B"), linearised(other, v))
    assert found.x.unit == "fm" and found["size"] == 3
    assert (found.x.mc.summary().window == 7).all()
    by_beta = both.assign_coords(beta=("ensemble", [5.9, 6.1])).swap_dims(ensemble="beta")
    assert_allclose(by_beta.mc.mean(weights).data, found.x)
    with pytest.raises(xf.DataError, match="Only one of"):
        by_beta.mc.mean(w.drop_vars("ensemble"))


def test_single_precision_and_phases(x, w):
    x, w = (1e30 * x).astype("f4"), (1e30 * w).astype("f4")
    assert_allclose(x.mc.mean(w), linearised(x.astype(float), w.astype(float)), rtol=1e-12)
    phase = np.exp(1e-30j * w.astype(float))
    assert_allclose(x.mc.mean(phase), linearised(x.astype(float), phase), rtol=1e-12)


def test_weights_without_signal_warn(x, w):
    for bad in (np.log(w), w.where(w.time != 5, 1e6), 0 * w):
        with pytest.warns(xf.PropagationWarning, match="mean weight .* 'x' at k=0"):
            x.mc.mean(bad)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x, w: x.mc.mean(w.drop_sel(time=7)), "missing .* replica=0, time=7"),
        (lambda x, w: x.mc.mean(w.where(w.time != 7, np.inf)), "infinite"),
        (lambda x, w: x.where(x.time != 7, np.inf).mc.mean(w * (w.time != 7)), "infinite value"),
        (lambda x, w: x.mc.mean(w.drop_sel(replica=1)), "no weights for replica '1'"),
        (lambda x, w: x.mc.mean(w.sel(replica=0)), "no weights for replica '1'"),
        (lambda x, w: x.mc.mean(w.sel(replica=0, drop=True)), "Only one of"),
        (lambda x, w: x.sel(replica=0, drop=True).mc.mean(w), "Only one of"),
        (lambda x, w: x.sel(replica=0).mc.mean(w.drop_vars("replica")), "Only one of"),
        (lambda x, w: x.mc.mean(w.drop_vars("replica")), "3 entries"),
        (lambda x, w: x.mc.mean(w.isel(replica=[0, 1, 1])), "repeat: '1'"),
        (lambda x, w: x.mc.mean(w.isel(time=[0, 0])), "repeat: 1"),
        (lambda x, w: x.expand_dims("ensemble").mc.mean(w.assign_coords(ensemble="B")), "'A'"),
        (lambda x, w: x.mc.mean(w.mean("time")), "no Monte Carlo time"),
        (lambda x, w: x.mc.mean().mc.mean(w), "Only samples"),
        (lambda x, w: x.mc.configure("jackknife").mc.mean(w), "'jackknife' cannot be reweighted"),
    ],
)
def test_bad_input(x, w, call, message):
    with pytest.raises(xf.DataError, match=message):
        call(x, w)
