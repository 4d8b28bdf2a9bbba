"""Batches, window scans and averages over fits."""

import numpy as np
import pytest
import xarray as xr
from fitting.dense import EXP, T, along, assert_same, chains, decay, gaussian
from numpy.testing import assert_allclose

import xcorrfit as xf
from xcorrfit import weights

Y, COV = decay()
FIRST, LAST = along([1, 2, 3], first=[1, 2, 3]), along([6, 7, 8], last=[6, 7, 8])


def cube():
    """Samples along (ensemble, time, p, t), with a point that one slice lacks."""
    factors = along([1, 2, 3], p=[0, 1, 2])
    parts = [
        chains(n, 1, seed, ensemble=name) * factors + 0.1 * chains(n, seed=seed + 5) * factors**2
        for n, seed, name in [(300, 1, "A"), (400, 2, "B")]
    ]
    data = xr.concat(parts, "ensemble", join="outer")
    return data.where((data.p != 1) | (data.t != 3) | (data.ensemble == "A"))


@pytest.mark.parametrize("kind", ["uncorrelated", "correlated", weights.Shrink()], ids=str)
def test_a_batch_equals_its_single_fits(kind):
    data, mean = cube(), along([0.31, 0.3, 0.29], p=[2, 1, 0])
    given = {"p0": {"A": along([2, 3], ensemble=["A", "B"])}, "bounds": {"A": (mean, None)}}
    fits = data.mc.fit(EXP, weights=kind, priors={"E": (mean, 0.01)}, **given)
    assert fits.value.dims == ("ensemble", "p", "param")
    for at in ({"ensemble": "A", "p": 0}, {"ensemble": "B", "p": 1}, {"ensemble": "B", "p": 2}):
        prior = {"E": (mean.sel(p=at["p"]).item(), 0.01)}
        assert_same(fits.sel(at), data.sel(at).mc.fit(EXP, weights=kind, priors=prior), rtol=1e-6)
    assert_allclose(fits.mc.predict().mc.value.transpose(*fits.best_fit.dims), fits.best_fit)


def test_fits_of_a_batch_stay_correlated():
    data = chains(ensemble="A") * along([1, 2], p=[0, 1])
    E = data.mc.fit(EXP).mc.params.E
    assert (E[0] - E[1]).mc.error(S=0) < 1e-12
    # Each slice of the data has its own prior, but its windows share that one.
    E = data.mc.fit(EXP, priors={"E": (0.3, 1e-7)}, where=data.t >= FIRST).mc.params.E
    assert_allclose(E.isel(p=0).mc.corr("first"), 1, atol=1e-3)
    assert_allclose(E.isel(first=0).mc.corr("p"), np.eye(2), atol=1e-3)


def test_failures_leave_the_batch_intact():
    values = np.tile(Y, (100, 1)) * np.linspace(1, 2, 100)[:, None]
    values[7, 1:], values[9] = np.nan, np.nan
    data = xf.gaussian(along(values, k=range(100), t=T), 0.1)
    start = {"E": xr.where(data.k == 20, -1e4, 0.3), "A": 1}
    with pytest.warns(xf.FitWarning, match="3 of 100 fits failed") as caught:
        fits = data.mc.fit(EXP, start)
    assert len(caught) == 1
    assert fits.k[~fits.converged].values.tolist() == [7, 9, 20]
    assert fits.status[7] == "too few points" and "not finite" in fits.status[20].item()
    assert fits[["value", "error", "chi2", "p_value"]].sel(k=[7, 9, 20]).to_array().isnull().all()
    good = fits.k[fits.converged]
    assert_same(fits.sel(k=good), data.sel(k=good).mc.fit(EXP))
    assert_allclose(fits.mc.params.E.mc.error(), fits.error.sel(param="E"))
    assert fits.mc.predict(t=0).mc.value.isnull().sum() == 3
    with pytest.raises(xf.DataError, match="k=7"):
        data.mc.fit(EXP, start, on_failure="raise")
    nothing = data.sel(k=[7, 9]).mc.fit(EXP, on_failure="ignore")
    assert not nothing.converged.any() and nothing.mc.params.E.mc.value.isnull().all()


@pytest.mark.parametrize("kind", ["uncorrelated", "correlated"])
def test_window_scans(kind):
    data = chains(500, tau=1)
    scan = data.mc.fit(EXP, weights=kind, where=(data.t >= FIRST) & (data.t <= LAST))
    assert scan.chi2.dims == ("first", "last")
    for first, last in [(1, 8), (2, 7), (3, 8), (1, 6)]:
        one = data.sel(t=slice(first, last)).mc.fit(EXP, weights=kind)
        assert_same(scan.sel(first=first, last=last), one, rtol=1e-6)
    assert (scan.n_cut == 8 - scan.n_points).all()
    assert scan.mc.average(["first", "last"]).E.dims == ()
    assert scan.mc.average("first").E.dims == ("last",)


def test_a_scan_with_errors_in_x_and_everything_else():
    x = xf.gaussian(along(T, t=T), 0.05 * (T != 2)) * along([1, 1.1], k=[0, 1])
    data = xr.Dataset({"y": gaussian(Y, COV), "x": x}) * along([1, 1], k=[0, 1])
    keywords = {
        "fixed": {"c": xf.gaussian("0.01(1)")},
        "priors": {"log(E)": "-1.2(2)"},
        "bounds": {"A": (0, 9)},
        "penalty": "(A - 2)^4",
        "weights": "correlated",
        "over": "t",
    }
    scan = data.mc.fit("A*exp(-E*x) + c", where=data.t >= FIRST, **keywords)
    for k, first in [(0, 1), (1, 2), (1, 3)]:
        one = data.sel(k=k, t=slice(first, None)).mc.fit("A*exp(-E*x) + c", **keywords)
        assert_same(scan.sel(k=k, first=first), one)


def test_a_scan_needs_no_labels():
    data = gaussian(Y, COV)
    scan = data.mc.fit(EXP, where=data.t >= xr.DataArray([2, 4], dims="first"))
    assert scan.n_points.values.tolist() == [7, 5]
    start = xr.DataArray([0.2, 0.4], dims="first")
    again = data.mc.fit(EXP, {"E": start}, where=scan.fitted)
    assert_allclose(again.start.sel(param="E"), start)
    assert_allclose(data.mc.fit(EXP, scan, where=scan.fitted).start, scan.value)


def test_average():
    data = gaussian(Y, COV)
    scan = data.mc.fit(EXP, weights="correlated", where=data.t >= FIRST)
    weight = np.exp(-(scan.chi2 + 2 * 2 + 2 * (FIRST - 1)) / 2)
    weight /= weight.sum()
    assert_allclose(scan.mc.aic_weights("first"), weight)
    mean = (weight * scan.mc.params).sum("first")
    found, deviations = scan.mc.average("first"), scan.mc.params.mc.value - mean.mc.value
    for function in (lambda p: p.E, lambda p: p.A - 10 * p.E):
        assert_allclose(function(found).mc.value, function(mean).mc.value)
        spread = (weight * function(deviations) ** 2).sum()
        assert_allclose(function(found).mc.error() ** 2, function(mean).mc.error() ** 2 + spread)
    sliced = [
        data.sel(t=slice(first, None)).mc.fit(EXP, weights="correlated") for first in (1, 2, 3)
    ]
    assert_allclose(xr.concat(sliced, "first", join="outer").mc.aic_weights("first"), weight)


def test_average_leaves_out_failures():
    data = gaussian(Y, COV)
    scan = data.mc.fit(EXP, where=data.t >= along([1, 2, 8], first=[1, 2, 8]), on_failure="ignore")
    assert scan.p_value.max() < 1e-3
    with pytest.warns(xf.FitWarning, match="Every fit along 'first' is rejected"):
        found, twin = scan.mc.average("first"), scan.sel(first=[1, 2]).mc.average("first")
    assert_allclose([found.E.mc.value, found.E.mc.error()], [twin.E.mc.value, twin.E.mc.error()])
    with pytest.raises(xf.DataError, match="'first'"):
        scan.mc.average("frist")


def test_average_over_models(tmp_path):
    data = chains()
    fits = [
        data.mc.fit(EXP, where=data.t >= FIRST),
        data.mc.fit(EXP + " + c", where=data.t >= FIRST),
        data.mc.fit(EXP + " + c", where=data.t >= FIRST, fixed={"c": 0.01}),
    ]
    xr.concat(fits, "model", join="outer").to_netcdf(tmp_path / "fits.nc")
    every = xr.load_dataset(tmp_path / "fits.nc")
    weight = np.exp(-every.aic / 2) / np.exp(-every.aic / 2).sum()
    mean = sum((w * fit.mc.params.E).sum() for w, fit in zip(weight, fits, strict=True))
    found = every.mc.average(["model", "first"])
    assert_allclose(found.E.mc.value, mean.mc.value)
    assert_allclose(
        found.E.mc.budget().error.min() ** 2 + found.E.mc.budget().error.max() ** 2,
        mean.mc.error() ** 2 + (weight * (every.value.sel(param="E") - mean.mc.value) ** 2).sum(),
    )
    c = xr.concat([fit.mc.params.c.mc.value for fit in fits[1:]], "model")
    assert_allclose(found.c.mc.value, c.weighted(weight[1:]).mean())
    curves = every.mc.predict(t=[0, 10])
    for i, fit in enumerate(fits):
        assert_allclose(curves.isel(model=i).mc.error(), fit.mc.predict(t=[0, 10]).mc.error())
        assert_allclose(every.isel(model=i).mc.params.E.mc.error(), fit.error.sel(param="E"))


def test_fits_of_fits():
    spacing = along([0.1, 0.2, 0.3], ensemble=list("ABC"))
    data = xr.concat([chains(seed=i, ensemble=name) for i, name in enumerate("ABC")], "ensemble")
    fits = data.assign_coords(a2=spacing).mc.fit(EXP)
    limit = (fits.mc.params.E * xf.gaussian("1.00(1)", name="scale")).mc.fit("m0 + c*a2")
    assert limit.dof == 1
    assert set(limit.mc.params.m0.mc.budget().source.values) == {"A", "B", "C", "scale"}


@pytest.mark.parametrize("batch", [{}, {"a": 2}, {"a": 2, "b": 2}], ids=len)
def test_errors_starts_and_bounds_follow_their_dimensions_by_name(batch):
    rng = np.random.default_rng(1)

    def drawn(low, high, sizes):
        return xr.DataArray(rng.uniform(low, high, tuple(sizes.values())), dims=tuple(sizes))

    backwards = dict(reversed(batch.items()))
    y, error = drawn(1, 2, {"x": 6} | batch), drawn(0.1, 0.5, backwards | {"x": 6})
    y[{"x": 2} | dict.fromkeys(batch, 0)] = np.nan
    mean = y.weighted(error**-2).mean("x")
    data, start, cap = xf.gaussian(y, error), drawn(0, 0.5, backwards), drawn(0.6, 0.9, backwards)
    fit = data.mc.fit("c", {"c": start}, over="x").sel(param="c", drop=True)
    wanted = {"start": start, "value": mean, "error": (error**-2).where(y > 0).sum("x") ** -0.5}
    for name, array in wanted.items():
        assert_allclose(fit[name], array.transpose(*fit[name].dims))
    with pytest.warns(xf.FitWarning, match="bound"):
        held = data.mc.fit("c", {"c": start}, over="x", bounds={"c": (None, cap)})
    assert_allclose(held.value.sel(param="c").transpose(*cap.dims), cap)
