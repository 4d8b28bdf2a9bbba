"""Formulas as immutable graphs.

Operations carry the names of NumPy's ufuncs. Equal formulas are one object, so ``==`` and
hashing take no time and common subexpressions are shared. Nothing here recurses, since a sum of
many terms is a very deep graph.
"""

from __future__ import annotations

import functools
import math
import numbers
import threading
import weakref
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NoReturn

import numpy as np
import xarray as xr

from xcorrfit._errors import ModelError, suggestion

_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_UNARY = (
    *("negative", "exp", "log", "log10", "log2", "log1p", "expm1", "sqrt", "square", "absolute"),
    *("sign", "floor", "erf", "erfc", "alt", "logical_not"),
    *_TRIGONOMETRIC,
    *(f"arc{name}" for name in _TRIGONOMETRIC),
)

# How tightly the parts of a formula bind, loosest first.
OR, AND, NOT, COMPARISON, SUM, PRODUCT, SIGN, POWER, ATOM = range(9)
INFIX = {
    "logical_or": ("or", OR),
    "logical_and": ("and", AND),
    "less": ("<", COMPARISON),
    "less_equal": ("<=", COMPARISON),
    "greater": (">", COMPARISON),
    "greater_equal": (">=", COMPARISON),
    "equal": ("==", COMPARISON),
    "not_equal": ("!=", COMPARISON),
    "add": ("+", SUM),
    "subtract": ("-", SUM),
    "multiply": ("*", PRODUCT),
    "divide": ("/", PRODUCT),
    "floor_divide": ("//", PRODUCT),
    "remainder": ("%", PRODUCT),
    "power": ("**", POWER),
}
LOGICAL = {"logical_not", *(op for op, (_, level) in INFIX.items() if level <= COMPARISON)}

# Functions that are written in terms of the others.
_COMPOSITES: dict[str, Callable[..., Expr]] = {
    "positive": lambda x: x,
    "reciprocal": lambda x: 1 / x,
    "exp2": lambda x: 2**x,
    "ceil": lambda x: apply("negative", apply("floor", -x)),
    "trunc": lambda x: apply("multiply", apply("sign", x), apply("floor", abs(x))),
    "hypot": lambda x, y: apply("sqrt", x * x + y * y),
    "heaviside": lambda x, at_zero: apply("where", apply("equal", x, 0), at_zero, x > 0),
}
_ARITY = {
    **dict.fromkeys(_UNARY, 1),
    **dict.fromkeys([*INFIX, "arctan2", "minimum", "maximum"], 2),
    **{name: rule.__code__.co_argcount for name, rule in _COMPOSITES.items()},
    "where": 3,
}
_ALIASES = {
    **{sign: op for op, (sign, _) in INFIX.items()},
    **{f"a{name}": f"arc{name}" for name in (*_TRIGONOMETRIC, "tan2")},
    "abs": "absolute",
    "fabs": "absolute",
    "sqr": "square",
    "ln": "log",
    "mod": "remainder",
    "min": "minimum",
    "max": "maximum",
    "pow": "power",
    "float_power": "power",
    "^": "power",
    "bitwise_and": "logical_and",
    "bitwise_or": "logical_or",
    "invert": "logical_not",
}
FUNCTIONS = frozenset(name for name in (*_ARITY, *_ALIASES) if name.isidentifier()) - {"and", "or"}


def _operator(op: str, reflected: bool = False) -> Callable[..., Expr]:
    def method(self: Expr, *others: Any) -> Expr:
        if not all(isinstance(other, Expr | numbers.Real) for other in others):
            return NotImplemented  # type: ignore[no-any-return]
        return apply(op, *others, self) if reflected else apply(op, self, *others)

    return method


class Expr:
    """An operation `op` on `args`, or a "symbol", "constant" or "string" with its `value`.

    ``==`` tells whether two formulas are the same; ``apply("equal", a, b)`` builds the condition.
    """

    __slots__ = ("__weakref__", "args", "op", "value")
    op: str
    args: tuple[Expr, ...]
    value: Any

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", True)
    __floordiv__, __rfloordiv__ = _operator("floor_divide"), _operator("floor_divide", True)
    __mod__, __rmod__ = _operator("remainder"), _operator("remainder", True)
    __pow__, __rpow__ = _operator("power"), _operator("power", True)
    __lt__, __le__ = _operator("less"), _operator("less_equal")
    __gt__, __ge__ = _operator("greater"), _operator("greater_equal")
    __and__, __or__ = _operator("logical_and"), _operator("logical_or")
    __neg__, __pos__ = _operator("negative"), _operator("positive")
    __abs__, __invert__ = _operator("absolute"), _operator("logical_not")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        scalars: list[Any] = [x[()] if isinstance(x, np.ndarray) else x for x in inputs]
        known = method == "__call__" and not options and ufunc.__name__ in FUNCTIONS
        if known and all(isinstance(x, Expr | numbers.Real) for x in scalars):
            return apply(ufunc.__name__, *scalars)
        return NotImplemented

    def __bool__(self) -> NoReturn:
        raise TypeError("A formula is neither true nor false. Use where(condition, a, b).")

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("A formula cannot be changed.")

    def __reduce__(self) -> tuple[Any, ...]:
        from xcorrfit.models._parser import parse

        return parse, (to_text(self),)

    def __repr__(self) -> str:
        return f"Expr({to_text(self)!r})"


_NODES: weakref.WeakValueDictionary[tuple[Any, ...], Expr] = weakref.WeakValueDictionary()
_NODES_LOCK = threading.RLock()


def _node(op: str, args: tuple[Expr, ...], value: Any = None) -> Expr:
    # A node keeps its arguments alive, so their ids are unique. repr tells 0.0 from -0.0.
    key = (op, repr(value), *map(id, args))
    with _NODES_LOCK:
        node = _NODES.get(key)
        if node is None:
            node = Expr()
            for name, content in (("op", op), ("args", args), ("value", value)):
                object.__setattr__(node, name, content)
            _NODES[key] = node
    return node


def symbol(name: str) -> Expr:
    """An input or a parameter."""
    return _node("symbol", (), str(name))


def constant(x: float) -> Expr:
    """A number."""
    return _node("constant", (), float(x))


def string(text: str) -> Expr:
    """A label, to compare a coordinate with."""
    return _node("string", (), str(text))


def _as_expr(x: Expr | float) -> Expr:
    return x if isinstance(x, Expr) else constant(x)


def apply(op_name: str, *args: Expr | float) -> Expr:
    """The function or operator `op_name` of `args`."""
    op = _ALIASES.get(op_name, op_name)
    if op not in _ARITY:
        hint = suggestion(op_name, sorted(FUNCTIONS))
        raise ModelError(f"There is no function {op_name!r}. {hint}")
    if len(args) != _ARITY[op]:
        plural = "s" * (_ARITY[op] > 1)
        raise ModelError(f"{op_name!r} takes {_ARITY[op]} argument{plural}, not {len(args)}.")
    operands = tuple(map(_as_expr, args))
    for operand in operands:
        if operand.op == "string" and op not in ("equal", "not_equal"):
            raise ModelError(
                f"The label {operand.value!r} can only be compared, with == or !=. "
                "If it is a name, put it in `backquotes`."
            )
    if op in _COMPOSITES:
        return _COMPOSITES[op](*operands)
    if op == "negative" and operands[0].op == "constant":
        return constant(-operands[0].value)
    return _node(op, operands)


@functools.lru_cache(maxsize=512)
def nodes(expr: Expr) -> tuple[Expr, ...]:
    """Each node once, after its arguments, from left to right."""
    done: dict[Expr, None] = {}
    stack = [(expr, iter(expr.args))]
    while stack:
        following = next((arg for arg in stack[-1][1] if arg not in done), None)
        if following is None:
            done[stack.pop()[0]] = None
        else:
            stack.append((following, iter(following.args)))
    return tuple(done)


@functools.lru_cache(maxsize=512)
def names(expr: Expr) -> tuple[str, ...]:
    """The names of the symbols, in order of first appearance."""
    return tuple(node.value for node in nodes(expr) if node.op == "symbol")


def linear_names(expr: Expr, candidates: Iterable[str]) -> list[str]:
    """As many `candidates`, preferring the first, as `expr` is jointly affine in."""
    bits = {name: 1 << place for place, name in enumerate(dict.fromkeys(candidates))}
    depends: dict[Expr, int] = {}
    nonlinear = 0
    products = set()
    for node in nodes(expr):
        masks = [depends[arg] for arg in node.args]
        own = bits.get(node.value, 0) if node.op == "symbol" else 0
        depends[node] = functools.reduce(int.__or__, masks, own)
        if node.op == "multiply":
            products.add((masks[0], masks[1]))
        elif node.op == "divide":
            nonlinear |= masks[1]
        elif node.op == "where":
            nonlinear |= masks[0]
        elif node.args and node.op not in ("add", "subtract", "negative"):
            nonlinear |= depends[node]
    products = {(left, right) for left, right in products if left and right}
    chosen = 0
    for bit in bits.values():
        trial = chosen | bit
        if not bit & nonlinear and not any(trial & a and trial & b for a, b in products):
            chosen = trial
    return [name for name, bit in bits.items() if bit & chosen]


def _where(condition: Any, a: Any, b: Any) -> Any:
    if any(isinstance(x, xr.DataArray | xr.Dataset | xr.Variable) for x in (condition, a, b)):
        return xr.where(np.not_equal(condition, 0), a, b)
    return np.where(np.not_equal(condition, 0), a, b)


def _alt(x: Any) -> Any:
    return 1.0 - 2.0 * np.remainder(np.floor(np.absolute(x)), 2.0)


def _implementation(op: str) -> Callable[..., Any]:
    if op in ("erf", "erfc"):
        from scipy import special

        return getattr(special, op)
    return _where if op == "where" else _alt if op == "alt" else getattr(np, op)


def _as_double(x: Any) -> Any:
    """Keep arithmetic clear of NumPy's rules for booleans, integers and short floats."""
    dtype = getattr(x, "dtype", None)
    narrow = dtype is not None and dtype.kind in "biuf" and dtype != np.float64
    return x * np.float64(1.0) if narrow or isinstance(x, int) else x


def evaluate(expr: Expr, env: Mapping[Any, Any]) -> Any:
    """The value of `expr`, by NumPy's ufuncs on whatever `env` holds for its symbols."""
    values: dict[Expr, Any] = {}
    with np.errstate(all="ignore"):
        for node in nodes(expr):
            if node.op == "symbol":
                if node.value not in env:
                    hint = suggestion(node.value, env)
                    raise ModelError(f"There is no value for {node.value!r}. {hint}")
                values[node] = env[node.value]
            elif not node.args:
                values[node] = node.value
            else:
                values[node] = _evaluate_node(node, [values[arg] for arg in node.args])
    return values[expr]


def _evaluate_node(node: Expr, args: list[Any]) -> Any:
    try:
        return _implementation(node.op)(*(args if node.op in LOGICAL else map(_as_double, args)))
    except TypeError as error:
        if not any(isinstance(x, str) or _holds_labels(x) for x in args):
            raise
        raise ModelError(
            f"{to_text(node)!r} mixes labels and numbers. Compare a label with quoted text by == "
            "or !=, and write numbers without quotes."
        ) from error


def _holds_labels(x: Any) -> bool:
    return hasattr(x, "dtype") and x.dtype.kind in "OSUT"


def _quoted(text: str, mark: str) -> str:
    return mark + text.replace(mark, 2 * mark) + mark


def _leaf_text(node: Expr) -> tuple[str, int]:
    value = node.value
    if node.op == "string":
        return _quoted(value, "'"), ATOM
    if node.op == "symbol":
        from xcorrfit.models._parser import is_plain_name

        return (value if is_plain_name(value) else _quoted(value, "`")), ATOM
    if math.isnan(value):
        return "0/0", PRODUCT
    text = "pi" if value == math.pi else repr(value).removesuffix(".0").replace("inf", "1e999")
    return text, SIGN if text.startswith("-") else ATOM


def _operation_text(op: str, args: list[tuple[str, int]]) -> tuple[str, int]:
    def operand(place: int, loosest: int) -> str:
        text, level = args[place]
        return text if level >= loosest else f"({text})"

    if op == "negative":
        return "-" + operand(0, POWER), SIGN
    if op == "logical_not":
        return "not " + operand(0, NOT), NOT
    if op not in INFIX:
        return f"{'abs' if op == 'absolute' else op}({', '.join(text for text, _ in args)})", ATOM
    sign, level = INFIX[op]
    left = operand(0, level + (level in (POWER, COMPARISON)))
    right = operand(1, level + (level != POWER))
    return (f"{left} {sign} {right}" if level <= SUM else left + sign + right), level


# A part of a formula is defined under a name of its own if it is repeated and longer than the
# first number, longer than the second, or nested more deeply than the third.
_LONGEST_REPEAT, _LONGEST_PART, _DEEPEST_PART = 60, 10_000, 40


@functools.lru_cache(maxsize=512)
def to_text(expr: Expr) -> str:
    """Text that `parse` turns into the same formula, of a length linear in the graph's size."""
    uses = Counter(arg for node in nodes(expr) for arg in node.args)
    prefix = "_"
    while any(name.startswith(prefix) for name in names(expr)):
        prefix += "_"
    definitions: list[str] = []
    written: dict[Expr, tuple[str, int]] = {}
    depth: dict[Expr, int] = {}
    for node in nodes(expr):
        if not node.args:
            written[node], depth[node] = _leaf_text(node), 0
            continue
        text, level = written[node] = _operation_text(node.op, [written[a] for a in node.args])
        chained = level == written[node.args[0]][1] and level in (OR, AND, SUM, PRODUCT)
        depth[node] = (
            max([depth[node.args[0]] - chained, *map(depth.__getitem__, node.args[1:])]) + 1
        )
        longest = _LONGEST_REPEAT if uses[node] > 1 else _LONGEST_PART
        if node is not expr and (len(text) > longest or depth[node] > _DEEPEST_PART):
            name = f"{prefix}{len(definitions) + 1}"
            definitions.append(f"{name} = {text}; ")
            written[node], depth[node] = (name, ATOM), 0
    return "".join(definitions) + written[expr][0]
