"""Arrays that cost nothing to index, and arithmetic on four numbers at once.

numba's arrays carry strides and wrap negative indices, and its vectorised loops pay off only from
some dozens of elements. On the short rows of a fit that is most of the time, both to compile and
to run. A *view* is a pointer and a shape: it takes integers from 0 up, of which the last may be a
slice without a step, and checks nothing. The Python body of each function says what it means.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    lower_builtin,
    make_attribute_wrapper,
    models,
    register_model,
    type_callable,
)

_DOUBLES = ir.VectorType(ir.DoubleType(), 4)
_INTEGERS = ir.VectorType(ir.IntType(64), 4)
_TUPLE: Any = types.BaseTuple
_IN_ORDER = ("contract",)  # an instruction that has a flag is spared "reassoc"


class _View(types.Type):
    def __init__(self, dtype: Any, ndim: int) -> None:
        self.dtype, self.ndim = dtype, ndim
        super().__init__(f"view({dtype}, {ndim})")


class _Four(types.Type):
    """Four float64 in a vector register."""


_FOUR = _Four("four")


@register_model(_View)
class _ViewModel(models.StructModel):
    def __init__(self, manager: Any, kind: _View) -> None:
        shape = types.UniTuple(types.intp, kind.ndim)
        super().__init__(manager, kind, [("data", types.CPointer(kind.dtype)), ("shape", shape)])


@register_model(_Four)
class _FourModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Four) -> None:
        super().__init__(manager, kind, _DOUBLES)


make_attribute_wrapper(_View, "data", "data")
make_attribute_wrapper(_View, "shape", "shape")


def _builtin(function: Any, typer: Callable[..., Any], *patterns: tuple[Any, ...]) -> Any:
    """Register the code that `function` compiles to. `typer` gives its type, or else None."""

    def register(emit: Callable[..., Any]) -> Callable[..., Any]:
        type_callable(function)(lambda context: typer)
        for pattern in patterns:
            lower_builtin(function, *pattern)(emit)
        return emit

    return register


def _parts(builder: Any, value: Any) -> tuple[Any, list[Any]]:
    # Loops over views are vectorised by hand, and short. Unrolling them would only cost time.
    builder.function.attributes.add("optsize")
    shape = cgutils.unpack_tuple(builder, builder.extract_value(value, 1))
    return builder.extract_value(value, 0), shape


def _joined(builder: Any, data: Any, shape: list[Any]) -> Any:
    return cgutils.make_anonymous_struct(builder, [data, cgutils.pack_array(builder, shape)])


def padded(length: int) -> int:
    """The next multiple of four."""
    return -(-length // 4) * 4


def _aligned(make: Callable[[int], np.ndarray], *shape: int) -> np.ndarray:
    """An array that starts on a cache line, so that no group of four lies across two."""
    memory = make(math.prod(shape) + 8)
    skip = -memory.ctypes.data % 64 // 8
    return memory[skip : skip - 8].reshape(shape)


aligned_zeros = functools.partial(_aligned, np.zeros)
aligned_empty = functools.partial(_aligned, np.empty)


def view(x: Any) -> Any:
    """A C-contiguous array as a view, or a tuple with views in place of its arrays."""
    return x


def _viewed(kind: Any) -> Any:
    if isinstance(kind, _TUPLE):
        members = [_viewed(member) for member in kind]
        python_class = getattr(kind, "instance_class", None)
        return None if None in members else types.BaseTuple.from_types(members, python_class)
    if isinstance(kind, types.Array):
        return _View(kind.dtype, kind.ndim) if kind.layout == "C" else None
    return kind


@_builtin(view, _viewed, (types.Any,))
def _view(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    def convert(kind: Any, value: Any) -> Any:
        if isinstance(kind, _TUPLE):
            members = map(convert, kind, cgutils.unpack_tuple(builder, value, len(kind)))
            return context.make_tuple(builder, _viewed(kind), list(members))
        if isinstance(kind, types.Array):
            array = context.make_array(kind)(context, builder, value)
            return _joined(builder, array.data, cgutils.unpack_tuple(builder, array.shape))
        return value

    return convert(signature.args[0], args[0])


def _item(x: Any, key: Any) -> Any:
    keys = list(key) if isinstance(key, _TUPLE) else [key]
    if not isinstance(x, _View) or not 0 < len(keys) <= x.ndim:
        return None
    integers = keys[:-1] if types.unliteral(keys[-1]) == types.slice2_type else keys
    if not all(isinstance(index, types.Integer) for index in integers):
        return None
    return _View(x.dtype, x.ndim - len(integers)) if len(integers) < x.ndim else x.dtype


def _locate(context: Any, builder: Any, signature: Any, args: Any) -> tuple[Any, list[Any]]:
    """The address and the shape of ``x[key]``."""
    (data, shape), key = _parts(builder, args[0]), signature.args[1]
    keys = [(key, args[1])]
    if isinstance(key, _TUPLE):
        keys = list(zip(key, cgutils.unpack_tuple(builder, args[1]), strict=True))
    for kind, index in keys:
        length, *shape = shape
        below = shape
        if isinstance(kind, types.Integer):
            offset = context.cast(builder, index, kind, types.intp)
        else:
            offset, stop = builder.extract_value(index, 0), builder.extract_value(index, 1)
            stop = builder.select(builder.icmp_signed("<", stop, length), stop, length)
            shape = [builder.sub(stop, offset), *below]
        for extent in below:
            offset = builder.mul(offset, extent)
        data = builder.gep(data, [offset], inbounds=True)
    return data, shape


@_builtin(operator.getitem, _item, (_View, types.Any))
def _get(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data, shape = _locate(context, builder, signature, args)
    return _joined(builder, data, shape) if shape else builder.load(data, align=8)


def _stored(x: Any, key: Any, value: Any) -> Any:
    return types.none if isinstance(_item(x, key), types.Number | _Four) else None


@_builtin(operator.setitem, _stored, (_View, types.Any, types.Any))
def _set(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    dtype, kind = signature.args[0].dtype, signature.args[2]
    if dtype == _FOUR:
        value = _spread(context, builder, kind, args[2])
    else:
        value = context.cast(builder, args[2], kind, dtype)
    builder.store(value, _locate(context, builder, signature, args)[0], align=8)
    return context.get_dummy_value()


@_builtin(len, lambda x: types.intp if isinstance(x, _View) else None, (_View,))
def _length(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return _parts(builder, args[0])[1][0]


def prefetch(x: Any, index: int) -> None:
    """Start to bring ``x[index]`` into the cache. The index may lie outside."""


@_builtin(prefetch, lambda x, index: types.none, (_View, types.Integer))
def _prefetch(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    address = builder.gep(_parts(builder, args[0])[0], [args[1]])
    hints = [cgutils.int32_t(hint) for hint in (0, 2, 1)]  # to read, in level 2, data
    pointer = builder.bitcast(address, cgutils.voidptr_t)
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, *hints)
    return context.get_dummy_value()


def _call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def fours(x: Any) -> Any:
    """A view of float64 in groups of four along its last axis, without the remainder.

    A matrix must have no remainder. Groups take ``+ - * /``, also with a number on the right.
    """
    return x[..., : x.shape[-1] // 4 * 4].reshape(*x.shape[:-1], x.shape[-1] // 4, 4)


def _grouped(x: Any) -> Any:
    return _View(_FOUR, x.ndim) if isinstance(x, _View) and x.dtype == types.float64 else None


@_builtin(fours, _grouped, (_View,))
def _fours(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data, shape = _parts(builder, args[0])
    shape[-1] = builder.ashr(shape[-1], shape[-1].type(2))
    return _joined(builder, builder.bitcast(data, _DOUBLES.as_pointer()), shape)


def _spread(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if kind == _FOUR:
        return value
    number, vector = context.cast(builder, value, kind, types.float64), _DOUBLES(ir.Undefined)
    for lane in range(4):
        vector = builder.insert_element(vector, number, cgutils.int32_t(lane))
    return vector


def four(x: float) -> Any:
    """A group of four equal numbers."""
    return np.full(4, x)


@_builtin(four, lambda x: _FOUR, (types.Number,))
def _four(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return _spread(context, builder, signature.args[0], args[0])


def gather(x: Any, start: int, step: int) -> Any:
    """The group of the numbers that lie `step` apart in `x`, from `start` on."""
    return x[start + step * np.arange(4)]


@_builtin(gather, lambda x, start, step: _FOUR, (_View, types.intp, types.intp))
def _gather(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    address, vector = builder.gep(_parts(builder, args[0])[0], [args[1]]), _DOUBLES(ir.Undefined)
    for lane in range(4):
        vector = builder.insert_element(vector, builder.load(address), cgutils.int32_t(lane))
        address = builder.gep(address, [args[2]])
    return vector


def transposed(a: Any, b: Any, c: Any, d: Any) -> tuple[Any, ...]:
    """The columns of the matrix whose rows are four groups."""
    return tuple(np.transpose([a, b, c, d]))


@_builtin(transposed, lambda a, b, c, d: types.UniTuple(_FOUR, 4), (_Four,) * 4)
def _transposed(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    def mixed(x: Any, y: Any, *choices: list[int]) -> list[Any]:
        kind = ir.VectorType(cgutils.int32_t, 4)
        return [builder.shuffle_vector(x, y, kind(lanes)) for lanes in choices]

    upper, lower = (mixed(*args[i : i + 2], [0, 4, 2, 6], [1, 5, 3, 7]) for i in (0, 2))
    even, odd = (mixed(upper[i], lower[i], [0, 1, 4, 5], [2, 3, 6, 7]) for i in (0, 1))
    return context.make_tuple(builder, signature.return_type, [even[0], odd[0], even[1], odd[1]])


def _arithmetic(name: str, instruction: str) -> None:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        right = _spread(context, builder, signature.args[1], args[1])
        return getattr(builder, instruction)(args[0], right, flags=_IN_ORDER)

    for function in (getattr(operator, name), getattr(operator, f"i{name}")):
        _builtin(function, lambda a, b: a if a == _FOUR else None, (_Four, types.Any))(emit)


for _names in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _arithmetic(*_names)


def total(x: Any) -> float:
    """The sum of a group."""
    return (x[0] + x[2]) + (x[1] + x[3])


@_builtin(total, lambda x: types.float64, (_Four,))
def _total(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    x = args[0]
    for lanes in ([2, 3, 0, 1], [1, 0, 3, 2]):
        swapped = builder.shuffle_vector(x, x, ir.VectorType(cgutils.int32_t, 4)(lanes))
        x = builder.fadd(x, swapped, flags=_IN_ORDER)
    return builder.extract_element(x, cgutils.int32_t(0))


def times(a: Any, b: Any) -> Any:
    """The product of two numbers or two groups, in which zero beats infinity and NaN."""
    return np.where((a == 0) | (b == 0), 0.0, a * b)[()]


@_builtin(times, lambda a, b: a if a == b else None, (_Four, _Four), (types.Float, types.Float))
def _times(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    zero = args[0].type(None)
    vanishes = builder.or_(*(builder.fcmp_ordered("==", x, zero) for x in args))
    return builder.select(vanishes, zero, builder.fmul(*args))


def exp(x: Any) -> Any:
    """The exponential of a group, to one unit in the last place."""
    return np.exp(x)


@_builtin(exp, lambda x: _FOUR, (_Four,))
def _exp(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """2^k times the Taylor series of the rest; 2^k is applied in halves, which cannot overflow."""

    def fused(a: Any, b: Any, c: Any) -> Any:
        a, b, c = (_DOUBLES([y] * 4) if isinstance(y, float) else y for y in (a, b, c))
        return builder.fadd(builder.fmul(a, b, flags=_IN_ORDER), c, flags=_IN_ORDER)

    def rounded(y: Any, factor: float) -> Any:
        return _call(builder, "llvm.floor.v4f64", _DOUBLES, fused(y, factor, 0.5))

    x = args[0]
    for beyond, limit in ((">", _DOUBLES([710.0] * 4)), ("<", _DOUBLES([-746.0] * 4))):
        x = builder.select(builder.fcmp_ordered(beyond, x, limit), limit, x)
    k = rounded(x, 1 / math.log(2))
    rest = fused(k, -1.9082149292705877e-10, fused(k, -0.6931471803691238, x))  # ln 2, in two parts
    # Estrin's scheme for the orders from 2 up keeps the chain of dependent operations short.
    terms: list[Any] = [1 / math.factorial(order) for order in range(2, 14)]
    square, power = builder.fmul(rest, rest, flags=_IN_ORDER), rest
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms = [fused(high, power, low) for low, high in pairs] + terms[len(terms) & -2 :]
        power = builder.fmul(power, power, flags=_IN_ORDER)
    series = fused(fused(terms[0], square, rest), 1.0, 1.0)
    half = rounded(k, 0.5)
    for power in (half, fused(half, -1.0, k)):
        bits = builder.bitcast(fused(power, 1.0, 2.0**52 + 1023), _INTEGERS)
        scale = builder.bitcast(builder.shl(bits, _INTEGERS([52] * 4)), _DOUBLES)
        series = builder.fmul(series, scale, flags=_IN_ORDER)
    return series
