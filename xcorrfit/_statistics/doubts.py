"""The one warning per call about unreliable errors."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from xcorrfit._errors import AutocorrelationWarning, DataError, warn
from xcorrfit._observable.analysis import Errors
from xcorrfit._observable.estimate import FEWEST_SAMPLES, Doubt

_REASONS = {
    Doubt.IRREGULAR: (
        "too few measurements are neighbours at the common spacing of their configuration "
        "numbers. Renumber them, or make each regular stretch a replica"
    ),
    Doubt.SHORT_OPERAND: (
        "an operand has too few measurements for its autocorrelation time (the shortest has "
        "{fewest} of the {n:.0f}). Measure it on more configurations"
    ),
    Doubt.SHORT: (
        "the chain is too short for its autocorrelation time ({n:.0f} samples, tau_int about "
        "{tau:.3g}). Collect more samples{or_tail}"
    ),
    Doubt.GAPS: (
        "the operands have different strides, and the window closes between two measurements of "
        "the rarest, so the error is too small. Give window={better:g}, or select the same "
        "configurations for all"
    ),
    Doubt.REPLICAS_DISAGREE: "the replicas disagree. Look at .mc.history() for thermalisation",
    Doubt.STUCK: "one replica never moves. Look at .mc.history()",
    Doubt.TOO_FEW: (
        f"there are too few samples ({{n:.0f}}). An autocorrelation needs {FEWEST_SAMPLES}, and "
        "independent samples (S=0) need 2"
    ),
}
_SMALL_FIELD = (
    "the master field is too small for its correlation length ({n:.0f} sites, radius {radius:g}). "
    "Use a larger field, or several along 'replica'"
)


def _explanation(errors: Errors, element: int, where: str) -> str:
    doubt = Doubt(errors.doubt[element])
    for bundle, found in errors.contributions:
        for i in np.flatnonzero((bundle.units == element) & (found.doubt == doubt)):
            text = _SMALL_FIELD if bundle.layout.sites and doubt == Doubt.SHORT else _REASONS[doubt]
            reason = text.format(
                n=found.n_samples[i],
                fewest=bundle.layout.sparsest and bundle.layout.sparsest.size,
                better=found.better_window[i],
                tau=found.tau_int[i],
                radius=found.window[i],
                or_tail="" if bundle.windowing.tau_exp else ", or bound the error with tau_exp=",
            )
            return f"{where}: in the ensemble {bundle.name!r} {reason}."
    raise AssertionError("every doubt comes from a contribution")


def doubts_text(analyses: Iterable[tuple[Errors, Callable[[int], str]]]) -> str:
    """What is unreliable in the analyses, each given with a function that names an element.

    Raises if no error could be estimated at all.
    """
    worst, doubtful, total, hopeless = None, 0, 0, True
    for errors, name in analyses:
        if not errors.contributions:
            hopeless &= not errors.variance.any() or bool(np.isnan(errors.variance).all())
            continue
        doubt = errors.doubt
        total += doubt.size
        doubtful += int(np.count_nonzero(doubt > Doubt.CONSTANT))
        hopeless &= bool(np.isnan(errors.variance).all())
        element = int(doubt.argmax())
        if doubt[element] > (worst[0] if worst else Doubt.CONSTANT):
            worst = doubt[element], _explanation(errors, element, name(element))
    if worst is None:
        return ""
    if hopeless and worst[0] == Doubt.TOO_FEW:
        raise DataError(f"There is no error for {worst[1]}")
    if doubtful == 1:
        return f"The error is unreliable for {worst[1]}"
    return f"{doubtful} of {total} errors are unreliable, such as that of {worst[1]}"


def report_doubts(analyses: Iterable[tuple[Errors, Callable[[int], str]]]) -> None:
    if text := doubts_text(analyses):
        warn(text, AutocorrelationWarning)
