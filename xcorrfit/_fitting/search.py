"""Start values from the data: trials for the nonlinear parameters, and a linear fit of the rest."""

from __future__ import annotations

import functools
import operator

import numpy as np

from xcorrfit._fitting.parameters import Parameters
from xcorrfit._fitting.problem import Task
from xcorrfit._fitting.propagation import basis_of
from xcorrfit.models._expression import Expr, apply, constant, linear_names, nodes, symbol
from xcorrfit.models._objective import take_rows
from xcorrfit.models._program import SolverOptions, Whitening

_NUMBERS_AT_ONCE = 2**20
_COMBINATIONS = 500
_TIE = 1 + 1e-6
_SWEEPS = 2
_DESCENTS = 24
_SHORT = SolverOptions(max_iterations=25, tolerance=1e-3)


@functools.lru_cache(maxsize=128)
def _solvable(functions: tuple[Expr, ...], candidates: tuple[str, ...]) -> dict[str, int]:
    """Names such that the functions are jointly affine in their first or second powers."""
    expr, two = functools.reduce(operator.add, functions), constant(2)
    squares: dict[Expr, Expr] = {}
    for x in map(symbol, candidates):
        squares |= dict.fromkeys((apply("multiply", x, x), apply("power", x, two)), x)
    order = nodes(expr)
    bare = {expr, *(arg for node in order if node not in squares for arg in node.args)}
    squares = {node: squares[node] for node in order if squares.get(node, expr) not in bare}
    changed: dict[Expr, Expr] = {}
    for node in order:
        own = apply(node.op, *map(changed.__getitem__, node.args)) if node.args else node
        changed[node] = squares.get(node, own)
    squared = {x.value for x in squares.values()}
    return {name: 1 + (name in squared) for name in linear_names(changed[expr], candidates)}


def _candidates(task: Task) -> np.ndarray:
    """Values to try for a parameter: rates and places on the scale of the inputs, and sizes."""
    count = len(task.fits)
    size = abs(task.z.value[:, task.rows.data]).max(axis=1, keepdims=True, initial=0)
    found = [np.array([[1.0, -1.0]]), size, -size, np.sqrt(size), np.log(size)]
    inputs: dict[str, list[np.ndarray]] = {}
    for term in task.terms:
        for name, x in term.inputs.items():
            inputs.setdefault(name, []).append(x)
    measured = task.z.value[:, task.rows.data.stop : task.rows.measured.stop]
    for parts in [*inputs.values(), [measured]][:3]:
        x = np.hstack([np.broadcast_to(p, (max(map(len, parts)), p.shape[1])) for p in parts])
        if x.shape[1] > 1 and (span := np.ptp(x, axis=1, keepdims=True)).any():
            span = np.where(span > 0, span, 1)
            found.append(np.array([-3, -1, 0.3, 1, 2.5, 6, 15, 40]) / span)
            found.append(x.min(axis=1, keepdims=True) + span * np.array([0.1, 0.3, 0.5, 0.7, 0.9]))
            found.append(span * np.array([0.05, 0.2, 1]))
    return np.hstack([np.broadcast_to(part, (count, part.shape[1])) for part in found])


def _combinations(choices: int, places: int) -> np.ndarray:
    """All ways to choose for each place, or a fixed selection if these are too many."""
    if choices**places <= _COMBINATIONS:
        return np.indices((choices,) * places).reshape(places, -1)
    return np.random.default_rng(0).integers(choices, size=(places, _COMBINATIONS))


class _Search:
    """χ² with uncorrelated weights, minimised over the entries of theta that have `powers`."""

    def __init__(self, task: Task, error: np.ndarray, powers: np.ndarray) -> None:
        self._task, self._columns = task, np.flatnonzero(powers.any(axis=0))
        self._powers = powers[:, self._columns]
        fallback = np.where(error.any(axis=1), error.max(axis=1), 1)[:, None]
        self._weights = 1 / np.where(error > 0, error, fallback)

    def _solve(self, fits: np.ndarray, theta: np.ndarray) -> None:
        columns, weights, program = (
            self._columns,
            self._weights[fits],
            self._task.program.take(fits),
        )
        solved, squared = self._powers[fits] > 0, self._powers[fits] == 2
        # A square has no slope at 0. It is taken where it adds nothing to the outputs' digits.
        theta[:, columns] = np.where(solved, squared * 2.0**-200, theta[:, columns])
        outputs, jacobian = program.jacobian(theta)
        residual = ((self._task.z.value[fits] - outputs) * weights)[:, :, None]
        scale = np.where(squared, 2.0**199, solved)
        a = jacobian[:, :, columns] * weights[:, :, None] * scale[:, None, :]
        a[~(abs(a).max(axis=(1, 2)) < 1e150)] = 0
        basis = basis_of(a)
        found = np.nan_to_num(basis.steps @ (basis.vectors.mT @ residual))[:, :, 0]
        theta[:, columns] += np.where(squared, np.sqrt(abs(found)), found)

    def _chi2(self, fits: np.ndarray, theta: np.ndarray) -> np.ndarray:
        task = self._task
        if len(self._columns):
            self._solve(fits, theta)
        residual = (task.z.value[fits] - task.program.take(fits).values(theta)) * self._weights[
            fits
        ]
        chi2 = np.einsum("br,br->b", residual, residual)
        return np.where(np.isnan(chi2), np.inf, chi2)

    def best(self, trials: np.ndarray, keep: int = 1) -> np.ndarray:
        """The best few of `trials` (B, tries, theta) for each fit; of those that tie, the first."""
        task, (count, tries, size) = self._task, trials.shape
        free = trials[:, :, : task.n_free]
        np.clip(free, task.lower[:, None], task.upper[:, None], out=free)
        fits, flat = np.arange(count).repeat(tries), trials.reshape(-1, size)
        step = max(1, _NUMBERS_AT_ONCE // (size * task.z.shape[1]))
        parts = [slice(start, start + step) for start in range(0, len(fits), step)]
        chi2 = np.concatenate([self._chi2(fits[part], flat[part]) for part in parts])
        chi2 = chi2.reshape(count, tries)
        chosen = np.empty((count, keep), int)
        for place in range(keep):
            tied = chi2 <= _TIE * chi2.min(axis=1, keepdims=True)
            chosen[:, place], chi2[tied] = tied.argmax(axis=1), np.inf
        return flat.reshape(trials.shape)[np.arange(count)[:, None], chosen]

    def descended(self, trials: np.ndarray, missing: np.ndarray) -> np.ndarray:
        """`trials` after a short descent in their `missing` entries."""
        task, (count, tries, size) = self._task, trials.shape
        fits, flat = np.arange(count).repeat(tries), trials.reshape(-1, size)
        lower, upper = (
            np.where(missing[fits, : task.n_free], take_rows(bound, fits), flat[:, : task.n_free])
            for bound in (task.lower, task.upper)
        )
        whitening = Whitening(np.zeros((1, 0, 0)), self._weights[fits])
        found = task.program.take(fits).minimize(
            flat, task.n_free, task.z.value[fits], whitening, lower, upper, _SHORT
        )
        return found.theta.reshape(trials.shape)


def searched(
    parameters: Parameters, task: Task, error: np.ndarray, theta: np.ndarray, missing: np.ndarray
) -> np.ndarray:
    """`theta` with values for its `missing` entries, given the `error` of each row of z."""
    free = {k: s.entries for k, s in parameters.symbols.items() if s.first < parameters.n_free}
    wanted = {name: entries for name, entries in free.items() if missing[:, entries].any()}
    functions = tuple(term.function for term in task.terms)
    traced = all(isinstance(function, Expr) for function in functions)
    powers = np.zeros(theta.shape, int)
    for name, power in (_solvable(functions, tuple(wanted)) if traced else {}).items():
        entries = wanted.pop(name)
        powers[:, entries] = power * missing[:, entries]
    search, others = _Search(task, error, powers), list(wanted.values())
    if not others:
        return search.best(theta[:, None].copy())[:, 0]

    def variants(theta: np.ndarray, group: list[slice], values: np.ndarray) -> np.ndarray:
        """Copies of theta with the `values` (B, group, tries), and then theta itself."""
        trials = np.repeat(theta[:, None], values.shape[2] + 1, axis=1)
        for i, entries in enumerate(group):
            own = trials[:, :-1, entries]
            own[...] = np.where(missing[:, None, entries], values[:, i, :, None], own)
        return trials

    candidates = _candidates(task)
    trials = variants(theta, others, candidates[:, _combinations(candidates.shape[1], len(others))])
    if len(others) == 1:
        return search.best(trials)[:, 0]
    leaders = search.best(trials, _DESCENTS)
    for entries in others * _SWEEPS if len(others) > 2 else ():
        leaders[:, :1] = search.best(variants(leaders[:, 0], [entries], candidates[:, None]))
    # On a coarse grid, two nearly equal terms that cancel can look better than the right ones.
    theta = search.best(search.descended(leaders, missing))[:, 0]
    # Exchangeable terms get the same order in every fit.
    ascending = np.sort(theta[:, [entries.start for entries in others], None], axis=1)
    return search.best(variants(theta, others, ascending))[:, 0]
