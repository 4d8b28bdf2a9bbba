"""The figures of all tasks as one labelled Dataset."""

from __future__ import annotations

import functools
import json
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xcorrfit._errors import DataError, listing
from xcorrfit._fitting.figures import Figures
from xcorrfit._fitting.formulas import element_of
from xcorrfit._fitting.parameters import Parameters
from xcorrfit._fitting.points import Target, plain
from xcorrfit._fitting.problem import Problem
from xcorrfit._fitting.solve import Options
from xcorrfit._fitting.stored import FIXED, PARAM, index_dim
from xcorrfit._observable.analysis import Analysis
from xcorrfit._observable.records import FORMAT_VERSION, encode
from xcorrfit._statistics.roles import is_observable, note_names
from xcorrfit.models._model import Model

_SOURCE = "mc_source"
# The variables of every result, with their dimensions after those of the batch.
_ALWAYS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("value", "error", "error_hessian", "start"), (PARAM,)),
    **dict.fromkeys(("cov", "cov_hessian"), (PARAM, "param_2")),
    **dict.fromkeys(("chi2", "chi2_prior", "dof", "chi2_expected", "chi2_expected_error"), ()),
    **dict.fromkeys(("chi2_variance", "p_value", "p_value_asymptotic", "p_value_naive"), ()),
    **dict.fromkeys(("error_inflation", "aic", "log_evidence", "n_points", "n_cut"), ()),
    **dict.fromkeys(("modes_kept", "n_iterations"), ()),
    "nu_eigenvalues": ("nu_mode",),
    "fluctuations": (PARAM,),
}
_SOMETIMES: dict[str, tuple[str, ...]] = {
    **{f"source_{name}": (_SOURCE,) for name in ("name", "n_samples", "window", "trace")},
    "source_trace_error": (_SOURCE,),
    **dict.fromkeys(("scan_window", "scan_trace"), (_SOURCE, "scan_step")),
    **dict.fromkeys(("chi2_expected_projector_error", "shrinkage", "modes_raised"), ()),
    **dict.fromkeys(("eta", "eta_error"), ("shifted_mode",)),
    **dict.fromkeys(("nuisance", "nuisance_error"), ("systematic",)),
    "systematic_penalty": (),
    "resampled": ("sample", PARAM),
    "resampled_error": (PARAM,),
    "resampled_interval": ("bound", PARAM),
    "resampled_failures": (),
}
_COUNTS = {"dof", "n_points", "n_cut", "modes_kept", "n_iterations", "modes_raised"}
_COUNTS |= {"resampled_failures"}
_TEXTS = {"fluctuations", "source_name"}
_ON_POINTS = ("systematic_shift", "pull")


@functools.lru_cache(maxsize=256)
def _coordinate(dim: str, labels: int | tuple[str, ...]) -> tuple[Any, Any]:
    values = np.arange(labels) if isinstance(labels, int) else np.array(labels, dtype=object)
    coords = xr.Coordinates({dim: values})
    return coords.variables[dim], coords.xindexes[dim]


def _gathered(
    parts: Sequence[Figures], name: str, count: int, least: tuple[int, ...]
) -> np.ndarray:
    """One array for all fits; it is blank where a fit failed or has fewer entries."""
    found = [(part.fits, part.arrays[name]) for part in parts if name in part.arrays]
    if len(found) == 1 and len(found[0][0]) == count and found[0][1].size:
        return found[0][1]
    shape = np.max([least, *(array.shape[1:] for _, array in found)], axis=0).astype(int)
    blank: Any = "" if name in _TEXTS else 0 if name in _COUNTS else np.nan
    whole = np.full((count, *shape), blank, object if name in _TEXTS else None)
    for fits, array in found:
        whole[:, *(slice(size) for size in array.shape[1:])][fits] = array
    return whole


def _align_systematics(parts: Sequence[Figures]) -> list[str]:
    """Give all tasks one list of systematics. One that a fit lacks stays at its prior."""
    labels = list(dict.fromkeys(label for part in parts for label in part.systematics))
    for part in (part for part in parts if part.systematics not in ([], labels)):
        places = pd.Index(labels).get_indexer(part.systematics)
        for name, prior in (("nuisance", 0.0), ("nuisance_error", 1.0)):
            whole = np.full((len(part.fits), len(labels)), prior)
            whole[:, places] = part.arrays[name]
            part.arrays[name] = whole
    return labels


def _jsonable(label: Any) -> Any:
    label = label.item() if isinstance(label, np.generic) else label
    return label if isinstance(label, str | int | float) else str(label)


def _entries(parameters: Parameters) -> dict[str, Any]:
    """The parameter and the place within it of each entry that is not a parameter by itself."""
    found = {}
    for symbol in parameters.symbols.values():
        name, index = element_of(symbol.name)
        if index is None and not symbol.labels:
            continue
        combinations = pd.MultiIndex.from_product(symbol.labels.values()) if symbol.labels else [()]
        for entry, labels in zip(symbol.entry_names(), combinations, strict=True):
            at = {str(k): _jsonable(v) for k, v in zip(symbol.labels, labels, strict=True)}
            found[entry] = [name, at if index is None else {index_dim(name): index} | at]
    return found


def _prefix(problem: Problem, target: Target) -> str:
    return f"{target.name}_" if problem.points.prefixed else ""


def _described(problem: Problem, target: Target) -> dict[str, Any]:
    reading = target.reading
    towers = reading.model._towers() if isinstance(reading.model, Model) else ()
    return {
        "name": None if target.name is None else str(target.name),
        "prefix": _prefix(problem, target),
        "model": reading.title,
        "over": [str(dim) for dim in target.over],
        "inputs": reading.inputs,
        "components": reading.dims,
        "formulas": [[formula.position, formula.text] for formula in reading.formulas],
        "energy": towers[0].level(0) if towers else None,
    }


def _specification(problem: Problem, options: Options, settings: Mapping[str, Any]) -> str:
    priors = {
        key: prior if isinstance(prior, tuple) and {*map(type, prior)} == {float} else None
        for key, prior in problem.parameters.given["priors"].items()
    }
    described = {
        "format": FORMAT_VERSION,
        "variables": [_described(problem, target) for target in problem.points.targets],
        "entries": _entries(problem.parameters),
        "weights": options.choice.title,
        "priors": priors,
        "penalty": problem.penalty_text,
        "t0": "given" if isinstance(options.t0, np.ndarray) else options.t0 and "iterated",
        "hessian": "exact" if options.exact_hessian else "gauss-newton",
        "estimator": options.estimator,
        "resample": options.resampler and options.resampler.title,
        "settings": settings,
    }
    return json.dumps(described, separators=(",", ":"))


def _check_names(clash: set) -> None:
    if clash:
        raise DataError(f"A fit result needs the name {listing(clash)}. Rename yours.")


class Builder:
    """Collects the variables and the coordinates of a result."""

    def __init__(self, problem: Problem, parts: Sequence[Figures]) -> None:
        self._problem, self._points, self._parts = problem, problem.points, parts
        self.variables: dict[Hashable, xr.Variable] = {}
        self._labels: dict[str, int | tuple[str, ...]] = {}
        names, n = problem.parameters.names, problem.parameters.n_free
        self._labels |= {PARAM: tuple(names[:n]), "param_2": tuple(names[:n])}
        if systematics := _align_systematics(parts):
            self._labels["systematic"] = tuple(systematics)
        present = {name for part in parts for name in part.arrays}
        for name, dims in (_ALWAYS | _SOMETIMES).items():
            if name in _ALWAYS or name in present:
                least = tuple(n if dim.startswith(PARAM) else 1 for dim in dims)
                self.add(name, dims, _gathered(parts, name, self._points.count, least))
        if "bound" in self._labels:
            self._labels["bound"] = ("lower", "upper")
        self._add_fixed()
        self._add_points(present)

    def add(self, name: str, dims: tuple[str, ...], array: np.ndarray) -> None:
        """A variable with a row for each fit, or one for all."""
        batch = self._points.batch
        _check_names(batch.keys() & dims)
        if len(array) != self._points.count:
            array = array.repeat(self._points.count, axis=0)
        for dim, size in zip(dims, array.shape[1:], strict=True):
            self._labels.setdefault(dim, size)
        shaped = array.reshape((*batch.values(), *array.shape[1:]))
        self.variables[name] = _variable((*batch, *dims), shaped)

    def _add_fixed(self) -> None:
        parameters = self._problem.parameters
        values = self.variables["value"].values.reshape(self._points.count, -1)
        self._values = values
        if parameters.size > parameters.n_free:
            fixed = self._problem.fixed()
            self._labels[FIXED] = tuple(parameters.names[parameters.n_free :])
            self.add("fixed_value", (FIXED,), fixed.value.copy())
            self.add("fixed_fluctuations", (FIXED,), encode(fixed))
            self._values = np.hstack([values, fixed.value + np.zeros((len(values), 1))])

    def _add_points(self, present: set[str]) -> None:
        points, count = self._points, self._points.count
        best = self._problem.model_at_all_points(self._values)
        best[np.isnan(self.variables["chi2"].values).reshape(-1)] = np.nan
        columns = {"best_fit": best, "residual": points.values - best, "fitted": points.fitted}
        for name in present.intersection(_ON_POINTS):
            columns[name] = _gathered(self._parts, name, count, (points.size,))
        if "pull" in columns:
            columns["shifted_fit"] = best + columns["systematic_shift"]
        for target in points.targets:
            prefix, data = _prefix(self._problem, target), target.variable
            # Text, such as units, labels plots; other attributes may not go into a plain file.
            attrs = {key: value for key, value in data.attrs.items() if isinstance(value, str)}
            own = {
                "data": _variable(data.dims, data.data.value.copy(), attrs),
                "data_error": _variable(data.dims, Analysis(data.data).error),
            }
            sizes = points.batch | target.over
            for name, array in columns.items():
                array = array[:, target.span].repeat(count // len(array), axis=0)
                own[name] = _variable(tuple(sizes), array.reshape(tuple(sizes.values())))
            self.variables |= {prefix + name: variable for name, variable in own.items()}

    def _user_coords(self) -> tuple[dict[Hashable, Any], dict[Hashable, Any]]:
        points = self._points
        dims, notes = {*points.batch, *points.over}, note_names(points.obj)
        variables: dict[Hashable, xr.Variable] = {}
        indexes: dict[Hashable, xr.Index] = {}
        for coords in (*points.extra_coords, points.obj.coords):
            found = coords.xindexes
            for name, variable in coords.variables.items():
                if dims >= set(variable.dims) and name not in notes:
                    variables[name] = plain(variable)
                    indexes |= {name: found[name]} if name in found else {}
        for name in {name for target in points.targets for name in target.reading.inputs} - dims:
            variable = points.variable(name)
            variables.setdefault(name, plain(variable))
            if is_observable(variable):
                variables[f"{name}_error"] = xr.Variable(
                    variable.dims, Analysis(variable.data).error
                )
        for symbol in self._problem.parameters.symbols.values():
            for key in symbol.labels.keys() - dims - variables.keys():
                variables[key] = plain(points.variable(key))
        return variables, indexes

    def dataset(self, options: Options, settings: Mapping[str, Any]) -> xr.Dataset:
        # Not an object, since xarray's `where` fails on one that has no dimensions.
        text = np.array(_specification(self._problem, options, settings))
        self.variables["specification"] = _variable((), text)
        variables, indexes = self._user_coords()
        ours = {*self.variables, *self._labels}
        # A label left over from a selection, such as param="E", gives way.
        variables = {k: v for k, v in variables.items() if k not in ours or v.ndim}
        _check_names(ours & {*variables, *self._points.batch, *self._points.over})
        for dim, labels in self._labels.items():
            variables[dim], indexes[dim] = _coordinate(dim, labels)
        coords = xr.Coordinates(variables, indexes)
        return xr.Dataset(self.variables, coords, {"xcorrfit_format": FORMAT_VERSION})


def _variable(dims: tuple[Hashable, ...], data: np.ndarray, attrs: Any = None) -> xr.Variable:
    # Without the fast path, xarray would turn text into pandas' own type or look for dates in it.
    return xr.Variable(dims, data, attrs, fastpath=True)
