"""Bins and resamples."""

from __future__ import annotations

from typing import Any, Unpack

from xcorrfit._accessors.base import Methods
from xcorrfit._observable.settings import Settings
from xcorrfit._statistics import binning, resampled_means
from xcorrfit._statistics.roles import T_Xarray


class ResamplingMethods(Methods[T_Xarray]):
    """Bins and resamples."""

    def bin(self, size: int) -> T_Xarray:
        """The averages of `size` consecutive measurements, as shorter chains (Ramos eq. 2.23).

        A bin never crosses a replica, and measurements left over at the end of one join its last
        bin. The variables of a Dataset share their bins. The bins are analysed like any chain,
        with their remaining autocorrelation; ``S=0`` takes them as independent.

        Examples
        --------
        >>> import xarray as xr
        >>> import xcorrfit as xf
        >>> xr.DataArray([1.0, 3.0, 4.0, 5.0, 9.0], dims="time").mc.bin(2).values.round(9)
        array([2., 6.])
        """
        return binning.binned(self._obj, size)

    def jackknife(self, bin_size: int = 1) -> T_Xarray:
        """The means without one bin at a time, along ``sample`` (Bruno and Sommer eq. D.2).

        The samples know their kind, also after arithmetic, so `summary`, `cov` and `fit`
        normalise them rightly. Each ensemble has its own stretch of samples, in which the others
        stand at their means; so ensembles of any lengths can be combined sample by sample.
        Observables are resampled to first order.

        Parameters
        ----------
        bin_size : int
            The number of measurements in a bin, as in `bin`. Bins count as independent.

        Examples
        --------
        >>> import xarray as xr
        >>> import xcorrfit as xf
        >>> samples = xr.DataArray([1.0, 2.0, 6.0], dims="time").mc.jackknife()
        >>> samples.values
        array([4. , 3.5, 1.5])
        >>> print(samples.mc.mean().data)
        3.0(1.5)
        """
        return resampled_means.jackknife(self._obj, bin_size)

    def bootstrap(self, n: int, bin_size: int = 1, *, rng: Any = None) -> T_Xarray:
        """The means of `n` sets of bins drawn with replacement, along ``sample``.

        Each ensemble is resampled on its own, and Gaussian inputs are drawn as in `draw`. The
        samples know their kind, also after arithmetic: their standard deviation is the error.

        Parameters
        ----------
        n : int
            The number of resamples.
        bin_size : int
            The number of measurements in a bin, as in `bin`. Bins count as independent.
        rng : int or numpy.random.Generator, optional
            One integer seed draws the same bins of an ensemble for every variable and call.

        Examples
        --------
        >>> import xcorrfit as xf
        >>> samples = xf.simulate.chain(400, tau=0, rng=1).mc.bootstrap(2000, rng=2)
        >>> round(float(samples.mc.error()), 2)
        0.05
        """
        return resampled_means.bootstrap(self._obj, n, bin_size, rng)

    def draw(self, n: int, *, rng: Any = None, **settings: Unpack[Settings]) -> T_Xarray:
        """`n` Gaussian replicas with the values as mean and `cov` as covariance, along ``sample``.

        For chains this is the Γ-bootstrap (Ramos §2.4): the errors allow for autocorrelation
        without bins. No covariance matrix is formed. The replicas count as bootstrap samples.

        Parameters
        ----------
        n : int
            The number of replicas.
        rng : int or numpy.random.Generator, optional
            One integer seed moves a source alike for every variable and call.

        Examples
        --------
        >>> import xcorrfit as xf
        >>> samples = xf.gaussian("2.0(3)", name="scale").mc.draw(10_000, rng=1)
        >>> round(float(samples.std()), 1)
        0.3
        """
        return resampled_means.draw(self._obj, n, rng, settings)
