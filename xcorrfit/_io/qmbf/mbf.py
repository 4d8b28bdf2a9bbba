"""QMBF's fit files (``.mbf``), read and checked."""

from __future__ import annotations

import functools
import operator
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from xcorrfit import _limits
from xcorrfit._errors import XcorrfitWarning, warn
from xcorrfit._io.qmbf._definition import read_definition, read_extra_term, read_ranges
from xcorrfit._io.qmbf._entries import Entries
from xcorrfit._io.text import PathLike
from xcorrfit.models._expression import symbol, to_text
from xcorrfit.models._model import Model

Inversion = Literal["full", "svd_fixed", "svd_ratio", "svd_value", "diagonal", "rescale"]
Resampled = Literal["bootstrap", "jackknife"] | None

_NEWEST_VERSION = 5.67
_INVERSIONS: tuple[Inversion, ...] = (
    *("full", "svd_fixed", "svd_ratio", "svd_value", "diagonal"),
    *("full", "rescale"),  # 5 is unassigned and acts as 0
)
_NORMALISATIONS: tuple[Resampled, ...] = (None, "bootstrap", "jackknife")


@dataclass(frozen=True)
class MbfFile:
    """What a fit file asks for, with QMBF's defaults filled in.

    Formulas are in xcorrfit's syntax, with the constants written in. Typed derivatives, the step
    sizes of numerical ones and the plot settings are not kept, since nothing depends on them.

    Attributes
    ----------
    model_code, model, functions
        ``currentmodel`` (0 is user-defined), the model and its number of functions.
    variables
        Their names in `model`, `where` and the loaded samples. One that is called like a
        dimension of samples, such as ``time``, has gained an underscore.
    ranges, where
        The least and the greatest value of each variable, and the condition that they make.
    start, priors
        By position in `parameters`. A prior is (centre, width); None unless ``bayesian``.
    dof_parameters
        The number to subtract from the modes kept to get QMBF's degrees of freedom.
    data_range
        The first and the last sample to use, counted from 1.
    resampled
        What ``covnormalization`` says that the samples are.
    inversion, inversion_setting
        The method, and its number of dropped modes, ratio, value or factor, if it has one.
    use_ensemble_file, ensemble_file
        Whether a bootstrap takes its indices from a file, and which. It may be unnamed.
    """

    path: Path
    model_code: int
    model: Model
    functions: int
    parameters: tuple[str, ...]
    variables: tuple[str, ...]
    constants: tuple[tuple[str, float], ...]
    ranges: tuple[tuple[str, str], ...]
    where: str
    start: tuple[float, ...]
    priors: tuple[tuple[float, float], ...] | None
    extra_term: str | None
    dof_parameters: int
    data_file: Path | None
    binary: bool
    output_dir: Path
    data_range: tuple[int, int] | None
    bin_size: int
    resampled: Resampled
    inversion: Inversion
    inversion_setting: float | None
    second_derivatives_in_covariance: bool
    second_derivatives_in_minimization: bool
    start_lambda: float
    lambda_factor: float
    tolerance: float
    max_steps: int
    bootstrap_samples: int
    use_ensemble_file: bool
    ensemble_file: Path | None
    random_priors: bool


def read_mbf(path: PathLike) -> MbfFile:
    """Read a fit file. The files that it names are located but not opened."""
    entries = Entries(path)
    _check_version(entries)
    definition = read_definition(entries)
    variables, count = tuple(definition.variables.values()), len(definition.parameters)
    ranges = read_ranges(entries, definition)
    conditions = (
        (least <= symbol(name)) & (symbol(name) <= greatest)
        for name, (least, greatest) in zip(variables, ranges, strict=True)
    )
    bayesian = entries.flag("bayesian")
    older = entries.flag("bootstrapnormalization")
    resampled = _NORMALISATIONS[entries.integer("covnormalization", older, most=2)]
    inversion, setting = _inversion(entries)
    use_ensemble_file = entries.flag("usebse", "bsefile" in entries)
    return MbfFile(
        path=_absolute(path),
        model_code=definition.code,
        model=definition.model,
        functions=definition.functions,
        parameters=definition.parameters,
        variables=variables,
        constants=tuple(definition.constants.items()),
        ranges=tuple((to_text(least), to_text(greatest)) for least, greatest in ranges),
        where=to_text(functools.reduce(operator.and_, conditions)),
        start=tuple(entries.real(f"startval_{p}") for p in range(count)),
        priors=tuple(_prior(entries, p) for p in range(count)) if bayesian else None,
        extra_term=read_extra_term(entries, definition),
        dof_parameters=entries.integer("nparametersdof", 0 if bayesian else count),
        data_file=_located(entries, "datafile", os.path.isfile),
        binary=entries.flag("datafiletype"),
        output_dir=_located(entries, "outputdir", os.path.isdir) or Path.cwd(),
        data_range=_data_range(entries),
        bin_size=1 if resampled else entries.integer("binsize", 1, least=1),
        resampled=resampled,
        inversion=inversion,
        inversion_setting=setting,
        second_derivatives_in_covariance=entries.flag("secondderivcovariance", True),
        second_derivatives_in_minimization=entries.flag("secondderivminimization"),
        start_lambda=entries.real("startlambda", 1e-3, least=0),
        lambda_factor=entries.real("lambdafactor", 10.0, above=1),
        tolerance=entries.real("tolerance", 1e-3, least=0),
        max_steps=entries.integer("maxsteps", 100, least=1),
        bootstrap_samples=entries.integer("bssamples", 500, most=_limits.RESAMPLES),
        use_ensemble_file=use_ensemble_file,
        ensemble_file=_located(entries, "bsefile", os.path.isfile) if use_ensemble_file else None,
        random_priors=entries.flag("bootprior") and bayesian,
    )


def _check_version(entries: Entries) -> None:
    version = entries.real("version", _NEWEST_VERSION)
    if version > _NEWEST_VERSION:
        warn(
            f"{entries.place('version')}: the file is from QMBF {version:g}. Any setting that is "
            f"newer than version {_NEWEST_VERSION} is ignored.",
            XcorrfitWarning,
        )


def _prior(entries: Entries, p: int) -> tuple[float, float]:
    return entries.real(f"prior_{p}"), entries.real(f"sigma_{p}", above=0)


def _inversion(entries: Entries) -> tuple[Inversion, float | None]:
    older = entries.real("svdcut", 0) > 0
    method = _INVERSIONS[entries.integer("inversionmethod", older, most=len(_INVERSIONS) - 1)]
    settings: dict[str, Callable[[], float | None]] = {
        "svd_fixed": lambda: entries.integer("svdcut", 0),
        "svd_ratio": lambda: entries.real("svdratio", 1e-6, least=0, most=1),
        "svd_value": lambda: entries.real("svdvalue", 1e-12, least=0),
        "rescale": lambda: entries.real("rescalevalue", 0.99, least=0, most=1),
    }
    return method, settings[method]() if method in settings else None


def _data_range(entries: Entries) -> tuple[int, int] | None:
    if not entries.flag("restrictdatarange"):
        return None
    first = entries.integer("datarangemin", 1, least=1)
    last = entries.integer("datarangemax", 1000, least=1)
    if last < first:
        raise entries.error("datarangemax", f"the range ends at {last}, before its start, {first}.")
    return first, last


def _absolute(path: PathLike) -> Path:
    return Path(os.path.expanduser(path)).absolute()


def _located(entries: Entries, key: str, exists: Callable[[Path], bool]) -> Path | None:
    """The path from the working directory, as in QMBF, or failing that beside the fit file."""
    name = entries.values.get(key)
    if not name:
        return None
    candidates = [Path.cwd() / name, _absolute(entries.path).parent / name]
    return next(filter(exists, candidates), candidates[0])
