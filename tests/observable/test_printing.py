"""The notation 0.41623(12), alone and in xarray's reprs."""

import numpy as np
import pytest
import xarray as xr

import xcorrfit as xf
from xcorrfit._observable import printing
from xcorrfit._observable.notation import read_with_error, with_error


@pytest.mark.parametrize(
    ("value", "error", "digits", "text"),
    [
        (0.416234, 0.000123, 2, "0.41623(12)"),
        (0.03192, 0.000098, 1, "0.0319(1)"),
        (1.0, 0.0996, 2, "1.00(10)"),
        (12.34, 1.23, 2, "12.3(1.2)"),
        (-1234.5, 321, 2, "-1230(320)"),
        (-0.001, 0.5, 1, "0.0(5)"),
        (1.234e-20, 5.6e-22, 2, "1.234(56)e-20"),
        (6.02e23, 1e21, 1, "6.02(1)e+23"),
        (1.5, 0, 2, "1.5(0)"),
        (1.5, np.nan, 2, "1.5(nan)"),
        (1.5, np.inf, 2, "1.5(inf)"),
        (np.inf, 1, 2, "inf(1)"),
        (np.nan, 1, 2, "nan"),
        (1.0, 1e-30, 2, "1.0 ± 1e-30"),
    ],
)
def test_notation(value, error, digits, text):
    assert with_error(value, error, digits) == text


def test_what_is_written_can_be_read():
    rng = np.random.default_rng(6)
    for _ in range(500):
        error, digits = 10 ** rng.uniform(-250, 250), int(rng.integers(1, 10))
        value = error * rng.normal() * 10 ** rng.uniform(-3, 15)
        found = read_with_error(with_error(value, error, digits))
        assert found == pytest.approx((value, error), rel=1e-15, abs=5.01 * error / 10**digits)


def test_reprs_of_xarray():
    x = xf.gaussian(["0.41623(12)", "12.3(1.2)"]).rename("E")
    for obj in (x, x[0], x.to_dataset(), xr.DataArray([1, 2]).assign_coords(E=x)):
        assert "0.41623(12)" in repr(obj)
        assert obj._repr_html_().count("0.41623(12)") >= 2  # the preview and the expanded data
    assert repr(x.data) == "[0.41623(12), 12.3(1.2)]"
    assert repr((x[0] - 1j * x[1]).data) == "0.41623(12)-12.3(1.2)j"
    assert repr(x[:0].data) == "[]"


def test_errors_that_are_not_finite():
    with pytest.warns(xf.PropagationWarning):
        x = np.sqrt(xf.gaussian([0.0, np.nan, 4, 9], [0.1, 0.1, 0, 0.6]))
    assert repr(x.data) == "[0(inf), nan, 2(0), 3.00(10)]"


def test_settings_of_the_observable_are_used():
    chain = xf.simulate.chain(2000, 8.0, mean=1.0, rng=7)
    naive = with_error(float(chain.mean()), float(chain.std(ddof=1)) / np.sqrt(2000))
    assert f"{chain.mc.configure(S=0).mc.mean():2}" == naive != f"{chain.mc.mean():2}"


def test_a_format_for_plain_numbers_is_refused():
    with pytest.raises(ValueError, match="digits of the error"):
        format(xf.gaussian("1.0(1)"), ".3f")


@pytest.mark.parametrize("shape", [(2**16,), (256, 256), (16,) * 4, (2,) * 16])
def test_only_what_is_shown_is_analysed(shape, monkeypatch):
    sizes, errors_of = [], printing.errors_of
    monkeypatch.setattr(printing, "errors_of", lambda a: sizes.append(a.size) or errors_of(a))
    x = xf.gaussian(np.arange(2.0**16).reshape(shape), 0.5)
    for text in (repr(x), x._repr_html_(), repr(x.to_dataset(name="x"))):
        assert "0.00(50)" in text and "..." in text
    assert max(sizes) < 100
    assert len(shape) > 4 or "65535.00(50)" in repr(x.data)
