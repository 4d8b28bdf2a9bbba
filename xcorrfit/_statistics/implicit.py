"""Roots and minima as observables: solved once, differentiated implicitly (Ramos §4).

Where F(x; d) = 0 defines x, a change of the data d moves it by δx = −(∂F/∂x)⁻¹ δF (eq. 4.4).
δF is the fluctuation of F evaluated on observables at the fixed solution. For a minimum F is the
gradient, and ∂F/∂x the Hessian (eq. 4.10).
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from xcorrfit._errors import FitError, FitWarning, ModelError, listing, warn
from xcorrfit._observable.amplitude import amplitudes
from xcorrfit._observable.array import Observable
from xcorrfit._observable.jacobian import joined
from xcorrfit._statistics.along import gathered_map
from xcorrfit._statistics.newton import Local, inverse_of, solve
from xcorrfit._statistics.operands import as_observables, dual, part, replaced
from xcorrfit._statistics.unknowns import Problems


def root(f: Callable[..., Any], x0: Any, *observables: Any) -> Any:
    """The x at which ``f(x, *observables)`` vanishes, as observables (Ramos §4.1).

    Parameters
    ----------
    f : callable
        Written with NumPy and xarray. It returns one equation for each unknown: several as a list,
        or along ``equation``. Every other dimension of its result is a batch of separate problems,
        and x is then a DataArray that has these dimensions too.
    x0 : float, sequence, mapping or DataArray
        Where Newton's method starts. A sequence, or a DataArray along ``param``, is a vector of
        unknowns. A mapping names them, and `f` gets a dict. A DataArray may vary along the batch.
    *observables
        Observables, or samples to be averaged. Anything else goes to `f` as it is.

    Returns
    -------
    DataArray or Dataset
        Observables; for a mapping, one variable per name. A problem without a solution raises
        `FitError`, or is NaN with a `FitWarning` if others in the batch have one.

    Examples
    --------
    >>> import xcorrfit as xf
    >>> print(xf.root(lambda x, a: x**3 - a, 1.0, xf.gaussian("8.0(6)")).data)
    2.000(50)
    """
    return _solution(f, x0, observables, minimum=False)


def minimize(f: Callable[..., Any], p0: Any, *observables: Any) -> Any:
    """The p at which ``f(p, *observables)`` has a local minimum, as observables (Ramos §4.2).

    Parameters
    ----------
    f : callable
        Written with NumPy and xarray, and twice differentiable. It returns one number; every
        dimension of its result is a batch of separate problems.
    p0, *observables
        As `x0` and `observables` in `root`.

    Returns
    -------
    DataArray or Dataset
        As in `root`. The errors come from those of the observables, whatever the scale of `f`.

    Examples
    --------
    >>> import xarray as xr, xcorrfit as xf
    >>> y = xf.gaussian(xr.DataArray([1.0, 3.0, 5.0], coords={"x": [0, 1, 2]}), 0.2)
    >>> def squares(p, y):
    ...     return ((p["a"] + p["b"] * y.x - y) ** 2).sum("x")
    >>> print(xf.minimize(squares, {"a": 0, "b": 0}, y).b.data)
    2.00(14)
    """
    return _solution(f, p0, observables, minimum=True)


def _directions(x: np.ndarray) -> list[np.ndarray]:
    return [np.broadcast_to(row, x.shape) for row in np.eye(x.shape[1])]


def _local(problems: Problems, x: np.ndarray) -> Local:
    units, matrix = _directions(x), np.empty((*x.shape, x.shape[1]))
    if not problems.minimum:
        for i, unit in enumerate(units):
            value, matrix[:, :, i] = problems.parts(dual(x, unit), 0, 1)
        return Local(value, value, matrix)
    gradient = np.empty(x.shape)
    for i, j in itertools.combinations_with_replacement(range(len(units)), 2):
        value, slope, bend = problems.parts(dual(x, units[i], units[j]), 0, 1, 3)
        gradient[:, i], matrix[:, i, j], matrix[:, j, i] = slope[:, 0], bend[:, 0], bend[:, 0]
    return Local(value, gradient, matrix)


def _check_separate(problems: Problems, x: np.ndarray, here: Local) -> None:
    """Moving all problems by different amounts must change each as if it had moved alone."""
    if len(x) < 2:
        return
    uneven = 1 + np.sin(np.arange(x.size) ** 2.0).reshape(x.shape) / 2
    move = uneven * np.where(x == 0, 1, np.abs(x))
    terms = here.matrix * move[:, None, :]
    if problems.minimum:
        (found,) = problems.parts(dual(x, move, move), 3)
        terms = (terms * move[:, :, None]).reshape(len(x), 1, -1)
    else:
        (found,) = problems.parts(dual(x, move), 1)
    size = np.abs(terms).sum(axis=-1)
    if ((np.abs(found - terms.sum(axis=-1)) > 1e-5 * size) & (size > 0)).any():
        raise ModelError(
            f"The function mixes the unknowns along {listing(problems.batch.dims)}, which are "
            "taken as separate problems. Put unknowns that belong to one problem along 'param'."
        )


def _residuals(problems: Problems, x: np.ndarray, arguments: Sequence[Any]) -> Observable:
    """F as flat observables, equation after equation."""
    if not problems.minimum:
        return joined(problems.call(x, arguments))
    lifted = replaced(list(arguments), dual)
    return joined([part(problems.call(dual(x, unit), lifted)[0], 1) for unit in _directions(x)])


def _report(problems: Problems, reasons: dict[str, np.ndarray], failed: np.ndarray) -> None:
    # NaN in the data gives NaN without a word, as it does in arithmetic.
    unexpected = failed & ~problems.without_data() if failed.any() and not failed.all() else failed
    if not unexpected.any():
        return
    first = int(unexpected.argmax())
    reason = next(text for text, applies in reasons.items() if applies[first])
    goal = "minimum" if problems.minimum else "root"
    where = (
        f" for {unexpected.sum()} of {len(failed)} problems, such as {problems.batch.where(first)}"
    )
    text = f"No {goal} was found{where * bool(problems.batch.dims)}: {reason}."
    if failed.all():
        raise FitError(text)
    warn(f"{text} Their results are NaN.", FitWarning)


def _solution(f: Callable[..., Any], start: Any, given: Sequence[Any], minimum: bool) -> Any:
    arguments = [as_observables(item) for item in given]
    with np.errstate(all="ignore"):
        problems = Problems(f, start, arguments, minimum)
        local = partial(_local, problems)
        first = local(problems.start)
        _check_separate(problems, problems.start, first)
        x, rested = solve(lambda x: problems.parts(x, 0)[0], local, problems.start, minimum)
        here = local(x)
        _check_separate(problems, x, here)
        inverse, regular = inverse_of(here.matrix, minimum)
        numbers = np.arange(x.size).reshape(x.shape[::-1]).T[:, None, :]
        residuals = _residuals(problems, x, arguments)
        spread = amplitudes(gathered_map(x, -inverse, numbers, residuals))
        remaining = np.abs(np.einsum("bij,bj->bi", inverse, here.residual))
        close = (remaining <= 1e-9 * np.abs(x) + 1e-6 * spread).all(axis=1)
    kind = "the Hessian is not positive definite" if minimum else "the derivative is singular"
    reasons = {
        "the function is not finite at the start. Check the data, or start elsewhere": ~np.isfinite(
            first.value
        ).all(axis=1),
        f"{kind} where the search ended. Start elsewhere, or drop an unknown that the function "
        "does not determine": ~regular,
        "the search did not converge. Check that there is one, and start closer to it": ~(
            rested & close
        ),
    }
    failed = np.any(list(reasons.values()), axis=0)
    _report(problems, reasons, failed)
    x[failed] = np.nan
    return problems.result(gathered_map(x, -inverse, numbers, residuals))
