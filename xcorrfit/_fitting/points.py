"""The points of a batch of fits: which variables and dimensions they are, and which are fitted.

The points of all variables lie side by side along one axis. An array over them has one row per
fit, or a single row if it is the same for all.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from xcorrfit._errors import DataError, ModelError, listing, suggestion
from xcorrfit._fitting.formulas import Reading, mentioned, parsed, read_model
from xcorrfit._observable.array import value_of
from xcorrfit._statistics.carried import refuse_carriers
from xcorrfit._statistics.labels import matched, spread
from xcorrfit._statistics.roles import Labelled, is_observable, no_samples, roles_of
from xcorrfit._statistics.samples import averaged_variables
from xcorrfit.models._expression import evaluate


def plain(variable: xr.Variable) -> xr.Variable:
    if not is_observable(variable):
        return variable
    return xr.Variable(variable.dims, variable.data.value, fastpath=True)


def numbered(variable: xr.Variable, first: int = 0) -> xr.Variable:
    """The flat position of each element."""
    positions = np.arange(first, first + variable.size).reshape(variable.shape)
    return xr.Variable(variable.dims, positions, fastpath=True)


def finite(array: np.ndarray) -> np.ndarray:
    """`np.nan_to_num`, without its cost when there is nothing to replace."""
    return array if np.isfinite(array).all() else np.nan_to_num(array)


def side_by_side(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Join arrays that have one row, or one per fit, along their second axis."""
    if len(arrays) == 1:
        return arrays[0]
    rows = max(map(len, arrays))
    return np.concatenate([a if len(a) == rows else a.repeat(rows, 0) for a in arrays], axis=1)


@dataclass(frozen=True)
class Target:
    """One fitted variable. `span` is the place of its points on the common axis."""

    name: Hashable
    variable: xr.Variable
    reading: Reading
    over: dict[Hashable, int]
    span: slice

    def components(self) -> list[np.ndarray]:
        """The points of each formula, counted within this variable."""
        points = np.arange(prod(self.over.values())).reshape(tuple(self.over.values()))
        axes = [list(self.over).index(dim) for dim in self.reading.dims]
        points = np.moveaxis(points, axes, range(len(axes))) if axes else points
        return [points[formula.position].reshape(-1) for formula in self.reading.formulas]


class Points:
    """The data, models and `where` of one call."""

    def __init__(
        self,
        obj: Labelled,
        model: Any,
        where: Any,
        over: Any,
        given: Mapping[str, int | None],
        settings: Mapping[str, Any],
    ) -> None:
        self.obj, self.prefixed = obj, isinstance(obj, xr.Dataset)
        self._roles = roles_of(obj, list(settings))
        self._variables: dict[Hashable, xr.Variable] = dict(
            obj.variables if isinstance(obj, xr.Dataset) else obj.coords.variables
        )
        self.known = [*self._variables, *(dim for dim in obj.dims if dim not in self._variables)]
        models = self._models(model)
        self._settings = settings
        self._averaged = self._average(
            [*models, *(n for m in models.values() for n in mentioned(m))]
        )
        readings = {name: self._read(name, own, given) for name, own in models.items()}
        conditions = self._conditions(where, list(models))
        self.over = self._over(over, readings, where)
        self.targets: list[Target] = []
        self.size = 0
        for name, reading in readings.items():
            variable = self._averaged[name]
            sizes = {dim: size for dim, size in variable.sizes.items() if dim in self.over}
            span = slice(self.size, self.size + prod(sizes.values()))
            self.targets.append(Target(name, variable, reading, sizes, span))
            self.size = span.stop
        self.data_batch = self._other_dims([target.variable for target in self.targets])
        self.conditions = {
            target.name: condition
            for target in self.targets
            if (condition := conditions.get(target.name)) is not None
            and self._applies(condition, target, isinstance(where, Mapping))
        }
        self.batch = self.data_batch | self._other_dims(list(self.conditions.values()))
        self.count = prod(self.batch.values())
        if not self.count or not self.size:
            raise DataError(f"There is nothing to fit: the data have the sizes {dict(obj.sizes)}.")

    def _has_errors(self, variable: xr.Variable) -> bool:
        return is_observable(variable) or self._roles.is_samples(variable)

    def _models(self, model: Any) -> dict[Hashable, Any]:
        obj = self.obj
        names = list(obj.data_vars) if isinstance(obj, xr.Dataset) else [obj.name]
        if isinstance(model, Mapping):
            for name in (name for name in model if name not in names):
                raise ModelError(f"The data have no variable {name!r}. {suggestion(name, names)}")
            if not model:
                raise ModelError("The mapping of models is empty. Give one for each variable.")
            return dict(model)
        inputs = mentioned(model)
        if isinstance(obj, xr.DataArray):
            return {obj.name: model}
        noisy = [name for name in names if self._has_errors(self._variables[name])]
        if not noisy:
            raise no_samples(obj)
        found = [name for name in noisy if name not in inputs]
        if not found:
            raise ModelError(
                f"The model takes {listing(noisy)} as inputs, which leaves no variable with "
                "errors to fit. Rename the parameter, or select the variable to fit."
            )
        if len(found) > 1:
            raise ModelError(
                f"Each of {listing(found)} could be the variable to fit. Select one, or fit them "
                f"jointly with a mapping such as {{{found[0]!r}: model, {found[1]!r}: model}}."
            )
        return {found[0]: model}

    def _average(self, names: Sequence[Hashable]) -> dict[Hashable, xr.Variable]:
        obj = self.obj
        if isinstance(obj, xr.Dataset):
            wanted = [name for name in dict.fromkeys(names) if name in obj.data_vars]
            obj = obj if len(wanted) == len(obj.data_vars) else obj[wanted]
        refuse_carriers(obj)
        return averaged_variables(obj, self._settings)

    def _read(self, name: Hashable, model: Any, given: Mapping[str, int | None]) -> Reading:
        variable, what = self._averaged[name], self.title(name)
        if not is_observable(variable):
            raise DataError(f"{what} has no errors to fit. Attach them with xf.gaussian.")
        if variable.dtype.kind == "c":
            raise DataError(f"{what} is complex. Fit its .real and .imag, jointly if you wish.")
        known = [other for other in self.known if other != name or not self.prefixed]
        reading = read_model(model, known, variable.sizes, given)
        if len(reading.dims) == 2 and all(dim in self._variables for dim in reading.dims):
            rows, columns = (self._variables[dim].values.tolist() for dim in reading.dims)
            if rows != columns and set(rows) == set(columns):
                first, second = reading.dims
                raise DataError(
                    f"The model takes components by position, but {first!r} and {second!r} have "
                    f"the same labels in different orders. Select .sel({second}={rows})."
                )
        return reading

    def title(self, name: Hashable) -> str:
        return "The data" if name is None else f"The variable {name!r}"

    def variable(self, name: Hashable) -> xr.Variable:
        """A coordinate or a variable of the data, averaged if it is a sample."""
        if name not in self._variables:
            found = xr.Variable((name,), np.arange(self.obj.sizes[name]))
        elif self.prefixed and name in self._averaged:
            found = self._averaged[name]
        else:
            found = self._variables[name]
            if name not in self.obj.coords and self._has_errors(found):
                found = self._averaged[name] = self._average([name])[name]
        sampled = (*self._roles.sampled, self._roles.replica) if self._roles.sampled else ()
        for dim in (dim for dim in found.dims if dim in sampled):
            raise ModelError(
                f"{name!r} varies along {dim!r}, which is averaged over before the fit. "
                "Select samples with .sel, and give parameters other names."
            )
        return found.to_base_variable()

    def _condition(self, where: Any) -> xr.Variable:
        if isinstance(where, str):
            expr, names = parsed(where)
            for name in (name for name in names if name not in self.known):
                raise ModelError(
                    f"where={where!r} names {name!r}, which the data lack. "
                    + suggestion(name, self.known)
                )
            named = {name: plain(self.variable(name)) for name in names}
            sizes = {dim: size for own in named.values() for dim, size in own.sizes.items()}
            values = evaluate(expr, {k: np.asarray(spread(own, sizes)) for k, own in named.items()})
            found = xr.Variable(tuple(sizes), np.asarray(values), fastpath=True)
        elif isinstance(where, xr.DataArray):
            found = matched(where, self.obj, "where").variable.to_base_variable()
            self.extra_coords.append(where.coords)
        else:
            raise DataError(
                "where is text such as '8 <= t <= 24', a boolean DataArray, or a mapping from "
                f"variable to these; not a {type(where).__name__}."
            )
        if found.dtype != bool:
            raise DataError(f"where must be a condition, but it gives {found.dtype} values.")
        if self._roles.is_samples(found):
            raise DataError("where chooses points, not samples. Select those with .sel or .where.")
        return found

    def _conditions(self, where: Any, names: list[Hashable]) -> dict[Hashable, xr.Variable]:
        self.extra_coords: list[xr.Coordinates] = []
        if not isinstance(where, Mapping):
            return {} if where is None else dict.fromkeys(names, self._condition(where))
        for name in (name for name in where if name not in names):
            raise DataError(f"where names {name!r}, which is not fitted. {suggestion(name, names)}")
        return {name: self._condition(own) for name, own in where.items() if own is not None}

    def _applies(self, condition: xr.Variable, target: Target, own: bool) -> bool:
        """A common condition leaves alone the variables that have none of its fitted dimensions."""
        fitted = [dim for dim in condition.dims if dim in self.over]
        foreign = [dim for dim in fitted if dim not in target.over]
        if foreign and (own or foreign != fitted):
            raise DataError(
                f"where depends on {listing(foreign)}, which {target.name!r} lacks. "
                "Give each variable its own condition, in a mapping."
            )
        return not foreign

    def _over(self, over: Any, readings: Mapping[Hashable, Reading], where: Any) -> set[Hashable]:
        found: set[Hashable] = {dim for reading in readings.values() for dim in reading.dims}
        if over is not None:
            dims = list(dict.fromkeys(d for name in readings for d in self._averaged[name].dims))
            chosen = list(over) if isinstance(over, list | tuple | set) else [over]
            for dim in (dim for dim in chosen if dim not in dims):
                raise DataError(
                    f"over={dim!r} is not a dimension of the averaged data. {suggestion(dim, dims)}"
                )
            return found | set(chosen)
        for name, reading in readings.items():
            dims = list(self._averaged[name].dims)
            of_inputs = {dim for own in reading.inputs for dim in self.variable(own).dims}
            rest = [dim for dim in dims if dim not in reading.dims]
            named = parsed(where)[1] if isinstance(where, str) else ()
            guesses = (rest, [d for d in rest if d != self._roles.ensemble], set(rest) & set(named))
            own = (
                set(dims) & set(reading.inputs)
                or set(dims) & of_inputs
                or next((set(guess) for guess in guesses if len(guess) == 1), set())
            )
            if rest and not own:
                raise DataError(
                    f"The model names none of the dimensions {listing(rest)}. Say which to fit "
                    f"with over={rest[-1]!r}; the others are separate fits."
                )
            found |= own
        return found

    def _other_dims(self, variables: Sequence[xr.Variable]) -> dict[Hashable, int]:
        return {d: size for v in variables for d, size in v.sizes.items() if d not in self.over}

    def grid(self, variable: xr.Variable, target: Target | None, what: str) -> np.ndarray:
        """The plain data of `variable` by fit and by point of `target`, or by fit alone."""
        over = target.over if target else {}
        if foreign := [dim for dim in variable.dims if dim not in over and dim not in self.batch]:
            whose = "the fits do not" if target is None else f"{target.name or 'the data'} does not"
            raise DataError(f"{what} varies along {listing(foreign)}, but {whose}. Select from it.")
        varies = any(dim in self.batch for dim in variable.dims)
        data = spread(variable, self.batch | over if varies else over)
        return np.asarray(data).reshape(self.count if varies else 1, -1)

    def input(self, name: str, target: Target | None) -> np.ndarray:
        """The central values of an input."""
        variable = plain(self.variable(name))
        if variable.dtype.kind not in "biuf":
            raise ModelError(
                f"The input {name!r} holds {variable.dtype} values, not real numbers. For one "
                f"parameter per label, give p0 a DataArray along {name!r}."
            )
        return self.grid(variable, target, f"The input {name!r}").astype(float, copy=False)

    @cached_property
    def inputs(self) -> list[dict[str, np.ndarray]]:
        return [{name: self.input(name, t) for name in t.reading.inputs} for t in self.targets]

    @cached_property
    def values(self) -> np.ndarray:
        return side_by_side([self.grid(plain(t.variable), t, "") for t in self.targets])

    def _check_precision(self, name: str, target: Target) -> None:
        """Joining float32 labels with float64 ones leaves each variable NaN at the other's."""
        for dim in target.over:
            labels = self.labels(dim)
            if labels is None or labels.dtype != float:
                continue
            rounded = labels.astype(np.float32).astype(float)
            for label in labels[(rounded != labels) & np.isin(rounded, labels)][:1].tolist():
                raise DataError(
                    f"The input {name!r} is missing at points of {dim!r} whose labels differ only "
                    f"in precision, as {label} and {float(np.float32(label))} do. Give both "
                    "variables the same labels before you join them."
                )

    @cached_property
    def present(self) -> np.ndarray:
        """The points that have a value, a formula and all its inputs."""
        parts = []
        for target, inputs in zip(self.targets, self.inputs, strict=True):
            own = np.zeros((1, target.span.stop - target.span.start), bool)
            own[0, np.concatenate(target.components())] = True
            own = own & ~np.isnan(self.values[:, target.span])
            for name, values in inputs.items():
                if (lacking := own & np.isnan(values)).any():
                    self._check_precision(name, target)
                    own = own & ~lacking
            parts.append(own)
        return side_by_side(parts)

    @cached_property
    def fitted(self) -> np.ndarray:
        parts = [self.present[:, target.span] for target in self.targets]
        for number, target in enumerate(self.targets):
            if target.name in self.conditions:
                chosen = self.grid(self.conditions[target.name], target, "where")
                parts[number] = parts[number] & chosen
        fitted = side_by_side(parts)
        for fit, point in np.argwhere(fitted & np.isinf(self.values))[:1]:
            raise DataError(
                f"There is an infinite value in {self.place(fit, point)}. Correct it, or leave it "
                "out with where=."
            )
        return fitted

    def labels(self, dim: Hashable) -> np.ndarray | None:
        """The labels of a dimension of the data or of `where`, if it has any."""
        found = (c[dim].values for c in (self.obj.coords, *self.extra_coords) if dim in c)
        return next(found, None)

    def _where(self, sizes: Mapping[Hashable, int], element: int) -> list[str]:
        parts = []
        for dim, i in zip(sizes, np.unravel_index(element, tuple(sizes.values())), strict=True):
            labels = self.labels(dim)
            parts.append(f"{dim}={int(i) if labels is None else labels[i : i + 1].tolist()[0]!r}")
        return parts

    def fit_name(self, fit: int) -> str:
        """How a message refers to one fit."""
        return f"the fit at {', '.join(self._where(self.batch, fit))}" if self.batch else "the fit"

    def place(self, fit: int, point: int) -> str:
        """How a message refers to one point."""
        target = next(target for target in self.targets if point < target.span.stop)
        at = self._where(self.batch, fit) + self._where(target.over, point - target.span.start)
        whole = "the data" if target.name is None else repr(target.name)
        return f"{whole} at {', '.join(at)}" if at else whole

    def per_point(self, given: Any, what: str) -> np.ndarray:
        """Numbers for all points, from a DataArray or a mapping of them; NaN without a label."""
        parts = []
        for target in self.targets:
            own = given.get(target.name) if isinstance(given, Mapping) else given
            if not isinstance(own, xr.DataArray):
                raise DataError(f"{what} needs a DataArray for {target.name or 'the data'!r}.")
            own = self.padded(own.copy(deep=False, data=value_of(own.data)), what)
            parts.append(self.grid(own.variable, target, what).astype(float))
        return side_by_side(parts)

    def padded(self, array: xr.DataArray, what: str, suffix: str = "") -> xr.DataArray:
        """`array` at the labels of the data along each ``dim + suffix``, or NaN."""
        for dim, size in (self.batch | dict(self.obj.sizes)).items():
            name = f"{dim}{suffix}" if suffix else dim
            if name not in array.dims:
                continue
            if name in array.indexes and (labels := self.labels(dim)) is not None:
                array = array.reindex({name: labels})
            elif array.sizes[name] != size:
                raise DataError(
                    f"{what} has {array.sizes[name]} entries along {name!r}, but the data have "
                    f"{size}. Give both the same labels."
                )
        return array
