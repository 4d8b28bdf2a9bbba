"""How far resampling moves the elements of a flat observable: arrays (elements, resamples)."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from xcorrfit._errors import DataError
from xcorrfit._limits import RESAMPLES, check_generated, check_limit
from xcorrfit._observable.analysis import Analysis
from xcorrfit._observable.layout import Layout, union
from xcorrfit._observable.sources import Block
from xcorrfit._observable.split import Bundle, Split, groups_of
from xcorrfit._statistics.resample import bins_of, steps, stream

Ensembles = list[tuple[str, Layout, list[Bundle]]]


def ensembles(split: Split, layouts: Mapping[str, Layout] | None = None) -> Ensembles:
    """Each ensemble in the order of the names, with all configurations on which anything was
    measured, or with those of `layouts`."""
    found: dict[str, list[Bundle]] = {}
    for bundle in split.bundles():
        found.setdefault(bundle.name, []).append(bundle)
    return [
        (name, layouts[name] if layouts else union([b.layout for b in bundles], name), bundles)
        for name, bundles in sorted(found.items(), key=lambda item: item[0])
    ]


def _fluctuations(bundle: Bundle) -> np.ndarray:
    return bundle.series(0, len(bundle.units))[:, 0].take(bundle.layout.slots, axis=1)


class _BinSums(NamedTuple):
    units: np.ndarray
    sums: np.ndarray  # (units, bins), of the fluctuations; NaN if only one bin holds any
    counts: np.ndarray  # (bins,)


def _bin_sums(name: str, layout: Layout, bundles: list[Bundle], bin_size: int) -> list[_BinSums]:
    numbers = bins_of(layout, bin_size)[layout.slots]
    n_bins = numbers[-1] + 1
    if n_bins < 2:
        raise DataError(
            f"With bin_size={bin_size}, the {layout.size} measurements of the ensemble {name!r} "
            "make one bin, and resampling needs two. Use smaller bins, or more measurements."
        )
    found = []
    for bundle in bundles:
        own = numbers[layout.places_of(bundle.layout)]
        member = csr_array((np.ones(len(own)), (np.arange(len(own)), own)), (len(own), n_bins))
        sums, counts = _fluctuations(bundle) @ member, np.bincount(own, minlength=n_bins)
        found.append(_BinSums(bundle.units, sums * (np.nan if np.ptp(own) == 0 else 1), counts))
    return found


def _normals(seed: int, name: str, size: int, n: int) -> Iterator[tuple[slice, np.ndarray]]:
    """`size` normal numbers for each of `n` samples, a few samples at a time."""
    generator = np.random.Generator(stream(seed, "normal", name))
    for step in steps(n, size):
        yield step, generator.standard_normal((step.stop - step.start, size)).T


def add_inputs(split: Split, seed: int, moves: np.ndarray) -> list[Block]:
    """Add Gaussian replicas of the inputs (the χ² note's eq. 47), and return those inputs."""
    (rows, columns, weights), n = split.gaussian, moves.shape[1]
    blocks, shared = [], []
    for owner, chosen in groups_of(split.columns.owners(columns)):
        blocks.append(block := split.columns.blocks[owner])
        if block.size == 1:  # systematics, which are applied together
            normals = [z for _, z in _normals(seed, block.name, 1, n)]
            shared.append((split.columns.offsets[owner], np.concatenate(normals, axis=1)[0]))
            continue
        units, local = np.unique(rows[chosen], return_inverse=True)
        places = local, columns[chosen] - split.columns.offsets[owner]
        loadings = csr_array((weights[chosen], places), (len(units), block.size))
        for step, z in _normals(seed, block.name, block.size, n):
            moves[units, step] += loadings @ z
    if shared:
        starts, numbers = map(np.array, zip(*shared, strict=True))
        whole = csr_array((weights, (rows, columns)), (split.size, split.columns.size))
        moves += whole[:, starts] @ numbers
    return blocks


class Binned:
    """The ensembles in bins, for the bootstrap. `sizes` holds the number of bins of each."""

    def __init__(self, found: Ensembles, bin_size: int) -> None:
        self._groups = {own[0]: _bin_sums(*own, bin_size) for own in found}
        self.sizes = {name: len(groups[0].counts) for name, groups in self._groups.items()}

    def add(self, name: str, times: np.ndarray, moves: np.ndarray) -> None:
        """Add the moves of resamples that count each bin of an ensemble so many `times`."""
        for units, sums, counts in self._groups[name]:
            total = times @ counts
            moves[units] += sums @ times.T / np.where(total > 0, total, np.nan)


def add_draws(
    analysis: Analysis, seed: int, moves: np.ndarray, layouts: Mapping[str, Layout] | None = None
) -> None:
    """Add Gaussian replicas of the ensembles, with the variances of the Γ-method."""
    variances = {id(bundle): found.variance for bundle, found in analysis.contributions}
    for name, layout, bundles in ensembles(analysis.split, layouts):
        # One normal number per configuration keeps the correlation at lag 0, without a matrix.
        groups = []
        for bundle in bundles:
            rows = _fluctuations(bundle)
            norms = np.einsum("ut,ut->u", rows, rows)
            rows *= np.sqrt(variances[id(bundle)] / np.where(norms > 0, norms, 1))[:, None]
            groups.append((bundle.units, rows, layout.places_of(bundle.layout)))
        for step, z in _normals(seed, name, layout.size, moves.shape[1]):
            for units, rows, places in groups:
                moves[units, step] += rows @ z[places]


def _end_to_end(sizes: Mapping[str, int], size: int) -> tuple[np.ndarray, dict[str, slice]]:
    ends = np.cumsum([0, *sizes.values()]).tolist()
    check_limit(ends[-1], RESAMPLES, "resamples", "Use larger bins.")
    check_generated(ends[-1], size)
    return np.zeros((size, ends[-1])), dict(zip(sizes, map(slice, ends, ends[1:]), strict=True))


def jackknife(found: Ensembles, bin_size: int, size: int) -> tuple[np.ndarray, dict[str, slice]]:
    """The moves without each bin of each ensemble, and the resamples that belong to each."""
    bins = {name: int(bins_of(layout, bin_size)[layout.slots][-1]) + 1 for name, layout, _ in found}
    moves, places = _end_to_end(bins, size)
    for name, layout, bundles in found:
        for units, sums, counts in _bin_sums(name, layout, bundles, bin_size):
            moves[units, places[name]] = -sums / np.maximum(counts.sum() - counts, 1)
    moves[np.isnan(moves).any(axis=1)] = np.nan
    return moves, places


def single_samples(found: Ensembles, size: int) -> tuple[np.ndarray, dict[str, slice]]:
    """The same for the moves to each sample as it was given."""
    moves, places = _end_to_end({name: layout.size for name, layout, _ in found}, size)
    for name, layout, bundles in found:
        for bundle in bundles:
            columns = places[name].start + layout.places_of(bundle.layout)
            scale = layout.size / bundle.layout.size / layout.sample_scale
            moves[np.ix_(bundle.units, columns)] = _fluctuations(bundle) * scale
    return moves, places
