"""``xcorrfit fit``."""

from __future__ import annotations

import argparse
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from xcorrfit._cli import loading, saving
from xcorrfit._cli.arguments import (
    Group,
    UsageError,
    as_mapping,
    assignments,
    checked,
    integer,
    items,
    number,
    one_or_each,
)
from xcorrfit._cli.printing import Outcome, places
from xcorrfit._errors import FitError
from xcorrfit._io import calls
from xcorrfit._observable.notation import read_with_error
from xcorrfit._statistics.gaussian import gaussian
from xcorrfit.resampling import Bootstrap, Jackknife, Multifit, Parametric

HELP = "fit a model to data"
DESCRIPTION = """\
Fit a model by least squares, with errors and a p-value that hold for any weights.
Names that the data have are inputs; all others are parameters. Dimensions that the
model does not run over are separate fits."""
EXAMPLES = """\
models:
  a formula     "A*exp(-E*t)"
  predefined    "two_point(2, period=64)", "three_point(2, 2)", "polynomial(2, x=t)"
  QMBF's        "multi_alt_exp_BC_model(nexp=3, mexp=2, period=64)"
  renamed       "two_point(2).rename(E=m_pi, amplitude_suffix=_pi)"

weights:
  uncorrelated, correlated, "SVDCut(drop=3)" (or ratio=, below=; of=corr),
  "SVDFloor(1e-3)", Modified, "EigenmodeShift(modes=2, width=1e-4)", Shrink,
  "Shrink(0.1)", "Blocks(DIM)", "Fixed(NAME)" for a variable that holds 1/sigma^2

examples:
  xcorrfit fit pion.nc --model "A*exp(-E*t)" --where "8 <= t <= 24" -o fit.nc
  xcorrfit fit pion.nc --model "two_point(2)" --prior "dE_1=0.8(5)" \\
      --weights correlated --bin-size 10 --bootstrap 1000 --plot fit.pdf
  xcorrfit fit mesons.data --model "pp: A*exp(-E*t)" --model "ap: B*exp(-E*t)"
  xcorrfit fit points.csv --error y=dy --model "a + b*x"
"""
HINTS = loading.HINTS | {
    **{f"{name}=": f"--{name}" for name in ("where", "over", "weights")},
    r"p0\b": "--p0",
    r"(a prior|priors)\b": "--prior",
    r"xf\.weights": "--weights",
    "resample=": "--bootstrap",
    "max_iterations": "--max-iterations",
    r"reestimate=": "--freeze-weights",
    "in a mapping|with a mapping": "--model or --where as 'NAME: ...'",
}
_SOME_FAILED = 3
_OF_PARAMETERS = ("value", "error", "error_hessian", "resampled_error", "resampled_interval")
_OF_FITS = (
    *("converged", "status", "n_points", "modes_kept", "dof", "chi2", "chi2_prior"),
    *("chi2_expected", "chi2_expected_error", "p_value", "p_value_asymptotic", "p_value_naive"),
    *("error_inflation", "aic", "log_evidence", "n_iterations", "resampled_failures", "cov"),
)


def add_arguments(parser: argparse.ArgumentParser) -> Group:
    parser.usage = "%(prog)s FILE --model MODEL [options]"
    parser.add_argument("file", type=saving.path, metavar="FILE", help="data in any format")
    _add_model(parser.add_argument_group("the fit").add_argument)
    _add_parameters(parser.add_argument_group("parameters (repeatable, or as A=1,E=0.4)"))
    _add_resampling(parser.add_argument_group("resampling (of the bins of --bin-size)"))
    loading.add_arguments(parser, "the variable to fit, if several have errors")
    return saving.add_arguments(parser)


def _add_model(add: Callable[..., Any]) -> None:
    add(
        "--model",
        type=_by_variable(calls.read_model),
        action="append",
        required=True,
        help="see below; repeat it as 'NAME: MODEL' to fit several variables jointly",
    )
    add(
        "--where",
        type=_by_variable(str),
        action="append",
        metavar="CONDITION",
        help="the points to fit, such as '8 <= t <= 24'; or 'NAME: CONDITION' for each variable",
    )
    add(
        "--weights",
        type=checked(calls.read_weights),
        default="uncorrelated",
        help="see below (uncorrelated)",
    )
    add("--over", type=items, metavar="DIM,...", help="the dimensions within one fit")
    add("--penalty", metavar="FORMULA", help="a function of the parameters to add to chi2")
    add("--t0", action="store_true", help="scale multiplicative systematics by the best fit")
    add(
        "--hessian",
        choices=("exact", "gauss-newton"),
        default="exact",
        help="whether the errors include the model's second derivatives (exact)",
    )
    add("--max-iterations", type=integer(1), metavar="N", help="give up after N steps (1000)")
    add("--tolerance", type=number, metavar="X", help="stop once chi2 drops by less than X (0)")


def _add_parameters(group: Group) -> None:
    for flag, read, form, text in (
        ("--p0", number, "VALUE", "a start value; c=[1,2] makes a vector"),
        ("--prior", read_with_error, "PRIOR", "such as E=0.5(2), E=0.5+-0.2 or log(dE)=-1(1)"),
        ("--fixed", _fixed, "VALUE", "a value that is not fitted; an error, as in 0.4(1), counts"),
        ("--bounds", _bounds, "LOW:HIGH", "either end may be left out, as in E=0:"),
    ):
        group.add_argument(
            flag, type=assignments(read), action="extend", metavar=f"NAME={form}", help=text
        )


def _add_resampling(group: Group) -> None:
    add = group.add_mutually_exclusive_group().add_argument
    add("--bootstrap", type=integer(2), metavar="N", help="repeat the fit on N resamples")
    add("--jackknife", action="store_true", help="repeat it without one sample at a time")
    add("--parametric", type=integer(2), metavar="N", help="repeat it on N Gaussian draws")
    add("--multifit", action="store_true", help="fit each sample by itself")
    group.add_argument(
        "--freeze-weights",
        action="store_true",
        help="keep the weights of the central fit in the bootstrap, as the others do",
    )
    group.add_argument("--seed", type=integer(0), default=0, metavar="N", help="for the draws (0)")


def _by_variable(read: Callable[[str], Any]) -> Callable[[str], tuple[str | None, Any]]:
    """The type of ``TEXT`` or ``NAME: TEXT``. A colon within quotes is part of the text."""

    def argument(text: str) -> tuple[str | None, Any]:
        found = re.fullmatch(r"([^:'\"`]+):(.*)", text, re.DOTALL)
        return (found[1].strip(), read(found[2].strip())) if found else (None, read(text))

    return checked(argument)


def _fixed(text: str) -> Any:
    return gaussian(text) if re.search(r"\(|±|\+/?-", text) else number(text)


def _bounds(text: str) -> tuple[float | None, ...]:
    ends = [end.strip() for end in text.split(":")]
    if len(ends) != 2:
        raise argparse.ArgumentTypeError(f"{text[:40]!r} is not of the form LOW:HIGH")
    return tuple(None if end == "" else number(end) for end in ends)


def _scheme(args: argparse.Namespace) -> Any:
    if args.bootstrap:
        return Bootstrap(args.bootstrap, reestimate=not args.freeze_weights, rng=args.seed)
    if args.parametric:
        return Parametric(args.parametric, rng=args.seed)
    return Jackknife() if args.jackknife else Multifit() if args.multifit else None


def _keywords(args: argparse.Namespace) -> dict[str, Any]:
    model = one_or_each("--model", args.model, "variable")
    if args.var and (isinstance(model, dict) or len(args.var) > 1):
        raise UsageError(
            "--var names the one variable to fit. For a joint fit leave it out, and give each "
            "variable its own --model 'NAME: MODEL'."
        )
    plain = ("weights", "over", "penalty", "t0", "hessian", "max_iterations", "tolerance")
    return {
        "model": {args.var[0]: model} if args.var else model,
        "where": one_or_each("--where", args.where, "variable"),
        "p0": as_mapping("--p0", args.p0),
        "priors": as_mapping("--prior", args.prior),
        "fixed": as_mapping("--fixed", args.fixed),
        "bounds": as_mapping("--bounds", args.bounds),
        "resample": _scheme(args),
        **{name: getattr(args, name) for name in plain if getattr(args, name) is not None},
    }


def run(args: argparse.Namespace) -> Outcome:
    keywords = _keywords(args)
    saving.check(args, args.file)
    dataset = loading.prepared(loading.read(args.file, args), args)
    if isinstance(args.weights, calls.Fixed):
        keywords["weights"] = loading.variable(dataset, args.weights.variable, "--weights")
    fit = dataset.mc.fit(**keywords)
    if not fit["converged"].any():
        raise FitError(fit["warnings"].values.flat[0])
    data = {"fits": described(fit), "files": saving.save(fit, args)}
    return Outcome(
        str(fit.mc.report(max_rows=None)), data, 0 if fit["converged"].all() else _SOME_FAILED
    )


def described(fit: xr.Dataset) -> list[dict[str, Any]]:
    """The figures of each fit of a batch, for JSON."""
    batch = fit["chi2"].dims

    def columns(names: tuple[str, ...], *inner: str) -> dict[str, np.ndarray]:
        return {k: fit[k].transpose(*batch, *inner, ...).values for k in names if k in fit}

    own, whole = columns(_OF_PARAMETERS, "param"), columns(_OF_FITS)
    fixed = columns(("fixed_value",)).get("fixed_value")
    return [
        {
            "at": at,
            "parameters": {
                name: {key: column[index][p] for key, column in own.items()}
                for p, name in enumerate(fit["param"].values)
            },
            "fixed": {}
            if fixed is None
            else dict(zip(fit["fixed_param"].values, fixed[index], strict=True)),
            **{key: column[index] for key, column in whole.items()},
        }
        for index, at in places(fit, batch)
    ]
