"""Operands that were measured on different parts of one ensemble."""

import re

import numpy as np
import pytest
import xarray as xr

import xcorrfit as xf
from xcorrfit.testing import assert_allclose

PARTS = {
    "halves": lambda x: (x.sel(time=slice(500)), x.sel(time=slice(501, None))),
    "overlap": lambda x: (x.sel(time=slice(700)), x.sel(time=slice(301, None))),
    "strides": lambda x: (x.isel(time=slice(0, None, 2)), x.isel(time=slice(0, None, 3))),
    "interleaved": lambda x: (x.isel(time=slice(0, None, 2)), x.isel(time=slice(1, None, 2))),
    "replicas": lambda x: (x.sel(replica=[1, 0]), x.sel(replica=[1, 2])),
    "one replica": lambda x: (x, x.sel(replica=[2])),
    "holes": lambda x: (x.where(x.time % 7 > 0), x.where(x.time % 5 > 0)),
}


def test_disjoint_halves_add_in_quadrature():
    a, b = PARTS["halves"](xf.simulate.chain(1000, 0, rng=1))
    total = (0.01 * a / a.mc.error(S=0)).mc.mean() + (0.01 * b / b.mc.error(S=0)).mc.mean()
    found = total.mc.summary(S=0)
    assert found.n_samples == 1000
    assert float(found.error) == pytest.approx(0.01 * np.sqrt(2), rel=1e-3)


@pytest.mark.parametrize("parts", PARTS.values(), ids=PARTS)
def test_operands_meet_on_the_union(parts):
    a, b = parts(xf.simulate.chain([1000, 1000, 900], 2, mean=1.0, rng=1))
    a, b = a, b**2
    wide = xr.align(a, b, join="outer")
    union = wide[0].notnull() | wide[1].notnull()
    da, db = ((s - s.mean()).fillna(0) * union.sum() / s.count() for s in wide)
    twin = (a.mean() * b.mean() + b.mean() * da + a.mean() * db).where(union)
    product = a.mc.mean() * b.mc.mean()
    assert_allclose(product, twin, rtol=1e-12)
    assert float(product.mc.error()) == pytest.approx(float(twin.mc.error()), rel=1e-10)


@pytest.mark.parametrize("name", PARTS)
@pytest.mark.filterwarnings("ignore::xcorrfit.AutocorrelationWarning")
def test_the_error_is_the_true_one_and_holes_in_the_union_only_enlarge_it(name):
    x = xf.simulate.chain([1000] * 3, 2, mean=xr.DataArray(np.zeros(100), dims="run"), rng=2)
    a, b = PARTS[name](x)
    variance = float(((a.mc.mean() + 2 * b.mc.mean()).mc.error() ** 2).mean())

    shares = [
        (s.notnull() / s.count()).reindex_like(x[..., 0], fill_value=0)
        for s in (a[..., 0], b[..., 0])
    ]
    share = (shares[0] + 2 * shares[1]).values

    def lagged(v):
        return np.array([(v[:, t:] * v[:, : 1000 - t]).sum() for t in range(40)])

    terms = lagged(share) * np.exp(-np.arange(40) / 2) * np.r_[1, [2] * 39]
    # Γ(t) is an average over the pairs present, which counts the absent pairs as well.
    pairs = lagged(share > 0)
    assert variance == pytest.approx((terms * pairs[0] / pairs).sum(), rel=0.04)
    excess = np.sqrt(variance / terms.sum())
    assert 0.98 < excess < (1.25 if name == "strides" else 1.03)


def runs(n, tau, rng, count=40):
    return xf.simulate.chain(n, tau, mean=xr.DataArray(np.zeros(count), dims="run"), rng=rng)


def typical(x, **settings):
    return float(np.sqrt((x.mc.error(**settings) ** 2).mean()))


@pytest.mark.parametrize("settings", [{"tau_exp": 20}, {"tau_exp": 20, "window": 40}], ids=str)
@pytest.mark.parametrize("stride", [2, 10])
def test_a_tail_starts_beyond_the_gaps_of_a_rare_operand(stride, settings):
    slow, fast = runs(10_000, 20, 1)[::stride].mc.mean(), runs(10_000, 1, 2).mc.mean()
    own = xf.simulate.exact_error(10_000 // stride, 20 / stride)
    assert typical(slow + 1e-9 * fast, **settings) == pytest.approx(own, rel=0.05)
    both = np.hypot(own, xf.simulate.exact_error(10_000, 1))
    assert typical(slow + fast, **settings) == pytest.approx(both, rel=0.05)
    windowed = (slow + 1e-9 * fast)[:1].mc.cov("run", method="window", **settings)
    assert windowed.item() ** 0.5 == pytest.approx(typical(slow[:1], **settings), rel=0.05)


@pytest.mark.parametrize("stride", [2, 10])
def test_a_window_that_closes_in_the_gaps_of_a_rare_operand_is_flagged(stride):
    fast = runs(10_000, 0, 2).mc.mean()
    assert (runs(10_000, 0, 1)[::stride].mc.mean() + fast).mc.summary().reliable.all()
    total = runs(10_000, 20, 1)[::stride].mc.mean() + 1e-9 * fast
    with pytest.warns(xf.AutocorrelationWarning, match="different strides") as caught:
        found = total.mc.summary()
    exact = xf.simulate.exact_error(10_000 // stride, 20 / stride)
    assert not found.reliable[found.error < 0.75 * exact].any()
    window = float(re.search(r"window=(\d+)", str(caught[0].message))[1])
    assert typical(total, window=window) == pytest.approx(exact, rel=0.05)


def test_a_rare_operand_is_remembered_by_files_and_fits(tmp_path):
    x = runs(10_000, 20, 1, count=3)
    total = x[::10].mc.mean() + 1e-9 * x.mc.mean()
    total.mc.to_netcdf(tmp_path / "total.nc")
    (back,) = xf.open_dataset(tmp_path / "total.nc").data_vars.values()
    for saved in (back, back + 1e-9 * x.mc.mean()):
        with pytest.warns(xf.AutocorrelationWarning, match="different strides"):
            saved.mc.error()
    with pytest.warns(xf.AutocorrelationWarning):
        fit = total.mc.fit("m")
    assert "The points have different strides" in fit.warnings.item()
    with pytest.warns(xf.AutocorrelationWarning, match="different strides"):
        fit.mc.params.m.mc.error()
    assert float(total.mc.fit("m", window=160).chi2_expected) == pytest.approx(2, rel=0.1)


def test_a_short_operand_is_flagged_as_it_is_alone():
    x = runs(5000, 6, 3)
    whole, short = x.mc.mean(), x[:60].mc.mean()
    with pytest.warns(xf.AutocorrelationWarning, match="the shortest has 60 of the 5000"):
        assert not (short - whole).mc.summary().reliable.any()
    assert (1e-4 * short + whole).mc.summary().reliable.all()
    assert (x[:2000].mc.mean() - whole).mc.summary().reliable.all()


def test_holes_that_double_the_variance_are_flagged():
    kept = np.random.default_rng(0).random(10_000) < 0.2
    assert runs(10_000, 0, 1)[kept].mc.summary().reliable.all()
    with pytest.warns(xf.AutocorrelationWarning, match="too few measurements are neighbours"):
        assert not runs(10_000, 4, 1)[kept].mc.summary().reliable.any()


def test_an_unnamed_replica_is_not_guessed():
    x = xf.simulate.chain([100, 100], 0, rng=1)
    with pytest.raises(xf.SourceClashError, match="unnamed"):
        (x.mc.mean() + x.sel(replica=0, drop=True).mc.mean()).mc.error()
