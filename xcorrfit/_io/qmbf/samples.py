"""The samples that a fit file fits, and the random draws of its bootstrap and multifit."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np
import xarray as xr

from xcorrfit._errors import FileFormatError
from xcorrfit._io.qmbf.data import read_binary_data, read_text_data
from xcorrfit._io.qmbf.ensembles import FEWEST_BINS, RandomStream, read_bse
from xcorrfit._io.qmbf.layout import POINT_DIM, variable_names
from xcorrfit._io.qmbf.mbf import MbfFile
from xcorrfit._io.text import quoted
from xcorrfit.models._expression import evaluate
from xcorrfit.models._parser import parse
from xcorrfit.models._qmbf import FUNCTION_DIM


def load_samples(mbf: MbfFile) -> xr.Dataset:
    """The variable ``data`` in the data range, binned, with the model's names for the variables.

    All points are there; `mbf.where` selects those to fit. Each bin has the ``time`` of its first
    sample in the file.
    """
    path = _existing(mbf, "datafile", mbf.data_file)
    data = read_binary_data(path) if mbf.binary else read_text_data(path)
    data = _with_variables(mbf, data)
    _check_ranges(mbf, data)
    total = data.sizes["time"]
    first, last = mbf.data_range or (1, total)
    if last > total:
        raise _error(mbf, "datarangemax", f"sample {last} is beyond the {total} of {quoted(path)}.")
    bins = (last - first + 1) // mbf.bin_size
    if bins < FEWEST_BINS:
        raise _error(
            mbf,
            "binsize",
            f"samples {first} to {last} in bins of {mbf.bin_size} make {bins} bins, "
            f"but a fit needs at least {FEWEST_BINS}.",
        )
    used = data["data"][first - 1 : first - 1 + bins * mbf.bin_size]
    means = used.values.reshape(bins, mbf.bin_size, *used.shape[1:]).mean(axis=1)
    return used[:: mbf.bin_size].copy(data=means).to_dataset()


def bootstrap_draws(mbf: MbfFile, bins: int) -> tuple[np.ndarray, np.ndarray | None]:
    """QMBF's bootstrap of `bins` bins.

    Gives the indices from 0 by (sample, draw), and the centres of the priors by (sample,
    parameter) if they are random.
    """
    if mbf.resampled:
        raise _error(
            mbf,
            "covnormalization",
            f"the data are {mbf.resampled} means, and a bootstrap of these has far too small a "
            "width. Run a multifit instead, or bootstrap the original samples.",
        )
    stream = RandomStream()
    if mbf.use_ensemble_file:
        path = _existing(mbf, "bsefile", mbf.ensemble_file)
        indices = read_bse(path)
        if indices.shape[1] != bins:
            raise _error(
                mbf,
                "bsefile",
                f"{quoted(path)} resamples {indices.shape[1]} configurations, but the data range "
                f"and the bin size leave {bins}.",
            )
    elif not mbf.bootstrap_samples:
        raise _error(mbf, "bssamples", "a bootstrap needs at least one sample.")
    else:
        indices = stream.indices(mbf.bootstrap_samples, bins)
    return indices, _prior_centres(mbf, stream, len(indices))


def multifit_draws(mbf: MbfFile, bins: int) -> np.ndarray | None:
    """The centres of the priors in QMBF's multifit by (bin, parameter), if they are random."""
    return _prior_centres(mbf, RandomStream(), bins)


def _prior_centres(mbf: MbfFile, stream: RandomStream, samples: int) -> np.ndarray | None:
    if mbf.priors is None or not mbf.random_priors:
        return None
    centres, widths = np.array(mbf.priors).T
    return centres + widths * stream.gaussians(samples, len(centres))


def _error(mbf: MbfFile, key: str, reason: str) -> FileFormatError:
    return FileFormatError(f"{quoted(mbf.path)}, {key}: {reason}")


def _existing(mbf: MbfFile, key: str, path: Path | None) -> Path:
    if path is None:
        raise _error(mbf, key, "no file is named.")
    if not os.path.isfile(path):
        raise _error(
            mbf,
            key,
            f"there is no file {quoted(path)}. A relative path is looked up from the working "
            "directory, then beside the fit file.",
        )
    return path


def _with_variables(mbf: MbfFile, data: xr.Dataset) -> xr.Dataset:
    found = (
        data.sizes.get(FUNCTION_DIM, 1),
        len(data.coords.keys() - {"time", POINT_DIM, FUNCTION_DIM}),
    )
    if found != (mbf.functions, len(mbf.variables)):
        raise _error(
            mbf,
            "datafile",
            f"the model has {mbf.functions} function(s) of {len(mbf.variables)} variable(s), but "
            f"{quoted(str(mbf.data_file))} has {found[0]} of {found[1]}.",
        )
    renaming = zip(variable_names(len(mbf.variables)), mbf.variables, strict=True)
    return data.rename({old: new for old, new in renaming if old != new})


def _check_ranges(mbf: MbfFile, data: xr.Dataset) -> None:
    inputs = {name: data[name].values for name in mbf.variables}
    for v, bounds in enumerate(mbf.ranges):
        for key, text in zip((f"fitmin_{v}", f"fitmax_{v}"), bounds, strict=True):
            if not np.all(np.isfinite(evaluate(parse(text), inputs))):
                raise _error(mbf, key, f"{text[:60]!r} is not a finite number at every point.")
    if not np.any(evaluate(parse(mbf.where), inputs)):
        raise _error(mbf, "fitmin and fitmax", f"no point of the data has {mbf.where[:200]}.")
