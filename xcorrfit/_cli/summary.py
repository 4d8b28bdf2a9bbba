"""``xcorrfit summary``."""

from __future__ import annotations

import argparse
import math
from collections.abc import Mapping
from typing import Any

import xarray as xr

from xcorrfit._cli import loading, saving
from xcorrfit._cli.arguments import Group
from xcorrfit._cli.fit import described
from xcorrfit._cli.printing import Outcome, places, printable, table
from xcorrfit._errors import DataError, listing
from xcorrfit._fitting.stored import is_fit
from xcorrfit._io.text import quoted
from xcorrfit._observable.notation import with_error
from xcorrfit._statistics.roles import no_samples

HELP = "print means, errors and autocorrelation times"
DESCRIPTION = """\
Print the mean of everything in FILE, with its error and integrated autocorrelation
time by the Gamma method. Of a saved fit, print the report."""
EXAMPLES = """\
examples:
  xcorrfit summary run.csv --var plaquette --select config=200:
  xcorrfit summary mesons.h5 --dims time,t --select t=8:12 --tau-exp 30 --json
"""
HINTS = loading.HINTS
_HEADER = ("value", "tau_int", "window", "samples", "n_eff", "reliable")


def add_arguments(parser: argparse.ArgumentParser) -> Group:
    parser.usage = "%(prog)s FILE [options]"
    parser.add_argument("file", type=saving.path, metavar="FILE", help="data in any format")
    loading.add_arguments(parser, "the variables to show; by default all that have errors")
    return parser.add_argument_group("output")


def run(args: argparse.Namespace) -> Outcome:
    dataset = loading.read(args.file, args)
    if is_fit(dataset):
        return _of_fit(dataset, args)
    dataset = loading.prepared(loading.chosen(dataset, args), args)
    names = [name for name in dataset.data_vars if loading.has_errors(dataset, name)]
    if not names:
        raise DataError(f"{quoted(args.file)}: {no_samples(dataset)}")
    for name in (name for name in args.var or () if name not in names):
        raise DataError(f"--var: {name!r} has neither samples nor errors.")
    rows = {str(name): _rows(dataset[name].mc.summary()) for name in names}
    text = "\n\n".join(_table(name, own) for name, own in rows.items())
    return Outcome(text, {"variables": rows})


def _of_fit(fit: xr.Dataset, args: argparse.Namespace) -> Outcome:
    if flags := loading.preparing_flags(args):
        raise DataError(f"{quoted(args.file)} holds a fit, to which {flags[0]} does not apply.")
    batch = fit["chi2"].dims
    for name in (name for name, _ in args.select or () if name not in batch):
        raise DataError(f"--select: the fits lie along {listing(batch)}, not along {name!r}.")
    fit = loading.prepared(fit, args)
    return Outcome(str(fit.mc.report(max_rows=None)), {"fits": described(fit)})


def _rows(summary: xr.Dataset) -> list[dict[str, Any]]:
    columns = {str(name): array.values for name, array in summary.data_vars.items()}
    return [
        {"at": at} | {name: column[index].item() for name, column in columns.items()}
        for index, at in places(summary, summary["value"].dims)
    ]


def _table(name: str, rows: list[dict[str, Any]]) -> str:
    dims = list(rows[0]["at"]) if rows else []
    cells = [[*row["at"].values(), *_cells(row)] for row in rows]
    return f"{printable(name)}\n{table([*dims, *_HEADER], cells, len(dims))}"


def _cells(row: Mapping[str, Any]) -> list[str]:
    chain = ["-"] * 4
    if not math.isnan(row["tau_int"]):
        tau, spread = row["tau_int"], row["tau_int_error"]
        chain = [with_error(tau, spread) if spread else f"{tau:.2g}", f"{row['window']:g}"]
        chain += [f"{row['n_samples']:.0f}", f"{row['n_eff']:.0f}"]
    return [with_error(row["value"], row["error"]), *chain, "yes" if row["reliable"] else "no"]
