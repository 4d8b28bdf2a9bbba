"""The tape interpreter.

A tape has three sections: a function's value, its gradient in reverse mode, and the local
derivatives of both. Carrying a tangent along these last gives a row of the Hessian, which is the
ε₁ε₂ part of a hyper-dual number (Ramos §3).
"""
# ruff: noqa: E701

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xcorrfit._kernels.jit import bare_kernel, inlined, subroutine
from xcorrfit._kernels.vectors import add, copy, fill
from xcorrfit._kernels.views import exp, four, fours, times, total, view

# "times" is a product in which zero beats infinity and NaN; "select" is a where b holds, else 0.
OPERATIONS = (
    *("constant", "input", "parameter", "add", "subtract", "multiply", "times", "divide", "exp"),
    *("select", "less", "less_equal", "equal", "power", "remainder", "floor_divide", "arctan2"),
    *("absolute", "sign", "floor", "sqrt", "log", "log10", "log2", "log1p", "expm1", "erf", "erfc"),
    *("sin", "cos", "tan", "sinh", "cosh", "tanh"),
    *("arcsin", "arccos", "arctan", "arcsinh", "arccosh", "arctanh"),
)
CONSTANT, INPUT, PARAMETER, ADD, SUBTRACT, MULTIPLY, TIMES, DIVIDE, EXP = range(9)
SELECT, LESS, LESS_EQUAL, EQUAL, POWER, REMAINDER, FLOOR_DIVIDE, ARCTAN2 = range(9, 17)
ABSOLUTE, SIGN, FLOOR, SQRT, LOG, LOG10, LOG2, LOG1P, EXPM1, ERF, ERFC = range(17, 28)
SIN, COS, TAN, SINH, COSH, TANH, ARCSIN, ARCCOS, ARCTAN, ARCSINH, ARCCOSH, ARCTANH = range(28, 40)

# The columns of Code.terms. A term's outputs, instructions, parameters and edges end where those
# of the next row begin. Column LENGTH + k counts the instructions that derivatives of order k need.
OUTPUT, INSTRUCTION, LEAF, EDGE, RESULT, LENGTH = range(6)

# The orders of derivatives. As NumPy integers they do not make numba compile once per value.
VALUES, SLOPES, CURVATURE = np.arange(3)


class Code(NamedTuple):
    """The tapes of all terms of a model, and what they read."""

    terms: np.ndarray
    instructions: np.ndarray  # operation, two operands, whether it is the same for all points
    leaves: np.ndarray  # per parameter: its slot, its derivative's slot, place in indices, stride
    edges: np.ndarray  # slot, the slot of an operand, the slot of the derivative by that operand
    constants: np.ndarray
    inputs: np.ndarray  # (1 or fits, ·)
    indices: np.ndarray  # (1 or fits, ·), into theta


class Registers(NamedTuple):
    """Scratch memory of the interpreter, by slot and by point of a block (a multiple of 4)."""

    values: np.ndarray
    tangents: np.ndarray
    live: np.ndarray  # by slot: whether its tangent is set
    weights: np.ndarray  # by point: the factor of its curvature


@subroutine
def _function(op: int, a: float, b: float) -> float:
    # fmt: off
    if op == SELECT: return a if b != 0.0 else 0.0
    if op == LESS: return 1.0 if a < b else 0.0
    if op == LESS_EQUAL: return 1.0 if a <= b else 0.0
    if op == EQUAL: return 1.0 if a == b else 0.0
    if op == POWER: return a**b
    if op == REMAINDER: return a % b
    if op == FLOOR_DIVIDE: return a // b
    if op == ARCTAN2: return math.atan2(a, b)
    if op == ABSOLUTE: return abs(a)
    if op == SIGN: return 1.0 if a > 0.0 else -1.0 if a < 0.0 else a
    if op == FLOOR: return np.floor(a)
    if op == LOG2: return np.log2(a)
    if op == SQRT: return math.sqrt(a)
    if op == LOG: return math.log(a)
    if op == LOG10: return math.log10(a)
    if op == LOG1P: return math.log1p(a)
    if op == EXPM1: return math.expm1(a)
    if op == ERF: return math.erf(a)
    if op == ERFC: return math.erfc(a)
    if op == SIN: return math.sin(a)
    if op == COS: return math.cos(a)
    if op == TAN: return math.tan(a)
    if op == SINH: return math.sinh(a)
    if op == COSH: return math.cosh(a)
    if op == TANH: return math.tanh(a)
    if op == ARCSIN: return math.asin(a)
    if op == ARCCOS: return math.acos(a)
    if op == ARCTAN: return math.atan(a)
    if op == ARCSINH: return math.asinh(a)
    if op == ARCCOSH: return math.acosh(a)
    return math.atanh(a)
    # fmt: on


@subroutine
def _execute(
    code: Code, v: np.ndarray, first: int, count: int, fit: int, theta: np.ndarray, at: int, n: int
) -> None:
    """Run `count` instructions for the `n` points from `at`. Instruction k writes slot k."""
    inputs = code.inputs[min(fit, len(code.inputs) - 1)]
    indices = code.indices[min(fit, len(code.indices) - 1)]
    x, groups = fours(v), (n + 3) >> 2
    for slot in range(count):
        row = code.instructions[first + slot]
        op, a, b, out = row[0], row[1], row[2], x[slot]
        if op == MULTIPLY:
            for i in range(groups):
                out[i] = x[a, i] * x[b, i]
        elif op == TIMES:
            for i in range(groups):
                out[i] = times(x[a, i], x[b, i])
        elif op in (ADD, SUBTRACT):
            sign = 1.0 if op == ADD else -1.0
            for i in range(groups):
                out[i] = x[a, i] + x[b, i] * sign
        else:
            same = row[3]
            if op == EXP:
                for i in range(1 if same else groups):
                    out[i] = exp(x[a, i])
            elif op == DIVIDE:
                for i in range(1 if same else groups):
                    out[i] = x[a, i] / x[b, i]
            elif op == INPUT:
                copy(v[slot], inputs[a + at : a + at + n])
            elif op > PARAMETER:
                for i in range(1 if same else n):
                    v[slot, i] = _function(op, v[a, i], v[b, i])
            elif same:
                v[slot, 0] = code.constants[a] if op == CONSTANT else theta[indices[a]]
            else:
                for i in range(n):
                    v[slot, i] = theta[indices[a + at + i]]
            value = v[slot, 0]
            for i in range(groups if same else 0):
                out[i] = value


@inlined
def _carry_tangent(edges: np.ndarray, registers: Registers, seed: int, groups: int) -> None:
    """Differentiate all slots by the parameter in slot `seed`."""
    v, tangents, live = fours(registers.values), fours(registers.tangents), registers.live
    fill(live, 0.0)
    fill(registers.tangents[seed], 1.0)
    live[seed] = 1.0
    for edge in range(len(edges)):
        slot, operand, slope = edges[edge, 0], edges[edge, 1], edges[edge, 2]
        if not live[operand]:
            continue
        out, tangent, partial = tangents[slot], tangents[operand], v[slope]
        if live[slot]:
            for i in range(groups):
                out[i] += times(tangent[i], partial[i])
        else:
            for i in range(groups):
                out[i] = times(tangent[i], partial[i])
        live[slot] = 1.0


@subroutine
def _add_curvature(
    leaves: np.ndarray,
    edges: np.ndarray,
    registers: Registers,
    indices: np.ndarray,
    at: int,
    u: np.ndarray,
    curvature: np.ndarray,
) -> None:
    """Add Σ_i u_i ∂²f_i for a block of points whose tape has been run."""
    weights, groups = fours(registers.weights), (len(u) + 3) >> 2
    weights[groups - 1] = 0.0
    copy(registers.weights, u)
    for p in range(len(leaves)):
        _carry_tangent(edges, registers, leaves[p, 0], groups)
        for q in range(p + 1):
            if not registers.live[leaves[q, 1]]:
                continue
            second, sums = registers.tangents[leaves[q, 1]], four(0.0)
            by_point = leaves[p, 3] | leaves[q, 3]
            for i in range(groups):
                sums += times(weights[i], fours(second)[i])
            for i in range(len(u) if by_point else 1):
                row = indices[leaves[p, 2] + leaves[p, 3] * (at + i)]
                column = indices[leaves[q, 2] + leaves[q, 3] * (at + i)]
                if max(row, column) < len(curvature):
                    share = times(u[i], second[i]) if by_point else total(sums)
                    curvature[row, column] += share
                    if p != q:
                        curvature[column, row] += share


@subroutine
def run(
    code: Code,
    registers: Registers,
    first: int,
    last: int,
    fit: int,
    theta: np.ndarray,
    order: int,
    vector: np.ndarray,
    matrix: np.ndarray,
) -> None:
    """Run the terms from `first` up to `last`, for the parameters that `matrix` has rows for.

    Orders 0 and 1 put the outputs in `vector`, and order 1 adds their derivatives to
    ``matrix[parameter, output]``. Order 2 adds Σ_i vector_i ∂²output_i to `matrix`.
    """
    v, indices = registers.values, code.indices[min(fit, len(code.indices) - 1)]
    for number in range(first, last):
        term, after = code.terms[number], code.terms[number + 1]
        leaves, edges = code.leaves[term[LEAF] : after[LEAF]], code.edges[term[EDGE] : after[EDGE]]
        points, at = after[OUTPUT] - term[OUTPUT], np.int64(0)
        while at < points and term[LENGTH + order]:
            n, start = min(v.shape[1], points - at), term[OUTPUT] + at
            _execute(code, v, term[INSTRUCTION], term[LENGTH + order], fit, theta, at, n)
            if order == CURVATURE:
                _add_curvature(leaves, edges, registers, indices, at, vector[start:][:n], matrix)
            else:
                copy(vector[start:], v[term[RESULT], :n])
            for p in range(len(leaves) if order == SLOPES else 0):
                stride = 1 if leaves[p, 3] else n
                for i in range(n if leaves[p, 3] else 1):
                    row = indices[leaves[p, 2] + leaves[p, 3] * (at + i)]
                    if row < len(matrix):
                        add(matrix[row, start + i :], 1.0, v[leaves[p, 1], i : i + stride])
            at += n


@bare_kernel
def evaluate(
    code: Code,
    registers: Registers,
    terms: tuple[int, int],
    fits: tuple[int, int],
    theta: np.ndarray,
    order: int,
    vectors: np.ndarray,
    matrices: np.ndarray,
) -> None:
    """`run` a range of terms for a range of fits."""
    (first, last), (tapes, scratch, x, y, z) = (
        terms,
        view((code, registers, theta, vectors, matrices)),
    )
    for fit in range(fits[0], fits[1]):
        run(tapes, scratch, first, last, fit, x[fit], order, y[fit], z[fit])
