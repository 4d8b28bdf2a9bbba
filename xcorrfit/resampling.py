"""Ways to repeat a fit on resampled data. Pass one as ``resample=``.

The fit gains `resampled` along ``sample``, `resampled_error`, the 68% `resampled_interval` and
`resampled_failures`. Every resample starts from the central fit. Samples are resampled exactly,
and observables derived from them to first order.

All schemes take two more keywords. `progress` is True for a progress bar once the work takes
long, False for none, or a function of (done, total). `executor` is a
``concurrent.futures.Executor`` to spread the work over, such as a dask client's
``get_executor()``; the numbers are the same.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

from xcorrfit._errors import DataError
from xcorrfit._statistics.resample import checked_count, checked_resamples

__all__ = ["Bootstrap", "Jackknife", "Multifit", "Parametric"]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class _Scheme:
    progress: bool | Callable[[int, int], object] = dataclasses.field(default=True, repr=False)
    executor: Executor | None = dataclasses.field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise DataError(
                f"executor must be a concurrent.futures.Executor, not {self.executor!r}."
            )
        if (n := getattr(self, "n", None)) is not None:
            checked_resamples(n)
        checked_count(getattr(self, "bin_size", 1), "bin_size")


@dataclasses.dataclass(frozen=True, eq=False)
class Bootstrap(_Scheme):
    """Draw bins of configurations with replacement, and Gaussian inputs from their errors.

    Parameters
    ----------
    n : int, optional
        The number of resamples; it may be left out if `indices` are given.
    bin_size : int
        Consecutive measurements in a bin. It must be well above τ_int.
    reestimate : bool
        Estimate the weights anew on each resample, or freeze those of the central fit.
    random_priors : bool or array
        Draw the centres of the priors from their widths. False keeps them, which leaves their
        share out of `resampled_error`. An array (resample, prior) gives the centres.
    indices : array, or a mapping from ensemble to array, optional
        The bins to draw, counted from 0, as (resample, draw).
    rng : optional
        A seed or a generator. One seed draws the same bins in every fit and in ``.mc.bootstrap``.

    Examples
    --------
    >>> import xcorrfit as xf
    >>> c = xf.simulate.correlator(rng=1)
    >>> scheme = xf.resampling.Bootstrap(200, bin_size=20, rng=1)
    >>> fit = c.mc.fit("A*exp(-E*t)", where="t >= 10", resample=scheme)
    >>> bool((abs(fit.resampled_error / fit.error - 1) < 0.3).all())
    True
    """

    n: int | None = None
    bin_size: int = 1
    reestimate: bool = True
    random_priors: Any = dataclasses.field(default=True, repr=False)
    indices: Any = dataclasses.field(default=None, repr=False)
    rng: Any = dataclasses.field(default=None, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.n is None and self.indices is None:
            raise DataError("Bootstrap needs the number of resamples, or their indices.")


@dataclasses.dataclass(frozen=True, eq=False)
class Jackknife(_Scheme):
    """Leave out one bin at a time, ensemble after ensemble in the order of their names.

    The errors of Gaussian inputs and priors are propagated and added to `resampled_error`.

    Parameters
    ----------
    bin_size : int
        Consecutive measurements in a bin. It must be well above τ_int.
    reestimate : bool
        Estimate the weights anew on each resample, or freeze those of the central fit.

    Examples
    --------
    >>> import xcorrfit as xf
    >>> c = xf.simulate.correlator(rng=1)
    >>> fit = c.mc.fit("A*exp(-E*t)", where="t >= 10", resample=xf.resampling.Jackknife(20))
    >>> fit.sizes["sample"]
    50
    """

    bin_size: int = 1
    reestimate: bool = False


@dataclasses.dataclass(frozen=True, eq=False)
class Parametric(_Scheme):
    """Draw the data and the priors from their covariance, as ``.mc.draw`` does; weights are frozen.

    This allows for autocorrelation without bins, and shows how far a fit is from linear.

    Parameters
    ----------
    n : int
        The number of resamples.
    rng : optional
        A seed or a generator.

    Examples
    --------
    >>> import xcorrfit as xf
    >>> c = xf.simulate.correlator(rng=1)
    >>> scheme = xf.resampling.Parametric(200, rng=1)
    >>> fit = c.mc.fit("A*exp(-E*t)", where="t >= 10", resample=scheme)
    >>> fit.resampled_interval.bound.values.tolist()
    ['lower', 'upper']
    """

    n: int
    rng: Any = dataclasses.field(default=None, repr=False)


@dataclasses.dataclass(frozen=True, eq=False)
class Multifit(_Scheme):
    """Fit each sample by itself, with the weights of the central fit.

    This suits data that are jackknife or bootstrap means already. `resampled_error` is
    normalised for the kind of the samples, takes them as independent, and has the propagated
    errors of Gaussian inputs and priors added.

    Parameters
    ----------
    random_priors : bool or array
        As for `Bootstrap`. It changes `resampled`, but not `resampled_error`.
    rng : optional
        A seed or a generator for the priors.

    Examples
    --------
    >>> import xcorrfit as xf
    >>> c = xf.simulate.correlator(rng=1).mc.jackknife(bin_size=20)
    >>> fit = c.mc.fit("A*exp(-E*t)", where="t >= 10", resample=xf.resampling.Multifit())
    >>> bool((abs(fit.resampled_error / fit.error - 1) < 0.01).all())
    True
    """

    random_priors: Any = dataclasses.field(default=False, repr=False)
    rng: Any = dataclasses.field(default=None, repr=False)
