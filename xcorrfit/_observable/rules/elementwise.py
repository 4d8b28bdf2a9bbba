"""Ufuncs, from the table of partial derivatives, and other elementwise functions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from xcorrfit._errors import PropagationWarning, warn
from xcorrfit._observable.advice import ADVICE, unsupported
from xcorrfit._observable.array import RULES, Observable, applied, implements, numbers_of, value_of
from xcorrfit._observable.composite_functions import COMPOSITE
from xcorrfit._observable.jacobian import chain_rule
from xcorrfit._observable.partials import FLAT, partials
from xcorrfit._observable.projection import check_entries

_METHODS: dict[tuple[np.ufunc, str], Callable[..., Any]] = {
    (np.add, "reduce"): np.sum,
    (np.multiply, "reduce"): np.prod,
    (np.maximum, "reduce"): np.max,
    (np.minimum, "reduce"): np.min,
    (np.add, "accumulate"): np.cumsum,
    (np.multiply, "accumulate"): np.cumprod,
}


def _warn_if_steep(ufunc: np.ufunc, partial: Any, value: np.ndarray, operand: Observable) -> None:
    if isinstance(partial, float) and abs(partial) < np.inf:
        return
    steep = np.isfinite(value) > np.isfinite(partial)
    if steep.any() and (steep & operand.uncertain).any():
        warn(
            f"{ufunc.__name__} has no finite derivative at these values, so their errors are not "
            "finite. Linear propagation does not apply there; use resampling (.mc.draw).",
            PropagationWarning,
        )


def _from_table(ufunc: np.ufunc, inputs: tuple[Any, ...]) -> Observable:
    derivatives = partials(ufunc)
    if derivatives is None or ufunc in ADVICE:
        raise unsupported(ufunc)
    values = []
    for derivative, operand in zip(derivatives, inputs, strict=True):
        if derivative is None and isinstance(operand, Observable):
            raise unsupported(ufunc, " of an uncertain order")
        # An order stays as it was given, since it may have to be an integer.
        values.append(numbers_of(operand) if derivative else np.asarray(operand))
    if len(values) > 1:
        check_entries(np.broadcast(*values).size)
    value = ufunc(*values)
    with np.errstate(all="ignore"):
        terms = [
            (derivative(*values, value), operand)
            for derivative, operand in zip(derivatives, inputs, strict=True)
            if derivative and isinstance(operand, Observable)
        ]
    for partial, operand in terms:
        _warn_if_steep(ufunc, partial, value, operand)
    return chain_rule(value, terms)


def _written(ufunc: np.ufunc, result: Any, target: Any) -> Any:
    """Put the result where ``out=`` says, which a plain array cannot be for an observable."""
    if isinstance(result, Observable) and not isinstance(target, Observable):
        raise unsupported(ufunc, " into a plain array", "Write y = y + x rather than y += x.")
    target[...] = result
    return target


@implements(np.ufunc)
def _ufunc(ufunc: np.ufunc, method: str, *inputs: Any, out: Any = None, **kwargs: Any) -> Any:
    if out is not None:
        return _written(ufunc, getattr(ufunc, method)(*inputs, **kwargs), out[0])
    if method == "__call__":
        if ufunc in RULES:
            return applied(ufunc, inputs, kwargs)
        if ufunc in FLAT:
            return ufunc(*map(value_of, inputs), **kwargs)
        if kwargs:
            raise unsupported(ufunc, f" with {', '.join(kwargs)}")
        return _from_table(ufunc, inputs)
    if method == "outer":
        a, b = inputs
        return ufunc(np.reshape(a, np.shape(a) + (1,) * np.ndim(b)), b, **kwargs)
    if (ufunc, method) in _METHODS:
        return _METHODS[ufunc, method](*inputs, **{"axis": 0} | kwargs)
    raise unsupported(ufunc, f".{method}")


def _part(take: Callable[[np.ndarray], np.ndarray], a: Observable) -> Observable:
    """A function that is linear over the real numbers, which the sources are."""
    data = np.ascontiguousarray(take(a.rows.data))
    return Observable(np.asarray(take(a.value), order="C"), a.rows.with_data(data), a.columns)


RULES[np.real] = lambda a: _part(np.real, a)
RULES[np.conjugate] = lambda a: _part(np.conjugate, a)
RULES[np.imag] = lambda a: _part(np.imag, a) if a.dtype.kind == "c" else np.zeros_like(a)
RULES.update({function: COMPOSITE[function] for function in (np.clip, np.angle, np.polyval)})


@implements(np.absolute)
def _absolute(a: Observable) -> Any:
    return np.hypot(a.real, a.imag) if a.dtype.kind == "c" else _from_table(np.absolute, (a,))


@implements(np.sign)
def _sign(a: Observable) -> Any:
    """The phase of a complex number. The sign of a real one is a comparison, and plain."""
    if a.dtype.kind != "c":
        return np.sign(a.value)
    return (a / (abs(a) + (a.value == 0))).with_value(np.sign(a.value))


def _selects(ufunc: np.ufunc) -> Callable[[Any, Any], Any]:
    """Take whole rows, so that nothing of the other operand is left, not even 0 × NaN."""

    def rule(a: Any, b: Any) -> Any:
        first, second = numbers_of(a), numbers_of(b)
        value = ufunc(first, second)
        from_a = (first == value) | (np.isnan(first) & np.isnan(value))
        if np.any(tie := first == second):  # an exact bound does not swallow an error
            from_a = from_a & ~(tie & ~Observable.exact(a).uncertain)
        return np.where(from_a, a, b)

    return rule


RULES.update({ufunc: _selects(ufunc) for ufunc in (np.maximum, np.minimum, np.fmax, np.fmin)})


@implements(np.sinc)
def _sinc(x: Observable) -> Observable:
    from scipy.special import spherical_jn

    side = np.where(x.value.real < 0, -np.pi, np.pi)
    return chain_rule(np.sinc(x.value), [(-side * spherical_jn(1, side * x.value), x)])


@implements(np.nan_to_num)
def _nan_to_num(x: Observable, *, nan: float = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    return np.where(np.isfinite(x), x, np.nan_to_num(x.value, True, nan, posinf, neginf))


@implements(np.unwrap)
def _unwrap(p: Observable, *args: Any, **kwargs: Any) -> Observable:
    return p.with_value(np.unwrap(p.value, *args, **kwargs))
