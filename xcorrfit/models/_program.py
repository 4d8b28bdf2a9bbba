"""A batch of least-squares problems on bare arrays: what is asked, and what can be answered.

B is the number of fits, T the number of entries of theta and n the number of outputs. An array
whose first axis has length 1 serves all fits.
"""

from __future__ import annotations

import abc
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xcorrfit._errors import XcorrfitError
from xcorrfit._kernels import solver
from xcorrfit.models._expression import Expr
from xcorrfit.models._objective import Objective, review, take_rows

STATUS = (
    "converged",
    "the model is not finite at the start values",
    "the model's derivatives are not finite at the start values",
    "no minimum was reached within max_iterations",
    "the search stalled away from a smooth minimum",
    "a parameter ran away to where it has no effect",
)
_RESTARTS = 12  # from saddles and plateaus; each wakes at least one parameter


@dataclass(frozen=True)
class Term:
    """`n_points` consecutive outputs of one function.

    A callable is called by keyword, with parameters "c[0]", "c[1]" joined into one array `c`.
    """

    function: Expr | Callable[..., Any]
    n_points: int
    inputs: Mapping[str, np.ndarray]  # (1 or B, n_points)
    parameters: Mapping[str, np.ndarray]  # indices into theta, (1 or B, 1 or n_points)


class Whitening(NamedTuple):
    """χ² = |dense @ r[:m]|² + |diagonal * r[m:]|², with r = observed − outputs.

    An output whose weights are all zero is ignored, even if it is NaN.
    """

    dense: np.ndarray  # (1 or B, k, m)
    diagonal: np.ndarray  # (1 or B, n - m)
    cuts: tuple[int, ...] = ()  # rows at which a square `dense` falls into diagonal blocks
    priors: slice = slice(0)  # the outputs whose weights tell how far a step may sensibly go


@dataclass(frozen=True)
class SolverOptions:
    """How the minimum is sought.

    The search ends once an undamped step promises to lower χ² by less than `tolerance`, or by no
    more than rounding does. `second_derivatives` keeps the model's curvature in all steps, not
    only the last ones.
    """

    max_iterations: int = 1000
    tolerance: float = 0.0
    damping: float = 1e-3
    damping_factor: float = 10.0
    second_derivatives: bool = False

    def __post_init__(self) -> None:
        rules: dict[str, tuple[type, Callable[[Any], bool], str]] = {
            "max_iterations": (numbers.Integral, lambda x: 0 <= x < 2**62, "an integer from 0 up"),
            "tolerance": (numbers.Real, lambda x: 0 <= x < math.inf, "a number from 0 up"),
            "damping": (numbers.Real, lambda x: 0 < x <= 1e20, "a number above 0, up to 1e20"),
            "damping_factor": (numbers.Real, lambda x: 1.01 <= x <= 1e6, "between 1.01 and 1e6"),
        }
        for name, (kind, allowed, wanted) in rules.items():
            value = getattr(self, name)
            if isinstance(value, bool) or not isinstance(value, kind) or not allowed(value):
                raise XcorrfitError(f"{name} must be {wanted}, not {value!r}.")
        if not isinstance(self.second_derivatives, bool | np.bool_):
            given = self.second_derivatives
            raise XcorrfitError(f"second_derivatives must be True or False, not {given!r}.")


class Solution(NamedTuple):
    """Where each search ended, also if it failed. `chi2` includes the penalty."""

    theta: np.ndarray
    chi2: np.ndarray
    status: np.ndarray  # indices into STATUS
    iterations: np.ndarray


class Program(abc.ABC):
    """The outputs of a list of terms as functions of theta, which is (B, T)."""

    @abc.abstractmethod
    def values(self, theta: np.ndarray) -> np.ndarray:
        """The outputs, (B, n)."""

    @abc.abstractmethod
    def jacobian(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The outputs and their derivatives, (B, n, T)."""

    @abc.abstractmethod
    def curvature(self, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Σ_i u_i ∂²output_i, (B, T, T). Outputs with u_i = 0 are ignored, even if NaN."""

    def penalty(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The value, gradient and Hessian of the term that is added to χ² as it is."""
        return np.zeros(len(theta)), np.zeros(theta.shape), np.zeros((*theta.shape, theta.shape[1]))

    @abc.abstractmethod
    def take(self, fits: np.ndarray) -> Program:
        """The program for these rows of the batch, which may repeat."""

    @abc.abstractmethod
    def _search(self, objective: Objective, theta: np.ndarray, options: SolverOptions) -> Solution:
        """Move `theta` downhill until it comes to rest. The status may be `solver.DOUBTFUL`."""

    def minimize(
        self,
        start: np.ndarray,
        n_free: int,
        observed: np.ndarray,
        whitening: Whitening,
        lower: np.ndarray,
        upper: np.ndarray,
        options: SolverOptions,
    ) -> Solution:
        """Minimise χ² over ``theta[:, :n_free]``, from `start` moved inside the bounds."""
        if not lower.shape[1] == upper.shape[1] == n_free <= start.shape[1]:
            raise ValueError(f"The start and the bounds do not suit {n_free} free parameters.")
        dense, diagonal, cuts, priors = whitening
        objective = Objective(self, observed, dense, diagonal, lower, upper, cuts, priors)
        solution = self._search(objective, objective.clip(start), options)
        fits = np.flatnonzero(solution.status)
        for restarts_left in range(_RESTARTS, -1, -1) if len(fits) else ():
            fits = fits[np.isin(solution.status[fits], (solver.DOUBTFUL, solver.STALLED))]
            if not len(fits):
                break
            part = objective.take(fits)
            origin, theta = part.clip(take_rows(start, fits)), solution.theta[fits]
            solution.status[fits], found, theta = review(part, origin, theta, solution.status[fits])
            fits = fits[found]
            if restarts_left and len(fits):
                earlier = solution.iterations[fits]
                part = objective.take(fits)
                again = part.program._search(part, theta[found], options)
                for whole, new in zip(solution, again, strict=True):
                    whole[fits] = new
                solution.iterations[fits] += earlier
        return solution


def build_program(terms: Sequence[Term], n_theta: int, penalty: Term | None = None) -> Program:
    """The program whose outputs are those of `terms`, in order."""
    if all(isinstance(term.function, Expr) for term in (*terms, penalty) if term is not None):
        from xcorrfit.models._compiled import compile_program

        return compile_program(terms, n_theta, penalty)
    from xcorrfit.models._callable import CallableProgram

    return CallableProgram(terms, n_theta, penalty)
