"""The errors and warnings that users can catch and filter."""

from __future__ import annotations

import difflib
import inspect
import os
import sys
import warnings
from collections.abc import Iterable


class XcorrfitError(ValueError):
    """Input that cannot be analysed. The base of all of xcorrfit's own errors."""


class DataError(XcorrfitError):
    """Samples, labels or uncertainties that are malformed or contradict each other."""


class SourceClashError(DataError):
    """Two different things carry the name of one source."""


class SingularCovarianceError(DataError):
    """A covariance matrix has no inverse."""


class ModelError(XcorrfitError):
    """A model, or a name or value given for one of its parameters, is invalid."""


class FitError(XcorrfitError):
    """A fit found no minimum."""


class FileFormatError(XcorrfitError):
    """A file is damaged, ambiguous or of an unknown format."""


class LimitError(XcorrfitError):
    """Input is larger than one of the documented limits."""


class XcorrfitWarning(UserWarning):
    """The base of all of xcorrfit's warnings."""


class AutocorrelationWarning(XcorrfitWarning):
    """An error estimate is unreliable, usually because a chain is short for its τ_int."""


class PropagationWarning(XcorrfitWarning):
    """Linear error propagation breaks down at this value."""


class FitWarning(XcorrfitWarning):
    """A fit failed, or its result needs care."""


class DegenerateParametersWarning(FitWarning):
    """The data do not determine some combination of the parameters."""


class PValueWarning(FitWarning):
    """The p-value of a fit cannot be trusted."""


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the user's own line."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    if _in_dask_task():
        # Nobody reads a worker's log, so the warning goes to the cluster's clients.
        sys.modules["distributed"].warn(message, category, stacklevel=level + 1)
    else:
        warnings.warn(message, category, stacklevel=level)


def _in_dask_task() -> bool:
    try:
        sys.modules["distributed"].get_worker()
    except (KeyError, AttributeError, ValueError):
        return False
    return True


def listing(items: Iterable[object], most: int = 8) -> str:
    """Quote the first few items for a message."""
    shown = [repr(item) for item in items]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest if shown else "none"


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the closest known name, or else lists the choices."""
    names = [str(item) for item in known]
    folded = {item.lower(): item for item in names}
    close = difflib.get_close_matches(str(name).lower(), folded, n=1)
    return f"Did you mean {folded[close[0]]!r}?" if close else f"The choices are {listing(names)}."
