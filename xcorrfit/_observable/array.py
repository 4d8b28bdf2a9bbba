"""The duck array: values, and their sparse Jacobian against blocks of fluctuations.

Every operation is one rule, J_out = Σ (∂out/∂in) J_in, built from three steps in `jacobian`.
The tables that map NumPy's functions onto them are filled by the modules of `rules`.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy.sparse import csr_array

from xcorrfit._observable.advice import PLAIN, bypassed, no_conversion, unsupported
from xcorrfit._observable.rows import Rows
from xcorrfit._observable.sources import NO_COLUMNS, Columns

# NumPy function or ufunc -> rule. The entry under `np.ufunc` serves all other ufuncs.
RULES: dict[Any, Callable[..., Any]] = {}


def implements(*functions: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Register a rule for NumPy functions, or for ufuncs that are not elementwise."""

    def register(rule: Callable[..., Any]) -> Callable[..., Any]:
        RULES.update(dict.fromkeys(functions, rule))
        return rule

    return register


def _method(function: Callable[..., Any]) -> Callable[..., Any]:
    def method(self: Observable, *args: Any, **kwargs: Any) -> Any:
        return function(self, *args, **kwargs)

    return method


def _converter(convert: Callable[..., Any]) -> Callable[..., Any]:
    return lambda self, *args: convert(self._plain(), *args)


def applied(function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """Call the rule for `function`, and refuse the arguments that it does not know."""
    rule = RULES.get(function)
    if rule is None:
        raise unsupported(function)
    if kwargs.pop("out", None) is not None:
        raise unsupported(function, " with out=", "Assign its result instead.")
    try:
        return rule(*args, **kwargs)
    except TypeError:
        try:
            inspect.signature(rule).bind(*args, **kwargs)
        except TypeError as problem:
            raise unsupported(function, f" called this way ({problem})") from None
        raise


class Observable(NDArrayOperatorsMixin):
    """An array whose elements know how they depend on their sources.

    Row i of the Jacobian belongs to ``value.flat[i]``; it is complex where `value` is, and holds
    no column twice. Arrays are shared between observables and never written to, so no observable
    is a view of another.
    """

    __slots__ = ("_jacobian", "columns", "rows", "value")

    def __init__(self, value: Any, jacobian: csr_array | Rows, columns: Columns) -> None:
        self.value: np.ndarray = np.asarray(value)
        self.rows: Rows = jacobian if isinstance(jacobian, Rows) else Rows.of(jacobian)
        self.columns = columns
        self._jacobian: csr_array | None = None

    @classmethod
    def exact(cls, value: Any) -> Observable:
        """An observable as it is, and plain numbers as an observable without sources."""
        if isinstance(value, Observable):
            return value
        array = numbers_of(value).copy()
        return cls(array, Rows.empty(array.size), NO_COLUMNS)

    @property
    def jacobian(self) -> csr_array:
        """`rows` for SciPy: a copy, because SciPy sorts the arrays of a matrix in place."""
        if self._jacobian is None:
            self._jacobian = self.rows.matrix(self.columns.size, copy=True)
        return self._jacobian

    @property
    def uncertain(self) -> np.ndarray:
        """Which elements depend on a source."""
        return (self.rows.counts > 0).reshape(self.shape)

    def with_value(self, value: Any) -> Observable:
        """Other values with the same fluctuations."""
        return Observable(value, self.rows, self.columns)

    def become(self, other: Observable) -> None:
        Observable.__init__(self, other.value, other.rows, other.columns)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape

    @property
    def ndim(self) -> int:
        return self.value.ndim

    @property
    def size(self) -> int:
        return self.value.size

    @property
    def dtype(self) -> np.dtype:
        return self.value.dtype

    @property
    def nbytes(self) -> int:
        return self.value.nbytes + sum(array.nbytes for array in self.rows)

    @property
    def real(self) -> Observable:
        return np.real(self)  # type: ignore[return-value]

    @property
    def imag(self) -> Observable:
        return np.imag(self)  # type: ignore[return-value]

    @property
    def T(self) -> Observable:
        return self.transpose()

    @property
    def mT(self) -> Observable:
        return self.swapaxes(-1, -2)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if any(map(_wraps_arrays, inputs)):
            return NotImplemented
        return RULES[np.ufunc](ufunc, method, *inputs, **kwargs)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return applied(function, args, kwargs)

    def _rebind(self, other: Any) -> Any:
        """Make ``x += y`` mean ``x = x + y``, as for Python's numbers."""
        return NotImplemented

    __iadd__ = __isub__ = __imul__ = __itruediv__ = __imod__ = __ipow__ = __imatmul__ = _rebind

    def __getitem__(self, key: Any) -> Observable:
        return RULES["rearrange"](lambda array: array[key], self)

    def __setitem__(self, key: Any, new: Any) -> None:
        def assigned(array: np.ndarray, items: np.ndarray) -> np.ndarray:
            array[key] = items
            return array

        self.become(RULES["rearrange"](assigned, self, new))

    def __len__(self) -> int:
        return len(self.value)

    def __iter__(self) -> Iterator[Observable]:
        return (self[i] for i in range(len(self)))

    def __bool__(self) -> bool:
        return bool(self.value)

    def _plain(self) -> np.ndarray:
        """The values, if there are no sources to lose, as after `np.zeros_like`."""
        if self.columns.blocks:
            raise no_conversion()
        return self.value.copy()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self._plain(), dtype)

    __float__, __complex__, __int__ = map(_converter, (float, complex, int))
    item, tolist = _converter(np.ndarray.item), _converter(np.ndarray.tolist)

    def __round__(self, digits: int | None = None) -> NoReturn:
        raise unsupported(np.round)

    def __dask_tokenize__(self) -> NoReturn:
        """Keep out of dask's arrays, where an observable would pass for plain numbers."""
        raise bypassed("chunk")

    def copy(self, *args: Any, **kwargs: Any) -> Observable:
        return self.with_value(self.value)

    __copy__ = __deepcopy__ = copy

    def __reduce__(self) -> tuple[type, tuple]:
        from xcorrfit._observable.jacobian import pruned

        small = pruned(self)
        return Observable, (small.value, small.rows, small.columns)

    def astype(self, dtype: Any, **kwargs: Any) -> Observable:
        """Observables stay in double precision; real ones can become complex."""
        kind = np.dtype(dtype).kind
        if kind == "c":
            rows = self.rows.with_data(self.rows.data.astype(complex))
            return Observable(self.value.astype(complex), rows, self.columns)
        if kind != "f" or self.dtype.kind == "c":
            raise TypeError(
                f"Observables of {self.dtype} cannot become {np.dtype(dtype)}. {PLAIN}."
            )
        return self.copy()

    def reshape(self, *shape: Any, **kwargs: Any) -> Observable:
        return RULES[np.reshape](self, shape[0] if len(shape) == 1 else shape, **kwargs)

    def transpose(self, *axes: Any) -> Observable:
        return RULES[np.transpose](self, axes[0] if len(axes) == 1 else axes or None)

    ravel = flatten = _method(np.ravel)
    squeeze, swapaxes = _method(np.squeeze), _method(np.swapaxes)
    sum, mean, prod = _method(np.sum), _method(np.mean), _method(np.prod)
    min, max, cumsum = _method(np.min), _method(np.max), _method(np.cumsum)
    std, var, dot = _method(np.std), _method(np.var), _method(np.dot)
    argmin, argmax, argsort = _method(np.argmin), _method(np.argmax), _method(np.argsort)
    clip, round, cumprod = _method(np.clip), _method(np.round), _method(np.cumprod)
    take, repeat, searchsorted = _method(np.take), _method(np.repeat), _method(np.searchsorted)
    diagonal, trace = _method(np.diagonal), _method(np.trace)
    all, any, nonzero = _method(np.all), _method(np.any), _method(np.nonzero)
    conj = conjugate = _method(np.conjugate)

    def __repr__(self) -> str:
        from xcorrfit._observable.printing import array_text

        return array_text(self)

    def __format__(self, digits: str) -> str:
        from xcorrfit._observable.printing import array_text

        return array_text(self, digits)

    def _repr_inline_(self, max_width: int) -> str:
        from xcorrfit._observable.printing import inline_text

        return inline_text(self, max_width)


def _wraps_arrays(operand: Any) -> bool:
    """Whether `operand` is a container, such as a DataArray, that will unwrap itself."""
    if isinstance(operand, Observable | np.ndarray | np.generic):
        return False
    lazy = hasattr(operand, "__dask_graph__") and hasattr(operand, "__array_function__")
    return hasattr(operand, "__array_ufunc__") and not lazy  # a dask array is computed here


def value_of(operand: Any) -> Any:
    """The central values of an observable; anything else as it is."""
    return operand.value if isinstance(operand, Observable) else operand


def numbers_of(operand: Any) -> np.ndarray:
    """The central values of an observable, or plain numbers in double precision."""
    if isinstance(operand, Observable):
        return operand.value
    array = np.asarray(operand)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"Observables combine with numbers, not with {array.dtype} values.")
    array = array.astype(complex if array.dtype.kind == "c" else float, copy=False)
    if type(operand) is not np.ndarray and hasattr(operand, "filled"):  # masked means missing
        return np.where(operand.mask, np.nan, array)
    return array
