"""From labelled samples to observables."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from xcorrfit._errors import (
    AutocorrelationWarning,
    DataError,
    PropagationWarning,
    listing,
    suggestion,
    warn,
)
from xcorrfit._observable.array import Observable
from xcorrfit._observable.jacobian import configured, ensembles_of, from_blocks
from xcorrfit._observable.layout import RESAMPLED, UNNAMED_REPLICA
from xcorrfit._observable.measured import Ensemble, InfiniteSample, Measured, flat_view, outer_sum
from xcorrfit._observable.settings import checked, updated
from xcorrfit._statistics.labels import Frame, coords_along, labelled, place
from xcorrfit._statistics.origins import sources_of
from xcorrfit._statistics.roles import (
    DEFAULT_ENSEMBLE,
    Labelled,
    Roles,
    T_Xarray,
    ensemble_names,
    is_observable,
    labels_of,
    no_samples,
    notes_of,
    roles_of,
    with_notes,
)

T = TypeVar("T")


def variables_of(obj: Labelled) -> dict[Hashable, xr.DataArray]:
    return {obj.name: obj} if isinstance(obj, xr.DataArray) else dict(obj.data_vars)


def is_numeric(array: xr.DataArray | xr.Variable) -> bool:
    return array.dtype.kind in "biufc"


def _times(array: xr.DataArray, dim: Hashable) -> np.ndarray:
    """The configuration numbers: a numeric coordinate, or else positions."""
    indexes = array.xindexes if dim in array.coords else {}
    if dim not in indexes:
        return np.arange(array.sizes[dim], dtype=float)
    index = indexes[dim].to_pandas_index()
    if isinstance(index, pd.MultiIndex):
        raise DataError(f"The Monte Carlo time {dim!r} is a MultiIndex. Unstack it first.")
    labels = index.to_numpy()
    # The index is not asked: it fills its tables on first use, and misleads a second thread then.
    rising = labels.dtype.kind in "iuf" and (labels[1:] > labels[:-1]).all()
    if not rising and (again := pd.Series(labels).duplicated().to_numpy()).any():
        raise DataError(
            f"The configuration numbers along {dim!r} repeat: "
            f"{listing(index[again].unique())}. Average or drop the repeated "
            "measurements, or put separate chains along a 'replica' dimension."
        )
    if index.dtype.kind not in "iuf":
        return np.arange(len(index), dtype=float)
    times = index.to_numpy(dtype=float)
    if not np.isfinite(times).all():
        raise DataError(f"The coordinate {dim!r} is not finite. Give configuration numbers.")
    if index.dtype == np.float32:
        times = index.to_numpy().astype(str).astype(float)
    # Rounding lets 0.1 + 0.2 meet 0.3.
    return (
        np.where(times == np.rint(times), times, times.round(9))
        if index.dtype.kind == "f"
        else times
    )


class Samples:
    """One real variable of samples, with its dimensions sorted into their roles."""

    def __init__(self, array: xr.DataArray, roles: Roles, settings: Mapping[str, Any]) -> None:
        if not is_numeric(array):
            raise DataError(
                f"The samples {array.name!r} hold {array.dtype} values, not numbers. "
                "Drop this variable, or convert it with .astype(float)."
            )
        self.array, self.roles, self.settings = array, roles, settings
        self.replica_dim, self.replicas = labels_of(array, roles.replica, UNNAMED_REPLICA)
        self.ensemble_dim, self.ensembles = labels_of(array, roles.ensemble, DEFAULT_ENSEMBLE)
        self._check_roles()
        self.averaged = [dim for dim in (self.replica_dim, *roles.sampled) if dim is not None]
        self.dims = tuple(dim for dim in array.dims if dim not in self.averaged)
        self.shape = tuple(array.sizes[dim] for dim in self.dims)

    @cached_property
    def frame(self) -> Frame:
        return Frame.of(self.array, self.dims)

    def _check_roles(self) -> None:
        sampled = self.roles.sampled
        if self.replica_dim in sampled:
            if len(set(self.replicas)) > 1:
                raise DataError(
                    f"The replicas {listing(dict.fromkeys(self.replicas))} lie end to end along "
                    f"{self.replica_dim!r}. Concatenate them along 'replica' instead."
                )
            self.replica_dim, self.replicas = None, self.replicas[:1]
        if self.ensemble_dim is not None and self.ensemble_dim in (self.replica_dim, *sampled):
            if len(set(self.ensembles)) > 1:
                raise DataError(
                    f"The ensembles {listing(dict.fromkeys(self.ensembles))} lie along "
                    f"{self.ensemble_dim!r}, as if they were one. Concatenate them along "
                    "'ensemble', and average the separate results (.mc.weighted_average)."
                )
            self.ensemble_dim, self.ensembles = None, self.ensembles[:1]
        if len(set(self.replicas)) < len(self.replicas):
            twice = {name for name in self.replicas if self.replicas.count(name) > 1}
            raise DataError(f"The replica labels {listing(twice)} repeat. Make them unique.")

    def read(self, use: Callable[[Measured], T]) -> tuple[np.ndarray, list[tuple[Measured, T]]]:
        """The flat means, and `use` of each group of elements that share their configurations."""
        roles = self.roles
        flat, steps = flat_view(np.asarray(self.array.data))
        offsets = dict(zip(self.array.dims, steps, strict=True))
        times = np.zeros(1) if roles.sites else _times(self.array, roles.time)
        order = np.arange(len(times))
        if not roles.sites and (times[1:] < times[:-1]).any():
            order = np.argsort(times)
            times, offsets[roles.time] = times[order], offsets[roles.time][order]
        grid = outer_sum([offsets[dim] for dim in self.averaged]).reshape(len(self.replicas), -1)
        elements = outer_sum([offsets[dim] for dim in self.dims])
        units = np.arange(len(elements)).reshape(self.shape)
        if self.ensemble_dim is not None:
            units = np.moveaxis(units, self.dims.index(self.ensemble_dim), 0)
        sites = tuple(self.array.sizes[dim] for dim in roles.sites)
        by_label = list(zip(self.ensembles, units.reshape(len(self.ensembles), -1), strict=True))
        sources = sources_of(roles, by_label, times, lambda: flat[np.add.outer(elements, grid)])
        means, found = np.full(len(elements), np.nan), []
        for name, kind, own, chosen, first in sources:
            shared = grid[:, chosen], tuple(self.replicas), times[chosen] - first, kind, sites
            stored = updated(updated((), roles.settings, name), self.settings, name)
            try:
                found += Ensemble(name, flat, elements[own], own, *shared, stored).read(use)
            except InfiniteSample as bad:
                raise self._not_finite(order[chosen], *bad.args) from None
        for measured, _ in found:
            means[measured.units] = measured.means
        for measured in [m for m, _ in found if m.layout.resampled and len(m.absent)][:1]:
            if roles.origins:  # in other people's resamples, NaN may be padding
                warn(
                    f"{len(measured.absent)} {roles.kind} samples of "
                    f"{place(self.array.name, self.frame, measured.units[0])} are NaN. They are "
                    "left out, so the error is too small. Avoid the operation that made them.",
                    PropagationWarning,
                )
        return means, found

    def _not_finite(self, order: np.ndarray, element: int, replica: int, time: int) -> DataError:
        averaged = Frame.of(self.array, self.averaged)
        index = replica * (averaged.size // len(self.replicas))
        index += time if self.roles.sites else order[time]
        where = f"{place(self.array.name, self.frame, element)} ({averaged.where(index)})"
        if self.roles.sites:
            return DataError(f"A master field needs a finite value on every site; see {where}.")
        return DataError(
            f"There is an infinite value in {where}. Correct it, or mark it as not measured with "
            ".where(np.isfinite)."
        )

    def observable(self) -> Observable:
        means, found = self.read(Measured.block)
        rows = np.concatenate([np.zeros(0, int), *(measured.units for measured, _ in found)])
        return from_blocks(means.reshape(self.shape), [block for _, block in found], rows)


def call_settings(obj: Labelled, roles: Roles, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords of one call, checked against all ensembles in `obj`."""
    if not any(isinstance(value, Mapping) for value in settings.values()):
        return checked(settings, None)
    names: list[str] = []
    for array in (*variables_of(obj).values(), *obj.coords.values()):
        if is_observable(array):
            names += ensembles_of(array.data)
        elif roles.is_samples(array) and array.name not in obj.coords:
            names += ensemble_names(array, roles)
    return checked(settings, list(dict.fromkeys(names)))


def _averaged(array: xr.DataArray, roles: Roles, settings: Mapping[str, Any]) -> xr.Variable:
    if is_observable(array):
        data: Any = configured(array.data, settings)
        return array.variable.copy(deep=False, data=data)
    if not roles.is_samples(array):
        return array.variable
    parts = (array.real, array.imag) if array.dtype.kind == "c" else (array,)
    samples = [Samples(part, roles, settings) for part in parts]
    real, *imaginary = (part.observable() for part in samples)
    data = real + 1j * imaginary[0] if imaginary else real
    return xr.Variable(samples[0].dims, data, array.attrs, fastpath=True)


def has_errors(obj: Labelled, roles: Roles) -> bool:
    return any(roles.is_samples(a) or is_observable(a) for a in variables_of(obj).values())


def averaged_variables(obj: Labelled, settings: Mapping[str, Any]) -> dict[Hashable, xr.Variable]:
    """The variables of `obj` as observables with `settings`; plain ones as they are."""
    roles, settings = roles_and_settings(obj, settings)
    return {name: _averaged(array, roles, settings) for name, array in variables_of(obj).items()}


def observables(obj: T_Xarray, settings: Mapping[str, Any] | None = None) -> T_Xarray:
    """Samples or observables as observables, which carry `settings`."""
    variables = averaged_variables(obj, settings or {})
    before = {dim for array in variables_of(obj).values() for dim in array.dims}
    gone = before - {dim for variable in variables.values() for dim in variable.dims}
    coords = coords_along(obj, set(obj.dims) - gone)
    if isinstance(obj, xr.DataArray):
        return labelled(variables[obj.name], coords, obj.name)
    return xr.Dataset(variables, coords, obj.attrs)


def configure(obj: T_Xarray, resampled: str | None, settings: Mapping[str, Any]) -> T_Xarray:
    if resampled is not None:
        if resampled not in RESAMPLED:
            raise DataError(
                f"resampled={resampled!r} is unknown. {suggestion(resampled, RESAMPLED)}"
            )
        obj = with_notes(obj, kind=resampled)
    roles = roles_of(obj, list(settings))
    sampled = any(roles.is_samples(array) for array in variables_of(obj).values())
    if not sampled and (resampled or not has_errors(obj, roles)):
        raise no_samples(obj)
    settings = call_settings(obj, roles, settings)
    changed = {
        name: array.copy(deep=False, data=configured(array.data, settings))
        for name, array in variables_of(obj).items()
        if is_observable(array)
    }
    result = changed.get(obj.name, obj) if isinstance(obj, xr.DataArray) else obj.assign(changed)
    if not sampled:
        return result
    return with_notes(result, **_noted(obj, roles, settings))


def _sampled_ensembles(obj: Labelled, roles: Roles) -> list[str]:
    arrays = filter(roles.is_samples, variables_of(obj).values())
    return list(dict.fromkeys(name for array in arrays for name in ensemble_names(array, roles)))


def _noted(obj: Labelled, roles: Roles, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Settings as a note holds them: by ensemble, so that `xr.concat` keeps them apart."""
    names = _sampled_ensembles(obj, roles)
    unnamed = names == [DEFAULT_ENSEMBLE]
    earlier = notes_of(obj, [k for k, v in settings.items() if not isinstance(v, Mapping)])
    entries: dict[str, Any] = {} if unnamed else {"configured": dict.fromkeys(names, True)}
    for key, value in settings.items():
        if not isinstance(value, Mapping):
            entries[key] = value if unnamed else dict.fromkeys(names, value)
        else:
            old = earlier.get(key, {})
            entries[key] = (old if isinstance(old, dict) else dict.fromkeys(names, old)) | dict(
                value
            )
    return entries


def roles_and_settings(obj: Labelled, settings: Mapping[str, Any]) -> tuple[Roles, dict[str, Any]]:
    """The roles in data that must have errors, and the checked keywords of one call."""
    roles = roles_of(obj, [k for k, v in settings.items() if not isinstance(v, Mapping)])
    if not has_errors(obj, roles):
        raise no_samples(obj)
    if roles.settings and roles.configured:
        names = _sampled_ensembles(obj, roles)
        if names and not set(names) & set(roles.configured):
            warn(
                f"{listing(roles.settings)} was configured for {listing(roles.configured)}, "
                f"not for {listing(names)}. Call .mc.configure again, with the settings or "
                "without any.",
                AutocorrelationWarning,
            )
    return roles, call_settings(obj, roles, settings)
