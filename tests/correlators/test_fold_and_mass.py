import numpy as np
import pytest
import xarray as xr

import xcorrfit as xf
from xcorrfit.testing import assert_allclose

FORMS = {
    "log": lambda m, t, period: np.exp(-m * t),
    "cosh": lambda m, t, period: np.exp(-m * t) + np.exp(-m * (period - t)),
    "sinh": lambda m, t, period: np.exp(-m * t) - np.exp(-m * (period - t)),
}


def times(labels):
    return xr.DataArray(np.asarray(labels), coords={"t": labels})


def samples(n_t=8, ensemble="A", rng=1):
    return xf.simulate.correlator([200, 150], n_t=n_t, periodic=True, ensemble=ensemble, rng=rng)


@pytest.mark.parametrize("parity", [1, -1])
@pytest.mark.parametrize("n_t", [7, 8])
def test_fold_is_the_mean_of_folded_samples(parity, n_t):
    s = samples(n_t)
    half = np.arange(n_t // 2 + 1)
    twin = (s.data[..., half] + parity * s.data[..., -half]) / 2
    twin[..., 0] = s.data[..., 0]
    expected = s.isel(t=half).copy(data=twin)
    for given in (s, s.mc.mean(), s.isel(t=slice(None, None, -1)), s.T):
        assert_allclose(given.mc.fold(parity=parity), expected, rtol=1e-12, atol=1e-16)
    centred = s.assign_coords(t=(s.t + n_t // 2) % n_t - n_t // 2)
    assert_allclose(centred.mc.fold(parity=parity, period=n_t), expected, atol=1e-16)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_fold_keeps_fractional_labels(dtype):
    s = samples(30)
    scaled = s.assign_coords(t=(0.1 * s.t).astype(dtype))
    folded = scaled.mc.fold()
    np.testing.assert_array_equal(folded.t, scaled.t[:16])
    assert_allclose(folded.data, s.mc.fold())


def test_a_point_without_a_mirror_image_stands_alone():
    c = samples().mc.mean()
    for holed in (c.where(c.t != 2), c.drop_sel(t=2)):
        assert_allclose(holed.mc.fold(parity=-1, period=8).sel(t=2), -c.sel(t=6))
    assert np.isnan(c.where(~c.t.isin([2, 6])).mc.fold().sel(t=2).mc.value)
    assert_allclose(c.mc.fold().mc.fold(), c.mc.fold())
    assert_allclose((1j * c).mc.fold(), 1j * c.mc.fold())


def test_lattices_of_different_extent():
    parts = [samples(8, "A", 1), samples(12, "B", 2)]
    both = xr.concat(parts, "ensemble", join="outer")
    with pytest.raises(xf.DataError, match="end in NaN"):
        both.mc.fold()
    period = xr.DataArray([12, 8], coords={"ensemble": ["B", "A"]})
    mass = both.mc.fold(period=period).mc.effective_mass("cosh")
    for part in parts:
        alone = part.mc.fold().mc.effective_mass("cosh")
        assert_allclose(mass.sel(ensemble=part.ensemble, t=alone.t), alone)


def test_datasets_keep_their_other_variables():
    s = samples()
    ds = xr.Dataset({"x": s.t**2, "c": s, "plaquette": s.sum("t", skipna=False)}, attrs={"a": 1})
    folded = ds.mc.fold()
    mass = folded.mc.effective_mass("cosh")
    assert list(mass) == ["x", "c", "plaquette"] and mass.attrs == {"a": 1}
    assert_allclose(mass.c, s.mc.fold().mc.effective_mass("cosh"))
    assert_allclose(mass.plaquette, ds.plaquette)
    np.testing.assert_array_equal(mass.x, [0, 1, 4, 9, 16])


@pytest.mark.parametrize("kind", FORMS)
@pytest.mark.parametrize("period", [16, 17])
@pytest.mark.parametrize("spacing", [1, 0.25])
def test_one_state_gives_back_its_mass_and_error(kind, period, spacing):
    m = xf.gaussian(xr.DataArray([0.02, 0.4, 3.0, 20.0], dims="state"), 0.01)
    t = times(np.arange(period) * spacing)
    c = xf.gaussian(-3e-20, 1e-21) * FORMS[kind](m, t, period * spacing)
    undefined = [period - 1]
    if kind != "log" and period % 2:
        undefined += [period // 2]
    elif kind == "sinh":
        undefined += [period // 2 - 1, period // 2]
    expected = (m + 0 * t).where(~t.isin(spacing * np.array(undefined)))
    assert_allclose(c.mc.effective_mass(kind), expected, rtol=1e-7)
    assert_allclose(c.T[::-1].mc.effective_mass(kind), expected.T[::-1], rtol=1e-7)


def test_times_before_the_source():
    t = times([-5, -4, -1, 2, 3])
    mass = (xf.gaussian(1, 0.1) * FORMS["cosh"](0.3, t % 16, 16)).mc.effective_mass(
        "cosh", period=16
    )
    np.testing.assert_allclose(mass.mc.value, [0.3, 0.3, np.nan, 0.3, np.nan])


def test_log_mass_is_the_formula():
    s = samples()
    c = s.mc.mean()
    assert_allclose(s.mc.effective_mass(), np.log(c / c.shift(t=-1)), rtol=1e-12)
    sparse = c.sel(t=[0, 3, 4]).mc.effective_mass()
    assert_allclose(sparse.sel(t=0), np.log(c[0] / c[3]) / 3)
    assert_allclose(
        c.drop_vars("t").rename(t="x").mc.effective_mass(dim="x").data, s.mc.effective_mass()
    )


def test_ratios_without_a_mass_are_nan():
    c = xf.gaussian(xr.DataArray([4.0, -2.0, 0.0, 1.0, 2.0, 2.0, 1.0], dims="t"), 0.1)
    np.testing.assert_array_equal(c.mc.effective_mass().notnull(), [0, 0, 0, 1, 1, 1, 0])
    cosh = c.mc.effective_mass("cosh", period=32)
    np.testing.assert_array_equal(cosh.mc.error().notnull(), [0, 0, 0, 0, 0, 1, 0])


def test_the_period_of_half_a_correlator_is_not_guessed():
    s = samples(32)
    with pytest.raises(xf.DataError, match="only part of the lattice"):
        s.sel(t=slice(16)).mc.effective_mass("cosh")
    given = s.sel(t=slice(4, 16)).mc.effective_mass("cosh", period=32)
    assert_allclose(given[:-1], s.mc.effective_mass("cosh")[4:16])


@pytest.mark.parametrize("last", [26, 29, 30])
def test_nor_is_that_of_a_correlator_without_its_last_slices(last):
    with pytest.raises(xf.DataError, match="only part of the lattice"):
        samples(32).sel(t=slice(last)).mc.effective_mass("cosh")


def test_a_period_in_other_units_than_the_labels_is_refused():
    folded = samples(32).mc.fold()
    scaled = folded.assign_coords(t=0.1 * folded.t)
    with pytest.raises(xf.DataError, match="'t_period' is still 32"):
        scaled.mc.effective_mass("cosh")
    found = scaled.assign_coords(t_period=0.1 * folded.t_period).mc.effective_mass("cosh")
    np.testing.assert_allclose(0.1 * found.mc.value, folded.mc.effective_mass("cosh").mc.value)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: c.mc.fold(parity=0), "parity=0"),
        (lambda c: c.mc.fold("T"), "Did you mean 't'"),
        (lambda c: c.mc.fold(period=4), "t=5 lies beyond the period 4"),
        (lambda c: c.mc.fold(period=-8), "positive"),
        (lambda c: c.mc.fold(period=c.t), "cannot vary along 't'"),
        (lambda c: c[1:].mc.fold(), "does not run from 0"),
        (lambda c: c[:0].mc.effective_mass(), "empty"),
        (lambda c: c[[0, 1, 1]].mc.effective_mass(), "repeat: 1"),
        (lambda c: c.assign_coords(t=list("abcdefgh")).mc.effective_mass(), "finite numbers"),
        (lambda c: c.mc.effective_mass("cos"), "Did you mean 'cosh'"),
        (lambda c: c.mc.effective_mass(period=8), "ignores the period"),
        (lambda c: (1j * c).mc.effective_mass(), "complex"),
        (lambda c: c.mc.value.mc.effective_mass(), "no errors"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(xf.DataError, match=message):
        call(samples().mc.mean())
