"""The average of several estimates of one quantity, weighted by their inverse variances."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xcorrfit._errors import DataError
from xcorrfit._statistics.along import element_numbers, gathered_map, observables_along, rebuilt
from xcorrfit._statistics.labels import Frame, coords_along, place
from xcorrfit._statistics.roles import T_Xarray, roles_of
from xcorrfit._statistics.samples import observables, variables_of
from xcorrfit._statistics.summary import error


def _averaged(array: xr.DataArray, errors: np.ndarray, dim: Hashable) -> xr.Variable:
    numbers = element_numbers(array, dim)
    values, errors = array.data.value.reshape(-1)[numbers], np.abs(errors).reshape(-1)[numbers]
    present = ~np.isnan(values)
    exact = ((errors == 0) | ~present).all(axis=-1, keepdims=True)
    for number in numbers[present & ~exact & ~(errors > 0)][:1]:
        raise DataError(
            f"There is no weight for {place(array.name, Frame.of(array), number)}, whose error is "
            "zero or unknown. Leave it out, or take a plain mean."
        )
    errors = np.where(present, np.where(exact, 1, errors), np.inf)
    with np.errstate(invalid="ignore"):
        weights = (errors.min(axis=-1, keepdims=True) / errors) ** 2
        weights /= weights.sum(axis=-1, keepdims=True)
    value = np.asarray((weights * np.where(present, values, 0)).sum(axis=-1))
    data = gathered_map(value, weights, numbers, array.data)
    return xr.Variable([d for d in array.dims if d != dim], data, array.attrs)


def weighted_average(obj: T_Xarray, dim: Hashable, settings: Mapping[str, Any]) -> T_Xarray:
    means = observables(obj, settings)
    if dim is None:
        dim = roles_of(obj, list(settings)).ensemble
        if dim in means.coords and means[dim].ndim == 1:
            dim = means[dim].dims[0]
    arrays = observables_along(means, dim)
    errors = variables_of(
        error(means[list(arrays)] if isinstance(means, xr.Dataset) else means, {})
    )
    variables = {
        name: _averaged(array, errors[name].values, dim) if name in arrays else array.variable
        for name, array in variables_of(means).items()
        if name in arrays or dim not in array.dims
    }
    return rebuilt(means, variables, coords_along(means, set(means.dims) - {dim}))
