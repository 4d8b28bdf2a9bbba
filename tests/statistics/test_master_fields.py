import itertools

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter

import xcorrfit as xf  # noqa: F401
from xcorrfit._errors import AutocorrelationWarning, DataError


def fields(count, shape, width, seed=0):
    """Smoothed white noise, whose mean has the error 1/√sites, as has that of the noise."""
    noise = np.random.default_rng(seed).normal(size=(count, *shape))
    sites = list("wxyz"[: len(shape)])
    smooth = gaussian_filter(noise, [0] + [width] * len(shape), mode="wrap")
    return xr.DataArray(smooth, dims=["k", *sites]).mc.set_dims(sites=sites)


def test_reference(reference, expected):
    case = expected["master_field"]
    values = np.loadtxt(reference / "data" / case["file"]).reshape(32, 32, 32)
    field, wanted = (
        xr.DataArray(values, dims=list("xyz")).mc.set_dims(sites=list("xyz")),
        case["results"],
    )
    assert_allclose(field.mc.value, wanted["value"], 1e-9)
    pair = field * xr.DataArray([1, -2], dims="k")
    for label, error in wanted["error"].items():
        radius = int(label.split()[1])
        assert_allclose(field.mc.summary(window=radius).error, error, 1e-9)
        for method in "scaled", "window":
            assert_allclose(
                pair.mc.cov("k", method, window=radius), np.outer([1, -2], [1, -2]) * error**2, 2e-9
            )
    found = field.mc.summary()
    assert found.reliable
    assert abs(found.error - wanted["error_pyobs_automatic_radius"]) < found.error_of_error / 2


@pytest.mark.filterwarnings("ignore:.*too small for its correlation length")
@pytest.mark.parametrize("shape", [(41,), (12, 9), (8, 6, 7), (6, 5, 6, 5)])
def test_the_sum_over_a_ball_in_any_dimension(shape):
    x = fields(2, shape, 0.7)
    axes = tuple(range(1, x.ndim))
    delta, wanted = x.values - x.values.mean(axes, keepdims=True), np.zeros((2, 2))
    for shift in itertools.product(range(-2, 3), repeat=len(shape)):
        if np.dot(shift, shift) <= 4:
            wanted += (
                np.tensordot(delta, np.roll(delta, shift, axes), (axes, axes)) / delta[0].size ** 2
            )
    for data in x, x.transpose(*x.dims[::-1]), x.mc.mean():
        assert_allclose(data.mc.cov("k", "window", window=2), wanted, 1e-11)
        assert_allclose(data.mc.error(window=2) ** 2, np.diag(wanted), 1e-11)


@pytest.mark.parametrize(
    ("shape", "width"), [((4096,), 3), ((96, 96), 1.5), ((28, 28, 28), 1), ((14,) * 4, 0.6)]
)
def test_the_automatic_radius_finds_the_exact_error(shape, width):
    found = fields(20, shape, width).mc.summary()
    assert found.reliable.all()
    assert found.error.mean() == pytest.approx(np.prod(shape) ** -0.5, 0.06)


def test_independent_fields_are_replicas():
    found = fields(16, (48, 48), 1).mc.set_dims(replica="k").mc.summary()
    assert found.n_samples == 16 * 48**2
    assert found.error == pytest.approx(1 / (4 * 48), 0.1)


def test_a_small_field_is_flagged_as_a_field():
    with pytest.warns(
        AutocorrelationWarning, match=r"master field is too small.*144 sites"
    ) as caught:
        assert not fields(3, (12, 12), 2).mc.summary().reliable.any()
    assert "chain" not in str(caught[0].message)


def test_what_a_field_cannot_do():
    x = fields(1, (32, 32), 0.5)
    with pytest.raises(DataError, match="no tau_exp"):
        x.mc.error(tau_exp=3)
    with pytest.raises(DataError, match=r"wraps round.*at most 16"):
        x.mc.error(window=17)
    with pytest.raises(DataError, match="no lags"):
        x.mc.autocorrelation()
    with pytest.raises(DataError, match=r"set_dims\(replica='time'\)"):
        x.rename(k="time").mc.error()
    x[0, 3, 4] = np.nan
    with pytest.raises(DataError, match=r"every site.*w=3, x=4"):
        x.mc.error()
