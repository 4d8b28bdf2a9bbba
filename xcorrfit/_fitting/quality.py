"""The expected χ² and the matrix ν for any weights (Bruno and Sommer §2 and §3).

With Q = (1 − P) W, χ² is |Q δz|² to leading order. Its mean is the trace of ν = Q C Qᵀ, and each
ensemble's share is the Γ-method's variance of the projected fluctuations, summed over their rows
(eq. 3.8). Nothing here needs the inverse of C.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xcorrfit._fitting.noise import Chain, Noise
from xcorrfit._fitting.points import finite
from xcorrfit._fitting.problem import Task
from xcorrfit._fitting.propagation import Linearised, Projector
from xcorrfit._observable.estimate import Estimate
from xcorrfit._observable.gamma import autocovariance, estimate_series, windowed_covariance

SCAN_STEPS = 21
_SCAN_REACH = 2.5  # in units of the chosen window


class Share(NamedTuple):
    """What one ensemble adds to a trace. `matrix` @ series has the rows that are traced over."""

    chain: Chain
    matrix: np.ndarray | None
    series: np.ndarray
    estimate: Estimate

    @property
    def error(self) -> np.ndarray:
        """Eq. 3.11."""
        return 2 * self.estimate.variance * self.estimate.relative_error


class Trace(NamedTuple):
    total: np.ndarray
    error: np.ndarray
    shares: list[Share]


def _share(
    chain: Chain, projector: Projector, act: Callable[[Projector, np.ndarray], np.ndarray], n: int
) -> Share:
    (count, width, length), positions = chain.series.shape, chain.positions
    if 2 * width < n:  # one of many ensembles need not pay for the rows of the others
        rows, weighting = projector.weighting.around(positions)
        if 2 * (size := rows.stop - rows.start) < n:
            projector, positions, n = (
                projector.within(rows, weighting),
                positions - rows.start,
                size,
            )
    chosen = np.zeros((count, n, min(width, length)))
    chosen[:, positions] = np.eye(width) if width <= length else chain.series
    matrix: np.ndarray | None = None
    series = act(projector, chosen)
    if width <= length:
        # The triangular factor has the same effect on a trace with no more rows than needed.
        matrix = np.asarray(np.linalg.qr(series, "r")) if series.shape[1] > 2 * width else series
        series = matrix @ chain.series
    if not series.shape[1]:
        series = np.zeros((count, 1, length))
    return Share(chain, matrix, series, estimate_series(series, chain.layout, chain.windowing))


def trace(noise: Noise, projector: Projector, absorbed: bool = False) -> Trace:
    """E_f, the trace of (1 − P) W C Wᵀ, or if `absorbed` E_s, that of P W C Wᵀ."""
    variance, loadings, _ = noise.gaussian
    count, n = variance.shape
    act = Projector.absorbed if absorbed else Projector.left
    total, squares = np.zeros(count), np.zeros(count)
    if variance.any():
        reach = (projector.gain(n) ** 2).sum(axis=1)
        reach = reach if absorbed else np.maximum(projector.weighting.squared_columns() - reach, 0)
        total += (variance * reach).sum(axis=1)
    if loadings.size:
        total += (act(projector, loadings) ** 2).sum(axis=(1, 2))
    shares = []
    for chain in noise.chains:
        shares.append(share := _share(chain, projector.take(chain.units), act, n))
        total[chain.units] += share.estimate.variance
        squares[chain.units] += share.error**2
    return Trace(total, np.sqrt(squares), shares)


def windowed(noise: Noise, found: Trace, projector: Projector) -> np.ndarray:
    """C, with each ensemble summed up to the window of its trace and scaled to that trace.

    The factor is the correction for the bias, and for the floor of τ_int if that was reached.
    """
    matrices = noise.gaussian.dense()
    for chain, matrix, _, estimate in found.shares:
        part = windowed_covariance(
            chain.series, chain.layout, estimate.window, chain.windowing.tau_exp
        )
        if matrix is None:
            own, whole = projector.take(chain.units), np.zeros((len(part), *matrices.shape[1:]))
            chain._replace(units=np.arange(len(part))).add_to(whole, part)
            raw = np.einsum("bii->b", nu_of(whole, own))
        else:
            raw = np.einsum("bij,bij->b", matrix @ part, matrix)
        factor = np.divide(estimate.variance, raw, out=np.ones(len(raw)), where=raw > 0)
        chain.add_to(matrices, part * factor[:, None, None])
    return matrices


def nu_of(covariance: np.ndarray, projector: Projector) -> np.ndarray:
    """A matrix with the eigenvalues of ν (eq. 2.17)."""
    return projector.left(np.ascontiguousarray(projector.left(covariance).mT))


def positive_eigenvalues(nu: np.ndarray, most: np.ndarray) -> np.ndarray:
    """Up to `most` of them, the largest first, padded with NaN."""
    values = np.linalg.eigvalsh(finite(nu))[:, ::-1]
    real = (values > 1e-13 * values[:, :1].clip(0)) & (np.arange(values.shape[1]) < most[:, None])
    return np.where(real, values, np.nan)[:, : max(0, most.max())]


def window_scan(share: Share) -> tuple[np.ndarray, np.ndarray]:
    """Windows around the chosen one, and the ensemble's trace at each, without any tail."""
    layout, found = share.chain.layout, share.estimate
    if share.chain.white or layout.sites:
        nothing = np.full((len(share.series), SCAN_STEPS), np.nan)
        return nothing, nothing
    reach = np.maximum(_SCAN_REACH * found.window / layout.spacing, SCAN_STEPS - 1)
    steps = np.outer(np.minimum(reach, len(layout.pairs) - 1), np.linspace(0, 1, SCAN_STEPS))
    steps = np.rint(steps).astype(int)
    gamma = autocovariance(share.series, layout, steps.max() + 1)
    sums = np.take_along_axis(2 * np.cumsum(gamma, axis=1) - gamma[:, :1], steps, axis=1)
    return steps * layout.spacing, sums * (1 + (2 * steps + 1) / layout.size) / layout.size


def by_source(found: Trace) -> dict[str, np.ndarray]:
    """The figures of each fit's ensembles, side by side."""
    if not found.shares:
        return {}
    filled, slots = np.zeros(len(found.total), int), []
    for share in found.shares:
        slots.append((share.chain.units, filled[share.chain.units]))
        filled[share.chain.units] += 1
    shape = len(filled), filled.max()
    arrays = {"source_name": np.full(shape, "", object)}
    for name in ("source_n_samples", "source_window", "source_trace", "source_trace_error"):
        arrays[name] = np.full(shape, np.nan)
    scanned = not all(share.chain.white for share in found.shares)
    for name in ("scan_window", "scan_trace") if scanned else ():
        arrays[name] = np.full((*shape, SCAN_STEPS), np.nan)
    for slot, share in zip(slots, found.shares, strict=True):
        arrays["source_name"][slot] = share.chain.name
        arrays["source_n_samples"][slot] = share.chain.layout.size
        arrays["source_window"][slot] = share.estimate.window
        arrays["source_trace"][slot] = share.estimate.variance
        arrays["source_trace_error"][slot] = share.error
        if scanned:
            arrays["scan_window"][slot], arrays["scan_trace"][slot] = window_scan(share)
    return arrays


def projector_slope(
    task: Task, theta: np.ndarray, at: Linearised, covariance: np.ndarray
) -> np.ndarray:
    """The derivative of the expected χ² by the free parameters, through P (eq. A.5 and A.6)."""
    projector, n, free = at.projector, covariance.shape[1], task.n_free
    pulled = projector.left(covariance @ projector.gain(n).mT @ at.basis.steps.mT)[:, :n]
    pulled = projector.weighting.apply(pulled, transposed=True)
    slope = np.zeros((len(theta), free))
    for parameter in range(free):
        curvature = task.program.curvature(theta, np.ascontiguousarray(pulled[:, :, parameter]))
        slope -= 2 * curvature[:, :free, parameter]
    return slope
