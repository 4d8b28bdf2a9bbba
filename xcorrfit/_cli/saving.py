"""The files that commands write: checked before the work, and written after it."""

from __future__ import annotations

import argparse
from collections.abc import Iterable
from pathlib import Path

import xarray as xr

from xcorrfit._cli.arguments import Group, UsageError
from xcorrfit._errors import listing
from xcorrfit._io.atomic import check_target
from xcorrfit._io.open import FORMATS, write
from xcorrfit._io.optional import require
from xcorrfit._io.text import quoted

_FIT_FORMATS = ("netcdf", "zarr", "csv", "tsv", "table")
_FIT_SUFFIXES = [suffix for name in _FIT_FORMATS for suffix in FORMATS[name].suffixes]
_SUFFIXES = {
    "--output": _FIT_SUFFIXES,
    "--plot": [".pdf", ".png", ".svg", ".eps", ".ps", ".jpg", ".jpeg", ".tif", ".tiff", ".webp"],
    "--report": [".html", ".htm"],
}


def path(text: str) -> Path:
    if not text or "\0" in text:
        raise argparse.ArgumentTypeError(f"{text!r} is not the name of a file")
    return Path(text).expanduser()


def add_arguments(parser: argparse.ArgumentParser) -> Group:
    """Add the flags that `check` and `save` read."""
    group = parser.add_argument_group("output")
    add = group.add_argument
    add(
        "-o",
        "--output",
        type=path,
        metavar="FILE.nc",
        help="save the whole fit as netCDF or .zarr, or its parameters as .csv",
    )
    add("--plot", type=path, metavar="FILE", help="draw the fit, as .pdf, .png or .svg")
    add("--report", type=path, metavar="FILE.html", help="write one self-contained page")
    return group


def check_writable(target: Path, inputs: Iterable[Path | None]) -> None:
    """Refuse a file that cannot be written, or that the command reads."""
    for source in filter(None, inputs):
        if target.exists() and source.exists() and target.samefile(source):
            raise UsageError(f"{quoted(target)} is an input of this command. Write another file.")
    check_target(target.resolve())


def check(args: argparse.Namespace, *inputs: Path | None) -> None:
    """Find now what would keep the result of a long fit from being saved."""
    for flag, suffixes in _SUFFIXES.items():
        if (target := getattr(args, flag.removeprefix("--"))) is None:
            continue
        if target.suffix.lower() not in suffixes:
            raise UsageError(f"{flag}: {quoted(target)} must end in {listing(suffixes, 20)}.")
        check_writable(target, inputs)
        if flag != "--output":
            require("matplotlib", flag, "plot")


def save(fit: xr.Dataset, args: argparse.Namespace, extra: str | None = None) -> list[Path]:
    """Write the files that were asked for; `extra` is further text for the page."""
    if args.output:
        write(fit, args.output)
    if args.plot or args.report:
        from xcorrfit._display import save_figure, save_page

        if args.plot:
            save_figure(fit, args.plot)
        if args.report:
            save_page(fit, args.report, extra)
    return [target for target in (args.output, args.plot, args.report) if target]
