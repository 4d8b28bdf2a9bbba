"""The figures by which fits are compared: χ² and its parts, the AIC and the evidence."""

from __future__ import annotations

import numpy as np

from xcorrfit._fitting.minimum import Minimum
from xcorrfit._fitting.propagation import basis_of

_LOG_2PI = np.log(2 * np.pi)


def _log_prior_mass(run: Minimum) -> np.ndarray:
    """The integral of the priors' densities over the parameters; NaN if it diverges.

    It is 1 if each parameter has one prior of its own. Otherwise it is taken to Gaussian order,
    which for a prior on log(E) is the Jacobian of that change of variable.
    """
    rows, weighting = run.task.rows.priors, run.weighting
    basis = basis_of(weighting.apply(run.at.jacobian[:, :, : run.n])[:, rows])
    residuals = run.at.residuals[:, rows, None]
    unavoidable = residuals - basis.vectors @ (basis.vectors.mT @ residuals)
    # The weights of the priors are triangular.
    diagonal = np.hstack([np.einsum("bii->bi", weighting.dense), weighting.diagonal])[:, rows]
    surplus = rows.stop - rows.start - run.n
    log_mass = basis.log_det - (unavoidable**2).sum(axis=(1, 2)) - surplus * _LOG_2PI
    return np.where(basis.found.all(axis=1), 0.5 * log_mass + np.log(diagonal).sum(axis=1), np.nan)


def _log_evidence(run: Minimum) -> np.ndarray:
    """Laplace's approximation, where χ² is a likelihood and the priors are proper."""
    priors, parameters = run.problem.priors, run.problem.parameters
    free = parameters.symbols.keys() - parameters.given["fixed"].keys()
    if run.penalised or run.weighted.weigher.given is not None or free - priors.constrained:
        return np.full(len(run.theta), np.nan)
    log_det = run.at.basis.log_det + run.weighting.log_det
    evidence = 0.5 * (log_det - run.found.chi2 - run.dof * _LOG_2PI)
    return evidence if free >= set(priors.names) else evidence - _log_prior_mass(run)


def criteria(run: Minimum, chi2_expected: np.ndarray) -> dict[str, np.ndarray]:
    task, chi2 = run.task, run.found.chi2
    n, k = (part.stop - part.start for part in (task.rows.data, task.rows.priors))
    present = run.problem.points.present.sum(axis=1)
    present = present[task.fits % len(present)]
    recipe = run.weighted.weigher.recipe
    inverts = run.weighting.inverts or (recipe is not None and recipe._inverts)
    of_priors = run.at.residuals[:, task.rows.priors]
    return {
        "n_points": np.full(len(chi2), n),
        "n_cut": present - n,
        "modes_kept": run.weighting.kept - k,
        "dof": run.dof,
        "n_iterations": run.found.iterations,
        "chi2": chi2,
        "chi2_prior": np.einsum("bk,bk->b", of_priors, of_priors),
        "aic": chi2 - 2 * (run.dof if inverts else chi2_expected) + 2 * (present + k),
        "log_evidence": _log_evidence(run),
    }
