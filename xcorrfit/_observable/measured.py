"""Raw samples of one ensemble, read in place whatever the order of their axes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import TypeVar

import numpy as np
from numpy.lib.stride_tricks import as_strided

from xcorrfit._kernels.chains import NOTHING_AHEAD, PER_HINT, Ahead, gather_centred
from xcorrfit._kernels.threads import for_chunks
from xcorrfit._kernels.views import aligned_empty
from xcorrfit._observable.layout import Layout, runs_of
from xcorrfit._observable.settings import Stored
from xcorrfit._observable.sources import ChainBlock
from xcorrfit._observable.split import Bundle

T = TypeVar("T")
_LINE = 8  # numbers in a cache line


class InfiniteSample(Exception):
    """Carries the element and the (replica, time or site) position of an infinite value."""


def flat_view(array: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """The memory behind `array` as float64, and the offset of each index along each axis."""
    odd = any(stride < 0 or stride % 8 for stride in array.strides)
    if array.dtype != np.float64 or odd or not array.flags.aligned:
        array = array.astype(np.float64)
    steps = [stride // 8 for stride in array.strides]
    extent = 1 + sum((size - 1) * step for size, step in zip(array.shape, steps, strict=True))
    if array.flags.forc:
        flat = array.ravel("K")
        flat.flags.writeable = False
    else:
        flat = as_strided(array, (extent if array.size else 0,), (8,), writeable=False)
    return flat, [np.arange(size) * step for size, step in zip(array.shape, steps, strict=True)]


def outer_sum(offsets: list[np.ndarray]) -> np.ndarray:
    """The offsets of all combinations of indices, in C order."""
    total = offsets[0] if offsets else np.zeros(1, np.int64)
    for along in offsets[1:]:
        total = np.add.outer(total, along).reshape(-1)
    return total


@dataclass
class Measured(Bundle):
    """Elements that were measured on the same configurations. Reading them fills `means`."""

    flat: np.ndarray
    elements: np.ndarray
    present: np.ndarray  # offsets of the measurements from the start of an element
    absent: np.ndarray
    means: np.ndarray

    def __post_init__(self) -> None:
        head = self.present[:64]
        steps = sorted((head[1:] - head[:-1]).tolist())
        self._step = max(1, steps[len(steps) // 2]) if steps else 1
        self._on_grid: np.ndarray | None = None

    def _gather(self, start: int, stop: int, runs: np.ndarray, out: np.ndarray) -> None:
        elements, means = self.elements[start:stop], self.means[start:stop]
        gather_centred(self.flat, elements, runs, self._step, self.absent, out, means)
        if self.layout.resampled:
            out *= self.layout.sample_scale

    def chunk(self) -> int:
        # As far as memory allows, long chains share the cost of a call, and strided ones their
        # cache lines.
        count = len(self.units)
        side_by_side = min(16, count // 24) if self._step > 1 else min(4, count // 32)
        return max(super().chunk(), side_by_side)

    def series(self, start: int, stop: int) -> np.ndarray:
        if self._on_grid is None:
            self._on_grid = runs_of(self.present, self.layout.slots, self._step)
        out = aligned_empty(stop - start, self.layout.length)
        self._gather(start, stop, self._on_grid, out)
        return out[:, None, :]

    @cached_property
    def _passes(self) -> np.ndarray:
        """The offsets from an element at which the passes of an `Ahead` start."""
        reach = max(1, self.layout.length // PER_HINT) * (1 if self._step > 1 else _LINE)
        return self.present[::reach]

    def ahead(self, start: int, stop: int) -> Ahead:
        elements = self.elements[start:stop]
        if not len(elements):
            return NOTHING_AHEAD
        if self._step == 1:
            return Ahead(self.flat, np.add.outer(elements, self._passes).ravel(), _LINE)
        lines = np.concatenate([elements[::_LINE], elements[-1:]])
        return Ahead(self.flat, np.add.outer(self._passes, lines).ravel(), self._step)

    def block(self) -> ChainBlock:
        """The one copy of the samples that observables keep."""
        data = np.empty((len(self.units), self.layout.size))
        runs = runs_of(self.present, np.arange(self.layout.size), self._step)
        for_chunks(
            lambda start, stop: self._gather(start, stop, runs, data[start:stop]),
            len(data),
            max(16, 2**17 // self.layout.size),
        )
        return ChainBlock(self.name, self.layout, data, self.stored[0])


@dataclass(frozen=True)
class Ensemble:
    """Samples at ``flat[elements[i] + offsets[replica, time]]``; NaN is not measured."""

    name: str
    flat: np.ndarray
    elements: np.ndarray
    units: np.ndarray  # the flat index of each element in the result
    offsets: np.ndarray
    replicas: tuple[str, ...]
    times: np.ndarray
    kind: str
    sites: tuple[int, ...]
    stored: Stored

    def _pattern(self, element: int) -> np.ndarray:
        return ~np.isnan(self.flat[self.elements[element] :][self.offsets])

    def _measured(self, chosen: np.ndarray, pattern: np.ndarray) -> Measured:
        used = np.flatnonzero(pattern.any(axis=1)).tolist()
        if self.sites:  # a field is all there or not at all
            pattern[used] = True
        if pattern.all():
            times, present = (self.times,) * len(used), self.offsets.reshape(-1)
            absent = np.zeros(0, np.int64)
        else:
            times = tuple(self.times if self.sites else self.times[pattern[r]] for r in used)
            present, absent = self.offsets[pattern], self.offsets[~pattern]
        layout = Layout(tuple(self.replicas[r] for r in used), times, self.kind, self.sites)
        return Measured(
            *(self.name, layout, (self.stored,), self.units[chosen], np.zeros(1, np.int64)),
            *(self.flat, self.elements[chosen], present, absent),
            means=np.empty(len(chosen)),
        )

    def _by_pattern(self) -> Iterator[Measured]:
        groups: dict[bytes, list[int]] = {}
        step = max(1, 2**18 // self.offsets.size)
        for start in range(0, len(self.elements), step):
            values = self.flat[np.add.outer(self.elements[start : start + step], self.offsets)]
            missing = np.isnan(values)
            bad = np.isinf(values)
            if self.sites:
                bad |= missing & ~missing.all(axis=2, keepdims=True)
            for element, *place in np.argwhere(bad)[:1]:
                raise InfiniteSample(self.units[start + element], *place)
            for element, pattern in enumerate(missing, start):
                if not pattern.all():
                    groups.setdefault(np.packbits(pattern).tobytes(), []).append(element)
        return (self._measured(np.array(own), self._pattern(own[0])) for own in groups.values())

    def read(self, use: Callable[[Measured], T]) -> list[tuple[Measured, T]]:
        """Apply `use` to each group of elements with the same holes; most data have one."""
        if not (self.elements.size and prod(self.offsets.shape)):
            return []
        if (pattern := self._pattern(0)).any():
            together = self._measured(np.arange(len(self.elements)), pattern)
            result = use(together)
            if np.isfinite(together.means).all():
                return [(together, result)]
        return [(group, use(group)) for group in self._by_pattern()]
