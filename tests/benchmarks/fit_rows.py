"""Fits of real correlators, against lsqfit, corrfitter and pyerrors."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import etas_xcorrfit
import numpy as np
import xarray as xr
from measuring import Line, agree, peer, race, ratio, reference

import xcorrfit as xf

NAMES = list(etas_xcorrfit.START)
RESAMPLES, PEER_RESAMPLES = 1000, 100


def _labelled(samples: np.ndarray) -> xr.DataArray:
    return xr.DataArray(samples, {"t": np.arange(samples.shape[1])}, ("time", "t"))


def _folded(samples: np.ndarray) -> xr.DataArray:
    return _labelled((samples[:, :33] + samples[:, -np.arange(33)]) / 2)


def _etas() -> xr.DataArray:
    return _folded(np.loadtxt(reference("etas.data"), usecols=range(1, 65)))


def _three_states(t: np.ndarray, p: Any) -> Any:
    energies = np.cumsum(np.exp(p[3:]))[:, None]
    return p[:3] ** 2 @ (np.exp(-energies * t) + np.exp(-energies * (64 - t)))


def _averaged(samples: np.ndarray) -> tuple[np.ndarray, Any]:
    return np.arange(5, 33), peer("gvar").dataset.avg_data(samples[:, 5:], unbias=True)


def _lsqfit(samples: np.ndarray) -> Any:
    gvar = peer("gvar")
    gvar.switch_gvar()  # or else gvar slows down with all the variables of earlier calls
    prior = gvar.gvar(*np.transpose(list(etas_xcorrfit.PRIORS.values())))
    start = list(etas_xcorrfit.START.values())
    return peer("lsqfit").nonlinear_fit(_averaged(samples), _three_states, prior, p0=start)


def etas() -> Iterator[Line]:
    data, gvar, _ = _etas(), peer("gvar"), peer("pyerrors")
    import etas_pyerrors

    times, (ours, first, second) = race(
        lambda: etas_xcorrfit.fit(data),
        lambda: _lsqfit(data.values),
        lambda: etas_pyerrors.fit(data.values),
        seconds=3,
    )
    ours = ours.sel(param=NAMES)
    agree("lsqfit's values", ours.value, first.pmean, within=0.01 * gvar.sdev(first.p))
    agree("lsqfit's χ² and Q", [ours.chi2, ours.p_value_naive], [first.chi2, first.Q], rtol=1e-5)
    sizes = [abs(p.value) for p in second]  # the sign of an amplitude is arbitrary
    agree("pyerrors' values", abs(ours.value), sizes, within=0.01 * ours.error)
    agree("pyerrors' errors", ours.error, [p.dvalue for p in second], rtol=0.01)
    work = "Three-state `etas` fit, samples to p-value"
    yield ratio(work, "lsqfit", times[:2], 1.5, 4)
    yield ratio(work, "pyerrors", times[::2], 10)


def bootstrap() -> Iterator[Line]:
    data = _etas()
    drawn = np.random.default_rng(1).integers(len(data), size=(RESAMPLES, len(data)))

    def ours() -> xr.Dataset:
        scheme = xf.resampling.Bootstrap(indices=drawn, rng=1, progress=False)
        return etas_xcorrfit.fit(data, resample=scheme)

    def theirs() -> np.ndarray:
        peer("gvar").ranseed(1)
        copies = (_averaged(data.values[rows]) for rows in drawn[:PEER_RESAMPLES])
        fits = _lsqfit(data.values).bootstrapped_fit_iter(datalist=copies)
        return np.array([fit.pmean[3] for fit in fits])

    times, (found, wanted) = race(ours, theirs, rounds=2)
    # The configurations are the same, but each program draws its own priors.
    own = found.resampled.sel(param="l0").values[:PEER_RESAMPLES]
    agree("The resampled energies", np.nanmedian(abs(own - wanted)), 0, within=0.2 * wanted.std())
    work = f"{RESAMPLES} bootstrap fits of `etas`, weights estimated anew"
    name = f"lsqfit (from {PEER_RESAMPLES} fits)"
    yield ratio(work, name, [times[0], times[1] * RESAMPLES / PEER_RESAMPLES], 80, 200)


_GAPS = [(0.5, 0.5)] * 3
_POSITIVE = {
    "a": [(0.3, 0.3)] * 4,
    "b": [(0.3, 0.3)] * 4,
    "bo": [(0.1, 0.1)] * 4,
    "dEa": [(0.4, 0.2), *_GAPS],
    "dEb": [(1.2, 0.2), *_GAPS],
    "dEo": [(1.5, 0.4), *_GAPS],
}
_FLOOR = 8e-5


def _joint_model() -> dict[str, str]:
    def decay(gaps: str, level: int, time: str) -> str:
        return f"exp(-({'+'.join(f'{gaps}[{j}]' for j in range(level + 1))})*{time})"

    def two(a: str, gaps: str) -> str:
        return "+".join(
            f"{a}[{i}]^2*({decay(gaps, i, 't')} + {decay(gaps, i, '(64-t)')})" for i in range(4)
        )

    def three(rest: str, vertex: str, b: str, gaps: str) -> str:
        return "+".join(
            f"a[{i}]*{decay('dEa', i, 't')}*{vertex}[{4 * i + j}]*{b}[{j}]*{decay(gaps, j, rest)}"
            for i, j in np.ndindex(4, 4)
        )

    model = {"etas": two("a", "dEa"), "Ds": f"{two('b', 'dEb')} - (-1)^t*({two('bo', 'dEo')})"}
    for end in (15, 16):
        rest = f"({end}-t)"
        even, odd = three(rest, "Vnn", "b", "dEb"), three(rest, "Vno", "bo", "dEo")
        model[f"3ptT{end}"] = f"{even} - (-1)^{rest}*({odd})"
    return model


def _corrfitter(samples: dict[str, np.ndarray]) -> Any:
    gvar, cf = peer("gvar"), peer("corrfitter")
    gvar.switch_gvar()
    prior = gvar.BufferDict({f"log({k})": np.log(gvar.gvar(v)) for k, v in _POSITIVE.items()})
    for vertex in ("Vnn", "Vno"):
        prior[vertex] = gvar.gvar(np.zeros((4, 4)), np.ones((4, 4)))
    b, gaps, signs = ("b", "bo"), ("dEb", "dEo"), (1, -1)
    models = [
        cf.Corr2("etas", tp=64, tdata=range(33), tmin=5, a="a", b="a", dE="dEa"),
        cf.Corr2("Ds", tp=64, tdata=range(33), tmin=5, a=b, b=b, dE=gaps, s=signs),
    ]
    shared = {"a": "a", "dEa": "dEa", "b": b, "dEb": gaps, "sb": signs, "Vnn": "Vnn", "Vno": "Vno"}
    models += [cf.Corr3(f"3ptT{end}", T=end, tmin=5, **shared) for end in (15, 16)]
    data = gvar.dataset.avg_data(samples, unbias=True)
    return cf.CorrFitter(models).lsqfit(data=data, prior=prior, svdcut=_FLOOR)


def etas_ds() -> Iterator[Line]:
    with peer("h5py").File(reference("etas-Ds.h5")) as file:
        raw = {name: file[name][...] for name in file}
    data = xr.Dataset({k: _labelled(x) if "3pt" in k else _folded(x) for k, x in raw.items()})
    samples = {k: data[k].values[:, : x.shape[1]] for k, x in raw.items()}
    model = _joint_model()
    where = {"etas": "t >= 5", "Ds": "t >= 5", "3ptT15": "5<=t<=10", "3ptT16": "5<=t<=11"}
    priors: dict[str, Any] = {"Vnn": "0(1)", "Vno": "0(1)"}
    for name, pairs in _POSITIVE.items():
        priors |= {f"log({name}[{i}])": (np.log(x), w / x) for i, (x, w) in enumerate(pairs)}

    def ours() -> xr.Dataset:
        weights = xf.weights.SVDFloor(_FLOOR)
        return data.mc.fit(model, where=where, priors=priors, weights=weights, calibrate=False, S=0)

    times, (found, wanted) = race(ours, lambda: _corrfitter(samples))
    for name in ("dEa", "dEb", "Vnn"):
        theirs = wanted.p[name].flat[0]
        agree(name, found.value.sel(param=f"{name}[0]"), theirs.mean, within=0.01 * theirs.sdev)
    agree("χ² and dof", [found.chi2, found.dof], [wanted.chi2, wanted.dof], rtol=1e-4)
    yield ratio("`etas_Ds` joint fit, 4 states, from the priors", "corrfitter", times, 8, 25)
