"""A fit file as an ordinary call of `fit`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import xarray as xr

from xcorrfit._io.qmbf.mbf import Inversion, MbfFile, read_mbf
from xcorrfit._io.qmbf.samples import bootstrap_draws, load_samples, multifit_draws
from xcorrfit._io.text import PathLike
from xcorrfit.resampling import Bootstrap, Multifit
from xcorrfit.weights import Shrink, SVDCut

_LEAST_DAMPING = 1e-15  # QMBF allows 0, which no factor can raise
_WEIGHTS: dict[Inversion, Callable[[Any], Any]] = {
    "full": lambda _: "correlated",
    "diagonal": lambda _: "uncorrelated",
    "svd_fixed": lambda count: SVDCut(drop=count),
    "svd_ratio": lambda ratio: SVDCut(ratio=ratio),
    "svd_value": lambda value: SVDCut(below=value),
    "rescale": lambda factor: Shrink(1 - factor),
}


@dataclass(frozen=True, eq=False)
class MbfSetup:
    """The samples of a QMBF fit file, and the keywords that fit them as QMBF does.

    Attributes
    ----------
    data : DataArray
        The samples in the file's data range, binned, at all points.
    keywords : dict
        For ``data.mc.fit``. They include ``S=0``, since QMBF takes the bins as independent.
    """

    data: xr.DataArray
    keywords: dict[str, Any]
    _file: MbfFile = field(repr=False)

    def bootstrap(self) -> Bootstrap:
        """The file's bootstrap for ``resample=``, with QMBF's own draws and random priors."""
        indices, centres = bootstrap_draws(self._file, self.data.sizes["time"])
        return Bootstrap(indices=indices, random_priors=False if centres is None else centres)

    def multifit(self) -> Multifit:
        """The file's multifit for ``resample=``, with QMBF's own random priors."""
        centres = multifit_draws(self._file, self.data.sizes["time"])
        return Multifit(random_priors=False if centres is None else centres)


def open_mbf(path: PathLike) -> MbfSetup:
    """Read a QMBF fit file and its data, as an ordinary call of ``.mc.fit``.

    Parameters
    ----------
    path : str or path-like
        The ``.mbf`` file. The files that it names are looked for from the working directory, as
        in QMBF, and then beside it.

    Returns
    -------
    setup
        ``setup.data.mc.fit(**setup.keywords)`` is the file's fit, and its `error_hessian` is
        QMBF's error. ``setup.bootstrap()`` and ``setup.multifit()`` are for ``resample=``.

    Raises
    ------
    FileFormatError
        If the fit file or its data are damaged, or do not belong together.

    Examples
    --------
    >>> import contextlib, pathlib, tempfile
    >>> import xcorrfit as xf
    >>> entries = dict(nfunctions=1, nvariables=1, nparameters=2, nconstants=0, currentmodel=1)
    >>> entries |= dict(datafile="c.qmbf", fitmin_0=12, fitmax_0=20, startval_0=0.5, startval_1=1)
    >>> text = "".join(f"{key}\\n{value}\\n" for key, value in entries.items())
    >>> with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    ...     xf.simulate.correlator(rng=1).mc.bin(20).mc.to_file("c.qmbf")
    ...     _ = pathlib.Path("c.mbf").write_text(text)
    ...     setup = xf.open_mbf("c.mbf")
    >>> fit = setup.data.mc.fit(**setup.keywords)
    >>> round(float(fit.value.sel(param="E")), 2)
    0.4
    """
    mbf = read_mbf(path)
    data = load_samples(mbf)["data"]
    if mbf.resampled:
        data = data.mc.configure(resampled=mbf.resampled)
    return MbfSetup(data, _keywords(mbf), mbf)


def _keywords(mbf: MbfFile) -> dict[str, Any]:
    return {
        "model": mbf.model,
        "p0": dict(zip(mbf.parameters, mbf.start, strict=True)),
        "weights": _WEIGHTS[mbf.inversion](mbf.inversion_setting),
        "where": mbf.where,
        "priors": dict(zip(mbf.parameters, mbf.priors, strict=True)) if mbf.priors else None,
        "penalty": mbf.extra_term,
        "hessian": "exact" if mbf.second_derivatives_in_covariance else "gauss-newton",
        "max_iterations": mbf.max_steps,
        "tolerance": mbf.tolerance,
        "damping": max(mbf.start_lambda, _LEAST_DAMPING),
        "damping_factor": mbf.lambda_factor,
        "second_derivatives": mbf.second_derivatives_in_minimization,
        "S": 0,
    }
