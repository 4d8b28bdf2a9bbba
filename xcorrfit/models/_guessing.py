"""Start values for sums of exponentials.

The amplitudes enter linearly, so for any trial energies they follow from a linear fit and only
the energies are searched (variable projection; Golub and Pereyra, 1973). Levels are added one at
a time, each by a scan and a few Gauss–Newton steps, for as long as the uncorrelated χ² asks for
them. Weak priors on the gaps and amplitudes keep neighbouring levels from merging into a pair
with huge cancelling amplitudes. The levels that the data do not resolve go on top, with
amplitudes too small to matter but not zero, where squares and products would be stationary.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from xcorrfit.models._model import Known, Points
from xcorrfit.models._spectrum import Tower

_SCAN_POINTS = 24
_STEPS = 25
_DAMPINGS = np.array([1e-9, 1e-6, 1e-4, 1e-2, 1.0, 1e2])
_SIGNIFICANT_CHI2 = 4.0
_POOR_CHI2 = 3.0  # per point
_MOVES = 3
_AMPLITUDE_PRIOR = 30.0  # in units of the amplitude that would explain all of the signal
_UNRESOLVED_PULL = 0.1  # the largest contribution of an unresolved level, in errors

Levels = list[np.ndarray]  # for each tower, energies by (trial, level)


@dataclass(frozen=True)
class Table:
    """The points of all components by (component, point), padded with weight zero."""

    inputs: Mapping[str, np.ndarray]
    values: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, points: Sequence[Points], names: Sequence[str]) -> Table:
        """Tabulate the inputs `names`, ignoring points that hold NaN."""
        width = max(1, *(np.size(values) for _, values, _ in points))
        cube = np.full((len(names) + 2, len(points), width), np.nan)
        for k, (inputs, values, errors) in enumerate(points):
            for row, column in enumerate((*(inputs[name] for name in names), values, errors)):
                cube[row, k, : np.size(values)] = np.broadcast_to(column, np.shape(values)).ravel()
        used = np.isfinite(cube[:-1]).all(axis=0)
        first = cube[:-2, used][:, :1, None] if used.any() else 0.0
        values = np.where(used, cube[-2], 0.0)
        errors = np.where(cube[-1] > 0, cube[-1], 0.01 * abs(values))
        errors = np.maximum(errors, 1e-6 * abs(values))
        weights = np.divide(1, errors, out=np.zeros_like(errors), where=used & (errors > 1e-300))
        filled = np.where(used, cube[:-2], first)
        return cls(dict(zip(names, filled, strict=True)), values, weights)


@dataclass(frozen=True)
class Wave:
    """How a tower depends on time: the sum of sign × exp(−energy × time) over its `images`."""

    tower: Tower
    images: Sequence[tuple[np.ndarray, np.ndarray]]

    def basis(self, energies: np.ndarray) -> np.ndarray:
        """The function of each level, by (trial, component, point, level)."""
        rates = energies[:, None, None, :]
        parts = (sign[..., None] * np.exp(-rates * time[..., None]) for sign, time in self.images)
        return functools.reduce(np.add, parts)


def alternating(time: np.ndarray) -> np.ndarray:
    """The formulas' ``alt``: −1 to the power of the integer part."""
    return 1 - 2 * (np.trunc(time) % 2)


class Exponentials:
    """A sum of `blocks`, each the outer product of some `waves`, plus `offsets`.

    The amplitudes of the components marked `positive` cannot be negative.
    """

    def __init__(
        self,
        table: Table,
        waves: Sequence[Wave],
        blocks: Sequence[tuple[int, ...]],
        offsets: Sequence[np.ndarray] = (),
        positive: Sequence[bool] = (False,),
    ) -> None:
        self.waves, self.blocks, self.offsets = waves, blocks, offsets
        self.weights = table.weights
        self.target = table.values * table.weights
        self.signal = np.maximum(np.linalg.norm(self.target, axis=1), 1.0)[:, None]
        self.positive = np.asarray(positive)[:, None]
        times = np.unique(np.concatenate([wave.images[0][1].ravel() for wave in waves]))
        span = times[-1] - times[0] or 1.0
        self.spacing = span / max(len(times) - 1, 1)
        self.gap = min(2 / np.sqrt(span * self.spacing), 0.7 / self.spacing)
        self.grid = np.geomspace(0.1 / span, 3 / self.spacing, _SCAN_POINTS)

    def guess(self, known: Known) -> tuple[dict[str, float], list[np.ndarray], np.ndarray]:
        """The energy parameters, each block's amplitudes by (component, *levels), the offsets."""
        pinned = [np.array([wave.tower.known_levels(known)]) for wave in self.waves]
        with np.errstate(all="ignore"):
            resolved = self._search(pinned)
            levels = self._completed(resolved)
            blocks, offsets = self._amplitudes(resolved, levels)
        energies: dict[str, float] = {}
        for wave, found in zip(self.waves, levels, strict=True):
            energies |= wave.tower.parameter_values(found[0].tolist())
        return {name: known.get(name, value) for name, value in energies.items()}, blocks, offsets

    def _search(self, pinned: Levels) -> Levels:
        """The levels that the data resolve."""
        essential = [w for w in self.blocks[0] if not pinned[w].size]
        levels, cost = self._refined(self._scanned(pinned, essential, pinned), pinned)
        moves = 0
        while True:
            growing = [w for w, wave in enumerate(self.waves) if levels[w].size < len(wave.tower)]
            trials = [self._refined(self._scanned(levels, [w], pinned), pinned) for w in growing]
            better, lower = min(trials, key=lambda trial: trial[1], default=(levels, cost))
            if not lower < cost - _SIGNIFICANT_CHI2:
                if moves == _MOVES or not cost > _POOR_CHI2 * np.count_nonzero(self.weights):
                    return levels
                better, lower = min(self._moved(levels, pinned), key=lambda trial: trial[1])
                if not lower < 0.9 * cost:
                    return levels
                moves += 1
            levels, cost = better, lower

    def _moved(self, levels: Levels, pinned: Levels) -> Iterator[tuple[Levels, float]]:
        """Ways out of a false minimum: any one level sought afresh, or all started afresh."""
        for w, found in enumerate(levels):
            for n in range(pinned[w].size, found.size):
                others = [*levels[:w], np.delete(found, n, axis=1), *levels[w + 1 :]]
                yield self._refined(self._scanned(others, [w], pinned), pinned)
        for gap in self.gap * np.array([0.5, 1.5]):
            even = [
                np.append(fixed, fixed[0, -1:].sum() + gap * np.arange(1, a.size - fixed.size + 1))
                for a, fixed in zip(levels, pinned, strict=True)
            ]
            yield self._refined([energies[None] for energies in even], pinned)

    def _scanned(self, levels: Levels, towers: Sequence[int], pinned: Levels) -> Levels:
        """`levels` with the best of the grid's energies added to each of `towers`."""
        new = np.array(list(itertools.product(self.grid, repeat=len(towers))))
        trials = [np.repeat(found, len(new), axis=0) for found in levels]
        for w, energies in zip(towers, new.T, strict=True):
            if levels[w].size:
                # The grid counts from the lowest level that may move, upwards and downwards.
                base = pinned[w][0, -1] if pinned[w].size else levels[w][0, 0]
                below = (np.arange(len(energies)) % 3 == 0) & (not pinned[w].size)
                energies = np.where(below & (energies < base), base - energies, base + energies)
            count = pinned[w].size
            free = np.sort(np.column_stack([trials[w][:, count:], energies]), axis=1)
            trials[w] = np.column_stack([trials[w][:, :count], free])
        best = np.argmin(_cost(self._residuals(trials, pinned)))
        return [found[best : best + 1] for found in trials]

    def _refined(self, levels: Levels, pinned: Levels) -> tuple[Levels, float]:
        """The nearest minimum, searched over ground energies and the logarithms of gaps."""
        edges = np.cumsum([a.size - b.size for a, b in zip(levels, pinned, strict=True)])

        def decode(x: np.ndarray) -> Levels:
            towers = []
            for part, fixed in zip(np.split(x, edges[:-1], axis=1), pinned, strict=True):
                steps = np.exp(part) * self.gap
                if not fixed.size:
                    steps[:, :1] = part[:, :1] * self.gap
                upper = np.cumsum(steps, axis=1) + fixed[0, -1:].sum()
                towers.append(np.column_stack([np.repeat(fixed, len(x), axis=0), upper]))
            return towers

        start = []
        for found, fixed in zip(levels, pinned, strict=True):
            steps = np.diff(found[0], prepend=0.0) / self.gap
            start.append(np.append(steps[:1], np.log(steps[1:]))[fixed.size :])
        x, cost = _descend(lambda x: self._residuals(decode(x), pinned), np.concatenate(start))
        levels = decode(x[None])
        for w, wave in enumerate(self.waves):
            # A periodic correlator cannot tell an energy from its negative.
            if len(wave.images) > 1 and not pinned[w].size:
                levels[w] = np.sort(abs(levels[w]), axis=1)
        return levels, cost

    def _design(self, levels: Levels) -> np.ndarray:
        """The weighted basis functions, by (trial, component, point, term)."""
        bases = [wave.basis(found) for wave, found in zip(self.waves, levels, strict=True)]
        shape = bases[0].shape[:3]
        columns = []
        for first, *others in self.blocks:
            block = bases[first]
            for w in others:
                block = (block[..., None] * bases[w][..., None, :]).reshape(*shape, -1)
            columns.append(block)
        columns += [np.broadcast_to(offset, shape)[..., None] for offset in self.offsets]
        return np.concatenate(columns, axis=-1) * self.weights[..., None]

    def _linear_fit(self, levels: Levels) -> tuple[np.ndarray, np.ndarray]:
        """The amplitudes by (trial, component, term), and all residuals by (trial, residual)."""
        design = self._design(levels)
        broken = ~np.isfinite(design).all(axis=(1, 2, 3))
        design[broken] = 0.0
        peak = abs(design).max(axis=2)
        peak[peak < 1e-300] = 1.0
        design /= peak[:, :, None]
        terms, exponentials = peak.shape[-1], peak.shape[-1] - len(self.offsets)
        ground = np.maximum(np.linalg.norm(design[..., 0], axis=2, keepdims=True), 1.0)
        prior = np.minimum(peak[..., :1] / peak * ground / (_AMPLITUDE_PRIOR * self.signal), 1e30)
        prior[..., exponentials:] = 0.0
        transposed = design.swapaxes(2, 3)
        normal = transposed @ design + (prior[..., None] ** 2 + 1e-12) * np.eye(terms)
        solution = np.linalg.solve(normal, transposed @ self.target[..., None])[..., 0]
        solution[self.positive & (np.arange(terms) < exponentials) & (solution < 0)] = 0.0
        misfit = (design @ solution[..., None])[..., 0] - self.target
        misfit[broken] = np.nan
        residuals = np.concatenate([misfit, prior * solution], axis=2)
        return solution / peak, residuals.reshape(len(design), -1)

    def _residuals(self, levels: Levels, pinned: Levels) -> np.ndarray:
        priors = []
        for found, fixed in zip(levels, pinned, strict=True):
            priors.append((found[:, :1] - self.gap) * self.spacing / 3)
            priors.append(np.log(np.diff(found[:, max(fixed.size - 1, 0) :]) / self.gap))
        return np.concatenate([self._linear_fit(levels)[1], *priors], axis=1)

    def _completed(self, resolved: Levels) -> Levels:
        """All levels: those that the data do not resolve follow the others at even gaps."""
        complete: Levels = []
        for wave, found in zip(self.waves, resolved, strict=True):
            if len(wave.tower) and not found.size:
                found = complete[-1][:, :1] + self.gap
            above = found[:, -1:] + self.gap * np.arange(1, len(wave.tower) - found.size + 1)
            complete.append(np.column_stack([found, above]) if found.size else found)
        return complete

    def _amplitudes(self, resolved: Levels, levels: Levels) -> tuple[list[np.ndarray], np.ndarray]:
        fitted = np.nan_to_num(self._linear_fit(resolved)[0][0], posinf=0.0, neginf=0.0)
        peak = abs(self._design(levels)[0]).max(axis=1)
        typical = np.minimum(self.signal / peak[:, :1], 1e150)
        typical = np.where((peak[:, :1] > 0) & (typical > 0), typical, 1.0)
        floor = np.fmax(np.fmin(_UNRESOLVED_PULL / peak, 0.3 * typical), 1e-12 * typical)
        blocks = []
        for block in self.blocks:
            small, floor = _take(floor, [levels[w].size for w in block])
            found, fitted = _take(fitted, [resolved[w].size for w in block])
            missing = [(0, a - b) for a, b in zip(small.shape, found.shape, strict=True)]
            found = np.pad(found, missing)
            blocks.append(np.copysign(np.maximum(abs(found), small), found))
        return blocks, fitted


def _take(columns: np.ndarray, shape: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """The leading columns arranged as (row, *shape), and the remaining ones."""
    count = int(np.prod(shape))
    return columns[:, :count].reshape(len(columns), *shape), columns[:, count:]


def _cost(residuals: np.ndarray) -> np.ndarray:
    cost = np.einsum("ij,ij->i", residuals, residuals)
    return np.where(np.isfinite(cost), cost, np.inf)


def _descend(
    residuals: Callable[[np.ndarray], np.ndarray], x: np.ndarray
) -> tuple[np.ndarray, float]:
    """A rough minimum by damped Gauss–Newton steps; `residuals` takes many trials at once."""
    cost = float(_cost(residuals(x[None]))[0])
    step = 1e-6
    for _ in range(_STEPS if x.size else 0):
        here, *shifted = residuals(np.vstack([x, x + step * np.eye(x.size)]))
        slopes = (np.array(shifted) - here) / step
        curvature = slopes @ slopes.T
        if not np.isfinite(curvature).all():
            break
        damped = curvature + _DAMPINGS[:, None, None] * np.diag(curvature.diagonal() + 1e-3)
        moves = np.linalg.solve(damped, -(slopes @ here)[None, :, None])[..., 0]
        trials = x + np.vstack([moves, 0.3 * moves[:2]])
        costs = _cost(residuals(trials))
        gain = cost - costs.min()
        if gain > 0:
            x, cost = trials[np.argmin(costs)], float(costs.min())
        if not gain > 0.02 + 1e-3 * cost:
            break
    return x, cost
