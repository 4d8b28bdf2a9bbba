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
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from xcorrfit._kernels.jit import kernel

# Nothing here allocates, so the parts of the kernels need no reference counting.
subroutine = register_jitable(_nrt=False, error_model="numpy", fastmath={"reassoc", "contract"})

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

CONVERGED, BAD_START, BAD_SLOPE, EXHAUSTED, STALLED, RUNAWAY = range(6)

BLAS_PRODUCT = 2**22  # multiplications above which a matrix product is left to BLAS
EPSILON = 2.0**-52
RIDGE = 1e-14  # the share of its diagonal that makes a singular curvature invertible
NEAR = 1e-4  # after a relative drop in χ² below this, the model's curvature is worth its cost
FLAT = 1e-11  # a relative change of χ² that counts as none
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


@subroutine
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


@subroutine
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
            if order == 2:
                _add_curvature(leaves, edges, registers, indices, at, vector[start:][:n], matrix)
            else:
                _copy(vector[start:], v[term[RESULT], :n])
            for p in range(len(leaves) if order == 1 else 0):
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


class Workspace(NamedTuple):
    """Scratch memory of the solver, for p parameters, n outputs and w whitened residuals."""

    by_parameter: np.ndarray  # (PARAMETER_ROWS, all parameters)
    by_output: np.ndarray  # (OUTPUT_ROWS, max(n, w) + 1)
    squares: np.ndarray  # (3, p, p)
    jacobian: np.ndarray  # (p, n + 1)
    raw: np.ndarray  # (p, m): the part of the Jacobian that `dense` acts on
    mixed: np.ndarray  # (p, k): the result
    white: np.ndarray  # (p, w): the whole whitened Jacobian


# The rows of the workspace. DOWNHILL is −½∇χ², and UNIT the squared scale of the damping.
THETA, TRIAL, BENT, PREVIOUS, DOWNHILL, UNIT, PEAK, HELD, STEP, FORCE, PARAMETER_ROWS = range(11)
OUTPUTS, WEIGHT, DEVIATION, RESIDUAL, TRIAL_RESIDUAL, OUTPUT_ROWS = range(6)
GAUSS, NEWTON, FACTORS = range(3)


def workspace(n_theta: int, n_free: int, n: int, k: int, m: int) -> Workspace:
    """Scratch memory for `n` outputs, the first `m` of which are whitened into `k` residuals."""
    return Workspace(
        np.zeros((PARAMETER_ROWS, n_theta)),
        np.zeros((OUTPUT_ROWS, n + max(k - m, 0) + 1)),
        np.empty((3, n_free, n_free)),
        *(np.empty((n_free, columns)) for columns in (n + 1, m, k, k + n - m)),
    )


@register_jitable(_nrt=True)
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
def _whiten(goal: Objective, fit: int, by_output: np.ndarray, row: int) -> float:
    """Put the whitened residuals of the outputs in `row`, and return χ²."""
    observed, dense, diagonal = (
        goal.observed[fit],
        goal.dense[fit % len(goal.dense)],
        goal.diagonal[fit % len(goal.diagonal)],
    )
    (k, m), n = dense.shape, len(observed)
    deviation, residual = by_output[DEVIATION], by_output[row, : k + len(diagonal)]
    for i in range(n):
        deviation[i] = observed[i] - by_output[OUTPUTS, i] if by_output[WEIGHT, i] != 0.0 else 0.0
    for j in range(k):
        residual[j] = _dot(dense[j], deviation)
    for i in range(n - m):
        residual[k + i] = diagonal[i] * deviation[m + i]
    return _dot(residual, residual) + by_output[OUTPUTS, n]


@subroutine
def _chi2(
    code: Code, registers: Registers, goal: Objective, work: Workspace, fit: int, row: int
) -> float:
    """χ² at the parameters in `row`, leaving their residuals in TRIAL_RESIDUAL."""
    theta, outputs = work.by_parameter[row], work.by_output[OUTPUTS]
    _run(code, registers, 0, len(code.terms) - 1, fit, theta, 0, outputs, work.jacobian)
    return _whiten(goal, fit, work.by_output, TRIAL_RESIDUAL)


@subroutine
def _linearize(
    code: Code, registers: Registers, goal: Objective, work: Workspace, fit: int, exact: bool
) -> float:
    """Return χ² at THETA and set RESIDUAL, DOWNHILL, GAUSS and, if `exact`, NEWTON."""
    by_parameter, by_output, squares, jacobian, raw, mixed, white = work
    dense, diagonal, theta = (
        goal.dense[fit % len(goal.dense)],
        goal.diagonal[fit % len(goal.diagonal)],
        by_parameter[THETA],
    )
    (k, m), n, penalty = dense.shape, goal.observed.shape[1], len(code.terms) - 2
    for p in range(len(jacobian)):
        _fill(jacobian[p], 0.0)
    _run(code, registers, 0, penalty + 1, fit, theta, 1, by_output[OUTPUTS], jacobian)
    chi2, residual = _whiten(goal, fit, by_output, RESIDUAL), by_output[RESIDUAL]
    for p in range(len(jacobian)):
        for i in range(m):
            raw[p, i] = jacobian[p, i] if by_output[WEIGHT, i] != 0.0 else 0.0
    _product(raw, dense, mixed)
    for p in range(len(jacobian)):
        _copy(white[p], mixed[p])
        source, target = jacobian[p, m:], white[p, k:]
        for i in range(n - m):
            target[i] = _times(diagonal[i], source[i])
        by_parameter[DOWNHILL, p] = _dot(white[p], residual) - 0.5 * jacobian[p, n]
    _product(white, white, squares[GAUSS])
    u = by_output[DEVIATION]
    u[n] = 0.5
    _run(code, registers, penalty, penalty + 1, fit, theta, 2, u, squares[GAUSS])
    if exact:
        _fill(u[:m], 0.0)
        for j in range(k):
            _add(u, -residual[j], dense[j])
        for i in range(n - m):
            u[m + i] = -diagonal[i] * residual[k + i]
        for p in range(len(jacobian)):
            _copy(squares[NEWTON, p], squares[GAUSS, p])
        _run(code, registers, 0, penalty, fit, theta, 2, u, squares[NEWTON])
    return chi2


@subroutine
def _hold(goal: Objective, fit: int, by_parameter: np.ndarray) -> None:
    """Mark the parameters that the slope presses against a bound."""
    lower, upper = goal.lower[fit % len(goal.lower)], goal.upper[fit % len(goal.upper)]
    for p in range(len(lower)):
        theta, slope = by_parameter[THETA, p], by_parameter[DOWNHILL, p]
        below, above = theta <= lower[p], theta >= upper[p]
        by_parameter[HELD, p] = (below & (slope < 0.0)) | (above & (slope > 0.0)) | (below & above)


@subroutine
def _factorize(squares: np.ndarray, which: int, by_parameter: np.ndarray, damping: float) -> int:
    """Write the damped matrix as UᵀDU; return −1, or the row at which it proves indefinite.

    Elimination starts from the last row and skips zeros, so parameters that come last and each
    touch few points cost little.
    """
    matrix, factors, held = squares[which], squares[FACTORS], by_parameter[HELD]
    for p in range(len(matrix)):
        for q in range(p + 1):
            factors[p, q] = 0.0 if (held[p] != 0.0) | (held[q] != 0.0) else matrix[p, q]
        own = max(abs(matrix[p, p]), abs(squares[GAUSS, p, p]))
        shift = RIDGE * own + damping * max(own, by_parameter[UNIT, p])
        factors[p, p] += shift if own > 0.0 and not held[p] else 1.0 + damping
    for back in range(len(matrix)):
        p = len(matrix) - 1 - back
        if not 0.0 < factors[p, p] < math.inf:
            return p
        for q in range(p):
            ratio = factors[p, p - 1 - q] / factors[p, p]
            if ratio != 0.0:
                _add(factors[p - 1 - q], -ratio, factors[p, : p - q])
            factors[p, p - 1 - q] = ratio
    return -1


@subroutine
def _solve(factors: np.ndarray, held: np.ndarray, x: np.ndarray) -> None:
    for back in range(len(x)):
        p = len(x) - 1 - back
        x[p] = 0.0 if held[p] else x[p]
        _add(x, -x[p], factors[p, :p])
    for p in range(len(x)):
        x[p] = x[p] / factors[p, p] - _dot(x[:p], factors[p])


@subroutine
def _propose(goal: Objective, work: Workspace, fit: int, which: int, damping: float) -> float:
    """Set TRIAL by the damped quadratic model. Return the drop in χ² it promises, or NaN.

    The step goes as far as the first bound in its way, and on from there along that bound.
    """
    rows, lower, upper = (
        work.by_parameter,
        goal.lower[fit % len(goal.lower)],
        goal.upper[fit % len(goal.upper)],
    )
    trial, step, force = rows[TRIAL], rows[STEP, : len(lower)], rows[FORCE, : len(lower)]
    _hold(goal, fit, rows)
    _copy(trial, rows[THETA])
    for p in range(len(step)):
        force[p] = 0.0 if rows[HELD, p] else rows[DOWNHILL, p]
    promise = 0.0
    while _factorize(work.squares, which, rows, damping) < 0:
        _copy(step, force)
        _solve(work.squares[FACTORS], rows[HELD], step)
        share, blocked = 1.0, -1
        for p in range(len(step)):
            room = (upper[p] if step[p] > 0.0 else lower[p]) - trial[p]
            if abs(room) < share * abs(step[p]):
                share, blocked = abs(room / step[p]), p
        promise += share * (2.0 - share) * _dot(step, force)
        for p in range(len(step)):
            trial[p] = min(max(trial[p] + share * step[p], lower[p]), upper[p])
            force[p] *= 1.0 - share
        if blocked < 0:
            return promise
        trial[blocked] = upper[blocked] if step[blocked] > 0.0 else lower[blocked]
        rows[HELD, blocked] = 1.0
    return math.nan


@subroutine
def _displace(goal: Objective, rows: np.ndarray, fit: int, origin: int, length: float) -> None:
    """BENT = origin + length·STEP, within the bounds."""
    lower, upper = goal.lower[fit % len(goal.lower)], goal.upper[fit % len(goal.upper)]
    _copy(rows[BENT], rows[origin])
    for p in range(len(lower)):
        rows[BENT, p] = min(max(rows[origin, p] + length * rows[STEP, p], lower[p]), upper[p])


@subroutine
def _bend(goal: Objective, work: Workspace, fit: int) -> bool:
    """Correct TRIAL, into BENT, for what its residuals have beyond the linear model.

    This is geodesic acceleration with the trial step as its finite difference. Returns whether
    the correction is small enough to trust.
    """
    rows, white = work.by_parameter, work.white
    excess, step = work.by_output[TRIAL_RESIDUAL], rows[STEP, : len(white)]
    _add(excess, -1.0, work.by_output[RESIDUAL, : white.shape[1]])
    for p in range(len(step)):
        _add(excess, rows[TRIAL, p] - rows[THETA, p], white[p])
    for p in range(len(step)):
        step[p] = _dot(white[p], excess)
    _solve(work.squares[FACTORS], rows[HELD], step)
    _displace(goal, rows, fit, TRIAL, 1.0)
    margin = 0.0
    for p in range(len(step)):
        length = rows[TRIAL, p] - rows[THETA, p]
        margin += rows[UNIT, p] * (0.25 * length * length - step[p] * step[p])
    return margin > 0.0


@subroutine
def _descend(
    code: Code,
    registers: Registers,
    goal: Objective,
    work: Workspace,
    fit: int,
    which: int,
    chi2: float,
    noise: float,
    damping: float,
    factor: float,
) -> tuple[float, float]:
    """Raise the damping until TRIAL lowers χ². Return the drop, or zero, and the next damping."""
    while damping < 1e30:
        promise = _propose(goal, work, fit, which, damping)
        if promise <= noise:
            break
        if promise < math.inf:
            drop = chi2 - _chi2(code, registers, goal, work, fit, TRIAL)
            if drop < 0.75 * promise and _bend(goal, work, fit):
                bent_drop = chi2 - _chi2(code, registers, goal, work, fit, BENT)
                if bent_drop > drop:
                    drop = bent_drop
                    _copy(work.by_parameter[TRIAL], work.by_parameter[BENT])
            if 0.01 * promise < drop < math.inf:
                return drop, max(damping / factor, EPSILON) if drop > 0.5 * promise else damping
        damping *= factor
    return 0.0, damping


@subroutine
def _leave_saddle(
    code: Code, registers: Registers, goal: Objective, work: Workspace, fit: int, below: float
) -> bool:
    """Follow a direction of negative curvature, if any, to a TRIAL whose χ² is `below`."""
    rows, factors = work.by_parameter, work.squares[FACTORS]
    _hold(goal, fit, rows)
    row = _factorize(work.squares, NEWTON, rows, 0.0)
    if row < 0:
        return False
    step = rows[STEP, : len(factors)]
    _fill(step, 0.0)
    step[row] = 1.0
    for p in range(row + 1, len(step)):
        step[p] = -_dot(step[:p], factors[p])
    residual = work.by_output[RESIDUAL, : work.white.shape[1]]
    length = math.sqrt(max(abs(below), _dot(residual, residual)) / -factors[row, row])
    for _ in range(24):
        length *= -0.5
        _displace(goal, rows, fit, THETA, length)
        if _chi2(code, registers, goal, work, fit, BENT) < below:
            _copy(rows[TRIAL], rows[BENT])
            return True
    return False


@subroutine
def _verdict(
    code: Code,
    registers: Registers,
    goal: Objective,
    work: Workspace,
    fit: int,
    start: np.ndarray,
    chi2: float,
    flat: float,
) -> int:
    """Tell a minimum from a plateau that a parameter has run out to.

    Such a parameter has lost its influence, and χ² rises on the way back but not further out.
    """
    rows = work.by_parameter
    for p in range(len(work.white)):
        if not work.squares[GAUSS, p, p] < FLAT * rows[PEAK, p]:
            continue
        _fill(rows[STEP], 0.0)
        rows[STEP, p] = rows[THETA, p] - start[p]
        _displace(goal, rows, fit, THETA, 1.0)
        if rows[BENT, p] == rows[THETA, p]:
            continue
        if _chi2(code, registers, goal, work, fit, BENT) <= chi2 + flat:
            _displace(goal, rows, fit, THETA, -1.0)
            if _chi2(code, registers, goal, work, fit, BENT) > chi2 + flat:
                return RUNAWAY
    return CONVERGED


@subroutine
def _rounding(work: Workspace, n: int) -> float:
    """The squared length that rounding gives the whitened residuals. Also updates the scales."""
    rows, total = work.by_parameter, 0.0
    for i in range(n):
        output = work.by_output[OUTPUTS, i]
        total += _times(work.by_output[WEIGHT, i], output * output)
    for p in range(len(work.white)):
        own = 0.0 if rows[HELD, p] else abs(work.squares[GAUSS, p, p])
        total += own * rows[THETA, p] * rows[THETA, p] + (
            0.0 if rows[HELD, p] else 0.0 * rows[DOWNHILL, p]
        )
    if total < math.inf:
        for p in range(len(work.white)):
            own = 0.0 if rows[HELD, p] else abs(work.squares[GAUSS, p, p])
            rows[UNIT, p], rows[PEAK, p] = max(own, 0.5 * rows[UNIT, p]), max(own, rows[PEAK, p])
    return EPSILON * EPSILON * total + 1e-300


class Settings(NamedTuple):
    max_iterations: int
    tolerance: float
    damping: float
    damping_factor: float
    second_derivatives: bool


@subroutine
def _minimize(
    code: Code,
    registers: Registers,
    goal: Objective,
    work: Workspace,
    fit: int,
    start: np.ndarray,
    settings: Settings,
) -> tuple[float, int, int]:
    """Move THETA to the minimum. Return χ², the status and the number of steps."""
    rows, n = work.by_parameter, goal.observed.shape[1]
    damping, exact = settings.damping, settings.second_derivatives
    steps, stalls, last_promise = 0, 0, math.inf
    while True:
        chi2 = _linearize(code, registers, goal, work, fit, exact)
        _hold(goal, fit, rows)
        rounding = _rounding(work, n)
        if not abs(chi2) + rounding < math.inf:
            if steps == 0:
                return chi2, BAD_SLOPE if abs(chi2) < math.inf else BAD_START, steps
            if steps >= settings.max_iterations or damping > 1e30:
                return chi2, STALLED, steps
            _copy(rows[THETA], rows[PREVIOUS])
            damping *= settings.damping_factor * settings.damping_factor
            exact, steps = settings.second_derivatives, steps + 1
            continue
        penalty = work.by_output[OUTPUTS, n]
        size = abs(chi2 - penalty) + abs(penalty)
        noise = EPSILON * size + math.sqrt(size) * math.sqrt(rounding) + rounding
        flat = FLAT * size + 16.0 * noise

        which, promise, settled, drop = GAUSS, math.nan, False, 0.0
        if exact:
            promise = _propose(goal, work, fit, NEWTON, 0.0)
            if promise >= 0.0 or settings.second_derivatives:
                which = NEWTON
            if not promise >= 0.0:
                promise = _propose(goal, work, fit, GAUSS, 0.0)
            settled = promise <= max(flat, settings.tolerance)
        if settled:
            # χ² can no longer judge a step, so go on while the promises shrink.
            done = promise <= EXACT * size + rounding or promise > 0.9 * last_promise
            done = done or steps >= settings.max_iterations or last_promise <= settings.tolerance
            last_promise = promise
            if done or not _chi2(code, registers, goal, work, fit, TRIAL) <= chi2 + flat:
                if not _leave_saddle(code, registers, goal, work, fit, chi2 - flat):
                    status = _verdict(code, registers, goal, work, fit, start, chi2, flat)
                    return chi2, status, steps
                exact, last_promise = settings.second_derivatives, math.inf
        else:
            last_promise = math.inf
            drop, damping = _descend(
                code, registers, goal, work, fit, which, chi2, noise, damping,
                settings.damping_factor,
            )  # fmt: skip
            if drop == 0.0 and stalls < 2:
                # Try again with the curvature, then without, from no damping upwards.
                stalls, exact, damping = stalls + 1, not exact, EPSILON
                _fill(rows[UNIT], 0.0)
                continue
            if drop == 0.0:
                return chi2, STALLED, steps
            small = drop <= max(NEAR * size, settings.tolerance) or size - drop <= flat
            exact = small or settings.second_derivatives
        if steps >= settings.max_iterations:
            return chi2, EXHAUSTED, steps
        _copy(rows[PREVIOUS], rows[THETA])
        _copy(rows[THETA], rows[TRIAL])
        steps, stalls = steps + 1, 0


@kernel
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
    for fit in range(fits[0], fits[1]):
        _run(
            code, registers, terms[0], terms[1], fit, theta[fit], order, vectors[fit], matrices[fit]
        )


@kernel
def minimize(
    code: Code,
    registers: Registers,
    goal: Objective,
    work: Workspace,
    settings: Settings,
    fits: tuple[int, int],
    theta: np.ndarray,
    chi2: np.ndarray,
    status: np.ndarray,
    steps: np.ndarray,
) -> None:
    """Solve a range of fits. `theta` holds their starts, within bounds, and then their minima."""
    rows, weight = work.by_parameter, work.by_output[WEIGHT]
    for fit in range(fits[0], fits[1]):
        dense, diagonal = goal.dense[fit % len(goal.dense)], goal.diagonal[fit % len(goal.diagonal)]
        _fill(weight, 0.0)
        for j in range(len(dense)):
            for i in range(dense.shape[1]):
                weight[i] += dense[j, i] * dense[j, i]
        for i in range(len(diagonal)):
            weight[dense.shape[1] + i] = diagonal[i] * diagonal[i]
        _fill(rows[UNIT], 0.0)
        _fill(rows[PEAK], 0.0)
        _copy(rows[THETA], theta[fit])
        chi2[fit], status[fit], steps[fit] = _minimize(
            code, registers, goal, work, fit, theta[fit], settings
        )
        _copy(theta[fit], rows[THETA])
