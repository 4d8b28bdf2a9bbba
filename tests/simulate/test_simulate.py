import numpy as np
import pytest
import xarray as xr
from scipy import signal

from xcorrfit import simulate
from xcorrfit._errors import DataError

TAU = [4.0, 100.0, 2.0, 3.0]
COUPLING = xr.DataArray(
    [[1.08, 0.08, 0.05, 0.0], [1.0, 0.15, 0.0, 0.05]],
    dims=("name", "mode"),
    coords={"name": ["x", "y"]},
)
X, Y = COUPLING.values
Z = X / 1.86 - Y * 2.0 / 1.86**2
LINE = xr.DataArray([1.0, 2.0, 3.0, 4.0], coords={"x": [0, 1, 2, 3]}, name="line")


@pytest.mark.parametrize(
    ("coupling", "error", "digits", "tau_int", "binned"),
    [
        (X, 0.07, 2, 4.5, [0.75, 0.87, 0.91]),
        (Y, 0.08, 2, 6.1, [0.65, 0.76, 0.82]),
        (Z, 0.014, 3, 56.1, [0.25, 0.36, 0.48]),
    ],
)
def test_ramos_table_1(coupling, error, digits, tau_int, binned):
    true = simulate.exact_error(2000, TAU, coupling)
    assert round(true, digits) == error
    assert round(simulate.exact_tau_int(TAU, coupling), 1) == tau_int
    ratios = [simulate.exact_error(2000, TAU, coupling, bin_size=b) / true for b in (10, 25, 50)]
    assert np.round(ratios, 2).tolist() == binned


@pytest.mark.parametrize(
    ("tau", "coupling", "tau_int", "error"),
    [
        (2, 1, 2.0415, 0.045),
        (4, 1, 4.0208, 0.063),
        (6, 1, 6.0139, 0.078),
        (8, 1, 8.0104, 0.090),
        (10, 1, 10.008, 0.100),
        (100, 0.1, 100.00, 0.032),
    ],
)
def test_ramos_tables_3_and_4(tau, coupling, tau_int, error):
    assert float(f"{simulate.exact_tau_int(tau, coupling):.5g}") == tau_int
    assert round(simulate.exact_error(2000, tau, coupling), 3) == error


@pytest.mark.parametrize("size", [2, 7, 60])
def test_closed_forms_equal_explicit_sums(size):
    tau, coupling, lag = [0, 1.5, 20], [0.5, 1, 0.3], np.arange(2000)
    gamma = 0.25 * (lag == 0) + np.exp(-lag / 1.5) + 0.09 * np.exp(-lag / 20)
    np.testing.assert_allclose(simulate.exact_rho(-lag, tau, coupling), gamma / gamma[0])

    def variance(**options):
        return 500 * simulate.exact_error([200, 300], tau, coupling, **options) ** 2

    cut = 2 * gamma[: size + 1].sum() - gamma[0]
    in_bin = gamma[abs(lag[:size] - lag[:size, None])].sum() / size
    assert variance() == pytest.approx(2 * gamma.sum() - gamma[0], rel=1e-12)
    assert variance(window=0) == pytest.approx(gamma[0], rel=1e-12)
    assert variance(window=size) == pytest.approx(cut, rel=1e-12)
    assert variance(window=size, tau_exp=20) == pytest.approx(cut + 40 * gamma[size + 1], rel=1e-12)
    assert variance(bin_size=size) == pytest.approx(in_bin, rel=1e-12)


def test_bins_of_one_give_the_naive_error():
    assert simulate.exact_error(100, 4, bin_size=1) == pytest.approx(0.1, rel=1e-12)
    assert simulate.exact_error(100, 4, bin_size=None) == simulate.exact_error(100, 4) > 0.28


def test_exact_formulas_keep_labels():
    assert simulate.exact_error(9, TAU, COUPLING.T).sel(name="y") == pytest.approx(
        simulate.exact_error(9, TAU, Y)
    )
    rho = simulate.exact_rho([0, 5], TAU, COUPLING)
    assert rho.sel(lag=5, name="x") == pytest.approx(simulate.exact_rho(5, TAU, X))
    assert simulate.exact_tau_int(0) == 0.5


def test_chain_is_the_recursion_of_the_paper():
    eta, memory = np.random.default_rng(5).standard_normal(300), np.exp(-1 / 4)
    eta[1:] *= np.sqrt(1 - memory**2)
    x = simulate.chain(300, 4, mean=2, coupling=3, ensemble="A", rng=5)
    np.testing.assert_allclose(x, 2 + 3 * signal.lfilter([1], [1, -memory], eta), atol=1e-13)
    assert (x.dims, x.time[0], x.time[-1], x.ensemble) == (("time",), 1, 300, "A")


def test_scatter_of_independent_chains_is_the_exact_error():
    many = xr.DataArray(np.zeros(2000), dims="copy")
    x = simulate.chain(1000, [0, 4], coupling=[1, 0.5], mean=many, rng=1)
    exact = simulate.exact_error(1000, [0, 4], [1, 0.5])
    assert float(x.mean("time").std()) == pytest.approx(exact, rel=0.05)
    assert float(x.sel(time=1).var()) == pytest.approx(1.25, rel=0.1)


def test_observables_share_modes():
    mean = xr.DataArray([[2.0, 5.0], [1.86, 7.0]], coords={"name": ["x", "y"], "copy": [0, 1]})
    x = simulate.chain(400_000, TAU, coupling=COUPLING, mean=mean, rng=2)
    np.testing.assert_allclose(x.mean("time").transpose(*mean.dims), mean, atol=0.03)
    z = x.sel(name="x", copy=0) / 1.86 - x.sel(name="y", copy=0) * 2.0 / 1.86**2
    for lag in (1, 10, 100):
        found = float(xr.corr(z, z.shift(time=lag)))
        assert found == pytest.approx(simulate.exact_rho(lag, TAU, Z), abs=0.03)
    assert abs(xr.corr(x.sel(name="x", copy=0), x.sel(name="x", copy=1))) < 0.02


def test_replicas_are_padded_and_independent():
    x = simulate.chain([5000, 30, 4000], 1, rng=3)
    assert x.count("time").values.tolist() == [5000, 30, 4000]
    assert x[1, :30].notnull().all()
    assert abs(xr.corr(x[0], x[2])) < 0.07


def test_correlated_points_have_the_covariance_asked_for():
    error, matrix = np.array([1, 2, 3, 4e-20]), (-0.7) ** abs(np.r_[:4] - np.c_[:4])
    y = simulate.correlated(0 * LINE, 100_000, 1, error=error, correlation=-0.7, rng=4)
    np.testing.assert_allclose(np.cov((y / error).values.T), matrix, atol=0.02)
    same = simulate.correlated(0 * LINE, 100_000, 1, error=error, correlation=matrix, rng=4)
    xr.testing.assert_identical(y, same)


def test_each_eigenmode_has_its_own_tau():
    tau = np.array([6, 3, 1, 0.5])
    y = simulate.correlated(LINE, 100_000, tau, correlation=0.9, rng=6) - LINE
    modes = y.values @ np.linalg.eigh(0.9 ** abs(np.r_[:4] - np.c_[:4]))[1][:, ::-1]
    rho = (modes[1:] * modes[:-1]).mean(axis=0) / modes.var(axis=0)
    np.testing.assert_allclose(rho, np.exp(-1 / tau), atol=0.015)


def test_other_dimensions_are_independent_data_sets():
    mean = LINE.expand_dims(copy=2, axis=1)
    y = simulate.correlated(mean, [9000, 8000], 0, error=LINE, correlation=1, dim="x", rng=7)
    assert (y.dims, y.name) == (("replica", "time", "x", "copy"), "line")
    np.testing.assert_allclose(y.sel(x=3), 4 * y.sel(x=0), atol=1e-5)
    assert abs(xr.corr(y[..., 0, 0], y[..., 0, 1])) < 0.03


@pytest.mark.parametrize("periodic", [False, True])
def test_correlator_scatters_about_its_states(periodic):
    c = simulate.correlator(20_000, periodic=periodic, rng=8)
    assert (c.name, c.dims) == ("correlator", ("time", "t"))
    exact = sum(
        a * (np.exp(-e * c.t) + periodic * np.exp(-e * (32 - c.t)))
        for a, e in [(1.0, 0.4), (0.6, 1.2)]
    )
    width = exact * 0.05 * np.exp(0.08 * (np.minimum(c.t, 32 - c.t) if periodic else c.t))
    np.testing.assert_allclose(c.std("time"), width, rtol=0.03)
    assert (abs(c.mean("time") - exact) < 4 * width * simulate.exact_error(20_000, 2)).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: simulate.chain(0, 1, rng=1), "n must be an integer"),
        (lambda: simulate.chain([], 1, rng=1), "n must be an integer"),
        (lambda: simulate.chain(9.5, 1, rng=1), "n must be an integer"),
        (lambda: simulate.chain(9, -1, rng=1), "tau must be at least 0"),
        (lambda: simulate.chain(9, np.nan, rng=1), "finite"),
        (lambda: simulate.chain(9, [], rng=1), "no modes"),
        (lambda: simulate.chain(9, [1, 2], coupling=X, rng=1), "each of 4 modes"),
        (lambda: simulate.chain(9, 1, coupling=LINE, rng=1), "along 'mode'"),
        (lambda: simulate.chain(9, 1, mean=[1, 2], rng=1), "unnamed"),
        (lambda: simulate.chain(9, 1, mean=LINE.rename(x="time"), rng=1), "'time'"),
        (lambda: simulate.correlated(1.0, 9, 1, rng=1), "DataArray"),
        (lambda: simulate.correlated(LINE * LINE.rename(x="y"), 9, 1, rng=1), "dim="),
        (lambda: simulate.correlated(LINE, 9, 1, error=LINE[::-1], rng=1), "same labels"),
        (lambda: simulate.correlated(LINE, 9, 1, correlation=1.1, rng=1), "between"),
        (lambda: simulate.correlated(LINE, 9, 1, correlation=2 * np.eye(4) - 1, rng=1), "negative"),
        (lambda: simulate.correlator(energies=[1, 2, 3], rng=1), "3 energies"),
        (lambda: simulate.exact_error(9, 1, tau_exp=5), "window"),
        (lambda: simulate.exact_error(9, 1, window=2, bin_size=3), "not both"),
        (lambda: simulate.exact_tau_int(1, 0), "constant"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(DataError, match=message):
        call()
