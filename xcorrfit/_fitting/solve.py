"""The weights and the minima of one task, and why some fits have none."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from xcorrfit._errors import DataError, FitError, ModelError, SingularCovarianceError, listing
from xcorrfit._fitting import roots
from xcorrfit._fitting.noise import Noise
from xcorrfit._fitting.problem import Problem, Task
from xcorrfit._fitting.start import start_values
from xcorrfit._fitting.weighting import Choice, Weigher, Weighting
from xcorrfit._observable.analysis import Analysis
from xcorrfit._observable.array import Observable
from xcorrfit._statistics.nuisance import with_t0
from xcorrfit.models._objective import take_rows
from xcorrfit.models._program import STATUS, Solution, SolverOptions

_T0_ROUNDS = 100
_T0_TOLERANCE = 1e-8  # in units of the errors


@dataclass(frozen=True)
class Options:
    """The keywords of one call that are not about the model or the data."""

    choice: Choice
    solver: SolverOptions
    t0: np.ndarray | bool
    exact_hessian: bool
    estimator: str
    calibrate: bool
    projector_error: bool
    resampler: Any = None


class Failure(NamedTuple):
    """Why a fit has no result: briefly, in full, and as which error."""

    status: str
    message: str
    kind: type[Exception] = FitError


class Failures(Exception):
    """Some fits of a task have failed; the others must be run without them."""

    def __init__(self, reasons: dict[int, Failure]) -> None:
        self.reasons = reasons


@dataclass
class Weighted:
    """z with its errors and weights."""

    z: Observable
    analysis: Analysis
    noise: Noise
    weigher: Weigher
    weighting: Weighting = field(init=False)

    def __post_init__(self) -> None:
        variance = self.analysis.variance.reshape(self.z.shape)
        self.covariance = functools.cache(self.analysis.covariance)
        self.weighting = self.weigher(variance, self.covariance, self.weakness, self.noise.diagonal)

    def weakness(self) -> np.ndarray:
        """1/n_eff of each row; 0 where its error is known."""
        squares, variance = np.zeros(self.z.size), self.analysis.variance
        for bundle, found in self.analysis.contributions:
            squares[bundle.units] += found.variance**2 / found.n_eff
        return (squares / np.where(variance > 0, variance, 1) ** 2).reshape(self.z.shape)


class Solver:
    """Finds the minima of one task, or raises `Failures`."""

    def __init__(self, problem: Problem, task: Task, options: Options) -> None:
        self.problem, self.task, self.options = problem, task, options
        self._points = problem.points
        self._weigher = options.choice.weigher(task)

    def _fail(self, chosen: np.ndarray, explain: Any) -> None:
        if chosen.any():
            raise Failures({int(b): explain(b) for b in np.flatnonzero(chosen)})

    def _name(self, b: int) -> str:
        return self._points.fit_name(self.task.fits[b])

    def _row_name(self, b: int, row: int) -> str:
        task, rows = self.task, self.task.rows
        if rows.priors.start <= row < rows.priors.stop:
            return f"the prior on {self.problem.priors.names[row - rows.priors.start]!r}"
        point = task.places[b % len(task.places), row - rows.measured.start]
        where = self._points.place(task.fits[b], point)
        return where if row < rows.data.stop else f"an input of {where}"

    def _check_counts(self, kept: np.ndarray) -> None:
        task = self.task
        n, priors = (part.stop - part.start for part in (task.rows.data, task.rows.priors))
        needed, latent = task.used.sum(axis=1), task.n_free - self.problem.parameters.n_free

        def explain(b: int) -> Failure:
            own = kept[b] - priors - latent
            have = f"{own} points" if own == n else f"{own} modes of {n} points"
            return Failure(
                "too few points",
                f"There are more parameters than data in {self._name(b)}: {needed[b] - latent} "
                f"parameters for {have} and {priors} priors. Fit more points (check where= and "
                "NaNs), fix parameters, or give them priors.",
                DataError,
            )

        self._fail((kept < needed * (self.problem.penalty is None)) | (n == 0), explain)

    def _check_errors(self, z: Observable, error: np.ndarray) -> None:
        usable = np.isfinite(error) & np.isfinite(z.value)
        if self._weigher.given is not None:
            error = error.copy()
            error[:, self.task.rows.data] = 1
        usable &= error > 0

        def explain(b: int) -> Failure:
            row = int(usable[b].argmin())
            return Failure(
                "a point has no usable error",
                f"The error of {self._row_name(b, row)} is {error[b, row]:g}, so it has no weight. "
                "Leave it out with where=, or give it an error with xf.gaussian.",
                DataError,
            )

        self._fail(~usable.all(axis=1), explain)

    def _singular(self, b: int, weighted: Weighted) -> Failure:
        rows = self.task.rows
        matrix = weighted.covariance()[b : b + 1, : rows.measured.stop, : rows.measured.stop]
        rank, n = int(roots.modes_of(matrix, "corr").rank[0]), matrix.shape[1]
        counts = [c.layout.size for c in weighted.noise.only(b).chains]
        few = len(counts) == 1 and counts[0] <= n
        cause = f"{counts[0]} samples allow no more" if few else "some are combinations of others"
        rank = min(rank, counts[0] - 1 if few else n - 1)
        dims = listing(dim for target in self._points.targets for dim in target.over)
        what = f"{n} points" + (" and priors" if rows.measured.start else "")
        return Failure(
            "the covariance is singular",
            f"The covariance of the {what} along {dims} in {self._name(b)} is singular: its rank "
            f"is {rank}, since {cause}. Fit fewer points, or use weights='uncorrelated', "
            "xf.weights.SVDFloor, Shrink or SVDCut.",
            SingularCovarianceError,
        )

    def _weigh(self, z: Observable) -> Weighted:
        analysis = Analysis(z)
        self._check_errors(z, analysis.error)
        weighted = Weighted(z, analysis, Noise.of(analysis), self._weigher)
        self._fail(weighted.weighting.singular, lambda b: self._singular(b, weighted))
        self._check_counts(weighted.weighting.kept)
        return weighted

    def _not_converged(self, b: int, status: int, start: np.ndarray) -> Failure:
        task, names = self.task, self.problem.parameters.names
        values = np.delete(start[b], slice(self.problem.parameters.n_free, task.n_free))
        shown = [f"{name}={value:.4g}" for name, value in zip(names, values, strict=False)]
        at = ", ".join(shown[:8]) + (", ..." if len(shown) > 8 else "")
        if "not finite" not in STATUS[status]:
            return Failure(
                STATUS[status],
                f"In {self._name(b)}, {STATUS[status]}, starting from {at}. Give better start "
                "values in p0, constrain the parameters with priors, or simplify the model.",
            )
        outputs, jacobian = task.program.take(np.array([b])).jacobian(start[b : b + 1])
        bad = ~np.isfinite(outputs[0]) | ~np.isfinite(jacobian[0, :, : task.n_free]).all(axis=1)
        place = f", for {self._row_name(b, int(bad.argmax()))}" if bad.any() else ""
        return Failure(
            STATUS[status],
            f"In {self._name(b)}, {STATUS[status]} ({at}){place}. Give other values in p0, or "
            "leave such points out with where=.",
            ModelError,
        )

    def bounds(self, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bounds, which hold still the parameters that a fit does not use."""
        task = self.task
        if task.used.all():
            return task.lower, task.upper
        held = start[:, : task.n_free]
        return np.where(task.used, task.lower, held), np.where(task.used, task.upper, held)

    def _minimize(self, start: np.ndarray, weighted: Weighted) -> Solution:
        task, whitening = self.task, weighted.weighting.whitening
        found = task.program.minimize(
            start, task.n_free, task.z.value, whitening, *self.bounds(start), self.options.solver
        )
        self._fail(found.status != 0, lambda b: self._not_converged(b, found.status[b], start))
        return found

    def _theory(self, values: np.ndarray) -> np.ndarray:
        theory = np.full(self.task.z.shape, np.nan)
        theory[:, self.task.rows.data] = values
        return theory

    def _iterate_t0(self, found: Solution, weighted: Weighted) -> tuple[Solution, Weighted]:
        """Scale the multiplicative systematics by the best fit until that stays put."""
        task, outputs = self.task, self.task.program.values(found.theta)
        for _ in range(_T0_ROUNDS):
            weighted = self._weigh(with_t0(task.z, self._theory(outputs[:, task.rows.data])))
            again = self._minimize(found.theta, weighted)
            found = again._replace(iterations=again.iterations + found.iterations)
            earlier, outputs = outputs, task.program.values(found.theta)
            noise = _T0_TOLERANCE * weighted.analysis.error + 1e-13 * abs(outputs)
            if not (moving := (abs(outputs - earlier) > noise).any(axis=1)).any():
                break
        message = "The t0 iteration of {} does not settle. Give t0 a fixed prediction."
        self._fail(moving, lambda b: Failure("t0 does not settle", message.format(self._name(b))))
        return found, weighted

    def run(self) -> tuple[np.ndarray, Solution, Weighted]:
        """The start values, the minimum, and the weights there."""
        task, t0, z = self.task, self.options.t0, self.task.z
        self._check_counts(np.full(len(task.fits), z.shape[1]))
        if isinstance(t0, np.ndarray):
            places = task.places[:, : task.rows.data.stop - task.rows.data.start]
            theory = np.take_along_axis(take_rows(t0, task.fits), places, axis=1)
            for b, i in np.argwhere(~np.isfinite(theory))[:1]:
                name = self._row_name(b, task.rows.data.start + i)
                raise DataError(f"t0 has no value for {name}. Give it the labels of the data.")
            z = with_t0(z, self._theory(theory))
        weighted = self._weigh(z)
        start = start_values(self.problem, task, weighted.analysis.error)
        found = self._minimize(start, weighted)
        if t0 is True:
            found, weighted = self._iterate_t0(found, weighted)
        return start, found, weighted
