"""Tools for correlators and other derived observables."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, Literal, Unpack

import xarray as xr

from xcorrfit._accessors.base import Methods
from xcorrfit._correlators import effective_mass, folding, gevp
from xcorrfit._observable.settings import Settings
from xcorrfit._statistics import history, interpolation, weighted_average
from xcorrfit._statistics.roles import T_Xarray


class CorrelatorMethods(Methods[T_Xarray]):
    """Tools for correlators and other derived observables. Samples are averaged first."""

    def fold(
        self, dim: Hashable = "t", *, parity: int = 1, period: float | xr.DataArray | None = None
    ) -> T_Xarray:
        """The observables ½ [C(t) + parity · C(T − t)], for t from 0 to T/2.

        A point whose mirror image is absent or NaN stands alone, as t = 0 usually does.

        Parameters
        ----------
        dim : str
            The dimension of t, whose labels count from the source.
        parity : {1, -1}
            Whether the correlator is even or odd under t → T − t.
        period : float or DataArray, optional
            T, in the units of the labels. By default the data must hold each slice from 0 up to
            T, without T itself. The result keeps it in the coordinate ``<dim>_period``.

        Examples
        --------
        >>> import xcorrfit as xf
        >>> folded = xf.simulate.correlator(n_t=8, periodic=True, rng=1).mc.fold()
        >>> folded.t.values, float(folded.t_period)
        (array([0, 1, 2, 3, 4]), 8.0)
        """
        return folding.fold(self._obj, dim, parity, period)

    def effective_mass(
        self,
        kind: Literal["log", "cosh", "sinh"] = "log",
        *,
        dim: Hashable = "t",
        period: float | xr.DataArray | None = None,
    ) -> T_Xarray:
        """The mass m of the one state that has the ratio C(t)/C(t′), where t′ is the next label.

        Parameters
        ----------
        kind : {"log", "cosh", "sinh"}
            The form of that state: exp(−m t), cosh m(t − T/2) or sinh m(t − T/2).
        dim : str
            The dimension of t. The mass is in the inverse units of its labels.
        period : float or DataArray, optional
            T, for the periodic forms. By default it is the one that `fold` noted, or else the
            data must cover the whole lattice.

        Returns
        -------
        DataArray or Dataset
            Observables at the labels t; NaN at the last one, and where no mass has that ratio.

        Examples
        --------
        >>> import xcorrfit as xf
        >>> samples = xf.simulate.correlator(periodic=True, rng=1)
        >>> mass = samples.mc.fold().mc.effective_mass("cosh")
        >>> round(float(mass.sel(t=10).mc.value), 2)
        0.4
        """
        return effective_mass.effective_mass(self._obj, kind, dim, period)

    def gevp(
        self,
        t0: float | xr.DataArray,
        dims: tuple[Hashable, Hashable] | None = None,
        *,
        dim: Hashable = "t",
        order_at: float | None = None,
        vectors: bool = True,
    ) -> xr.Dataset:
        """Solve C(t) v = λ C(t0) v for the Hermitian part of a matrix of correlators.

        Parameters
        ----------
        t0 : float or DataArray
            A label along `dim`. A DataArray may vary along `dim` and along the batch.
        dims : (str, str), optional
            The rows and the columns. By default ``d`` and ``d_2``, or the only two dimensions
            besides `dim` and the ensemble. An entry that is NaN is taken from its mirror image.
        dim : str
            The dimension of t.
        order_at : float, optional
            Order the states by energy at this time only, and follow them to the other times by the
            overlap of their vectors. By default they are ordered by energy at each time.
        vectors : bool
            Whether to give the vectors, whose derivatives take memory as the fourth power of the
            number of operators.

        Returns
        -------
        Dataset
            The observables ``eigenvalue`` and ``energy`` = −log λ/(t − t0) along ``state``, lowest
            energy first, and ``vector`` along ``state`` and the rows, with v†C(t0)v = 1. The
            component that leads a vector just after t0 (or at `order_at`) is positive at all
            times. For a Dataset these lie along ``stat``.

        Examples
        --------
        >>> import numpy as np, xarray as xr, xcorrfit as xf
        >>> t = xr.DataArray([0, 1, 2], coords={"t": [0, 1, 2]})
        >>> energy = xf.gaussian(xr.DataArray([0.3, 0.8], dims="n"), 0.01)
        >>> overlap = xr.DataArray([[1.0, 0.5], [0.4, -1.0]], dims=("op", "n"))
        >>> c = (overlap * overlap.rename(op="op_2") * np.exp(-energy * t)).sum("n")
        >>> print(c.mc.gevp(t0=0).energy.sel(t=2).data)
        [0.300(10), 0.800(10)]
        """
        return gevp.gevp(self._obj, t0, dims, dim, order_at, vectors)

    def interp(
        self,
        coords: Mapping[Any, Any] | None = None,
        method: Literal["linear", "nearest", "quadratic", "cubic"] = "linear",
        *,
        extrapolate: bool = False,
        **coords_kwargs: Any,
    ) -> T_Xarray:
        """Observables at other positions, as xarray's ``interp`` gives plain numbers.

        Points that are NaN are left out, so the curve runs through the others.

        Parameters
        ----------
        coords, **coords_kwargs
            For a dimension, or a coordinate or variable along one, the positions: a number, a
            sequence, or a DataArray. They may have errors, and so may the coordinate, unless the
            method is a spline.
        method : {"linear", "nearest", "quadratic", "cubic"}
            The last two are splines. Several dimensions are interpolated one after the other.
        extrapolate : bool
            Whether to continue the curve beyond its ends, where it is otherwise NaN.

        Examples
        --------
        >>> import xarray as xr, xcorrfit as xf
        >>> y = xf.gaussian(xr.DataArray([1.0, 3.0], coords={"x": [0, 1]}), 0.2)
        >>> print(y.mc.interp(x=0.5).data)
        2.00(14)
        """
        positions = {**(coords or {}), **coords_kwargs}
        return interpolation.interp(self._obj, positions, method, extrapolate)

    def history(self, *, ensemble: object = None) -> T_Xarray:
        """The fluctuation of each element on each configuration (Ramos eq. 2.19).

        Parameters
        ----------
        ensemble : optional
            The ensemble to look at; by default the one that contributes most to each element.

        Returns
        -------
        DataArray or Dataset
            Plain numbers about zero, along the elements, ``replica`` (if there are any) and
            ``time``; NaN where nothing was measured. The coordinate ``source`` names the ensemble
            of each element; for a Dataset it is ``<variable>_source``.

        Examples
        --------
        >>> import xarray as xr
        >>> x = xr.DataArray([1.0, 2.0, 6.0], dims="time").mc.mean()
        >>> (x**2).mc.history().values
        array([-12.,  -6.,  18.])
        """
        return history.history(self._obj, ensemble)

    def weighted_average(self, dim: Hashable = None, **settings: Unpack[Settings]) -> T_Xarray:
        """The average of several estimates of one quantity, with fixed weights 1/error².

        The error is exact also if the estimates are correlated, though the weights are then not
        the best. NaN is left out. To test whether the estimates agree, fit a constant.

        Parameters
        ----------
        dim : str, optional
            The dimension of the estimates; by default that of the ensembles.
        **settings
            As in `configure`. They set the weights, and stay with the result.

        Examples
        --------
        >>> import xarray as xr, xcorrfit as xf
        >>> x = xr.concat([xf.gaussian(1.0, 0.3), xf.gaussian(2.0, 0.4)], "ensemble")
        >>> print(x.mc.weighted_average().data)
        1.36(24)
        """
        return weighted_average.weighted_average(self._obj, dim, settings)
