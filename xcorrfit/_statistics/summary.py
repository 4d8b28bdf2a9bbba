"""Values, errors and their anatomy, as labelled results."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xcorrfit._errors import DataError
from xcorrfit._observable.analysis import Analysis, Contribution, Errors
from xcorrfit._observable.array import Observable, value_of
from xcorrfit._observable.gamma import estimate
from xcorrfit._observable.jacobian import configured
from xcorrfit._observable.split import distinct
from xcorrfit._statistics.doubts import report_doubts
from xcorrfit._statistics.labels import Frame, place, stat_dataset
from xcorrfit._statistics.roles import Labelled, T_Xarray, is_observable
from xcorrfit._statistics.samples import (
    Samples,
    is_numeric,
    observables,
    roles_and_settings,
    variables_of,
)

PART = "part"


class Analysed(NamedTuple):
    """One variable, analysed. Complex data have the leading dimension ``part``."""

    array: xr.DataArray
    frame: Frame
    errors: Errors


def real_parts(array: xr.DataArray) -> xr.DataArray:
    """Real data as they are; complex data with real and imaginary parts along ``part``."""
    if array.dtype.kind != "c":
        return array
    parts = xr.concat([array.real, array.imag], PART, coords="minimal", compat="override")
    return parts.assign_coords({PART: ["real", "imag"]})


def analyse(obj: Labelled, settings: Mapping[str, Any]) -> dict[Hashable, Analysed]:
    """Analyse every numeric variable. Samples are read in place, without a copy."""
    roles, settings = roles_and_settings(obj, settings)
    results = {}
    for name, array in variables_of(obj).items():
        if roles.is_samples(array):
            samples = Samples(real_parts(array), roles, settings)
            means, found = samples.read(estimate)
            errors = Errors(means, [Contribution(*pair) for pair in found])
            results[name] = Analysed(array, samples.frame, errors)
        elif is_numeric(array):
            real = real_parts(array)
            errors = Analysis(configured(Observable.exact(real.data), settings))
            results[name] = Analysed(array, Frame.of(real), errors)
    for name, (array, frame, errors) in results.items():
        if (
            roles.is_samples(array)
            and frame.size
            and not errors.contributions
            and len(results) == 1
        ):
            raise DataError(
                f"There are no samples in {name or 'the data'!r}: all are NaN or absent."
            )
    report_doubts((r.errors, partial(place, name, r.frame)) for name, r in results.items())
    return results


def several(obj: Labelled, results: Mapping[Hashable, xr.Dataset]) -> xr.Dataset:
    """Several outputs: variables for a DataArray, and along ``stat`` for a Dataset."""
    if isinstance(obj, xr.DataArray):
        return results[obj.name].assign_attrs(obj.attrs) if obj.attrs else results[obj.name]
    return stat_dataset(results, obj.attrs)


def value(obj: T_Xarray) -> T_Xarray:
    def plain(array: xr.DataArray) -> xr.DataArray:
        return (
            array.copy(deep=False, data=np.array(value_of(array.data)))
            if is_observable(array)
            else array
        )

    means = observables(obj)
    if isinstance(means, xr.DataArray):
        return plain(means)
    return means.assign({name: plain(array) for name, array in means.data_vars.items()})


def error(obj: T_Xarray, settings: Mapping[str, Any]) -> T_Xarray:
    arrays = {}
    for name, (array, frame, errors) in analyse(obj, settings).items():
        found = frame.array(errors.error, name, array.attrs)
        if array.dtype.kind == "c":
            real, imaginary = (found.isel({PART: i}, drop=True) for i in (0, 1))
            found = real.copy(data=real.data + 1j * imaginary.data)
        arrays[name] = found
    return (
        arrays[obj.name] if isinstance(obj, xr.DataArray) else xr.Dataset(arrays, attrs=obj.attrs)
    )


def _summary(found: Analysed) -> xr.Dataset:
    errors = found.errors
    # The squared errors of the variances add up; the Gaussian ones are known exactly.
    spread = np.zeros(errors.value.size)
    for bundle, part in errors.contributions:
        share = part.variance / np.where(part.variance > 0, errors.variance[bundle.units], 1)
        spread[bundle.units] += (share * part.relative_error) ** 2
    return found.frame.dataset(
        {
            "value": errors.value.copy(),
            "error": errors.error,
            "error_of_error": errors.error.reshape(-1) * np.sqrt(spread),
            "tau_int": errors.leading("tau_int"),
            "tau_int_error": errors.leading("tau_int_error"),
            "window": errors.leading("window"),
            "n_samples": errors.leading("n_samples", 0),
            "n_eff": errors.leading("n_eff"),
            "replica_p_value": errors.leading("replica_p_value"),
            "reliable": errors.reliable,
            "tau_int_floored": errors.leading("floored", False),
        }
    )


def summary(obj: Labelled, settings: Mapping[str, Any]) -> xr.Dataset:
    return several(obj, {name: _summary(found) for name, found in analyse(obj, settings).items()})


def _sources(errors: Errors) -> list[str]:
    ensembles = [bundle.name for bundle, _ in errors.contributions]
    return ensembles + [errors.blocks[owner].name for owner in distinct(errors.gaussian.columns)]


def _budget(found: Analysed, sources: Mapping[str, int]) -> xr.Dataset:
    errors = found.errors
    rows, owners, variances = errors.gaussian
    inputs = distinct(owners)
    columns = np.array([sources[errors.blocks[owner].name] for owner in inputs], int)
    shape = (errors.value.size, len(sources))
    variance = np.zeros(shape)
    np.add.at(variance, (rows, columns[inputs.searchsorted(owners)]), variances)
    chain = {name: np.full(shape, np.nan) for name in ("tau_int", "tau_int_error", "window")}
    for bundle, part in errors.contributions:
        cells = bundle.units, sources[bundle.name]
        variance[cells] = part.variance
        for name, table in chain.items():
            table[cells] = getattr(part, name)
    variance[np.isnan(errors.value).reshape(-1)] = np.nan
    variance, total = np.maximum(variance, 0), errors.variance[:, None]
    with np.errstate(invalid="ignore"):
        fraction = variance / np.where(total == 0, 1, total)
    frame = found.frame * Frame.along("source", np.array(list(sources), dtype=object))
    return frame.dataset({"error": np.sqrt(variance), "fraction": fraction, **chain})


def budget(obj: Labelled, settings: Mapping[str, Any]) -> xr.Dataset:
    results = analyse(obj, settings)
    names = dict.fromkeys(name for found in results.values() for name in _sources(found.errors))
    sources = {name: i for i, name in enumerate(names)}
    return several(obj, {name: _budget(found, sources) for name, found in results.items()})
