"""Levenberg–Marquardt on top of the tape interpreter.

The solver takes damped Gauss–Newton steps (Meinel eq. 10), bent to follow curved valleys, and
ends with Newton steps. A fit has converged when an *undamped* step promises no further drop in
χ², so that heavy damping cannot pass for convergence. All its tests compare like with like, and
none depends on the units of the parameters or of χ².

Damping in proportion to the curvature lets a parameter that the data hardly see leap far, and the
damping that stops it stops all others too. So a prior also damps, in units of its width.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xcorrfit._kernels.interpreter import CURVATURE, LENGTH, SLOPES, VALUES, Code, Registers, run
from xcorrfit._kernels.jit import bare_kernel, inlined, subroutine
from xcorrfit._kernels.vectors import add, copy, dot, fill, product, weigh
from xcorrfit._kernels.views import aligned_zeros, four, fours, padded, times, total, view

# DOUBTFUL is a point of rest that may be a saddle or a plateau.
CONVERGED, BAD_START, BAD_SLOPE, EXHAUSTED, STALLED, RUNAWAY, DOUBTFUL = range(7)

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
LAST = 1e-7  # a Newton step of this relative size leaves only rounding, and needs no check
CAUTION = 1e4  # times χ² and the priors' curvature: a damping of 1e-3 allows a sixth of a width
EXACT = 1e-22  # a relative drop in χ² that is not worth a step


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
    priors: tuple[int, int]  # the range of the outputs that they are compared with


# The rows of the workspace. DOWNHILL is −½∇χ², UNIT the squared scale of the damping, RECENT the
# fading maximum of the curvature, WEIGHT an output's squared weight. As NumPy integers they do not
# make numba compile once per value.
THETA, TRIAL, UNBENT, PREVIOUS, LOWER, UPPER = np.arange(6)
DOWNHILL, UNIT, RECENT, HELD, STEP, FORCE = np.arange(6, 12)
OBSERVED, OUTPUTS, DIAGONAL, WEIGHT, DEVIATION, RESIDUAL, TRIAL_RESIDUAL = np.arange(7)
GAUSS, NEWTON, FACTORS = np.arange(3)


class Workspace(NamedTuple):
    """Scratch memory of the solver. Rows along the outputs are padded with zeros to whole fours."""

    rows: np.ndarray  # along theta
    points: np.ndarray  # along the outputs, or the residuals
    squares: np.ndarray  # symmetric matrices, as their lower triangles
    dense: np.ndarray  # each row from the first column of its block
    corners: np.ndarray  # the row and the column at which each block of `dense` starts, and the end
    jacobian: np.ndarray  # this and the following have one row per free parameter
    raw: np.ndarray  # its columns that one block of `dense` acts on
    mixed: np.ndarray  # those whitened
    white: np.ndarray  # all of it whitened
    m: int


def workspace(
    n_theta: int, n_free: int, n: int, k: int, m: int, cuts: tuple[int, ...]
) -> Workspace:
    """For `n` outputs, the first `m` of which are whitened into `k` residuals.

    The matrix that does so falls into diagonal blocks at the `cuts`.
    """
    corners = np.array([(0, 0), *zip(cuts, cuts, strict=True), (k, m)])
    height, width = (corners[1:] - corners[:-1]).max(axis=0).tolist()
    spare = padded(width) if cuts else 0  # the padding of a narrow block reaches beyond its end
    return Workspace(
        rows=np.zeros((FORCE + 1, n_theta)),
        points=aligned_zeros(int(TRIAL_RESIDUAL) + 1, padded(n + max(k - m, 0) + 1) + spare),
        squares=np.zeros((FACTORS + 1, n_free, n_free)),
        dense=aligned_zeros(k, padded(width)),
        corners=corners,
        jacobian=np.zeros((n_free, n + 1)),
        raw=aligned_zeros(n_free, padded(width)),
        mixed=np.zeros((n_free, height)),
        white=aligned_zeros(n_free, padded(k + n - m)),
        m=m,
    )


@subroutine
def _load_weights(work: Workspace, dense: np.ndarray, diagonal: np.ndarray) -> None:
    points, corners = work.points, work.corners
    fill(points[WEIGHT], 0.0)
    for block in range(len(corners) - 1):
        start, stop = corners[block, 1], corners[block + 1, 1]
        weight = fours(points[WEIGHT, start:])
        for j in range(corners[block, 0], corners[block + 1, 0]):
            copy(work.dense[j], dense[j, start:stop])
            row = fours(work.dense[j])
            for i in range(len(row)):
                weight[i] += row[i] * row[i]
    for i in range(len(diagonal)):
        points[DIAGONAL, i], points[WEIGHT, work.m + i] = diagonal[i], diagonal[i] * diagonal[i]


@subroutine
def _whiten(work: Workspace, residual: np.ndarray) -> float:
    """Set the whitened residuals of OUTPUTS, and return χ²."""
    points, k, m, n = work.points, len(work.dense), work.m, work.jacobian.shape[1] - 1
    observed, outputs, deviation = points[OBSERVED], points[OUTPUTS], points[DEVIATION]
    for i in range(m):
        deviation[i] = observed[i] - outputs[i] if points[WEIGHT, i] != 0.0 else 0.0
    fill(residual[k + n - m :], 0.0)
    fill(deviation[m : work.corners[len(work.corners) - 2, 1] + work.dense.shape[1]], 0.0)
    for block in range(len(work.corners) - 1):
        for j in range(work.corners[block, 0], work.corners[block + 1, 0]):
            residual[j] = dot(work.dense[j], deviation[work.corners[block, 1] :])
    copy(deviation[m:], observed[m:n])
    add(deviation[m:], -1.0, outputs[m:n])
    weigh(residual[k:], points[DIAGONAL], deviation[m:n])
    return dot(residual[: k + n - m], residual) + outputs[n]


@subroutine
def _normal_equations(work: Workspace) -> None:
    """From the Jacobian and RESIDUAL, set DOWNHILL and GAUSS."""
    rows, points, squares, dense, corners, jacobian, raw, mixed, white, m = work
    k, n = len(dense), jacobian.shape[1] - 1
    for block in range(len(corners) - 1):
        top, bottom, start = corners[block, 0], corners[block + 1, 0], corners[block, 1]
        for p in range(len(jacobian)):
            for i in range(start, corners[block + 1, 1]):
                raw[p, i - start] = jacobian[p, i] if points[WEIGHT, i] != 0.0 else 0.0
            fill(raw[p, corners[block + 1, 1] - start :], 0.0)
        product(raw, dense[top:bottom], mixed, np.bool_(False))
        for p in range(len(jacobian)):
            copy(white[p, top:], mixed[p, : bottom - top])
    for p in range(len(jacobian)):
        weigh(white[p, k:], points[DIAGONAL], jacobian[p, m:n])
        rows[DOWNHILL, p] = dot(white[p], points[RESIDUAL]) - 0.5 * jacobian[p, n]
    product(white, white, squares[GAUSS], np.bool_(True))


@subroutine
def _set_pull(work: Workspace) -> None:
    """From RESIDUAL, set ½∂χ²/∂outputs in DEVIATION."""
    points, k, m, n = work.points, len(work.dense), work.m, work.jacobian.shape[1] - 1
    fill(points[DEVIATION], 0.0)
    for block in range(len(work.corners) - 1):
        for j in range(work.corners[block, 0], work.corners[block + 1, 0]):
            add(points[DEVIATION, work.corners[block, 1] :], -points[RESIDUAL, j], work.dense[j])
    for i in range(n - m):
        points[DEVIATION, m + i] = -points[DIAGONAL, i] * points[RESIDUAL, k + i]


@subroutine
def _is_pressed(rows: np.ndarray, p: int) -> bool:
    """Whether the slope holds a parameter at a bound."""
    below, above = rows[THETA, p] <= rows[LOWER, p], rows[THETA, p] >= rows[UPPER, p]
    slope = rows[DOWNHILL, p]
    return (below & (slope < 0.0)) | (above & (slope > 0.0)) | (below & above)


@subroutine
def _survey(
    rows: np.ndarray, points: np.ndarray, gauss: np.ndarray, start: np.ndarray
) -> tuple[float, float]:
    """Update RECENT. Return the squared length of the whitened residuals' rounding, and the
    least effect on χ² of a parameter's whole value or journey. The first shows any NaN or infinity.
    """
    weight, outputs, sums = fours(points[WEIGHT]), fours(points[OUTPUTS]), four(0.0)
    for i in range(len(weight)):
        sums += times(weight[i], outputs[i] * outputs[i])
    signal, least = total(sums), math.inf
    for p in range(len(gauss)):
        if not _is_pressed(rows, p):
            own, theta, journey = abs(gauss[p, p]), rows[THETA, p], rows[THETA, p] - start[p]
            signal += own * (theta * theta) + 0.0 * rows[DOWNHILL, p]
            least = min(least, own * max(theta * theta, journey * journey))
            rows[RECENT, p] = max(own, 0.5 * rows[RECENT, p]) if own < math.inf else 0.0
    return EPSILON * EPSILON * signal + TINY, least


@subroutine
def _set_units(work: Workspace, priors: tuple[int, int], size: float) -> None:
    weights = work.points[WEIGHT, priors[0] : priors[1]]
    for p in range(len(work.jacobian)):
        slopes, curvature = work.jacobian[p, priors[0] :], 0.0
        for i in range(len(weights)):
            curvature += weights[i] * slopes[i] * slopes[i]
        least = CAUTION * size * curvature
        work.rows[UNIT, p] = max(work.rows[RECENT, p], least if least < math.inf else 0.0)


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
            if ratio != 0.0:
                add(factors[q], -ratio, factors[p, : q + 1])
            factors[p, q] = ratio
    return True


@subroutine
def _solve(factors: np.ndarray, rows: np.ndarray) -> None:
    """Apply the inverse of the factorised matrix to STEP."""
    x = rows[STEP]
    for p in range(len(factors) - 1, -1, -1):
        known = x[p] = 0.0 if rows[HELD, p] else x[p]
        add(x, -known, factors[p, :p])
    for p in range(len(factors)):
        x[p] = x[p] / factors[p, p] - dot(factors[p, :p], x)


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
def _is_last(rows: np.ndarray) -> bool:
    for p in range(rows.shape[1]):
        if abs(rows[TRIAL, p] - rows[THETA, p]) > LAST * abs(rows[THETA, p]):
            return False
    return True


@subroutine
def _bend(rows: np.ndarray, points: np.ndarray, factors: np.ndarray, white: np.ndarray) -> bool:
    """Correct TRIAL for what its residuals have beyond the linear model, if that is little.

    This is geodesic acceleration, with the trial step as its finite difference.
    """
    excess, margin = points[TRIAL_RESIDUAL], 0.0
    add(excess, -1.0, points[RESIDUAL])
    for p in range(len(white)):
        add(excess, rows[TRIAL, p] - rows[THETA, p], white[p])
    for p in range(len(white)):
        rows[STEP, p] = dot(white[p], excess)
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
def _linearize(code: Code, registers: Registers, work: Workspace, fit: int, exact: bool) -> float:
    """Return χ² at THETA, and set its slope, GAUSS and, if `exact`, NEWTON."""
    points, squares, jacobian = work.points, work.squares, work.jacobian
    theta, u, n = work.rows[THETA], points[DEVIATION], jacobian.shape[1] - 1
    first, penalty = np.int64(0), len(code.terms) - 2
    for p in range(len(jacobian)):
        fill(jacobian[p], 0.0)
    run(code, registers, first, penalty + 1, fit, theta, SLOPES, points[OUTPUTS], jacobian)
    chi2 = _whiten(work, points[RESIDUAL])
    _normal_equations(work)
    if code.terms[penalty, LENGTH + CURVATURE]:
        u[n] = 0.5
        run(code, registers, penalty, penalty + 1, fit, theta, CURVATURE, u, squares[GAUSS])
    if exact:
        _set_pull(work)
        for p in range(len(jacobian)):
            copy(squares[NEWTON, p], squares[GAUSS, p])
        run(code, registers, first, penalty, fit, theta, CURVATURE, u, squares[NEWTON])
    return chi2


@inlined
def _try_step(code: Code, registers: Registers, work: Workspace, fit: int, good: float) -> float:
    """χ² at TRIAL, which is bent if that helps and χ² is not `good` already."""
    rows, points, squares, white = work.rows, work.points, work.squares, work.white
    first, last, straight = np.int64(0), len(code.terms) - 1, math.nan
    while True:
        run(code, registers, first, last, fit, rows[TRIAL], VALUES, points[OUTPUTS], work.jacobian)
        chi2 = _whiten(work, points[TRIAL_RESIDUAL])
        if straight == straight:
            break
        copy(rows[UNBENT], rows[TRIAL])
        if not (chi2 > good and _bend(rows, points, squares[FACTORS], white)):
            return chi2
        straight = chi2
    if chi2 < straight:
        return chi2
    copy(rows[TRIAL], rows[UNBENT])
    return straight


@inlined
def _minimize(
    code: Code,
    registers: Registers,
    work: Workspace,
    fit: int,
    start: np.ndarray,
    settings: Settings,
) -> tuple[float, int, int]:
    """Move THETA to the minimum. Return χ², the status and the number of steps."""
    rows, points, squares, n = work.rows, work.points, work.squares, work.jacobian.shape[1] - 1
    most, tolerance, damping, factor, always_exact, priors = settings
    exact, steps, stalls, verdict = always_exact, 0, 0, CONVERGED
    last_chi2 = last_promise = ceiling = math.inf
    while True:
        chi2 = _linearize(code, registers, work, fit, exact)
        rounding, least = _survey(rows, points, squares[GAUSS], start)
        if not (abs(chi2) + rounding < math.inf and chi2 <= ceiling):
            if steps == 0:
                return chi2, BAD_SLOPE if abs(chi2) < math.inf else BAD_START, steps
            copy(rows[THETA], rows[PREVIOUS])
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
            if verdict == CONVERGED and steps < most and promise <= FLAT * size and _is_last(rows):
                copy(rows[THETA], rows[TRIAL])
                return chi2, verdict, steps
            arrived = promise <= EXACT * size + rounding or last_promise <= tolerance
            if arrived or promise > 0.9 * last_promise or steps >= most:
                return chi2, verdict, steps
            last_promise = promise
        elif steps >= most:
            return chi2, EXHAUSTED, steps
        else:
            which = NEWTON if exact and (positive or always_exact) else GAUSS
            last_promise, drop = math.inf, 0.0
            _set_units(work, priors, 0.0 if stalls else size)
            while damping < HEAVIEST and drop == 0.0:
                promise = _propose(rows, squares, which, damping)
                if promise <= noise:
                    break
                if promise < math.inf:
                    drop = chi2 - _try_step(code, registers, work, fit, chi2 - GOOD * promise)
                if not 0.01 * promise < drop < math.inf:
                    drop, damping = 0.0, damping * factor
                elif drop > FAIR * promise:
                    damping = max(damping / factor, EPSILON)
            if drop == 0.0:
                if stalls == 2:
                    return chi2, STALLED, steps
                # Try with and without the curvature, from no damping upwards.
                stalls, exact, damping = stalls + 1, not exact, EPSILON
                fill(rows[RECENT], 0.0)
                continue
            exact = always_exact or drop <= max(NEAR * size, tolerance) or size - drop <= flat
        copy(rows[PREVIOUS], rows[THETA])
        copy(rows[THETA], rows[TRIAL])
        steps, stalls, last_chi2, ceiling = steps + 1, 0, chi2, chi2 + flat


@bare_kernel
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
    tapes, scratch, space, starts = view((code, registers, work, theta))
    observed, dense, diagonal, lower, upper = view(goal)
    rows = space.rows
    for fit in range(fits[0], fits[1]):
        if fit == fits[0] or max(len(dense), len(diagonal)) > 1:
            mixing, scaling = dense[min(fit, len(dense) - 1)], diagonal[min(fit, len(diagonal) - 1)]
            _load_weights(space, mixing, scaling)
        copy(space.points[OBSERVED], observed[fit])
        copy(rows[LOWER], lower[min(fit, len(lower) - 1)])
        copy(rows[UPPER], upper[min(fit, len(upper) - 1)])
        copy(rows[THETA], starts[fit])
        copy(rows[TRIAL], starts[fit])
        fill(rows[UNIT], 0.0)
        fill(rows[RECENT], 0.0)
        found = _minimize(tapes, scratch, space, fit, starts[fit], settings)
        chi2[fit], status[fit], steps[fit] = found
        copy(starts[fit], rows[THETA])
