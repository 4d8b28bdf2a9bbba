"""Assertions for tests of code that handles observables."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xcorrfit._errors import SourceClashError, listing
from xcorrfit._observable.amplitude import amplitudes
from xcorrfit._observable.array import Observable
from xcorrfit._observable.jacobian import pruned
from xcorrfit._statistics.labels import Frame, place, spread
from xcorrfit._statistics.operands import as_observables
from xcorrfit._statistics.samples import is_numeric

__all__ = ["assert_allclose"]


def assert_allclose(actual: Any, desired: Any, *, rtol: float = 1e-7, atol: float = 0.0) -> None:
    """Check that two observables have the same labels, values and fluctuations.

    Equal values and errors are not enough: the two must depend on the same sources in the same
    way, so that their difference has no error.

    Parameters
    ----------
    actual, desired : DataArray, Dataset or array_like
        Observables, samples (which are averaged), or plain numbers (which are exact). If both are
        labelled, their dimensions (in any order) and index labels must agree. Other coordinates,
        names, attributes and settings are not compared. NaN equals NaN.
    rtol, atol : float
        The values may differ by ``atol + rtol * abs(desired)``. The error of the difference may be
        ``atol + rtol`` times the error of `desired`, both taken as if samples were independent.

    Raises
    ------
    AssertionError
        Naming the first element that differs.

    Examples
    --------
    >>> import numpy as np, xcorrfit as xf
    >>> x = xf.gaussian("2.0(1)")
    >>> xf.testing.assert_allclose(np.exp(np.log(x)), x)
    >>> xf.testing.assert_allclose(xf.gaussian("2.0(1)"), x)
    Traceback (most recent call last):
    AssertionError: The fluctuations differ in 1 of 1 elements, first in the data: ...
    """
    __tracebackhide__ = True
    actual, desired = as_observables(actual), as_observables(desired)
    pairs: dict[Hashable, tuple[Any, Any]] = {None: (actual, desired)}
    if isinstance(actual, xr.Dataset) != isinstance(desired, xr.Dataset):
        raise AssertionError("Only one of the two is a Dataset.")
    if isinstance(actual, xr.Dataset):
        if odd := set(actual.data_vars) ^ set(desired.data_vars):
            raise AssertionError(f"Only one of the two has {listing(sorted(odd, key=str))}.")
        pairs = {name: (actual[name], desired[name]) for name in actual.data_vars}
    found = [_difference(name, a, b, rtol, atol) for name, (a, b) in pairs.items()]
    if any(found):
        raise AssertionError("\n".join(filter(None, found)))


def _label_difference(a: xr.DataArray, b: xr.DataArray) -> str:
    if dict(a.sizes) != dict(b.sizes):
        return f"The dimensions differ: {dict(a.sizes)} and {dict(b.sizes)}."
    for dim in a.dims:
        mine, theirs = a.get_index(dim), b.get_index(dim)
        if not mine.equals(theirs):
            return f"The labels along {dim!r} differ: {listing(mine)} and {listing(theirs)}."
    return ""


def _difference(name: Hashable, actual: Any, desired: Any, rtol: float, atol: float) -> str:
    """What tells two arrays apart, or nothing."""
    labelled = [item for item in (actual, desired) if isinstance(item, xr.DataArray)]
    if len(labelled) == 2:
        if text := _label_difference(actual, desired):
            return text if name is None else f"{name!r}: {text}"
        if not (is_numeric(actual) and is_numeric(desired)):
            same = actual.variable.broadcast_equals(desired.variable)
            return "" if same else f"The entries of {name or 'the data'!r} differ."
        desired = spread(desired.variable, actual.sizes)
    a, b = (
        Observable.exact(item.data if isinstance(item, xr.DataArray) else item)
        for item in (actual, desired)
    )
    if a.ndim and b.ndim and a.shape != b.shape:
        return f"The shapes differ: {a.shape} and {b.shape}."
    shape = a.shape or b.shape
    shaped = [item for item in labelled if item.shape == shape]
    frame = Frame.of(shaped[0] if shaped else xr.DataArray(np.empty(shape)))

    def report(what: str, wrong: np.ndarray, detail: str, *figures: np.ndarray) -> str:
        first = int(wrong.argmax())
        shown = (np.broadcast_to(figure, shape).flat[first] for figure in figures)
        return (
            f"The {what} differ in {wrong.sum()} of {wrong.size} elements, first in "
            f"{place(name, frame, first)}: {detail.format(*shown)} (rtol={rtol:g}, atol={atol:g})."
        )

    wrong = ~np.isclose(a.value, b.value, rtol, atol, equal_nan=True)
    if wrong.any():
        return report("values", wrong, "{} is not {}", a.value, b.value)
    try:
        with np.errstate(invalid="ignore"):
            gap, size = amplitudes(a - b), amplitudes(b)
    except SourceClashError as clash:
        return f"The sources differ. {clash}"
    wrong = np.asarray(~(gap <= atol + rtol * size) | np.isinf(gap))
    if not wrong.any():
        return ""
    detail = "the difference has the error {:.3g}, against {:.3g} of the desired one"
    mine, theirs = ({block.name for block in pruned(item).columns.blocks} for item in (a, b))
    odd = f" Only one of them depends on {listing(sorted(mine ^ theirs))}." * (mine != theirs)
    return report("fluctuations", wrong, detail, gap, size) + odd
