"""What a fit absorbs besides its parameters: shifts along eigenmodes and along systematics."""

from __future__ import annotations

import numpy as np

from xcorrfit._fitting.minimum import Minimum, plus
from xcorrfit._observable.analysis import Analysis
from xcorrfit._observable.jacobian import batched_map, rearrange
from xcorrfit._observable.sources import GaussianBlock
from xcorrfit._statistics.nuisance import systematic_shifts


def eigenmode_shifts(run: Minimum, chi2_prior: np.ndarray) -> dict[str, np.ndarray]:
    """η with its error, and `chi2_prior` with the priors of η added."""
    shift, task, at = run.weighting.shift, run.task, run.at
    if shift is None or run.shift_priors is None:
        return {}
    matrices = np.zeros((*shift.shares.shape, run.z.shape[1]))
    matrices[:, :, task.rows.measured] = shift.directions * shift.shares[:, :, None]
    value = np.einsum("bmn,bn->bm", matrices, run.z.value - at.outputs)
    through_model = -matrices @ at.jacobian
    eta = plus(batched_map(value, matrices, run.z), run.shift_priors)
    eta = plus(eta, batched_map(value, through_model[:, :, : task.n_free], run.theta_errors))
    eta = run.with_fixed(eta, through_model[:, :, task.n_free :])
    chi2_prior = chi2_prior + ((value / shift.widths) ** 2).sum(axis=1)
    return {"eta": value, "eta_error": Analysis(eta).error, "chi2_prior": chi2_prior}


def _through_parameters(run: Minimum, analysis: Analysis) -> np.ndarray:
    """The errors that the nuisance parameters, which are linear in the model, get from its errors.

    They are independent of those at a given model, since the data tell nothing more about these.
    """
    task, jacobian = run.task, run.at.jacobian[:, run.task.rows.measured]
    width = task.n_free + (0 if task.fixed is None else task.fixed.shape[1])
    if not width:
        return np.zeros(1)
    columns = [systematic_shifts(analysis, jacobian[:, :, i]).nuisance for i in range(width)]
    slopes = np.stack(columns, axis=2)
    moved = batched_map(np.zeros(slopes.shape[:2]), slopes[:, :, : task.n_free], run.theta_errors)
    return Analysis(run.with_fixed(moved, slopes[:, :, task.n_free :])).error


def systematics(run: Minimum) -> tuple[list[str], dict[str, np.ndarray]]:
    """The labels of the data's systematics, and their figures at the best fit."""
    z, rows = run.weighted.z, run.task.rows
    if not any(isinstance(b, GaussianBlock) and b.kind != "error" for b in z.columns.blocks):
        return [], {}
    analysis = run.weighted.analysis
    if rows.priors.stop > rows.priors.start:
        analysis = Analysis(rearrange(lambda numbers: numbers[:, rows.measured], z))
    found = systematic_shifts(analysis, (z.value - run.at.outputs)[:, rows.measured])
    if not found.labels:
        return [], {}

    def on_points(values: np.ndarray) -> np.ndarray:
        n = rows.data.stop - rows.data.start
        whole = np.full((len(values), run.problem.points.size), np.nan)
        np.put_along_axis(whole, run.task.places[:, :n], values[:, :n], axis=1)
        return whole

    return found.labels, {
        "nuisance": found.nuisance,
        "nuisance_error": np.hypot(found.nuisance_error, _through_parameters(run, analysis)),
        "systematic_penalty": found.penalty,
        "systematic_shift": on_points(found.shift),
        "pull": on_points(found.pull),
    }
