"""Ufuncs, from the table of partial derivatives."""

from __future__ import annotations

from typing import Any

import numpy as np

from xcorrfit._errors import PropagationWarning, warn
from xcorrfit._observable.array import RULES, Observable, implements, unsupported, value_of
from xcorrfit._observable.jacobian import chain_rule
from xcorrfit._observable.partials import FLAT, partials


def _warn_if_steep(ufunc: np.ufunc, partial: Any, value: np.ndarray, operand: Observable) -> None:
    if np.isfinite(partial).all():
        return
    uncertain = (np.diff(operand.jacobian.indptr) > 0).reshape(operand.shape)
    if np.any(~np.isfinite(partial) & np.isfinite(value) & uncertain):
        warn(
            f"{ufunc.__name__} has no finite derivative at these values, so their errors are not "
            "finite. Linear propagation does not apply there; use resampling (.mc.draw).",
            PropagationWarning,
        )


@implements(np.ufunc)
def _ufunc(ufunc: np.ufunc, method: str, *inputs: Any, out: Any = None, **kwargs: Any) -> Any:
    if method != "__call__" or kwargs:
        raise unsupported(ufunc, f".{method}" if method != "__call__" else f" with {list(kwargs)}")
    # `x += y` gives a new observable. Nothing can be written into a plain array.
    if out is not None and not (out[0] is inputs[0] and isinstance(out[0], Observable)):
        raise unsupported(ufunc, " in place")
    if ufunc in RULES:
        return RULES[ufunc](*inputs)
    values = [np.asarray(value_of(operand)) for operand in inputs]
    if ufunc in FLAT:
        return ufunc(*values)
    derivatives = partials(ufunc)
    if derivatives is None:
        raise unsupported(ufunc)
    values = [array.astype(np.result_type(array, float), copy=False) for array in values]
    value, terms = ufunc(*values), []
    for derivative, operand in zip(derivatives, inputs, strict=True):
        if isinstance(operand, Observable):
            if derivative is None:
                raise unsupported(ufunc, " of an uncertain order")
            with np.errstate(all="ignore"):
                terms.append((derivative(*values, value), operand))
            _warn_if_steep(ufunc, terms[-1][0], value, operand)
    return chain_rule(value, terms)


@implements(np.real)
def _real(a: Observable) -> Observable:
    return Observable(a.value.real, a.jacobian.real, a.columns) if a.dtype.kind == "c" else a.copy()


@implements(np.imag)
def _imag(a: Observable) -> Observable:
    if a.dtype.kind != "c":
        return Observable.exact(np.zeros(a.shape))
    return Observable(a.value.imag, a.jacobian.imag, a.columns)


@implements(np.conjugate)
def _conjugate(a: Observable) -> Observable:
    return Observable(a.value.conj(), a.jacobian.conj(), a.columns)


@implements(np.absolute)
def _absolute(a: Observable) -> Observable:
    if a.dtype.kind == "c":
        return np.hypot(a.real, a.imag)  # type: ignore[return-value]
    return chain_rule(np.abs(a.value), [(np.copysign(1.0, a.value), a)])
