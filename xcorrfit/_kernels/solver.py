"""The tape interpreter, and Levenberg–Marquardt on top of it.

They share this file because the solver's compiled code contains the interpreter's.

A tape has three sections: a function's value, its gradient in reverse mode, and the local
derivatives of both. Carrying a tangent along these last gives a row of the Hessian, which is the
ε₁ε₂ part of a hyper-dual number (Ramos §3).

The solver takes damped Gauss–Newton steps (Meinel eq. 10), bent to follow curved valleys, and
ends with Newton steps. A fit has converged when an *undamped* step promises no further drop in
χ², so that heavy damping cannot pass for convergence. All its tests compare like with like, and
none depends on the units of the parameters or of χ².
"""
# ruff: noqa: E701

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numba
import numpy as np

from xcorrfit._kernels.jit import F, kernel

# Nothing here allocates, so nothing needs reference counts. numba optimises a function anew with
# each level of its callers, so the levels between a kernel and the interpreter are inlined.
_OPTIONS = {"_nrt": False, "no_cfunc_wrapper": True, "no_cpython_wrapper": True}
subroutine = numba.njit(error_model="numpy", fastmath={"reassoc", "contract"}, **_OPTIONS)
inlined = numba.njit(inline="always")


def _entry(function: F) -> F:
    compiled = kernel(function)
    getattr(compiled, "targetoptions", {})["_nrt"] = False
    return compiled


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

# DOUBTFUL is a point of rest that may be a saddle or a plateau.
CONVERGED, BAD_START, BAD_SLOPE, EXHAUSTED, STALLED, RUNAWAY, DOUBTFUL = range(7)

BLAS_PRODUCT = 2**22  # multiplications above which a matrix product is left to BLAS
EPSILON, TINY = 2.0**-52, 1e-300
HEAVIEST = 1e30  # damping
GOOD = 0.75  # a step that keeps less of its promise is bent
FAIR = 0.5  # a step that keeps more of its promise lowers the damping
BEND = 0.25  # the largest squared ratio of a bend to its step
RIDGE = 1e-14  # the share of its diagonal that makes a singular curvature invertible
NEAR = 1e-4  # after a relative drop in χ² below this, the model's curvature is worth its cost
FLAT = 1e-11  # a relative change of χ² that counts as none
MARGIN = 16.0  # times the estimated rounding error of χ² also counts as none
IDLE = 1e3  # a parameter whose whole value moves χ² by fewer such changes has no effect
EXACT = 1e-22  # a relative drop in χ² that is not worth a step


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
    """Scratch memory of the interpreter, by slot and by point of a block."""

    values: np.ndarray
    tangents: np.ndarray
    live: np.ndarray  # by slot: whether its tangent is set


@subroutine
def _times(a: float, b: float) -> float:
    return 0.0 if (a == 0.0) | (b == 0.0) else a * b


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


@inlined
def _execute(
    code: Code, v: np.ndarray, first: int, count: int, fit: int, theta: np.ndarray, at: int, n: int
) -> None:
    """Run `count` instructions for the `n` points from `at`. Instruction k writes slot k."""
    inputs, indices = code.inputs[fit % len(code.inputs)], code.indices[fit % len(code.indices)]
    for slot in range(count):
        row = code.instructions[first + slot]
        op, a, b, out = row[0], row[1], row[2], v[slot]
        width = 1 if row[3] else n
        if op == CONSTANT:
            out[0] = code.constants[a]
        elif op <= PARAMETER:
            a += 0 if row[3] else at
            for i in range(width):
                out[i] = inputs[a + i] if op == INPUT else theta[indices[a + i]]
        elif op == MULTIPLY:
            for i in range(width):
                out[i] = v[a, i] * v[b, i]
        elif op == TIMES:
            for i in range(width):
                out[i] = _times(v[a, i], v[b, i])
        elif op <= SUBTRACT:
            sign = 1.0 if op == ADD else -1.0
            for i in range(width):
                out[i] = v[a, i] + sign * v[b, i]
        elif op == DIVIDE:
            for i in range(width):
                out[i] = v[a, i] / v[b, i]
        elif op == EXP:
            for i in range(width):
                out[i] = math.exp(v[a, i])
        else:
            for i in range(width):
                out[i] = _function(op, v[a, i], v[b, i])
        if row[3]:
            _fill(out[:n], out[0])


@subroutine
def _fill(x: np.ndarray, value: float) -> None:
    for i in range(len(x)):
        x[i] = value


@subroutine
def _copy(target: np.ndarray, source: np.ndarray) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@subroutine
def _add(target: np.ndarray, factor: float, source: np.ndarray) -> None:
    for i in range(len(source)):
        target[i] += factor * source[i]


@subroutine
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@inlined
def _carry_tangent(edges: np.ndarray, registers: Registers, seed: int, n: int) -> None:
    """Differentiate all slots by the parameter in slot `seed`."""
    v, tangents, live = registers
    _fill(live, 0.0)
    _fill(tangents[seed, :n], 1.0)
    live[seed] = 1.0
    for edge in range(len(edges)):
        slot, operand, slope = edges[edge, 0], edges[edge, 1], edges[edge, 2]
        if live[operand]:
            if not live[slot]:
                _fill(tangents[slot, :n], 0.0)
            live[slot] = 1.0
            for i in range(n):
                tangents[slot, i] += _times(tangents[operand, i], v[slope, i])


@inlined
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
    for p in range(len(leaves)):
        _carry_tangent(edges, registers, leaves[p, 0], len(u))
        for q in range(p + 1):
            if not registers.live[leaves[q, 1]]:
                continue
            second = registers.tangents[leaves[q, 1]]
            by_point = leaves[p, 3] | leaves[q, 3]
            for i in range(len(u) if by_point else 1):
                row = indices[leaves[p, 2] + leaves[p, 3] * (at + i)]
                column = indices[leaves[q, 2] + leaves[q, 3] * (at + i)]
                if max(row, column) < len(curvature):
                    total = _times(u[i], second[i])
                    for j in range(1, 1 if by_point else len(u)):
                        total += _times(u[j], second[j])
                    curvature[row, column] += total
                    if p != q:
                        curvature[column, row] += total


@subroutine
def _run(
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
    v, indices = registers.values, code.indices[fit % len(code.indices)]
    for number in range(first, last):
        term, after = code.terms[number], code.terms[number + 1]
        leaves, edges = code.leaves[term[LEAF] : after[LEAF]], code.edges[term[EDGE] : after[EDGE]]
        points, at = after[OUTPUT] - term[OUTPUT], 0
        while at < points and term[LENGTH + order]:
            n, start = min(v.shape[1], points - at), term[OUTPUT] + at
            _execute(code, v, term[INSTRUCTION], term[LENGTH + order], fit, theta, at, n)
            if order == CURVATURE:
                _add_curvature(leaves, edges, registers, indices, at, vector[start:][:n], matrix)
            else:
                _copy(vector[start:], v[term[RESULT], :n])
            for p in range(len(leaves) if order == SLOPES else 0):
                stride = 1 if leaves[p, 3] else n
                for i in range(n if leaves[p, 3] else 1):
                    row = indices[leaves[p, 2] + leaves[p, 3] * (at + i)]
                    if row < len(matrix):
                        _add(matrix[row, start + i :], 1.0, v[leaves[p, 1], i : i + stride])
            at += n


class Objective(NamedTuple):
    """χ² = |dense·r[:m]|² + |diagonal·r[m:]|² + penalty, with r = observed − outputs.

    The penalty is the last term of the code, which has one output or none.
    """

    observed: np.ndarray
    dense: np.ndarray
    diagonal: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Settings(NamedTuple):
    max_iterations: int
    tolerance: float
    damping: float
    damping_factor: float
    second_derivatives: bool


# The rows of the workspace. DOWNHILL is −½∇χ², UNIT the squared scale of the damping, WEIGHT an
# output's squared weight. As NumPy integers they do not make numba compile once per value.
THETA, TRIAL, UNBENT, PREVIOUS, LOWER, UPPER, DOWNHILL, UNIT, HELD, STEP, FORCE = np.arange(11)
OBSERVED, OUTPUTS, DIAGONAL, WEIGHT, DEVIATION, RESIDUAL, TRIAL_RESIDUAL = np.arange(7)
GAUSS, NEWTON, FACTORS = np.arange(3)
VALUES, SLOPES, CURVATURE = np.arange(3)


def workspace(n_theta: int, n_free: int, n: int, k: int, m: int) -> tuple[np.ndarray, ...]:
    """Scratch memory for `n` outputs, the first `m` of which are whitened into `k` residuals.

    After the named rows and matrices come the Jacobian, its first `m` columns, those columns
    whitened, and all of it whitened. Each has one row per free parameter.
    """
    return (
        np.zeros((FORCE + 1, n_theta)),
        np.zeros((TRIAL_RESIDUAL + 1, n + max(k - m, 0) + 1)),
        np.empty((FACTORS + 1, n_free, n_free)),
        *(np.empty((n_free, columns)) for columns in (n + 1, m, k, k + n - m)),
    )


@numba.njit(**_OPTIONS | {"_nrt": True})
def _blas_product(a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    np.dot(a, b.T, out)


@subroutine
def _product(a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    """out = a·bᵀ."""
    if out.size * a.shape[1] > BLAS_PRODUCT:
        _blas_product(a, b, out)
        return
    for pair in range((len(a) + 1) // 2):
        p, p1 = 2 * pair, min(2 * pair + 1, len(a) - 1)
        for other in range((len(b) + 1) // 2):
            q, q1 = 2 * other, min(2 * other + 1, len(b) - 1)
            s00 = s01 = s10 = s11 = 0.0
            for i in range(a.shape[1]):
                s00 += a[p, i] * b[q, i]
                s01 += a[p, i] * b[q1, i]
                s10 += a[p1, i] * b[q, i]
                s11 += a[p1, i] * b[q1, i]
            out[p, q], out[p, q1], out[p1, q], out[p1, q1] = s00, s01, s10, s11


@subroutine
def _load_weights(points: np.ndarray, dense: np.ndarray, diagonal: np.ndarray) -> None:
    _fill(points[WEIGHT], 0.0)
    for j in range(len(dense)):
        for i in range(dense.shape[1]):
            points[WEIGHT, i] += dense[j, i] * dense[j, i]
    for i in range(len(diagonal)):
        points[DIAGONAL, i], points[WEIGHT, dense.shape[1] + i] = diagonal[i], diagonal[i] * diagonal[i]


@subroutine
def _whiten(dense: np.ndarray, points: np.ndarray, n: int, residual: np.ndarray) -> float:
    """Set the whitened residuals of the `n` outputs, and return χ²."""
    k, m = dense.shape
    for i in range(n):
        deviation = points[OBSERVED, i] - points[OUTPUTS, i]
        points[DEVIATION, i] = deviation if points[WEIGHT, i] != 0.0 else 0.0
    for j in range(k):
        residual[j] = _dot(dense[j], points[DEVIATION])
    deviations, rest = points[DEVIATION, m:], residual[k:]
    for i in range(n - m):
        rest[i] = points[DIAGONAL, i] * deviations[i]
    return _dot(residual, residual) + points[OUTPUTS, n]


@subroutine
def _normal_equations(dense: np.ndarray, work: tuple[np.ndarray, ...]) -> None:
    """From the Jacobian and RESIDUAL, set DOWNHILL and GAUSS, and ½∂χ²/∂outputs in DEVIATION."""
    rows, points, squares, jacobian, raw, mixed, white = work
    (k, m), n = dense.shape, jacobian.shape[1] - 1
    for p in range(len(jacobian)):
        for i in range(m):
            raw[p, i] = jacobian[p, i] if points[WEIGHT, i] != 0.0 else 0.0
    _product(raw, dense, mixed)
    for p in range(len(jacobian)):
        _copy(white[p], mixed[p])
        source, target = jacobian[p, m:], white[p, k:]
        for i in range(n - m):
            target[i] = _times(points[DIAGONAL, i], source[i])
        rows[DOWNHILL, p] = _dot(white[p], points[RESIDUAL]) - 0.5 * jacobian[p, n]
    _product(white, white, squares[GAUSS])
    _fill(points[DEVIATION], 0.0)
    for j in range(k):
        _add(points[DEVIATION], -points[RESIDUAL, j], dense[j])
    for i in range(n - m):
        points[DEVIATION, m + i] = -points[DIAGONAL, i] * points[RESIDUAL, k + i]
    points[DEVIATION, n] = 0.5


@subroutine
def _is_pressed(rows: np.ndarray, p: int) -> bool:
    """Whether the slope holds a parameter at a bound."""
    below, above = rows[THETA, p] <= rows[LOWER, p], rows[THETA, p] >= rows[UPPER, p]
    slope = rows[DOWNHILL, p]
    return (below & (slope < 0.0)) | (above & (slope > 0.0)) | (below & above)


@subroutine
def _survey(
    rows: np.ndarray, points: np.ndarray, gauss: np.ndarray, start: np.ndarray, n: int
) -> tuple[float, float]:
    """Update UNIT. Return the squared length that rounding gives the whitened residuals, and the
    least effect on χ² of a parameter's whole value or journey. The first shows any NaN or infinity.
    """
    total, least = 0.0, math.inf
    for i in range(n):
        total += _times(points[WEIGHT, i], points[OUTPUTS, i] * points[OUTPUTS, i])
    for p in range(len(gauss)):
        if not _is_pressed(rows, p):
            own, theta, journey = abs(gauss[p, p]), rows[THETA, p], rows[THETA, p] - start[p]
            total += own * (theta * theta) + 0.0 * rows[DOWNHILL, p]
            least = min(least, own * max(theta * theta, journey * journey))
            rows[UNIT, p] = max(own, 0.5 * rows[UNIT, p]) if own < math.inf else 0.0
    return EPSILON * EPSILON * total + TINY, least


@subroutine
def _factorize(squares: np.ndarray, which: int, rows: np.ndarray, damping: float) -> bool:
    """Write the damped matrix as UᵀDU, and tell whether it is positive.

    Elimination starts from the last row and skips zeros, so parameters that come last and each
    touch few points cost little.
    """
    matrix, factors, held = squares[which], squares[FACTORS], rows[HELD]
    for p in range(len(matrix)):
        for q in range(p + 1):
            factors[p, q] = 0.0 if held[p] + held[q] else matrix[p, q]
        own = max(abs(matrix[p, p]), abs(squares[GAUSS, p, p]))
        shift = RIDGE * own + damping * max(own, rows[UNIT, p])
        factors[p, p] += shift if own > 0.0 and not held[p] else 1.0 + damping
    for p in range(len(matrix) - 1, -1, -1):
        if not 0.0 < factors[p, p] < math.inf:
            return False
        for q in range(p - 1, -1, -1):
            ratio = factors[p, q] / factors[p, p]
            for i in range(q + 1 if ratio != 0.0 else 0):
                factors[q, i] -= ratio * factors[p, i]
            factors[p, q] = ratio
    return True


@subroutine
def _solve(factors: np.ndarray, rows: np.ndarray) -> None:
    """Apply the inverse of the factorised matrix to STEP."""
    x = rows[STEP]
    for p in range(len(factors) - 1, -1, -1):
        known = x[p] = 0.0 if rows[HELD, p] else x[p]
        for q in range(p):
            x[q] -= known * factors[p, q]
    for p in range(len(factors)):
        total = x[p] / factors[p, p]
        for q in range(p):
            total -= factors[p, q] * x[q]
        x[p] = total


@subroutine
def _advance(rows: np.ndarray, p: int, share: float) -> None:
    moved = rows[TRIAL, p] + share * rows[STEP, p]
    rows[TRIAL, p] = min(max(moved, rows[LOWER, p]), rows[UPPER, p])


@subroutine
def _propose(rows: np.ndarray, squares: np.ndarray, which: int, damping: float) -> float:
    """Set TRIAL by the damped quadratic model. Return the drop in χ² it promises, or NaN.

    The step goes as far as the first bound in its way, and on from there along that bound.
    """
    free, promise = squares.shape[1], 0.0
    for p in range(free):
        rows[TRIAL, p], rows[HELD, p] = rows[THETA, p], _is_pressed(rows, p)
        rows[STEP, p] = rows[FORCE, p] = 0.0 if rows[HELD, p] else rows[DOWNHILL, p]
    while _factorize(squares, which, rows, damping):
        _solve(squares[FACTORS], rows)
        share, blocked, bound = 1.0, -1, 0.0
        for p in range(free):
            ahead = rows[UPPER, p] if rows[STEP, p] > 0.0 else rows[LOWER, p]
            if abs(ahead - rows[TRIAL, p]) < share * abs(rows[STEP, p]):
                share, blocked, bound = abs((ahead - rows[TRIAL, p]) / rows[STEP, p]), p, ahead
        for p in range(free):
            promise += share * (2.0 - share) * rows[STEP, p] * rows[FORCE, p]
            _advance(rows, p, share)
            rows[STEP, p] = rows[FORCE, p] = (1.0 - share) * rows[FORCE, p]
        if blocked < 0:
            return promise
        rows[TRIAL, blocked], rows[HELD, blocked] = bound, 1.0
    return math.nan


@subroutine
def _bend(rows: np.ndarray, points: np.ndarray, factors: np.ndarray, white: np.ndarray) -> bool:
    """Correct TRIAL for what its residuals have beyond the linear model, if that is little.

    This is geodesic acceleration, with the trial step as its finite difference.
    """
    excess, margin = points[TRIAL_RESIDUAL], 0.0
    _add(excess, -1.0, points[RESIDUAL])
    for p in range(len(white)):
        _add(excess, rows[TRIAL, p] - rows[THETA, p], white[p])
    for p in range(len(white)):
        rows[STEP, p] = _dot(white[p], excess)
    _solve(factors, rows)
    for p in range(len(white)):
        step, correction = rows[TRIAL, p] - rows[THETA, p], rows[STEP, p]
        margin += rows[UNIT, p] * (BEND * step * step - correction * correction)
    if not margin > 0.0:
        return False
    for p in range(len(white)):
        _advance(rows, p, 1.0)
    return True


@inlined
def _linearize(
    code: Code, registers: Registers, dense: np.ndarray, work: Any, fit: int, exact: bool
) -> float:
    """Return χ² at THETA, and set its slope, GAUSS and, if `exact`, NEWTON."""
    rows, points, squares, jacobian, _, _, white = work
    theta, u, n = rows[THETA], points[DEVIATION], jacobian.shape[1] - 1
    first, penalty = np.int64(0), len(code.terms) - 2
    for p in range(len(jacobian)):
        _fill(jacobian[p], 0.0)
    _run(code, registers, first, penalty + 1, fit, theta, SLOPES, points[OUTPUTS], jacobian)
    chi2 = _whiten(dense, points, n, points[RESIDUAL, : white.shape[1]])
    _normal_equations(dense, work)
    _run(code, registers, penalty, penalty + 1, fit, theta, CURVATURE, u, squares[GAUSS])
    if exact:
        for p in range(len(jacobian)):
            _copy(squares[NEWTON, p], squares[GAUSS, p])
        _run(code, registers, first, penalty, fit, theta, CURVATURE, u, squares[NEWTON])
    return chi2


@inlined
def _try_step(
    code: Code, registers: Registers, dense: np.ndarray, work: Any, fit: int, good: float
) -> float:
    """χ² at TRIAL, which is bent if that helps and χ² is not `good` already."""
    rows, points, squares, jacobian, _, _, white = work
    first, last, straight = np.int64(0), len(code.terms) - 1, math.nan
    while True:
        _run(code, registers, first, last, fit, rows[TRIAL], VALUES, points[OUTPUTS], jacobian)
        residual = points[TRIAL_RESIDUAL, : white.shape[1]]
        chi2 = _whiten(dense, points, jacobian.shape[1] - 1, residual)
        if straight == straight:
            break
        _copy(rows[UNBENT], rows[TRIAL])
        if not (chi2 > good and _bend(rows, points, squares[FACTORS], white)):
            return chi2
        straight = chi2
    if chi2 < straight:
        return chi2
    _copy(rows[TRIAL], rows[UNBENT])
    return straight


@inlined
def _minimize(
    code: Code,
    registers: Registers,
    dense: np.ndarray,
    work: Any,
    fit: int,
    start: np.ndarray,
    settings: Settings,
) -> tuple[float, int, int]:
    """Move THETA to the minimum. Return χ², the status and the number of steps."""
    rows, points, squares, n = work[0], work[1], work[2], work[3].shape[1] - 1
    most, tolerance, damping, factor, always_exact = settings
    exact, steps, stalls, verdict = always_exact, 0, 0, CONVERGED
    last_chi2 = last_promise = ceiling = math.inf
    while True:
        chi2 = _linearize(code, registers, dense, work, fit, exact)
        rounding, least = _survey(rows, points, squares[GAUSS], start, n)
        if not (abs(chi2) + rounding < math.inf and chi2 <= ceiling):
            if steps == 0:
                return chi2, BAD_SLOPE if abs(chi2) < math.inf else BAD_START, steps
            _copy(rows[THETA], rows[PREVIOUS])
            if last_promise < math.inf:
                return last_chi2, verdict, steps
            damping, ceiling = 100.0 * damping, math.inf
            continue
        size = abs(chi2 - points[OUTPUTS, n]) + abs(points[OUTPUTS, n])
        noise = EPSILON * size + math.sqrt(size) * math.sqrt(rounding) + rounding
        flat = FLAT * size + MARGIN * noise

        promise = _propose(rows, squares, NEWTON, 0.0) if exact else math.nan
        positive = promise >= 0.0
        if exact and not positive:
            promise = _propose(rows, squares, GAUSS, 0.0)
        if promise <= max(flat, tolerance):
            # χ² can no longer judge a step, so go on while the promises shrink.
            verdict = CONVERGED if positive and least > IDLE * flat else DOUBTFUL
            arrived = promise <= EXACT * size + rounding or last_promise <= tolerance
            if arrived or promise > 0.9 * last_promise or steps >= most:
                return chi2, verdict, steps
            last_promise = promise
        elif steps >= most:
            return chi2, EXHAUSTED, steps
        else:
            which = NEWTON if exact and (positive or always_exact) else GAUSS
            last_promise, drop = math.inf, 0.0
            while damping < HEAVIEST and drop == 0.0:
                promise = _propose(rows, squares, which, damping)
                if promise <= noise:
                    break
                if promise < math.inf:
                    drop = chi2 - _try_step(code, registers, dense, work, fit, chi2 - GOOD * promise)
                if not 0.01 * promise < drop < math.inf:
                    drop, damping = 0.0, damping * factor
                elif drop > FAIR * promise:
                    damping = max(damping / factor, EPSILON)
            if drop == 0.0:
                if stalls == 2:
                    return chi2, STALLED, steps
                # Try with and without the curvature, from no damping upwards.
                stalls, exact, damping = stalls + 1, not exact, EPSILON
                _fill(rows[UNIT], 0.0)
                continue
            exact = always_exact or drop <= max(NEAR * size, tolerance) or size - drop <= flat
        _copy(rows[PREVIOUS], rows[THETA])
        _copy(rows[THETA], rows[TRIAL])
        steps, stalls, last_chi2, ceiling = steps + 1, 0, chi2, chi2 + flat


@_entry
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
    """`_run` a range of terms for a range of fits."""
    first, last = terms
    for fit in range(fits[0], fits[1]):
        _run(code, registers, first, last, fit, theta[fit], order, vectors[fit], matrices[fit])


@_entry
def minimize(
    code: Code,
    registers: Registers,
    goal: Objective,
    work: Any,
    settings: Settings,
    fits: tuple[int, int],
    theta: np.ndarray,
    chi2: np.ndarray,
    status: np.ndarray,
    steps: np.ndarray,
) -> None:
    """Solve a range of fits. `theta` holds their starts, within bounds, and then their minima."""
    rows, points = work[0], work[1]
    for fit in range(fits[0], fits[1]):
        dense, diagonal = goal.dense[fit % len(goal.dense)], goal.diagonal[fit % len(goal.diagonal)]
        _load_weights(points, dense, diagonal)
        _copy(points[OBSERVED], goal.observed[fit])
        _copy(rows[LOWER], goal.lower[fit % len(goal.lower)])
        _copy(rows[UPPER], goal.upper[fit % len(goal.upper)])
        _copy(rows[THETA], theta[fit])
        _copy(rows[TRIAL], theta[fit])
        _fill(rows[UNIT], 0.0)
        chi2[fit], status[fit], steps[fit] = _minimize(
            code, registers, dense, work, fit, theta[fit], settings
        )
        _copy(theta[fit], rows[THETA])
