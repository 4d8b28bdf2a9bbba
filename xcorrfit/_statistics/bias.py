"""The leading bias of a function of means: ½ Σ_ab (∂²f/∂a∂b) cov(a, b)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Literal, Unpack

import numpy as np
import xarray as xr

from xcorrfit._errors import DataError, ModelError
from xcorrfit._observable.array import Observable, value_of
from xcorrfit._observable.jacobian import joined
from xcorrfit._observable.settings import Settings
from xcorrfit._statistics.covariance import matrices
from xcorrfit._statistics.operands import as_observables, dual, observables_in, part, replaced
from xcorrfit._statistics.samples import variables_of
from xcorrfit._statistics.unknowns import checked_result


def bias(
    f: Callable[..., Any],
    *observables: Any,
    method: Literal["scaled", "window"] = "scaled",
    **settings: Unpack[Settings],
) -> Any:
    """By how much ``f(*observables)`` is too large on average, to second order.

    Linear propagation can be trusted where this is small against the error. The observables are
    taken as unbiased, so pass the means, and put every nonlinear step into `f`.

    Parameters
    ----------
    f : callable
        Written with NumPy and xarray. It is called once for each element with an error.
    *observables
        Observables, or samples to be averaged. Anything else goes to `f` as it is.
    method, **settings
        How their covariance is estimated, as in ``.mc.cov``.

    Returns
    -------
    DataArray or Dataset
        Plain numbers, labelled like the result of `f`.

    Examples
    --------
    >>> import xcorrfit as xf
    >>> float(xf.bias(lambda x: x**2, xf.gaussian("3.0(5)")))
    0.25
    """
    arguments = [as_observables(item) for item in observables]
    inputs = observables_in(arguments)
    if not inputs:
        raise DataError("No argument has errors. Pass observables or samples after the function.")
    central = _labelled(checked_result(f(*replaced(arguments, value_of))))
    reals = joined([half for item in inputs for half in _halves(item)])
    flat = xr.DataArray(xr.Variable("element", reals), name="the arguments")
    covariance = matrices(flat, "element", method, settings).data
    absent = np.isnan(reals.value)
    covariance = np.where(absent[:, None] | absent, 0, covariance)
    # NaN stays NaN, and each element's Hessian meets the covariance one row at a time.
    totals = {name: np.where(a.isnull(), np.nan, 0) for name, a in variables_of(central).items()}
    for i in np.flatnonzero(covariance.any(axis=1)).tolist():
        moved = _moved(arguments, np.stack([np.eye(1, reals.size, i)[0], covariance[i]]))
        with np.errstate(all="ignore"):
            results = variables_of(_labelled(f(*moved)))
        totals = {name: t + part(results[name].data, 3) / 2 for name, t in totals.items()}
    return central.copy(data=totals if isinstance(central, xr.Dataset) else totals[central.name])


def _halves(item: Observable) -> list[Observable]:
    return [item.real, item.imag] if item.dtype.kind == "c" else [item]


def _moved(arguments: Sequence[Any], steps: np.ndarray) -> Any:
    """The arguments as hyper-dual numbers, given two directions among all their real numbers."""
    start = 0

    def move(item: Observable) -> Any:
        nonlocal start
        units = [1, 1j] if item.dtype.kind == "c" else [1]
        own = steps[:, start : start + len(units) * item.size].reshape(2, len(units), item.size)
        start += own[0].size
        return dual(item.value, *(units @ own).reshape(2, *item.shape))

    return replaced(arguments, move)


def _labelled(result: Any) -> Any:
    if isinstance(result, xr.DataArray | xr.Dataset):
        return result
    if result is None or isinstance(result, list | tuple | dict):
        raise ModelError("The function must return a number, a DataArray or a Dataset.")
    return xr.DataArray(xr.Variable([f"dim_{i}" for i in range(np.ndim(result))], result))
