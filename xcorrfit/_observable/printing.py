"""Observables as text. Only the elements that are shown are analysed."""

from __future__ import annotations

import math

import numpy as np

from xcorrfit._errors import XcorrfitError
from xcorrfit._observable.analysis import errors_of
from xcorrfit._observable.array import Observable
from xcorrfit._observable.jacobian import take
from xcorrfit._observable.notation import with_error

_ALL_SHOWN = 200
_EDGE = 3
_MOST_SHOWN = 1000


def texts(observable: Observable, digits: int = 2) -> np.ndarray:
    """Each element as ``0.41623(12)``; ``0.41623(?)`` if its error cannot be computed."""
    values = observable.value.ravel().tolist()
    try:
        errors = errors_of(observable).ravel().tolist()
    except XcorrfitError:
        words = [f"{value:.8g}(?)" for value in values]
    else:
        words = [_text(value, error, digits) for value, error in zip(values, errors, strict=True)]
    return np.array(words, dtype=object).reshape(observable.shape)


def _text(value: complex, error: complex, digits: int) -> str:
    real = with_error(value.real, error.real, digits)
    if not isinstance(value, complex):
        return real
    imaginary = with_error(value.imag, error.imag, digits)
    return f"{real}{'' if imaginary.startswith('-') else '+'}{imaginary}j"


def array_text(observable: Observable, digits: str = "") -> str:
    """The whole array, or its edges; `digits` is the number of digits of the errors."""
    if digits and digits not in list("123456789"):
        raise ValueError(
            f"The format {digits!r} does not apply to observables. Give the number of digits of "
            "the error, as in f'{x:1}', or format .mc.value."
        )
    edge = _EDGE if observable.ndim < 4 else 1
    shown = observable
    if observable.size > _ALL_SHOWN:
        # One element between the edges makes NumPy print its ellipsis there.
        axes = [
            np.r_[: edge + 1, n - edge : n] if n > 2 * edge else np.arange(n) for n in shown.shape
        ]
        if math.prod(map(len, axes)) > _MOST_SHOWN:  # many short axes have no middle to leave out
            return inline_text(observable, 75, int(digits or 2))
        shown = take(observable, np.ravel_multi_index(np.ix_(*axes), observable.shape))
    words = texts(shown, int(digits or 2))
    threshold = 0 if observable.size > _ALL_SHOWN else _ALL_SHOWN
    return np.array2string(
        words, separator=", ", formatter={"all": str}, threshold=threshold, edgeitems=edge
    )


def inline_text(observable: Observable, max_width: int, digits: int = 2) -> str:
    """The first elements, on one line."""
    first = take(observable, np.arange(min(observable.size, max(max_width, 0) // 5 + 1)))
    words = list(texts(first, digits))
    if len(words) == observable.size and len(line := " ".join(words)) <= max_width:
        return line
    while len(words) > 1 and len(" ".join(words)) + 4 > max_width:
        words.pop()
    return " ".join(words) + (" ..." if observable.size > 1 else "")
