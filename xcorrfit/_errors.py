"""The errors and warnings that users can catch and filter."""

from __future__ import annotations

import difflib
import inspect
import os
import sys
import warnings
from collections.abc import Iterable


class XcorrfitError(ValueError):
    """Input that cannot be analysed. The base of all of xcorrfit's own errors.

    Examples
    --------
    >>> import xcorrfit as xf
    >>> try:
    ...     xf.gaussian("half")
    ... except xf.XcorrfitError as error:
    ...     print(type(error).__name__)
    DataError
    """


class DataError(XcorrfitError):
    """Samples, labels or uncertainties that are malformed or contradict each other.

    Examples
    --------
    >>> import xcorrfit as xf
    >>> xf.gaussian("half")
    Traceback (most recent call last):
    xcorrfit._errors.DataError: 'half' is not a value with an error...
    """


class SourceClashError(DataError):
    """Two different things carry the name of one source.

    Examples
    --------
    >>> import xcorrfit as xf
    >>> xf.gaussian("1.0(1)", name="Z") + xf.gaussian("1.0(2)", name="Z")
    Traceback (most recent call last):
    xcorrfit._errors.SourceClashError: ...
    """


class SingularCovarianceError(DataError):
    """A covariance matrix has no inverse.

    Examples
    --------
    >>> import xcorrfit as xf
    >>> xf.simulate.correlator(20, tau=0, rng=1).mc.fit("A*exp(-E*t)", weights="correlated", S=0)
    Traceback (most recent call last):
    xcorrfit._errors.SingularCovarianceError: ...
    """


class ModelError(XcorrfitError):
    """A model, or a name or value given for one of its parameters, is invalid.

    Examples
    --------
    >>> import xcorrfit as xf
    >>> xf.simulate.correlator(rng=1).mc.fit("A*exp(-E*t")
    Traceback (most recent call last):
    xcorrfit._errors.ModelError: Cannot read the formula...
    """


class FitError(XcorrfitError):
    """A fit found no minimum.

    Examples
    --------
    >>> import xcorrfit as xf
    >>> c = xf.simulate.correlator(rng=1)
    >>> c.mc.fit("A*exp(-E*t)", {"A": 9, "E": 2}, max_iterations=1, on_failure="raise")
    Traceback (most recent call last):
    xcorrfit._errors.FitError: ...
    """


class FileFormatError(XcorrfitError):
    """A file is damaged, ambiguous or of an unknown format.

    Examples
    --------
    >>> import pathlib, tempfile, xcorrfit as xf
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = pathlib.Path(folder, "zeros").write_bytes(bytes(100))
    ...     xf.open_dataset(f"{folder}/zeros")
    Traceback (most recent call last):
    xcorrfit._errors.FileFormatError: Cannot read...
    """


class LimitError(XcorrfitError):
    """Input is larger than one of the documented limits.

    Examples
    --------
    >>> import xcorrfit as xf
    >>> xf.gaussian("1.0(1)").mc.draw(10**9, rng=1)
    Traceback (most recent call last):
    xcorrfit._errors.LimitError: 1,000,000,000 resamples are more than the limit...
    """


class XcorrfitWarning(UserWarning):
    """The base of all of xcorrfit's warnings.

    Examples
    --------
    >>> import warnings, xcorrfit as xf
    >>> with warnings.catch_warnings(action="error", category=xf.XcorrfitWarning):
    ...     xf.gaussian("0.0(1)") ** 0.5
    Traceback (most recent call last):
    xcorrfit._errors.PropagationWarning: ...
    """


class AutocorrelationWarning(XcorrfitWarning):
    """An error estimate is unreliable, usually because a chain is short for its τ_int.

    Examples
    --------
    >>> import warnings, xcorrfit as xf
    >>> with warnings.catch_warnings(action="ignore", category=xf.AutocorrelationWarning):
    ...     bool(xf.simulate.chain(200, tau=20, rng=1).mc.summary().reliable)
    False
    """


class PropagationWarning(XcorrfitWarning):
    """Linear error propagation breaks down at this value.

    Examples
    --------
    >>> import warnings, xcorrfit as xf
    >>> with warnings.catch_warnings(action="ignore", category=xf.PropagationWarning):
    ...     float((xf.gaussian("0.0(1)") ** 0.5).mc.value)
    0.0
    """


class FitWarning(XcorrfitWarning):
    """A fit failed, or its result needs care.

    Examples
    --------
    >>> import warnings, xcorrfit as xf
    >>> c = xf.simulate.correlator(rng=1)
    >>> with warnings.catch_warnings(action="ignore", category=xf.FitWarning):
    ...     bool(c.mc.fit("A*exp(-E*t)", {"A": 9, "E": 2}, max_iterations=1).converged)
    False
    """


class DegenerateParametersWarning(FitWarning):
    """The data do not determine some combination of the parameters.

    Examples
    --------
    >>> import warnings, xcorrfit as xf
    >>> c = xf.simulate.correlator(rng=1)
    >>> with warnings.catch_warnings(action="error", category=xf.DegenerateParametersWarning):
    ...     c.mc.fit("A*B*exp(-E*t)", {"A": 1, "B": 1, "E": 0.4}, where="t >= 10")
    Traceback (most recent call last):
    xcorrfit._errors.DegenerateParametersWarning: ...
    """


class PValueWarning(FitWarning):
    """The p-value of a fit cannot be trusted.

    Examples
    --------
    >>> import warnings, xcorrfit as xf
    >>> with warnings.catch_warnings(action="error", category=xf.PValueWarning):
    ...     xf.simulate.chain(100, 0, rng=1).expand_dims(x=10_001).mc.fit("a", S=0)
    Traceback (most recent call last):
    xcorrfit._errors.PValueWarning: ...
    """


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
