"""The p-value where the asymptotic one does not hold.

A full weight matrix that was estimated from the fitted chains fits the noise of its own samples,
so that ν comes out too small, as do the errors of the parameters. For independent samples and the
plain inverse the cure is Hotelling's F; otherwise it is a `Simulation`. That also serves for any
weights when one slow mode among fast ones outlasts the window of the trace.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from xcorrfit._fitting import quality
from xcorrfit._fitting.noise import Noise
from xcorrfit._fitting.propagation import Projector
from xcorrfit._fitting.simulation import Simulation
from xcorrfit._fitting.surrogates import stretches
from xcorrfit._observable.gamma import estimate_series, windowed_covariance
from xcorrfit._statistics.origins import bins_behind
from xcorrfit.weights import _Correlated

if TYPE_CHECKING:
    from xcorrfit._fitting.figures import Evaluation

# Shifts of χ², in units of its standard deviation.
_NEGLIGIBLE = 0.01
_MISSED = 0.1
_MISSED_BADLY = 0.5
_MODES_CHECKED = 2


class Goodness(NamedTuple):
    """What is known of the asymptotic p-value. `trace` is E_f, and `nu` may be left out."""

    noise: Noise
    trace: quality.Trace
    nu: np.ndarray | None
    modes: np.ndarray
    known: bool  # whether ν is a projector by construction


def _hotelling(
    chi2: np.ndarray, dof: np.ndarray, found: quality.Trace
) -> tuple[np.ndarray, np.ndarray]:
    """The p-value and the inflation of errors; exact for one ensemble.

    Several sources get an effective number of samples, which matches the first two moments of the
    estimated covariance.
    """
    from scipy.special import chdtrc, fdtrc

    noise = np.zeros(len(chi2))
    for chain, _, series, estimate in found.shares:
        gram = series @ series.mT / (chain.layout.size * (chain.layout.size - 1))
        moments = np.einsum("bij,bij->b", gram, gram) + estimate.variance**2
        noise[chain.units] += moments / (stretches(chain, 0.0) - 1)
    with np.errstate(all="ignore"):
        samples = dof * (dof + 1) / noise
        rest = samples - dof + 1
        p_value = fdtrc(dof, rest, chi2 * rest / (samples * dof))
        inflation = np.sqrt(samples * (samples - 1) / ((rest - 1) * (rest - 2)))
    endless = ~(samples < 1e12)
    inflation = np.where(endless, 1, np.where(rest > 2, inflation, np.inf))
    return np.where(endless, chdtrc(dof, chi2), p_value), inflation


def _slow_modes(found: quality.Trace, nu: np.ndarray, projector: Projector) -> np.ndarray:
    """What the leading modes of ν gain in windows of their own, in standard deviations of χ²."""
    nu = np.nan_to_num(nu)
    n = projector.weighting.dense.shape[1] + projector.weighting.diagonal.shape[1]
    leading = np.linalg.eigh(nu)[1][:, :n, -_MODES_CHECKED:]
    combinations = projector.weighting.apply(leading, transposed=True)
    missed = np.zeros(len(nu))
    for chain, _, _, whole in found.shares:
        if chain.white or len(chain.positions) == 1:
            continue
        layout, windowing = chain.layout, chain.windowing
        series = combinations[chain.units][:, chain.positions].mT @ chain.series
        own = estimate_series(series.reshape(-1, 1, layout.length), layout, windowing)
        window, variance = (x.reshape(series.shape[:2]) for x in (own.window, own.variance))
        # The modes were picked for their variance, which by itself lengthens their windows a bit.
        longer = window > 2 * whole.window[:, None] + 5 * layout.spacing
        if longer.any():
            part = windowed_covariance(series, layout, whole.window, windowing.tau_exp)
            missed[chain.units] += (longer * (variance - np.einsum("bii->bi", part))).sum(axis=1)
    return missed / np.maximum(np.sqrt(2 * np.einsum("bij,bij->b", nu, nu)), 1e-300)


def _simulation(run: Evaluation, noise: Noise, found: quality.Trace, b: int) -> Simulation:
    # Surrogates find their own modes to shift, and so need the noise without those priors.
    noise = (noise if run.weighting.shift is None else run.weighted.noise).only(b)
    windows = {s.chain.name: w for s in found.shares for w in s.estimate.window[s.chain.units == b]}
    own, stiffness = slice(b, b + 1), run.at.stiffness
    return Simulation(
        noise,
        [windows[chain.name] for chain in noise.chains],
        run.weighted.weigher.take(np.array([b])),
        run.at.jacobian[own, :, : run.task.n_free],
        None if stiffness is None else stiffness[own],
    )


def _matters(simulation: Simulation) -> bool:
    """Whether the chains are short enough for estimated weights to move χ²."""
    widths = np.array([len(chain.positions) for chain in simulation.noise.chains])
    shift = (widths**2 / simulation.stretches).sum()
    return bool(shift > _NEGLIGIBLE * np.sqrt(2 * simulation.jacobian.shape[1]))


def calibrate(
    run: Evaluation, goodness: Goodness, arrays: dict[str, np.ndarray], flags: dict[str, np.ndarray]
) -> None:
    """Add `p_value` and `error_inflation` to `arrays`, and what to warn of to `flags`."""
    noise, found, nu, modes, known = goodness
    chi2, projector, weigher = run.found.chi2, run.at.projector, run.weighted.weigher
    p_value = arrays["p_value"] = arrays["p_value_asymptotic"].copy()
    inflation = arrays["error_inflation"] = np.ones(len(chi2))
    valid = np.isfinite(p_value)
    estimated = bool(run.weighted.noise.chains) and weigher.estimates_matrix(
        run.weighted.noise.diagonal
    )
    lagged = any(not chain.white and len(chain.positions) > 1 for chain in noise.chains)
    if not (valid.any() and (estimated or lagged)):
        return
    if estimated:
        unknown = flags["bootstrapped"] = np.zeros(len(chi2), bool)
        for chain in noise.chains:
            if chain.layout.kind.startswith("bootstrap") and not bins_behind(chain.layout):
                unknown[chain.units] |= modes[chain.units] > 4
        inflation[:] = 1 if run.options.calibrate else np.nan
    if known and isinstance(weigher.recipe, _Correlated):
        if run.options.calibrate:
            p_value[valid], inflation[valid] = (x[valid] for x in _hotelling(chi2, modes, found))
        return
    if nu is None:
        nu = quality.nu_of(quality.windowed(noise, found, projector), projector)
    missed = valid * (_slow_modes(found, nu, projector) if lagged else 0.0)
    slow = missed > _MISSED
    flags["slow_mode"] = missed > _MISSED_BADLY if run.options.calibrate else slow
    for b in np.flatnonzero((slow | estimated) & valid & run.options.calibrate).tolist():
        simulation = _simulation(run, noise, found, b)
        if slow[b] or _matters(simulation):
            p_value[b], factor = simulation.run(chi2[b], found.total[b : b + 1], nu[b : b + 1])
            inflation[b] = factor if estimated else 1
