"""Turn a formula into the instructions that compute it and its derivatives."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import NamedTuple

from xcorrfit._errors import ModelError
from xcorrfit._kernels.interpreter import OPERATIONS
from xcorrfit.models._expression import Expr, nodes
from xcorrfit.models._parser import parse

# Operations that the interpreter lacks, in terms of those it has. The operands are a and b.
_REWRITES = {
    "negative": "-1*a",
    "square": "a*a",
    "greater": "b < a",
    "greater_equal": "b <= a",
    "not_equal": "1 - (a == b)",
    "logical_not": "a == 0",
    "logical_and": "(a != 0)*(b != 0)",
    "logical_or": "1 - (a == 0)*(b == 0)",
    "minimum": "where(a <= b or a != a, a, b)",
    "maximum": "where(a >= b or a != a, a, b)",
    "alt": "1 - 2*(floor(abs(a)) - 2*floor(0.5*abs(a)))",
}

# One partial derivative per operand, given the operands and the result f. In their products zero
# beats infinity and NaN. Operations that are not listed are constant piece by piece.
_PARTIALS: dict[str, tuple[str, ...]] = {
    "add": ("1", "1"),
    "subtract": ("1", "-1"),
    "multiply": ("b", "a"),
    "times": ("b", "a"),
    "divide": ("1/b", "-f*(1/b)"),
    "select": ("b != 0",),
    "power": ("b*a**(b - 1)", "f*log(a)"),
    "remainder": ("1", "-(a//b)"),
    "arctan2": ("b/(a*a + b*b)", "-a/(a*a + b*b)"),
    "absolute": ("sign(a)",),
    "sqrt": ("0.5/f",),
    "exp": ("f",),
    "expm1": ("exp(a)",),
    "log": ("1/a",),
    "log10": ("1/(a*log(10))",),
    "log2": ("1/(a*log(2))",),
    "log1p": ("1/(1 + a)",),
    "erf": ("2/sqrt(pi)*exp(-a*a)",),
    "erfc": ("-2/sqrt(pi)*exp(-a*a)",),
    "sin": ("cos(a)",),
    "cos": ("-sin(a)",),
    "tan": ("1 + f*f",),
    "sinh": ("cosh(a)",),
    "cosh": ("sinh(a)",),
    "tanh": ("(1/cosh(a))**2",),
    "arcsin": ("1/sqrt((1 - a)*(1 + a))",),
    "arccos": ("-1/sqrt((1 - a)*(1 + a))",),
    "arctan": ("1/(1 + a*a)",),
    "arcsinh": ("1/sqrt(a*a + 1)",),
    "arccosh": ("1/sqrt((a - 1)*(a + 1))",),
    "arctanh": ("1/((1 - a)*(1 + a))",),
}
_CODES = {op: code for code, op in enumerate(OPERATIONS)}
_HIGHEST_EXPANDED_POWER = 32


class Tape(NamedTuple):
    """Instruction k writes slot k. Inputs and parameters are numbered as they were given."""

    instructions: list[tuple[int, int, int, bool]]  # operation, operands, same for all points
    constants: list[float]
    result: int
    lengths: tuple[int, int, int]  # the instructions needed for derivatives of order 0, 1, 2
    gradient: list[tuple[int, int, int]]  # a parameter's number, slot, and derivative's slot
    edges: list[tuple[int, int, int]]  # a slot, its operand, and the derivative by that


class _Recorder:
    """Collects instructions, each distinct one once."""

    def __init__(self) -> None:
        self.steps: list[tuple[str, int, int]] = []
        self.uniform: list[bool] = []
        self.active: list[bool] = []  # whether a slot has derivatives
        self.constants: dict[int, float] = {}
        self._slots: dict[object, int] = {}
        self.one = self.constant(1.0)

    def record(self, op: str, a: int, b: int, uniform: bool, active: bool) -> int:
        slot = self._slots.setdefault((op, a, b), len(self.steps))
        if slot == len(self.steps):
            self.steps.append((op, a, b))
            self.uniform.append(uniform)
            self.active.append(active)
        return slot

    def constant(self, value: float) -> int:
        number = self._slots.setdefault(repr(value), len(self.constants))
        slot = self.record("constant", number, 0, True, False)
        self.constants[slot] = value
        return slot

    def apply(self, op: str, *args: int) -> int:
        a, b = args[0], args[-1]
        if op in _REWRITES:
            return self.formula(parse(_REWRITES[op]), {"a": a, "b": b})
        if op == "where":
            otherwise = self.apply("select", b, self.apply("logical_not", a))
            return self.apply("add", self.apply("select", args[1], a), otherwise)
        if op in ("multiply", "times") and self.one in args:
            return b if a == self.one else a
        if op == "power" and self.constants.get(b, 0.5) % 1 == 0:
            exponent = int(self.constants[b])
            if abs(exponent) <= _HIGHEST_EXPANDED_POWER:
                return self._integer_power(a, exponent)
        active = any(self.active[arg] for arg in args[: len(_PARTIALS.get(op, ()))])
        return self.record(op, a, b, self.uniform[a] and self.uniform[b], active)

    def _integer_power(self, base: int, exponent: int) -> int:
        if exponent < 0:
            return self.apply("divide", self.one, self._integer_power(base, -exponent))
        result = self.one
        for bit in f"{exponent:b}":
            result = self.apply("multiply", result, result)
            if bit == "1":
                result = self.apply("multiply", result, base)
        return result

    def formula(self, expr: Expr, symbols: Mapping[str, int], product: str = "multiply") -> int:
        slots: dict[Expr, int] = {}
        for node in nodes(expr):
            if node.op == "constant":
                slots[node] = self.constant(node.value)
            elif node.op == "string":
                raise ModelError(
                    f"A model works on numbers and cannot compare with the label {node.value!r}. "
                    "Add a coordinate that is 1 for that label and 0 otherwise, and use it instead."
                )
            elif node.op != "symbol":
                op = product if node.op == "multiply" else node.op
                slots[node] = self.apply(op, *(slots[arg] for arg in node.args))
            elif node.value in symbols:
                slots[node] = symbols[node.value]
            else:
                raise ModelError(f"{node.value!r} is neither an input nor a parameter.")
        return slots[expr]

    def partials(self, slot: int) -> list[tuple[int, int]]:
        """The operands of `slot` that have derivatives, each with the derivative by it."""
        op, a, b = self.steps[slot]
        return [
            (operand, self.formula(parse(rule), {"a": a, "b": b, "f": slot}, "times"))
            for operand, rule in zip((a, b), _PARTIALS.get(op, ()), strict=False)
            if self.active[operand]
        ]

    def adjoints(self, result: int) -> dict[int, int]:
        """Record the derivative of `result` by each slot it depends on, in reverse mode."""
        adjoints = {result: self.one}
        for slot in range(result, -1, -1):
            for operand, slope in self.partials(slot) if slot in adjoints else ():
                share = self.apply("times", adjoints[slot], slope)
                known = adjoints.get(operand)
                adjoints[operand] = share if known is None else self.apply("add", known, share)
        return adjoints

    def edges(self, results: set[int]) -> list[tuple[int, int, int]]:
        """Record the local derivatives on all paths from the parameters to `results`."""
        needed, edges = set(results), []
        for slot in range(max(results, default=0), -1, -1):
            for operand, slope in self.partials(slot) if slot in needed else ():
                needed.add(operand)
                edges.append((slot, operand, slope))
        return edges[::-1]


@functools.lru_cache(maxsize=1024)
def record(expr: Expr, inputs: tuple[str, ...], parameters: tuple[tuple[str, bool], ...]) -> Tape:
    """The tape of `expr`. Each parameter comes with whether it is the same for all points."""
    tape = _Recorder()
    symbols = {name: tape.record("input", k, 0, False, False) for k, name in enumerate(inputs)}
    for k, (name, uniform) in enumerate(parameters):
        symbols[name] = tape.record("parameter", k, 0, uniform, True)
    result = tape.formula(expr, symbols)
    for_values = len(tape.steps)
    adjoints = tape.adjoints(result)
    for_gradient = len(tape.steps)
    gradient = [
        (k, symbols[name], adjoints[symbols[name]])
        for k, (name, _) in enumerate(parameters)
        if symbols[name] in adjoints
    ]
    edges = tape.edges({slope for _, _, slope in gradient})
    curved = any(tape.active[slope] for _, _, slope in gradient)
    return Tape(
        [
            (_CODES[op], a, b, same)
            for (op, a, b), same in zip(tape.steps, tape.uniform, strict=True)
        ],
        list(tape.constants.values()),
        result,
        (for_values, for_gradient, len(tape.steps) if curved else 0),
        gradient,
        edges,
    )
