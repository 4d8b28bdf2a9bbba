"""Programs with functions that have no formula, minimised by SciPy."""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from xcorrfit._kernels import solver
from xcorrfit.models._compiled import compile_program
from xcorrfit.models._differentiation import Call, Method
from xcorrfit.models._expression import Expr
from xcorrfit.models._objective import Expansion, Objective, take_rows
from xcorrfit.models._program import Program, Solution, SolverOptions, Term

_NEWTON_STEPS = 50


class _CalledTerm:
    """One term, evaluated fit by fit."""

    def __init__(self, term: Term, method: Method) -> None:
        self._term, self._method = term, method

    def _calls(self, theta: np.ndarray) -> list[Call]:
        return [Call(self._term, fit, row, self._method) for fit, row in enumerate(theta)]

    def values(self, theta: np.ndarray) -> np.ndarray:
        return np.reshape([call.value for call in self._calls(theta)], (-1, self._term.n_points))

    def jacobian(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        calls, shape = self._calls(theta), (len(theta), self._term.n_points)
        jacobian = np.reshape([call.jacobian() for call in calls], (*shape, theta.shape[1]))
        return np.reshape([call.value for call in calls], shape), jacobian

    def curvature(self, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        each = [call.curvature(row) for call, row in zip(self._calls(theta), u, strict=True)]
        return np.reshape(each, (*theta.shape, theta.shape[1]))

    def take(self, fits: np.ndarray) -> _CalledTerm:
        inputs = {name: take_rows(x, fits) for name, x in self._term.inputs.items()}
        indices = {name: take_rows(x, fits) for name, x in self._term.parameters.items()}
        term = dataclasses.replace(self._term, inputs=inputs, parameters=indices)
        return _CalledTerm(term, self._method)


class CallableProgram(Program):
    """A program whose terms are evaluated one by one, formulas by their tapes."""

    def __init__(self, terms: Sequence[Term], n_theta: int, penalty: Term | None) -> None:
        method = Method()

        def part(term: Term) -> Program | _CalledTerm:
            if isinstance(term.function, Expr):
                return compile_program([term], n_theta, None)
            return _CalledTerm(term, method)

        self._parts = [part(term) for term in terms]
        self._penalty = None if penalty is None else part(penalty)
        self._ends = np.cumsum([term.n_points for term in terms])

    def values(self, theta: np.ndarray) -> np.ndarray:
        return np.hstack([part.values(theta) for part in self._parts])

    def jacobian(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, jacobians = zip(*(part.jacobian(theta) for part in self._parts), strict=True)
        return np.hstack(values), np.hstack(jacobians)

    def curvature(self, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        shares = zip(self._parts, np.split(u, self._ends[:-1], axis=1), strict=True)
        return np.asarray(sum(part.curvature(theta, share) for part, share in shares))

    def penalty(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if self._penalty is None:
            return super().penalty(theta)
        value, slope = self._penalty.jacobian(theta)
        return value[:, 0], slope[:, 0], self._penalty.curvature(theta, np.ones((len(theta), 1)))

    def take(self, fits: np.ndarray) -> CallableProgram:
        taken = copy.copy(self)
        taken._parts = [part.take(fits) for part in self._parts]
        taken._penalty = self._penalty and self._penalty.take(fits)
        return taken

    def _search(self, objective: Objective, theta: np.ndarray, options: SolverOptions) -> Solution:
        solution = Solution(theta, np.empty(len(theta)), *np.empty((2, len(theta)), np.int64))
        with np.errstate(all="ignore"):
            for fit in range(len(theta)):
                search = _Search(objective.take(np.array([fit])), theta[fit], options)
                solution.status[fit] = search.run(squares_only=self._penalty is None)
                theta[fit], solution.chi2[fit] = search.theta[0], search.chi2
                solution.iterations[fit] = search.steps
        return solution


class _Search:
    """One fit: SciPy comes close, and Newton steps arrive and judge."""

    def __init__(self, objective: Objective, start: np.ndarray, options: SolverOptions) -> None:
        self.objective, self.options = objective, options
        self.theta, self.steps = start[None].copy(), 0
        self.chi2 = objective.chi2(self.theta)[0]

    def run(self, squares_only: bool) -> int:
        if not np.isfinite(self.chi2):
            return solver.BAD_START
        self.movable = np.flatnonzero(self.objective.lower < self.objective.upper)
        if not len(self.movable):
            return solver.CONVERGED
        influence = np.linalg.norm(self._slopes(self.theta), axis=0)
        if not np.isfinite(influence).all():
            return solver.BAD_SLOPE
        if self.options.max_iterations and self.chi2:
            self._approach(influence, squares_only)
        return self._arrive()

    def _slopes(self, theta: np.ndarray) -> np.ndarray:
        jacobian = self.objective.program.jacobian(theta)[1]
        return self.objective.whiten(jacobian[..., self.movable])[0]

    def _approach(self, influence: np.ndarray, squares_only: bool) -> None:
        """Let SciPy minimise, in units in which χ² and its slopes start near 1."""
        from scipy import optimize

        objective, movable, most = self.objective, self.movable, self.options.max_iterations
        norm = math.sqrt(abs(self.chi2))
        unit = np.where(influence > 0, norm / influence, 1.0)
        bounds = optimize.Bounds(
            *(x[0, movable] / unit for x in (objective.lower, objective.upper))
        )

        def place(x: np.ndarray) -> np.ndarray:
            theta = self.theta.copy()
            theta[0, movable] = x * unit
            return objective.clip(theta)

        def residuals(x: np.ndarray) -> np.ndarray:
            return objective.residuals(objective.program.values(place(x)))[0] / norm

        def jacobian(x: np.ndarray) -> np.ndarray:
            return np.nan_to_num(self._slopes(place(x)), posinf=0, neginf=0) * (-unit / norm)

        def total(x: np.ndarray) -> tuple[float, np.ndarray]:
            r, (penalty, slope, _) = residuals(x), objective.program.penalty(place(x))
            gradient = 2 * r @ jacobian(x) + slope[0, movable] * unit / norm**2
            return np.nan_to_num(r @ r + penalty[0] / norm**2, nan=np.inf), gradient

        x = self.theta[0, movable] / unit
        if squares_only:
            limits = {"ftol": 1e-10, "xtol": 1e-14, "gtol": 1e-15, "max_nfev": most + 1}
            found = optimize.least_squares(residuals, x, jacobian, bounds, x_scale="jac", **limits)
        else:
            settings = {"ftol": 1e-15, "maxiter": most}
            found = optimize.minimize(
                total, x, jac=True, bounds=bounds, method="SLSQP", options=settings
            )
        self.steps = found.nfev - 1 if squares_only else found.nit
        self._move(place(found.x), self.chi2)

    def _move(self, theta: np.ndarray, ceiling: float) -> bool:
        chi2 = self.objective.chi2(theta)[0]
        if -math.inf < chi2 <= ceiling:
            self.theta, self.chi2 = theta, chi2
            return True
        return False

    def _arrive(self) -> int:
        last_promise = math.inf
        for _ in range(_NEWTON_STEPS):
            local = self.objective.expand(self.theta)
            target, promise = self._propose(local)
            settled = promise <= max(local.flat[0], self.options.tolerance)
            spent = self.steps >= self.options.max_iterations
            arrived = promise <= solver.EXACT * local.size[0] or promise > 0.9 * last_promise
            if settled and (arrived or spent or last_promise <= self.options.tolerance):
                return solver.DOUBTFUL
            if spent:
                return solver.EXHAUSTED
            ceiling = self.chi2 + (local.flat[0] if settled else -solver.EPSILON * local.size[0])
            shorter = (self.theta + 0.25**k * (target - self.theta) for k in range(1, 12))
            if not any(self._move(trial, ceiling) for trial in (target, *shorter)):
                return solver.DOUBTFUL if settled else solver.STALLED
            self.steps, last_promise = self.steps + 1, promise if settled else math.inf
        return solver.STALLED

    def _propose(self, local: Expansion) -> tuple[np.ndarray, float]:
        """The minimum of the quadratic model within the bounds, and the drop it promises."""
        from scipy import linalg, optimize

        target, loose = self.theta.copy(), np.flatnonzero(~local.pressed[0])
        if not len(loose):
            return target, 0.0
        unit, theta = local.unit()[0, loose], self.theta[0, loose]
        lower, upper = self.objective.lower[0, loose], self.objective.upper[0, loose]
        for matrix in (local.newton[0], local.gauss[0]):
            scaled = matrix[np.ix_(loose, loose)] * np.outer(unit, unit)
            try:
                root = linalg.cholesky(scaled + solver.RIDGE * np.eye(len(loose)))
                pull = linalg.solve_triangular(root, local.downhill[0, loose] * unit, trans="T")
            except (ValueError, linalg.LinAlgError):  # not finite, or not positive
                continue
            room = (lower - theta) / unit, (upper - theta) / unit
            step = optimize.lsq_linear(root, pull, room, method="bvls")
            ends = [step.active_mask < 0, step.active_mask > 0]
            target[0, loose] = np.select(ends, [lower, upper], theta + step.x * unit)
            return self.objective.clip(target), (root @ step.x) @ (2 * pull - root @ step.x)
        return target, math.nan
