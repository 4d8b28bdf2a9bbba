"""``xcorrfit mbf``."""

from __future__ import annotations

import argparse
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xcorrfit._cli import saving
from xcorrfit._cli.arguments import Group
from xcorrfit._cli.fit import described
from xcorrfit._cli.printing import Outcome, printable, table
from xcorrfit._errors import FileFormatError, XcorrfitError
from xcorrfit._io.qmbf.call import MbfSetup, open_mbf
from xcorrfit._io.qmbf.mbf import MbfFile
from xcorrfit._io.qmbf.results import average_and_width, dof_and_q, write_results
from xcorrfit._io.text import quoted
from xcorrfit._observable.settings import Windowing

HELP = "run a fit file of QMBF, as MBF does"
DESCRIPTION = """\
Run the fit that QMBF saved in FILE.mbf, print it, and write MBF's files
FILE.mbf_results.dat and FILE.mbf_covariance.dat to its output directory."""
EXAMPLES = """\
errors in the printout:
  error           QMBF's: from the curvature of chi2
  propagated      from the scatter of the bins; right for any inversion method
  autocorrelated  the same, with the autocorrelation that is left between the bins

examples:
  xcorrfit mbf pion.mbf
  xcorrfit mbf -b pion.mbf --output-dir results -o pion.nc --plot pion.pdf
"""
HINTS = {
    "where=": "the keys fitmin and fitmax",
    r"p0\b": "the keys startval",
    "weights=": "the key inversionmethod",
    "resample=": "-b",
    "max_iterations": "the key maxsteps",
    "Run a multifit": "-m",
}
_KINDS = ("bootstrap", "multifit")
_ERRORS = {
    "error_hessian": "error",
    "error": "propagated",
    "error_autocorrelated": "autocorrelated",
}


def add_arguments(parser: argparse.ArgumentParser) -> Group:
    parser.usage = "%(prog)s [-b] [-m] FILE.mbf [options]"
    parser.add_argument("file", type=saving.path, metavar="FILE.mbf", help="a fit file of QMBF")
    for kind, text in zip(_KINDS, ("run the bootstrap", "fit each bin by itself"), strict=True):
        parser.add_argument(
            f"-{kind[0]}",
            f"--{kind}",
            action="store_true",
            help=f"also {text}, and write FILE.mbf_{kind}_PARAMETER.dat",
        )
    group = saving.add_arguments(parser)
    group.add_argument(
        "--output-dir",
        type=saving.path,
        metavar="FOLDER",
        help="where MBF's files go, in place of the fit file's own output directory",
    )
    return group


def run(args: argparse.Namespace) -> Outcome:
    setup = open_mbf(args.file)
    mbf = setup._file
    stem = _output_dir(mbf, args) / mbf.path.name
    saving.check(args, mbf.path, mbf.data_file, mbf.ensemble_file)
    fit, samples = _fitted(setup, args)
    files = write_results(stem, fit, samples)
    dof, q = dof_and_q(mbf, fit)
    (found,) = described(fit)
    _add_columns(found["parameters"], fit, mbf, samples)
    qmbf = {
        "dof": dof,
        "q": q,
        "n_bins": setup.data.sizes["time"],
        "cov": fit["cov_hessian"].values,
    }
    text = _printout(args.file, mbf, found, qmbf, samples)
    saved = fit.assign(qmbf_dof=dof, qmbf_q=q)
    if "multifit" in samples:
        saved["multifit"] = ("bin", "param"), samples["multifit"]
    files += saving.save(saved, args, text)
    shown = stem.relative_to(Path.cwd()) if stem.is_relative_to(Path.cwd()) else stem
    text += "\n\n" + printable(f"Wrote {shown}_*.dat")
    return Outcome(text, {"fits": [found], "qmbf": qmbf, "files": files})


def _output_dir(mbf: MbfFile, args: argparse.Namespace) -> Path:
    folder = args.output_dir or mbf.output_dir
    if not os.path.isdir(folder):
        place = "--output-dir" if args.output_dir else f"{quoted(args.file)}, outputdir"
        raise FileFormatError(
            f"{place}: there is no folder {quoted(folder)}. Create it, or name another with "
            "--output-dir."
        )
    return folder


def _fitted(setup: MbfSetup, args: argparse.Namespace) -> tuple[xr.Dataset, dict[str, np.ndarray]]:
    """The fit with its first kind of resamples, and the parameters of each kind."""
    schemes = {kind: getattr(setup, kind)() for kind in _KINDS if getattr(args, kind)}
    try:
        fits = [
            setup.data.mc.fit(**setup.keywords, resample=scheme, on_failure="raise")
            for scheme in list(schemes.values()) or [None]
        ]
    except XcorrfitError as error:
        error.add_note(quoted(args.file))
        raise
    return fits[0], {k: fit["resampled"].values for k, fit in zip(schemes, fits, strict=False)}


def _add_columns(
    parameters: Mapping[str, dict[str, Any]],
    fit: xr.Dataset,
    mbf: MbfFile,
    samples: Mapping[str, np.ndarray],
) -> None:
    columns: dict[str, Any] = {}
    if not mbf.resampled:
        errors = fit.mc.params.mc.error(S=Windowing().S)
        columns["error_autocorrelated"] = [float(errors[name]) for name in parameters]
    for kind, found in samples.items():
        columns[f"{kind}_average"], columns[f"{kind}_width"] = average_and_width(found)
    for p, own in enumerate(parameters.values()):
        own |= {key: column[p] for key, column in columns.items()}


def _printout(
    path: Path,
    mbf: MbfFile,
    fit: Mapping[str, Any],
    qmbf: Mapping[str, Any],
    samples: Mapping[str, np.ndarray],
) -> str:
    def columns(value: str, title: str, errors: Mapping[str, str]) -> str:
        shown = {k: v for k, v in errors.items() if k in fit["parameters"][mbf.parameters[0]]}
        rows = [
            [name, f"{own[value]:.9g}", *(f"{own[key]:.5g}" for key in shown)]
            for name, own in fit["parameters"].items()
        ]
        return table(["parameter", title, *shown.values()], rows)

    chi2, dof = fit["chi2"], qmbf["dof"]
    ratio = f" = {chi2 / dof:.5g}" if dof else ""
    parts = [
        printable(f"{path}: {mbf.model!r}")
        + f"\n{qmbf['n_bins']} bins, {fit['n_points']} points, {fit['modes_kept']} modes kept",
        columns("value", "value", _ERRORS),
        f"chi2/dof = {chi2:.6g}/{dof}{ratio}, Q = {qmbf['q']:.4g}\n"
        f"expected chi2 = {fit['chi2_expected']:.4g}, p-value = {fit['p_value']:.4g}",
    ]
    for kind, found in samples.items():
        failed = int(np.isnan(found).any(axis=1).sum())
        title = f"{kind} of {len(found)} samples" + f", of which {failed} failed" * bool(failed)
        widths = columns(f"{kind}_average", "average", {f"{kind}_width": "68% width"})
        parts.append(f"{title}\n{widths}")
    return "\n\n".join(parts)
