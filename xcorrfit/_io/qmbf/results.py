"""The figures that MBF prints beside a fit, and the files that it writes."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from pathlib import Path
from urllib.parse import quote

import numpy as np
import xarray as xr
from scipy.special import gammaincc

from xcorrfit._errors import DataError
from xcorrfit._io.atomic import write_text
from xcorrfit._io.qmbf.mbf import MbfFile
from xcorrfit._io.text import quoted

_ONE_SIGMA = (0.158655, 0.841345)


def dof_and_q(mbf: MbfFile, fit: xr.Dataset) -> tuple[int, float]:
    """QMBF's degrees of freedom, to which priors add nothing, and its Q."""
    dof = max(0, int(fit["modes_kept"]) - mbf.dof_parameters)
    # An extra term can make χ² negative.
    return dof, float(gammaincc(dof / 2, max(float(fit["chi2"]), 0) / 2)) if dof else 0.0


def average_and_width(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and half the central 68% of `samples` (sample, parameter), without failed fits."""
    good = np.sort(samples[~np.isnan(samples).any(axis=1)], axis=0)
    if not len(good):
        return (np.full(samples.shape[1], np.nan),) * 2
    lower, upper = (good[int(fraction * len(good))] for fraction in _ONE_SIGMA)
    return good.mean(axis=0), (upper - lower) / 2


def write_results(stem: Path, fit: xr.Dataset, samples: Mapping[str, np.ndarray]) -> list[Path]:
    """Write MBF's files, whose names begin with `stem`; `samples` are by kind of resampling."""
    written: list[Path] = []
    for ending, lines in _files(fit, samples):
        path = stem.with_name(f"{stem.name}_{ending}.dat")
        for twin in filter(path.samefile, written) if path.exists() else ():
            raise DataError(
                f"{quoted(twin)} and {quoted(path)} are one file here. Rename one of the "
                "parameters, or write to a file system that tells capitals from small letters."
            )
        write_text("".join(f"{line}\n" for line in lines), path)
        written.append(path)
    return written


def _files(fit: xr.Dataset, samples: Mapping[str, np.ndarray]) -> Iterator[tuple[str, list[str]]]:
    names = [str(name) for name in fit["param"].values]
    padded = [name.ljust(max(map(len, names)) + 4) for name in names]
    values, cov = fit["value"].values, fit["cov_hessian"].values
    yield "results", [f"{name}{value:.14g}" for name, value in zip(padded, values, strict=True)]
    yield "covariance", [f"{padded[p]}{padded[q]}{x:.14g}" for (p, q), x in np.ndenumerate(cov)]
    for kind, found in samples.items():
        for name, column in zip(names, found.T, strict=True):
            yield f"{kind}_{quote(name, safe='')}", [f"{value:.15g}" for value in column]
