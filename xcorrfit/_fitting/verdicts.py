"""What is wrong with each fit, in words, and the one warning of each class that a call gives."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from xcorrfit._errors import (
    AutocorrelationWarning,
    DegenerateParametersWarning,
    FitError,
    FitWarning,
    PValueWarning,
    listing,
    warn,
)
from xcorrfit._fitting.figures import Figures
from xcorrfit._fitting.points import Points
from xcorrfit._fitting.solve import Failure
from xcorrfit._limits import DENSE_POINTS

_INFLATION = 1.25  # errors that are too small by this factor cover 58% of the time, not 68%
_OTHER_WEIGHTS = (
    "Fit fewer points, or use weights='uncorrelated', or xf.weights.Shrink or SVDFloor with a "
    "larger argument."
)

_SENTENCES: dict[str, tuple[type[Warning], str]] = {
    "degenerate": (
        DegenerateParametersWarning,
        "The data do not determine {} separately, so their errors are infinite. Fix one, give it "
        "a prior, or remove it from the model.",
    ),
    "at_bound": (
        FitWarning,
        "The minimum lies on the bound of {}. The errors and the p-value ignore the bound.",
    ),
    "indefinite": (
        FitWarning,
        "The curvature of χ² is not positive at the minimum, so the errors come from first "
        "derivatives alone. Check them with resample=.",
    ),
    "unreliable": (
        AutocorrelationWarning,
        "The errors or the expected χ² are unreliable: a chain is short for its autocorrelation "
        "time or unevenly measured, or its replicas disagree. Look at params.mc.summary().",
    ),
    "gaps": (
        AutocorrelationWarning,
        "The points have different strides, and the window of the expected χ² closes between two "
        "measurements of the rarest, so the p-value is too small. Give window=, some 8 times "
        "their tau_int, or select the same configurations for all.",
    ),
    "too_large": (
        PValueWarning,
        f"There is no p-value, since it needs a dense matrix of more than {DENSE_POINTS:,} points.",
    ),
    "slow_mode": (
        PValueWarning,
        "A combination of the points decorrelates too slowly for the window of the expected χ², "
        "which is therefore too small. Only a calibrated p_value allows for that. Raise S, or give "
        "a longer window=.",
    ),
    "bootstrapped": (
        PValueWarning,
        "The weights come from bootstrap samples that do not tell how many configurations are "
        "behind them, so the p-value may be too small. Fit the original or jackknife samples, or "
        "use weights='uncorrelated'.",
    ),
}


class Remark(NamedTuple):
    fit: int
    category: type[Warning]
    text: str


def remarks(figures: Figures, names: Sequence[str]) -> Iterator[Remark]:
    for flag, marks in figures.flags.items():
        category, sentence = _SENTENCES[flag]
        for b in np.flatnonzero(marks if marks.ndim == 1 else marks.any(axis=1)).tolist():
            which = listing(compress(names, marks[b])) if marks.ndim > 1 else ""
            yield Remark(figures.fits[b], category, sentence.format(which))
    inflation = figures.arrays["error_inflation"]
    for b in np.flatnonzero(inflation > _INFLATION).tolist():
        text = (
            "There are too few independent samples to estimate these weights: the errors are too "
            f"small by a factor of about {inflation[b]:.2g}, and the p-value is uncertain. "
        )
        yield Remark(figures.fits[b], PValueWarning, text + _OTHER_WEIGHTS)
    lost = figures.arrays.get("resampled_failures", np.zeros(0))
    for b in np.flatnonzero(lost).tolist():
        text = (
            f"{lost[b]} resampled fits failed and are left out of resampled_error, which may be "
            "too small for that. Constrain the model, or freeze the weights (reestimate=False)."
        )
        yield Remark(figures.fits[b], FitWarning, text)


def _among(points: Points, fits: Sequence[int]) -> str:
    if points.count == 1:
        return ""
    return f"In {len(set(fits))} of {points.count} fits, such as {points.fit_name(fits[0])}: "


def report_failures(
    points: Points, failures: Mapping[int, Failure], on_failure: str
) -> list[Remark]:
    """Raise for bad input that spoils every fit; other failures follow `on_failure`."""
    if not failures:
        return []
    first = failures[min(failures)]
    hopeless = len(failures) == points.count and all(
        f.kind is not FitError for f in failures.values()
    )
    if on_failure == "raise" or (hopeless and on_failure != "ignore"):
        raise first.kind(first.message)
    return [Remark(fit, FitWarning, failures[fit].message) for fit in sorted(failures)]


def issue(points: Points, found: Sequence[Remark], failed: Sequence[Remark], doubts: str) -> None:
    """One warning of each class. `doubts` says in full why errors are unreliable."""
    messages: dict[type[Warning], list[str]] = {}
    if failed:
        count = f"{len(failed)} of {points.count} fits" if points.count > 1 else "The fit"
        messages[FitWarning] = [f"{count} failed; see `status`. {failed[0].text}"]
    kinds: dict[tuple[type[Warning], str], list[Remark]] = {}
    for remark in found:
        kinds.setdefault((remark.category, remark.text.lstrip("0123456789")[:24]), []).append(
            remark
        )
    for (category, _), alike in kinds.items():
        text = _among(points, [remark.fit for remark in alike]) + alike[0].text
        if doubts and alike[0].text == _SENTENCES["unreliable"][1]:
            text = doubts
        messages.setdefault(category, []).append(text)
    for category, texts in messages.items():
        warn(" ".join(texts), category)
