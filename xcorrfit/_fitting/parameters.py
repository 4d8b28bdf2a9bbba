"""The entries of theta: one for each parameter, or for each label of a parameter that has some."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xcorrfit._errors import DataError, ModelError, listing, suggestion
from xcorrfit._fitting.formulas import parsed
from xcorrfit._fitting.given import Given, Value
from xcorrfit._fitting.points import Points, Target, numbered, plain, side_by_side
from xcorrfit._observable.array import value_of


@dataclass(frozen=True)
class Symbol:
    """A parameter. Its entries run over the product of `labels`, from `first` on."""

    name: str
    labels: Mapping[Hashable, pd.Index]
    first: int

    @property
    def size(self) -> int:
        return prod(map(len, self.labels.values()))

    @property
    def entries(self) -> slice:
        return slice(self.first, self.first + self.size)

    def entry_names(self) -> list[str]:
        if not self.labels:
            return [self.name]
        combinations = itertools.product(*self.labels.values())
        return [f"{self.name}[{','.join(map(str, labels))}]" for labels in combinations]

    def entries_at(self, codes: Mapping[Hashable, np.ndarray]) -> np.ndarray:
        """The entry at the positions `codes` among the labels; -1 where one of these is."""
        if not self.labels:
            return np.array([[self.first]])
        index, missing = np.zeros((1, 1), int), np.zeros((1, 1), bool)
        for key, labels in self.labels.items():
            index, missing = index * len(labels) + codes[key], missing | (codes[key] < 0)
        return np.where(missing, -1, self.first + index)


def label_codes(labels: Mapping[Hashable, pd.Index]) -> dict[Hashable, np.ndarray]:
    """For each key, its position in each combination of the labels, as one row."""
    if not labels:
        return {}
    grids = np.indices([len(own) for own in labels.values()])
    return {key: grid.reshape(1, -1) for key, grid in zip(labels, grids, strict=True)}


def _arrays(value: Any) -> Iterator[xr.DataArray]:
    parts = value if isinstance(value, tuple) else (value,)
    return (part for part in parts if isinstance(part, xr.DataArray))


class Parameters:
    """The free parameters, then the fixed ones. Arrays have one row, or one per fit."""

    def __init__(self, points: Points, given: Given) -> None:
        self._points = points
        names = list(dict.fromkeys(n for t in points.targets for n in t.reading.parameters))
        given.resolve(names, points.known)
        self.given = entries = given.entries
        keys = self._label_keys(names)
        self._labels = {key: self._labels_of(key) for own in keys.values() for key in own}
        self.symbols: dict[str, Symbol] = {}
        self.size = self.n_free = 0
        for name in sorted(names, key=entries["fixed"].__contains__):
            symbol = Symbol(name, {key: self._labels[key] for key in keys[name]}, self.size)
            self.symbols[name] = symbol
            self.size += symbol.size
            self.n_free += 0 if name in entries["fixed"] else symbol.size
        self.names = [name for symbol in self.symbols.values() for name in symbol.entry_names()]
        self._check_inputs()
        defaults = {k: v for t in points.targets for k, v in t.reading.defaults.items()}
        defaults = {k: v for k, v in defaults.items() if k not in entries["priors"]}
        self.start = self._table(defaults | entries["p0"] | entries["fixed"], np.nan, "p0 or fixed")
        self.lower, self.upper = (
            self._table({k: v[end] for k, v in entries["bounds"].items()}, far, "bounds")
            for end, far in enumerate((-np.inf, np.inf))
        )
        for _, entry in np.argwhere(~(self.lower <= self.upper))[:1]:
            raise ModelError(f"The bounds of {self.names[entry]!r} are not (lower, upper).")

    def _check_inputs(self) -> None:
        """Several parameters and no input cannot be told apart; an input was misspelt."""
        targets = self._points.targets
        plain_symbols = not any(symbol.labels for symbol in self.symbols.values())
        if len(targets) > 1 or targets[0].reading.inputs or targets[0].reading.dims:
            return
        if plain_symbols and self.n_free > 1 + len(self.given["priors"]) and targets[0].over:
            if targets[0].reading.formulas[0].text is None:
                return
            raise ModelError(
                f"The model is the same at every point, since {listing(self.symbols)} are all "
                f"parameters. Is an input misspelt? The data have {listing(self._points.known)}."
            )

    def _varies_by_point(self, key: Hashable, what: str) -> bool:
        points = self._points
        if key in points.batch:
            return False
        if key not in points.known:
            raise DataError(
                f"{what} has the dimension {key!r}, which the data lack. "
                + suggestion(key, [*points.batch, *points.known])
            )
        return any(dim in points.over for dim in points.variable(key).dims)

    def _label_keys(self, names: Sequence[str]) -> dict[str, list[Hashable]]:
        """The dimensions or coordinates by whose labels each parameter differs."""
        keys: dict[str, dict[Hashable, None]] = {name: {} for name in names}
        for keyword, entries in self.given.items():
            for key, value in entries.items():
                for array in _arrays(value):
                    owners = [key] if key in keys else [n for n in parsed(key)[1] if n in keys]
                    for dim in array.dims:
                        if self._varies_by_point(dim, f"{keyword}[{key!r}]") and len(owners) == 1:
                            keys[owners[0]][dim] = None
        return {name: list(own) for name, own in keys.items()}

    def _label_grid(self, key: Hashable, target: Target) -> np.ndarray:
        what = f"A parameter with one value for each {key!r}"
        return self._points.grid(plain(self._points.variable(key)), target, what)

    def _labels_of(self, key: Hashable) -> pd.Index:
        """The labels that fitted points have."""
        points, found = self._points, []
        dims = set(points.variable(key).dims) & points.over
        for target in (target for target in points.targets if dims <= set(target.over)):
            labels, fitted = np.broadcast_arrays(
                self._label_grid(key, target), points.fitted[:, target.span]
            )
            found.append(labels.T[fitted.T])
        return pd.Index(pd.unique(np.concatenate(found)) if found else [])

    def indices(self, name: str, target: Target) -> np.ndarray:
        """The entry of theta that each point of `target` takes for a parameter, or -1."""
        codes = {}
        for key, labels in self.symbols[name].labels.items():
            grid = self._label_grid(key, target)
            codes[key] = labels.get_indexer(grid.reshape(-1)).reshape(grid.shape)
        return self.symbols[name].entries_at(codes)

    def _positions(self, array: xr.DataArray, dim: Hashable, wanted: Any, what: str) -> np.ndarray:
        """Where `array` has each of the `wanted` labels along `dim`."""
        own = array.indexes.get(dim)
        if own is None:
            everything = pd.unique(self._points.variable(dim).values.reshape(-1))
            if len(everything) != array.sizes[dim]:
                raise DataError(
                    f"{what} has {array.sizes[dim]} entries along {dim!r}, but the data have "
                    f"{len(everything)} labels. Give both the same labels."
                )
            own = pd.Index(everything)
        own = own.copy(deep=True)  # threads cannot share the first lookup in an index
        if not own.is_unique:
            raise DataError(f"{what} has repeated labels along {dim!r}. Make them unique.")
        found = own.get_indexer(wanted)
        if (found < 0).any():
            lacking = pd.unique(np.asarray(wanted)[found < 0]).tolist()
            raise DataError(
                f"The labels of {what} along {dim!r} ({own.dtype}) do not match those of the "
                f"data: it lacks {listing(lacking)}. Give both the same labels."
            )
        return found

    def lookup(self, array: xr.DataArray, labels: Mapping[Hashable, pd.Index], what: str) -> Any:
        """The flat position in `array` for each fit and each combination of `labels`."""
        points, codes = self._points, label_codes(labels)
        index = np.zeros((1, prod(map(len, labels.values()))), int)
        for dim, size in array.sizes.items():
            if dim in labels:
                places = self._positions(array, dim, labels[dim], what)[codes[dim]]
            elif dim in points.batch and (dim not in array.indexes or points.labels(dim) is None):
                points.padded(array.isel({d: 0 for d in array.dims if d != dim}), what)
                places = points.grid(numbered(xr.Variable(dim, np.empty(size))), None, what)
            else:
                is_dim = dim in points.batch
                keys = xr.Variable(dim, points.labels(dim)) if is_dim else points.variable(dim)
                wanted = points.grid(plain(keys), None, f"{what}, through {dim!r},")
                places = self._positions(array, dim, wanted.reshape(-1), what)[:, None]
            index = index * size + places
        return index

    def numbers(self, value: Value, labels: Mapping[Hashable, pd.Index], what: str) -> np.ndarray:
        """The central value for each fit and each combination of `labels`."""
        if not isinstance(value, xr.DataArray):
            return np.array([[value] * prod(map(len, labels.values()))], float)
        flat = np.asarray(value_of(value.data), dtype=float).reshape(-1)
        return flat[self.lookup(value, labels, what)]

    def _table(self, values: Mapping[str, Value], default: float, what: str) -> np.ndarray:
        if not any(isinstance(value, xr.DataArray) for value in values.values()):
            table = np.full((1, self.size), default)
            for name in values.keys() & self.symbols.keys():
                table[0, self.symbols[name].entries] = values[name]
            return table
        return side_by_side(
            [
                self.numbers(values.get(name, default), symbol.labels, f"{what} for {name!r}")
                for name, symbol in self.symbols.items()
            ]
        )
