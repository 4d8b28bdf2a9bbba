"""Errors of the eigenvalues of an estimated covariance, by the five methods of the B_K paper.

Each method varies the sample covariance of one ensemble at a time, with the autocorrelation times
held fixed; the noise of those is added to first order. Gaussian inputs are known exactly.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple, get_args

import numpy as np

from xcorrfit._errors import DataError
from xcorrfit._observable.layout import CHAIN
from xcorrfit._statistics.covariance import correlation_of
from xcorrfit._statistics.estimated import Share
from xcorrfit._statistics.resample import bins_of, bootstrap_indices, multiplicities, steps, stream

ErrorMethod = Literal["gamma", "jackknife", "bootstrap", "propagation", "fourth_moment"]
ERROR_METHODS = get_args(ErrorMethod)
FROM_SAMPLES = ("jackknife", "bootstrap", "propagation")

_ONE_SIGMA = [0.15865525393145707, 0.5, 0.8413447460685429]


class Recipe(NamedTuple):
    """The user's choices."""

    of: str
    errors: str
    n: int
    bin_size: int | None
    seed: int


def _graded_root(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cholesky factors with the largest variances first, and that order."""
    order = np.argsort(-np.einsum("...ii->...i", matrices).reshape(-1, matrices.shape[-1])[0])
    return np.linalg.cholesky(matrices[..., order[:, None], order]), order


def modes_of(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues from the largest down, and the eigenvectors as columns.

    The singular values of a Cholesky factor keep the small eigenvalues of a correlator, whose
    variances span many orders of magnitude.
    """
    try:
        root, order = _graded_root(matrix)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrix)
        return values[::-1], vectors[:, ::-1]
    vectors, singular, _ = np.linalg.svd(root)
    return singular**2, vectors[np.argsort(order)]


def _eigenvalues(matrices: np.ndarray, of: str) -> np.ndarray:
    if of == "corr":
        return np.linalg.eigvalsh(np.nan_to_num(correlation_of(matrices)))[:, ::-1]
    try:
        return np.linalg.svd(_graded_root(matrices)[0], compute_uv=False) ** 2
    except np.linalg.LinAlgError:
        return np.linalg.eigvalsh(matrices)[:, ::-1]


def _binned_rows(share: Share, bin_size: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Y with YYᵀ the share, as (bins, places, slots) padded with zeros; and the bin sizes."""
    layout = share.bundle.layout
    if layout.sites or layout.kind.startswith("bootstrap"):
        raise DataError(
            f"The ensemble {share.bundle.name!r} enters as {layout.describe()}, which cannot be "
            "resampled. Use errors='gamma' or 'fourth_moment'."
        )
    if bin_size is None:
        bin_size = max(1, min(round(2 * share.window), layout.size // 20))
    numbers = bins_of(dataclasses.replace(layout, kind=CHAIN), bin_size)[layout.slots]
    counts = np.bincount(numbers)
    if len(counts) < 3:
        raise DataError(
            f"The ensemble {share.bundle.name!r} makes only {len(counts)} bins of {bin_size}, too "
            "few to resample its covariance. Use smaller bins, or errors='gamma'."
        )
    rows = share.series()[:, layout.slots]
    rows *= np.sqrt(share.covariance.diagonal() / (rows**2).sum(axis=1))[:, None]
    padded = np.zeros((len(counts), len(rows), counts.max()))
    padded[numbers, :, np.arange(layout.size) - (np.cumsum(counts) - counts)[numbers]] = rows.T
    return padded, counts


def _recentred(grams: np.ndarray, sums: np.ndarray, sizes: np.ndarray, total: int) -> np.ndarray:
    """The sample covariances of resamples of `sizes` measurements, on the scale of the whole."""
    sizes = sizes[:, None, None]
    return (grams - sums[:, :, None] * sums[:, None, :] / sizes) * (total - 1) / (sizes - 1)


def _jackknife(share: Share, recipe: Recipe) -> Iterator[np.ndarray]:
    rows, counts = _binned_rows(share, recipe.bin_size)
    for step in steps(len(counts), share.covariance.size):
        grams, total = share.covariance - rows[step] @ rows[step].mT, counts.sum()
        yield _recentred(grams, -rows[step].sum(axis=2), total - counts[step], total)


def _weighted_grams(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    flat = rows.transpose(1, 0, 2).reshape(rows.shape[1], -1)
    return (flat * np.repeat(weights, rows.shape[2], axis=1)[:, None, :]) @ flat.T


def _bootstrap(share: Share, recipe: Recipe) -> Iterator[np.ndarray]:
    rows, counts = _binned_rows(share, recipe.bin_size)
    sums, name = rows.sum(axis=2), share.bundle.name
    for step in steps(recipe.n, rows.size + share.covariance.size):
        indices = bootstrap_indices(recipe.seed, name, len(counts), step.start, step.stop)
        drawn = multiplicities(indices)
        yield _recentred(_weighted_grams(rows, drawn), drawn @ sums, drawn @ counts, counts.sum())


def _propagation(share: Share, recipe: Recipe) -> Iterator[np.ndarray]:
    """Gaussian noise with the covariance of eq. D.9: one normal number for each bin."""
    rows, counts = _binned_rows(share, recipe.bin_size)
    generator = np.random.Generator(stream(recipe.seed, "propagation", share.bundle.name))
    for step in steps(recipe.n, rows.size + share.covariance.size):
        z = generator.standard_normal((step.stop - step.start, len(counts)))
        z -= (z @ counts / counts.sum())[:, None]
        yield _weighted_grams(rows, 1 + z * np.sqrt(len(counts) / (len(counts) - 1)))


def wishart_noise(
    covariance: np.ndarray, degrees: float, recipe: Recipe, name: str = ""
) -> Iterator[np.ndarray]:
    """The matrix plus Gaussian noise with the covariance of eq. D.11."""
    values, vectors = modes_of(covariance)
    root = vectors * np.sqrt(np.maximum(values, 0))
    generator = np.random.Generator(stream(recipe.seed, "fourth moment", name))
    for step in steps(recipe.n, covariance.size):
        z = generator.standard_normal((step.stop - step.start, *covariance.shape))
        yield covariance + root @ (z + z.mT) @ root.T / np.sqrt(2 * degrees)


_VARIED: dict[str, Callable[[Share, Recipe], Iterator[np.ndarray]]] = {
    "jackknife": _jackknife,
    "bootstrap": _bootstrap,
    "propagation": _propagation,
    "fourth_moment": lambda s, recipe: wishart_noise(
        s.covariance, s.degrees, recipe, s.bundle.name
    ),
}


def _gamma(
    part: np.ndarray, degrees: float, values: np.ndarray, vectors: np.ndarray, of: str
) -> np.ndarray:
    """2λ²/(N − 1) (eq. D.4), for a `part` of the matrix; a correlation loses its diagonal noise."""
    moved = part @ vectors
    square = (vectors * moved).sum(axis=0) ** 2
    if of == "corr":
        square -= 2 * values * ((vectors * moved) ** 2).sum(axis=0)
        square += values**2 * (vectors**2 * (part**2 @ vectors**2)).sum(axis=0)
    return 2 * np.maximum(square, 0) / degrees


def _scatter(
    covariance: np.ndarray, places: np.ndarray, varied: Iterator[np.ndarray], recipe: Recipe
) -> np.ndarray:
    """The squared errors (symmetric, left, right) from variations of the block at `places`.

    `covariance` is what stays fixed.
    """
    found = []
    for blocks in varied:
        for step in steps(len(blocks), covariance.size):
            matrices = np.repeat(covariance[None], len(blocks[step]), axis=0)
            matrices[:, places[:, None], places] += blocks[step]
            found.append(_eigenvalues(matrices, recipe.of))
    values = np.concatenate(found)
    if recipe.errors == "jackknife":
        return values.var(axis=0) * (len(values) - 1)
    if recipe.errors != "bootstrap":
        return values.var(axis=0, ddof=1)
    sides = np.diff(np.quantile(values, _ONE_SIGMA, axis=0), axis=0)
    return np.vstack([values.var(axis=0, ddof=1), sides**2])


def eigenvalue_errors(
    covariance: np.ndarray,
    values: np.ndarray,
    vectors: np.ndarray,
    shares: list[Share] | float,
    recipe: Recipe,
) -> np.ndarray:
    """The symmetric, left and right errors of the eigenvalues, (3, modes).

    `shares` may also be the degrees of freedom of a matrix that was estimated elsewhere.
    """
    variance, everywhere = np.zeros((3, len(values))), np.arange(len(values))
    scale = np.sqrt(covariance.diagonal()) if recipe.of == "corr" else np.ones(len(values))
    if not isinstance(shares, list):
        if recipe.errors == "gamma":
            unit = covariance / np.outer(scale, scale)
            return np.sqrt(variance + _gamma(unit, shares, values, vectors, recipe.of))
        varied = wishart_noise(covariance, shares, recipe)
        return np.sqrt(variance + _scatter(0 * covariance, everywhere, varied, recipe))
    for share in shares:
        places = share.places
        part = share.covariance / np.outer(scale[places], scale[places])
        own = vectors[places]
        if recipe.errors == "gamma":
            variance += _gamma(part, share.degrees, values, own, recipe.of)
        else:
            rest = covariance.copy()
            rest[np.ix_(places, places)] -= share.covariance
            variance += _scatter(rest, places, _VARIED[recipe.errors](share, recipe), recipe)
        slopes = 2 * own * (part @ own)
        if recipe.of == "corr":
            slopes -= 2 * values * own**2 * part.diagonal()[:, None]
        variance += (slopes * (share.window_covariance() @ slopes)).sum(axis=0)
    return np.sqrt(np.maximum(variance, 0))
