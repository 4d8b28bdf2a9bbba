"""A fit as series of points along one axis, each with its model as a curve."""

from __future__ import annotations

import json
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xcorrfit._display.canvas import Item
from xcorrfit._display.marks import is_number
from xcorrfit._display.slices import (
    Label,
    Place,
    label_text,
    positions_of,
    scalar_place,
    single_fits,
    slices,
    variable_place,
)
from xcorrfit._errors import DataError, ModelError, listing, suggestion
from xcorrfit._fitting import prediction, stored
from xcorrfit._observable.analysis import errors_of
from xcorrfit._statistics.roles import is_observable
from xcorrfit._statistics.samples import observables

_ON_POINTS = ("data", "data_error", "best_fit", "fitted", "shifted_fit", "pull")
_CURVE = "mc_curve"
_CURVE_POINTS = 200
_MOST_GROUPS = 12


class Curve(NamedTuple):
    """`x` is None if the model is known only at the points."""

    x: np.ndarray | None
    y: np.ndarray
    error: np.ndarray


def groups(
    table: xr.Dataset, names: list[Hashable], dim: Hashable
) -> Iterator[tuple[Place, np.ndarray]]:
    """The positions along `dim` that share their values of the coordinates `names`."""
    found = [pd.factorize(table[name].values, use_na_sentinel=False) for name in names]
    codes = np.array([own for own, _ in found], int).reshape(len(names), table.sizes[dim]).T
    for row in np.unique(codes, axis=0) if names else [np.zeros(0, int)]:
        at = {
            name: Label(int(code), label_text(labels[code]))
            for name, code, (_, labels) in zip(names, row, found, strict=True)
        }
        yield at, np.flatnonzero((codes == row).all(axis=1))


def grouping(table: xr.Dataset, dim: Hashable, options: Mapping[str, Any]) -> list[Hashable]:
    """The coordinates along `dim` that hue, col or row name."""
    named = (options.get(role) for role in ("hue", "col", "row"))
    return [n for n in named if n != dim and n in table.coords and table[n].dims == (dim,)]


@dataclass
class Series:
    """The points of one variable of one fit along `x`; `index` finds them in the fit."""

    fit: xr.Dataset
    specification: Mapping[str, Any]
    described: Mapping[str, Any]
    table: xr.Dataset
    x: xr.DataArray
    index: dict[Hashable, Any]
    fit_name: Place

    @property
    def fitted(self) -> np.ndarray:
        return self.table["fitted"].values == 1

    @property
    def x_error(self) -> np.ndarray | None:
        name = f"{self.x.name}_error"
        return self.table[name].values if name in self.table.coords else None

    def selected(self, array: xr.DataArray) -> xr.DataArray:
        return array.isel({dim: at for dim, at in self.index.items() if dim in array.dims})

    def predict(self, model: Any, inputs: Mapping[str, Any], start: bool = False) -> xr.DataArray:
        """The model of this variable alone, or another function of the parameters."""
        text = json.dumps({**self.specification, "variables": [self.described]})
        alone = self.fit.assign(specification=((), np.array(text, dtype=object)))
        if isinstance(model, Mapping):
            model = model.get(self.described["name"])
        found = prediction.predict(alone, model, inputs, start)
        assert isinstance(found, xr.DataArray)
        return found

    def _constants(self) -> dict[str, Any] | None:
        """The inputs and labels of the model; None if any but x differs between the points."""
        found = {}
        for name in _arguments(self.specification, self.described, self.table):
            values = pd.unique(self.table[name].values.reshape(-1))
            if name != self.x.name and len(values) > 1:
                return None
            found[name] = values[0]
        return found

    def _between(self, model: Any, x: np.ndarray, start: bool) -> xr.DataArray | None:
        """The model at `x`, if it is a smooth function of that."""
        inputs, name = self._constants(), str(self.x.name)
        if inputs is None or name in _labels(self.specification, self.table):
            return None
        known = {key: value for key, value in inputs.items() if key in self.described["inputs"]}
        if name in known:
            known[name] = xr.DataArray(x, dims=_CURVE)
        # Labels of parameters are offered too, but only those of this variable are accepted.
        for extra in (key for key in inputs if key not in known and key != name):
            try:
                self.predict(model, known | {extra: inputs[extra]}, True)
            except ModelError:
                continue
            known[extra] = inputs[extra]
        found = self.selected(self.predict(model, known, start))
        return found if set(found.dims) <= {_CURVE} else None

    def curve(
        self, model: Any = None, start: bool = False, log: bool = False, reach: Any = ()
    ) -> Curve:
        """The model with its error: between the points where that has a meaning."""
        try:
            at_points = self.selected(self.predict(model, {}, start))
        except ModelError:
            if start or model is not None:
                raise
            # A function without a formula, or a selection of the parameters, leaves the values.
            best = self.table["best_fit"].values
            return Curve(None, best, np.full(best.shape, np.nan))
        y, error = (np.broadcast_to(own, self.x.shape) for own in numbers(at_points))
        x = self.x.values[np.isfinite(y)] if is_number(self.x) else np.zeros(0)
        x = np.unique(x[np.isfinite(x)])
        if len(x) > 1:
            ends = np.union1d(x, [end for end in reach if end is not None])[[0, -1]]
            spaced = np.geomspace if log and ends[0] > 0 else np.linspace
            grid = np.union1d(spaced(ends[0], ends[1], _CURVE_POINTS), x)
            if (found := self._between(model, grid, start)) is not None:
                dense = Curve(grid, *(np.broadcast_to(a, grid.shape) for a in numbers(found)))
                # A term such as (-1)**t has values only at the points, which are then joined.
                kept = np.isfinite(dense.y)
                return Curve(grid[kept], dense.y[kept], dense.error[kept])
        return Curve(None, y, error)


def matcher(fit: xr.Dataset, data: Any, settings: Mapping[str, Any]) -> Callable[..., xr.DataArray]:
    """A function that finds the data of one variable of a single fit, with their correlations."""
    if not isinstance(data, xr.DataArray | xr.Dataset):
        raise DataError(
            "A fit holds only the means and errors of its data, and this plot needs their "
            "correlations. Pass the data that were fitted, as its first argument."
        )
    settings = stored.specifications(fit)[0]["settings"] | dict(settings)
    means = observables(data, settings)  # type: ignore[type-var]

    def find(one: xr.Dataset, at: Place, described: Mapping[str, Any]) -> xr.DataArray:
        name, expected = described["name"], one[described["prefix"] + "data"]
        if isinstance(means, xr.Dataset) and name not in means:
            raise DataError(f"The data lack the fitted variable {name!r}.")
        array = means[name] if isinstance(means, xr.Dataset) else means
        labels = {d: one[d].values for d in array.indexes if d in array.dims and d in one.coords}
        try:
            array = array.sel(labels)
        except KeyError:
            raise DataError(
                f"The data lack labels that the fit has along {listing(labels)}."
            ) from None
        array = array.isel({d: i for d, i in positions_of(at).items() if d in array.dims})
        if is_observable(array) and dict(array.sizes) == dict(expected.sizes):
            array = array.transpose(*expected.dims)
            if (np.isclose(array.data.value, expected, 1e-9, 0) | np.isnan(expected.values)).all():
                return array
        raise DataError("These are not the data that were fitted: their means or sizes differ.")

    return find


def numbers(array: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    return array.data.value, errors_of(array.data)


def _labels(specification: Mapping[str, Any], table: xr.Dataset) -> list[str]:
    """The coordinates that have one parameter for each of their labels."""
    names = (name for _, at in specification["entries"].values() for name in at)
    return [name for name in dict.fromkeys(names) if name in table.coords]


def _arguments(
    specification: Mapping[str, Any], described: Mapping[str, Any], table: xr.Dataset
) -> list[str]:
    """The coordinates that the model depends on."""
    inputs = [name for name in described["inputs"] if name in table.coords]
    return list(dict.fromkeys([*inputs, *_labels(specification, table)]))


def _abscissa(table: xr.Dataset, described: Mapping[str, Any], x: Hashable) -> Hashable:
    """The given `x`, or else the input with the most values, or else the longest dimension."""
    choices = [name for name in table.coords if table[name].ndim]
    if x is not None and x in choices:
        return x
    inputs = [name for name in described["inputs"] if name in choices]
    plain = [dim for dim in table.dims if dim not in described["components"]]
    return max(
        inputs or plain or table.dims, key=lambda name: len(pd.unique(table[name].values.ravel()))
    )


def _table(fit: xr.Dataset, described: Mapping[str, Any]) -> xr.Dataset:
    names = {described["prefix"] + name: name for name in _ON_POINTS}
    table = xr.Dataset({short: fit[name] for name, short in names.items() if name in fit})
    table = table.assign_coords({d: table[d] for d in table.dims if d not in table.coords})
    return table if table.dims else table.expand_dims(point=[0])


def _series(
    table: xr.Dataset, arguments: list[str], x: Hashable, options: Mapping[str, Any]
) -> Iterator[tuple[Place, dict[Hashable, Any]]]:
    """Each series has one value of every other argument of the model, if few series can."""
    dim = max(table[x].dims, key=table.sizes.__getitem__)
    for at, line in slices(table, [other for other in table.dims if other != dim]):
        asked = grouping(line, dim, options)
        others = [n for n in arguments if n not in (x, *asked) and line[n].dims == (dim,)]
        found = list(groups(line, [*asked, *others], dim))
        if len(found) > min(_MOST_GROUPS, line.sizes[dim] / 1.5):
            found = list(groups(line, asked, dim))
        for group, rows in found:
            yield {**at, **group}, positions_of(at) | {dim: rows}


def series_of(
    fit: xr.Dataset, x: Hashable, options: Mapping[str, Any]
) -> tuple[list[Item[Series]], list[Hashable]]:
    """All series of a result, and the dimensions that tell apart those of one variable."""
    items, within, choices = [], {}, {}  # type: ignore[var-annotated]
    for fit_at, one, specification in single_fits(fit):
        for described in specification["variables"]:
            table = _table(one, described)
            choices |= {name: None for name in table.coords if table[name].ndim}
            name = _abscissa(table, described, x)
            arguments = _arguments(specification, described, table)
            variable = variable_place(described["name"]) | scalar_place(fit)
            for at, index in _series(table, arguments, name, options):
                own = table.isel(index)
                if own["data"].notnull().any():
                    series = Series(one, specification, described, own, own[name], index, fit_at)
                    items.append(Item({**variable, **fit_at, **at}, series))
                    within |= at
    if x is not None and x not in choices:
        raise DataError(f"x={x!r} is not a coordinate of the points. {suggestion(x, choices)}")
    return items, list(within)
