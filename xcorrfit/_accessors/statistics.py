"""Roles, settings, means and errors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, Unpack

import xarray as xr

from xcorrfit._accessors.base import Methods
from xcorrfit._chunked import statistics as by_chunk
from xcorrfit._observable.settings import Settings
from xcorrfit._statistics import autocorrelation, covariance, reweighting, roles, samples, summary
from xcorrfit._statistics.covariance import Dims
from xcorrfit._statistics.roles import Labelled, T_Xarray


class StatisticsMethods(Methods[T_Xarray]):
    """Roles, settings, means and errors."""

    def set_dims(
        self,
        *,
        time: str | None = None,
        replica: str | None = None,
        ensemble: str | None = None,
        sites: str | Sequence[str] | None = None,
    ) -> T_Xarray:
        """The same samples, with other dimensions in the Monte Carlo roles.

        Parameters
        ----------
        time, replica, ensemble : str, optional
            The dimensions along a chain, over independent chains, and over ensembles.
        sites : str or sequence of str, optional
            The dimensions of a periodic master field, which take the place of the time.

        Examples
        --------
        >>> import xarray as xr
        >>> x = xr.DataArray([1.0, 2.0, 6.0], dims="sweep")
        >>> float(x.mc.set_dims(time="sweep").mc.value)
        3.0
        """
        return roles.set_dims(
            self._lazy, time=time, replica=replica, ensemble=ensemble, sites=sites
        )

    def configure(
        self,
        resampled: Literal["bootstrap", "jackknife"] | None = None,
        **settings: Unpack[Settings],
    ) -> T_Xarray:
        """The same data, with settings that travel through arithmetic, fits and files.

        Parameters
        ----------
        resampled : {"bootstrap", "jackknife"}, optional
            Declares samples to be resampled means, along ``sample`` or the time dimension.
        S : float, default 2
            Wolff's factor in the automatic window. 0 means independent samples.
        tau_exp : float, default 0
            The slowest autocorrelation time, to attach a tail (Ramos eq. 2.18).
        n_sigma : float, default 1
            The tail begins where ρ falls below this many of its errors.
        window : float, optional
            A fixed window, or the radius for a master field.

        Notes
        -----
        Each setting may be a mapping from ensemble. Times are in units of a numeric time
        coordinate, and otherwise in positions.

        Examples
        --------
        >>> import xcorrfit as xf
        >>> x = xf.simulate.chain(1000, tau=0, rng=1).mc.configure(S=0)
        >>> float((2 * x).mc.summary().window)
        0.0
        """
        return samples.configure(self._lazy, resampled, settings)

    def mean(self, weights: xr.DataArray | None = None) -> T_Xarray:
        """The averages over time and replicas, as observables.

        Samples that were combined with an observable, as in ``Z * samples``, get both errors.
        Observables keep their samples in memory, so chunked data are loaded, with a warning that
        says how much. `value`, `error`, `summary` and `fit` stay lazy.

        Parameters
        ----------
        weights : DataArray, optional
            Reweighting factors w, matched by label. The result is ⟨wO⟩/⟨w⟩, both over the
            configurations on which O was measured.

        Examples
        --------
        >>> import xarray as xr
        >>> x = xr.DataArray([1.0, 2.0, 3.0], dims="time").mc.configure(S=0)
        >>> print((x.mc.mean() ** 2).data)
        4.0(2.3)
        """
        return reweighting.mean(self._obj, weights)

    @property
    def value(self) -> T_Xarray:
        """The central values, as plain labelled numbers.

        Examples
        --------
        >>> import xcorrfit as xf
        >>> float(xf.gaussian("1.5(2)").mc.value)
        1.5
        """
        return by_chunk.value(self._lazy)

    def error(self, **settings: Unpack[Settings]) -> T_Xarray:
        """The standard error of each element, allowing for autocorrelation.

        For complex data, the errors of the two parts make up one complex number. See
        `configure` for the `settings`.

        Examples
        --------
        >>> import xcorrfit as xf
        >>> float(xf.gaussian("1.5(2)").mc.error())
        0.2
        """
        return by_chunk.error(self._lazy, settings)

    def summary(self, **settings: Unpack[Settings]) -> xr.Dataset:
        """Values and errors, with the diagnostics of the Γ-method.

        Returns
        -------
        Dataset
            ``value``, ``error``, ``error_of_error`` and ``reliable``; and, for the ensemble that
            contributes most, ``tau_int``, ``tau_int_error``, ``window``, ``n_samples``,
            ``n_eff``, ``replica_p_value`` and ``tau_int_floored`` (the sum fell below ½ and was
            raised to it). For a Dataset these lie along ``stat``.

        Examples
        --------
        >>> import xcorrfit as xf
        >>> result = xf.simulate.chain(100_000, tau=4, rng=1).mc.summary()
        >>> round(float(result.tau_int)), bool(result.reliable)
        (4, True)
        """
        return by_chunk.summary(self._lazy, settings)

    def budget(self, **settings: Unpack[Settings]) -> xr.Dataset:
        """What each ensemble and Gaussian input adds to the error (Ramos eq. 2.16).

        Returns
        -------
        Dataset
            ``error``, ``fraction`` (of the variance), ``tau_int``, ``tau_int_error`` and
            ``window``, along ``source``.

        Examples
        --------
        >>> import xcorrfit as xf
        >>> total = xf.gaussian(1, 3, name="a") + xf.gaussian(1, 4, name="b")
        >>> float(total.mc.budget().fraction.sel(source="b"))
        0.64
        """
        return summary.budget(self._obj, settings)

    def autocorrelation(
        self, *, ensemble: object = None, max_lag: float | None = None, **settings: Unpack[Settings]
    ) -> xr.Dataset:
        """The normalised autocorrelation function of each element.

        Parameters
        ----------
        ensemble : optional
            The ensemble to look at; by default the one that contributes most to each element.
        max_lag : float, optional
            The last lag; by default three times the longest window.

        Returns
        -------
        Dataset
            ``rho`` and ``rho_error``, and ``tau_int`` and ``tau_int_error`` summed up to each
            ``lag``, without floor, bias factor or tail.

        Examples
        --------
        >>> import xcorrfit as xf
        >>> result = xf.simulate.chain(100_000, tau=4, rng=1).mc.autocorrelation()
        >>> round(float(result.rho.sel(lag=4)), 1)
        0.4
        """
        return autocorrelation.autocorrelation(self._obj, ensemble, max_lag, settings)

    def cov(
        self, dim: Dims = None, method: str = "scaled", **settings: Unpack[Settings]
    ) -> Labelled:
        """The covariance of the means, along ``d`` and ``d_2`` for each dimension ``d`` of `dim`.

        Parameters
        ----------
        dim : str or sequence of str, optional
            The dimensions of the matrix; the others are a batch. By default all but the ensemble.
            For a Dataset, ``"variable"`` (included by default) runs across its variables and
            makes the result a DataArray.
        method : {"scaled", "window"}
            ``"scaled"`` is the correlation at lag 0 times the errors, source by source: always
            positive, with the squared errors on its diagonal. ``"window"`` sums the
            autocorrelation matrix up to a common window (Ramos eq. 2.24 to 2.27), and need not
            be positive.

        Examples
        --------
        >>> import xcorrfit as xf
        >>> xf.simulate.correlator(rng=1).mc.cov("t").dims
        ('t', 't_2')
        """
        return covariance.matrices(self._obj, dim, method, settings)

    def corr(
        self, dim: Dims = None, method: str = "scaled", **settings: Unpack[Settings]
    ) -> Labelled:
        """The correlation matrix: `cov`, scaled to a unit diagonal.

        Examples
        --------
        >>> import xcorrfit as xf
        >>> matrix = xf.simulate.correlator(rng=1).mc.corr("t")
        >>> round(float(matrix.sel(t=3, t_2=3)), 12)
        1.0
        """
        return covariance.matrices(self._obj, dim, method, settings, covariance.correlation_of)
