"""Averages over consecutive measurements (Ramos eq. 2.23)."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from xcorrfit._errors import DataError
from xcorrfit._observable.layout import Layout, union
from xcorrfit._observable.measured import Measured
from xcorrfit._statistics.labels import coords_along
from xcorrfit._statistics.origins import Origin, recipe_of
from xcorrfit._statistics.resample import bins_of, checked_count
from xcorrfit._statistics.roles import (
    T_Xarray,
    is_observable,
    no_samples,
    notes_of,
    roles_of,
    with_notes,
)
from xcorrfit._statistics.samples import Samples, variables_of


class _Bins(NamedTuple):
    """The bins of one ensemble."""

    layout: Layout
    numbers: np.ndarray  # the bin of each measurement
    replicas: np.ndarray  # the name of the replica of each bin
    times: np.ndarray  # the label of each bin


def _bins(layout: Layout, size: int, start: float) -> _Bins:
    numbers = bins_of(layout, size)[layout.slots]
    first = numbers[np.cumsum(layout.counts) - layout.counts]
    counts = np.diff(first, append=numbers[-1] + 1)
    within = np.arange(counts.sum()) - np.repeat(first, counts)
    times = start + (within * float(size) + (size - 1) / 2) * layout.spacing
    return _Bins(layout, numbers, np.repeat(layout.replicas, counts), times.round(9))


def _binned(
    samples: Samples,
    groups: list[tuple[Measured, np.ndarray]],
    bins: Mapping[str, _Bins],
    times: np.ndarray,
) -> xr.Variable:
    """One real variable, from the fluctuations of its groups of elements."""
    out = np.full((samples.frame.size, len(samples.replicas), len(times)), np.nan)
    rows = {name: i for i, name in enumerate(samples.replicas)}
    for measured, fluctuations in groups:
        own = bins[measured.name]
        numbers = own.numbers[own.layout.places_of(measured.layout)]
        starts = np.flatnonzero(np.diff(numbers, prepend=-1))
        filled = numbers[starts]
        means = np.add.reduceat(fluctuations, starts, axis=1) / np.diff(starts, append=len(numbers))
        replicas = [rows[name] for name in own.replicas[filled].tolist()]
        cells = measured.units[:, None], replicas, times.searchsorted(own.times[filled])
        out[cells] = measured.means[:, None] + means
    shape = (*samples.frame.shape, *out.shape[-len(samples.averaged) :])
    variable = xr.Variable((*samples.frame.dims, *samples.averaged), out.reshape(shape))
    return variable.transpose(*samples.array.dims)


def binned(obj: T_Xarray, size: int) -> T_Xarray:
    size, roles = checked_count(size, "size"), roles_of(obj)
    arrays = {name: a for name, a in variables_of(obj).items() if roles.is_samples(a)}
    if not arrays:
        observed = any(map(is_observable, variables_of(obj).values()))
        cure = f"For observables use .mc.mean().mc.jackknife(bin_size={size})."
        raise DataError(
            "Only samples along a Monte Carlo time can be binned. "
            f"{cure if observed else no_samples(obj)}"
        )
    read: dict[Hashable, list[tuple[Samples, list[tuple[Measured, np.ndarray]]]]] = {}
    layouts: dict[str, list[Layout]] = {}
    for name, array in arrays.items():
        for part in (array.real, array.imag) if array.dtype.kind == "c" else (array,):
            samples = Samples(part, roles, {})
            groups = samples.read(lambda measured: measured.block().data)[1]
            read.setdefault(name, []).append((samples, groups))
            for measured, _ in groups:
                layouts.setdefault(measured.name, []).append(measured.layout)
    if not layouts:
        raise DataError("There are no samples to bin: all are NaN or absent.")
    start = min(times[0] for own in layouts.values() for layout in own for times in layout.times)
    bins = {name: _bins(union(own, name), size, start) for name, own in layouts.items()}
    times = np.unique(np.concatenate([own.times for own in bins.values()]))
    variables = {name: array.variable for name, array in variables_of(obj).items()}
    for name, parts in read.items():
        real, *imaginary = (_binned(*part, bins, times) for part in parts)
        variables[name] = real + 1j * imaginary[0] if imaginary else real
        variables[name].attrs = arrays[name].attrs
    coords = coords_along(obj, set(obj.dims) - {roles.time}).assign({roles.time: times})
    # A label that is constant along the chain, such as the name of its ensemble, must stay.
    for role in (roles.ensemble, roles.replica):
        if role in obj.coords and obj.coords[role].dims == (roles.time,):
            coords = coords.assign({role: obj.coords[role].values[0]})
    if isinstance(obj, xr.DataArray):
        result = xr.DataArray(variables[obj.name], coords, name=obj.name)
    else:
        result = xr.Dataset(variables, coords, obj.attrs)
    origins = {
        name: Origin(0, 0, len(own.times), recipe_of(own.layout.key, size, float(start)))
        for name, own in bins.items()
    }
    return with_notes(result, **notes_of(obj) | {"kind": "binned", "origins": origins})
