"""An observable's Jacobian, sorted by source.

The elements are taken in *units* of `width` consecutive ones that are analysed together: one
element for its error, the points of one fit for their covariance.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from xcorrfit._errors import SourceClashError
from xcorrfit._kernels.chains import NOTHING_AHEAD, Ahead, add_projection
from xcorrfit._observable.array import Observable
from xcorrfit._observable.layout import JOINT, Layout, runs_of, union
from xcorrfit._observable.settings import Stored, Windowing, resolve
from xcorrfit._observable.sources import Block, ChainBlock, GaussianBlock, ProjectedBlock

_KEPT_NUMBERS = 2**20  # fluctuations up to which they are worked out only once


class Entries(NamedTuple):
    """Entries of a sparse matrix, in the order of their rows."""

    rows: np.ndarray
    columns: np.ndarray
    weights: np.ndarray

    def at(self, chosen: np.ndarray | slice) -> Entries:
        return Entries(self.rows[chosen], self.columns[chosen], self.weights[chosen])


def groups_of(keys: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each distinct integer key with the ascending positions at which it stands."""
    if len(keys) and (keys == keys[0]).all():
        yield int(keys[0]), np.arange(len(keys))
    elif len(keys):
        order = np.argsort(keys, kind="stable")
        for part in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
            yield int(keys[part[0]]), part


def distinct(numbers: np.ndarray) -> np.ndarray:
    """The sorted distinct values; faster than `np.unique` for nearly sorted integers."""
    numbers, keep = numbers.copy(), np.empty(len(numbers), bool)
    numbers.sort(kind="stable")
    keep[:1], keep[1:] = True, numbers[1:] != numbers[:-1]
    return numbers[keep]


@dataclass
class Bundle:
    """Units that depend on one ensemble through the same measurements and settings.

    Only the elements at `positions` within a unit depend on it.
    """

    name: str
    layout: Layout
    stored: tuple[Stored, ...]
    units: np.ndarray
    positions: np.ndarray

    @cached_property
    def windowing(self) -> Windowing:
        return Windowing(S=0.0) if self.layout.resampled else resolve(self.stored, self.name)

    @property
    def size(self) -> int:
        return len(self.units) * len(self.positions)

    def series(self, start: int, stop: int) -> np.ndarray:
        """Fluctuations of the units `start:stop` on the grid: (units, positions, length).

        They may be shared with other callers, and must not be changed.
        """
        raise NotImplementedError

    def ahead(self, start: int, stop: int) -> Ahead:
        """The memory that `series` will read for these units, which need not exist."""
        return NOTHING_AHEAD

    def chunk(self) -> int:
        """How many units fit into the cache together."""
        return max(1, 2**17 // (len(self.positions) * self.layout.length))


@dataclass
class _Projection(Bundle):
    # Per block: its data, its runs on the grid, and entries whose rows count through the bundle.
    terms: list[tuple[np.ndarray, np.ndarray, Entries]]
    whole: np.ndarray | None = None  # all of `series`, if that is small

    def series(self, start: int, stop: int) -> np.ndarray:
        width = len(self.positions)
        if self.whole is not None:
            return self.whole.reshape(len(self.units), width, -1)[start:stop]
        out = np.zeros(((stop - start) * width, self.layout.length))
        for data, runs, entries in self.terms:
            if stop - start < len(self.units):
                part = entries.at(slice(*entries.rows.searchsorted((start * width, stop * width))))
                entries = Entries(part.rows - start * width, part.columns, part.weights)
            add_projection(*entries, data, runs, out)
        return out.reshape(stop - start, width, -1)

    def widened(self, width: int) -> _Projection | None:
        """These single elements in units of `width`, if all units have the same positions."""
        units, positions = np.divmod(self.units, width)
        if units[0] != units[-1]:
            units, positions = distinct(units), np.bincount(positions).nonzero()[0]
        else:
            units = units[:1]
        if len(units) * len(positions) != len(self.units):
            return None
        shared = self.name, self.layout, self.stored
        return _Projection(*shared, units, positions, self.terms, self.whole)


def _bundle(parts: list[tuple[ChainBlock, Entries]], width: int) -> _Projection:
    name = parts[0][0].name
    layout = union([block.layout for block, _ in parts], name)
    rows = np.concatenate([entries.rows for _, entries in parts])
    units, positions = distinct(rows // width), np.bincount(rows % width).nonzero()[0]
    terms = []
    for block, (rows, columns, weights) in parts:
        runs = layout.runs
        if block.layout is not layout and block.layout.key != layout.key:
            slots = layout.slots[layout.places_of(block.layout)]
            runs = runs_of(np.arange(len(slots)), slots)
        local = rows
        if len(positions) < width or len(units) <= units[-1]:
            local = units.searchsorted(rows // width) * len(positions)
            local += positions.searchsorted(rows % width)
        scale = layout.size / block.layout.size
        data = np.ascontiguousarray(block.data)
        terms.append((data, runs, Entries(local, columns, weights * scale)))
    stored = tuple(dict.fromkeys(block.settings for block, _ in parts))
    return _Projection(name, layout, stored, units, positions, terms)


def _bundles(parts: list[tuple[ChainBlock, Entries]], width: int) -> Iterator[_Projection]:
    """Bundle the units of one ensemble by the layouts and settings that they touch."""
    first = parts[0][0]
    if all(b.layout is first.layout and b.settings == first.settings for b, _ in parts):
        yield _bundle(parts, width)
        return
    classes: dict[tuple, int] = {}
    touched: dict[int, set[int]] = {}
    for block, entries in parts:
        key = block.layout.key, block.layout.sparsest, block.settings
        number = classes.setdefault(key, len(classes))
        for unit in distinct(entries.rows // width).tolist():
            touched.setdefault(unit, set()).add(number)
    numbers: dict[frozenset[int], int] = {}
    bundle_of = np.zeros(max(touched) + 1, np.int64)
    for unit, found in touched.items():
        bundle_of[unit] = numbers.setdefault(frozenset(found), len(numbers))
    members: list[list[tuple[ChainBlock, Entries]]] = [[] for _ in numbers]
    for block, entries in parts:
        for number, chosen in groups_of(bundle_of[entries.rows // width]):
            members[number].append((block, entries.at(chosen)))
    yield from (_bundle(member, width) for member in members)


def _check_joint(blocks: list[Block]) -> None:
    """Refuse a source that enters both on its own and within a joint bootstrap."""
    joint = {b.name for b in blocks if isinstance(b, ChainBlock) and b.layout.resampled}
    joint = {name for name in joint if JOINT in name}
    owners: dict[str, str] = {}
    for name in dict.fromkeys(block.name for block in blocks) if joint else ():
        for member in name.split(JOINT) if name in joint else [name]:
            if owners.setdefault(member, name) != name:
                raise SourceClashError(
                    f"The source {member!r} enters both through {owners[member]!r} and through "
                    f"{name!r}, so their correlation is unknown. Resample all data in one call, "
                    "or with one seed and combine the samples before .mc.mean()."
                )


class Split:
    """The dependence of a real observable on its ensembles and on its Gaussian inputs."""

    def __init__(self, observable: Observable) -> None:
        self.size, self.columns = observable.size, observable.columns
        jacobian, rows = observable.rows, observable.rows.numbers
        entries = Entries(rows, jacobian.indices.astype(np.int64, copy=False), jacobian.data)
        kept = (entries.weights != 0) & ~np.isnan(observable.value).reshape(-1)[rows]
        entries = entries if kept.all() else entries.at(kept)
        owners, blocks = self.columns.owners(entries.columns), self.columns.blocks
        plain = np.array([isinstance(block, GaussianBlock) for block in blocks], bool)[owners]
        self._chains: dict[str, list[tuple[ChainBlock, Entries]]] = {}
        self._projected: dict[GaussianBlock, list[tuple[ProjectedBlock, Entries]]] = {}
        rest = (~plain).nonzero()[0]
        self._direct = entries.at(plain) if len(rest) else entries
        self._owners: np.ndarray = owners[plain]
        for owner, chosen in groups_of(owners[rest]):
            block, (rows, columns, weights) = blocks[owner], entries.at(rest[chosen])
            part = Entries(rows, columns - self.columns.offsets[owner], weights)
            if isinstance(block, ChainBlock):
                self._chains.setdefault(block.name, []).append((block, part))
            elif isinstance(block, ProjectedBlock):
                self._projected.setdefault(block.base, []).append((block, part))
        if any(JOINT in name for name in self._chains):
            _check_joint([blocks[i] for i in distinct(owners)])
        self._bundled: dict[int, list[Bundle]] = {}

    @property
    def has_chains(self) -> bool:
        return bool(self._chains)

    @cached_property
    def _singles(self) -> list[list[_Projection]]:
        """The bundles of single elements, by ensemble."""
        found = [list(_bundles(part, 1)) for part in self._chains.values()]
        bundles = [bundle for own in found for bundle in own]
        if sum(bundle.size * bundle.layout.length for bundle in bundles) <= _KEPT_NUMBERS:
            for bundle in (bundle for bundle in bundles if bundle.size <= bundle.chunk()):
                bundle.whole = bundle.series(0, len(bundle.units))
        return found

    def bundles(self, width: int = 1) -> list[Bundle]:
        if width not in self._bundled:
            found: list[Bundle] = []
            for part, own in zip(self._chains.values(), self._singles, strict=True):
                if width == 1:
                    found += own
                elif len(own) == 1 and (wide := own[0].widened(width)) is not None:
                    found.append(wide)
                else:
                    found += _bundles(part, width)
            self._bundled[width] = found
        return self._bundled[width]

    def _projection(self, base: GaussianBlock) -> tuple[csr_array, csr_array]:
        """The Jacobian against all projections of `base`, and their loadings."""
        parts = self._projected[base]
        starts = np.cumsum([0, *(block.size for block, _ in parts)])
        shifted = [
            e._replace(columns=e.columns + s) for (_, e), s in zip(parts, starts, strict=False)
        ]
        rows, columns, weights = map(np.concatenate, zip(*shifted, strict=True))
        jacobian = csr_array((weights, (rows, columns)), shape=(self.size, starts[-1]))
        return jacobian, vstack([block.loadings for block, _ in parts], format="csr")

    def gaussian_variances(self) -> Entries:
        """Terms that add up to the variance of each row from each block, given as the column."""
        parts = [Entries(self._direct.rows, self._owners, self._direct.weights**2)]
        for base in self._projected:
            outer, loadings = self._projection(base)
            own = self._direct.at(self._owners == self.columns.places[base])
            places = (own.rows, own.columns - self.columns.start(base))
            direct = csr_array((own.weights, places), shape=(self.size, base.size))
            inner = outer @ (loadings @ loadings.T) + 2 * (direct @ loadings.T)
            owner = np.full(self.size, self.columns.places[base])
            parts.append(Entries(np.arange(self.size), owner, inner.multiply(outer).sum(axis=1)))
        return (
            parts[0] if len(parts) == 1 else Entries(*map(np.concatenate, zip(*parts, strict=True)))
        )

    @cached_property
    def gaussian(self) -> Entries:
        """The Jacobian against the unit normal variables of all Gaussian inputs."""
        if not self._projected:
            return self._direct
        parts = [self._direct]
        for base in self._projected:
            outer, loadings = self._projection(base)
            full = (outer @ loadings).tocoo()
            parts.append(Entries(full.row, full.col + self.columns.start(base), full.data))
        rows, columns, weights = map(np.concatenate, zip(*parts, strict=True))
        total = csr_array((weights, (rows, columns)), shape=(self.size, self.columns.size)).tocoo()
        return Entries(total.row.astype(np.int64), total.col.astype(np.int64), total.data)
