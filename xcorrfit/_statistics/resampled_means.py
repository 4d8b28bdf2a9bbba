"""Jackknife, bootstrap and Gaussian resamples of means.

All three add to the central values one displacement per source. For samples that is exactly the
mean over the chosen configurations, and for derived observables it is so to first order.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xcorrfit._errors import DataError, listing
from xcorrfit._limits import check_generated
from xcorrfit._observable.analysis import Analysis
from xcorrfit._observable.jacobian import joined
from xcorrfit._observable.split import Split
from xcorrfit._statistics import displacements
from xcorrfit._statistics.doubts import report_doubts
from xcorrfit._statistics.labels import Frame, place
from xcorrfit._statistics.origins import Origin, recipe_of
from xcorrfit._statistics.resample import (
    bootstrap_indices,
    checked_count,
    checked_resamples,
    multiplicities,
    seed_of,
    steps,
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


def _draw_inputs(split: Split, seed: int, moves: np.ndarray) -> dict[str, Origin]:
    blocks = displacements.add_inputs(split, seed, moves)
    return {block.name: Origin(0, moves.shape[1], 0, recipe_of(seed, block)) for block in blocks}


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
    if not (found := displacements.ensembles(split)):
        raise DataError("There are no samples to resample: all are NaN, absent or exact.")
    moves, stretches = displacements.jackknife(found, bin_size, split.size)
    origins = {}
    for name, layout, _ in found:
        first, n_bins = stretches[name].start, stretches[name].stop - stretches[name].start
        origins[name] = Origin(first, n_bins, n_bins, recipe_of(layout.key, int(bin_size)))
    return means.samples(moves, "jackknife", origins)


def bootstrap(obj: T_Xarray, n: int, bin_size: int, rng: Any) -> T_Xarray:
    n, bin_size = checked_resamples(n), checked_count(bin_size, "bin_size")
    means, seed = _Means(obj, {}), seed_of(rng)
    split = Split(means.flat)
    check_generated(n, split.size)
    moves = np.zeros((split.size, n))
    origins = _draw_inputs(split, seed, moves)
    found = displacements.ensembles(split)
    binned = displacements.Binned(found, bin_size)
    for name, layout, _ in found:
        bins = binned.sizes[name]
        for step in steps(n, bins):
            drawn = bootstrap_indices(seed, name, bins, step.start, step.stop)
            binned.add(name, multiplicities(drawn), moves[:, step])
        origins[name] = Origin(0, n, bins, recipe_of(layout.key, bin_size, seed))
    return means.samples(moves, "bootstrap", origins)


def draw(obj: T_Xarray, n: int, rng: Any, settings: Mapping[str, Any]) -> T_Xarray:
    n = checked_resamples(n)
    means, seed = _Means(obj, settings), seed_of(rng)
    check_generated(n, means.flat.size)
    analysis = Analysis(means.flat)
    report_doubts([(analysis, means.place)])
    moves = np.zeros((means.flat.size, n))
    origins = _draw_inputs(analysis.split, seed, moves)
    displacements.add_draws(analysis, seed, moves)
    for name, layout, _ in displacements.ensembles(analysis.split):
        origins[name] = Origin(0, n, 0, recipe_of(layout.key, seed))
    return means.samples(moves, "bootstrap", origins)
