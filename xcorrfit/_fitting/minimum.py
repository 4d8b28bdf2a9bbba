"""The minima of one task, and how they depend on the sources of error."""

from __future__ import annotations

import hashlib

import numpy as np
from scipy.sparse import csr_array

from xcorrfit._fitting.propagation import linearise
from xcorrfit._fitting.roots import Shift
from xcorrfit._fitting.solve import Solver
from xcorrfit._observable.array import Observable
from xcorrfit._observable.jacobian import batched_map, chain_rule
from xcorrfit._observable.sources import Columns, GaussianBlock


def plus(a: Observable, b: Observable) -> Observable:
    """`a` with the fluctuations of `b` added."""
    return chain_rule(a.value, [(1.0, a), (1.0, b)])


def _priors_of(shift: Shift, z: Observable) -> Observable:
    """The priors of an eigenmode shift, which are sources like any other prior."""
    count, modes, _ = shift.directions.shape
    digest = hashlib.sha256(z.value.tobytes() + shift.widths.tobytes()).hexdigest()[:12]
    block = GaussianBlock(f"eigenmode-shift-{digest}", count * modes)
    numbers = np.arange(block.size + 1)
    jacobian = csr_array((np.tile(shift.widths, count), numbers[:-1], numbers))
    return Observable(np.zeros((count, modes)), jacobian, Columns([block]))


class Minimum:
    """A solved task. `theta_errors` are the free entries of `theta` as observables."""

    def __init__(self, solver: Solver) -> None:
        self.problem, self.task, self.options = solver.problem, solver.task, solver.options
        task, self.n = self.task, self.problem.parameters.n_free
        self.start, self.found, self.weighted = solver.run()
        self.theta, self.weighting = self.found.theta, self.weighted.weighting
        self.bounds = solver.bounds(self.theta)
        self.dof = self.weighting.kept - task.used.sum(axis=1)
        self.penalised = self.problem.penalty is not None
        exact = self.options.exact_hessian
        self.at = linearise(task, self.theta, self.weighting, exact, self.penalised)
        self.z = z = self.weighted.z
        self.shift_priors: Observable | None = None
        if (shift := self.weighting.shift) is not None:
            self.shift_priors = _priors_of(shift, z)
            matrices = shift.loadings(task.rows.measured, z.shape[1]) / shift.widths
            self.z = plus(z, batched_map(z.value, matrices, self.shift_priors))
        through_z = batched_map(self.theta[:, : task.n_free], self.at.response, self.z)
        self.theta_errors = self.with_fixed(through_z, self.at.response_to_fixed)

    def with_fixed(self, observable: Observable, slopes: np.ndarray) -> Observable:
        """Add the errors of fixed parameters, given the `slopes` by all that is not free."""
        if (fixed := self.task.fixed) is None:
            return observable
        own = batched_map(observable.value, slopes[:, :, : fixed.shape[1]], fixed)
        return plus(observable, own)
