"""Weight matrices W from batches of covariance matrices, such that χ² = |W r|²."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from xcorrfit._kernels.cholesky import invert_factors

_ROUNDING = 4 * np.finfo(float).eps  # per point, of an eigenvalue of a correlation matrix
_SMALL = 64  # rows of a matrix
_MANY = 16  # small matrices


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
    cuts: tuple[int, ...] = ()  # the rows at which W falls into diagonal blocks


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


def _cuts(covariance: np.ndarray) -> tuple[int, ...]:
    """Where large matrices all fall into diagonal blocks, as those of several ensembles do."""
    n = covariance.shape[1]
    if n <= _SMALL:
        return ()
    first = (covariance != 0).argmax(axis=2).min(axis=0)
    reach = np.minimum.accumulate(first[::-1])[::-1]
    return tuple(np.flatnonzero(reach == np.arange(n))[1:].tolist())


def _invert_factors(matrices: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Replace each L Lᵀ by L⁻¹. Return which are singular; these lose their correlations."""
    from scipy.linalg.lapack import dpotrf, dtrtri

    count, n = variance.shape
    singular = np.zeros(count, bool)
    if count >= _MANY and n <= _SMALL:
        invert_factors(matrices, np.empty(n), singular)
    else:
        # LAPACK works in place on the transposes, whose upper triangle is our lower one.
        for b, own in enumerate(matrices.mT if n else ()):
            singular[b] = dpotrf(own, overwrite_a=True)[1] or dtrtri(own, overwrite_c=True)[1]
    size = np.einsum("bij,bij,bj->b", matrices, matrices, variance)
    singular |= ~(size * n * _ROUNDING < 1)
    if singular.any():
        matrices[singular] = np.eye(n) / np.sqrt(variance[singular, None])
    return singular


def inverse_root(covariance: np.ndarray, scale: np.ndarray | None = None) -> Root:
    """The inverse of the Cholesky factor. With a `scale`, the matrices are correlations."""
    if scale is not None:
        covariance = covariance * scale[:, :, None] * scale[:, None, :]
    (count, n, _), cuts = covariance.shape, _cuts(covariance)
    variance = np.einsum("bii->bi", covariance)
    variance, singular = np.where(variance > 0, variance, 1.0), np.zeros(count, bool)
    matrix = np.zeros(covariance.shape) if cuts else np.array(covariance, order="C")
    for rows in itertools.starmap(slice, itertools.pairwise((0, *cuts, n))):
        block = covariance[:, rows, rows].copy() if cuts else matrix
        singular |= _invert_factors(block, variance[:, rows])
        matrix[:, rows, rows] = block
    log_det = 2 * np.log(np.einsum("bii->bi", matrix)).sum(axis=1)
    return Root(matrix, np.full(count, n), log_det, singular, cuts=cuts)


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
