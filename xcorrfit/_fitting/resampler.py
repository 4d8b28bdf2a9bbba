"""`fit(resample=...)`: the resamples of each fit, and the errors that they give."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any, NamedTuple

import numpy as np

from xcorrfit._errors import DataError, listing
from xcorrfit._fitting.minimum import Minimum
from xcorrfit._fitting.problem import Problem
from xcorrfit._fitting.progress import Progress
from xcorrfit._fitting.refit import Recount, Refit, Reweighing
from xcorrfit._kernels.threads import for_chunks
from xcorrfit._limits import RESAMPLES, check_generated, check_limit
from xcorrfit._observable.analysis import Analysis
from xcorrfit._observable.array import Observable
from xcorrfit._observable.jacobian import joined
from xcorrfit._observable.layout import Layout
from xcorrfit._observable.split import Split
from xcorrfit._statistics import displacements
from xcorrfit._statistics.resample import bins_of, bootstrap_indices, multiplicities, seed_of
from xcorrfit.models._objective import take_rows
from xcorrfit.resampling import Bootstrap, Jackknife, Multifit, Parametric, _Scheme

_BELOW, _ABOVE = 0.158655, 0.841345  # one standard deviation of a normal distribution
_FITS_PER_PIECE = 125
_NUMBERS_PER_PIECE = 2**21
_PIECES_IN_FLIGHT = 256
_SHORT_BINS = 2  # in units of τ_int; such bins give three quarters of the error


class Stretch(NamedTuple):
    """Resamples whose squared deviations, times `factor`, add up to one source's variance."""

    samples: slice
    factor: float


class Plan(NamedTuple):
    """The resamples of one fit."""

    moves: np.ndarray  # (rows of z and fixed parameters, resamples)
    counts: Callable[[str, slice], np.ndarray] | None = None  # of an ensemble's bins
    stretches: tuple[Stretch, ...] = ()  # none if the resamples scatter as the estimate does
    prior_moves: np.ndarray | None = None  # a part of `moves` that the error must not count
    binned: displacements.Binned | None = None  # turns `counts` into further moves


class Resampler:
    """Repeats the fits of one call. All of them see the same bins and random numbers."""

    def __init__(self, scheme: Any, problem: Problem) -> None:
        if not isinstance(scheme, _Scheme):
            raise DataError(
                "resample needs an instance of a class in xf.resampling, such as "
                f"Bootstrap(1000, rng=1); not {scheme!r}."
            )
        self._scheme, self._problem, self.title = scheme, problem, repr(scheme)
        self._seed = seed_of(getattr(scheme, "rng", 0))
        self._bin_size = getattr(scheme, "bin_size", 1)
        found = displacements.ensembles(Split(problem.pool))
        self._layouts: dict[str, Layout] = {name: layout for name, layout, _ in found}
        self._indices = self._checked_indices(getattr(scheme, "indices", None))
        self._n = getattr(scheme, "n", None) or len(next(iter(self._indices.values()), ()))
        if not self._layouts and isinstance(scheme, Jackknife | Multifit):
            raise DataError(f"{self.title} needs Monte Carlo samples. Use Parametric instead.")
        self.progress = Progress(scheme.progress, self._n * problem.points.count)

    def _bins(self, name: str) -> np.ndarray:
        """The bin of each measurement of an ensemble."""
        return bins_of(self._layouts[name], self._bin_size)[self._layouts[name].slots]

    def _checked_indices(self, given: Any) -> dict[str, np.ndarray]:
        if given is None:
            return {}
        names = list(self._layouts)
        named = isinstance(given, Mapping)
        found = {str(k): v for k, v in given.items()} if named else dict.fromkeys(names[:1], given)
        if not names or set(names) - set(found):
            raise DataError(
                f"indices needs an array for each ensemble of the data ({listing(names)}), in a "
                "mapping if there are several."
            )
        found = {name: np.asarray(found[name]) for name in names}
        n = getattr(self._scheme, "n", None) or len(np.atleast_1d(found[names[0]]))
        check_limit(n, RESAMPLES, "resamples", "Ask for fewer.")
        for name, indices in found.items():
            shape = (n, int(self._bins(name)[-1]) + 1)
            if indices.dtype.kind not in "iu" or indices.shape != shape:
                raise DataError(
                    f"The indices for the ensemble {name!r} must be integers of the shape "
                    f"(resamples, bins) = {shape}, not {indices.dtype} of {indices.shape}."
                )
            for sample, draw in np.argwhere((indices < 0) | (indices >= shape[1]))[:1]:
                raise DataError(
                    f"Resample {sample} has the index {indices[sample, draw]}, but the bins of "
                    f"the ensemble {name!r} run from 0 to {shape[1] - 1}."
                )
        return {name: indices.astype(np.int64) for name, indices in found.items()}

    def _drawn(self, name: str, n_bins: int, step: slice) -> np.ndarray:
        if self._indices:
            return multiplicities(self._indices[name][step])
        return multiplicities(bootstrap_indices(self._seed, name, n_bins, step.start, step.stop))

    def _gaussian_moves(self, split: Split, z: Observable, priors: slice, n: int) -> np.ndarray:
        check_generated(n, split.size)
        moves = np.zeros((split.size, n))
        displacements.add_inputs(split, self._seed, moves)
        given = getattr(self._scheme, "random_priors", True)
        if isinstance(given, bool | np.bool_):
            moves[priors] *= given
            return moves
        if np.shape(given) != (shape := (n, priors.stop - priors.start)):
            raise DataError(
                f"random_priors must be True, False, or centres of the shape (resamples, priors) "
                f"= {shape}, not {np.shape(given)}."
            )
        moves[priors] = (np.asarray(given, dtype=float) - z.value[priors]).T
        return moves

    def _plan(self, z: Observable, priors: slice) -> Plan:
        scheme, split = self._scheme, Split(z)
        own = displacements.ensembles(split, self._layouts)
        if isinstance(scheme, Parametric):
            moves = self._gaussian_moves(split, z, priors, self._n)
            displacements.add_draws(Analysis(z), self._seed, moves, self._layouts)
            return Plan(moves)
        if isinstance(scheme, Bootstrap):
            moves = self._gaussian_moves(split, z, priors, self._n)
            binned = displacements.Binned(own, self._bin_size)
            return Plan(moves, lambda k, step: self._drawn(k, binned.sizes[k], step), binned=binned)
        if isinstance(scheme, Jackknife):
            moves, places = displacements.jackknife(own, self._bin_size, split.size)
            sizes = {name: place.stop - place.start for name, place in places.items()}

            def counts(name: str, step: slice) -> np.ndarray:
                left_out = np.arange(step.start, step.stop) - places[name].start
                return 1.0 * (left_out[:, None] != np.arange(sizes[name]))

            return Plan(
                moves, counts, tuple(Stretch(places[k], 1 - 1 / n) for k, n in sizes.items())
            )
        moves, places = displacements.single_samples(own, split.size)
        stretches = tuple(
            Stretch(places[name], layout.sample_scale**2 / (layout.size * (layout.size - 1)))
            for name, layout, _ in own
        )
        extra = np.zeros_like(moves)
        extra[priors] = self._gaussian_moves(split, z, priors, moves.shape[1])[priors]
        return Plan(moves + extra, None, stretches, extra)

    def _refit(self, run: Minimum, b: int) -> Refit:
        one, weighted, reweighing = np.array([b]), run.weighted, None
        noise = weighted.noise.only(b)
        if getattr(self._scheme, "reestimate", False) and noise.chains:
            variances = {
                bundle.name: weighted.analysis.figures(bundle, "variance")[i]
                for bundle in weighted.analysis.bundles
                for i in np.flatnonzero(bundle.units == b)
            }
            recounts = [
                Recount.of(
                    c,
                    variances[c.name],
                    self._bins(c.name)[self._layouts[c.name].places_of(c.layout)],
                )
                for c in noise.chains
            ]
            weigher, weakness = weighted.weigher.take(one), weighted.weakness()[one]
            reweighing = Reweighing(
                weigher, noise.gaussian, recounts, weakness, weighted.noise.diagonal
            )
        return Refit(
            program=run.task.program.take(one),
            theta=run.theta[one],
            n_free=run.task.n_free,
            lower=take_rows(run.bounds[0], one),
            upper=take_rows(run.bounds[1], one),
            options=run.options.solver,
            weighting=run.weighting.take(one),
            reweighing=reweighing,
            measured=run.task.rows.measured,
        )

    def _spread(self, refit: Refit, pieces: Iterator[tuple[slice, tuple]], out: np.ndarray) -> None:
        """Run the pieces on the user's executor, with a bounded number under way."""
        assert self._scheme.executor is not None
        running: dict[Future, slice] = {}
        try:
            while True:
                for step, arguments in itertools.islice(pieces, _PIECES_IN_FLIGHT - len(running)):
                    running[self._scheme.executor.submit(Refit.__call__, refit, *arguments)] = step
                if not running:
                    return
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    out[running.pop(future)] = found = future.result()
                    self.progress.advance(len(found))
        finally:
            for future in running:
                future.cancel()

    def _repeat(self, refit: Refit, plan: Plan, values: np.ndarray, rows: int) -> np.ndarray:
        n = plan.moves.shape[1]
        out = np.empty((n, refit.n_free))
        recounts = refit.reweighing.recounts if refit.reweighing else []
        size = max([rows * (rows if recounts else 1), *(own.samples.size for own in recounts)])
        bins = plan.binned.sizes if plan.binned else {}
        size = int(np.clip(_NUMBERS_PER_PIECE // max([size, *bins.values()]), 1, _FITS_PER_PIECE))

        def arguments(step: slice) -> tuple:
            moves = plan.moves[:, step].copy()
            counts = {own.name: plan.counts(own.name, step) for own in recounts if plan.counts}
            if plan.binned and plan.counts:
                for name in bins:
                    times = counts[name] if name in counts else plan.counts(name, step)
                    plan.binned.add(name, times, moves)
            moved = values + moves.T
            return np.ascontiguousarray(moved[:, :rows]), moved[:, rows:], counts

        def task(start: int, stop: int) -> None:
            out[start:stop] = refit(*arguments(slice(start, stop)))
            self.progress.advance(stop - start)

        steps = [slice(start, min(start + size, n)) for start in range(0, n, size)]
        if self._scheme.executor is not None:
            self._spread(refit, ((step, arguments(step)) for step in steps), out)
        elif self._problem.traced:
            for_chunks(task, n, size, blas=True)
        else:
            for step in steps:
                task(step.start, step.stop)
        return out

    def _one(self, run: Minimum, b: int) -> dict[str, np.ndarray]:
        task, n = run.task, run.n
        z = joined([x[b] for x in (run.weighted.z, task.fixed, run.shift_priors) if x is not None])
        plan, rows = self._plan(z, task.rows.priors), task.z.shape[1]
        if not self._n:
            self.progress.total = plan.moves.shape[1] * self._problem.points.count
        found = self._repeat(self._refit(run, b), plan, z.value, rows)[:, :n]
        failed = np.isnan(found).any(axis=1)
        if plan.stretches or not plan.moves.size:
            counted = found
            if plan.prior_moves is not None:
                counted = found - (run.at.response[b, :n] @ plan.prior_moves[:rows]).T
            known = Split(run.theta_errors[b, :n]).gaussian_variances()
            variance = np.bincount(known.rows, known.weights, n) * 1.0
            for samples, factor in plan.stretches:
                variance += factor * (samples.stop - samples.start) * _variance(counted[samples], 0)
            error = np.sqrt(variance)
            interval = run.theta[b, :n] + np.outer([-1, 1], error)
        else:
            error, good = np.sqrt(_variance(found, 1)), np.sort(found[~failed], axis=0)
            ranks = [int(_BELOW * len(good)), int(_ABOVE * len(good))]
            interval = good[ranks] if len(good) else np.full((2, n), np.nan)
        lost = np.where(run.at.basis.undetermined[b, :n], np.nan, 1.0)
        return {
            "resampled": np.where(task.used[b, :n], found, np.nan),
            "resampled_error": error * lost,
            "resampled_interval": interval * lost,
            "resampled_failures": np.array(failed.sum()),
        }

    def short_bins(self, run: Minimum) -> dict[int, str]:
        """What to tell of the fits whose bins are clearly not independent."""
        if isinstance(self._scheme, Parametric):
            return {}
        found, analysis = {}, Analysis(run.theta_errors[:, : run.n])
        for bundle, own in analysis.contributions:
            tau, layout = own.tau_int / bundle.layout.spacing, bundle.layout
            short = (tau > 1) & (self._bin_size < _SHORT_BINS * tau)
            short &= own.tau_int - 2 * own.tau_int_error > 0.5 * layout.spacing
            short &= own.variance > 0.5 * analysis.variance[bundle.units]
            for element, steps in zip(bundle.units[short], tau[short], strict=True):
                found[int(run.task.fits[element // run.n])] = (
                    f"resampled_error is too small: bins of {self._bin_size} are not independent "
                    f"in the ensemble {bundle.name!r}, where tau_int is {steps:.2g} measurements. "
                    f"Use bins of about {10 * steps:.0f} (bin_size=, or .mc.bin), or Parametric."
                )
        return found

    def __call__(self, run: Minimum) -> dict[str, np.ndarray]:
        each = [self._one(run, b) for b in range(len(run.theta))]
        most = max(len(found["resampled"]) for found in each)
        for found in each:
            lacking = ((0, most - len(found["resampled"])), (0, 0))
            found["resampled"] = np.pad(found["resampled"], lacking, constant_values=np.nan)
        return {name: np.stack([found[name] for found in each]) for name in each[0]}


def _variance(samples: np.ndarray, ddof: int) -> np.ndarray:
    """Of the resamples that did not fail."""
    good = samples[~np.isnan(samples).any(axis=1)]
    return good.var(axis=0, ddof=ddof) if len(good) > 1 else np.full(samples.shape[1], np.nan)
