"""Newton's method with a line search, for a batch of small problems on bare arrays.

Points have the axes (problem, unknown). No step depends on the units of the unknowns.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

MOST_STEPS = 300
_HALVINGS = 60
_SINGULAR = 1e-14


class Local(NamedTuple):
    """The function, the residuals that must vanish, and their Jacobian, at one point each.

    For a root the residuals are the function. For a minimum they are its gradient.
    """

    value: np.ndarray
    residual: np.ndarray
    matrix: np.ndarray


def _nonzero(scale: np.ndarray) -> np.ndarray:
    return np.where(scale > 0, scale, 1)


def inverse_of(matrix: np.ndarray, minimum: bool) -> tuple[np.ndarray, np.ndarray]:
    """An inverse that always leads downhill, and where it is the true one."""
    finite = np.isfinite(matrix).all(axis=(1, 2))
    matrix = np.where(finite[:, None, None], matrix, 0)
    if minimum:
        rows = _nonzero(np.sqrt(np.abs(np.einsum("bii->bi", matrix))))[:, :, None]
        columns = rows.mT
        values, u = np.linalg.eigh(matrix / rows / columns)
        v = u.mT
    else:
        rows = _nonzero(np.abs(matrix).max(axis=2, keepdims=True))
        columns = _nonzero(np.abs(matrix / rows).max(axis=1, keepdims=True))
        u, values, v = np.linalg.svd(matrix / rows / columns)
    least = _SINGULAR * np.abs(values).max(axis=1, keepdims=True)
    inverse = v.mT / _nonzero(np.maximum(np.abs(values), least))[:, None, :] @ u.mT
    return inverse / columns.mT / rows.mT, (values > least).all(axis=1)


def _times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return np.einsum("bij,bj->bi", matrix, vector)


def solve(
    value: Callable[[np.ndarray], np.ndarray],
    local: Callable[[np.ndarray], Local],
    start: np.ndarray,
    minimum: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The last points, and which of them came to rest. These need not be solutions."""
    x, moving = start.copy(), np.ones(len(start), bool)
    for _ in range(MOST_STEPS):
        here = local(x)
        inverse, _ = inverse_of(here.matrix, minimum)
        step = -_times(inverse, here.residual)
        moving &= np.isfinite(step).all(axis=1) & (np.abs(step) > 1e-9 * np.abs(x)).any(axis=1)
        if minimum:
            before, gain = here.value[:, 0], -(step * here.residual).sum(axis=1)
            moving &= gain > 1e-14 * np.abs(before)
        else:  # Deuflhard's test: the step that the old Jacobian would take next must be shorter
            inverse = inverse / _nonzero(np.maximum(np.abs(x), np.abs(step)))[:, :, None]
            before = gain = (_times(inverse, here.residual) ** 2).sum(axis=1)
        searching, share = moving.copy(), 1.0
        for _ in range(_HALVINGS):
            if not searching.any():
                break
            trial = np.where(searching[:, None], x + share * step, x)
            found = value(trial)
            after = found[:, 0] if minimum else (_times(inverse, found) ** 2).sum(axis=1)
            better = searching & np.isfinite(after) & (after < before - 0.1 * share * gain)
            x[better] = trial[better]
            stuck = searching & ~better & (trial == x).all(axis=1)
            moving &= ~stuck
            searching &= ~better & ~stuck
            share /= 2
        moving &= ~searching
        if not moving.any():
            break
    # Rounding hides the last gains from the line search, but not from the derivatives.
    for _ in range(2):
        here = local(x)
        inverse, regular = inverse_of(here.matrix, minimum)
        step = _times(inverse, here.residual)
        x -= np.where(regular[:, None] & np.isfinite(step), step, 0)
    return x, ~moving
