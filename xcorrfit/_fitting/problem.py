"""A labelled batch of fits, cut into tasks on bare arrays."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xcorrfit._errors import ModelError
from xcorrfit._fitting.formulas import Formula
from xcorrfit._fitting.given import has_errors
from xcorrfit._fitting.parameters import Parameters
from xcorrfit._fitting.points import Points, numbered, side_by_side
from xcorrfit._fitting.priors import Pool, Priors, penalty_term
from xcorrfit._limits import DENSE_POINTS, check_limit
from xcorrfit._observable.array import Observable
from xcorrfit._observable.jacobian import joined, take
from xcorrfit._observable.sources import ChainBlock
from xcorrfit._statistics.roles import is_observable
from xcorrfit.models._expression import Expr, symbol
from xcorrfit.models._objective import take_rows
from xcorrfit.models._program import Program, Term, build_program

_NUMBERS_PER_TASK = 2**21
_LATENT = symbol("input")


class Piece(NamedTuple):
    """The points of one formula. The arrays have a column for each of `places`."""

    formula: Formula
    places: np.ndarray  # on the common axis of all points
    inputs: dict[str, np.ndarray]
    noisy: dict[str, np.ndarray]  # the rows in the pool of the inputs that have errors
    indices: dict[str, np.ndarray]  # into the parameters; one column if all points agree


class Rows(NamedTuple):
    """The parts of z. Priors that may be correlated come first, and others last."""

    data: slice
    measured: slice  # the data, then the inputs with errors
    priors: slice


@dataclass(frozen=True)
class Task:
    """Fits that have equally many points of each formula."""

    fits: np.ndarray
    program: Program
    terms: list[Term]
    z: Observable  # (B, rows)
    rows: Rows
    places: np.ndarray  # (B, measured rows): the point behind each
    start: np.ndarray  # (B, theta), NaN where it has to be found
    n_free: int  # with the true values of inputs
    lower: np.ndarray
    upper: np.ndarray
    used: np.ndarray  # (B, n_free): whether any row depends on it
    fixed: Observable | None  # (B, fixed parameters), if any has errors


def _columns(array: np.ndarray, fits: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The `chosen` columns of some fits. A single row or column stands for all."""
    array = take_rows(array, fits)
    if array.shape[1] == 1:
        return array
    if len(chosen) == 1:
        return array[:, chosen[0]]
    return array[0][chosen] if len(array) == 1 else np.take_along_axis(array, chosen, axis=1)


def _at(array: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return array if array.shape[1] == 1 else array[:, columns]


def _filled(array: np.ndarray, *shape: int) -> np.ndarray:
    return array if array.shape == shape else np.broadcast_to(array, shape)


class Problem:
    """All fits of one call."""

    def __init__(
        self, points: Points, parameters: Parameters, penalty: Any, settings: Mapping[str, Any]
    ) -> None:
        self.points, self.parameters = points, parameters
        pool = Pool(settings)
        firsts = [pool.add(target.variable.data) for target in points.targets]
        self._rows = side_by_side(
            [
                points.grid(numbered(target.variable, first), target, "")
                for target, first in zip(points.targets, firsts, strict=True)
            ]
        )
        inputs = {name: points.variable(name) for t in points.targets for name in t.reading.inputs}
        self.noisy = {name: x for name, x in inputs.items() if is_observable(x)}
        self.pieces = list(self._pieces({k: pool.add(x.data) for k, x in self.noisy.items()}))
        self.priors = Priors(points, parameters, pool)
        self.penalty: Term | None = None
        self.penalty_text: str | None = None
        if penalty is not None:
            self.penalty, self.penalty_text = penalty_term(penalty, points, parameters)
        self._fixed_rows = self._add_fixed(pool)
        self.pool = joined(pool.parts)
        functions = [piece.formula.function for piece in self.pieces]
        functions += [self.penalty.function] if self.penalty else []
        self.traced = all(isinstance(function, Expr) for function in functions)

    def _pieces(self, firsts: Mapping[str, int]) -> Iterator[Piece]:
        points = self.points
        for target, inputs in zip(points.targets, points.inputs, strict=True):
            noisy = {
                name: points.grid(numbered(self.noisy[name], firsts[name]), target, "")
                for name in inputs.keys() & firsts.keys()
            }
            indices = {n: self.parameters.indices(n, target) for n in target.reading.parameters}
            for formula, own in zip(target.reading.formulas, target.components(), strict=True):
                yield Piece(
                    formula,
                    target.span.start + own,
                    {name: inputs[name][:, own] for name in formula.inputs},
                    {name: noisy[name][:, own] for name in formula.inputs if name in noisy},
                    {name: _at(indices[name], own) for name in formula.parameters},
                )

    def _add_fixed(self, pool: Pool) -> np.ndarray | None:
        """Add the fixed parameters to the pool if any has errors, and return their rows."""
        parameters = self.parameters
        values, given = parameters.start[:, parameters.n_free :], parameters.given["fixed"]
        if np.isinf(parameters.start).any():
            name = parameters.names[np.isinf(parameters.start).any(axis=0).argmax()]
            raise ModelError(f"The value given for {name!r} is infinite.")
        if not any(map(has_errors, given.values())):
            return None
        rows = []
        for name, own in parameters.symbols.items():
            if name in given:
                value = xr.DataArray(given[name])
                first = pool.add(Observable.exact(value.data))
                rows.append(first + parameters.lookup(value, own.labels, f"fixed[{name!r}]"))
        return _filled(side_by_side(rows), max(map(len, rows)), values.shape[1])

    def fixed(self) -> Observable:
        """The fixed parameters, with one row or one per fit."""
        if self._fixed_rows is None:
            return Observable.exact(self.parameters.start[:, self.parameters.n_free :])
        return take(self.pool, self._fixed_rows)

    @cached_property
    def _exact(self) -> np.ndarray:
        """Whether each row of the pool is free of errors."""
        return abs(self.pool.jacobian).sum(axis=1) == 0

    @cached_property
    def _latent(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """By fit, the distinct rows of its inputs with errors, and the first point of each."""
        count = self.points.count
        rows = [_filled(x, count, len(p.places)) for p in self.pieces for x in p.noisy.values()]
        places = np.concatenate([p.places for p in self.pieces for _ in p.noisy])
        fitted = _filled(self.points.fitted, count, self.points.size)[:, places]
        found = []
        for own, chosen in zip(np.hstack(rows), fitted, strict=True):
            distinct, first = np.unique(own[chosen], return_index=True)
            order = np.argsort(self._exact[distinct], kind="stable")
            found.append((distinct[order], places[chosen][first[order]]))
        return found

    def groups(self) -> list[np.ndarray]:
        """The fits of each task. They do not depend on the number of threads."""
        points = self.points
        keys = [points.fitted[:, piece.places].sum(axis=1, keepdims=True) for piece in self.pieces]
        if self.noisy:
            keys.append(np.array([(len(r), self._exact[r].sum()) for r, _ in self._latent]))
        table = side_by_side(keys)
        kinds = np.zeros(points.count, int)
        if (table != table[0]).any():
            kinds = np.unique(table, axis=0, return_inverse=True)[1].reshape(-1)
        blocks = self.pool.columns.blocks
        length = max((b.layout.size for b in blocks if isinstance(b, ChainBlock)), default=0)
        groups: list[np.ndarray] = []
        for kind in range(kinds.max() + 1):
            fits = np.flatnonzero(kinds == kind)
            n = int(take_rows(table, fits[:1]).sum()) + self.priors.rows.shape[1] + 1
            step = max(1, _NUMBERS_PER_TASK // (n * (n + length + 4 * self.parameters.size)))
            parts = -(-len(fits) // step)
            if 1 < parts < len(fits):  # an even number of equal tasks keeps threads equally busy
                parts += parts % 2
            groups += np.array_split(fits, parts) if parts > 1 else [fits]
        return groups

    def _shifted(self, term: Term, fits: np.ndarray, n_latent: int) -> Term:
        """A term for some fits, with room in theta for the true values of their inputs."""
        if self.points.count == 1 and not n_latent:
            return term
        inputs = {name: take_rows(x, fits) for name, x in term.inputs.items()}
        indices = {k: self._moved(take_rows(i, fits), n_latent) for k, i in term.parameters.items()}
        return dataclasses.replace(term, inputs=inputs, parameters=indices)

    def _moved(self, index: np.ndarray, n_latent: int) -> np.ndarray:
        return index + n_latent * (index >= self.parameters.n_free) if n_latent else index

    def _data_terms(
        self, fits: np.ndarray, latent: np.ndarray, n_latent: int
    ) -> tuple[list[Term], np.ndarray]:
        fitted, terms, places = take_rows(self.points.fitted, fits), [], []
        fitted = fitted[:1] if (fitted == fitted[0]).all() else fitted
        parameters = self.parameters
        for piece in self.pieces:
            chosen = np.nonzero(fitted[:, piece.places])[1].reshape(len(fitted), -1)
            if not (n := chosen.shape[1]):
                continue
            inputs = {k: _columns(x, fits, chosen) for k, x in piece.inputs.items()}
            inputs = {k: _filled(x, len(x), n) for k, x in inputs.items() if k not in piece.noisy}
            indices = {
                name: self._moved(_columns(index, fits, chosen), n_latent)
                for name, index in piece.indices.items()
            }
            for name, rows in piece.noisy.items():
                rows = _filled(_columns(rows, fits, chosen), len(fits), n)
                order = np.argsort(latent, axis=1)
                pairs = zip(latent, rows, order, strict=True)
                at = np.array([o[own.searchsorted(wanted, sorter=o)] for own, wanted, o in pairs])
                indices[name] = at + np.where(at < n_latent, parameters.n_free, parameters.size)
            terms.append(Term(piece.formula.function, n, inputs, indices))
            places.append(piece.places[chosen])
        return terms, side_by_side(places) if places else np.zeros((1, 0), int)

    def task(self, fits: np.ndarray) -> Task:
        parameters, count, free = self.parameters, len(fits), self.parameters.n_free
        latent = latent_places = np.zeros((count, 0), int)
        if self.noisy:
            latent, latent_places = map(
                np.array, zip(*(self._latent[f] for f in fits), strict=True)
            )
        n_latent = int((~self._exact[latent[0]]).sum()) if latent.size else 0
        check_limit(
            free + n_latent,
            DENSE_POINTS,
            "parameters and inputs with errors in one fit",
            "Make it a batch of fits, or select fewer points.",
        )
        terms, places = self._data_terms(fits, latent, n_latent)
        n, k = places.shape[1], self.priors.rows.shape[1]
        rows = [_filled(_columns(self._rows, fits, places), count, n), latent[:, :n_latent]]
        if n_latent:
            index = free + np.arange(n_latent)[None]
            terms.append(Term(_LATENT, n_latent, {}, {_LATENT.value: index}))
        prior_terms = [self._shifted(term, fits, n_latent) for term in self.priors.terms]
        prior_rows, m = [take_rows(self.priors.rows, fits)], n + n_latent
        if self.priors.correlated:
            terms, rows = prior_terms + terms, prior_rows + rows
            parts = Rows(slice(k, k + n), slice(k, k + m), slice(0, k))
        else:
            terms, rows = terms + prior_terms, rows + prior_rows
            parts = Rows(slice(0, n), slice(0, m), slice(m, m + k))
        given, measured = take_rows(parameters.start, fits), self.pool.value[latent]
        start = side_by_side(
            [given[:, :free], measured[:, :n_latent], given[:, free:], measured[:, n_latent:]]
        )
        penalty = self.penalty and self._shifted(self.penalty, fits, n_latent)
        used = np.zeros(start.shape, bool)
        every = [*terms, penalty] if penalty else terms
        indices = [index for term in every for index in term.parameters.values()]
        if indices:
            used[np.arange(count)[:, None], side_by_side(indices)] = True
        lower, upper = (
            side_by_side([take_rows(bound, fits)[:, :free], np.full((1, n_latent), far)])
            for bound, far in ((parameters.lower, -np.inf), (parameters.upper, np.inf))
        )
        fixed = None
        if (own := self._fixed_rows) is not None:
            fixed = take(self.pool, _filled(take_rows(own, fits), count, own.shape[1]))
        return Task(
            fits=fits,
            program=build_program(terms, start.shape[1], penalty),
            terms=terms,
            z=take(self.pool, side_by_side(rows)),
            rows=parts,
            places=side_by_side([places, latent_places[:, :n_latent]]),
            start=start,
            n_free=free + n_latent,
            lower=lower,
            upper=upper,
            used=used[:, : free + n_latent],
            fixed=fixed,
        )

    def model_at_all_points(self, values: np.ndarray) -> np.ndarray:
        """The model at the measured inputs, for the `values` (fits, parameters)."""
        symbols, size = self.parameters.symbols, values.shape[1]
        terms = [
            Term(
                piece.formula.function,
                len(piece.places),
                piece.inputs,
                # A label that no fitted point has, at -1, gets the NaN that follows the values.
                {k: i % (size + 1) if symbols[k].labels else i for k, i in piece.indices.items()},
            )
            for piece in self.pieces
        ]
        theta = np.hstack([values, np.full((len(values), 1), np.nan)])
        found = np.full((len(values), self.points.size), np.nan)
        places = np.concatenate([piece.places for piece in self.pieces])
        found[:, places] = build_program(terms, theta.shape[1]).values(theta)
        return found
