"""Any labelled object as a plain Dataset that files keep exactly, and back (see docs/files.md)."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xcorrfit._errors import FileFormatError
from xcorrfit._io import storable
from xcorrfit._io.storable import NOTE, VERSION
from xcorrfit._observable.array import Observable
from xcorrfit._observable.records import FORMAT_VERSION, decode, encode

_RECORDS = "__mc"
_IMAGINARY = "__imag"
_UNNAMED = "data"


def pack(obj: xr.DataArray | xr.Dataset) -> xr.Dataset:
    """`obj` as a Dataset of plain numbers and text."""
    if isinstance(obj, xr.Dataset) and NOTE in obj.attrs:
        obj = unpack(obj)
    dataset = as_dataset(obj)
    names = storable.portable_names(
        list(dict.fromkeys([*dataset.variables, *dataset.dims])), (_RECORDS, _IMAGINARY)
    )
    levels = {
        dim: list(index.names)
        for dim, index in dataset.indexes.items()
        if isinstance(index, pd.MultiIndex) and dim in dataset.dims
    }
    data_vars: dict[str, xr.Variable] = {}
    coords: dict[str, xr.Variable] = {}
    for name, variable in dataset.variables.items():
        if name not in levels:
            stored = _pack_variable(name, variable, names)
            (coords if name in dataset.coords else data_vars).update(stored)

    note: dict[str, Any] = {"order": [names[name] for name in dataset.variables]}
    if renamed := {new: old for old, new in names.items() if new != old}:
        note["names"] = renamed
    if levels:
        note["levels"] = levels
    if isinstance(obj, xr.DataArray):
        note["array"] = obj.name
    attrs = storable.store_attrs(dataset.attrs, note, "the Dataset")
    return xr.Dataset(data_vars, coords, {**attrs, VERSION: FORMAT_VERSION})


def unpack(packed: xr.Dataset) -> xr.DataArray | xr.Dataset:
    """What `pack` was given. A Dataset that was never packed comes back as it is."""
    dataset = unpack_dataset(packed)
    note = storable.restore_attrs(packed.attrs)[1]
    if "array" not in note or len(dataset.data_vars) != 1:
        return dataset
    (array,) = dataset.data_vars.values()
    if array.name == _UNNAMED:
        array.name = note["array"]
    return array


def unpack_dataset(packed: xr.Dataset) -> xr.Dataset:
    """As `unpack`, but a DataArray stays the only variable of a Dataset."""
    check_version(packed.attrs)
    # Some operations drop the note, so companions mark a packed Dataset too; a fit keeps its own.
    has_companions = any(_companion(packed, name) for name in packed.variables)
    if NOTE not in packed.attrs and (not has_companions or is_fit(packed)):
        return packed.copy()
    try:
        return _restore(packed)
    except (TypeError, KeyError, AttributeError) as error:
        raise FileFormatError(f"The attribute {NOTE!r} is damaged: {error!r}.") from error


def as_dataset(obj: xr.DataArray | xr.Dataset) -> xr.Dataset:
    """A DataArray as a Dataset, under the name `data` if its own is None or a coordinate's."""
    if isinstance(obj, xr.Dataset):
        return obj
    name = _UNNAMED if obj.name is None or obj.name in (*obj.coords, *obj.dims) else obj.name
    while name in (*obj.coords, *obj.dims):
        name = f"{name}_"
    return obj.to_dataset(name=name)


def is_fit(dataset: xr.Dataset) -> bool:
    """Whether `dataset` is the result of a fit."""
    return "specification" in dataset.variables and "value" in dataset


def check_version(attrs: Mapping[Any, Any]) -> None:
    """Refuse data in a later format than this release knows."""
    version = attrs.get(VERSION, FORMAT_VERSION)
    if not isinstance(version, int | np.integer) or version > FORMAT_VERSION:
        raise FileFormatError(
            f"These data are in format version {version} ({VERSION}), and this xcorrfit reads "
            f"up to version {FORMAT_VERSION}. Upgrade xcorrfit."
        )


def _pack_variable(
    name: Hashable, variable: xr.Variable, names: Mapping[Hashable, str]
) -> dict[str, xr.Variable]:
    dims, stored = [names[dim] for dim in variable.dims], names[name]
    parts = {}
    if isinstance(variable.data, Observable):
        parts[stored + _RECORDS] = xr.Variable(dims, encode(variable.data))
        variable = xr.Variable(dims, variable.data.value, variable.attrs)
    if variable.dtype.kind == "c":
        parts[stored + _IMAGINARY] = xr.Variable(dims, variable.data.imag)
        variable = xr.Variable(dims, variable.data.real, variable.attrs)
    values, note = storable.store_values(variable, repr(name))
    attrs = storable.store_attrs(variable.attrs, note, repr(name))
    return {stored: xr.Variable(dims, values, attrs), **parts}


def _companion(packed: xr.Dataset, name: Hashable) -> bool:
    """Whether a variable only completes another."""
    stem, separator, suffix = str(name).rpartition("__")
    return separator + suffix in (_RECORDS, _IMAGINARY) and stem in packed.variables


def _restore(packed: xr.Dataset) -> xr.Dataset:
    attrs, note = storable.restore_attrs({k: v for k, v in packed.attrs.items() if k != VERSION})
    original = note.get("names", {})
    rank = {name: position for position, name in enumerate(note.get("order", ()))}
    data_vars: dict[Hashable, xr.Variable] = {}
    coords: dict[Hashable, xr.Variable] = {}
    for name in sorted(packed.variables, key=lambda name: rank.get(name, len(rank))):
        if not _companion(packed, name):
            data, own_attrs = _unpack_variable(packed, name)
            dims = [original.get(dim, dim) for dim in packed.variables[name].dims]
            target = coords if name in packed.coords else data_vars
            target[original.get(name, name)] = xr.Variable(dims, data, own_attrs)
    dataset = xr.Dataset(data_vars, coords, attrs)
    for dim, levels in note.get("levels", {}).items():
        if all(level in coords and coords[level].dims == (dim,) for level in levels):
            dataset = dataset.set_xindex(levels)
    return dataset


def _unpack_variable(packed: xr.Dataset, name: Hashable) -> tuple[Any, dict[Any, Any]]:
    variable = packed.variables[name]
    attrs, note = storable.restore_attrs(variable.attrs)
    data = storable.restore_values(variable, note)
    if (imaginary := packed.variables.get(f"{name}{_IMAGINARY}")) is not None:
        # Adding 1j times the imaginary part would spread its NaN to the real part.
        data = np.array(data, dtype=np.result_type(data.dtype, np.complex64))
        data.imag = imaginary.set_dims(variable.sizes).values
    if (records := packed.variables.get(f"{name}{_RECORDS}")) is not None:
        data = decode(np.asarray(data), records.set_dims(variable.sizes).values)
    return data, attrs
