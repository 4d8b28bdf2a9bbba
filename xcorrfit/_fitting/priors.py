"""Priors as further data points (Bruno–Sommer App. D.2), and the penalty."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from xcorrfit._errors import ModelError, suggestion
from xcorrfit._fitting.formulas import Formula, element_of, read_model, text_formula
from xcorrfit._fitting.parameters import Parameters, label_codes
from xcorrfit._fitting.points import Points, finite, numbered, side_by_side
from xcorrfit._observable.array import Observable
from xcorrfit._observable.jacobian import configured
from xcorrfit._observable.rows import Rows
from xcorrfit._observable.sources import Columns, GaussianBlock
from xcorrfit._statistics.roles import is_observable
from xcorrfit.models._expression import symbol
from xcorrfit.models._program import Term

_PLAIN = symbol("parameter")
_WIDEST = 1e150  # a variance must fit into a float


class Pool:
    """Observables side by side, so that the z of any fit is a list of rows."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        self.parts: list[Observable] = []
        self.size, self._settings = 0, settings

    def add(self, part: Observable) -> int:
        """Add the elements of `part`, and return the row of the first."""
        self.parts.append(configured(part, self._settings))
        self.size += part.size
        return self.size - part.size


def _term(formula: Formula, points: Points, parameters: Parameters, labels: Mapping) -> Term:
    """A function of the parameters and of inputs that are constant within a fit."""
    size, codes, inputs = prod(map(len, labels.values())), label_codes(labels), {}
    for name in formula.inputs:
        if is_observable(points.variable(name)):
            raise ModelError(f"{name!r} has errors, so {formula.text!r} cannot use it.")
        inputs[name] = points.input(name, None).repeat(size, axis=1)
    indices = {name: parameters.symbols[name].entries_at(codes) for name in formula.parameters}
    return Term(formula.function, size, inputs, indices)


def penalty_term(penalty: Any, points: Points, parameters: Parameters) -> tuple[Term, str]:
    lengths: dict[str, int | None] = {}
    for name, index in map(element_of, parameters.symbols):
        lengths[name] = None if index is None else max(lengths.get(name) or 0, index + 1)
    reading = read_model(penalty, points.known, {}, lengths)
    for name in reading.parameters:
        if name not in parameters.symbols:
            raise ModelError(
                f"The penalty names {name!r}, which is not a parameter of the model. "
                + suggestion(name, parameters.symbols)
            )
        if parameters.symbols[name].labels:
            raise ModelError(f"The penalty cannot use {name!r}, which has one value per label.")
    return _term(reading.formulas[0], points, parameters, {}), reading.title


class Priors:
    """The `terms` that the priors compare with the `rows` of the pool, and their `names`.

    A prior that is given by numbers is a source of its own for each label and each slice of the
    data, but is shared by the windows that `where` scans. Its name comes from the priors and the
    data, so that two fits share the source only if they share both.
    """

    def __init__(self, points: Points, parameters: Parameters, pool: Pool) -> None:
        self.terms: list[Term] = []
        self.names: list[str] = []
        self.constrained: set[str] = set()
        self.correlated = False
        rows: list[np.ndarray] = []
        means, widths, own_places, keys = [], [], [], []
        for key, prior in parameters.given["priors"].items():
            labels = self._add_term(key, points, parameters)
            what = f"priors[{key!r}]"
            if isinstance(prior, xr.DataArray):
                self.correlated = True
                rows.append(pool.add(prior.data) + parameters.lookup(prior, labels, what))
                continue
            mean, width = (parameters.numbers(part, labels, what) for part in prior)
            means.append(mean)
            widths.append(width)
            keys += [key] * mean.shape[1]
            own_places.append(len(rows))
            rows.append(mean)
        if means:
            mean, width = side_by_side(means), side_by_side(widths)
            _check_numbers(mean, width, keys)
            own = _sources(mean, width, self.names, points, pool)
            ends = np.cumsum([mean.shape[1] for mean in means]).tolist()
            for place, start, stop in zip(own_places, [0, *ends], ends, strict=False):
                rows[place] = own[:, start:stop]
        self.rows = side_by_side(rows) if rows else np.zeros((1, 0), int)

    def _add_term(self, key: str, points: Points, parameters: Parameters) -> Mapping:
        symbols = parameters.symbols
        names: tuple[str, ...]
        if key in symbols:
            names, labels = (key,), symbols[key].labels
            entries = np.arange(symbols[key].first, symbols[key].entries.stop)[None]
            if self.terms and self.terms[-1].function is _PLAIN:  # one term serves a run of them
                entries = side_by_side([self.terms.pop().parameters[_PLAIN.value], entries])
            self.terms.append(Term(_PLAIN, entries.size, {}, {_PLAIN.value: entries}))
        else:
            formula = text_formula(key, [name for name in points.known if name not in symbols])
            names = formula.parameters
            labels = {k: own for name in names for k, own in symbols[name].labels.items()}
            self.terms.append(_term(formula, points, parameters, labels))
        if all(name in parameters.given["fixed"] for name in names):
            raise ModelError(f"{key!r} is fixed, so it cannot have a prior. Remove one of the two.")
        self.names += [key] * prod(map(len, labels.values()))
        self.constrained.update(names)
        return labels


def _check_numbers(mean: np.ndarray, width: np.ndarray, keys: list[str]) -> None:
    good = np.isfinite(mean) & (width >= 1 / _WIDEST) & (width <= _WIDEST)
    if good.all():
        return
    i = int(good.all(axis=0).argmin())
    if not (np.isfinite(mean[:, i]).all() and np.all((width[:, i] > 0) & (width[:, i] < np.inf))):
        raise ModelError(f"The prior on {keys[i]!r} needs a finite mean and a positive width.")
    raise ModelError(
        f"The prior on {keys[i]!r} needs a width between {1 / _WIDEST:g} and {_WIDEST:g}. "
        "Omit it to leave a parameter free, or hold one with fixed=."
    )


def _sources(
    mean: np.ndarray, width: np.ndarray, names: list[str], points: Points, pool: Pool
) -> np.ndarray:
    """Add priors with these means and widths to the pool, and return their rows."""
    sizes, count = points.data_batch, mean.shape[1]
    slices = numbered(
        xr.Variable(tuple(sizes), np.empty(tuple(sizes.values()), bool), fastpath=True)
    )
    columns = points.grid(slices, None, "") * count + np.arange(count)
    if not mean.shape == width.shape == columns.shape:
        mean, width, columns = np.broadcast_arrays(mean, width, columns)
    digest = hashlib.sha256(repr((names, slices.shape)).encode())
    for part in (mean, width, *(target.variable.data.value for target in points.targets)):
        digest.update(finite(part).tobytes())
    block = GaussianBlock(f"priors-{digest.hexdigest()[:12]}", slices.size * count)
    jacobian = Rows(width.flatten(), columns.flatten(), np.arange(mean.size + 1))
    first = pool.add(Observable(mean.reshape(-1), jacobian, Columns([block])))
    return first + np.arange(mean.size).reshape(mean.shape)
