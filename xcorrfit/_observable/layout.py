"""Which configurations of an ensemble were measured, and where they lie on a regular grid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np

from xcorrfit._errors import DataError, SourceClashError, listing
from xcorrfit._kernels.chains import BACK, DIRECT_LAGS
from xcorrfit._kernels.spectral import lag_sums
from xcorrfit._limits import CONFIGURATION_SPAN, check_limit

CHAIN = "chain"
RESAMPLED = ("bootstrap", "jackknife")
UNNAMED_REPLICA = ""
JOINT = " & "  # between the names of sources that were resampled as one


def runs_of(source: np.ndarray, target: np.ndarray, step: int = 1) -> np.ndarray:
    """(source, target, length) of the stretches where `source` goes by `step`, `target` by 1."""
    breaks = (source[1:] - source[:-1] != step) | (target[1:] - target[:-1] != 1)
    if not breaks.any():
        return np.array([[source[0], target[0], len(source)]], np.int64)
    edges = np.concatenate([[0], np.flatnonzero(breaks) + 1, [len(source)]])
    runs = np.empty((len(edges) - 1, 3), np.int64)
    runs[:, 0], runs[:, 1] = source[edges[:-1]], target[edges[:-1]]
    runs[:, 2] = edges[1:] - edges[:-1]
    return runs


def _common_step(steps: np.ndarray) -> float:
    """The largest spacing of which all `steps` are multiples."""
    if not len(steps):
        return 1.0
    smallest = steps.min()
    if smallest == steps.max():
        return float(smallest)
    if np.all(steps == np.rint(steps)):
        return float(np.gcd.reduce(steps.astype(np.int64)))
    for parts in range(1, 101):  # fractional times carry rounding errors
        multiples = steps * (parts / smallest)
        whole = np.rint(multiples)
        if np.abs(multiples - whole).max() < 1e-3:
            return float(f"{steps.sum() / whole.sum():.7g}")
    raise DataError(
        f"The Monte Carlo times have no common spacing (steps {listing(steps[:4].tolist())}). "
        "Label the samples with their configuration numbers, or drop the coordinate."
    )


class Sparsest(NamedTuple):
    """Among the operands that meet on a union: the longest typical step, and the fewest samples."""

    step: float
    size: int


@dataclass(frozen=True, eq=False)
class Layout:
    """The measurements behind a block of fluctuations, replica after replica.

    `times` holds the ascending configuration numbers of each replica. `kind` is `CHAIN`, or
    says how the samples were made ("jackknife", "bootstrap", "bins of 4"); only samples of one
    kind can be combined. A master field has one time per replica, which holds all its `sites`.
    `sparsest` is set on a union of which some operand fills only a small part.
    """

    replicas: tuple[str, ...]
    times: tuple[np.ndarray, ...]
    kind: str = CHAIN
    sites: tuple[int, ...] = ()
    sparsest: Sparsest | None = None

    def __reduce__(self) -> tuple[type, tuple]:
        return Layout, (self.replicas, self.times, self.kind, self.sites, self.sparsest)

    @cached_property
    def key(self) -> tuple:
        """Equal for layouts of the same measurements."""
        return (self.replicas, self.kind, self.sites, *(times.tobytes() for times in self.times))

    @cached_property
    def counts(self) -> np.ndarray:
        """The number of measurements in each replica."""
        return np.array([len(times) * prod(self.sites) for times in self.times])

    @cached_property
    def size(self) -> int:
        return int(self.counts.sum())

    @property
    def resampled(self) -> bool:
        return self.kind.startswith(RESAMPLED)

    @property
    def sample_scale(self) -> float:
        """Turns these samples' deviations into those of independent ones with the same error."""
        if self.kind.startswith("jackknife"):
            return 1.0 - self.size
        return self.size**0.5 if self.resampled else 1.0

    @cached_property
    def spacing(self) -> float:
        """The step in which the formulas count, in units of the time coordinate."""
        return _common_step(self._steps())

    def _steps(self) -> np.ndarray:
        return np.concatenate([times[1:] - times[:-1] for times in self.times])

    @cached_property
    def typical_step(self) -> float:
        return float(np.median(steps)) if len(steps := self._steps()) else 0.0

    @cached_property
    def stride(self) -> int:
        """Every so many steps of the grid, the most rarely measured operand has a measurement."""
        if self.sparsest is None or self.sparsest.step <= self.typical_step:
            return 1
        return max(1, min(round(self.sparsest.step / self.spacing), len(self.pairs) // 3))

    @cached_property
    def segments(self) -> np.ndarray:
        """(start, length) of each replica on the grid, with zeros between and after them."""
        if self.sites:
            return np.column_stack([np.cumsum(self.counts) - self.counts, self.counts])
        spans = [round((times[-1] - times[0]) / self.spacing) + 1 for times in self.times]
        check_limit(
            sum(spans) - self.size,
            CONFIGURATION_SPAN,
            "unmeasured steps between the first and the last configuration number",
            "Check the time coordinate for a wrong number, or make distant stretches replicas.",
        )
        segments = np.empty((len(spans), 2), np.int64)
        padded = np.array(spans) + min(DIRECT_LAGS, max(spans) // 2)
        segments[:, 0], segments[:, 1] = np.cumsum(padded) - padded, spans
        return segments

    @cached_property
    def complete(self) -> bool:
        """Whether no replica has a hole on the grid."""
        return bool(self.segments[:, 1].sum() == self.size)

    @cached_property
    def length(self) -> int:
        """The length of the grid."""
        return int(self.segments[-1].sum()) + (0 if self.sites else BACK)

    @cached_property
    def slots(self) -> np.ndarray:
        """The place of each measurement on the grid."""
        places = []
        for (start, span), times, count in zip(self.segments, self.times, self.counts, strict=True):
            if span == count:
                places.append(np.arange(start, start + span))
            else:
                steps = np.rint((times[1:] - times[:-1]) / self.spacing).astype(np.int64)
                places.append(np.cumsum(np.concatenate([[start], steps])))
        return np.concatenate(places)

    @cached_property
    def runs(self) -> np.ndarray:
        """The runs that lay consecutive measurements onto the grid."""
        if self.complete:
            runs = np.empty((len(self.counts), 3), np.int64)
            runs[:, 0], runs[:, 1:] = self.counts.cumsum() - self.counts, self.segments
            return runs
        return runs_of(np.arange(self.size), self.slots)

    @cached_property
    def pairs(self) -> np.ndarray:
        """The number of pairs at each lag below half the longest replica."""
        spans = self.segments[:, 1]
        lags = max(1, int(spans.max()) // 2)
        if self.complete:
            pairs = np.zeros(lags)
            for span in spans:
                pairs[:span] += np.arange(span, max(0, span - lags), -1)
            return pairs
        present = np.zeros((1, 1, self.length))
        present[0, 0, self.slots] = 1
        return np.rint(lag_sums(present, self.segments, lags)[0])

    def places_of(self, part: Layout) -> np.ndarray:
        """The position among these measurements of each one of `part`."""
        if part is self or part.key == self.key:
            return np.arange(self.size)
        starts = np.cumsum(self.counts) - self.counts
        index = {name: i for i, name in enumerate(self.replicas)}
        places = []
        for name, times, count in zip(part.replicas, part.times, part.counts, strict=True):
            i = index[name]
            within = np.arange(count) if self.sites else np.searchsorted(self.times[i], times)
            places.append(starts[i] + within)
        return np.concatenate(places)

    def describe(self) -> str:
        if self.sites:
            return f"a master field of shape {self.sites}"
        return "plain samples" if self.kind == CHAIN else f"samples made as {self.kind!r}"


def union(layouts: Sequence[Layout], ensemble: str) -> Layout:
    """The layout on which operands measured on different configurations meet."""
    first = layouts[0]
    if all(x is first or (x.key, x.sparsest) == (first.key, first.sparsest) for x in layouts):
        return first
    times: dict[str, list[np.ndarray]] = {}
    for layout in layouts:
        if (layout.kind, layout.sites) != (first.kind, first.sites):
            raise SourceClashError(
                f"The ensemble {ensemble!r} enters both as {first.describe()} and as "
                f"{layout.describe()}, so their correlation is unknown. Treat all its data alike, "
                "or, if they are independent, name them with assign_coords(ensemble=...)."
            )
        for name, own in zip(layout.replicas, layout.times, strict=True):
            times.setdefault(name, []).append(own)
    if UNNAMED_REPLICA in times and len(times) > 1:
        raise SourceClashError(
            f"The ensemble {ensemble!r} enters with the replicas {listing(n for n in times if n)} "
            "and with an unnamed one. Say which it is with assign_coords(replica=...), or, if the "
            "data are independent, name their ensembles with assign_coords(ensemble=...)."
        )
    merged = tuple(np.unique(np.concatenate(parts)) for parts in times.values())
    joint = Layout(tuple(times), merged, first.kind, first.sites)
    if first.resampled and any(layout.size != joint.size for layout in layouts):
        raise SourceClashError(
            f"The ensemble {ensemble!r} enters with different sets of {first.kind} samples "
            f"({listing(sorted({layout.size for layout in layouts}))} of them). Resample all its "
            "data together, or name independent data with assign_coords(ensemble=...)."
        )
    return joint if first.sites or first.resampled else _with_sparsest(joint, layouts)


def _with_sparsest(joint: Layout, parts: Sequence[Layout]) -> Layout:
    steps, sizes = zip(*(x.sparsest or (x.typical_step, x.size) for x in parts), strict=True)
    if max(steps) <= joint.typical_step and 2 * min(sizes) >= joint.size:
        return joint
    return replace(joint, sparsest=Sparsest(max(steps), min(sizes)))
