"""Many fits and large fits of simulated data, against xarray and lsqfit."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from measuring import Line, agree, peer, race, ratio

import xcorrfit as xf

NOISE, START = 0.01, {"A": 1.0, "E": 0.3}


def decays(count: int) -> xr.DataArray:
    """Noisy exponentials of 20 points."""
    rng, t = np.random.default_rng(1), np.arange(20.0)
    exact = rng.uniform(0.8, 1.2, (count, 1)) * np.exp(-rng.uniform(0.1, 0.4, (count, 1)) * t)
    return xr.DataArray(rng.normal(exact, NOISE), {"t": t}, ("x", "t"))


def fit_decays(data: xr.DataArray) -> xr.Dataset:
    return xf.gaussian(data, NOISE).mc.fit("A*exp(-E*t)", START)


def batch() -> Iterator[Line]:
    data = decays(10_000)
    errors = {"sigma": np.full(20, NOISE), "absolute_sigma": True}

    def theirs() -> xr.Dataset:
        return data.curvefit("t", lambda t, A, E: A * np.exp(-E * t), p0=START, kwargs=errors)

    times, (ours, wanted) = race(lambda: fit_decays(data), theirs, rounds=2)
    ours = ours.sel(param=list(START)).transpose("x", "param", ...)
    agree("The values", ours.value, wanted.curvefit_coefficients, within=0.01 * ours.error)
    agree("The mean p-value and ½", ours.p_value.mean(skipna=False), 0.5, within=0.02)
    yield ratio("10⁴ exponential fits of 20 points, with p-values", "`curvefit`", times, 6, 30)


def _against_lsqfit(work: str, ours: Any, theirs: Any) -> Line:
    def fresh() -> Any:
        peer("gvar").switch_gvar()
        return theirs(peer("gvar"), peer("lsqfit"))

    times, (found, wanted) = race(ours, fresh, seconds=1, rounds=2)
    agree("χ²", found.chi2, wanted.chi2, rtol=1e-6)
    shared = wanted.p["E"]
    agree("The values", found.value.sel(param="E"), shared.mean, within=0.01 * shared.sdev)
    agree("The errors", found.error.sel(param="E"), shared.sdev, rtol=0.02)
    return ratio(work, "lsqfit", times, 1)


def _shared_energy(curves: int, points: int) -> Line:
    rng, t = np.random.default_rng(1), np.linspace(0, 10, points)
    y = rng.normal(rng.uniform(0.8, 1.2, (curves, 1)) * np.exp(-0.25 * t), NOISE)
    data = xr.DataArray(y, {"k": np.arange(curves), "t": t})
    start = {"A": xr.ones_like(data.k, float), "E": 0.3}

    def ours() -> xr.Dataset:
        return xf.gaussian(data, NOISE).mc.fit("A*exp(-E*t)", start, over=("k", "t"))

    def theirs(gvar: Any, lsqfit: Any) -> Any:
        return lsqfit.nonlinear_fit(
            udata=gvar.gvar(y, np.full(y.shape, NOISE)),
            fcn=lambda p: p["A"][:, None] * np.exp(-p["E"] * t),
            p0={"A": np.ones(curves), "E": 0.3},
        )

    return _against_lsqfit(f"A fit of {y.size} points and {curves + 1} parameters", ours, theirs)


def large_fit() -> Iterator[Line]:
    yield _shared_energy(100, 20)
    yield _shared_energy(100, 200)


def _global(ensembles: int) -> Line:
    rng, t, spacing = np.random.default_rng(1), np.arange(10.0), np.linspace(0.1, 1, ensembles)
    exact = np.exp(-np.outer(0.25 + 0.05 * spacing, t))[:, None]
    noise = rng.normal(size=(ensembles, 500, 10)) + rng.normal(size=(ensembles, 500, 1))
    samples = exact * (1 + 0.1 * noise)
    coords = {"ensemble": [f"e{i}" for i in range(ensembles)], "t": t, "a2": ("ensemble", spacing)}
    data = xr.DataArray(samples, coords, ("ensemble", "time", "t"))
    start = START | {"c": 0.0}

    def ours() -> xr.Dataset:
        model = "A*exp(-(E + c*a2)*t)"
        return data.mc.fit(model, start, over=("ensemble", "t"), weights="correlated", S=0)

    def theirs(gvar: Any, lsqfit: Any) -> Any:
        return lsqfit.nonlinear_fit(
            data=np.array([gvar.dataset.avg_data(own, unbias=True) for own in samples]),
            fcn=lambda p: p["A"] * np.exp(-np.outer(p["E"] + p["c"] * spacing, t)),
            p0=start,
        )

    return _against_lsqfit(f"A correlated global fit over {ensembles} ensembles", ours, theirs)


def global_fit() -> Iterator[Line]:
    yield _global(50)
    yield _global(500)
