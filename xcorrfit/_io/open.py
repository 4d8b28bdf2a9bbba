"""The table of file formats, and reading and writing through it."""

from __future__ import annotations

import errno
import inspect
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from xcorrfit._errors import DataError, FileFormatError, listing, suggestion
from xcorrfit._io import export, gvar_text, hdf5, hepdata, pyerrors_read, stores, table
from xcorrfit._io.atomic import is_zarr_store
from xcorrfit._io.pyerrors_write import write_pyerrors
from xcorrfit._io.qmbf import data as qmbf
from xcorrfit._io.qmbf import ensembles
from xcorrfit._io.text import PathLike, preview, quoted, read_bytes

_HEAD_BYTES = 2**18
_CLASSIC_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05")


@dataclass(frozen=True)
class Probe:
    """The start of a file, as bytes and as whole lines of text (empty if it is binary)."""

    path: Path
    head: bytes
    text: str


@dataclass(frozen=True)
class Format:
    """How to read a format, and perhaps how to recognise and to write it."""

    read: Callable[..., xr.Dataset]
    recognise: Callable[[Probe], bool] | None = None
    write: Callable[[xr.DataArray | xr.Dataset, Path], None] | None = None
    suffixes: tuple[str, ...] = ()


def _table(delimiter: str, *suffixes: str) -> Format:
    write = partial(export.write_table, delimiter=delimiter)
    return Format(table.read_table, lambda p: table.looks_like_table(p.text), write, suffixes)


# A file has the first format that recognises it, so the more particular ones come first.
FORMATS = {
    "zarr": Format(
        stores.read_zarr, lambda p: is_zarr_store(p.path), stores.write_zarr, (".zarr",)
    ),
    "hdf5": Format(hdf5.read_hdf5, lambda p: hdf5.is_hdf5(p.head) and hdf5.is_plain_hdf5(p.path)),
    "netcdf": Format(
        stores.read_netcdf,
        lambda p: hdf5.is_hdf5(p.head) or p.head.startswith(_CLASSIC_NETCDF),
        stores.write_netcdf,
        (".nc", ".nc4", ".h5", ".hdf5"),
    ),
    "qmbf-binary": Format(
        qmbf.read_binary_data,
        lambda p: qmbf.looks_like_binary(p.head, p.path.stat().st_size),
        qmbf.write_binary_data,
        (".bin",),
    ),
    "pyerrors": Format(
        pyerrors_read.read_pyerrors,
        lambda p: pyerrors_read.looks_like_pyerrors(p.text),
        write_pyerrors,
        (".json",),
    ),
    "hepdata": Format(hepdata.read_hepdata, lambda p: hepdata.looks_like_hepdata(p.text)),
    "qmbf-bootstrap": Format(
        ensembles.read_bse_dataset,
        lambda p: ensembles.looks_like_bse(p.text, p.path),
        ensembles.write_bse_dataset,
        (".bse",),
    ),
    "qmbf": Format(
        qmbf.read_text_data,
        lambda p: qmbf.looks_like_text(p.text),
        qmbf.write_text_data,
        (".qmbf",),
    ),
    "gvar": Format(
        gvar_text.read_gvar,
        lambda p: gvar_text.looks_like_gvar(p.text),
        export.write_gvar,
        (".data", ".gvar"),
    ),
    "table": _table(" ", ".txt", ".dat"),
    "csv": _table(",", ".csv"),
    "tsv": _table("\t", ".tsv"),
}


def open_dataset(path: PathLike, format: str | None = None, **options: Any) -> xr.Dataset:
    """Read a file into memory, with observables unpacked.

    Parameters
    ----------
    path : str or path-like
        A local file, which may be gzipped if it is text, or a zarr store.
    format : str, optional
        ``"netcdf"``, ``"zarr"``, ``"hdf5"``, ``"table"`` (also ``"csv"`` or ``"tsv"``),
        ``"gvar"``, ``"qmbf"``, ``"qmbf-binary"``, ``"qmbf-bootstrap"``, ``"pyerrors"`` or
        ``"hepdata"``. By default the content of the file decides.
    **options
        What the file cannot say for itself: ``dims`` names the axes of bare arrays, ``group``
        selects part of a file, ``time``, ``replica``, ``ensemble`` and ``index`` name columns
        of a table, and ``correlated`` names HEPData uncertainties. The page on files lists the
        options of each format.

    Returns
    -------
    xarray.Dataset
        Samples, observables or a result. The file is closed.

    Raises
    ------
    FileFormatError
        If the file is damaged or ambiguous, or from a later version of xcorrfit.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import xcorrfit as xf
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "run.csv")
    ...     _ = path.write_text("config,plaquette\\n10,0.593\\n20,0.595\\n")
    ...     ds = xf.open_dataset(path)
    >>> ds.plaquette.sel(config=20).item()
    0.595
    """
    path = Path(path).expanduser()
    if not path.exists():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
    try:
        name = detect_format(path) if format is None else _known(format)
        _check_options(name, options)
        return FORMATS[name].read(path, **options)
    except (FileFormatError, DataError) as error:
        if quoted(path) not in str(error):
            error.args = (f"Cannot read {quoted(path)}: {error}",)
        raise


def write(obj: xr.DataArray | xr.Dataset, path: PathLike, format: str | None = None) -> None:
    """Write `obj` atomically, in `format` or else the one that the suffix of `path` stands for."""
    path = Path(path).expanduser()
    name = format_of_suffix(path) if format is None else _known(format)
    writer = FORMATS[name].write
    if writer is None:
        writable = [name for name, entry in FORMATS.items() if entry.write]
        raise FileFormatError(f"{name!r} is only read. Write one of {listing(writable, 20)}.")
    if path.suffix.lower() == ".gz" and name in ("netcdf", "zarr"):
        raise FileFormatError(f"{name!r} cannot be gzipped. Leave .gz out of {quoted(path)}.")
    writer(obj, path)


def detect_format(path: Path) -> str:
    """The name of the format of a file, from its content."""
    head = b"" if path.is_dir() else read_bytes(path, _HEAD_BYTES)
    text = preview(head) or ""
    if len(head) == _HEAD_BYTES:
        text = text.rpartition("\n")[0] or text
    if {"nfunctions", "nvariables", "nparameters"} <= set(text.split("\n")):
        raise FileFormatError(
            "it is a QMBF fit file, which holds no data. Open its datafile, or run it with the "
            "command 'xcorrfit mbf'."
        )
    probe = Probe(path, head, text)
    for name, entry in FORMATS.items():
        if entry.recognise is not None and entry.recognise(probe):
            return name
    if path.is_dir():
        raise FileFormatError("it is a folder, but not a zarr store.")
    if not head.strip():
        raise FileFormatError("it is empty.")
    found = "text without rows of numbers" if text else "binary, or text with control characters"
    raise FileFormatError(
        f"it is {found}, and in none of the formats {listing(FORMATS, 20)}. If it should be, "
        "name the format with format= to learn what is wrong."
    )


def _known(format: str) -> str:
    if str(format).lower() not in FORMATS:
        raise FileFormatError(f"{format!r} is not a format. {suggestion(format, FORMATS)}")
    return format.lower()


def _check_options(name: str, options: dict[str, Any]) -> None:
    accepted = list(inspect.signature(FORMATS[name].read).parameters)[1:]
    for option in options:
        if option not in accepted:
            hint = suggestion(option, accepted) if accepted else "It takes none."
            raise TypeError(f"The format {name!r} has no option {option!r}. {hint}")


def format_of_suffix(path: Path) -> str:
    """The name of the format that a file of this name is written in."""
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    known = {suffix: name for name, entry in FORMATS.items() for suffix in entry.suffixes}
    if suffix not in known:
        raise FileFormatError(
            f"The name {quoted(path)} does not tell the format. End it in one of "
            f"{listing(known, 20)}, or pass format=."
        )
    return known[suffix]
