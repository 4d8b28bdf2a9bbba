"""Averages with reweighting factors."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xcorrfit._errors import DataError, PropagationWarning, listing, warn
from xcorrfit._observable.amplitude import amplitudes
from xcorrfit._observable.layout import CHAIN
from xcorrfit._statistics.carried import averaged
from xcorrfit._statistics.labels import Frame, coords_along, matched, place
from xcorrfit._statistics.roles import Roles, T_Xarray, labels_of, roles_of
from xcorrfit._statistics.samples import is_numeric, observables, variables_of

_WEAKEST_SIGNAL = 3  # the mean weight, in units of its error


def _in_roles(weights: xr.DataArray, roles: Roles) -> xr.DataArray:
    """The weights, with their Monte Carlo dimensions named as those of the samples."""
    theirs = roles_of(weights)
    for kind in {roles.kind, theirs.kind} - {CHAIN}:
        raise DataError(
            f"Samples made as {kind!r} cannot be reweighted, since the factors belong to single "
            "configurations. Treat w*O and w that way instead, and divide their means."
        )
    if not roles.is_samples(weights):
        if not theirs.is_samples(weights) or theirs.sites or roles.sites:
            raise DataError(
                f"The weights have the dimensions {listing(weights.dims)}, but no Monte Carlo "
                f"time. Give one factor per sample along {listing(roles.sampled)}."
            )
        weights = weights.rename({theirs.time: roles.time})
    if not is_numeric(weights):
        raise DataError(f"The weights hold {weights.dtype} values. Give numbers.")
    names = {*weights.dims, *weights.coords}
    pairs = ((theirs.replica, roles.replica), (theirs.ensemble, roles.ensemble))
    return weights.rename({old: new for old, new in pairs if old in names and new not in names})


def _for_chains(weights: xr.DataArray, array: xr.DataArray, role: Hashable) -> xr.DataArray:
    """The weights of the replicas or the ensembles of `array`, in its order."""
    (mine, wanted), (theirs, given) = (labels_of(item, role, "") for item in (array, weights))
    if mine is not None and mine in weights.dims and theirs is None:
        return weights  # the dimension is matched by its own labels
    labelled = role in array.coords and role in weights.coords
    if len(wanted) == len(given) == 1 and not labelled:
        chosen = [0]
    elif "" in (*wanted, *given) or (None in (mine, theirs) and not labelled):
        raise DataError(f"Only one of samples and weights has the dimension {role!r}. Add it.")
    elif not labelled:
        return weights.rename({theirs: mine})
    elif lacking := [label for label in wanted if label not in given]:
        raise DataError(f"There are no weights for {role} {listing(lacking)}. Provide them.")
    elif twice := [label for label in dict.fromkeys(given) if given.count(label) > 1]:
        if mine == theirs != role:
            return weights
        raise DataError(f"The {role} labels of the weights repeat: {listing(twice)}. Drop one.")
    else:
        chosen = [given.index(label) for label in wanted]
    if theirs is None:
        return weights
    weights = weights.drop_vars([name for name, c in weights.coords.items() if theirs in c.dims])
    return weights.isel({theirs: chosen[0] if mine is None else xr.Variable([mine], chosen)})


def _factors(array: xr.DataArray, roles: Roles, weights: xr.DataArray) -> xr.DataArray:
    """The reweighting factor of each measurement of `array`, matched by label."""
    for role in (roles.replica, roles.ensemble):
        weights = _for_chains(weights, array, role)
    labelled = [dim for dim in weights.dims if dim in weights.indexes and dim in array.indexes]
    for dim in labelled:
        if not (index := weights.indexes[dim]).is_unique:
            raise DataError(
                f"The labels of the weights along {dim!r} repeat: "
                f"{listing(index[index.duplicated()].unique())}. Give one factor for each."
            )
    weights = weights.reindex({dim: array.indexes[dim] for dim in labelled})
    plain = matched(weights, array, "weights").variable.astype(np.result_type(weights, float))
    present = array.notnull()
    factors = (present * plain).where(present)
    lacking = present & ~np.isfinite(factors)
    if lacking.any():
        first = place(array.name, Frame.of(lacking), int(lacking.values.argmax()))
        raise DataError(
            f"The weight is missing or infinite for {first}. Provide it, or drop that measurement."
        )
    own = coords_along(weights, set(weights.dims) - set(array.dims))
    return factors.assign_coords({name: c.variable for name, c in own.items() if c.ndim})


def _reweighted(array: xr.DataArray, roles: Roles, weights: xr.DataArray) -> xr.DataArray:
    # An infinite sample must be reported as one, even where its weight is zero.
    if not is_numeric(array) or np.isinf(array).any():
        observables(array)
    factors = _factors(array, roles, weights)
    norm = observables(factors)
    weak = np.abs(norm.data.value) <= _WEAKEST_SIGNAL * amplitudes(norm.data)
    if weak.any():
        warn(
            f"The mean weight is less than {_WEAKEST_SIGNAL} errors from zero for "
            f"{place(array.name, Frame.of(norm), int(weak.argmax()))}: the weights cancel, or a "
            "few outweigh the rest. The result and its error are unreliable; collect more samples.",
            PropagationWarning,
        )
    ratio = observables(factors * array.variable) / norm.where(norm != 0)
    return ratio.rename(array.name).assign_attrs(array.attrs)


def mean(obj: T_Xarray, weights: xr.DataArray | None = None) -> T_Xarray:
    """The averages as observables; with reweighting factors w, ⟨wO⟩/⟨w⟩."""
    if weights is None:
        return averaged(obj)
    roles = roles_of(obj)
    if not isinstance(weights, xr.DataArray):
        raise TypeError("weights must be a DataArray of samples, so that labels can be matched.")
    sampled = {name: a for name, a in variables_of(obj).items() if roles.is_samples(a)}
    if not sampled:
        raise DataError("Only samples can be reweighted. Pass the weights to the first mean().")
    weights = _in_roles(weights, roles)
    ratios = {name: _reweighted(array, roles, weights) for name, array in sampled.items()}
    if isinstance(obj, xr.DataArray):
        return ratios[obj.name]
    return observables(obj).assign(ratios)
