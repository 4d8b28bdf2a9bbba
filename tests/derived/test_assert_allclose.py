import pytest
import xarray as xr

import xcorrfit as xf
from xcorrfit.testing import assert_allclose


@pytest.fixture
def samples():
    return xf.simulate.correlator(200, n_t=4, ensemble="A", rng=1)


def test_equal_things_pass(samples):
    c = samples.mc.mean()
    assert_allclose(samples, c)
    assert_allclose((3 * samples).mc.mean(), 3 * c, rtol=1e-12)
    assert_allclose(c.shift(t=1), c.shift(t=1))
    assert_allclose((1j * c).data, 1j * c)
    assert_allclose(c / c, 1, atol=1e-15)
    assert_allclose(c.mc.configure(S=1), c.mc.configure(S=3))
    outer = c * c.rename(t="u") ** 2
    assert_allclose(outer, outer.T)
    assert_allclose(xr.Dataset({"c": samples, "tag": "x"}), xr.Dataset({"c": c, "tag": "x"}))


@pytest.mark.parametrize("scale", [1, 1e-30])
@pytest.mark.parametrize(
    "change",
    [
        lambda s: s.copy(data=s.data[::-1]),
        lambda s: s.assign_coords(ensemble="B"),
        lambda s: s.assign_coords(time=s.time + 1),
        lambda s: 2 * s.mean("time") - s,
        lambda s: s.mean("time"),
    ],
)
def test_equal_values_and_errors_are_not_enough(samples, change, scale):
    with pytest.raises(AssertionError, match=r"fluctuations differ in 4 of 4 .* t=0"):
        assert_allclose(change(scale * samples), scale * samples)


def test_tolerance_of_fluctuations_is_relative_to_the_error():
    x = xf.gaussian(1e6, 1.0)
    y = x + xf.gaussian(0, 1e-4, name="extra")
    assert_allclose(y, x, rtol=2e-4)
    with pytest.raises(AssertionError, match="Only one of them depends on 'extra'"):
        assert_allclose(y, x, rtol=5e-5)
    with pytest.raises(AssertionError, match="fluctuations"):
        assert_allclose(x + 1j * (y - x), x)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c + 1e-3 * (c.t == 2), r"values differ in 1 of 4 .* t=2"),
        (lambda c: c.where(c.t > 0), "nan is not"),
        (lambda c: c.assign_coords(t=c.t + 1), "labels along 't'"),
        (lambda c: c[:2], "dimensions differ"),
        (lambda c: c[:2].data, "shapes differ"),
        (lambda c: c.to_dataset(), "Dataset"),
    ],
)
def test_messages(samples, change, message):
    with pytest.raises(AssertionError, match=message):
        assert_allclose(change(samples.mc.mean()), samples)


def test_every_failing_variable_is_named(samples):
    ds = xr.Dataset({"a": samples, "b": samples})
    with pytest.raises(AssertionError, match=r"(?s)'a'.*'b'"):
        assert_allclose(ds, 2 * ds)
    with pytest.raises(AssertionError, match="has 'b'"):
        assert_allclose(ds[["a"]], ds)
