"""Weight matrices W from batches of covariance matrices, such that χ² = |W r|²."""

from __future__ import annotations

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

_ROUNDING = 4 * np.finfo(float).eps  # per point, of an eigenvalue of a correlation matrix


class Shift(NamedTuple):
    """Directions along which a model may move, under priors of the given widths."""

    directions: np.ndarray  # (B, modes, n)
    widths: np.ndarray  # (modes,)
    shares: np.ndarray  # (B, modes), the part of a residual that the shift takes up

    def take(self, fits: np.ndarray) -> Shift:
        return Shift(self.directions[fits], self.widths, self.shares[fits])

    def loadings(self, rows: slice, n: int) -> np.ndarray:
        """What one standard deviation of each prior does to n residuals, (B, n, modes)."""
        found = np.zeros((len(self.directions), n, len(self.widths)))
        found[:, rows] = -self.directions.mT * self.widths
        return found


class Root(NamedTuple):
    """W, of shape (B, n, n), with a row of zeros for each dropped mode."""

    matrix: np.ndarray
    kept: np.ndarray
    log_det: np.ndarray  # of W² on the modes kept
    singular: np.ndarray
    figures: Mapping[str, np.ndarray] = MappingProxyType({})
    shift: Shift | None = None


class Modes(NamedTuple):
    """covariance = S V diag(values) Vᵀ S with S = diag(scale); the largest value first."""

    values: np.ndarray
    vectors: np.ndarray
    scale: np.ndarray
    rank: np.ndarray


def standardised(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The correlation matrices and the errors. A point without variance gets a row of zeros."""
    variance = np.einsum("bii->bi", covariance)
    scale = np.sqrt(np.where(variance > 0, variance, 1.0))
    return covariance / scale[:, :, None] / scale[:, None, :], scale


def inverse_root(correlation: np.ndarray, scale: np.ndarray) -> Root:
    """The inverse of the Cholesky factor."""
    from scipy.linalg.lapack import dpotrf, dtrtri

    count, n = scale.shape
    matrix, singular = np.array(correlation, order="C"), np.zeros(count, bool)
    # LAPACK works in place on the transposes, whose upper triangle is our lower one.
    for b, own in enumerate(matrix.mT if n else ()):
        singular[b] = dpotrf(own, overwrite_a=True)[1] or dtrtri(own, overwrite_c=True)[1]
    singular |= ~(np.einsum("bij,bij->b", matrix, matrix) * n * _ROUNDING < 1)
    matrix[singular] = np.eye(n)
    matrix /= scale[:, None, :]
    log_det = 2 * np.log(np.einsum("bii->bi", matrix)).sum(axis=1)
    return Root(matrix, np.full(count, n), log_det, singular)


def modes_of(covariance: np.ndarray, of: str) -> Modes:
    """The eigenmodes of the covariance ("cov") or of the correlation ("corr")."""
    correlation, scale = standardised(covariance)
    values, vectors = np.linalg.eigh(correlation)
    values, vectors = values[:, ::-1], vectors[:, :, ::-1]
    sound = values > values.shape[1] * _ROUNDING
    values = np.where(sound, values, 0.0)
    if of == "cov":
        # The singular values of a root keep twice the orders of magnitude that eigenvalues do.
        vectors, roots, _ = np.linalg.svd(scale[:, :, None] * vectors * np.sqrt(values)[:, None])
        values, scale = np.where(sound, roots**2, 0.0), np.ones_like(scale)
    return Modes(values, vectors, scale, sound.sum(axis=1))


def root_of_modes(modes: Modes, values: np.ndarray, keep: np.ndarray | bool = True) -> Root:
    """The weights of the modes to `keep`, if they had these eigenvalues."""
    keep = np.broadcast_to(keep, values.shape)
    usable = keep & (values > 0)
    safe = np.where(usable, values, 1.0)
    matrix = modes.vectors.mT * (usable / np.sqrt(safe))[:, :, None] / modes.scale[:, None, :]
    log_det = -np.log(safe).sum(axis=1) - 2 * np.log(modes.scale).sum(axis=1)
    return Root(matrix, keep.sum(axis=1), log_det, (keep != usable).any(axis=1))
