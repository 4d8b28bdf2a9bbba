import numpy as np
import pytest
import scipy.optimize
import scipy.special
import xarray as xr

import xcorrfit as xf
from xcorrfit.testing import assert_allclose


@pytest.fixture
def samples():
    parts = [xf.simulate.correlator(400, n_t=8, ensemble=e, rng=i) for i, e in enumerate("AB")]
    return xr.concat(parts, "ensemble")


@pytest.mark.parametrize("scale", [1, 1e-15, 1e12])
def test_root_is_the_inverse_function(samples, scale):
    c = scale * samples.mc.mean()
    assert_allclose(xf.root(lambda x, c: x**3 - c, 1, scale * samples), np.cbrt(c), rtol=1e-12)
    assert_allclose(xf.root(lambda x, c: np.exp(x) - c, 0, c), np.log(c), rtol=1e-12)


def test_root_with_special_functions_and_a_distant_start():
    a = xf.gaussian("0.30(1)")
    assert_allclose(xf.root(lambda x, a: np.arctan(x) - a, 50, a), np.tan(a))
    assert_allclose(xf.root(lambda x, a: np.log(x) - a, 50, a), np.exp(a))
    assert_allclose(scipy.special.erf(xf.root(lambda x, a: scipy.special.erf(x) - a, 0, a)), a)
    assert_allclose(xf.root(lambda x, a: np.sin(x) + 0.1 + 0.2 - a, 0, a), a - 0.3, atol=1e-15)


def test_every_form_of_vector_unknowns(samples):
    c = samples.mc.mean()
    a, b = c.sel(t=1, drop=True), c.sel(t=2, drop=True)
    radius, angle = np.hypot(a, b), np.arctan2(b, a)

    def polar(r, phi, a, b):
        return [r * np.cos(phi) - a, r * np.sin(phi) - b]

    named = xf.root(lambda x, *d: polar(x["r"], x["phi"], *d), {"r": a, "phi": 0.5}, a, b)
    assert_allclose(named, xr.Dataset({"r": radius, "phi": angle}))
    listed = xf.root(lambda x, *d: polar(*x, *d), [1, 0.5], a, b)
    assert listed.dims == ("ensemble", "param")
    assert_allclose(listed, xr.concat([radius, angle], "param"))
    start = xr.DataArray([1, 0.5], coords={"param": ["r", "phi"]})
    labelled = xf.root(
        lambda x, *d: xr.concat(
            polar(*(x.sel(param=n, drop=True) for n in ("r", "phi")), *d), "equation"
        ),
        start,
        a,
        b,
    )
    assert_allclose(labelled.sel(param="phi"), angle)
    bare = xf.root(lambda x, *d: np.stack(polar(*x, *d)), [1, 0.5], a[0].data, b[0].data)
    assert_allclose(bare, listed[0])


def test_linear_least_squares(samples):
    y = np.log(samples.mc.mean())

    def squares(p, ds):
        return ((p["a"] + p["b"] * ds.t - ds.y) ** 2).mean("t")

    found = xf.minimize(squares, {"a": 0, "b": 0}, xr.Dataset({"y": y}))
    t = y.t - y.t.mean()
    slope = (t * y).sum("t") / (t**2).sum()
    assert_allclose(found.b, slope, rtol=1e-12)
    assert_allclose(found.a, y.mean("t") - slope * y.t.mean(), rtol=1e-12)


@pytest.mark.parametrize("scale", [1, 1e-15])
def test_nonlinear_minimum_against_refits(scale):
    t = np.arange(6.0)
    y = np.exp(-0.4 * t) + np.array([0.1, -0.1, 0.05, 0, 0.08, -0.03])
    direction = np.array([1.0, -2, 0.5, 1, 0, 3])

    def refit(step):
        def gradient(p):
            model = np.exp(-p[1] * t)
            return np.stack([model, t * model]) @ (p[0] * model - y - step * direction)

        return scipy.optimize.root(gradient, [1, 0.4], tol=1e-14).x

    x = xf.gaussian(0.0, 1.0)
    data = scale * (xr.DataArray(y) + x * xr.DataArray(direction))
    found = xf.minimize(
        lambda p, y: np.sum((p[0] * np.exp(-p[1] * t) - y) ** 2), [3 * scale, 1], data
    )
    wanted = refit(0) + x.data * (refit(1e-6) - refit(-1e-6)) / 2e-6
    assert_allclose(found, wanted * [scale, 1], rtol=1e-7)


def test_rosenbrock_valley():
    a = xf.gaussian("1.0(1)")
    found = xf.minimize(lambda p, a: (a - p[0]) ** 2 + 100 * (p[1] - p[0] ** 2) ** 2, [-1.2, 1], a)
    assert_allclose(found, xr.concat([a, a**2], "param"), rtol=1e-10)


@pytest.mark.parametrize(
    "operation",
    [
        lambda y: y.shift(t=1),
        lambda y: y.where(y.t > 2),
        lambda y: y.roll(t=2).diff("t"),
        lambda y: y.sel(t=[3, 1]).T,
        lambda y: xr.dot(y, y.t * y, dim="t").expand_dims(t=1),
        lambda y: xr.concat([y, y**2], "t"),
        lambda y: y - y.mean("t"),
        lambda y: y.cumsum("t") * y.max("t") / y.std("t") + y.prod("t") - y.min("t"),
        lambda y: abs(1j * y + 1),
    ],
)
def test_xarray_operations_inside_the_function(samples, operation):
    c = samples.mc.mean()
    found = xf.minimize(lambda p, c: p**2 - p * (operation(c + 0 * p) ** 2).sum("t"), 1, c)
    assert_allclose(found, (operation(c) ** 2).sum("t") / 2)


def test_one_failure_leaves_the_batch_intact():
    a = xf.gaussian(xr.DataArray([4.0, -1.0, 9.0], coords={"k": list("uvw")}), 0.1)
    with pytest.warns(xf.FitWarning, match="1 of 3 problems, such as k='v'"):
        found = xf.root(lambda x, a: x**2 - a, 0.7, a)
    assert_allclose(found, np.sqrt(a.where(a > 0)))
    assert_allclose(xf.root(lambda x, a: x**2 - a, 0.7, a.where(a > 0)), found)


@pytest.mark.parametrize(
    ("solver", "f", "start", "message"),
    [
        (xf.root, lambda x, a: x**2 + a, 0.3, "No root"),
        (xf.root, lambda x, a: a * np.exp(-x), 0, "No root"),
        (xf.root, lambda x, a: [x[0] + x[1] - a] * 2, [0, 0], "singular"),
        (xf.root, lambda x, a: np.log(x) - a, -1, "not finite at the start"),
        (xf.minimize, lambda p, a: -((p - a) ** 2), 1, "not positive definite"),
        (xf.minimize, lambda p, a: (p[0] + p[1] - a) ** 2, [0, 0], "not positive definite"),
        (xf.minimize, lambda p, a: a * np.exp(-p), 0, "No minimum"),
        (xf.minimize, lambda p, a: 1 + a * np.exp(-p), 0, "No minimum"),
        (xf.minimize, lambda p, a: abs(p - a), 0, "No minimum"),
    ],
)
def test_no_solution_is_an_error(solver, f, start, message):
    with pytest.raises(xf.FitError, match=message):
        solver(f, start, xf.gaussian("1.0(1)").data)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a: xf.root(lambda x: x - a, 1), "not among its arguments"),
        (lambda a: xf.root(lambda x, a: x + x.mean() - a, 1, a), "mixes the unknowns along 'k'"),
        (lambda a: xf.minimize(lambda p, a: (p + p.mean() - a) ** 2, 1, a), "mixes the unknowns"),
        (lambda a: xf.root(lambda x, a: x[0] - a, [1, 1], a), "1 equations for 2 unknowns"),
        (lambda a: xf.root(lambda x, a: x - 1j * a, 1, a), "real numbers"),
        (lambda a: xf.root(lambda x, a: x - a, np.inf, a), "finite real"),
        (lambda a: xf.root(lambda x, a: x - a, [], a), "empty"),
        (lambda a: xf.minimize(lambda p, a: [p, a], 1, a), "one number"),
        (lambda a: xf.minimize(lambda p, a: ((p - a) ** 2).sum(), a, a), "along 'param'"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(xf.XcorrfitError, match=message):
        call(xf.gaussian(xr.DataArray([1.0, 2.0], dims="k"), 0.1))
