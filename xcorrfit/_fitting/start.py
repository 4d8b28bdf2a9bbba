"""Start values that the user left out: from the priors, and else from the data."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from xcorrfit._fitting.points import Target
from xcorrfit._fitting.problem import Problem, Task
from xcorrfit._fitting.propagation import basis_of
from xcorrfit._fitting.search import searched
from xcorrfit.models._expression import Expr
from xcorrfit.models._model import Model
from xcorrfit.models._program import SolverOptions, Term, Whitening, build_program


class _Start:
    """Each step fills in some of the entries of `theta` that are still `missing`."""

    def __init__(self, problem: Problem, task: Task, error: np.ndarray) -> None:
        self._problem, self._task, self._error = problem, task, error
        shape = len(task.fits), task.start.shape[1]
        self.missing = np.isnan(task.start) & (np.arange(shape[1]) < task.n_free)
        self.missing = np.broadcast_to(self.missing, shape).copy()
        # Unequal values keep exchangeable parameters apart.
        self.theta = np.where(self.missing, 1 / (1 + 0.1 * np.arange(shape[1])), task.start)
        self.missing[:, : task.n_free] &= task.used

    def _fill(self, at: tuple, values: np.ndarray | float) -> None:
        self.theta[at] = np.where(self.missing[at], values, self.theta[at])
        self.missing[at] = False

    def from_priors(self) -> None:
        task, count = self._task, len(self._problem.priors.terms)
        first = 0 if self._problem.priors.correlated else len(task.terms) - count
        terms, means = task.terms[first : first + count], task.z.value[:, task.rows.priors]
        # At 0 a squared amplitude has neither a slope nor a sign.
        centres = np.where(means == 0, 0.1 * self._error[:, task.rows.priors], means)
        row, expressions = 0, False
        for term in terms:
            if isinstance(term.function, Expr) and term.function.op == "symbol":
                (entries,) = term.parameters.values()
                self._fill(np.s_[:, entries[0]], centres[:, row : row + term.n_points])
            else:
                expressions = True
            row += term.n_points
        if expressions and self.missing.any():
            self._meet_priors(terms, np.ascontiguousarray(means))

    def _meet_priors(self, terms: list[Term], means: np.ndarray) -> None:
        """Solve the priors on expressions; what they do not pin down stays missing."""
        task, free = self._task, self._task.n_free
        program, wanted = build_program(terms, self.theta.shape[1]), self.missing[:, :free]
        lower, upper = (np.where(wanted, b, self.theta[:, :free]) for b in (task.lower, task.upper))
        whitening = Whitening(np.zeros((1, 0, 0)), 1 / self._error[:, task.rows.priors])
        found = program.minimize(self.theta, free, means, whitening, lower, upper, SolverOptions())
        solved = np.isfinite(found.chi2)
        self.theta[solved] = found.theta[solved]
        columns = np.flatnonzero(wanted.any(axis=0))
        slopes = program.jacobian(self.theta)[1][:, :, columns]
        slopes = np.where(np.isfinite(slopes) & wanted[:, None, columns], slopes, 0)
        wanted[:, columns] &= basis_of(slopes).undetermined | ~solved[:, None]

    def _guess(self, b: int, target: Target, inputs: Mapping[str, np.ndarray]) -> dict[str, float]:
        """What the predefined model of `target` makes of the points of one fit."""
        task, parameters, model = self._task, self._problem.parameters, target.reading.model
        theta, missing = (
            np.delete(array[b], slice(parameters.n_free, task.n_free))
            for array in (self.theta, self.missing)
        )
        symbols = (parameters.symbols[name] for name in target.reading.parameters)
        known = {s.name: theta[s.first] for s in symbols if s.size and not missing[s.first]}
        values, errors = task.z.value[b, task.rows.data], self._error[b, task.rows.data]
        places = task.places[b % len(task.places), : len(values)] - target.span.start
        components = []
        for component in target.components():
            rows = np.flatnonzero(np.isin(places, component))
            at = {name: np.full(len(rows), known.get(name, np.nan)) for name in model._inputs()}
            at |= {name: x[task.fits[b] % len(x), places[rows]] for name, x in inputs.items()}
            components.append((at, values[rows], errors[rows]))
        return model._guess({dim: target.over[dim] for dim in model.dims}, components, known)

    def from_models(self) -> None:
        """Ask predefined models in turn, so that later ones suit the energies of earlier ones."""
        points, parameters = self._problem.points, self._problem.parameters
        for target, inputs in zip(points.targets, points.inputs, strict=True):
            if not isinstance(target.reading.model, Model):
                continue
            symbols = [parameters.symbols[name] for name in target.reading.parameters]
            free = {s.name: s.entries for s in symbols if s.first < parameters.n_free}
            for b in range(len(self.theta)):
                if any(self.missing[b, entries].any() for entries in free.values()):
                    for name, value in self._guess(b, target, inputs).items():
                        if name in free and np.isfinite(value):
                            self._fill((b, free[name]), value)

    def from_data(self) -> None:
        parameters = self._problem.parameters
        self.theta = searched(parameters, self._task, self._error, self.theta, self.missing)


def start_values(problem: Problem, task: Task, error: np.ndarray) -> np.ndarray:
    """Theta for each fit, given the `error` of each row of z."""
    start = _Start(problem, task, error)
    with np.errstate(all="ignore"):
        for step in (start.from_priors, start.from_models, start.from_data):
            if start.missing.any():
                step()
    return start.theta
