"""Averages with reweighting factors."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xcorrfit._errors import DataError, listing
from xcorrfit._observable.layout import CHAIN
from xcorrfit._statistics.labels import Frame, matched, place
from xcorrfit._statistics.roles import Roles, T_Xarray, roles_of
from xcorrfit._statistics.samples import observables, variables_of


def _weights_for(array: xr.DataArray, roles: Roles, weights: xr.DataArray) -> xr.DataArray:
    """The reweighting factor of each measurement of `array`, matched by label."""
    theirs = roles_of(weights)
    if not theirs.is_samples(weights) and not roles.is_samples(weights):
        raise DataError(
            f"The weights have the dimensions {listing(weights.dims)}, but no Monte Carlo time. "
            f"Give one factor per sample along {listing(roles.sampled)}."
        )
    if roles.time not in weights.dims and not roles.sites:
        weights = weights.rename({theirs.time: roles.time})
    for role in (roles.replica, roles.ensemble):
        if role in array.coords and role not in array.dims and role in weights.coords:
            label = array[role].values
            if label.ndim == 0 and label not in weights[role].values:
                raise DataError(f"There are no weights for {role}={label.item()!r}. Provide them.")
            weights = (
                weights.sel({role: label}) if role in weights.dims and not label.ndim else weights
            )
        elif (role in weights.dims) != (role in array.dims) and (array.sizes | weights.sizes)[
            role
        ] > 1:
            raise DataError(f"Only one of samples and weights has the dimension {role!r}. Add it.")
    labelled = [dim for dim in weights.indexes if dim in array.indexes and dim in weights.dims]
    weights = weights.reindex({dim: array.indexes[dim] for dim in labelled})
    plain = matched(weights, array, "weights").variable
    present = array.copy(deep=False, data=array.notnull().data)
    factors = (present * plain).where(present)
    lacking = present & ~np.isfinite(factors)
    if lacking.any():
        first = place(array.name, Frame.of(lacking), int(lacking.values.argmax()))
        raise DataError(f"The weight is missing for {first}. Provide it, or drop that measurement.")
    return factors


def mean(obj: T_Xarray, weights: xr.DataArray | None = None) -> T_Xarray:
    """The averages as observables; with reweighting factors w, ⟨wO⟩/⟨w⟩."""
    if weights is None:
        return observables(obj)
    roles = roles_of(obj)
    if not isinstance(weights, xr.DataArray):
        raise TypeError("weights must be a DataArray of samples, so that labels can be matched.")
    if not any(roles.is_samples(array) for array in variables_of(obj).values()):
        raise DataError("Only samples can be reweighted. Pass the weights to the first mean().")
    if roles.kind != CHAIN:
        raise DataError(
            "Binned or resampled data cannot be reweighted. Bin or resample w*O and w, and "
            "divide their means."
        )
    result = observables(obj)
    for name, array in variables_of(obj).items():
        if roles.is_samples(array):
            factors = _weights_for(array, roles, weights)
            ratio = observables(factors * array.variable) / observables(factors)
            ratio = ratio.rename(name).assign_attrs(array.attrs)
            result = ratio if isinstance(result, xr.DataArray) else result.assign({name: ratio})
    return result
