"""χ² in NumPy, and a second look at searches that came to rest in a doubtful place."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from xcorrfit._kernels import solver

if TYPE_CHECKING:
    from xcorrfit.models._program import Program


def take_rows(array: np.ndarray, fits: np.ndarray) -> np.ndarray:
    """Some rows of an array that has one row per fit, or one for all."""
    return array if len(array) == 1 else array[fits]


class Expansion(NamedTuple):
    """χ² to second order in the free parameters, by fit."""

    chi2: np.ndarray
    size: np.ndarray  # χ² with the penalty's absolute value
    flat: np.ndarray  # the change of χ² that counts as none
    downhill: np.ndarray  # −½∇χ²
    gauss: np.ndarray  # ½∇²χ² without the curvature of the outputs
    newton: np.ndarray  # ½∇²χ²
    pressed: np.ndarray  # whether the slope holds a parameter at a bound

    def unit(self) -> np.ndarray:
        """The steps that make the curvature along each parameter 1."""
        own = np.maximum(*(abs(np.diagonal(x, 0, 1, 2)) for x in (self.gauss, self.newton)))
        return np.where((own > 0) & np.isfinite(own), own, 1.0) ** -0.5


class Objective(NamedTuple):
    """χ² of a batch of fits. The arrays are those of `solver.Objective`."""

    program: Program
    observed: np.ndarray
    dense: np.ndarray
    diagonal: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    cuts: tuple[int, ...] = ()
    priors: slice = slice(0)

    def take(self, fits: np.ndarray) -> Objective:
        dense, diagonal, lower, upper = (take_rows(array, fits) for array in self[2:6])
        program, observed = self.program.take(fits), self.observed[fits]
        return Objective(program, observed, dense, diagonal, lower, upper, *self[6:])

    def clip(self, theta: np.ndarray) -> np.ndarray:
        """A new (B, T) array of parameters within the bounds."""
        clipped = np.empty((len(self.observed), theta.shape[1]))
        clipped[:] = theta
        free = clipped[:, : self.lower.shape[1]]
        np.minimum(np.maximum(free, self.lower), self.upper, out=free)
        return clipped

    def whiten(self, x: np.ndarray) -> np.ndarray:
        """Whiten the columns of `x`, which is (B, n, ·)."""
        m = self.dense.shape[2]
        used = np.any(self.dense, axis=1)[..., None], self.diagonal[..., None] != 0
        mixed = self.dense @ np.where(used[0], x[:, :m], 0.0)
        return np.concatenate([mixed, self.diagonal[..., None] * np.where(used[1], x[:, m:], 0)], 1)

    def residuals(self, outputs: np.ndarray) -> np.ndarray:
        return self.whiten((self.observed - outputs)[..., None])[..., 0]

    def chi2(self, theta: np.ndarray) -> np.ndarray:
        residuals = self.residuals(self.program.values(theta))
        return np.sum(residuals**2, axis=1) + self.program.penalty(theta)[0]

    def expand(self, theta: np.ndarray) -> Expansion:
        free, k = self.lower.shape[1], self.dense.shape[1]
        outputs, jacobian = self.program.jacobian(theta)
        penalty, slope, bend = self.program.penalty(theta)
        residuals, white = self.residuals(outputs), self.whiten(jacobian[..., :free])
        u = np.hstack(
            [(residuals[:, None, :k] @ self.dense)[:, 0], self.diagonal * residuals[:, k:]]
        )
        downhill = (residuals[:, None] @ white)[:, 0] - 0.5 * slope[:, :free]
        gauss = white.mT @ white + 0.5 * bend[:, :free, :free]
        newton = gauss - self.program.curvature(theta, u)[:, :free, :free]
        below, above = theta[:, :free] <= self.lower, theta[:, :free] >= self.upper
        pressed = (below & (downhill < 0)) | (above & (downhill > 0)) | (below & above)

        squares = np.sum(residuals**2, axis=1)
        size = squares + abs(penalty)
        leverage = np.where(pressed, 0.0, abs(np.diagonal(gauss, 0, 1, 2)) * theta[:, :free] ** 2)
        signal = np.sum(self.whiten(outputs[..., None]) ** 2, axis=(1, 2)) + leverage.sum(axis=1)
        rounding = solver.EPSILON**2 * signal + solver.TINY
        flat = solver.FLAT * size + solver.MARGIN * (np.sqrt(size) * np.sqrt(rounding) + rounding)
        return Expansion(squares + penalty, size, flat, downhill, gauss, newton, pressed)


class _Lowest:
    """The lowest point seen so far for each fit, if it is clearly below where the fit rests."""

    def __init__(self, objective: Objective, theta: np.ndarray, local: Expansion) -> None:
        self.objective, self.origin, self.local = objective, theta, local
        self.theta, self.chi2 = theta.copy(), local.chi2 - local.flat
        self.found = np.zeros(len(theta), bool)

    def rise(self, fits: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Try a step for each of `fits`, which may repeat. Return χ²'s rise in negligible ones."""
        objective, trial = self.objective.take(fits), self.origin[fits]
        trial[:, : steps.shape[1]] += steps
        trial = objective.clip(trial)
        chi2 = objective.chi2(trial)
        lower = np.flatnonzero((chi2 < self.chi2[fits]) & np.isfinite(chi2))
        lower = lower[np.argsort(chi2[lower], kind="stable")]
        better, first = np.unique(fits[lower], return_index=True)
        lower = lower[first]
        self.theta[better], self.chi2[better], self.found[better] = trial[lower], chi2[lower], True
        moved = np.any(trial != self.origin[fits], axis=1)
        return np.where(moved, (chi2 - self.local.chi2[fits]) / self.local.flat[fits], np.nan)


def _leave_saddles(lowest: _Lowest) -> None:
    """Search along the direction of the most negative curvature."""
    local = lowest.local
    unit = np.where(local.pressed, 0.0, local.unit())
    scaled = np.nan_to_num(local.newton * unit[:, :, None] * unit[:, None], posinf=0, neginf=0)
    curvatures, directions = np.linalg.eigh(scaled)
    (fits,) = np.nonzero(curvatures[:, 0] < -solver.FLAT)
    reach = np.sqrt(local.size[fits] / -curvatures[fits, 0])
    steps = directions[fits, :, 0] * unit[fits] * reach[:, None]
    steps *= np.where(steps.sum(axis=1, keepdims=True) < 0, -1, 1)  # positive, if both ways tie
    for halvings in range(0, 24 * bool(len(fits)), 2):
        lowest.rise(fits, steps * 0.5**halvings)
        lowest.rise(fits, -steps * 0.5**halvings)


def _probe_plateaus(lowest: _Lowest, start: np.ndarray) -> np.ndarray:
    """Move each parameter that has no effect. Return which fits have run out onto a plateau.

    There χ² rises on the way back to the start, but not further out.
    """
    local, free = lowest.local, lowest.local.downhill.shape[1]
    theta, journey = lowest.origin[:, :free], (lowest.origin - start)[:, :free]
    effect = abs(np.diagonal(local.gauss, 0, 1, 2)) * np.maximum(theta**2, journey**2)
    idle = (effect <= solver.IDLE * local.flat[:, None]) & ~local.pressed
    runaway = np.zeros(len(theta), bool)
    pairs, together = np.argwhere(idle), max(len(theta), 64)
    for first in range(0, len(pairs), together):
        fits, parameters = pairs[first : first + together].T
        axes = np.arange(free) == parameters[:, None]
        outward, value = np.where(axes, journey[fits], 0), np.where(axes, theta[fits], 0)
        further, back = lowest.rise(fits, outward), lowest.rise(fits, -outward)
        runaway[fits[(further <= 1) & (back > solver.IDLE)]] = True
        for remaining in 0.25 ** np.arange(1, 7):
            lowest.rise(fits, (remaining - 1) * value)
    return runaway


def review(
    objective: Objective, start: np.ndarray, theta: np.ndarray, status: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Judge searches that stalled or are in doubt.

    Returns each one's status, whether a lower point was found to go on from, and that point.
    """
    with np.errstate(all="ignore"):
        local = objective.expand(theta)
        lowest = _Lowest(objective, theta, local)
        _leave_saddles(lowest)
        runaway = _probe_plateaus(lowest, start)
    blind = ~local.newton.any(axis=(1, 2)) & ~local.pressed.all(axis=1) & (local.size > local.flat)
    stalled = (status == solver.STALLED) | blind | lowest.found
    verdict = np.select([runaway, stalled], [solver.RUNAWAY, solver.STALLED], solver.CONVERGED)
    return verdict, lowest.found, lowest.theta
