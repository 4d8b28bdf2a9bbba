"""Fits and their results."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Unpack

import xarray as xr

from xcorrfit._accessors.base import Methods
from xcorrfit._chunked import fitting as by_chunk
from xcorrfit._fitting import averaging, diagnostics, prediction, stored
from xcorrfit._fitting.fit import FitKeywords
from xcorrfit._observable.settings import Settings
from xcorrfit._statistics.roles import Labelled, T_Xarray

if TYPE_CHECKING:
    from xcorrfit.resampling import _Scheme

Values = Mapping[str, Any] | xr.Dataset | None
Dims = Hashable | Sequence[Hashable]


class FitMethods(Methods[T_Xarray]):
    """Fits and their results."""

    def fit(
        self,
        model: Any,
        p0: Values = None,
        *,
        weights: Any = "uncorrelated",
        where: Any = None,
        over: Dims | None = None,
        priors: Values = None,
        fixed: Values = None,
        bounds: Mapping[str, Any] | None = None,
        penalty: Any = None,
        t0: Any = False,
        resample: _Scheme | None = None,
        hessian: Literal["exact", "gauss-newton"] = "exact",
        on_failure: Literal["warn", "raise", "ignore"] = "warn",
        estimator: Literal["f", "s"] = "f",
        calibrate: bool = True,
        projector_error: bool = False,
        **options: Unpack[FitKeywords],
    ) -> xr.Dataset:
        """Fit a model by least squares, with errors and a p-value that hold for any weights.

        Parameters
        ----------
        model : str, callable, xf.models.Model, or a mapping from variable to these
            Names that the data have are inputs; all others are parameters. A mapping is a joint
            fit, with parameters shared by name. Inputs with errors are fitted too.
        p0 : mapping or earlier fit, optional
            Start values. Missing ones come from the priors, or else from the data. Here and
            below, a list makes a vector parameter, a DataArray along a dimension of the batch
            varies by fit, and one along a fitted dimension or coordinate makes one parameter for
            each label.
        weights : str, DataArray, or an object from xf.weights
            ``"uncorrelated"``, ``"correlated"``, or a fixed W²: 1/σ², or a matrix ``(d, d_2)``.
        where : str, boolean DataArray, or a mapping from variable to these, optional
            The points to fit. A dimension that only `where` has is a batch of fits.
        over : str or sequence of str, optional
            The fitted dimensions; all others are a batch. The default is those that the model
            names, or else those of its inputs, or else the only one.
        priors : mapping, optional
            ``"0.5(5)"``, ``(mean, width)`` or an observable, by parameter or by expression.
        fixed : mapping or earlier fit, optional
            Values that are not fitted; their errors propagate. Fixing all parameters gives χ²
            and its p-value without a fit.
        bounds : mapping, optional
            ``(lower, upper)`` by parameter; None is no bound.
        penalty : str or callable, optional
            A function of the parameters that is added to χ².
        t0 : bool, DataArray, Dataset or earlier fit
            Scale multiplicative systematics by this prediction, not by the data. True iterates
            with the best fit.
        resample : object from xf.resampling, optional
            Repeat the fit on resampled data.
        hessian : {"exact", "gauss-newton"}
            Whether the errors include the second derivatives of the model.
        on_failure : {"warn", "raise", "ignore"}
            A failed fit is NaN, with its reason in `status`. Bad input that spoils every fit of
            the call raises unless this is "ignore".
        estimator : {"f", "s"}
            The estimator of the expected χ²: Bruno–Sommer eq. 3.8, or eq. 3.9. The p-value is
            the same for both.
        calibrate : bool
            Whether `p_value` is corrected for weights estimated from the fitted chains.
        projector_error : bool
            Add `chi2_expected_projector_error` (Bruno–Sommer App. A).
        **options
            The settings of `summary`, and the solver's `max_iterations` (1000), `tolerance` (a
            drop in χ²; 0 is full precision), `damping` (0.001), `damping_factor` (10) and
            `second_derivatives` (False: they enter the last steps only).

        Returns
        -------
        Dataset
            `value`, `error` and `cov` along ``param``, `chi2`, `chi2_expected`, `p_value`, and
            the further variables that the manual's page on fitting lists.

        Examples
        --------
        >>> import xcorrfit as xf
        >>> c = xf.simulate.correlator(rng=1)
        >>> fit = c.mc.fit("A*exp(-E*t)", where="10 <= t <= 24")
        >>> round(float(fit.value.sel(param="E")), 2), int(fit.dof)
        (0.4, 13)
        """
        return by_chunk.fit(
            self._lazy,
            model,
            weights=weights,
            where=where,
            over=over,
            given={"p0": p0, "priors": priors, "fixed": fixed, "bounds": bounds},
            penalty=penalty,
            t0=t0,
            resample=resample,
            hessian=hessian,
            on_failure=on_failure,
            estimator=estimator,
            calibrate=calibrate,
            projector_error=projector_error,
            keywords=options,
        )

    @property
    def params(self) -> xr.Dataset:
        """The parameters of a fit as observables, correlated with each other and with the data.

        Fixed parameters are among them. A vector ``c`` lies along ``c_index``.

        Examples
        --------
        >>> import xcorrfit as xf
        >>> fit = xf.simulate.correlator(rng=1).mc.fit("A*exp(-E*t)", where="t >= 10")
        >>> print(fit.mc.params.E.data)
        0.4...(...)
        """
        return stored.params(self._obj)

    def predict(self, model: Any = None, /, **inputs: Any) -> Labelled:
        """The fitted model as observables; a Dataset for a joint fit.

        Parameters
        ----------
        model : optional
            Another function of the same parameters. A callable that has no formula is not
            stored in the fit, and must be passed here.
        **inputs
            A number, a sequence or a DataArray, with or without errors, for any of the inputs.
            The others keep the values of the data.

        Examples
        --------
        >>> import xcorrfit as xf
        >>> fit = xf.simulate.correlator(rng=1).mc.fit("A*exp(-E*t)", where="t >= 10")
        >>> fit.mc.predict(t=[0, 0.5, 40]).sizes["t"]
        3
        """
        return prediction.predict(self._obj, model, inputs)

    def average(self, dim: Dims) -> xr.Dataset:
        """The parameters as observables, averaged over fits with the weights exp(−`aic`/2).

        The spread between the fits is one more source of error. Failed fits are left out, and
        each parameter is averaged over the fits that have it.

        Parameters
        ----------
        dim : str or sequence of str
            Dimensions along which the fits differ in window or model, but not in data.

        Examples
        --------
        >>> import xarray as xr, xcorrfit as xf
        >>> c = xf.simulate.correlator(rng=1)
        >>> t_min = xr.DataArray(range(4, 16), dims="t_min")
        >>> scan = c.mc.fit("A*exp(-E*t)", where=c.t >= t_min)
        >>> scan.mc.average("t_min").E.mc.budget().sizes["source"]
        2
        """
        return averaging.average(self._obj, dim)

    def aic_weights(self, dim: Dims) -> xr.DataArray:
        """The weights that `average` gives the fits along `dim`.

        Examples
        --------
        >>> import xarray as xr, xcorrfit as xf
        >>> c = xf.simulate.correlator(rng=1)
        >>> scan = c.mc.fit("A*exp(-E*t)", where=c.t >= xr.DataArray([8, 10], dims="t_min"))
        >>> round(float(scan.mc.aic_weights("t_min").sum()), 9)
        1.0
        """
        return averaging.aic_weights(self._obj, dim)

    def sampled_p_value(self, n: int = 1000, *, rng: Any = None) -> xr.Dataset:
        """`p_value_asymptotic` from `n` random draws, as in Bruno–Sommer §2.2, with its error.

        Examples
        --------
        >>> import xcorrfit as xf
        >>> fit = xf.simulate.correlator(rng=1).mc.fit("A*exp(-E*t)", where="t >= 10")
        >>> drawn = fit.mc.sampled_p_value(10_000, rng=1)
        >>> bool(abs(drawn.p_value - fit.p_value) < 3 * drawn.p_value_error)
        True
        """
        return diagnostics.sampled_p_value(self._obj, n, rng)

    def hotelling(self, n_samples: Any = None) -> xr.Dataset:
        """The χ² of a correlated fit to independent samples, read as Hotelling's T².

        Parameters
        ----------
        n_samples : number or DataArray, optional
            The samples behind the covariance. The default is those of the fit's one ensemble.

        Returns
        -------
        Dataset
            `t2`, `p_value`, `noncentrality` (T² − dof, at least 0), and with it `t2_mean` and
            `t2_variance` (Yoon, Jang, Jung and Lee, eq. 18 and 19).

        Examples
        --------
        >>> import xcorrfit as xf
        >>> c = xf.simulate.correlator(rng=1).mc.bin(20)
        >>> fit = c.mc.fit("A*exp(-E*t)", where="12 <= t <= 18", weights="correlated", S=0)
        >>> bool(fit.mc.hotelling().p_value > fit.p_value_naive)
        True
        """
        return diagnostics.hotelling(self._obj, n_samples)

    def modes(
        self, data: Labelled, *, of: Literal["cov", "corr"] = "cov", **settings: Unpack[Settings]
    ) -> xr.Dataset:
        """A fit, eigenmode by eigenmode of the covariance of its points.

        Parameters
        ----------
        data : DataArray or Dataset
            The data that were fitted; a fit holds only their means and errors.
        of : {"cov", "corr"}
            Whose modes to take. Those of the correlation act on points in units of their errors.

        Returns
        -------
        Dataset
            Along ``mode``, the largest first: `eigenvalue`, the components of `data`, `best_fit`
            and `residual`, and the `chi2` that a correlated fit would count.

        Examples
        --------
        >>> import xcorrfit as xf
        >>> c = xf.simulate.correlator(rng=1)
        >>> fit = c.mc.fit("A*exp(-E*t)", where="12 <= t <= 18", weights="correlated")
        >>> bool(abs(fit.mc.modes(c).chi2.sum() - fit.chi2) < 1e-8)
        True
        """
        return diagnostics.modes(self._obj, data, of, settings)
