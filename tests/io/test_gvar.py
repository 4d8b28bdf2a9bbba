import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xcorrfit as xf
from xcorrfit import from_gvar

gv = pytest.importorskip("gvar")


@pytest.mark.parametrize("rank", [2, 5])
@pytest.mark.parametrize("seed", range(3))
def test_separate_conversions_have_gvars_covariance(seed, rank):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(5, rank)) * np.logspace(-9, 3, 5)[:, None]
    x = gv.gvar(np.ones(5), root @ root.T)
    g = np.array([x[4], x[0], gv.exp(x[2]) * gv.gvar(1, 0.1), x[1] + x[3]])
    ours = xr.concat([from_gvar(item) for item in g], "i")
    assert_allclose(ours.mc.value, gv.mean(g))
    assert_allclose(ours.mc.cov("i"), gv.evalcov(g), rtol=1e-9)


def test_variables_that_are_correlated_later():
    x = gv.gvar([1.0, 2.0], [0.3, 0.4])
    first = [from_gvar(item) for item in x]
    y = gv.gvar([0.0], [[1.0]], x, np.array([[0.1], [0.2]]))
    ours = xr.concat([*first, from_gvar(y[0])], "i")
    assert_allclose(ours.mc.cov("i"), gv.evalcov([*x, *y]), atol=1e-15)


def test_equal_variables_of_another_matrix_are_independent():
    a, b = (from_gvar(gv.gvar_factory()(1, 0.3)) for _ in range(2))
    assert_allclose((a - b).mc.error(), 0.3 * np.sqrt(2))


def test_dictionaries_and_dims():
    ds = from_gvar({"c": gv.gvar(["1.0(1)", "2.0(2)"]), "m": gv.gvar("3(1)"), "L": 24}, dims="t")
    assert (ds.c.dims, ds.m.dims) == (("t",), ())
    assert_allclose(ds.c.mc.error(), [0.1, 0.2])
    with pytest.raises(TypeError, match="not str"):
        from_gvar("1.0(1)")


def test_to_gvar():
    samples = xr.DataArray(np.random.default_rng(0).normal(size=(500, 3)), dims=("time", "t"))
    c = samples.cumsum("t").mc.mean() * xf.gaussian("2.0(3)")
    assert_allclose(gv.evalcov(c.mc.to_gvar()), c.mc.cov("t"))
    g = xr.Dataset({"c": c.shift(t=1), "first": c[0]}).mc.to_gvar()
    assert np.isnan(g["c"][0].mean)
    assert (g["c"][1] - g["first"]).sdev < 1e-8
