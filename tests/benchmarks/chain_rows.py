"""Errors of means and of derived observables, against pyerrors."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import xarray as xr
from measuring import Line, agree, peer, race, ratio, reference

import xcorrfit as xf


def chains(elements: int, samples: int, tau: float) -> xr.DataArray:
    """Independent chains, each contiguous in memory."""
    mean = xr.DataArray(np.zeros(elements), {"x": np.arange(elements)})
    made = xf.simulate.chain(samples, tau, mean=mean, rng=1).squeeze(drop=True)
    return stored(made, "x", "time")


def stored(data: xr.DataArray, *dims: str) -> xr.DataArray:
    """The data with this order of dimensions in memory."""
    data = data.transpose(*dims)
    return data.copy(data=np.ascontiguousarray(data.values))


def _summaries(work: str, data: xr.DataArray, must: float, aim: float) -> Iterator[Line]:
    pe = peer("pyerrors")
    first = stored(data, "time", "x")

    def theirs() -> np.ndarray:
        found = []
        for chain in data.values:
            obs = pe.Obs([chain], ["A"])
            obs.gamma_method()
            found.append((obs.value, obs.dvalue, obs.e_tauint["A"], obs.e_windowsize["A"]))
        return np.transpose(found)

    times, (*ours, wanted) = race(lambda: data.mc.summary(), lambda: first.mc.summary(), theirs)
    for order, found, time in zip(("last", "first"), ours, times, strict=False):
        figures = found[["value", "error", "tau_int", "window"]].to_dataarray()
        agree("The summaries", figures, wanted, rtol=1e-8, within=1e-14)
        yield ratio(f"{work}, time {order}", "pyerrors", [time, times[-1]], must, aim)


def summary() -> Iterator[Line]:
    return _summaries("`summary`, 1000 × 10⁴, τ = 4", chains(1000, 10_000, 4), 40, 100)


def slow_summary() -> Iterator[Line]:
    return _summaries("`summary`, 100 × 10⁵, τ = 100", chains(100, 100_000, 100), 8, 25)


def effective_mass() -> Iterator[Line]:
    pe = peer("pyerrors")
    made = xf.simulate.correlator(10_000, 4, n_t=64, noise_growth=0.02, rng=1)
    data = stored(made.squeeze(drop=True), "t", "time")

    def ours() -> tuple[xr.DataArray, xr.DataArray]:
        mass = data.mc.effective_mass("log")
        return mass.mc.value, mass.mc.error()

    def theirs() -> np.ndarray:
        mass = pe.Corr([pe.Obs([chain], ["A"]) for chain in data.values]).m_eff("log")
        mass.gamma_method()
        return np.transpose([(mass[t].value, mass[t].dvalue) for t in range(63)])

    times, (found, wanted) = race(ours, theirs)
    agree("The masses", np.array(found)[:, :63], wanted, rtol=1e-8)
    yield ratio("Log effective mass with errors, 64 × 10⁴", "pyerrors", times, 15, 40)


def gevp() -> Iterator[Line]:
    pe, _ = peer("pyerrors"), peer("h5py")
    file = xf.open_dataset(reference("etab.h5"))
    samples = np.array([[file[f"1s0.{a}{b}"].values.T for b in "lgde"] for a in "lgde"])
    data = xr.DataArray(samples, dims=("source", "sink", "t", "time"))

    def ours() -> tuple[xr.DataArray, xr.DataArray]:
        eigenvalue = data.mc.gevp(t0=0).eigenvalue
        return eigenvalue.mc.value, eigenvalue.mc.error()

    def theirs() -> np.ndarray:
        entries = [[pe.Corr([pe.Obs([x], ["A"]) for x in c]) for c in row] for row in samples]
        matrix = pe.Corr(np.array(entries)).matrix_symmetric()
        # This is faster than projecting on the vectors of Corr.GEVP.
        root = pe.linalg.inv(pe.linalg.cholesky(matrix[0]))
        reduced = (pe.linalg.matmul(root, matrix[t], root.T) for t in range(1, matrix.T))
        found = np.array([pe.linalg.eigh(own)[0][::-1] for own in reduced])
        for obs in found.flat:
            obs.gamma_method()
        return np.array(np.vectorize(lambda obs: (obs.value, obs.dvalue))(found))

    times, (found, wanted) = race(ours, theirs)
    figures = [x.transpose("t", "state")[1:] for x in found]
    agree("The eigenvalues", figures, wanted, rtol=1e-6)
    yield ratio("`etab` 4×4 GEVP at 22 times, with errors", "pyerrors", times, 20, 50)
