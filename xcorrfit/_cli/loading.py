"""The flags that say how to read a file and what its samples are, and the data that they give."""

from __future__ import annotations

import argparse
import hashlib
import inspect
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xcorrfit._cli.arguments import (
    Group,
    as_mapping,
    assignment,
    integer,
    items,
    number,
    one_or_each,
)
from xcorrfit._cli.selecting import selected
from xcorrfit._errors import DataError, FileFormatError, suggestion
from xcorrfit._io.open import FORMATS, detect_format, open_dataset
from xcorrfit._io.text import quoted
from xcorrfit._statistics.gaussian import gaussian
from xcorrfit._statistics.roles import is_observable, roles_of

_ROLES = ("time", "replica", "ensemble")
# The flags that go to the reader of a format, by its keyword.
_READING: dict[str, tuple[str, dict[str, Any]]] = {
    "dims": (
        "--dims",
        {"type": items, "metavar": "DIM,...", "help": "names for unnamed axes, as in time,t"},
    ),
    "group": ("--group", {"help": "the group of a netCDF, HDF5 or zarr file"}),
    "index": (
        "--index",
        {"type": items, "metavar": "COLUMN,...", "help": "further columns that label the rows"},
    ),
    "names": (
        "--names",
        {"type": items, "metavar": "NAME,...", "help": "names for the columns of a table"},
    ),
    "delimiter": ("--delimiter", {"metavar": "CHAR", "help": "what separates the columns"}),
    "decimal": ("--decimal", {"metavar": "CHAR", "help": "the decimal mark, '.' or ','"}),
    "skip_rows": (
        "--skip-rows",
        {"type": integer(0), "metavar": "N", "help": "lines to ignore at the top of a table"},
    ),
    "encoding": ("--encoding", {"metavar": "NAME", "help": "a legacy code page, such as cp1251"}),
    "table": ("--table", {"metavar": "NAME", "help": "the table of a HEPData file"}),
    "correlated": (
        "--correlated-errors",
        {
            "type": lambda text: items(text) if text else [],
            "metavar": "LABEL,...",
            "help": "the HEPData uncertainties that all points share ('' for none)",
        },
    ),
    "asymmetric": (
        "--asymmetric-errors",
        {"choices": ("mean", "max"), "help": "what HEPData's asymmetric errors become"},
    ),
}
_SETTINGS = {
    "S": (("-S", "--S"), "the factor in the automatic window (2); 0 for independent samples"),
    "tau_exp": (("--tau-exp",), "the slowest autocorrelation time, to attach a tail"),
    "n_sigma": (("--n-sigma",), "the tail begins where rho is below X of its errors (1)"),
    "window": (("--window",), "a fixed window, or the radius for a master field"),
}
HINTS = {
    **{f"{keyword}=": flag for keyword, (flag, _) in _READING.items()},
    **{rf"(set_dims\({role}=|{role}=[ .,])": f"--{role}" for role in _ROLES},
    "tau_exp": "--tau-exp",
    "These data have no errors": "--dims",
    r"xf\.gaussian": "--error",
    r"configure\(resampled": "--resampled",
    r"(with \.sel|Select one|Select the)": "--select or --var",
    "format=": "--format",
}


def add_arguments(parser: argparse.ArgumentParser, variables: str) -> None:
    """Add the flags that this module reads; `variables` is the help for ``--var``."""
    _add_samples(parser.add_argument_group("choosing the data"), variables)
    errors = parser.add_argument_group("autocorrelation (each once, or once for each ensemble)")
    for name, (flags, text) in _SETTINGS.items():
        errors.add_argument(
            *flags, dest=name, type=_setting, action="append", metavar="[ENSEMBLE=]X", help=text
        )
    reading = parser.add_argument_group("reading the file")
    reading.add_argument(
        "--format",
        choices=list(FORMATS),
        metavar="FORMAT",
        help=f"{', '.join(FORMATS)}; by default the content decides",
    )
    for keyword, (flag, options) in _READING.items():
        reading.add_argument(flag, dest=keyword, **options)


def _add_samples(group: Group, variables: str) -> None:
    add = group.add_argument
    add("--var", type=items, action="extend", metavar="NAME,...", help=variables)
    add(
        "--select",
        type=assignment,
        action="append",
        metavar="DIM=LABELS",
        help="keep one label, a list A,B or a range FIRST:LAST with both ends; time=100: cuts "
        "thermalisation (repeatable)",
    )
    meanings = ("along a chain", "over independent chains", "over ensembles")
    for role, meaning in zip(_ROLES, meanings, strict=True):
        add(f"--{role}", metavar="DIM", help=f"the dimension or column that runs {meaning}")
    add("--sites", type=items, metavar="DIM,...", help="the dimensions of a master field")
    add("--resampled", choices=("bootstrap", "jackknife"), help="the samples are such means")
    add(
        "--error",
        type=lambda text: [assignment(item) for item in items(text)],
        action="extend",
        metavar="NAME=COLUMN",
        help="give a plain variable the uncorrelated errors that another holds (repeatable)",
    )
    add("--bin-size", type=integer(1), metavar="N", help="average N consecutive samples first")


def _setting(text: str) -> tuple[str | None, float]:
    ensemble, _, value = text.rpartition("=")
    return ensemble.strip() or None, number(value)


def read(path: Path, args: argparse.Namespace) -> xr.Dataset:
    """The whole file, with the dimensions in their roles and the errors of ``--error``."""
    try:
        name = args.format or detect_format(path)
    except FileFormatError:
        return open_dataset(path)  # fails alike, and names the file
    accepted = inspect.signature(FORMATS[name].read).parameters
    options = {k: v for k in (*_READING, *_ROLES) if (v := getattr(args, k)) is not None}
    roles = {k: options.pop(k) for k in _ROLES if k in options and k not in accepted}
    for keyword in (keyword for keyword in options if keyword not in accepted):
        raise DataError(
            f"{_READING[keyword][0]} does not apply to {quoted(path)}, whose format is {name!r}."
        )
    dataset = open_dataset(path, name, **options)
    averaged = {dim for array in dataset.values() if is_observable(array) for dim in array.dims}
    for dim in averaged.intersection([args.time, *(args.sites or ())]):
        raise DataError(f"{quoted(path)} holds values with errors along {dim!r}, not samples.")
    if roles or args.sites:
        dataset = dataset.mc.set_dims(**roles, sites=args.sites)
    columns = as_mapping("--error", args.error)
    noisy = {name: _with_errors(dataset, name, column) for name, column in columns.items()}
    return dataset.drop_vars(set(columns.values())).assign(noisy) if noisy else dataset


def prepared(dataset: xr.Dataset, args: argparse.Namespace) -> xr.Dataset:
    """The part of `dataset` that is asked for, with its bins and settings."""
    for name, text in as_mapping("--select", args.select).items():
        dataset = selected(dataset, name, text)
    if args.resampled:
        dataset = dataset.mc.configure(resampled=args.resampled)
    if args.bin_size not in (None, 1):
        dataset = dataset.mc.bin(args.bin_size)
    settings = {
        name: one_or_each(flags[0], getattr(args, name), "ensemble")
        for name, (flags, _) in _SETTINGS.items()
        if getattr(args, name)
    }
    return dataset.mc.configure(**settings) if settings else dataset


def preparing_flags(args: argparse.Namespace) -> list[str]:
    """Those of the flags for samples that were given, apart from ``--select``."""
    names = ("var", "error", "resampled", "bin_size", *_SETTINGS)
    return [f"--{name.replace('_', '-')}" for name in names if getattr(args, name)]


def variable(dataset: xr.Dataset, name: Any, flag: str) -> xr.DataArray:
    known = list(dataset.data_vars)
    if name not in known:
        raise DataError(f"{flag}: there is no variable {name!r}. {suggestion(name, known)}")
    return dataset[name]


def chosen(dataset: xr.Dataset, args: argparse.Namespace) -> xr.Dataset:
    """The variables of ``--var``, or else all."""
    names = [variable(dataset, name, "--var").name for name in dict.fromkeys(args.var or ())]
    return dataset[names] if names else dataset


def has_errors(dataset: xr.Dataset, name: Hashable) -> bool:
    array = dataset[name]
    sampled = roles_of(dataset).is_samples(array) and array.dtype.kind in "biufc"
    return sampled or is_observable(array)


def _with_errors(dataset: xr.Dataset, name: str, column: str) -> xr.DataArray:
    value, error = (variable(dataset, key, "--error") for key in (name, column))
    for array in (value, error):
        if has_errors(dataset, array.name) or array.dtype.kind not in "iuf":
            raise DataError(
                f"--error is for plain real numbers, but {array.name!r} holds samples, text or "
                "values that have errors already."
            )
    # Named by content, so that the results of separate commands on one table stay correlated.
    digest = hashlib.sha256(b"".join(np.asarray(a, float).tobytes() for a in (value, error)))
    return gaussian(value, error, name=f"{name} {digest.hexdigest()[:8]}")
