"""Decompositions of the covariance, and comparisons with theory."""

from __future__ import annotations

from typing import Any, Literal, Unpack

import xarray as xr

from xcorrfit._accessors.base import Methods
from xcorrfit._observable.settings import Settings
from xcorrfit._statistics import comparison, decompositions
from xcorrfit._statistics.covariance import Dims
from xcorrfit._statistics.eigenvalue_errors import ErrorMethod
from xcorrfit._statistics.roles import Labelled, T_Xarray


class DecompositionMethods(Methods[T_Xarray]):
    """Decompositions of the covariance, and comparisons with theory."""

    def cholesky(
        self, dim: Dims = None, method: str = "scaled", **settings: Unpack[Settings]
    ) -> Labelled:
        """The lower triangular L with L Lᵀ = `cov`, labelled like it.

        The rows and columns of missing points are NaN, and a singular covariance is an error.

        Examples
        --------
        >>> import xcorrfit as xf
        >>> xf.gaussian([0, 0], cov=[[4, 2], [2, 10]]).mc.cholesky().values.round(9)
        array([[2., 0.],
               [1., 3.]])
        """
        return decompositions.cholesky(self._obj, dim, method, settings)

    def eigenmodes(
        self,
        dim: Dims = None,
        method: str = "scaled",
        *,
        of: Literal["cov", "corr"] = "cov",
        errors: ErrorMethod = "gamma",
        n: int = 1000,
        bin_size: int | None = None,
        n_samples: int | None = None,
        rng: Any = 0,
        **settings: Unpack[Settings],
    ) -> xr.Dataset:
        """The eigenvalues and eigenvectors of `cov` or `corr`, from the largest eigenvalue down.

        Parameters
        ----------
        dim, method
            As in `cov`.
        of : {"cov", "corr"}
            The matrix. For ``"corr"`` the overlaps are those of value/error.
        errors : {"gamma", "jackknife", "bootstrap", "propagation", "fourth_moment"}
            How the errors of the eigenvalues are found (the B_K paper's §5 and App. D).
            ``"gamma"`` and ``"fourth_moment"`` assume Gaussian samples.
        n, rng
            The number of random matrices of the last three methods, and their seed.
        bin_size : int, optional
            For the methods that resample; by default twice the window of the Γ-method.
        n_samples : int, optional
            The number of independent samples behind a covariance given to `xf.gaussian`, which
            otherwise counts as exact.

        Returns
        -------
        Dataset
            Along ``mode``: ``eigenvalue`` with ``eigenvalue_error``, ``eigenvalue_error_left``
            and ``eigenvalue_error_right`` (which differ for the bootstrap); ``eigenvector``; the
            coefficient ``overlap`` of the values along it and its share ``overlap_fraction`` of
            their squared length, each with its ``_error``. And ``condition_number``.

        Examples
        --------
        >>> import xcorrfit as xf
        >>> modes = xf.gaussian([1, 2], cov=[[5, 4], [4, 5]]).mc.eigenmodes(n_samples=201)
        >>> modes.eigenvalue.values.round(9), modes.eigenvalue_error.values.round(9)
        (array([9., 1.]), array([0.9, 0.1]))
        """
        return decompositions.eigenmodes(
            *(self._obj, dim, method, settings),
            of=of,
            errors=errors,
            n=n,
            bin_size=bin_size,
            n_samples=n_samples,
            rng=rng,
        )

    def systematics(
        self,
        dim: Dims = None,
        method: str = "scaled",
        *,
        uncorrelated: Any = None,
        **settings: Unpack[Settings],
    ) -> Labelled:
        """Artificial correlated systematics that add up to `cov`, along ``systematic``.

        Each is an eigenvector times the root of its eigenvalue, the largest first. They can be
        given to `xf.gaussian` as ``additive``, or divided by the values as ``multiplicative``.

        Parameters
        ----------
        dim, method
            As in `cov`.
        uncorrelated : number or DataArray, optional
            Uncorrelated errors, whose squares are taken off the diagonal first.

        Examples
        --------
        >>> import xcorrfit as xf
        >>> data = xf.gaussian([1, 2], cov=[[5, 4], [4, 5]])
        >>> data.mc.systematics(uncorrelated=1).sel(systematic=0).values.round(9)
        array([2., 2.])
        """
        return decompositions.systematics(self._obj, dim, uncorrelated, method, settings)

    def compare(
        self,
        theory: Any,
        t0: Any = None,
        exclude: Any = None,
        *,
        dim: Dims = None,
        **settings: Unpack[Settings],
    ) -> xr.Dataset:
        """The correlated χ² of the data against a theory, with no fit.

        Parameters
        ----------
        theory : number, array, DataArray or Dataset
            The predictions, matched by label. Their own errors count, and their further
            dimensions (also ``sample``) are a batch. A NaN here or in the data drops the point.
        t0 : True or like `theory`, optional
            Multiplicative systematics are relative to these values instead of the data. True
            stands for `theory`.
        exclude : boolean array, or mapping from dimension to labels, optional
            Points whose residuals are set to zero, while they stay in the covariance.
        dim : str or sequence of str, optional
            The dimensions of the points; by default all but the ensemble. The variables of a
            Dataset are compared one by one, unless `dim` includes ``"variable"``.

        Returns
        -------
        Dataset
            ``chi2``, ``dof``, ``p_value`` and ``penalty`` (the part of χ² from the nuisance
            parameters); ``nuisance`` and ``nuisance_error`` along ``systematic``; and by point
            ``systematic_shift``, ``shifted_theory`` and ``pull``, which is data − shifted theory
            in units of the error without the systematics.

        Notes
        -----
        The p-value is exact for Gaussian inputs and for independent Gaussian samples (``S=0``).
        For chains it allows approximately for the autocorrelation of each eigenmode and for the
        noise of the covariance, and a `PValueWarning` says when that is not enough.

        Examples
        --------
        >>> import xcorrfit as xf
        >>> result = xf.gaussian([3, 3], 1, additive={"offset": 1}).mc.compare(0)
        >>> round(float(result.chi2), 9), round(float(result.nuisance.sel(systematic="offset")), 9)
        (6.0, 2.0)
        """
        return comparison.compare(self._obj, theory, t0, exclude, dim, settings)
