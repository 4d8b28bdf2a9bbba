"""Fits that other programs and papers have done."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xcorrfit as xf
from xcorrfit import weights


def by_name(fit, variable, wanted):
    return fit[variable].sel(param=list(wanted)).values, list(wanted.values())


@pytest.mark.parametrize("kind", ["uncorrelated", "correlated"])
def test_chains_fit(reference, expected, kind):
    want = expected["chains_fit"]["results"][kind]
    fit = xf.open_dataset(reference / "data/chains.nc").g.mc.fit("A*exp(-E*t)", weights=kind)
    fit = fit.squeeze()
    for name in ("value", "error"):
        assert_allclose(*by_name(fit, name, want[name]), rtol=1e-5)
    for name in want.keys() & {"chi2", "dof", "chi2_expected", "chi2_expected_error"}:
        assert_allclose(fit[name], want[name], rtol=1e-5, err_msg=name)
    if kind == "uncorrelated":
        assert fit.source_window == want["window"]
        assert_allclose(fit.p_value, want["p_value"], rtol=0.02)


def folded(samples, last=32):
    mirror = np.roll(samples[:, ::-1], 1, axis=1)
    both = (samples + mirror) / 2
    return xr.DataArray(both[:, : last + 1], dims=("time", "t"), coords={"t": range(last + 1)})


def etas_fit(reference, states, **keywords):
    samples = np.loadtxt(reference / "data/etas.data", usecols=range(1, 65))
    energies = ["+".join(f"exp(l{i})" for i in range(n + 1)) for n in range(states)]
    terms = [f"a{n}^2*(exp(-({e})*t) + exp(-({e})*(64-t)))" for n, e in enumerate(energies)]
    priors = {f"a{n}": (0, 1) for n in range(states)}
    priors |= {f"l{n}": (np.log(0.5), 1) for n in range(states)}
    p0 = {name: 0.2 if name[0] == "a" else -0.7 for name in priors} | {"l0": -0.9}
    return folded(samples).mc.fit(
        "+".join(terms), p0, priors=priors, where="t >= 5", weights="correlated", S=0, **keywords
    )


@pytest.mark.parametrize("states", [2, 3])
def test_etas(reference, expected, states):
    want = expected["etas"]["results"][f"{states} states"]
    fit = etas_fit(reference, states, hessian="gauss-newton")
    found, errors = by_name(fit, "error_hessian", want["error_gauss_newton"])
    assert_allclose(found, errors, rtol=1e-3)
    assert_allclose(fit.error, fit.error_hessian, rtol=1e-6)
    assert np.all(abs(np.subtract(*by_name(fit, "value", want["value"]))) < 1e-3 * found)
    for name in ("chi2", "dof", "p_value_naive", "log_evidence"):
        assert_allclose(fit[name], want[name], rtol=1e-6, err_msg=name)
    if states == 3:
        assert str(np.exp(fit.mc.params.l0).data) == "0.41623(12)"


def test_resampled_and_propagated_errors_agree_on_etas(reference):
    schemes = xf.resampling
    for scheme, tolerance in [
        (schemes.Jackknife(), 0.02),
        (schemes.Bootstrap(1000, reestimate=False, rng=1), 0.08),
        (schemes.Parametric(1000, rng=1), 0.08),
        (schemes.Bootstrap(1000, rng=1), 0.25),  # also has the noise of the weights
    ]:
        fit = etas_fit(reference, 2, resample=scheme)
        assert fit.resampled_failures == 0
        assert_allclose(fit.resampled_error, fit.error, rtol=tolerance, err_msg=repr(scheme))


def test_etas_ds(reference, expected):
    h5py = pytest.importorskip("h5py")
    with h5py.File(reference / "data/etas-Ds.h5") as file:
        raw = {name: file[name][...] for name in file}
    data = xr.Dataset({name: folded(raw[name]) for name in ("etas", "Ds")})
    for name in ("3ptT15", "3ptT16"):
        data[name] = xr.DataArray(
            raw[name], dims=("time", "t"), coords={"t": range(len(raw[name].T))}
        )
    n = range(4)

    def level(gaps, i):
        return "(" + "+".join(f"{gaps}[{j}]" for j in range(i + 1)) + ")"

    def two(a, gaps, sign="1"):
        decays = (f"(exp(-{level(gaps, i)}*t) + exp(-{level(gaps, i)}*(64-t)))" for i in n)
        return "+".join(f"{sign}*{a}[{i}]^2*{decay}" for i, decay in enumerate(decays))

    def three(separation):
        return "+".join(
            f"{sign}*a[{i}]*exp(-{level('dEa', i)}*t)*{v}[{4 * i + j}]"
            f"*{b}[{j}]*exp(-{level(gaps, j)}*({separation}-t))"
            for sign, v, b, gaps in [
                ("1", "Vnn", "b", "dEb"),
                (f"(-(-1)^({separation}-t))", "Vno", "bo", "dEo"),
            ]
            for i in n
            for j in n
        )

    def log_normal(*pairs):
        return [(np.log(mean), width / mean) for mean, width in pairs]

    gaps = [(0.5, 0.5)] * 3
    positive = {
        "a": log_normal(*[(0.3, 0.3)] * 4),
        "b": log_normal(*[(0.3, 0.3)] * 4),
        "bo": log_normal(*[(0.1, 0.1)] * 4),
        "dEa": log_normal((0.4, 0.2), *gaps),
        "dEb": log_normal((1.2, 0.2), *gaps),
        "dEo": log_normal((1.5, 0.4), *gaps),
    }
    priors = {f"log({k}[{i}])": prior for k, own in positive.items() for i, prior in enumerate(own)}
    fit = data.mc.fit(
        {
            "etas": two("a", "dEa"),
            "Ds": two("b", "dEb") + "+" + two("bo", "dEo", "(-(-1)^t)"),
            "3ptT15": three(15),
            "3ptT16": three(16),
        },
        where={"etas": "t >= 5", "Ds": "t >= 5", "3ptT15": "5<=t<=10", "3ptT16": "5<=t<=11"},
        priors=priors | {"Vnn": "0(1)", "Vno": "0(1)"},
        weights=weights.SVDFloor(8e-5),
        calibrate=False,
        S=0,
    )
    want = expected["etas_Ds"]["results"]
    assert fit.dof == want["dof"]
    assert abs(fit.chi2 - want["chi2_about"]) < 10
    for label, name in {"dEa[0]": "m_etas", "dEb[0]": "m_Ds", "Vnn[0]": "Vnn_00"}.items():
        theirs, ours = xf.gaussian(want[name]), fit.sel(param=label)
        assert abs(ours.value - theirs.mc.value) < 0.5 * theirs.mc.error(), name
        assert_allclose(ours.error_hessian, theirs.mc.error(), rtol=0.25)


def test_continuum(reference, expected):
    x, group, y, error = np.loadtxt(reference / "data/continuum.dat", unpack=True)
    coords = {"x": ("point", x), "group": ("point", group.astype(int))}
    data = xf.gaussian(xr.DataArray(y, coords, "point"), error)
    start = xr.DataArray([1.0, 1, 1], coords={"group": [1, 2, 3]})
    fit = data.mc.fit("a*(1 + b*x)", {"a": start}, hessian="gauss-newton")
    want = expected["continuum"]["results"]
    assert fit.param.values.tolist() == ["a[1]", "a[2]", "a[3]", "b"]
    assert_allclose(fit.value, list(want["value"].values()), rtol=1e-6)
    assert_allclose(fit.error, list(want["error_gauss_newton"].values()), rtol=1e-6)
    for name in ("chi2", "chi2_expected", "p_value"):
        assert_allclose(fit[name], want[name], rtol=1e-6)
    assert_allclose(fit.mc.predict().mc.value, fit.best_fit)
    assert_allclose(fit.mc.predict(x=0).mc.error(), fit.error[:3])


@pytest.mark.parametrize(
    ("case", "choice"),
    [
        ("correlated", "correlated"),
        ("uncorrelated", "uncorrelated"),
        ("smallest mode cut", weights.SVDCut(drop=1)),
        ("modified covariance, cut 1", weights.Modified(1)),
        ("eigenmode shift, width 0.006", weights.EigenmodeShift(width=0.006)),
    ],
)
def test_b_k(expected, case, choice):
    b_k = expected["b_k"]
    coords = {f"f{i}": ("m", f) for i, f in enumerate([b_k["offset"], *b_k["basis"]])}
    data = xf.gaussian(xr.DataArray(b_k["y"], coords, "m"), cov=np.array(b_k["cov"]))
    fit, want = data.mc.fit("f0 + c1*f1 + c2*f2 + c3*f3", weights=choice), b_k["results"][case]
    assert_allclose(1e5 * abs(fit.mc.modes(data).residual), want["delta"], rtol=0.01, atol=1e-6)
    if "chi2" in want:
        assert_allclose(fit.chi2, want["chi2"], rtol=0.01)
    if "chi2_two_digits" in want:
        assert float(f"{fit.chi2:.2g}") == want["chi2_two_digits"]
    if "abs_eta" in want:
        assert_allclose(abs(fit.eta), want["abs_eta"], rtol=0.01)
