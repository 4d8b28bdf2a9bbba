"""`value`, `error` and `summary`, which stay lazy on chunked samples."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xcorrfit._chunked.blocks import Blocks, Region, sample_dims
from xcorrfit._chunked.loading import chunked_samples, with_labels_loaded
from xcorrfit._errors import DataError
from xcorrfit._observable.settings import SETTING_NAMES
from xcorrfit._statistics import summary as in_memory
from xcorrfit._statistics.portions import ensembles_in, without_ensembles
from xcorrfit._statistics.roles import Labelled, T_Xarray, roles_of
from xcorrfit._statistics.samples import roles_and_settings

Method = Callable[[Any, Mapping[str, Any]], Any]
_DATA, _CONSTANT = "mc_data", "mc_constant"


def _beside_constant(
    method: Method, data: xr.Dataset, like: Labelled, settings: Mapping[str, Any]
) -> xr.Dataset:
    """Data without any error are refused, unless they are just a part, as beside this chain."""
    dims = roles_of(like, SETTING_NAMES).sampled
    constant = xr.Variable(dims, np.ones([like.sizes[dim] for dim in dims]))
    return method(data.assign({_CONSTANT: constant}), settings).drop_vars(_CONSTANT)


def _analyse(
    method: Method,
    settings: Mapping[str, Any],
    ensembles: Collection[str],
    block: xr.DataArray,
    region: Region,
) -> xr.Dataset:
    settings = without_ensembles(settings, set(ensembles) - ensembles_in(block))
    try:
        found = method(block, settings)
    except DataError:
        if not region:
            raise
        name = _DATA if block.name is None or block.name in block.coords else block.name
        found = _beside_constant(method, block.to_dataset(name=name), block, settings)[name]
        found = found.to_dataset("stat") if method is in_memory.summary else found
    return found.to_dataset(name=_DATA) if isinstance(found, xr.DataArray) else found


def _lazy(
    method: Method, array: xr.DataArray, settings: Mapping[str, Any], ensembles: Collection[str]
) -> Any:
    blocks = Blocks(array, sample_dims(array))
    analyse = partial(_analyse, method, settings, ensembles)
    template = analyse(blocks.stand_in(blocks.corner(), np.ones), {})
    result = blocks.map(analyse, template, method.__name__.strip("_"))
    return result[_DATA].rename(array.name) if _DATA in result else result


def _by_chunk(method: Method, obj: T_Xarray, settings: Mapping[str, Any]) -> Any:
    obj = with_labels_loaded(obj)
    if not (samples := chunked_samples(obj)):
        return method(obj, settings)
    roles_and_settings(obj, settings)
    ensembles = ensembles_in(obj)
    found = {name: _lazy(method, array, settings, ensembles) for name, array in samples.items()}
    if isinstance(obj, xr.DataArray):
        return found[obj.name]
    rest = obj.drop_vars(samples)
    own = without_ensembles(settings, ensembles - ensembles_in(rest))
    others = _beside_constant(method, rest, obj, own)
    if method is in_memory.summary:
        found = dict(in_memory.several(obj, found).data_vars)
    whole = xr.merge([others, found], join="outer", compat="override", combine_attrs="override")
    return whole[[name for name in obj.data_vars if name in whole]]


def _value(obj: T_Xarray, settings: Mapping[str, Any]) -> T_Xarray:
    return in_memory.value(obj)


def value(obj: T_Xarray) -> T_Xarray:
    return _by_chunk(_value, obj, {})


def error(obj: T_Xarray, settings: Mapping[str, Any]) -> T_Xarray:
    return _by_chunk(in_memory.error, obj, settings)


def summary(obj: T_Xarray, settings: Mapping[str, Any]) -> xr.Dataset:
    return _by_chunk(in_memory.summary, obj, settings)
