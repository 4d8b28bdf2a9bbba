"""netCDF files and zarr stores, which hold the packed form."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import xarray as xr

from xcorrfit._errors import FileFormatError, suggestion
from xcorrfit._io.arrays import check_expansion
from xcorrfit._io.atomic import atomic_path
from xcorrfit._io.optional import require
from xcorrfit._io.packing import pack, unpack_dataset
from xcorrfit._io.text import PathLike

_ARVIZ_GROUP = "posterior"


def read_netcdf(path: PathLike, *, group: str | None = None, engine: str = "netcdf4") -> xr.Dataset:
    """The root group, or the posterior of an ArviZ file, or another `group`."""
    return _read(path, group, os.path.getsize(path), _netcdf_lengths, engine=engine)


def read_zarr(path: PathLike, *, group: str | None = None) -> xr.Dataset:
    """As `read_netcdf`, for a zarr store."""
    require("zarr", "Reading a zarr store", "io")
    stored = sum(file.stat().st_size for file in Path(path).rglob("*") if file.is_file())
    return _read(path, group, stored, _zarr_lengths, engine="zarr", consolidated=False)


def write_netcdf(obj: xr.DataArray | xr.Dataset, path: PathLike, **options: Any) -> None:
    """Pack `obj` and write it atomically, with the options of `xarray.Dataset.to_netcdf`."""
    if options.get("mode", "w") != "w" or not options.get("compute", True):
        raise ValueError(
            "An atomic write replaces the whole file at once, so it takes neither mode='a' nor "
            "compute=False. Use .mc.pack().to_netcdf(...) for those."
        )
    packed = pack(obj)
    with atomic_path(path) as temporary:
        packed.to_netcdf(temporary, **options)


def write_zarr(obj: xr.DataArray | xr.Dataset, path: PathLike) -> None:
    """Pack `obj` and write it atomically."""
    require("zarr", "Writing a zarr store", "io")
    packed = pack(obj)
    with atomic_path(path) as temporary:
        packed.to_zarr(temporary, consolidated=False)


def _netcdf_lengths(path: str) -> list[int]:
    import netCDF4

    lengths = []
    with netCDF4.Dataset(path) as root:
        groups: list[Any] = [root]
        for group in groups:
            groups += group.groups.values()
            for name, variable in group.variables.items():
                if variable.dimensions == (name,) or variable.dtype is str:
                    lengths.append(math.prod(variable.shape))
    return lengths


def _zarr_lengths(path: str) -> list[int]:
    groups = [require("zarr", "Reading a zarr store", "io").open_group(path, mode="r")]
    for group in groups:
        groups += [child for _, child in group.groups()]
    return [array.size for group in groups for _, array in group.arrays() if array.ndim == 1]


def _read(
    path: PathLike,
    group: str | None,
    stored: int,
    label_lengths: Callable[[str], list[int]],
    **options: Any,
) -> xr.Dataset:
    """xarray loads labels as it opens a store, so their `label_lengths` are checked before."""
    groups: dict[str, xr.Dataset] = {}
    try:
        # An absolute path cannot be taken for a URL.
        path = os.path.abspath(path)
        check_expansion(8 * sum(label_lengths(path)), stored, "the labels")
        groups = xr.open_groups(path, **options)
        dataset = _choose({name.strip("/"): item for name, item in groups.items()}, group)
        check_expansion(dataset.nbytes, stored, "the variables")
        dataset = dataset.load().copy()
    except (OSError, RuntimeError) as error:
        raise FileFormatError(f"it is damaged or in use ({error}).") from error
    finally:
        for item in groups.values():
            item.close()
    dataset.set_close(None)
    return unpack_dataset(dataset)


def _choose(groups: dict[str, xr.Dataset], group: str | None) -> xr.Dataset:
    filled = [name for name, item in groups.items() if item.data_vars]
    if group is not None:
        if group.strip("/") not in groups:
            raise FileFormatError(f"it has no group {group!r}. {suggestion(group, filled)}")
        return groups[group.strip("/")]
    if "" in filled or not filled:
        return groups[""]
    if _ARVIZ_GROUP in filled:
        return groups[_ARVIZ_GROUP]
    if len(filled) == 1:
        return groups[filled[0]]
    raise FileFormatError(f"it has several groups. Pick one with group=. {suggestion('', filled)}")
