"""Jackknife, bootstrap and Gaussian resamples of means.

All three add to the central values one displacement per source. For samples that is exactly the
mean over the chosen configurations, and for derived observables it is so to first order.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from xcorrfit._errors import DataError, listing
from xcorrfit._limits import RESAMPLES, check_limit
from xcorrfit._observable.analysis import Analysis
from xcorrfit._observable.jacobian import joined
from xcorrfit._observable.layout import Layout, union
from xcorrfit._observable.split import Bundle, Split, groups_of
from xcorrfit._statistics.doubts import report_doubts
from xcorrfit._statistics.labels import Frame, place
from xcorrfit._statistics.origins import Origin, recipe_of
from xcorrfit._statistics.resample import (
    bins_of,
    bootstrap_indices,
    checked_count,
    checked_resamples,
    multiplicities,
    seed_of,
    steps,
    stream,
)
from xcorrfit._statistics.roles import T_Xarray, is_observable, notes_of, with_notes
from xcorrfit._statistics.samples import observables, variables_of

SAMPLE = "sample"


class _Means:
    """The real and imaginary parts of all variables with errors, as one flat observable."""

    def __init__(self, obj: Any, settings: Mapping[str, Any]) -> None:
        self.means, self.notes = observables(obj, settings), notes_of(obj, list(settings))
        if SAMPLE in self.means.dims or SAMPLE in self.means.coords:
            raise DataError(f"The result needs the dimension {SAMPLE!r}. Rename or drop yours.")
        self.arrays = {n: a for n, a in variables_of(self.means).items() if is_observable(a)}
        self.parts = [
            (name, part)
            for name, array in self.arrays.items()
            for part in ((array.real, array.imag) if array.dtype.kind == "c" else (array,))
        ]
        self.flat = joined([part.data for _, part in self.parts])
        self.ends = np.cumsum([part.size for _, part in self.parts])

    def place(self, element: int) -> str:
        number = int(self.ends.searchsorted(element, side="right"))
        name, part = self.parts[number]
        return place(name, Frame.of(part), element - self.ends[number] + part.size)

    def samples(self, moves: np.ndarray, kind: str, origins: Mapping[str, Origin]) -> Any:
        """Label displacements of shape (elements, samples), which are overwritten."""
        moves += self.flat.value[:, None]
        pieces = iter(np.split(moves, self.ends[:-1]))
        variables = {name: array.variable for name, array in variables_of(self.means).items()}
        for name, array in self.arrays.items():
            data = next(pieces) + 1j * next(pieces) if array.dtype.kind == "c" else next(pieces)
            data = data.T.reshape(moves.shape[1], *array.shape)
            variables[name] = xr.Variable((SAMPLE, *array.dims), data, array.attrs)
        coords = self.means.coords.to_dataset().coords.assign({SAMPLE: np.arange(moves.shape[1])})
        if isinstance(self.means, xr.DataArray):
            result: Any = xr.DataArray(variables[self.means.name], coords, name=self.means.name)
        else:
            result = xr.Dataset(variables, coords, self.means.attrs)
        # Means that are labelled by replica must not be averaged over it.
        replica = "" if "replica" in result.dims else None
        roles = {"ensemble": self.notes.get("ensemble"), "replica": replica}
        return with_notes(result, kind=kind, origins=origins, **roles)


def _ensembles(split: Split) -> Iterator[tuple[str, Layout, list[Bundle]]]:
    """Each ensemble, with all configurations on which anything was measured."""
    found: dict[str, list[Bundle]] = {}
    for bundle in split.bundles():
        found.setdefault(bundle.name, []).append(bundle)
    for name, bundles in found.items():
        yield name, union([bundle.layout for bundle in bundles], name), bundles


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


def _draw_inputs(split: Split, seed: int, moves: np.ndarray) -> dict[str, Origin]:
    """Add Gaussian replicas of the inputs to `moves` (the χ² note's eq. 47)."""
    (rows, columns, weights), n = split.gaussian, moves.shape[1]
    origins, shared = {}, []
    for owner, chosen in groups_of(split.columns.owners(columns)):
        block = split.columns.blocks[owner]
        origins[block.name] = Origin(0, n, 0, recipe_of(seed, block))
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
        offsets, numbers = map(np.array, zip(*shared, strict=True))
        whole = csr_array((weights, (rows, columns)), (split.size, split.columns.size))
        moves += whole[:, offsets] @ numbers
    return origins


def jackknife(obj: T_Xarray, bin_size: int) -> T_Xarray:
    means = _Means(obj, {})
    split = Split(means.flat)
    if len(split.gaussian.rows):
        owners = np.unique(split.columns.owners(split.gaussian.columns))
        raise DataError(
            f"The Gaussian inputs {listing(split.columns.blocks[i].name for i in owners)} have no "
            "configurations to leave out. Use .mc.bootstrap or .mc.draw, or bring them in after "
            "the .mc.mean() of the jackknife."
        )
    origins, stretches, total = {}, [], 0
    for name, layout, bundles in sorted(_ensembles(split), key=lambda found: found[0]):
        groups = _bin_sums(name, layout, bundles, bin_size)
        n_bins = len(groups[0].counts)
        origins[name] = Origin(total, n_bins, n_bins, recipe_of(layout.key, int(bin_size)))
        stretches += [(slice(total, total + n_bins), group) for group in groups]
        total += n_bins
    if not total:
        raise DataError("There are no samples to resample: all are NaN, absent or exact.")
    check_limit(total, RESAMPLES, "jackknife samples", "Use a larger bin_size.")
    moves = np.zeros((split.size, total))
    for stretch, (units, sums, counts) in stretches:
        moves[units, stretch] = -sums / np.maximum(counts.sum() - counts, 1)
    moves[np.isnan(moves).any(axis=1)] = np.nan
    return means.samples(moves, "jackknife", origins)


def bootstrap(obj: T_Xarray, n: int, bin_size: int, rng: Any) -> T_Xarray:
    n, bin_size = checked_resamples(n), checked_count(bin_size, "bin_size")
    means, seed = _Means(obj, {}), seed_of(rng)
    split = Split(means.flat)
    moves = np.zeros((split.size, n))
    origins = _draw_inputs(split, seed, moves)
    for name, layout, bundles in _ensembles(split):
        groups = _bin_sums(name, layout, bundles, bin_size)
        n_bins = len(groups[0].counts)
        origins[name] = Origin(0, n, n_bins, recipe_of(layout.key, bin_size, seed))
        for step in steps(n, n_bins):
            drawn = multiplicities(bootstrap_indices(seed, name, n_bins, step.start, step.stop))
            for units, sums, counts in groups:
                sizes = drawn @ counts
                moves[units, step] += sums @ drawn.T / np.where(sizes > 0, sizes, np.nan)
    return means.samples(moves, "bootstrap", origins)


def draw(obj: T_Xarray, n: int, rng: Any, settings: Mapping[str, Any]) -> T_Xarray:
    n = checked_resamples(n)
    means, seed = _Means(obj, settings), seed_of(rng)
    analysis = Analysis(means.flat)
    report_doubts([(analysis, means.place)])
    moves = np.zeros((means.flat.size, n))
    origins = _draw_inputs(analysis.split, seed, moves)
    variances = {id(bundle): found.variance for bundle, found in analysis.contributions}
    for name, layout, bundles in _ensembles(analysis.split):
        # One normal number per configuration keeps the correlation at lag 0, without a matrix.
        origins[name] = Origin(0, n, 0, recipe_of(layout.key, seed))
        groups = []
        for bundle in bundles:
            rows = np.zeros((len(bundle.units), layout.size))
            rows[:, layout.places_of(bundle.layout)] = _fluctuations(bundle)
            norms = np.einsum("ut,ut->u", rows, rows)
            rows *= np.sqrt(variances[id(bundle)] / np.where(norms > 0, norms, 1))[:, None]
            groups.append((bundle.units, rows))
        for step, z in _normals(seed, name, layout.size, n):
            for units, rows in groups:
                moves[units, step] += rows @ z
    return means.samples(moves, "bootstrap", origins)
