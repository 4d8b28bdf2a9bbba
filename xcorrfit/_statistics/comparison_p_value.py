"""The distribution of χ² = rᵀ V⁻¹ r for a true theory.

If r has the covariance C among the points k whose residuals are not set to zero, χ² is Σ λ z², with
the eigenvalues λ of (V⁻¹)ₖₖ C. They are 1 if V is the true covariance and no residual is zeroed.

Two things change when V comes from chains.

- V gives every combination of the points the autocorrelation of the points themselves. So C is
  estimated apart from it, by the Γ-method on each eigenmode of the correlation matrix.
- Both are noisy, which multiplies χ² by c·m/χ²ₘ. For n points from N independent samples this is
  exact, with m = N − n and c = (N − 1)/m (Hotelling's T²). For several sources the moments of a
  Wishart matrix are matched. The modes are picked from the very samples that measure their
  autocorrelation, which makes that too small by 2n(2τ_int − 1 − 2Σρ²)/N to first order.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xcorrfit._observable.analysis import Analysis
from xcorrfit._observable.estimate import Estimate
from xcorrfit._observable.gamma import estimate_series
from xcorrfit._statistics.covariance import correlation_of
from xcorrfit._statistics.estimated import Share, shares_of, squared_autocorrelation
from xcorrfit._statistics.nuisance import cholesky_factors, is_low_rank, triangle, whitened_loadings
from xcorrfit._statistics.p_values import tail_probability

# Beyond these the approximations fail in simulations (see docs/systematics.md).
_LARGEST_FACTOR = 1.7
_SLOWEST_MODE = 5.0
_ENDLESS = 1e10  # degrees of freedom; beyond them the F distribution of SciPy 1.14 loses all digits


def _cut_low_rank(loadings: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """The λ for V = 1 + UUᵀ. Only as many as U has columns differ from 1."""
    reduced = triangle(loadings[kept])
    own, k = np.eye(len(reduced)), loadings.shape[1]
    # (V⁻¹)ₖₖ is the inverse of the covariance of the kept points given the others.
    others = triangle(np.vstack([loadings[~kept], np.eye(k)]))
    given = np.linalg.solve(others.T, reduced.T)
    root = triangle(np.vstack([given, own]))
    singular = np.linalg.svd(np.linalg.solve(root.T, np.hstack([reduced, own])), compute_uv=False)
    return np.concatenate([singular**2, np.ones(kept.sum() - len(reduced))])


class _Law(NamedTuple):
    """χ² is distributed as `factor` · m/χ²ₘ · Σ λ z²."""

    factor: float = 1.0
    m: float = np.inf
    doubt: str = ""
    degrees: float = np.inf  # of V


def _by_modes(share: Share) -> tuple[np.ndarray, Estimate]:
    """Columns whose outer products add up to a share's covariance, each from its own window."""
    series = share.series()
    scale = np.sqrt(np.einsum("pt,pt->p", series, series))
    values, vectors = np.linalg.eigh(correlation_of(share.covariance))
    vectors = vectors[:, values > len(values) * np.finfo(float).eps * values[-1]]
    modes = (vectors.T / scale) @ series
    found = estimate_series(modes[:, None, :], share.bundle.layout, share.bundle.windowing)
    return scale[:, None] * vectors * np.sqrt(found.variance), found


def _estimated(shares: list[Share], whitening: np.ndarray) -> tuple[np.ndarray, _Law]:
    """C in the whitened basis, and the effect of the noise."""
    n, exact = len(whitening), len(shares) == 1
    spread = picking = noise = 0.0
    true = np.eye(n)
    for share in shares:
        own, degrees, layout = whitening[:, share.places], share.degrees, share.bundle.layout
        part, lost = own @ share.covariance @ own.T, 0.0
        if not share.bundle.windowing.independent:
            columns, found = _by_modes(share)
            columns = own @ columns
            true -= part
            part, weights = columns @ columns.T, (columns**2).sum(axis=0)
            true += part
            tau = found.tau_int / layout.spacing
            squares = squared_autocorrelation(tau)
            degrees = max(layout.size / squares.mean() - 1, 1)
            lost = 2 * (2 * tau - squares).mean() / layout.size
            excess = found.relative_error**2 - 0.5 * squares / layout.size
            noise += 4 * weights**2 @ np.maximum(excess, 0)
            exact = False
        spread += (part.trace() ** 2 + (part**2).sum()) / degrees
        picking += (part.trace() ** 2 - (part**2).sum()) * lost
    total, square = true.trace(), (true**2).sum()
    degrees = (total**2 + square) / spread
    left = max(degrees - n + 1, 1)
    factor, doubt = degrees / left * (1 + picking * n / total**2), ""
    if factor > _LARGEST_FACTOR and not (exact and np.isclose(part.trace(), n)):
        doubt = (
            f"{degrees + 1:.0f} effectively independent samples are too few for the covariance of "
            f"{n} points. Compare fewer points, or say S=0 if the samples are independent."
        )
    elif (slowest := np.linalg.eigvalsh(true)[-1]) > _SLOWEST_MODE:
        doubt = (
            f"a combination of the points has {slowest:.0f} times the variance that the covariance "
            "gives it, because it decorrelates more slowly. Use .mc.bin to absorb that first."
        )
    return true, _Law(factor, 1 / (1 / left + noise / total**2 / 2), doubt, degrees)


def _cut_dense(true: np.ndarray, projector: np.ndarray, d: int, degrees: float) -> np.ndarray:
    """The whitened covariance of residuals of which `projector` keeps `d`.

    The noise of V feigns a correlation between the kept points and the others. What it adds to
    the trace follows from the mean of an inverse Wishart matrix, and is taken off.
    """
    n, trace = len(true), (projector**2).sum()
    excess = (trace - d) * (1 - (n + 1) / degrees) - d * (n - d) / degrees
    return projector @ true @ projector.T * (d + max(excess, 0)) / trace


def _tail(eigenvalues: np.ndarray, chi2: float, law: _Law) -> float:
    from scipy.special import fdtrc

    chi2, m, d = chi2 / law.factor, law.m, len(eigenvalues)
    if m > _ENDLESS:
        return float(tail_probability(eigenvalues, chi2))
    if np.ptp(eigenvalues) < 1e-9 * eigenvalues.max():
        return float(fdtrc(d, m, chi2 / eigenvalues.sum()))
    # The trapezoidal rule in x = log(χ²ₘ/m) converges exponentially.
    width = np.sqrt(2 / m)
    step = min(width, np.sqrt(2 / d), 0.5) / 1.5
    x = np.arange(-10 * width - 40 / m, min(8 * width, 5), step)
    weights = np.exp(m / 2 * (x - np.expm1(x)))
    return float(tail_probability(eigenvalues, chi2 * np.exp(x)) @ weights / weights.sum())


def p_values(
    analysis: Analysis, chi2: np.ndarray, present: np.ndarray, kept: np.ndarray
) -> tuple[np.ndarray, dict[int, str]]:
    """The p-value of each vector, whose residuals are zero unless `kept`; and doubts by vector."""
    from scipy.linalg import solve_triangular
    from scipy.special import chdtrc

    dof = kept.sum(axis=1)
    doubts: dict[int, str] = {}
    p = np.where(dof > 0, chdtrc(np.maximum(dof, 1), chi2), np.nan)
    cut = (present != kept).any(axis=1) & (dof > 0)
    if not cut.any() and not analysis.split.has_chains:
        return p, doubts
    if is_low_rank(analysis, part := analysis.gaussian_part, present):
        loadings = whitened_loadings(part, present)
        for unit in np.flatnonzero(cut).tolist():
            p[unit] = _tail(_cut_low_rank(loadings[unit], kept[unit]), chi2[unit], _Law())
        return p, doubts
    covariances, shares = analysis.covariance(), shares_of(analysis, present, "scaled")
    for unit in np.flatnonzero(dof > 0).tolist():
        own = present[unit]
        covariance = covariances[unit][np.ix_(own, own)]
        root = cholesky_factors(covariance[None])[0]
        whitening = solve_triangular(root, np.eye(len(root)), lower=True)
        true, law = np.eye(len(root)), _Law()
        if shares[unit]:
            true, law = _estimated(shares[unit], whitening)
        if cut[unit]:
            true = _cut_dense(true, (whitening * kept[unit, own]) @ root, dof[unit], law.degrees)
        p[unit] = _tail(np.linalg.eigvalsh(true)[-dof[unit] :], chi2[unit], law)
        if law.doubt:
            doubts[unit] = law.doubt
    return p, doubts
