"""The Cholesky factor, the eigenmodes and the artificial systematics of a covariance."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xcorrfit._errors import DataError, SingularCovarianceError, suggestion
from xcorrfit._statistics.covariance import (
    Dims,
    Points,
    correlation_of,
    each_variable,
    points_of,
)
from xcorrfit._statistics.eigenvalue_errors import (
    ERROR_METHODS,
    FROM_SAMPLES,
    Recipe,
    eigenvalue_errors,
    modes_of,
)
from xcorrfit._statistics.estimated import Share, shares_of
from xcorrfit._statistics.gaussian import SYSTEMATIC, square_root, uncertainties
from xcorrfit._statistics.labels import Frame, place
from xcorrfit._statistics.nuisance import cholesky_factors, restricted
from xcorrfit._statistics.resample import checked_count, checked_resamples, seed_of
from xcorrfit._statistics.roles import Labelled
from xcorrfit._statistics.summary import several

MODE = "mode"

_BY_MODE = (
    *("eigenvalue", "eigenvalue_error", "eigenvalue_error_left", "eigenvalue_error_right"),
    *("overlap", "overlap_error", "overlap_fraction", "overlap_fraction_error"),
)


def singular(points: Points, unit: int, present: np.ndarray, cure: str) -> SingularCovarianceError:
    """Why the covariance of one vector has no inverse, as far as can be told."""
    analysis, count = points.analysis, int(present.sum())
    exact = np.flatnonzero(present & (analysis.variance.reshape(-1, analysis.width)[unit] == 0))
    samples = [bundle.layout.size for bundle in analysis.bundles if unit in bundle.units]
    reason = "some points are combinations of the others"
    if len(exact):
        reason = f"the point at {points.points.where(exact[0]) or 'hand'} has no error"
    elif samples and (rank := sum(samples) - len(samples)) < count:
        reason = f"{sum(samples)} samples give it rank {rank} at most"
    return SingularCovarianceError(
        f"The covariance of the {count} points of {place(points.name, points.batch, unit)} is "
        f"singular: {reason}. {cure}"
    )


def cholesky(obj: Labelled, dim: Dims, method: str, settings: Mapping[str, Any]) -> Labelled:
    def factor(points: Points) -> xr.DataArray:
        present, covariance = points.present, points.analysis.covariance(method)
        factors = cholesky_factors(restricted(covariance, present))
        for unit in np.flatnonzero(np.isnan(factors).any(axis=(1, 2)))[:1]:
            cure = "Select fewer points, or look at .mc.eigenmodes()."
            if method == "window":
                cure = "With method='window' it may also be indefinite; use 'scaled'."
            raise singular(points, unit, present[unit], cure)
        return points.matrix(np.where(np.isnan(covariance), np.nan, factors))

    return each_variable(obj, dim, method, settings, factor)


def _signed(vectors: np.ndarray, along: np.ndarray) -> np.ndarray:
    """Columns turned towards `along`, or else so that their largest entry is positive."""
    largest = vectors[np.abs(vectors).argmax(axis=0), np.arange(vectors.shape[1])]
    overlap = along @ vectors
    return vectors * np.where(np.where(overlap == 0, largest, overlap) < 0, -1, 1)


def systematics(
    obj: Labelled, dim: Dims, uncorrelated: Any, method: str, settings: Mapping[str, Any]
) -> Labelled:
    def columns(points: Points) -> xr.DataArray:
        present, covariance = points.present, points.analysis.covariance(method)
        matrices, what = np.nan_to_num(covariance), "The covariance"
        given = (
            uncorrelated.get(points.name) if isinstance(uncorrelated, xr.Dataset) else uncorrelated
        )
        if given is not None:
            errors = uncertainties(given, points.batch * points.points, "uncorrelated")
            diagonal = np.einsum("bii->bi", matrices)
            rest = np.where(present, diagonal - errors.reshape(present.shape) ** 2, 0)
            diagonal[...] = np.where(np.abs(rest) < 1e-14 * diagonal, 0, rest)
            what += " less the uncorrelated errors"
        vectors, sizes, _ = np.linalg.svd(square_root(matrices, points.points, what))
        found = np.array([_signed(v, np.zeros(len(v))) for v in vectors]) * sizes[:, None, :]
        found[~present] = np.nan
        labels = Frame.along(SYSTEMATIC, np.arange(points.points.size))
        return (points.batch * points.points * labels).array(found, points.name)

    return each_variable(obj, dim, method, settings, columns)


def _overlaps(overlap: np.ndarray, values: np.ndarray) -> list[np.ndarray]:
    """a_i and α_i (B_K paper, eq. 15), each with its error at fixed eigenvectors."""
    with np.errstate(invalid="ignore", divide="ignore"):
        norm = (overlap**2).sum()
        fraction, own = overlap**2 / norm, 4 * overlap**2 * np.maximum(values, 0) / norm**2
        variance = own * (1 - fraction) ** 2 + fraction**2 * (own.sum() - own)
        return [overlap, np.sqrt(values), fraction, np.sqrt(variance)]


def _eigenmodes(points: Points, method: str, recipe: Recipe, n_samples: int | None) -> xr.Dataset:
    analysis, present = points.analysis, points.present
    covariances, (batch, n) = analysis.covariance(method), present.shape
    if n_samples is not None and analysis.split.has_chains:
        raise DataError("n_samples is for a given covariance. Chains know their own; leave it out.")
    shares: list[list[Share]] | list[float] = (
        shares_of(analysis, present, method) if n_samples is None else [n_samples - 1.0] * batch
    )
    figures, eigenvectors = (
        np.full((len(_BY_MODE), batch, n), np.nan),
        np.full((batch, n, n), np.nan),
    )
    condition = np.full(batch, np.nan)
    for unit in np.flatnonzero(present.any(axis=1)).tolist():
        own = np.flatnonzero(present[unit])
        covariance, y = covariances[unit][np.ix_(own, own)], analysis.value[unit, own]
        if recipe.of == "corr":
            if not (covariance.diagonal() > 0).all():
                raise singular(points, unit, present[unit], "Leave it out, or use of='cov'.")
            y = y / np.sqrt(covariance.diagonal())
        values, vectors = modes_of(
            correlation_of(covariance) if recipe.of == "corr" else covariance
        )
        vectors = _signed(vectors, y)
        errors = eigenvalue_errors(covariance, values, vectors, shares[unit], recipe)
        figures[:, unit, : len(own)] = [values, *errors, *_overlaps(y @ vectors, values)]
        eigenvectors[unit][: len(own), own] = vectors.T
        invertible = values[-1] > 0 and not np.isnan(cholesky_factors(covariance[None])).any()
        condition[unit] = values[0] / values[-1] if invertible else np.inf
    modes = points.batch * Frame.along(MODE, np.arange(n))
    return modes.dataset(dict(zip(_BY_MODE, figures, strict=True))).assign(
        eigenvector=(modes * points.points).array(eigenvectors),
        condition_number=points.batch.array(condition),
    )


def datasets(obj: Labelled, results: Mapping[Hashable, xr.Dataset]) -> xr.Dataset:
    """One result as it is, and those for the variables of a Dataset along ``stat``."""
    return results[None].assign_attrs(obj.attrs) if None in results else several(obj, results)


def eigenmodes(
    obj: Labelled,
    dim: Dims,
    method: str,
    settings: Mapping[str, Any],
    *,
    of: str,
    errors: str,
    n: int,
    bin_size: int | None,
    n_samples: int | None,
    rng: Any,
) -> xr.Dataset:
    for keyword, choice, known in (("of", of, ("cov", "corr")), ("errors", errors, ERROR_METHODS)):
        if choice not in known:
            raise DataError(f"{keyword}={choice!r} is unknown. {suggestion(choice, known)}")
    if errors in FROM_SAMPLES and (method == "window" or n_samples is not None):
        raise DataError(
            f"errors={errors!r} resamples the 'scaled' covariance of chains, so it goes with "
            "neither method='window' nor n_samples. Use errors='gamma' or 'fourth_moment'."
        )
    bin_size = None if bin_size is None else checked_count(bin_size, "bin_size")
    n_samples = None if n_samples is None else checked_count(n_samples, "n_samples", 2)
    recipe = Recipe(of, errors, checked_resamples(n, 2), bin_size, seed_of(rng))
    found = points_of(obj, dim, settings, method)
    return datasets(obj, {k: _eigenmodes(p, method, recipe, n_samples) for k, p in found.items()})
