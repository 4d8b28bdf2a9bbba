"""Exact first and second derivatives of NumPy code, by hyper-dual numbers (Ramos §3).

A hyper-dual number is a + b ε₁ + c ε₂ + d ε₁ε₂ with ε₁² = ε₂² = 0. Its Taylor series ends, so

    f(x + ε₁ + ε₂) = f(x) + f′(x) (ε₁ + ε₂) + f″(x) ε₁ε₂

holds exactly, with no step size to choose.
"""

from __future__ import annotations

import functools
import inspect
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import ArrayLike

from xcorrfit._errors import XcorrfitError
from xcorrfit._observable.array import Observable
from xcorrfit._observable.composite_functions import COMPOSITE
from xcorrfit._observable.partials import FLAT, NOT_HOLOMORPHIC, partials

__all__ = ["HyperDual", "gradient", "hessian", "jacobian"]


def _part(index: int, doc: str) -> Any:
    def get(self: HyperDual) -> Any:
        return self._filled(index).copy()[()]

    return property(get, doc=doc)


class HyperDual(NDArrayOperatorsMixin):
    """An immutable array of numbers ``value + d1 ε₁ + d2 ε₂ + d12 ε₁ε₂``.

    Operators, NumPy's ufuncs and common array functions, and the common ufuncs of
    ``scipy.special`` carry the derivatives along. Comparisons look at the values. All else,
    `float` included, raises a TypeError. An element whose derivative is zero counts as constant,
    also where the function applied to it has an infinite slope.

    Parameters
    ----------
    value, d1, d2, d12 : array_like
        The four parts, which are broadcast against each other.

    Examples
    --------
    >>> from xcorrfit.hyperdual import HyperDual
    >>> HyperDual(2.0, d1=1, d2=1) ** 3
    HyperDual(8.0, d1=12.0, d2=12.0, d12=12.0)
    """

    __slots__ = ("_origin", "_parts")
    # None stands for a part that is zero throughout, which then costs nothing.
    _parts: tuple[Any, ...]
    # The call of `jacobian` or `hessian` that gives ε₁ and ε₂ their meaning.
    _origin: object

    def __init__(
        self, value: ArrayLike, d1: ArrayLike = 0, d2: ArrayLike = 0, d12: ArrayLike = 0
    ) -> None:
        given = [_floating(part) for part in (value, d1, d2, d12)]
        dtype = np.result_type(*given)
        first, *rest = (part.astype(dtype) for part in np.broadcast_arrays(*given))
        self._parts = (first, *(part if part.any() else None for part in rest))
        self._origin = None

    value = _part(0, "The ordinary part.")
    d1 = _part(1, "The derivative along the first direction.")
    d2 = _part(2, "The derivative along the second direction.")
    d12 = _part(3, "The mixed second derivative along both directions.")

    def _filled(self, index: int) -> np.ndarray:
        part = self._parts[index]
        return np.zeros_like(self._parts[0]) if part is None else part

    def __repr__(self) -> str:
        return f"HyperDual({self.value}, d1={self.d1}, d2={self.d2}, d12={self.d12})"

    def __len__(self) -> int:
        return len(self._parts[0])

    def __iter__(self) -> Iterator[HyperDual]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, key: Any) -> HyperDual:
        return _linear(lambda part: part[key], self)

    def __bool__(self) -> bool:
        return bool(self._parts[0])

    def __float__(self) -> NoReturn:
        raise TypeError(
            "A HyperDual cannot become a plain number, which would drop its derivatives. Use NumPy "
            "functions rather than math, np.stack rather than filling an array, or take .value."
        )

    __int__ = __complex__ = __float__

    def astype(self, dtype: Any, **options: Any) -> HyperDual:
        """The same numbers, real or complex; they stay in double precision.

        Examples
        --------
        >>> print(HyperDual(2.0, d1=1).astype(complex).d1)
        (1+0j)
        """
        if np.dtype(dtype).kind not in ("c", self.dtype.kind):
            self.__float__()
        return self * (1 + 0j) if np.dtype(dtype).kind != self.dtype.kind else self

    def _rebind(self, other: Any) -> Any:
        """Make ``x += y`` mean ``x = x + y``, as for Python's numbers."""
        return NotImplemented

    __iadd__ = __isub__ = __imul__ = __itruediv__ = __ifloordiv__ = _rebind
    __imod__ = __ipow__ = __imatmul__ = _rebind

    def __getattr__(self, name: str) -> Any:
        """NumPy's functions as attributes and methods; object arrays call ``.exp()`` and so on."""
        if name in ("shape", "ndim", "size", "dtype"):
            return getattr(self._parts[0], name)
        if name in ("T", "real", "imag"):
            return _linear(lambda part: getattr(part, name), self)
        if name in ("reshape", "transpose", "flatten"):
            return lambda *a, **k: _linear(lambda part: getattr(part, name)(*a, **k), self)
        function = vars(np).get(name)
        if callable(function) and (
            partials(function) or (function in _FUNCTIONS and hasattr(np.ndarray, name))
        ):
            return functools.partial(function, self)
        raise AttributeError(f"A HyperDual has no attribute {name!r}.")

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if dtype is not None and np.dtype(dtype) != object:
            self.__float__()
        elements = (self[index] for index in np.ndindex(self.shape))
        return np.fromiter(elements, object, self.size).reshape(self.shape)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if any(_is_foreign(item) for item in inputs):
            return NotImplemented
        if "out" in options:
            raise TypeError("A HyperDual cannot be written in place. Write y = y + x, not y += x.")
        if method != "__call__" or options:
            raise _unsupported(f"{ufunc.__name__}.{method} with options {list(options)}")
        if ufunc in FLAT:
            return ufunc(*(_lift(item)._parts[0] for item in inputs))
        if ufunc in _FUNCTIONS:
            return _FUNCTIONS[ufunc](*inputs)
        if ufunc in NOT_HOLOMORPHIC and self.dtype.kind == "c":
            if ufunc is np.conjugate:
                return _linear(ufunc, self)
            size = np.hypot(self.real, self.imag)
            return size if ufunc is np.absolute else self / size
        return _elementwise(ufunc, inputs)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function not in _FUNCTIONS:
            raise _unsupported(f"{function.__module__}.{function.__name__}")
        return _FUNCTIONS[function](*args, **options)


def gradient(f: Callable[[Any], Any], x: ArrayLike) -> np.ndarray:
    """The first derivatives of a function that returns one number.

    Parameters
    ----------
    f : callable
        Takes one array shaped like `x`, and is written with NumPy.
    x : array_like
        The point at which to differentiate.

    Returns
    -------
    ndarray
        ∂f/∂x, shaped like `x`.

    Examples
    --------
    >>> from xcorrfit import hyperdual
    >>> hyperdual.gradient(lambda p: p[0] * p[1] ** 2, [2, 3])
    array([ 9., 12.])
    """
    slopes = jacobian(f, x)
    if shape := slopes.shape[: slopes.ndim - np.ndim(x)]:
        raise XcorrfitError(f"The function returns shape {shape}, not one number. Use jacobian.")
    return slopes


def jacobian(f: Callable[[Any], Any], x: ArrayLike) -> np.ndarray:
    """The first derivatives of a function that returns an array or a list.

    Parameters
    ----------
    f, x
        As in `gradient`.

    Returns
    -------
    ndarray
        ∂f/∂x, with the axes of the result of `f` and then those of `x`.

    Examples
    --------
    >>> from xcorrfit import hyperdual
    >>> hyperdual.jacobian(lambda p: [p[0] * p[1], p[0] - p[1]], [2, 3])
    array([[ 3.,  2.],
           [ 1., -1.]])
    """
    point = _point(x)
    slopes = np.stack([_probe(f, point, i, None).d1 for i in range(point.size)], axis=-1)
    return slopes.reshape(slopes.shape[:-1] + point.shape)


def hessian(f: Callable[[Any], Any], x: ArrayLike) -> np.ndarray:
    """The second derivatives of a function.

    Parameters
    ----------
    f, x
        As in `gradient`, but `f` may return an array.

    Returns
    -------
    ndarray
        ∂²f/∂x∂x, with the axes of the result of `f` and then those of `x` twice.

    Examples
    --------
    >>> from xcorrfit import hyperdual
    >>> hyperdual.hessian(lambda p: p[0] * p[1] ** 2, [2, 3])
    array([[0., 6.],
           [6., 4.]])
    """
    point = _point(x)
    pairs = list(itertools.product(range(point.size), repeat=2))
    upper = {(i, j): _probe(f, point, i, j).d12 for i, j in pairs if i <= j}
    entries = np.stack([upper[min(pair), max(pair)] for pair in pairs], axis=-1)
    return entries.reshape(entries.shape[:-1] + 2 * point.shape)


def _point(x: ArrayLike) -> np.ndarray:
    point = _floating(x)
    if not point.size:
        raise XcorrfitError("x is empty. Give at least one number to differentiate by.")
    return point


def _probe(f: Callable[[Any], Any], point: np.ndarray, i: int, j: int | None) -> HyperDual:
    """`f` at `point`, with ε₁ added to element `i` and ε₂ to element `j`."""
    steps = (None if k is None else np.eye(1, point.size, k).reshape(point.shape) for k in (i, j))
    seed = _made([point, *steps, None], [])
    seed._origin = object()
    result = _lift(f(seed))
    return _made(result._parts, [seed, result])


def _unsupported(what: str) -> TypeError:
    return TypeError(f"HyperDual cannot differentiate {what}. Write it with simpler operations.")


def _is_foreign(item: Any) -> bool:
    return hasattr(item, "__array_ufunc__") and not isinstance(item, HyperDual | np.ndarray)


def _floating(item: Any) -> np.ndarray:
    array = np.asarray(item)
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"Expected plain numbers, not this {type(item).__name__}. "
            "Derivatives cannot be nested; use hessian for second derivatives."
        )
    return array.astype(np.promote_types(array.dtype, float), copy=False)


def _made(parts: Sequence[Any], operands: Sequence[HyperDual]) -> HyperDual:
    """The result of an operation on `operands`. Parts that are observables stay so."""
    origins = {item._origin for item in operands} - {None}
    if len(origins) > 1:
        raise TypeError("Derivatives cannot be nested; use hessian for second derivatives.")
    result, shape = object.__new__(HyperDual), np.shape(parts[0])
    arrays = (p if p is None or isinstance(p, Observable) else np.asarray(p) for p in parts)
    result._parts = tuple(
        part if part is None or part.shape == shape else np.broadcast_to(part, shape)
        for part in arrays
    )
    result._origin = origins.pop() if origins else None
    return result


def _lift(item: Any) -> HyperDual:
    """Numbers, or lists and object arrays that hold hyper-dual ones, as one HyperDual."""
    if isinstance(item, HyperDual):
        return item
    if isinstance(item, list | tuple) and item:
        return _jointly_linear(np.stack, item)
    array = np.asarray(item)
    if array.dtype == object and (array.ndim or array.item() is not item):
        return _lift(array.tolist())
    if array.dtype.kind not in "biufc":
        raise TypeError(f"Expected numbers or a HyperDual, not {item!r}.")
    return _made([_floating(array).copy(), None, None, None], [])


def _total(terms: Sequence[Any]) -> Any:
    present = [term for term in terms if term is not None]
    return functools.reduce(np.add, present) if present else None


def _scaled(slope: Any, change: Any) -> Any:
    """slope × change, where no change stays none even at an infinite slope."""
    if slope is None or change is None:
        return None
    product = slope * change
    return product if np.isfinite(product).all() else np.where(change == 0, 0, product)


def _elementwise(ufunc: Any, inputs: Sequence[Any]) -> HyperDual:
    """The chain rule. Second derivatives are the first derivatives of the table's rows."""
    row = partials(ufunc)
    if row is None:
        raise _unsupported(ufunc.__name__)
    items = [_lift(item) for item in inputs]
    varying = [i for i, x in enumerate(items) if any(part is not None for part in x._parts[1:])]
    if any(row[i] is None for i in varying):
        raise _unsupported(f"{ufunc.__name__} by its order or other fixed argument")
    # An order stays as it was given, since it may have to be an integer.
    points = [
        item._parts[0] if rule or isinstance(given, HyperDual) else np.asarray(given)
        for rule, given, item in zip(row, inputs, items, strict=True)
    ]
    value = ufunc(*points)
    rules: list[tuple[Any, Any]] = [(row[i], items[i]._parts) for i in varying]
    with np.errstate(all="ignore"):
        slopes = [(rule(*points, value), parts) for rule, parts in rules]
        d1, d2, d12 = (_total([_scaled(s, parts[k]) for s, parts in slopes]) for k in (1, 2, 3))
        if d1 is not None and d2 is not None:
            moved = [
                point if change is None else _made([point, change, None, None], [])
                for point, change in zip(
                    [*points, value], [*(x._parts[2] for x in items), d2], strict=True
                )
            ]
            bends = [_scaled(_lift(rule(*moved))._parts[1], parts[1]) for rule, parts in rules]
            d12 = _total([d12, *bends])
    return _made([value, d1, d2, d12], items)


def _linear(function: Callable[[Any], Any], item: HyperDual) -> HyperDual:
    return _made([None if part is None else function(part) for part in item._parts], [item])


def _jointly_linear(function: Callable[[list[Any]], Any], operands: Any) -> HyperDual:
    items = [_lift(item) for item in operands]
    parts = [
        function([item._filled(k) for item in items])
        if k == 0 or any(item._parts[k] is not None for item in items)
        else None
        for k in range(4)
    ]
    return _made(parts, items)


def _product(function: Callable[..., Any], operands: Sequence[Any]) -> HyperDual:
    """The product rule, for a function that is linear in each operand."""
    items = [_lift(item) for item in operands]

    def term(chosen: dict[int, int]) -> Any:
        factors = [item._parts[chosen.get(i, 0)] for i, item in enumerate(items)]
        return None if any(factor is None for factor in factors) else function(*factors)

    d1, d2, d12 = ([term({i: k}) for i in range(len(items))] for k in (1, 2, 3))
    mixed = [term({i: 1, j: 2}) for i, j in itertools.permutations(range(len(items)), 2)]
    return _made([term({}), _total(d1), _total(d2), _total(d12 + mixed)], items)


def _solve(a: Any, b: Any) -> HyperDual:
    """Each round of iterative refinement makes one more order in ε exact."""
    a, b = _lift(a), _lift(b)
    if b.ndim == 1:
        return _solve(a, b[:, None])[..., 0]
    approximate = functools.partial(np.linalg.solve, a.value)
    x = _linear(approximate, b)
    for _ in range(2):
        x = x + _linear(approximate, b - a @ x)
    return x


def _check_options(function: Any, options: dict[str, Any]) -> None:
    """Refuse the arguments that would make a linear function something else."""
    for name, given in options.items():
        spoils = name in ("out", "dtype", "initial", "prepend", "append", "returned")
        if (spoils and given is not None) or _holds(given):
            raise _unsupported(f"{function.__name__} with this {name}")


def _holds(item: Any) -> bool:
    return any(isinstance(entry, HyperDual) for entry in np.asarray(item, dtype=object).flat)


def _linear_in_first(function: Any, first: Any, *args: Any, **options: Any) -> HyperDual:
    if args or options:
        _, *named = inspect.signature(function).bind(first, *args, **options).arguments.items()
        _check_options(function, dict(named))
    return _linear(lambda part: function(part, *args, **options), _lift(first))


def _join(function: Any, operands: Any, axis: Any = 0) -> HyperDual:
    options = {} if axis == 0 else {"axis": axis}
    return _jointly_linear(functools.partial(function, **options), operands)


def _bilinear(function: Any, a: Any, b: Any, *args: Any, **options: Any) -> HyperDual:
    _check_options(function, options | ({"out": args[0]} if args and function in _OUT else {}))
    return _product(lambda u, v: function(u, v, *args, **options), [a, b])


def _nanmean(a: Any, axis: Any = None, dtype: Any = None, keepdims: bool = False) -> HyperDual:
    count = np.sum(~np.isnan(a), axis, keepdims=keepdims)
    return np.nansum(a, axis, dtype, keepdims=keepdims) / np.where(count > 0, count, np.nan)


def _without_nan(function: Any, a: Any, axis: Any = None, dtype: Any = None, **options: Any) -> Any:
    """The functions that skip NaN, which xarray calls by default, where there is none to skip."""
    _check_options(function, {"dtype": dtype, "out": options.pop("out", None)})
    if np.isnan(a).any():
        raise _unsupported(f"nan{function.__name__} of data that hold NaN")
    return function(a, axis, **options)


def _pad(a: Any, pad_width: Any, mode: str = "constant", constant_values: Any = 0) -> Any:
    if mode != "constant" or np.ndim(constant_values):
        raise _unsupported("pad with anything but one constant")
    inside = np.pad(np.ones(a.shape, bool), pad_width)
    return np.where(inside, _linear(lambda part: np.pad(part, pad_width), a), constant_values)


def _on_values(function: Any, *args: Any, **options: Any) -> Any:
    return function(*(x._parts[0] if isinstance(x, HyperDual) else x for x in args), **options)


def _rules(rule: Callable[..., Any], names: str) -> dict[Any, Callable[..., Any]]:
    return {vars(np)[name]: functools.partial(rule, vars(np)[name]) for name in names.split()}


_OUT = (np.dot, np.outer)  # Their third argument is `out`.
_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    **_rules(
        _linear_in_first,
        "sum mean average cumsum diff trapezoid trace real imag copy reshape ravel transpose "
        "swapaxes moveaxis squeeze expand_dims broadcast_to atleast_1d atleast_2d roll flip take "
        "take_along_axis repeat tile diag diagonal tril triu",
    ),
    **_rules(_join, "stack concatenate hstack vstack column_stack"),
    **_rules(_bilinear, "dot matmul vecdot inner outer tensordot kron cross convolve"),
    **_rules(_on_values, "shape ndim size argmin argmax argsort isclose allclose iscomplexobj"),
    **_rules(_on_values, "result_type"),
    **COMPOSITE,
    np.zeros_like: lambda a, dtype=None: HyperDual(np.zeros(a.shape, dtype or a.dtype)),
    np.ones_like: lambda a, dtype=None: HyperDual(np.ones(a.shape, dtype or a.dtype)),
    np.full_like: lambda a, fill, dtype=None: np.full(a.shape, fill, dtype or a.dtype),
    np.nansum: lambda a, *args, **options: np.sum(np.where(np.isnan(a), 0, a), *args, **options),
    np.nanmean: _nanmean,
    **{
        vars(np)[f"nan{name}"]: functools.partial(_without_nan, vars(np)[name])
        for name in ("max", "min", "prod", "std", "var", "cumsum", "cumprod")
    },
    np.pad: _pad,
    np.where: lambda condition, a, b: _jointly_linear(
        lambda pair: np.where(_lift(condition).value, *pair), [a, b]
    ),
    np.einsum: lambda subscripts, *operands, optimize=False: _product(
        functools.partial(np.einsum, subscripts, optimize=optimize), operands
    ),
    np.linalg.solve: _solve,
    np.linalg.inv: lambda a: _solve(a, np.eye(a.shape[-1])),
}
