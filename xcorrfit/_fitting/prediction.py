"""The fitted model as observables, at any inputs."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xcorrfit._errors import ModelError, listing, suggestion
from xcorrfit._fitting import stored
from xcorrfit._fitting.formulas import Formula, element_of, read_model, text_formula
from xcorrfit._observable.array import Observable
from xcorrfit._observable.jacobian import chain_rule
from xcorrfit._statistics.labels import coords_along, spread
from xcorrfit._statistics.roles import is_observable, roles_of
from xcorrfit._statistics.samples import observables
from xcorrfit.models._program import Term, build_program


def _input(name: str, value: Any) -> xr.DataArray:
    """A number as it is, and a bare sequence along a dimension of its own."""
    if isinstance(value, xr.DataArray):
        return observables(value) if roles_of(value).is_samples(value) else value
    if np.ndim(value) > 1:
        raise ModelError(f"{name!r} has {np.ndim(value)} unnamed axes. Pass it as a DataArray.")
    if isinstance(value, Observable):
        return xr.DataArray(value, dims=[name] * value.ndim)
    array = np.asarray(value)
    return xr.DataArray(array, {name: array}, [name] * array.ndim)


def _evaluated(formula: Formula, operands: Mapping[str, xr.DataArray]) -> xr.DataArray:
    """Each point gets its own copy of every operand, so one Jacobian row holds its partials."""
    arrays = xr.align(*operands.values(), join="exact", copy=False)
    sizes = {dim: size for array in arrays for dim, size in array.sizes.items()}
    coords = xr.merge([a.coords for a in arrays], compat="minimal", join="exact").coords
    parts = [Observable.exact(spread(array.variable, sizes)) for array in arrays]
    shape = tuple(sizes.values())
    theta = np.zeros((int(np.prod(shape)), len(parts) + 1))
    for column, part in enumerate(parts):
        theta[:, column] = part.value.reshape(-1)
    noisy = {
        name: i
        for i, name in enumerate(operands)
        if name in formula.parameters or parts[i].jacobian.nnz
    }
    inputs = {name: theta[:, i : i + 1] for i, name in enumerate(operands) if name not in noisy}
    term = Term(formula.function, 1, inputs, {k: np.array([[i]]) for k, i in noisy.items()})
    values, jacobian = build_program([term], theta.shape[1]).jacobian(theta)
    terms = [(jacobian[:, 0, i].reshape(shape), parts[i]) for i in noisy.values()]
    value = values.reshape(shape)
    data = chain_rule(value, terms) if terms else Observable.exact(value)
    return xr.DataArray(xr.Variable(tuple(sizes), data), coords)


class _Prediction:
    def __init__(self, fit: xr.Dataset, inputs: Mapping[str, Any], start: bool) -> None:
        self._fit = fit
        self._params = stored.params(fit.assign(value=fit["start"]) if start else fit, not start)
        self._given = {name: _input(name, value) for name, value in inputs.items()}
        self.used: set[str] = set()

    def _default(self, name: str) -> xr.DataArray:
        if name in self._given:
            self.used.add(name)
            return self._given[name]
        if name not in self._fit.coords and name not in self._fit.dims:
            raise ModelError(f"The model needs the input {name!r}. Give it by keyword.")
        array = self._fit[name]
        stale = [k for k in self._given if k in array.dims and self._given[k].dims in ((k,), ())]
        if stale and array.dims != (name,):
            self.used.update(stale)
            try:
                array = array.sel({k: self._given[k] for k in stale})
            except KeyError:
                raise ModelError(
                    f"The input {name!r} is known only at the fitted {listing(stale)}. Give it too."
                ) from None
        indexed = [dim for dim in array.dims if dim in array.indexes]
        kept = {name for dim in indexed for name in array.xindexes.get_all_coords(dim)}
        return array.drop_vars([other for other in array.coords if other not in kept])

    def _parameter(self, symbol: str) -> xr.DataArray:
        name, index = element_of(symbol)
        if symbol in self._given or name not in self._params:
            return self._default(symbol)
        array = self._params[name]
        if index is not None:
            array = array.sel({stored.index_dim(name): index}, drop=True)
        for dim in (dim for dim in array.dims if dim not in self._fit["value"].dims):
            # A parameter with labels follows the labels that are given, or else keeps its own.
            if dim in self._given or (dim in self._fit.coords and not self._given):
                labels = self._default(str(dim))
                at = array.indexes[dim].get_indexer(labels.values.reshape(-1)).reshape(labels.shape)
                if dim in self._given and (at < 0).any():
                    known = listing(array.indexes[dim])
                    raise ModelError(f"{name!r} was fitted only for {dim} = {known}.")
                at = labels.copy(data=at)
                array = array.drop_vars([dim]).isel({dim: at}).where(at >= 0)
        return array

    def formula(self, formula: Formula) -> xr.DataArray:
        operands = {name: self._parameter(name) for name in formula.parameters}
        operands |= {name: self._default(name) for name in formula.inputs}
        for name, array in operands.items():
            if not is_observable(array) and array.dtype.kind not in "biuf":
                raise ModelError(f"The input {name!r} holds {array.dtype} values, not numbers.")
        return _evaluated(formula, operands)

    def _components(self, found: Mapping[tuple, xr.DataArray], dims: list[str]) -> xr.DataArray:
        alike = dict(zip(found, xr.broadcast(*found.values()), strict=True))
        absent = next(iter(alike.values())) * np.nan
        sizes = np.max(list(found), axis=0) + 1

        def block(at: tuple[int, ...]) -> xr.DataArray:
            if len(at) == len(dims):
                return alike.get(at, absent)
            parts = [block((*at, i)) for i in range(sizes[len(at)])]
            return xr.concat(parts, dims[len(at)], coords="minimal", compat="override")

        whole = block(())
        same = [
            d for d in dims if self._fit.sizes.get(d) == whole.sizes[d] and d in self._fit.coords
        ]
        return whole.assign_coords({dim: self._fit.coords[dim].variable for dim in same})

    def variable(self, described: Mapping[str, Any], model: Any) -> xr.DataArray:
        if model is not None:
            lengths = {str(k): v.sizes.get(stored.index_dim(k)) for k, v in self._params.items()}
            known = {*self._given, *self._fit.coords, *self._fit.dims} - set(lengths)
            reading = read_model(model, known, self._fit.sizes, lengths)
            formulas, dims = list(reading.formulas), list(reading.dims)
        elif any(text is None for _, text in described["formulas"]):
            raise ModelError(
                f"The model {described['model']} is a function that has no formula, so the fit "
                "does not hold it. Pass it again, as in predict(function, t=...)."
            )
        else:
            inputs, dims = described["inputs"], described["components"]
            formulas = [text_formula(text, inputs, tuple(at)) for at, text in described["formulas"]]
        found = {formula.position: self.formula(formula) for formula in formulas}
        whole = self._components(found, dims) if dims else found[()]
        batch = coords_along(self._fit, set(whole.dims) & set(self._fit["chi2"].dims))
        extra = {
            k: v for k, v in batch.variables.items() if k not in {*whole.coords, *stored.OWN_DIMS}
        }
        return whole.assign_coords(extra).rename(described["name"])


def _one_specification(
    fit: xr.Dataset, model: Any, inputs: Mapping[str, Any], start: bool
) -> xr.DataArray | xr.Dataset:
    prediction = _Prediction(fit, inputs, start)
    described = stored.specifications(fit)[0]["variables"]
    if model is not None and not isinstance(model, Mapping):
        described, model = described[:1], {described[0]["name"]: model}
    found: dict[Hashable, xr.DataArray] = {
        own["name"]: prediction.variable(own, (model or {}).get(own["name"])) for own in described
    }
    for name in inputs.keys() - prediction.used:
        known = [name for own in described for name in own["inputs"]]
        raise ModelError(f"The model has no use for {name!r}. {suggestion(name, known)}")
    return next(iter(found.values())) if len(found) == 1 else xr.Dataset(found)


def by_specification(fit: xr.Dataset, function: Callable[[xr.Dataset], Any]) -> Any:
    """Apply `function` to the parts of a concatenation that each have one model."""
    models = {str(own["variables"]) for own in stored.specifications(fit)}
    if len(models) == 1:
        return function(fit)
    dim = fit["specification"].dims[0]
    parts = [by_specification(fit.isel({dim: [i]}), function) for i in range(fit.sizes[dim])]
    return xr.concat(parts, dim, join="outer", coords="minimal", compat="override")


def predict(
    fit: Any, model: Any, inputs: Mapping[str, Any], start: bool = False
) -> xr.DataArray | xr.Dataset:
    """With `start`, the model at the start values, which have no errors."""
    fit = stored.checked_fit(fit, "predict")
    return by_specification(fit, lambda part: _one_specification(part, model, inputs, start))
