"""The kinds of plot: ``obj.mc.plot``."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal, Unpack

from xcorrfit._accessors.base import Methods
from xcorrfit._display import (
    chain_plots,
    fit_plots,
    mass_plot,
    matrix_plots,
    quality_plots,
    shift_plots,
    value_plots,
)
from xcorrfit._display.canvas import AnalysisOptions, PlotOptions
from xcorrfit._fitting.stored import is_fit
from xcorrfit._statistics.roles import Labelled, T_Xarray

Dims = Hashable | Sequence[Hashable]
Names = str | Sequence[str] | None


class Plots(Methods[T_Xarray]):
    """Plots of samples, observables and fits.

    All kinds take the `options` that ``__call__`` lists, and return what it does. The kinds for
    data show the parameters of a fit.
    """

    def __call__(self, x: Hashable = None, **options: Any) -> Any:
        """`fit` for a fit, and `errorbar` for samples and observables.

        Parameters
        ----------
        x : str, optional
            The coordinate along the horizontal axis.
        **options
            `hue`, `col` and `row` each name a dimension, or ``"variable"``; dimensions left over
            become facets, which `col_wrap`, `sharex` and `sharey` arrange. Draw into `ax` (one
            for each facet), or into an empty figure `fig`, or a new one of `figsize`. `xscale`,
            `yscale`, `xlim`, `ylim`, `xlabel`, `ylabel`, `title`, `label` and `add_legend` are
            as in matplotlib and xarray, and so are `color`, `marker`, `markersize`,
            `markerfacecolor`, `linestyle`, `linewidth`, `capsize`, `alpha` and `zorder`.
            Kinds that analyse data take the settings of `summary` too.

        Returns
        -------
        Axes or array of Axes
            By row, column and stacked panel, without axes of length 1. An empty cell is None.

        Examples
        --------
        >>> import matplotlib.pyplot as plt, xcorrfit as xf
        >>> xf.simulate.correlator(rng=1).mc.plot(yscale="log").get_ylabel()
        'correlator'
        >>> plt.close()
        """
        return (self.fit if is_fit(self._obj) else self.errorbar)(x, **options)

    def errorbar(self, x: Hashable = None, **options: Unpack[AnalysisOptions]) -> Any:
        """Values with their errors; like xarray, into the current axes.

        Parameters
        ----------
        x : str, optional
            A dimension, a coordinate, or a variable, whose errors are drawn too. The default is
            the longest dimension with numeric labels. `hue` may be a coordinate along `x`.

        Examples
        --------
        >>> import matplotlib.pyplot as plt, xcorrfit as xf
        >>> ax = xf.simulate.correlator(rng=1).mc.effective_mass().mc.plot.errorbar("t")
        >>> plt.close()
        """
        return value_plots.errorbar(self._obj, x, options)

    def history(self, *, ensemble: object = None, **options: Unpack[PlotOptions]) -> Any:
        """The value on each configuration, in one colour for each replica, and the mean.

        A derived observable is linearised around its mean. `ensemble` is as in ``.mc.history``.

        Examples
        --------
        >>> import matplotlib.pyplot as plt, xcorrfit as xf
        >>> ax = xf.simulate.chain([500, 400], tau=4, rng=1).mc.plot.history()
        >>> plt.close()
        """
        return chain_plots.history(self._obj, ensemble, options)

    def autocorrelation(
        self,
        *,
        ensemble: object = None,
        max_lag: float | None = None,
        **options: Unpack[AnalysisOptions],
    ) -> Any:
        """ρ(t) with its errors, the window, and with `tau_exp` the tail.

        `ensemble` and `max_lag` are as in ``.mc.autocorrelation``.

        Examples
        --------
        >>> import matplotlib.pyplot as plt, xcorrfit as xf
        >>> ax = xf.simulate.chain(5000, tau=4, rng=1).mc.plot.autocorrelation(tau_exp=10)
        >>> plt.close()
        """
        return chain_plots.against_lag(self._obj, False, ensemble, max_lag, options)

    def tau_int(
        self,
        *,
        ensemble: object = None,
        max_lag: float | None = None,
        **options: Unpack[AnalysisOptions],
    ) -> Any:
        """τ_int against the window, with the chosen window and the result.

        `ensemble` and `max_lag` are as in ``.mc.autocorrelation``.

        Examples
        --------
        >>> import matplotlib.pyplot as plt, xcorrfit as xf
        >>> ax = xf.simulate.chain(5000, tau=4, rng=1).mc.plot.tau_int()
        >>> plt.close()
        """
        return chain_plots.against_lag(self._obj, True, ensemble, max_lag, options)

    def budget(self, x: Hashable = None, **options: Unpack[AnalysisOptions]) -> Any:
        """The share of each source in the variance: bars for a number, and stacked along `x`.

        Examples
        --------
        >>> import matplotlib.pyplot as plt, xcorrfit as xf
        >>> product = xf.gaussian("2.0(1)", name="a") * xf.gaussian("3.0(2)", name="b")
        >>> [label.get_text() for label in product.mc.plot.budget().get_yticklabels()]
        ['b', 'a']
        >>> plt.close()
        """
        return value_plots.budget(self._obj, x, options)

    def corr(
        self, dim: Dims = None, method: str = "scaled", **options: Unpack[AnalysisOptions]
    ) -> Any:
        """The correlation matrix that ``.mc.corr`` gives, or that of the parameters of a fit.

        Examples
        --------
        >>> import matplotlib.pyplot as plt, xcorrfit as xf
        >>> ax = xf.simulate.correlator(rng=1).mc.plot.corr("t")
        >>> plt.close()
        """
        return matrix_plots.corr(self._obj, dim, method, options)

    def eigenvalues(
        self,
        data: Labelled | None = None,
        *,
        dim: Dims = None,
        weights: Any = None,
        of: Literal["cov", "corr"] | None = None,
        **options: Unpack[AnalysisOptions],
    ) -> Any:
        """The eigenvalues of the correlation or covariance, with their errors and the cut.

        Parameters
        ----------
        data : DataArray or Dataset
            Only for a fit: its data. The plot then shows its points and the cut of its weights.
        dim : str or sequence of str, optional
            The dimensions of the points, as in ``.mc.cov``.
        weights : SVDCut, SVDFloor, Modified or EigenmodeShift, optional
            The modes that it alters are grey.
        of : {"cov", "corr"}, optional
            The default is the matrix that the weights act on, or else the correlation.

        Examples
        --------
        >>> import matplotlib.pyplot as plt, xcorrfit as xf
        >>> c = xf.simulate.correlator(rng=1)
        >>> ax = c.mc.plot.eigenvalues(weights=xf.weights.SVDFloor(0.01))
        >>> plt.close()
        """
        return matrix_plots.eigenvalues(self._obj, data, dim, weights, of, options)

    def fit(
        self,
        x: Hashable = None,
        *,
        model: Any = None,
        residuals: bool = True,
        **options: Unpack[PlotOptions],
    ) -> Any:
        """The data of a fit and its model with the error band, over the residuals.

        Points that were not fitted are grey. Joint and batched fits are facets. The scale is
        logarithmic if the data span orders of magnitude, and the curve reaches as far as `xlim`.

        Parameters
        ----------
        x : str, optional
            A coordinate of the points; by default the input of the model with the most values.
        model : callable, or mapping from variable to callable, optional
            The model again, if it has no formula. Without it, it is drawn only at the points.
        residuals : bool
            Whether to add their panel. With `ax`, give two axes for each facet to get it.

        Examples
        --------
        >>> import matplotlib.pyplot as plt, xcorrfit as xf
        >>> fit = xf.simulate.correlator(rng=1).mc.fit("A*exp(-E*t)", where="t >= 10")
        >>> top, bottom = fit.mc.plot.fit()
        >>> plt.close()
        """
        return fit_plots.fit_plot(self._obj, x, model, residuals, False, options)

    def start(
        self,
        x: Hashable = None,
        *,
        model: Any = None,
        residuals: bool = False,
        **options: Unpack[PlotOptions],
    ) -> Any:
        """Like `fit`, but with the model at its start values.

        Examples
        --------
        >>> import matplotlib.pyplot as plt, xcorrfit as xf
        >>> fit = xf.simulate.correlator(rng=1).mc.fit("A*exp(-E*t)", {"A": 1, "E": 0.5})
        >>> ax = fit.mc.plot.start()
        >>> plt.close()
        """
        return fit_plots.fit_plot(self._obj, x, model, residuals, True, options)

    def effective_mass(
        self,
        data: Labelled,
        energy: str | Mapping[str, str] | None = None,
        *,
        kind: Literal["log", "cosh", "sinh"] | None = None,
        period: float | None = None,
        x: Hashable = None,
        **options: Unpack[AnalysisOptions],
    ) -> Any:
        """The effective mass of the data and of the model, with the fitted energy as a band.

        Parameters
        ----------
        data : DataArray or Dataset
            The data that were fitted; a fit does not hold their correlations.
        energy : str, or mapping from variable to str, optional
            A parameter, or a formula of them. The default is the lowest energy of a predefined
            model, or else the smallest parameter ``E`` in terms such as ``exp(-E*t)``.
        kind, period
            As in ``.mc.effective_mass``. The default is the kind that suits the model best.
        x : str, optional
            As in `fit`.

        Examples
        --------
        >>> import matplotlib.pyplot as plt, xcorrfit as xf
        >>> c = xf.simulate.correlator(rng=1)
        >>> ax = c.mc.fit("A*exp(-E*t)", where="t >= 10").mc.plot.effective_mass(c)
        >>> ax.get_legend().get_texts()[-1].get_text()
        'E = 0.4003(17)'
        >>> plt.close()
        """
        return mass_plot.mass_plot(self._obj, data, energy, kind, period, x, options)

    def scan(
        self, dim: Hashable = None, param: Names = None, **options: Unpack[PlotOptions]
    ) -> Any:
        """The parameters along a batch of fits, over the p-values.

        If the fits share their data, a band shows `average`, and bars the `aic_weights`.

        Parameters
        ----------
        dim : str, optional
            The default is the dimension along which only the window or the model changes.
        param : str or sequence of str, optional
            The parameters to show; by default all that are free.

        Examples
        --------
        >>> import matplotlib.pyplot as plt, xarray as xr, xcorrfit as xf
        >>> c = xf.simulate.correlator(rng=1)
        >>> t_min = xr.DataArray(range(4, 16), {"t_min": range(4, 16)})
        >>> top, bottom = c.mc.fit("A*exp(-E*t)", where=c.t >= t_min).mc.plot.scan(param="E")
        >>> plt.close()
        """
        return quality_plots.scan(self._obj, dim, param, options)

    def chi2(self, **options: Unpack[PlotOptions]) -> Any:
        """The distribution of χ² for the weights of a fit, with the observed value.

        The shaded tail is `p_value_asymptotic`.

        Examples
        --------
        >>> import matplotlib.pyplot as plt, xcorrfit as xf
        >>> ax = xf.simulate.correlator(rng=1).mc.fit("A*exp(-E*t)", where="t >= 10").mc.plot.chi2()
        >>> plt.close()
        """
        return quality_plots.chi2(self._obj, options)

    def chi2_expected(self, **options: Unpack[PlotOptions]) -> Any:
        """What each ensemble adds to the expected χ², against the window of its sum.

        Examples
        --------
        >>> import matplotlib.pyplot as plt, xcorrfit as xf
        >>> fit = xf.simulate.correlator(rng=1).mc.fit("A*exp(-E*t)", where="t >= 10")
        >>> ax = fit.mc.plot.chi2_expected()
        >>> plt.close()
        """
        return quality_plots.chi2_expected(self._obj, options)

    def resampled(
        self, param: Names = None, *, bins: Any = None, **options: Unpack[PlotOptions]
    ) -> Any:
        """Histograms of the resampled parameters, with the Gaussian of the propagated error.

        Jackknife samples are stretched to the width `resampled_error`.

        Parameters
        ----------
        param : str or sequence of str, optional
            The parameters to show; by default all that are free.
        bins : optional
            As in `numpy.histogram`.

        Examples
        --------
        >>> import matplotlib.pyplot as plt, xcorrfit as xf
        >>> c, scheme = xf.simulate.correlator(rng=1), xf.resampling.Bootstrap(100, 40, rng=1)
        >>> ax = c.mc.fit("A*exp(-E*t)", where="t >= 10", resample=scheme).mc.plot.resampled("E")
        >>> plt.close()
        """
        return quality_plots.resampled(self._obj, param, bins, options)

    def shifted(
        self,
        data: Labelled | None = None,
        *,
        x: Hashable = None,
        ratio: bool = False,
        **options: Unpack[PlotOptions],
    ) -> Any:
        """The data against the prediction, plain and shifted by the systematics, over the pulls.

        Parameters
        ----------
        data : DataArray
            For the result of ``.mc.compare``, the data that were compared. A fit holds its own.
        x : str, optional
            As in `fit`.
        ratio : bool
            Divide all by the plain prediction.

        Examples
        --------
        >>> import matplotlib.pyplot as plt, xcorrfit as xf
        >>> data = xf.gaussian([3, 4, 3], 1, additive={"offset": 1})
        >>> top, bottom = data.mc.compare(2).mc.plot.shifted(data)
        >>> plt.close()
        """
        return shift_plots.shifted(self._obj, data, x, ratio, options)

    def nuisance(self, **options: Unpack[PlotOptions]) -> Any:
        """The nuisance parameters of a fit or a comparison, against their priors of 0 ± 1.

        Examples
        --------
        >>> import matplotlib.pyplot as plt, xcorrfit as xf
        >>> ax = xf.gaussian([3, 4, 3], 1, additive={"offset": 1}).mc.compare(2).mc.plot.nuisance()
        >>> plt.close()
        """
        return shift_plots.nuisance(self._obj, options)
