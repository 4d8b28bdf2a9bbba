"""The p-value of a χ² with any weights, from the eigenvalues of ν (Bruno–Sommer eq. 2.18)."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from xcorrfit._errors import DataError, XcorrfitError
from xcorrfit._kernels.quadratic_form import upper_tails
from xcorrfit._kernels.threads import for_chunks
from xcorrfit._limits import check_generated

_EIGENVALUES_PER_TASK = 2**13
_NUMBERS_PER_BLOCK = 2**18


def tail_probability(eigenvalues: ArrayLike, chi2: ArrayLike) -> np.ndarray:
    """P(Σ λ z² > χ²) for independent standard Gaussians z, by quadrature.

    `eigenvalues` has the λ along its last axis; the other axes broadcast against `chi2`.
    Eigenvalues that are NaN or not positive are ignored. The result is NaN where χ² is NaN, no
    eigenvalue is positive or one is infinite.
    """
    weights, threshold, valid = _normalised(eigenvalues, chi2)
    half, tails = threshold / 2, np.empty(len(threshold))
    size = weights.shape[1]

    def task(start: int, stop: int) -> None:
        upper_tails(weights[start:stop], half[start:stop], np.empty(size), tails[start:stop])

    for_chunks(task, len(tails), _EIGENVALUES_PER_TASK // (size + 16))
    return _scattered(tails, valid)


def tail_probability_sampled(
    eigenvalues: ArrayLike, chi2: ArrayLike, n: int, rng: Any
) -> tuple[np.ndarray, np.ndarray]:
    """The same probability from `n` random draws of z, and its binomial standard error.

    All cases share the draws. A count of none or all has the error of a count of one, not zero.
    """
    if not isinstance(n, numbers.Integral) or n < 2:
        raise XcorrfitError(f"The number of draws is {n!r}. Give an integer of at least 2.")
    weights, threshold, valid = _normalised(eigenvalues, chi2)
    check_generated(n, max(1, weights.shape[1]))
    generator = np.random.default_rng(rng)
    hits = np.zeros(len(threshold))
    block = max(1, _NUMBERS_PER_BLOCK // max(1, *weights.shape))
    for start in range(0, n, block):
        squares = generator.standard_normal((min(block, n - start), weights.shape[1])) ** 2
        hits += np.count_nonzero(squares @ weights.T > threshold, axis=0)
    inner = np.clip(hits, 1, n - 1) / n
    return _scattered(hits / n, valid), _scattered(np.sqrt(inner * (1 - inner) / n), valid)


def _normalised(
    eigenvalues: ArrayLike, chi2: ArrayLike
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cases that have an answer, in units of their largest eigenvalue, and where they are."""
    weights = np.atleast_1d(np.asarray(eigenvalues, dtype=float))
    threshold = np.asarray(chi2, dtype=float)
    try:
        shape = np.broadcast_shapes(weights.shape[:-1], threshold.shape)
    except ValueError:
        raise DataError(
            f"Eigenvalues of shape {weights.shape} do not match chi2 of shape {threshold.shape}. "
            "Put the eigenvalues of each case along the last axis."
        ) from None
    weights = np.broadcast_to(np.where(weights > 0, weights, 0.0), (*shape, weights.shape[-1]))
    threshold = np.broadcast_to(threshold, shape)
    largest = weights.max(axis=-1, initial=0.0)
    valid = np.asarray((largest > 0) & np.isfinite(largest) & ~np.isnan(threshold))
    unit = np.asarray(largest)[valid]
    with np.errstate(over="ignore", under="ignore"):
        return np.ascontiguousarray(weights[valid] / unit[:, None]), threshold[valid] / unit, valid


def _scattered(values: np.ndarray, valid: np.ndarray) -> np.ndarray:
    result = np.full(valid.shape, np.nan)
    result[valid] = values
    return result
