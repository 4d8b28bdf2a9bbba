import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xcorrfit as xf

METHODS = ["gamma", "jackknife", "bootstrap", "propagation", "fourth_moment"]
X = xr.DataArray([1.0, 2.0, 3.0, 4.0], coords={"x": [10, 20, 30, 40]}, name="y")

# The B_K paper's problem, rebuilt from its eq. 14 and Tables 3 and 11.
B_K_VALUES = [0.5878297746654373, 0.5833683410080043, 0.5845916558487811, 0.5882911923854801]
B_K_COV = 1e-6 * np.array(
    [
        [14.153918103099366, 6.6107560673619044, 3.974832636437704, 2.742400326083345],
        [6.610756067361904, 3.918405550166047, 2.7080287224236507, 2.0457345093154565],
        [3.974832636437704, 2.7080287224236507, 2.051835121355656, 1.650158732727259],
        [2.742400326083345, 2.0457345093154565, 1.650158732727259, 1.3867402253789334],
    ]
)
B_K_GAMMA_ERRORS = [1.07e-06, 1.05e-07, 4.14e-09, 6.06e-11]


def chain(n=1000, tau=0, seed=1, mean=X, **more):
    return xf.simulate.correlated(mean, n, tau, correlation=0.8, dim="x", rng=seed, **more)


@pytest.fixture(scope="module")
def b_k():
    """671 Gaussian samples with exactly the paper's means and covariance."""
    z = np.random.default_rng(0).normal(size=(671, 4))
    z = np.linalg.qr(z - z.mean(axis=0))[0] * np.sqrt(671 * 670)
    samples = B_K_VALUES + z @ np.linalg.cholesky(B_K_COV).T
    return xr.DataArray(samples, dims=("time", "x")).mc.configure(S=0)


def test_scaled_covariance_is_the_correlation_times_the_errors():
    y = chain(tau=3)
    error = y.mc.error().values
    assert_allclose(y.mc.corr("x"), np.corrcoef(y.values.T))
    assert_allclose(y.mc.cov("x"), np.corrcoef(y.values.T) * np.outer(error, error))
    assert y.mc.cov("x").x_2.values.tolist() == [10, 20, 30, 40]


def test_window_covariance_is_ramos_eq_2_24():
    y = chain([600, 400], tau=[4, 2, 0, 0])
    window = int(y.mc.summary().window.max())
    parts = [(r[~np.isnan(r[:, 0])] - y.mc.value.values) for r in y.values]
    twin = np.zeros((4, 4))
    for lag in range(window + 1):
        gamma = sum(d[lag:].T @ d[: len(d) - lag] for d in parts) / (1000 - 2 * lag)
        twin += gamma + gamma.T if lag else gamma
    assert_allclose(y.mc.cov("x", "window"), twin / 1000)


def test_covariance_over_several_dimensions_and_variables():
    y = xr.concat([chain(ensemble="A"), chain(seed=2, ensemble="B")], "ensemble")
    own, whole = y.mc.cov(), y.mc.cov(["ensemble", "x"])
    assert own.dims == ("ensemble", "x", "x_2")
    assert_allclose(whole.sel(ensemble="B", ensemble_2="B"), own.sel(ensemble="B"))
    assert not whole.sel(ensemble="A", ensemble_2="B").any()
    data = xr.Dataset({"a": y, "b": -2 * y, "exact": X})
    assert_allclose(data.mc.cov().sel(variable="a", variable_2="b"), -2 * own)
    assert_allclose(data.mc.cov("x").b, 4 * own)
    with pytest.raises(xf.DataError, match="Did you mean 'window'"):
        y.mc.cov(method="windows")


@pytest.mark.parametrize("method", ["scaled", "window"])
def test_cholesky_with_a_missing_point(method):
    y = chain(tau=2).where(X.x != 20)
    factor, kept = y.mc.cholesky("x", method), [0, 2, 3]
    assert_allclose(factor[kept, kept], np.linalg.cholesky(y[:, kept].mc.cov("x", method)))
    assert factor[1].isnull().all()


def test_a_singular_covariance_is_explained():
    with pytest.raises(xf.SingularCovarianceError, match="4 samples give it rank 3"):
        chain(4).mc.cholesky(S=0)
    with pytest.raises(xf.SingularCovarianceError, match="x=30 has no error"):
        xf.gaussian(X, [1, 1, 0, 1]).mc.cholesky()
    assert np.isinf(chain(4).mc.eigenmodes(S=0).condition_number)


def test_b_k_eigenmodes_are_those_of_eq_13_14_28_and_table_3(b_k):
    modes = b_k.mc.eigenmodes("x")
    assert_allclose(modes.eigenvalue, [19.51e-6, 19.24e-7, 75.79e-9, 110.9e-11], rtol=1e-3)
    assert_allclose(modes.eigenvector[0], [0.837, 0.429, 0.276, 0.200], atol=1e-3)
    assert_allclose(modes.eigenvector[3], [-0.0378, 0.347, -0.790, 0.503], atol=1e-3)
    assert_allclose(modes.overlap, [1.021, 0.5655, 0.1061, 0.01442], rtol=1e-3)
    assert_allclose(modes.overlap_error, [4e-3, 14e-4, 3e-4, 3e-5], rtol=0.12)
    assert_allclose(modes.overlap_fraction, [0.7589, 0.2328, 0.008190, 0.0001513], rtol=2e-3)
    assert_allclose(modes.overlap_fraction_error, [18e-4, 18e-4, 69e-6, 12e-7], rtol=0.05)
    assert float(modes.condition_number) == pytest.approx(19.51e-6 / 110.9e-11, rel=1e-3)
    assert_allclose(modes.eigenvalue_error, B_K_GAMMA_ERRORS, rtol=0.01)
    unit = b_k.mc.eigenmodes("x", of="corr")
    assert_allclose(unit.eigenvalue, [3.54, 0.437, 0.0249, 0.000521], rtol=0.01)


def test_b_k_reference_case(expected):
    case = expected["b_k"]
    modes = xf.gaussian(case["y"], cov=case["cov"]).mc.eigenmodes(n_samples=671)
    errors = case["results"]["eigenvalue errors, gamma distribution"]
    assert_allclose(modes.eigenvalue_error, errors, rtol=case["rtol"])


@pytest.mark.parametrize("of", ["cov", "corr"])
@pytest.mark.parametrize("errors", METHODS[1:])
def test_five_methods_agree_as_in_table_d_13(b_k, errors, of):
    found = b_k.mc.eigenmodes(of=of, errors=errors, n=2000)
    assert_allclose(found.eigenvalue_error, b_k.mc.eigenmodes(of=of).eigenvalue_error, rtol=0.12)


def test_jackknife_of_eigenvalues_against_numpy():
    y = chain(30)
    values = [np.linalg.eigvalsh(np.cov(np.delete(y.values, i, 0).T) / 30) for i in range(30)]
    twin = np.sqrt(29 * np.var(values, axis=0))[::-1]
    assert_allclose(y.mc.eigenmodes(errors="jackknife", S=0).eigenvalue_error, twin)
    assert_allclose(y.mc.jackknife().mc.eigenmodes(errors="jackknife").eigenvalue_error, twin)


def test_bootstrap_errors_lean_to_the_right():
    modes = chain(60).mc.eigenmodes(errors="bootstrap", n=20_000, S=0)
    assert (modes.eigenvalue_error_left < modes.eigenvalue_error_right).all()
    mean = (modes.eigenvalue_error_left + modes.eigenvalue_error_right) / 2
    assert_allclose(mean, modes.eigenvalue_error, rtol=0.05)


@pytest.mark.parametrize(
    ("of", "errors"), [("cov", "gamma"), ("corr", "gamma"), ("cov", "jackknife")]
)
def test_errors_match_the_scatter_between_autocorrelated_runs(of, errors):
    modes = chain(2000, 3, mean=X.expand_dims(run=200)).mc.eigenmodes("x", of=of, errors=errors)
    assert_allclose(modes.eigenvalue_error.mean("run"), modes.eigenvalue.std("run"), rtol=0.2)


def test_known_inputs_add_no_noise():
    modes = xf.gaussian(chain().mc.mean(), 1.0).mc.eigenmodes(S=0)
    alone = chain().mc.eigenmodes(S=0)
    assert_allclose(modes.eigenvalue, alone.eigenvalue + 1)
    assert_allclose(modes.eigenvalue_error, alone.eigenvalue_error)


def test_small_eigenvalues_survive_a_wide_range_of_scales():
    scale = xr.DataArray([1e-12, 1.0, 1e-18, 1e-6], dims="x")
    y = chain() * scale
    modes = y.mc.eigenmodes(errors="bootstrap", S=0)
    determinant = np.linalg.det(chain().mc.cov(S=0)) * float(scale.prod()) ** 2
    assert float(modes.eigenvalue.prod()) == pytest.approx(determinant, rel=1e-6, abs=0)
    assert_allclose(modes.eigenvalue_error / modes.eigenvalue, np.sqrt(2 / 999), rtol=0.15)


def test_eigenmodes_of_datasets_and_missing_points(tmp_path):
    data = xr.Dataset({"a": chain(), "b": chain(seed=2).where(X.x != 20)})
    modes = data.mc.eigenmodes("x")
    values = modes.b.sel(stat="eigenvalue").isel(x=0)
    assert_allclose(values[:3], data.b.drop_sel(x=20).mc.eigenmodes().eigenvalue)
    assert np.isnan(values[3])
    joint = data.mc.eigenmodes()
    assert joint.eigenvector.dims == ("mode", "variable", "x")
    joint.to_netcdf(tmp_path / "modes.nc")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"of": "cor"}, "'corr'"),
        ({"errors": "jacknife"}, "'jackknife'"),
        ({"errors": "bootstrap", "method": "window"}, "neither"),
        ({"errors": "jackknife", "bin_size": 500}, "only 2 bins"),
        ({"n_samples": 10}, "Chains know"),
        ({"n": 1}, "n=1"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(xf.DataError, match=message):
        chain().mc.eigenmodes(**options)


def test_artificial_systematics_give_the_covariance_back():
    data = xf.gaussian(X, 0.1 * X, additive={"a": 0.3, "b": [0.1, -0.1, 0, 0.2]})
    whole = data.mc.systematics()
    assert_allclose(whole.values @ whole.values.T, data.mc.cov())
    assert_allclose((whole**2).sum("x"), data.mc.eigenmodes().eigenvalue)
    rest = data.mc.systematics(uncorrelated=0.1 * X)
    assert_allclose(rest[:, 2:], 0, atol=1e-7)
    assert_allclose(xf.gaussian(X, 0.1 * X, additive=rest).mc.cov(), data.mc.cov())
    with pytest.raises(xf.DataError, match="less the uncorrelated errors is not positive"):
        data.mc.systematics(uncorrelated=0.29)


def test_a_covariance_can_be_selected_joined_and_saved(tmp_path):
    y = chain()
    cov = y.mc.cov("x", S=0)
    assert_allclose(cov.sel(x=20, x_2=40), np.cov(y.values.T)[1, 3] / 1000)
    both = xr.concat([cov, 2 * cov], "run")
    both.to_netcdf(tmp_path / "cov.nc")
    xr.testing.assert_equal(xr.load_dataarray(tmp_path / "cov.nc").isel(run=1), 2 * cov)
