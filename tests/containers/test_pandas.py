import inspect

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xcorrfit as xf

MODEL = "A*exp(-E*t)"


@pytest.fixture(scope="module")
def tidy(ensembles):
    return ensembles.to_dataframe().dropna().reset_index().sample(frac=1, random_state=1)


@pytest.fixture
def points():
    return pd.DataFrame(
        {"x": [0, 1, 1, 2, 3], "y": [1.1, 2.8, 3.1, 5.2, 6.9], "error": [0.1, 0.2, 0.1, 0.3, 0.2]}
    )


def assert_line(fit, table):
    table = table.dropna().astype(float)
    value, cov = np.polyfit(table.x, table.y, 1, w=1 / table.error, cov="unscaled")
    np.testing.assert_allclose(fit.value.sel(param=["k", "m"]), value, rtol=1e-8)
    np.testing.assert_allclose(fit.error.sel(param=["k", "m"]), np.diag(cov) ** 0.5, rtol=1e-8)
    assert fit.dof == len(table) - 2


@pytest.mark.parametrize("container", [pd.DataFrame(), pd.Series(), xr.DataTree()], ids=type)
def test_every_method_is_there_with_its_documentation(container):
    original = type(xr.Dataset().mc)
    names = [name for name in dir(original) if not name.startswith("_")]
    assert set(names) <= set(dir(container.mc))
    assert all(getattr(type(container.mc), name).__doc__ for name in names)
    assert container.mc.fit.__doc__ == original.fit.__doc__
    assert "priors" in inspect.signature(container.mc.fit).parameters


def test_a_wide_table_of_independent_samples():
    df = pd.DataFrame(np.random.default_rng(1).normal(size=(200, 2)), columns=["p", "q"])
    before = df.copy()
    summary = df.mc.summary(S=0)
    assert summary.index.tolist() == ["p", "q"]
    np.testing.assert_allclose(summary[["value", "error"]].T, [df.mean(), df.sem()])
    assert (summary.reliable.dtype, summary.n_samples.dtype) == (bool, int)
    pd.testing.assert_series_equal(df.mc.value, df.mean())
    pd.testing.assert_series_equal(df.mc.error(S=0), df.sem())
    np.testing.assert_allclose(df.mc.cov(S=0), df.cov() / len(df))
    assert df.p.mc.error(S=0) == pytest.approx(df.p.sem())
    assert df.p.mc.summary(S=0)["error"] == pytest.approx(df.p.sem())
    pd.testing.assert_frame_equal(df, before)
    df["p"] += 1
    assert df.mc.value["p"] == pytest.approx(before.p.mean() + 1)


@pytest.mark.parametrize("index", [[], ["time"], ["ensemble", "replica", "time", "t"]], ids=str)
def test_a_tidy_table_with_roles_in_columns_or_levels(ensembles, tidy, index):
    df = tidy.set_index(index) if index else tidy
    summary = df.mc.summary()
    expected = ensembles.mc.summary().drop_vars("a").to_dataframe()
    assert summary.index.names == ["variable", "ensemble", "t"]
    pd.testing.assert_frame_equal(
        summary.loc["c"].sort_index(), expected, check_index_type=False, rtol=1e-9
    )
    assert (summary.loc["a"].error == 0).all()
    fit = df.mc.fit(MODEL, where="t >= 4").sortby("ensemble")
    np.testing.assert_allclose(fit.error, ensembles.mc.fit(MODEL, where="t >= 4").error, 1e-6)


def test_named_columns_are_a_dimension(ensembles):
    c = ensembles.sel(ensemble="C", replica=0, drop=True)
    wide = c.to_pandas()
    expected = c.mc.fit(MODEL, where="t >= 4")
    for df in (wide, wide.reset_index(), wide.reset_index(drop=True), wide.T):
        np.testing.assert_allclose(df.mc.fit(MODEL, where="t >= 4").error, expected.error, 1e-6)
    pd.testing.assert_series_equal(wide.mc.error(), c.mc.error().to_series(), check_names=False)
    np.testing.assert_allclose(wide.mc.cov(), c.mc.cov())
    two = xr.Dataset({"c": c, "d": 2 * c}).to_dataframe().unstack("t")
    np.testing.assert_allclose(two.mc.error().d, 2 * c.mc.error())


def test_columns_as_arguments(ensembles, tidy):
    fit = tidy.mc.fit(MODEL, where=tidy.t >= 4).sortby("ensemble")
    np.testing.assert_allclose(fit.value, ensembles.mc.fit(MODEL, where="t >= 4").value, 1e-6)
    rng = np.random.default_rng(1)
    df = pd.DataFrame({"o": rng.normal(size=300), "w": rng.uniform(1, 2, 300)})
    assert df.o.mc.mean(weights=df.w).mc.value == pytest.approx(np.average(df.o, weights=df.w))


def test_other_roles_and_settings_survive_pandas_operations(ensembles, tidy):
    renamed = tidy.rename(columns={"time": "sweep", "ensemble": "run"})
    df = renamed.mc.set_dims(time="sweep", ensemble="run")
    assert len(df) == len(tidy)
    slow = df.mc.configure(tau_exp=8)
    doubled = pd.concat([slow.c * 2, slow.c.rename("d")], axis=1)
    expected = ensembles.mc.error(tau_exp=8).to_series()
    np.testing.assert_allclose(doubled.mc.error().c.sort_index(), 2 * expected)
    parts = [df.loc[["A"]].mc.configure(tau_exp=8), df.loc[["B"]].mc.configure(window=3)]
    joined = pd.concat(parts).mc.error().c
    np.testing.assert_allclose(joined["A"], expected["A"])
    np.testing.assert_allclose(joined["B"], ensembles.sel(ensemble="B").mc.error(window=3))


@pytest.mark.parametrize(
    "resample",
    [lambda x: x.mc.jackknife(10), lambda x: x.mc.bootstrap(50, 10, rng=1), lambda x: x.mc.bin(5)],
)
def test_resampled_tables_know_their_kind(resample):
    x = xf.simulate.chain(1000, 1, mean=3, rng=1).rename("x")
    samples = resample(x.to_series())
    assert isinstance(samples, pd.Series)
    assert np.log(samples).mc.error() == pytest.approx(np.log(resample(x)).mc.error().item())


def test_observables_and_fits_stay_in_xarray(tidy):
    mean = tidy.mc.mean()
    assert isinstance(mean, xr.Dataset)
    assert mean.c.mc.error().max() > 0


def test_the_reference_continuum_limit(reference, expected):
    df = pd.read_csv(
        reference / "data" / "continuum.dat", sep=r"\s+", names=["x", "group", "y", "error"]
    )
    start = pd.Series([3.0, 4.0, 9.0], pd.Index([1, 2, 3], name="group"))
    fit = df.mc.fit("a*(1 + b*x)", {"a": start}, hessian="gauss-newton")
    results = expected["continuum"]["results"]
    np.testing.assert_allclose(fit.value, list(results["value"].values()), rtol=1e-6)
    np.testing.assert_allclose(fit.error, list(results["error_gauss_newton"].values()), rtol=1e-6)
    for name in ("chi2", "chi2_expected", "p_value"):
        assert fit[name] == pytest.approx(results[name], rel=1e-6)


@pytest.mark.parametrize(
    "change",
    [
        lambda df: df,
        lambda df: df.set_index("x"),
        lambda df: df.set_axis(list("aabcd")),
        lambda df: df.rename(columns={"error": "y_err"})[["y_err", "y", "x"]],
        lambda df: df.rename(columns={"y": "mass"}).assign(ensemble=list("ABCDE")),
        lambda df: df.convert_dtypes(),
    ],
)
def test_a_table_with_errors_and_repeated_x(points, change):
    assert_line(change(points).mc.fit("m + k*x"), points)


@pytest.mark.parametrize("column", ["x", "y", "error"])
@pytest.mark.parametrize("types", [pd.DataFrame.convert_dtypes, lambda df: df.astype(object)])
def test_missing_values_leave_out_their_row(points, column, types):
    df = types(points)
    df.loc[3, column] = pd.NA
    assert_line(df.mc.fit("m + k*x"), points.drop(3))


def test_missing_samples_were_not_measured():
    x = pd.Series([1, 2, None, 6], dtype="Int64")
    assert (x.mc.value, x.mc.summary(S=0)["n_samples"]) == (3, 3)


def test_answers_about_a_table_with_errors_keep_its_index(points):
    df = points.set_axis(list("edcba"))
    pd.testing.assert_series_equal(df.mc.error().y, df.error.rename("y"))
    assert_line(df.mc.fit("m + k*x", where=df.x > 0), points[1:])
    matrix = pd.DataFrame(np.diag(df.error**-2), df.index, df.index)
    assert_line(df.mc.fit("m + k*x", weights=matrix), points)


def test_a_comparison_without_systematics_has_rows(points):
    theory = 1 + 2 * points.x
    chi2 = (((points.y - theory) / points.error) ** 2).sum()
    np.testing.assert_allclose(points.mc.compare(theory).chi2, [chi2] * len(points))


def test_calls_on_one_table_share_its_errors(points):
    first, second = (df.mc.fit("m + k*x").mc.params.k for df in (points, points.assign(z=1)))
    assert (first - second).mc.error() == 0
    other = points.assign(y=points.y + 1).mc.fit("m + k*x").mc.params.k
    assert (first - other).mc.error() == pytest.approx(2**0.5 * first.mc.error())


def test_what_is_unclear_is_refused(points):
    with pytest.raises(xf.DataError, match="no errors to fit"):
        points.rename(columns={"error": "sigma"}).mc.fit("k*x")
    with pytest.raises(xf.DataError, match="could be the error of 'y'"):
        points.assign(y_error=1).mc.fit("k*x")
    with pytest.raises(xf.DataError, match="does not hold numbers"):
        points.astype({"y": str}).mc.fit("k*x")
    with pytest.raises(xf.DataError, match="set_dims"):
        pd.DataFrame({"cfg": [1, 2], "time": [1, 2], "x": [0.5, 0.6]}).mc.summary()
    with pytest.raises(xf.DataError, match="set_dims"):
        points.set_index("x").y.mc.summary()
    with pytest.raises(xf.DataError, match="set_dims"):
        pd.DataFrame({"quantity": list("pqpq"), "value": [1.0, 50, 2, 60]}).mc.summary()
    with pytest.raises(xf.DataError, match="index of the table"):
        points.mc.fit("k*x", where=points.x[1:] > 0)
