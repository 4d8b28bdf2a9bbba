"""Telling chunked data from others, and bringing them into memory."""

from __future__ import annotations

import sys
from collections.abc import Hashable

import xarray as xr

from xcorrfit._errors import XcorrfitWarning, listing, warn
from xcorrfit._observable.settings import SETTING_NAMES
from xcorrfit._statistics.roles import Labelled, T_Xarray, roles_of
from xcorrfit._statistics.samples import variables_of


def is_chunked(obj: Labelled) -> bool:
    if "dask.array" not in sys.modules:
        return False
    own = [obj.variable] if isinstance(obj, xr.DataArray) else obj.variables.values()
    # Asking a variable for its chunks is slow, and asking for its data would load them.
    return any(
        hasattr(getattr(variable, "_data", variable), "chunks") and variable.chunks is not None
        for variable in (*own, *obj.coords.variables.values())
    )


def chunked_samples(obj: Labelled) -> dict[Hashable, xr.DataArray]:
    """The variables that are both samples and chunked."""
    if not is_chunked(obj):
        return {}
    roles = roles_of(obj, SETTING_NAMES)
    arrays = variables_of(obj).items()
    return {name: a for name, a in arrays if a.chunks is not None and roles.is_samples(a)}


def with_labels_loaded(obj: T_Xarray) -> T_Xarray:
    """`obj` with all but its samples in memory; a store chunks its coordinates and notes too."""
    if not is_chunked(obj):
        return obj
    labels = [name for name, v in obj.coords.variables.items() if v.chunks is not None]
    obj = obj.assign_coords({name: obj.coords.variables[name].compute() for name in labels})
    if not (samples := chunked_samples(obj)):
        return obj.compute()
    if isinstance(obj, xr.DataArray):
        return obj
    exact = [name for name, a in obj.items() if name not in samples and a.chunks is not None]
    return obj.assign({name: obj.variables[name].compute() for name in exact})


def _size(count: float) -> str:
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if count >= size:
            return f"{count / size:.1f} {unit}"
    return f"{count / 1e3:.1f} kB"


def loaded(obj: T_Xarray) -> T_Xarray:
    """`obj` in memory, with a warning beforehand that says which samples that takes."""
    if not is_chunked(obj):
        return obj
    if samples := chunked_samples(obj):
        names = "" if list(samples) == [None] else f" of {listing(samples)}"
        size = _size(sum(array.nbytes for array in samples.values()))
        warn(
            f"This loads the chunked samples{names} ({size}) "
            "into memory, and observables keep a copy of their samples in double precision. Only "
            "value, error, summary and fit work chunk by chunk. Select what you need first, or "
            "analyse the chunks with xr.map_blocks; .compute() loads without this warning.",
            XcorrfitWarning,
        )
    return obj.compute()
