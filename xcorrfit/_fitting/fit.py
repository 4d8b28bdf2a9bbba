"""The whole fit, from labelled data to a labelled result."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from typing import Any, TypedDict

import numpy as np
import xarray as xr

from xcorrfit._errors import AutocorrelationWarning, DataError, suggestion
from xcorrfit._fitting import stored, verdicts
from xcorrfit._fitting.figures import Evaluation, Figures
from xcorrfit._fitting.given import Given
from xcorrfit._fitting.parameters import Parameters
from xcorrfit._fitting.points import Points
from xcorrfit._fitting.problem import Problem
from xcorrfit._fitting.result import Builder
from xcorrfit._fitting.solve import Failure, Failures, Options, Solver
from xcorrfit._fitting.weighting import Choice
from xcorrfit._kernels.threads import SERIAL_BLAS, for_chunks
from xcorrfit._observable.analysis import Analysis
from xcorrfit._observable.settings import SETTING_NAMES, Settings, checked
from xcorrfit._statistics.doubts import doubts_text
from xcorrfit._statistics.roles import Labelled
from xcorrfit.models._program import STATUS, SolverOptions


class SolverKeywords(TypedDict, total=False):
    max_iterations: int
    tolerance: float
    damping: float
    damping_factor: float
    second_derivatives: bool


class FitKeywords(Settings, SolverKeywords, total=False):
    """The settings of the Γ-method and of the solver."""


_SOLVER_NAMES = tuple(SolverKeywords.__annotations__)
_NAMED = (
    "p0 weights where over priors fixed bounds penalty t0 resample hessian on_failure estimator"
)


def _one_of(keyword: str, value: Any, *choices: Any) -> Any:
    if not isinstance(value, str | bool | np.bool_) or value not in choices:
        raise DataError(f"{keyword}={value!r} is unknown. {suggestion(value, choices)}")
    return value


def _split(keywords: Mapping[str, Any]) -> tuple[SolverOptions, dict[str, Any]]:
    for name in keywords.keys() - {*_SOLVER_NAMES, *SETTING_NAMES}:
        known = [*_NAMED.split(), "calibrate", "projector_error", *_SOLVER_NAMES, *SETTING_NAMES]
        raise TypeError(f"Unknown keyword {name!r}. {suggestion(name, known)}")
    solver = SolverOptions(**{k: v for k, v in keywords.items() if k in _SOLVER_NAMES})
    return solver, checked({k: v for k, v in keywords.items() if k in SETTING_NAMES}, None)


def _t0(t0: Any, points: Points) -> np.ndarray | bool:
    if t0 is None or isinstance(t0, bool | np.bool_):
        return bool(t0)
    if stored.is_fit(t0):
        found = stored.specifications(t0)[0]["variables"]
        curves = {own["name"]: t0[own["prefix"] + "best_fit"] for own in found}
        t0 = curves if len(curves) > 1 else curves.popitem()[1]
    return points.per_point(t0, "t0")


class _Batch:
    """Runs the tasks of a problem, and sets aside the fits that fail."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self._problem, self._options = problem, options
        self.failures: dict[int, Failure] = {}

    def _run(self, fits: np.ndarray) -> Figures | None:
        while len(fits):
            try:
                solver = Solver(self._problem, self._problem.task(fits), self._options)
                return Evaluation(solver).figures()
            except Failures as failed:
                self.failures |= {int(fits[b]): reason for b, reason in failed.reasons.items()}
                fits = np.delete(fits, list(failed.reasons))
        return None

    def run(self) -> list[Figures]:
        groups = self._problem.groups()
        found: list[Figures | None] = [None] * len(groups)

        def task(start: int, stop: int) -> None:
            found[start:stop] = map(self._run, groups[start:stop])

        # A user's function need not be safe in threads, and resampling brings its own.
        resampled = self._options.resampler is not None
        alone = resampled or not self._problem.traced
        # Threads of BLAS that the central fit woke would spin on the cores of its resamples.
        with SERIAL_BLAS if resampled and self._problem.traced else contextlib.nullcontext():
            for_chunks(task, len(groups), len(groups) if alone else 1, blas=True)
        return [figures for figures in found if figures is not None]


def _add_verdicts(
    builder: Builder, problem: Problem, failures: Mapping[int, Failure], parts: list[Figures]
) -> list[verdicts.Remark]:
    count = problem.points.count
    status, texts = np.full(count, STATUS[0], object), np.full(count, "", object)
    found = [r for part in parts for r in verdicts.remarks(part, problem.parameters.names)]
    for fit, text in (pair for part in parts for pair in part.short_bins.items()):
        found.append(verdicts.Remark(fit, AutocorrelationWarning, text))
    for fit, failure in failures.items():
        status[fit], texts[fit] = failure.status, failure.message
    for remark in found:
        texts[remark.fit] = f"{texts[remark.fit]}\n{remark.text}".lstrip()
    builder.add("converged", (), status == STATUS[0])
    builder.add("status", (), status)
    builder.add("warnings", (), texts)
    return found


def fit(
    obj: Labelled,
    model: Any,
    *,
    weights: Any,
    where: Any,
    over: Any,
    given: Mapping[str, Any],
    penalty: Any,
    t0: Any,
    resample: Any,
    hessian: str,
    on_failure: str,
    estimator: str,
    calibrate: bool,
    projector_error: bool,
    keywords: Mapping[str, Any],
) -> xr.Dataset:
    solver, settings = _split(keywords)
    _one_of("on_failure", on_failure, "warn", "raise", "ignore")
    values = Given(**given)
    points = Points(obj, model, where, over, values.lengths, settings)
    problem = Problem(points, Parameters(points, values), penalty, settings)
    resampler = None
    if resample is not None:
        from xcorrfit._fitting.resampler import Resampler

        resampler = Resampler(resample, problem)
    options = Options(
        choice=Choice(weights, points),
        solver=solver,
        t0=_t0(t0, points),
        exact_hessian=_one_of("hessian", hessian, "exact", "gauss-newton") == "exact",
        estimator=_one_of("estimator", estimator, "f", "s"),
        calibrate=bool(_one_of("calibrate", calibrate, True, False)),
        projector_error=bool(_one_of("projector_error", projector_error, True, False)),
        resampler=resampler,
    )
    batch = _Batch(problem, options)
    try:
        parts = batch.run()
        if resampler is not None:
            resampler.progress.finish()
    finally:
        if resampler is not None:
            resampler.progress.close()
    if not parts:  # too few samples for any error have their own message
        doubts_text((Analysis(t.variable.data), lambda i: "the data") for t in points.targets)
    failed = verdicts.report_failures(points, batch.failures, on_failure)
    builder = Builder(problem, parts)
    found = _add_verdicts(builder, problem, batch.failures, parts)
    result = builder.dataset(options, settings)
    doubts = next((part.doubts for part in parts if part.doubts), "")
    verdicts.issue(points, found, failed if on_failure == "warn" else [], doubts)
    return result
