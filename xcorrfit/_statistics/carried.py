"""Samples that carry errors of their own, such as samples times a renormalisation factor.

They are observables that still have a Monte Carlo time. Data along a physical `time` look the same,
but there each point has sources of its own, while all samples share a few.
"""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xcorrfit._errors import DataError, listing
from xcorrfit._observable.array import Observable
from xcorrfit._observable.jacobian import numbered
from xcorrfit._statistics.roles import (
    TIME_NAMES,
    Labelled,
    T_Xarray,
    is_observable,
    notes_of,
    roles_of,
)
from xcorrfit._statistics.samples import observables, variables_of


def _shares_sources(variable: xr.Variable, dims: list[Hashable]) -> bool:
    """Whether, along `dims`, there are at least two elements for each source."""
    data: Observable = variable.data
    if not data.size:
        return False
    numbers = xr.Variable(variable.dims, numbered(data.shape))
    lines = numbers.stack(along=dims).values
    lines, known = lines.reshape(-1, lines.shape[-1]), ~np.isnan(data.value).reshape(-1)
    entries = np.bincount(data.rows.numbers, minlength=data.size) * known
    fullest = lines[entries[lines].sum(axis=1).argmax()]
    fullest = fullest[known[fullest]]
    return 2 * len(np.unique(data.jacobian[fullest].indices)) <= len(fullest) > 0


def carriers(obj: Labelled) -> dict[Hashable, list[Hashable]]:
    """The variables that are such samples, each with the dimensions that it is sampled along."""
    found, notes = {}, notes_of(obj)
    named = notes.get("sites") or ([notes["time"]] if "time" in notes else None)
    usual = [*TIME_NAMES, *["draw"] * ("chain" in obj.coords), *["sample"] * ("kind" in notes)]
    if not set(named or usual).isdisjoint(obj.dims):
        for name, array in variables_of(obj).items():
            dims = [dim for dim in named or usual if dim in array.dims]
            if dims and is_observable(array) and _shares_sources(array.variable, dims):
                found[name] = dims
    return found


def refuse_carriers(obj: Labelled) -> None:
    for name, dims in carriers(obj).items():
        raise DataError(
            f"{'The data' if name is None else repr(name)} seem to be samples along "
            f"{listing(dims)} combined with an observable, so their errors leave out the scatter "
            f"of the samples. Call .mc.mean() first, or rename {dims[0]!r} if it is no Monte "
            "Carlo time."
        )


def averaged(obj: T_Xarray) -> T_Xarray:
    """`observables`, where the scatter of carriers adds to the mean of their own errors."""
    if not (names := carriers(obj)):
        return observables(obj)
    arrays = {name: array for name, array in variables_of(obj).items() if name in names}
    plain = {name: array.copy(deep=False, data=array.data.value) for name, array in arrays.items()}
    samples = plain[obj.name] if isinstance(obj, xr.DataArray) else obj.assign(plain)
    if not all(map(roles_of(samples).is_samples, plain.values())):
        return observables(obj)  # another variable shows that the dimension is an ordinary one
    means = observables(samples)
    plain_means, found = variables_of(means), {}
    for name, array in arrays.items():
        mean = plain_means[name]
        gone = [dim for dim in array.dims if dim not in mean.dims]
        own = (array.variable - plain[name].variable).mean(gone, skipna=True)
        found[name] = mean.copy(deep=False, data=(mean.variable + own).data)
    return found[obj.name] if isinstance(obj, xr.DataArray) else means.assign(found)
