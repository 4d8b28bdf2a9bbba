"""Programs of formulas, run by the tape interpreter.

The kernels check no index, so every shape is checked here.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from xcorrfit._kernels import interpreter, solver
from xcorrfit._kernels.threads import for_chunks
from xcorrfit._kernels.vectors import BLAS_PRODUCT
from xcorrfit._kernels.views import aligned_zeros, padded
from xcorrfit.models._expression import Expr, constant
from xcorrfit.models._objective import Objective, take_rows
from xcorrfit.models._program import Program, Solution, SolverOptions, Term
from xcorrfit.models._tape import record

_NO_PENALTY = Term(constant(0.0), 0, {}, {})
_CACHED_NUMBERS = 2**16  # points run in blocks of about this many numbers over all slots
_CHUNK_COST = 2**23  # the arithmetic, roughly, that is worth handing to a thread
_TYPICAL_STEPS = 20

# A term's formula, number of points, inputs, and parameters with whether each is uniform.
_Outline = tuple[Expr, int, tuple[str, ...], tuple[tuple[str, bool], ...]]


def _table(rows: Sequence[Sequence[int]], columns: int) -> np.ndarray:
    return np.array(rows, dtype=np.int64).reshape(len(rows), columns)


@functools.lru_cache(maxsize=128)
def _link(outlines: tuple[_Outline, ...]) -> tuple[np.ndarray, ...]:
    """Join the tapes of the terms into those parts of `interpreter.Code` that hold no data."""
    terms, instructions, leaves, edges = (cast(list[Any], []) for _ in range(4))
    constants: list[float] = []
    output = n_inputs = n_indices = 0
    for expr, n, inputs, parameters in outlines:
        tape = record(expr, inputs, parameters)
        terms.append(
            (output, len(instructions), len(leaves), len(edges), tape.result, *tape.lengths)
        )
        widths = (1 if uniform else n for _, uniform in parameters)
        places = list(itertools.accumulate(widths, initial=n_indices))
        addresses: dict[int, Sequence[int]] = {
            interpreter.CONSTANT: range(len(constants), len(constants) + len(tape.constants)),
            interpreter.INPUT: [n_inputs + k * n for k in range(len(inputs))],
            interpreter.PARAMETER: places,
        }
        instructions += [
            (op, addresses[op][a] if op in addresses else a, b, uniform)
            for op, a, b, uniform in tape.instructions
        ]
        leaves += [(slot, d, places[k], not parameters[k][1]) for k, slot, d in tape.gradient]
        edges += tape.edges
        constants += tape.constants
        output, n_inputs, n_indices = output + n, n_inputs + n * len(inputs), places[-1]
    terms.append((output, len(instructions), len(leaves), len(edges), 0, 0, 0, 0))
    tables = _table(terms, 8), _table(instructions, 4), _table(leaves, 4), _table(edges, 3)
    return *tables, np.array(constants)


def _side_by_side(arrays: list[np.ndarray], width: int, dtype: type) -> np.ndarray:
    if not arrays:
        return np.empty((1, 0), dtype)
    lengths = set(map(len, arrays))
    if len(lengths) > 1:
        rows = max(lengths - {1})
        arrays = [np.broadcast_to(array, (rows, array.shape[1])) for array in arrays]
    joined: np.ndarray = np.concatenate(arrays, axis=1, dtype=dtype)
    return _checked(joined, len(joined), width, dtype=dtype)


def _checked(array: np.ndarray, fits: int, *shape: int, dtype: type = np.float64) -> np.ndarray:
    """`array` as the kernels need it, with one row or one per fit."""
    array = np.ascontiguousarray(array, dtype)
    if array.shape[1:] != shape or len(array) not in (1, fits):
        raise ValueError(f"Expected an array of shape {(fits, *shape)}, not {array.shape}.")
    return array if array.flags.writeable else array.copy()


def compile_program(terms: Sequence[Term], n_theta: int, penalty: Term | None) -> CompiledProgram:
    """The program of terms whose functions are all formulas."""
    if penalty is not None and penalty.n_points != 1:
        raise ValueError(f"A penalty has one point, not {penalty.n_points}.")
    outlines = []
    inputs: list[np.ndarray] = []
    indices: list[np.ndarray] = []
    n_inputs = n_indices = 0
    for term in (*terms, penalty or _NO_PENALTY):
        uniform = tuple((name, index.shape[1] == 1) for name, index in term.parameters.items())
        outlines.append((term.function, int(term.n_points), tuple(term.inputs), uniform))
        inputs += term.inputs.values()
        indices += term.parameters.values()
        n_inputs += term.n_points * len(term.inputs)
        n_indices += sum(1 if same else term.n_points for _, same in uniform)
    index = _side_by_side(indices, n_indices, np.int64)
    if index.size and not 0 <= index.min() <= index.max() < n_theta:
        raise ValueError(f"The indices of parameters must lie in range({n_theta}).")
    data = _side_by_side(inputs, n_inputs, np.float64), index
    return CompiledProgram(interpreter.Code._make((*_link(tuple(outlines)), *data)), n_theta)


class CompiledProgram(Program):
    """A program whose last term is the penalty, with one output or none."""

    def __init__(self, code: interpreter.Code, n_theta: int) -> None:
        self._code, self._n_theta = code, n_theta
        self._n_terms = len(code.terms) - 2
        self._n = int(code.terms[-2, interpreter.OUTPUT])
        points, slots = (code.terms[1:, :2] - code.terms[:-1, :2]).T.tolist()
        self._cost = sum(n * length for n, length in zip(points, slots, strict=True)) + 100
        block = max(1, min(max(points), max(32, _CACHED_NUMBERS // max(slots))))
        self._block = max(slots), padded(block)

    def _registers(self) -> interpreter.Registers:
        values, tangents = aligned_zeros(2, *self._block)
        return interpreter.Registers(values, tangents, *map(np.zeros, self._block))

    def _check_batch(self, fits: int) -> None:
        if not {len(self._code.inputs), len(self._code.indices)} <= {1, fits}:
            raise ValueError(f"The program was not built for {fits} fits.")

    def _run(
        self, theta: np.ndarray, order: int, u: np.ndarray | float = 0.0, *, penalty: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        fits, size = len(theta), self._n_theta
        self._check_batch(fits)
        theta = _checked(theta, fits, size)
        terms = (self._n_terms, self._n_terms + 1) if penalty else (0, self._n_terms)
        vectors = np.empty((fits, self._n + penalty))
        vectors[:] = u
        matrices = np.zeros((fits, size, (0, self._n + penalty, size)[order]))

        def task(*chunk: Any) -> None:
            registers = self._registers()
            interpreter.evaluate(
                self._code, registers, terms, chunk, theta, order, vectors, matrices
            )

        for_chunks(task, fits, _CHUNK_COST // (self._cost * (1 + order)))
        return vectors, matrices

    def values(self, theta: np.ndarray) -> np.ndarray:
        return self._run(theta, 0)[0]

    def jacobian(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, derivatives = self._run(theta, 1)
        return values, derivatives.transpose(0, 2, 1)

    def curvature(self, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self._run(theta, 2, u)[1]

    def penalty(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if self._code.terms[-1, interpreter.OUTPUT] == self._n:
            return super().penalty(theta)
        values, derivatives = self._run(theta, 1, penalty=True)
        return values[:, -1], derivatives[:, :, -1], self._run(theta, 2, 1.0, penalty=True)[1]

    def _search(self, objective: Objective, theta: np.ndarray, options: SolverOptions) -> Solution:
        fits, n, n_free = len(theta), self._n, objective.lower.shape[1]
        (k, m), cuts = objective.dense.shape[1:], objective.cuts
        if cuts and not (k == m and all(a < b for a, b in itertools.pairwise((0, *cuts, m)))):
            raise ValueError(f"A matrix of shape {(k, m)} cannot be cut at {cuts}.")
        self._check_batch(fits)
        theta = _checked(theta, fits, self._n_theta)
        goal = solver.Objective(
            _checked(objective.observed, fits, n),
            _checked(objective.dense, fits, k, m),
            _checked(objective.diagonal, fits, n - m),
            _checked(objective.lower, fits, n_free),
            _checked(objective.upper, fits, n_free),
        )
        solution = Solution(theta, np.empty(fits), *np.empty((2, fits), np.int64))
        settings = solver.Settings(
            int(options.max_iterations),
            float(options.tolerance),
            float(options.damping),
            float(options.damping_factor),
            bool(options.second_derivatives),
            objective.priors.indices(n)[:2],
        )

        def task(*chunk: Any) -> None:
            work = solver.workspace(self._n_theta, n_free, n, k, m, cuts)
            solver.minimize(self._code, self._registers(), goal, work, settings, chunk, *solution)

        products = n_free * max(k * m, n_free * (k + n - m))
        if products > BLAS_PRODUCT:  # BLAS brings its own threads
            for fit in range(fits):
                task(fit, fit + 1)
        else:
            for_chunks(task, fits, _CHUNK_COST // (_TYPICAL_STEPS * (self._cost + products // 4)))
        return solution

    def take(self, fits: np.ndarray) -> CompiledProgram:
        inputs, indices = take_rows(self._code.inputs, fits), take_rows(self._code.indices, fits)
        return CompiledProgram(self._code._replace(inputs=inputs, indices=indices), self._n_theta)
