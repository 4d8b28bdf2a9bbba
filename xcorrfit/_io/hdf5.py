"""Plain HDF5: arrays whose dimensions have no names."""

from __future__ import annotations

import os
from importlib.util import find_spec
from typing import Any

import numpy as np
import xarray as xr

from xcorrfit._errors import FileFormatError, suggestion
from xcorrfit._io.arrays import Dims, check_expansion, name_axes, padded_dataset, unnamed_axes
from xcorrfit._io.optional import require
from xcorrfit._io.text import PathLike

HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"


def is_hdf5(head: bytes) -> bool:
    """Whether the signature is at the start, or after a user block."""
    return any(head.startswith(HDF5_MAGIC, offset) for offset in (0, 512, 1024, 2048, 4096))


def is_plain_hdf5(path: PathLike) -> bool:
    """Whether an HDF5 file lacks the marks of netCDF. Without h5py, netCDF4 reads all of them."""
    if find_spec("h5py") is None:
        return False
    with _open(path) as file:
        if "_NCProperties" in file.attrs:
            return False
        return not file.visititems(lambda _, item: "_Netcdf4Dimid" in item.attrs or None)


def read_hdf5(path: PathLike, *, dims: Dims | None = None, group: str | None = None) -> xr.Dataset:
    """Every array in the file or in one `group`, named by its path."""
    with _open(path) as file:
        items = _items(file)
        if group is not None and not hasattr(items.get(group.strip("/")), "visititems"):
            groups = [name for name, item in items.items() if hasattr(item, "visititems")]
            raise FileFormatError(f"it has no group {group!r}. {suggestion(group, groups)}")
        root = file if group is None else items[group.strip("/")]
        stored = {name: item for name, item in _items(root).items() if _is_array(item)}
        if not stored:
            raise FileFormatError("it holds no arrays.")
        size = sum(item.nbytes for item in stored.values())
        check_expansion(size, os.path.getsize(path), "the arrays")
        arrays = {name: _load(name, item) for name, item in stored.items()}
        dataset = padded_dataset(arrays, name_axes(arrays, dims, _default_dims(stored)))
        for name, item in stored.items():
            dataset[name].attrs.update(_attributes(item))
        return dataset.assign_attrs(_attributes(root))


def _open(path: PathLike) -> Any:
    h5py = require("h5py", "Reading plain HDF5", "io")
    try:
        return h5py.File(path, "r")
    except OSError as error:
        raise FileFormatError(f"it is damaged or in use ({error}).") from error


def _items(group: Any) -> dict[str, Any]:
    """Everything below a group. Links, which may lead to other files, are not followed."""
    items: dict[str, Any] = {}
    group.visititems(items.__setitem__)
    return items


def _is_array(item: Any) -> bool:
    return getattr(item, "shape", None) is not None


def _load(name: str, item: Any) -> np.ndarray:
    if item.external or item.is_virtual:
        raise FileFormatError(f"{name!r} is stored in other files. Read it with h5py.")
    if require("h5py", "Reading plain HDF5", "io").check_string_dtype(item.dtype):
        return np.array(item.asstr(errors="replace")[()], dtype=str)
    array = np.asarray(item[()])
    fields = array.dtype.names or ()
    if tuple(field.lower() for field in fields) in (("re", "im"), ("real", "imag")):
        return array[fields[0]] + 1j * array[fields[1]]
    if array.dtype.kind not in "biufc":
        raise FileFormatError(
            f"{name!r} holds {array.dtype}, not numbers or text. Choose other arrays with group=."
        )
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def _default_dims(stored: dict[str, Any]) -> dict[str, list[str]]:
    """The labels that the file gives to its axes, where it does."""
    unnamed = unnamed_axes({name: item.shape for name, item in stored.items()})
    return {
        name: [item.dims[axis].label or dim for axis, dim in enumerate(unnamed[name])]
        for name, item in stored.items()
    }


def _attributes(item: Any) -> dict[str, Any]:
    attrs = {}
    for key, value in item.attrs.items():
        if isinstance(value, bytes):
            value = value.decode(errors="replace")
        if np.asarray(value).dtype.kind in "biufcSU":
            attrs[key] = value
    return attrs
