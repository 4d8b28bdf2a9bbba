"""χ² with correlated systematics, written with nuisance parameters.

The covariance is V = D + S Sᵀ, where the columns of S are the systematics and D is all the rest.
Then rᵀ V⁻¹ r is the minimum over λ of (r − Sλ)ᵀ D⁻¹ (r − Sλ) + λᵀλ. It lies at λ = Sᵀ V⁻¹ r, where
the inverse curvature is 1 − Sᵀ V⁻¹ S. For a diagonal D that is a least-squares problem in λ alone,
whose cost is linear in the number of points.
"""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from xcorrfit._observable.analysis import Analysis, GaussianPart
from xcorrfit._observable.array import Observable
from xcorrfit._observable.sources import Columns, GaussianBlock
from xcorrfit._observable.split import distinct


class Shifts(NamedTuple):
    """For B vectors of n points with k systematics. A singular covariance gives NaN."""

    labels: list[str]
    chi2: np.ndarray  # (B,), with the penalty
    nuisance: np.ndarray  # (B, k)
    nuisance_error: np.ndarray  # (B, k)
    penalty: np.ndarray  # (B,)
    shift: np.ndarray  # (B, n), to be added to the theory
    pull: np.ndarray  # (B, n): residual − shift, in units of the error without the systematics


def _of_kind(columns: Columns, *kinds: str) -> np.ndarray:
    """Whether each column belongs to a Gaussian input of one of these kinds."""
    marks = [isinstance(block, GaussianBlock) and block.kind in kinds for block in columns.blocks]
    return np.repeat(np.array(marks, bool), np.diff(columns.offsets))


def with_t0(obs: Observable, theory: np.ndarray) -> Observable:
    """The same observable, with multiplicative systematics relative to `theory`, not the value.

    An element whose theory is NaN stays as it is. So does one whose value is zero, since the
    relative size of its systematics cannot be told.
    """
    old = obs.jacobian
    chosen = _of_kind(obs.columns, "multiplicative")[old.indices]
    if not chosen.any():
        return obs
    with np.errstate(all="ignore"):
        ratio = (np.broadcast_to(theory, obs.shape) / obs.value).reshape(-1)
    ratio = np.repeat(np.where(np.isfinite(ratio), ratio, 1), np.diff(old.indptr))
    data = np.where(chosen, old.data * ratio, old.data)
    return Observable(obs.value, csr_array((data, old.indices, old.indptr), old.shape), obs.columns)


def cholesky_factors(matrices: np.ndarray) -> np.ndarray:
    """The lower factor of each matrix; NaN if it is singular to working precision in any units."""
    from scipy.linalg.lapack import dpocon, dpotrf

    factors = np.full(matrices.shape, np.nan)
    for factor, matrix in zip(factors, matrices, strict=True):
        if matrix.size and np.isfinite(matrix).all() and (matrix.diagonal() > 0).all():
            scale = np.sqrt(matrix.diagonal())
            unit = matrix / scale[:, None] / scale
            lower, failed = dpotrf(unit, lower=True)
            norm = np.abs(unit).sum(axis=0).max()
            if not failed and dpocon(lower, norm, uplo="L")[0] > 4 * np.finfo(float).eps:
                factor[...] = lower * scale[:, None]
    return factors


def triangle(matrices: np.ndarray) -> np.ndarray:
    """The R of a QR decomposition."""
    return np.asarray(np.linalg.qr(matrices, mode="r"))


def restricted(matrices: np.ndarray, present: np.ndarray) -> np.ndarray:
    """The matrices with the rows and columns of the identity for points that are not `present`."""
    if present.all():
        return matrices
    return np.where(present[:, :, None] & present[:, None, :], matrices, np.eye(present.shape[1]))


def is_low_rank(analysis: Analysis, part: GaussianPart, present: np.ndarray) -> bool:
    """Whether the covariance is a positive diagonal plus fewer columns than it has rows."""
    few = part.loadings.shape[-1] < analysis.width
    return few and not analysis.split.has_chains and bool((part.variance[present] > 0).all())


def whitened_loadings(part: GaussianPart, present: np.ndarray) -> np.ndarray:
    """The loadings in units of the uncorrelated errors; zero for points that are not `present`."""
    return part.loadings / np.sqrt(np.where(present, part.variance, np.inf))[:, :, None]


def _low_rank(
    part: GaussianPart, residual: np.ndarray, present: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """χ², and the value and variance of every shared variable, from one QR decomposition."""
    batch, n, k = part.loadings.shape
    system = np.zeros((batch, n + k, k + 1))
    system[:, :n, :k], system[:, n:, :k] = whitened_loadings(part, present), np.eye(k)
    system[:, :n, k] = residual / np.sqrt(np.where(present, part.variance, 1))
    upper = triangle(system)
    inverse = np.linalg.inv(upper[:, :k, :k])
    return upper[:, k, k] ** 2, (inverse @ upper[:, :k, k:])[..., 0], (inverse**2).sum(axis=2)


def _dense(
    covariance: np.ndarray, loadings: np.ndarray, residual: np.ndarray, present: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The same for the variables behind `loadings`, by forward substitution."""
    from scipy.linalg import solve_triangular

    sides = np.concatenate([residual[:, :, None], loadings * present[:, :, None]], axis=2)
    for side, factor in zip(sides, cholesky_factors(restricted(covariance, present)), strict=True):
        side[...] = solve_triangular(factor, side, lower=True, check_finite=False)
    white, loadings = sides[:, :, 0], sides[:, :, 1:]
    values = np.einsum("bn,bnk->bk", white, loadings)
    return (white**2).sum(axis=1), values, np.maximum(1 - (loadings**2).sum(axis=1), 0)


def _labels(columns: Columns, used: np.ndarray) -> list[str]:
    """The user's labels, or the names of the sources where two inputs use one label."""
    blocks = [columns.blocks[owner] for owner in columns.owners(used)]
    labels = [getattr(block, "label", "") or block.name for block in blocks]
    counts = Counter(labels)
    return [a if counts[a] == 1 else b.name for a, b in zip(labels, blocks, strict=True)]


def systematic_shifts(analysis: Analysis, residual: np.ndarray) -> Shifts:
    """The nuisance parameters for `residual` = data − theory, of shape (B, n); NaN is left out."""
    columns, shape = analysis.split.columns, (analysis.n_units, analysis.width)
    marked = _of_kind(columns, "additive", "multiplicative")
    part = analysis.gaussian_part_with(marked)
    residual, total = np.reshape(residual, shape), analysis.variance.reshape(shape)
    present = np.isfinite(residual) & np.isfinite(total)
    residual = np.where(present, residual, 0)
    systematic = np.append(marked, False)[part.columns]
    if is_low_rank(analysis, part, present):
        chi2, values, variances = _low_rank(part, residual, present)
        slots = np.arange(systematic.shape[1])
    else:
        slots = np.flatnonzero(systematic.any(axis=0))
        loadings = part.loadings[:, :, slots]
        chi2, values, variances = _dense(analysis.covariance(), loadings, residual, present)
    chi2 = np.where(present.any(axis=1), chi2, np.nan)
    # Each vector has its own list of shared variables; the result has one list for all.
    used = distinct(part.columns[systematic])
    unit, slot = np.nonzero(systematic[:, slots])
    places = unit, used.searchsorted(part.columns[unit, slots[slot]])
    nuisance, error = np.zeros((shape[0], len(used))), np.ones((shape[0], len(used)))
    nuisance[places], error[places] = values[unit, slot], np.sqrt(variances[unit, slot])
    pulled = np.zeros(systematic.shape)
    pulled[unit, slots[slot]] = values[unit, slot]
    shift = np.einsum("bnk,bk->bn", part.loadings, pulled)
    own = part.variance + np.einsum("bnk,bnk,bk->bn", part.loadings, part.loadings, ~systematic)
    for bundle, found in analysis.contributions:
        own[np.unravel_index(bundle.units, shape)] += found.variance
    failed = np.isnan(chi2)
    nuisance[failed] = error[failed] = shift[failed] = shift[~present] = np.nan
    pull = (residual - shift) / np.sqrt(np.where(own > 0, own, np.nan))
    penalty = np.where(failed, np.nan, (nuisance**2).sum(axis=1))
    return Shifts(_labels(columns, used), chi2, nuisance, error, penalty, shift, pull)
