"""Start values that the user left out: from the priors, and else from the data."""

from __future__ import annotations

import functools
import operator

import numpy as np

from xcorrfit._fitting.problem import Problem, Task
from xcorrfit._fitting.propagation import basis_of
from xcorrfit.models._expression import Expr, linear_names
from xcorrfit.models._model import Model
from xcorrfit.models._objective import take_rows
from xcorrfit.models._program import SolverOptions, Whitening, build_program

_NUMBERS_AT_ONCE = 2**20


def _from_priors(problem: Problem, task: Task, theta: np.ndarray, missing: np.ndarray) -> None:
    """Put the missing parameters where their priors are met."""
    priors, means = problem.priors, task.z.value[:, task.rows.priors]
    wanted = np.zeros(theta.shape[1], bool)
    for name in priors.constrained - problem.parameters.given["fixed"].keys():
        wanted[problem.parameters.symbols[name].entries] = True
    wanted = missing & wanted
    if not wanted.any():
        return
    count = len(priors.terms)
    terms = task.terms[:count] if priors.correlated else task.terms[-count:]
    rows, expressions = 0, False
    for term in terms:
        if isinstance(term.function, Expr) and term.function.op == "symbol":
            (entries,) = term.parameters.values()
            entries, own = entries[0], means[:, rows : rows + term.n_points]
            theta[:, entries] = np.where(wanted[:, entries], own, theta[:, entries])
            wanted[:, entries] = missing[:, entries] = False
        else:
            expressions = True
        rows += term.n_points
    if expressions and wanted.any():
        free = task.n_free
        lower, upper = (
            np.where(wanted[:, :free], b, theta[:, :free]) for b in (task.lower, task.upper)
        )
        whitening = Whitening(np.zeros((1, 0, 0)), np.ones((1, rows)))
        found = build_program(terms, theta.shape[1]).minimize(
            theta, free, np.ascontiguousarray(means), whitening, lower, upper, SolverOptions()
        )
        solved = wanted & np.isfinite(found.chi2)[:, None]
        theta[solved], missing[solved] = found.theta[solved], False


def _from_models(
    problem: Problem, task: Task, error: np.ndarray, theta: np.ndarray, missing: np.ndarray
) -> None:
    """Ask the predefined models, in turn, so that later ones suit the energies of earlier ones."""
    points, symbols = problem.points, problem.parameters.symbols
    values, errors = task.z.value[:, task.rows.data], error[:, task.rows.data]
    for target, inputs in zip(points.targets, points.inputs, strict=True):
        model, own = target.reading.model, [symbols[n] for n in target.reading.parameters]
        if not isinstance(model, Model):
            continue
        sizes = {dim: target.over[dim] for dim in model.dims}
        free = [s for s in own if s.entries.stop <= problem.parameters.n_free and s.size]
        shift = task.n_free - problem.parameters.n_free
        for b in np.flatnonzero(
            missing[:, [i for s in free for i in range(s.first, s.entries.stop)]].any(axis=1)
        ):
            places = task.places[b % len(task.places), : values.shape[1]] - target.span.start
            known = {s.name: theta[b, s.first + shift * (s not in free)] for s in own if s.size}
            known = {
                k: v
                for k, v in known.items()
                if symbols[k] not in free or not missing[b, symbols[k].first]
            }
            data = []
            for component in target.components():
                rows = np.flatnonzero(np.isin(places, component))
                at = {k: x[task.fits[b] % len(x), places[rows]] for k, x in inputs.items()}
                at |= {
                    k: np.full(len(rows), known.get(k, np.nan)) for k in {*model._inputs()} - {*at}
                }
                data.append((at, values[b, rows], errors[b, rows]))
            guess = model._guess(sizes, data, known)
            for s in free:
                if np.isfinite(guess.get(s.name, np.nan)):
                    theta[b, s.entries] = np.where(
                        missing[b, s.entries], guess[s.name], theta[b, s.entries]
                    )
                    missing[b, s.entries] = False


@functools.lru_cache(maxsize=128)
def _linear(functions: tuple[Expr, ...], candidates: tuple[str, ...]) -> list[str]:
    return linear_names(functools.reduce(operator.add, functions), candidates)


def _candidates(task: Task) -> np.ndarray:
    """Values to try for a parameter: rates and places on the scale of the inputs, and sizes."""
    count = len(task.fits)
    size = abs(task.z.value[:, task.rows.data]).max(axis=1, keepdims=True, initial=0)
    found = [np.ones((1, 1)), size, np.sqrt(size)]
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


class _Search:
    """χ² with uncorrelated weights, minimised over the missing parameters that enter linearly."""

    def __init__(self, task: Task, error: np.ndarray, linear: np.ndarray) -> None:
        self._task, self._linear = task, linear
        self._columns = np.flatnonzero(linear.any(axis=0))
        fallback = np.where(error.any(axis=1), error.max(axis=1), 1)[:, None]
        self._weights = 1 / np.where(error > 0, error, fallback)

    def _profile(self, fits: np.ndarray, theta: np.ndarray) -> np.ndarray:
        task, columns, weights = self._task, self._columns, self._weights[fits]
        linear, program = self._linear[fits][:, columns], task.program.take(fits)
        theta[:, columns] *= ~linear
        outputs, jacobian = (
            program.jacobian(theta) if len(columns) else (program.values(theta), None)
        )
        residual = ((task.z.value[fits] - outputs) * weights)[:, :, None]
        if jacobian is not None:
            a = jacobian[:, :, columns] * weights[:, :, None] * linear[:, None, :]
            bad = ~(abs(a).max(axis=(1, 2)) < 1e150)
            a[bad], residual[bad] = 0, np.nan
            basis = basis_of(a)
            along = basis.vectors.mT @ residual
            theta[:, columns] += np.nan_to_num(basis.steps @ along)[:, :, 0]
            residual -= basis.vectors @ along
        chi2 = np.einsum("bri,bri->b", residual, residual)
        return np.where(np.isnan(chi2), np.inf, chi2)

    def best(self, trials: np.ndarray) -> np.ndarray:
        """The best of `trials` (B, tries, theta) for each fit; the first if they tie."""
        task, (count, tries, size) = self._task, trials.shape
        free = trials[:, :, : task.n_free]
        np.clip(free, task.lower[:, None], task.upper[:, None], out=free)
        fits, flat = np.arange(count).repeat(tries), trials.reshape(-1, size)
        step = max(1, _NUMBERS_AT_ONCE // (size * task.z.shape[1]))
        parts = [slice(start, start + step) for start in range(0, len(fits), step)]
        chi2 = np.concatenate([self._profile(fits[part], flat[part]) for part in parts])
        chosen = chi2.reshape(count, tries).argmin(axis=1)
        return flat.reshape(trials.shape)[np.arange(count), chosen]


def _from_data(
    problem: Problem, task: Task, error: np.ndarray, theta: np.ndarray, missing: np.ndarray
) -> np.ndarray:
    """Try a few values for each nonlinear parameter in turn, solving for the linear ones."""
    symbols = {k: s for k, s in problem.parameters.symbols.items() if s.first < task.n_free}
    symbols = {name: s for name, s in symbols.items() if missing[:, s.entries].any()}
    functions = tuple(term.function for term in task.terms)
    names = (
        _linear(functions, tuple(symbols)) if all(isinstance(f, Expr) for f in functions) else []
    )
    linear = np.zeros(theta.shape, bool)
    for name in names:
        linear[:, symbols[name].entries] = missing[:, symbols[name].entries]
    others = [own.entries for name, own in symbols.items() if name not in names]
    search = _Search(task, error, linear)
    if not others:
        return search.best(theta[:, None].copy())
    candidates = _candidates(task)
    for entries in others * (1 if len(others) == 1 else 3):
        trials = np.repeat(theta[:, None], 1 + candidates.shape[1], axis=1)
        own = trials[:, 1:, entries]
        own[...] = np.where(missing[:, None, entries], candidates[:, :, None], own)
        theta = search.best(trials)
    return theta


def start_values(problem: Problem, task: Task, error: np.ndarray) -> np.ndarray:
    """Theta for each fit, given the `error` of each row of z."""
    theta = take_rows(task.start, np.arange(len(task.fits))) + np.zeros((len(task.fits), 1))
    missing = np.isnan(theta)
    missing[:, task.n_free :] = False
    if not missing.any():
        return theta
    # Unequal values keep exchangeable parameters apart.
    theta = np.where(missing, 1 / (1 + 0.1 * np.arange(theta.shape[1])), theta)
    missing[:, : task.n_free] &= task.used
    with np.errstate(all="ignore"):
        _from_priors(problem, task, theta, missing)
        if missing.any():
            _from_models(problem, task, error, theta, missing)
        return _from_data(problem, task, error, theta, missing) if missing.any() else theta
