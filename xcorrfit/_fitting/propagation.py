"""How the minimum moves with z (Ramos eq. 4.10), and the projector of Bruno–Sommer eq. 2.9.

At the minimum, Jᵀ Wᵀ W (z − φ) = ½ ∇penalty. Differentiating gives H dθ = Jᵀ Wᵀ W dz, with
H = AᵀA − Σ u ∇²φ + ½ ∇²penalty, A = W J and u = Wᵀ W (z − φ). All of it is done in a basis T of
the parameters in which A T is orthonormal, so that their units and correlations cost no digits.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xcorrfit._fitting.points import finite
from xcorrfit._fitting.problem import Task
from xcorrfit._fitting.weighting import Weighting

_WELL_CONDITIONED = 1e-6  # the ratio of eigenvalues of AᵀA down to which it may be used itself
_DEGENERATE = 1e-10  # the ratio of singular values of A below which a direction is lost
_INVOLVED = 1e-6  # the share of a parameter in the lost directions that makes it undetermined


class Basis(NamedTuple):
    """A @ `steps` = `vectors`, whose columns are orthonormal, or zero for a lost direction."""

    vectors: np.ndarray  # (B, rows, P)
    steps: np.ndarray  # (B, P, P)
    found: np.ndarray  # (B, P): which columns are not zero
    undetermined: np.ndarray  # (B, P)
    log_det: np.ndarray  # of (AᵀA)⁻¹


def basis_of(a: np.ndarray) -> Basis:
    norms = np.sqrt(np.einsum("brp,brp->bp", a, a))
    norms[norms == 0] = 1
    unit = a / norms[:, None, :]
    squares, directions = np.linalg.eigh(unit.mT @ unit)
    values, hard = np.sqrt(abs(squares)), (squares < _WELL_CONDITIONED).any(axis=1)
    if hard.any():
        tall = unit[hard]
        if (lacking := a.shape[2] - a.shape[1]) > 0:
            tall = np.pad(tall, ((0, 0), (0, lacking), (0, 0)))
        _, values[hard], rows = np.linalg.svd(tall, full_matrices=False)
        directions[hard] = rows.mT
    found = values > _DEGENERATE
    safe = np.where(found, values, 1.0)
    steps = directions * (found / safe)[:, None, :]
    undetermined = np.einsum("bpq,bpq,bq->bp", directions, directions, ~found) > _INVOLVED**2
    log_det = -2 * np.log(safe * norms).sum(axis=1)
    return Basis(unit @ steps, steps / norms[:, :, None], found, undetermined, log_det)


@dataclass(frozen=True)
class Projector:
    """Splits whitened vectors into what a fit absorbs and what it leaves.

    A penalty gives `vectors` further rows, which no noise enters.
    """

    weighting: Weighting
    vectors: np.ndarray

    def take(self, fits: np.ndarray) -> Projector:
        if len(fits) == len(self.vectors):
            return self
        return replace(self, weighting=self.weighting.take(fits), vectors=self.vectors[fits])

    def within(self, rows: slice, weighting: Weighting) -> Projector:
        """One that gives the same lengths to vectors that vanish outside `rows`, a block of W."""
        turn, cosines, _ = np.linalg.svd(self.vectors[:, rows], full_matrices=False)
        sines = np.sqrt(np.maximum(1 - cosines**2, 0))[:, None] * np.eye(cosines.shape[1])
        return Projector(weighting, np.concatenate([turn * cosines[:, None], sines], axis=1))

    def absorbed(self, x: np.ndarray) -> np.ndarray:
        """The components of P W x."""
        return self.vectors[:, : x.shape[1]].mT @ self.weighting.apply(x)

    def left(self, x: np.ndarray) -> np.ndarray:
        """(1 − P) W x."""
        white, n = self.weighting.apply(x), x.shape[1]
        rest = self.vectors @ -(self.vectors[:, :n].mT @ white)
        rest[:, :n] += white
        return rest

    def gain(self, n: int) -> np.ndarray:
        """The matrix behind `absorbed`, (B, P, n)."""
        return self.weighting.apply(self.vectors[:, :n], transposed=True).mT


class Linearised(NamedTuple):
    """A task at its minimum."""

    outputs: np.ndarray  # (B, rows)
    residuals: np.ndarray  # whitened
    jacobian: np.ndarray  # (B, rows, theta)
    stiffness: np.ndarray | None  # the rows that the penalty adds to A
    basis: Basis
    projector: Projector
    inverse_hessian: np.ndarray  # (B, free, free)
    response: np.ndarray  # dθ/dz, (B, free, rows)
    response_to_fixed: np.ndarray  # (B, free, theta − free)
    at_bound: np.ndarray  # (B, free)
    indefinite: np.ndarray  # (B,): the exact Hessian had to give way to Gauss–Newton's


def _positive_root(matrices: np.ndarray, norms: np.ndarray) -> np.ndarray:
    """R whose RᵀR is the positive part of `matrices`, in units of `norms`."""
    scale = np.maximum(norms, np.sqrt(abs(np.einsum("bii->bi", matrices))))
    scale[scale == 0] = 1
    values, vectors = np.linalg.eigh(matrices / scale[:, :, None] / scale[:, None, :])
    return vectors.mT * np.sqrt(np.maximum(values, 0))[:, :, None] * scale[:, None, :]


def stacked(a: np.ndarray, stiffness: np.ndarray | None) -> np.ndarray:
    if stiffness is None:
        return a
    return np.concatenate([a, np.broadcast_to(stiffness, (len(a), *stiffness.shape[1:]))], axis=1)


def linearise(
    task: Task, theta: np.ndarray, weighting: Weighting, exact: bool, penalised: bool
) -> Linearised:
    free, n = task.n_free, task.z.shape[1]
    outputs, jacobian = task.program.jacobian(theta)
    jacobian = finite(jacobian)
    residuals = weighting.apply(finite(task.z.value - outputs)[:, :, None])
    white = weighting.apply(jacobian)
    a, stiffness = white[:, :, :free], None
    bend = np.zeros((len(theta), theta.shape[1], theta.shape[1]))  # H − AᵀA
    if penalised:
        bend += 0.5 * task.program.penalty(theta)[2]
        stiffness = _positive_root(bend[:, :free, :free], np.linalg.norm(a, axis=1))
        bend[:, :free, :free] -= stiffness.mT @ stiffness
    basis = basis_of(stacked(a, stiffness))
    steps, projector = basis.steps, Projector(weighting, basis.vectors)
    at_bound = ((theta[:, :free] <= task.lower) | (theta[:, :free] >= task.upper)) & task.used
    if exact:
        u = weighting.apply(residuals, transposed=True)[:, :, 0]
        bend -= task.program.curvature(theta, u) * ~at_bound.any(axis=1)[:, None, None]
    excess = steps.mT @ bend[:, :free, :free] @ steps
    relative, size = np.eye(free) + excess, np.einsum("bpq,bpq->b", excess, excess)
    indefinite = ~np.isfinite(size)
    # No eigenvalue can be near zero if the matrix is near the identity.
    if (unsure := ~indefinite & (size > 0.8)).any():
        indefinite[unsure] = np.linalg.eigvalsh(relative[unsure])[:, 0] < 1e-8
    if indefinite.any():
        relative[indefinite], bend[indefinite] = np.eye(free), 0
    lever = steps @ np.linalg.inv(relative)
    inverse_hessian = lever @ steps.mT
    absorbed = basis.vectors[:, :n].mT @ white[:, :, free:]
    return Linearised(
        outputs=outputs,
        residuals=residuals[:, :, 0],
        jacobian=jacobian,
        stiffness=stiffness,
        basis=basis,
        projector=projector,
        inverse_hessian=inverse_hessian,
        response=lever @ projector.gain(n),
        response_to_fixed=-(lever @ absorbed + inverse_hessian @ bend[:, :free, free:]),
        at_bound=at_bound,
        indefinite=indefinite,
    )
