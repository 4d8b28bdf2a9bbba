"""Time xcorrfit and its peers on the same data, check that they agree, and print the tables.

    python tests/benchmarks/run.py [ROW ...]

The peers come with the extra "peers". The exit status is 1 if answers differ or a row falls short.
"""

from __future__ import annotations

import argparse
import importlib.metadata
import os
import platform
import re
import sys
import traceback
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path

import chain_rows
import fit_rows
import large_fit_rows
import scaling_rows
import script_rows
from measuring import CLAIMS, RATIOS, Line, Skipped

import xcorrfit as xf
from xcorrfit._kernels.threads import thread_count

Row = Callable[[], Iterable[Line]]

TABLES: dict[tuple[str, ...], list[Row]] = {
    RATIOS: [
        chain_rows.summary,
        chain_rows.slow_summary,
        chain_rows.effective_mass,
        chain_rows.gevp,
        fit_rows.etas,
        fit_rows.etas_ds,
        fit_rows.bootstrap,
        large_fit_rows.batch,
        large_fit_rows.large_fit,
        large_fit_rows.global_fit,
        script_rows.script,
        script_rows.first_run,
    ],
    CLAIMS: [
        scaling_rows.size,
        scaling_rows.ensembles,
        scaling_rows.batch_size,
        scaling_rows.copies,
        scaling_rows.bootstrap_memory,
        scaling_rows.two_threads,
        scaling_rows.compilation,
    ],
}
# These tie OpenBLAS to the routines of an older processor, and are read when it is loaded.
HANDICAPS = {"OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"}
PACKAGES = ("xcorrfit", "numpy", "numba", "xarray", "pyerrors", "lsqfit", "gvar", "corrfitter")


def machine() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.is_file() else None
    installed = {d.name.lower(): d.version for d in importlib.metadata.distributions()}
    versions = ", ".join(f"{name} {installed[name]}" for name in PACKAGES if name in installed)
    return (
        f"{named[1] if named else platform.processor()} ({platform.machine()}), "
        f"{os.cpu_count()} cores, {thread_count()} threads; {platform.system()}, "
        f"Python {platform.python_version()};\n{versions}."
    )


def lines(row: Row, columns: int) -> Iterable[Line]:
    """The lines of a row, or one that says why there are none."""
    blank = [""] * (columns - 2)
    try:
        yield from row()
    except Skipped as reason:
        yield Line((row.__name__, *blank, f"skipped: {reason}"), True)
    except (AssertionError, xf.XcorrfitError):
        traceback.print_exc()
        yield Line((row.__name__, *blank, "**failed**"), False)


def show(cells: Iterable[str]) -> None:
    print("|", " | ".join(cells), "|", flush=True)


def main() -> int:
    names = [row.__name__ for rows in TABLES.values() for row in rows]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", nargs="*", help=f"any of {', '.join(names)}; by default all")
    wanted = parser.parse_args().rows or names
    if unknown := set(wanted) - set(names):
        parser.error(f"no row {', '.join(sorted(unknown))}; there are {', '.join(names)}")
    if os.environ.keys() & HANDICAPS:
        kept = {name: value for name, value in os.environ.items() if name not in HANDICAPS}
        os.execve(sys.executable, sys.orig_argv, kept)
    warnings.simplefilter("ignore")
    print(machine())
    passed = True
    for header, rows in TABLES.items():
        if chosen := [row for row in rows if row.__name__ in wanted]:
            print()
            show(header)
            show(["---"] * len(header))
        for row in chosen:
            for line in lines(row, len(header)):
                show(line.cells)
                passed &= line.holds
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
