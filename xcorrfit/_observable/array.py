"""The duck array: values, and their sparse Jacobian against blocks of fluctuations.

Every operation is one rule, J_out = Σ (∂out/∂in) J_in, built from three steps in `jacobian`.
The tables that map NumPy's functions onto them are filled by the modules of `rules`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy.sparse import csr_array

from xcorrfit._observable.sources import NO_COLUMNS, Columns

# NumPy function or ufunc -> rule. The entry under `np.ufunc` serves all other ufuncs.
RULES: dict[Any, Callable[..., Any]] = {}
# NumPy function -> what to use instead.
ADVICE: dict[Any, str] = {}

_PLAIN = "Use .mc.value for the plain values and .mc.error() for their errors"


def implements(*functions: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Register a rule for NumPy functions, or for ufuncs that are not elementwise."""

    def register(rule: Callable[..., Any]) -> Callable[..., Any]:
        RULES.update(dict.fromkeys(functions, rule))
        return rule

    return register


def unsupported(function: Any, detail: str = "") -> TypeError:
    advice = ADVICE.get(function, f"Write it with other operations. {_PLAIN}.")
    return TypeError(f"{function.__name__}{detail} cannot propagate errors. {advice}")


def _method(function: Callable[..., Any]) -> Callable[..., Any]:
    def method(self: Observable, *args: Any, **kwargs: Any) -> Any:
        return function(self, *args, **kwargs)

    return method


class Observable(NDArrayOperatorsMixin):
    """An array whose elements know how they depend on their sources.

    Row i of `jacobian` belongs to ``value.flat[i]``; it is complex where `value` is, and holds
    no column twice. Arrays are shared between observables and never written to.
    """

    __slots__ = ("columns", "jacobian", "value")

    def __init__(self, value: Any, jacobian: csr_array, columns: Columns) -> None:
        self.value: np.ndarray = np.asarray(value)
        self.jacobian = jacobian
        self.columns = columns

    @classmethod
    def exact(cls, value: Any) -> Observable:
        """An observable as it is, and plain numbers as an observable without sources."""
        if isinstance(value, Observable):
            return value
        array = np.asarray(value)
        if array.dtype.kind not in "biufc":
            raise TypeError(f"Observables combine with numbers, not with {array.dtype} values.")
        array = array.astype(complex if array.dtype.kind == "c" else float)
        return cls(array, csr_array((array.size, 0)), NO_COLUMNS)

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
        return self.value.nbytes + self.jacobian.data.nbytes + self.jacobian.indices.nbytes

    @property
    def real(self) -> Observable:
        return np.real(self)  # type: ignore[return-value]

    @property
    def imag(self) -> Observable:
        return np.imag(self)  # type: ignore[return-value]

    @property
    def T(self) -> Observable:
        return self.transpose()

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if any(_wraps_arrays(operand) for operand in inputs):
            return NotImplemented
        return RULES[np.ufunc](ufunc, method, *inputs, **kwargs)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function not in RULES:
            raise unsupported(function)
        return RULES[function](*args, **kwargs)

    def __getitem__(self, key: Any) -> Observable:
        return RULES["rearrange"](lambda array: array[key], self)

    def __setitem__(self, key: Any, new: Any) -> None:
        def assigned(array: np.ndarray, items: np.ndarray) -> np.ndarray:
            array = array.astype(np.result_type(array, items))
            array[key] = items
            return array

        result = RULES["rearrange"](assigned, self, new)
        self.value, self.jacobian, self.columns = result.value, result.jacobian, result.columns

    def __len__(self) -> int:
        return len(self.value)

    def __iter__(self) -> Iterator[Observable]:
        return (self[i] for i in range(len(self)))

    def __bool__(self) -> bool:
        return bool(self.value)

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError(
            f"Converting observables to plain numbers would drop their errors. {_PLAIN}, "
            ".mc.to_netcdf(path) to save them, and .mc.interp to interpolate."
        )

    __array__ = __float__ = __complex__ = __int__ = item = tolist = _refuse

    def copy(self, *args: Any) -> Observable:
        return Observable(self.value, self.jacobian, self.columns)

    __copy__ = __deepcopy__ = copy

    def __reduce__(self) -> tuple[type, tuple]:
        from xcorrfit._observable.jacobian import pruned

        small = pruned(self)
        return Observable, (small.value, small.jacobian, small.columns)

    def astype(self, dtype: Any, **kwargs: Any) -> Observable:
        """Observables stay in double precision; real ones can become complex."""
        kind = np.dtype(dtype).kind
        if kind == "c":
            return Observable(self.value.astype(complex), self.jacobian * (1 + 0j), self.columns)
        if kind != "f" or self.dtype.kind == "c":
            raise TypeError(
                f"Observables of {self.dtype} cannot become {np.dtype(dtype)}. {_PLAIN}."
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
    clip, round = _method(np.clip), _method(np.round)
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
    return not isinstance(operand, Observable | np.ndarray | np.generic) and hasattr(
        operand, "__array_ufunc__"
    )


def value_of(operand: Any) -> Any:
    """The central values of an observable; anything else as it is."""
    return operand.value if isinstance(operand, Observable) else operand
