"""Turn a NumPy function into a formula by calling it with symbols.

A symbol stands for the value at one point. Whatever would look at other points or at the value
itself is refused, and the formula is then checked against the function on numbers.
"""

from __future__ import annotations

import functools
import inspect
import itertools
import numbers
import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from xcorrfit._errors import ModelError
from xcorrfit.models._expression import LOGICAL, Expr, apply, constant, evaluate, symbol


def _signature(f: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(f).parameters.values())
    except (TypeError, ValueError):
        raise ModelError(
            f"The arguments of {f!r} have no names. Wrap it, as in 'lambda t, A, E: ...'."
        ) from None


def arguments(f: Callable[..., Any]) -> dict[str, Any]:
    """The default of each named argument of `f`, or `inspect.Parameter.empty`."""
    defaults = {}
    for argument in _signature(f):
        if argument.kind in (argument.VAR_POSITIONAL, argument.POSITIONAL_ONLY):
            raise ModelError(
                f"A model is called by keyword, but {getattr(f, '__name__', f)!r} takes "
                f"{str(argument)!r} by position. Name each argument, as in 'lambda t, A, E: ...'. "
                "For any number of parameters, take one argument and give it a list in p0."
            )
        if argument.kind != argument.VAR_KEYWORD:
            defaults[argument.name] = argument.default
    return defaults


def takes_any(f: Callable[..., Any]) -> bool:
    """Whether `f` has ``**kwargs``."""
    return any(argument.kind == argument.VAR_KEYWORD for argument in _signature(f))


@dataclass
class _Record:
    """What the function has tried, even if it caught the exception."""

    refused: bool = False
    added_axes: bool = False


class _Traced(NDArrayOperatorsMixin):
    """A formula, or a list of them for a vector parameter."""

    def __init__(self, content: Expr | list[Expr], record: _Record) -> None:
        self._content, self._record = content, record

    def _refuse(self, *args: Any, **options: Any) -> NoReturn:
        self._record.refused = True
        raise TypeError("This operation cannot be written as a formula.")

    __bool__ = __float__ = __int__ = __array__ = _refuse

    def _wrap(self, content: Expr | list[Expr]) -> _Traced:
        return _Traced(content, self._record)

    def _elements(self) -> list[Expr]:
        return self._content if isinstance(self._content, list) else self._refuse()

    def __len__(self) -> int:
        return len(self._elements())

    def __iter__(self) -> Iterator[_Traced]:
        return map(self._wrap, self._elements())

    def __getitem__(self, key: Any) -> _Traced:
        if isinstance(key, tuple) and all(k in (None, ..., slice(None)) for k in key):
            self._record.added_axes = True
            return self
        return self._wrap(self._elements()[key])

    @property
    def size(self) -> int:
        return len(self)

    def _map(self, op: str, *args: Any) -> _Traced:
        """Apply `op` element by element. An array of numbers must match a vector parameter."""
        contents = [arg._content if isinstance(arg, _Traced) else arg for arg in args]
        vectors = [x for x in args if isinstance(x, _Traced) and isinstance(x._content, list)]
        if not vectors:
            return self._wrap(self._apply(op, *contents))
        columns = [
            x if isinstance(x, list | tuple) or _is_array(x) else [x] * len(vectors[0])
            for x in contents
        ]
        return self._wrap([self._apply(op, *row) for row in zip(*columns, strict=True)])

    def _apply(self, op: str, *args: Any) -> Expr:
        scalars: list[Any] = [x[()] if isinstance(x, np.ndarray) else x for x in args]
        if not all(isinstance(x, Expr | numbers.Real | np.bool_) for x in scalars):
            self._refuse()
        if op == "add" and all(isinstance(x, Expr) and x.op in LOGICAL for x in scalars):
            op = "logical_or"  # as NumPy adds booleans
        return apply(op, *scalars)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> _Traced:
        out = options.pop("out", (self,))
        if method != "__call__" or options or not isinstance(out[0], _Traced):
            self._refuse()
        return _dot(self, *args) if ufunc is np.matmul else self._map(ufunc.__name__, *args)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> _Traced:
        return _FUNCTIONS.get(function, _Traced._refuse)(self, *args, **options)

    def sum(self, axis: int | None = None) -> _Traced:
        return self._wrap(functools.reduce(operator.add, self._elements()))

    def prod(self, axis: int | None = None) -> _Traced:
        return self._wrap(functools.reduce(operator.mul, self._elements()))

    def cumsum(self, axis: int | None = None) -> _Traced:
        return self._wrap(list(itertools.accumulate(self._elements())))


def _is_array(x: Any) -> bool:
    return isinstance(x, np.ndarray) and x.ndim > 0


def _dot(tracer: _Traced, a: Any, b: Any) -> _Traced:
    return tracer._map("multiply", a, b).sum() if len(a) == len(b) else tracer._refuse()


def _outer(tracer: _Traced, a: Any, b: Any) -> _Traced:
    tracer._record.added_axes = True
    return tracer._map("multiply", a, b)


def _full_like(tracer: _Traced, a: _Traced, fill_value: Any, dtype: type = float) -> _Traced:
    if dtype is not float:
        tracer._refuse()
    if isinstance(a._content, list):
        return tracer._map("where", 1, fill_value, a)
    return tracer._map("positive", fill_value)


def _clip(tracer: _Traced, a: Any, a_min: Any, a_max: Any) -> _Traced:
    a = a if a_min is None else tracer._map("maximum", a, a_min)
    return a if a_max is None else tracer._map("minimum", a, a_max)


_FUNCTIONS: dict[Any, Callable[..., _Traced]] = {
    np.sum: lambda _, a, axis=None: a.sum(),
    np.prod: lambda _, a, axis=None: a.prod(),
    np.cumsum: lambda _, a, axis=None: a.cumsum(),
    np.polyval: lambda _, p, x: functools.reduce(lambda total, c: total * x + c, p),
    np.where: lambda tracer, condition, a, b: tracer._map("where", condition, a, b),
    np.ones_like: lambda tracer, a, dtype=float: _full_like(tracer, a, 1.0, dtype),
    np.zeros_like: lambda tracer, a, dtype=float: _full_like(tracer, a, 0.0, dtype),
    np.full_like: _full_like,
    np.clip: _clip,
    np.dot: _dot,
    np.outer: _outer,
}


def _formula(f: Callable[..., Any], shapes: Mapping[str, int | None], record: _Record) -> Any:
    symbols = {
        name: symbol(name) if n is None else [symbol(f"{name}[{i}]") for i in range(n)]
        for name, n in shapes.items()
    }
    result = f(**{name: _Traced(content, record) for name, content in symbols.items()})
    if isinstance(result, _Traced):
        return result._content
    return constant(result) if np.ndim(result) == 0 and np.isrealobj(result) else None


def _agrees(
    f: Callable[..., Any], shapes: Mapping[str, int | None], expr: Expr, points: int | None
) -> tuple[bool, bool]:
    """Whether `f` and `expr` agree on arbitrary numbers, and whether those results are finite."""
    rng = np.random.default_rng(0)
    given: dict[str, Any] = {k: rng.uniform(0.2, 0.9, n or points) for k, n in shapes.items()}
    elements = {f"{k}[{i}]": given[k][i] for k, n in shapes.items() for i in range(n or 0)}
    expected = np.array(evaluate(expr, given | elements), dtype=float)
    found = np.asarray(f(**given), dtype=float)
    same = found.ndim <= 1 and np.allclose(found, expected, rtol=1e-9, atol=0, equal_nan=True)
    return same, bool(np.all(np.isfinite(expected) & (expected != 0)))


def trace(f: Callable[..., Any], shapes: Mapping[str, int | None]) -> Expr | None:
    """The formula of `f`, or None if it has none.

    `shapes` gives None for a scalar, and the length of a vector parameter, whose elements become
    the symbols "name[i]". A function that combines a vector with an input, as in
    ``np.sum(A * np.exp(-E * t))``, is read as acting on one point at a time.
    """
    record = _Record()
    lengths = [n for n in shapes.values() if n is not None]
    with np.errstate(all="ignore"):
        # Any exception only means that there is no formula. If the function is at fault, it
        # raises again when it is called with the data.
        try:
            expr = _formula(f, shapes, record)
            if record.refused or not isinstance(expr, Expr):
                return None
            try:
                same, telling = _agrees(f, shapes, expr, max(lengths, default=0) + 3)
            except ValueError:  # the vectors do not broadcast against several points
                if record.added_axes or not lengths:
                    return None
                same, telling = _agrees(f, shapes, expr, None)
        except Exception:
            return None
    return expr if same and (telling or not record.added_axes) else None
