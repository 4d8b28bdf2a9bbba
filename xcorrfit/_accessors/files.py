"""Saving and converting."""

from __future__ import annotations

from typing import Any

import xarray as xr

from xcorrfit._accessors.base import Methods
from xcorrfit._io import gvar_objects, packing, pyerrors_write, stores
from xcorrfit._io.open import write
from xcorrfit._io.text import PathLike
from xcorrfit._statistics.roles import T_Xarray


class FileMethods(Methods[T_Xarray]):
    """Saving and converting."""

    def pack(self) -> xr.Dataset:
        """These data as a Dataset of plain numbers and text, from which nothing is lost.

        An observable ``x`` becomes its values ``x`` and one record ``x__mc`` of the fluctuations
        of each element. The result can be selected from, concatenated, and written by xarray.

        Returns
        -------
        xarray.Dataset

        See Also
        --------
        unpack, to_netcdf

        Examples
        --------
        >>> import xcorrfit as xf
        >>> list(xf.gaussian("2.0(1)").rename("x").mc.pack())
        ['x', 'x__mc']
        """
        return packing.pack(self._lazy)

    def unpack(self) -> xr.DataArray | xr.Dataset:
        """The data that `pack` was given, correlated with everything that shares their sources.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            Whichever was packed. A Dataset that was never packed comes back as it is.

        Raises
        ------
        FileFormatError
            If the data are damaged, or were packed by a later version of xcorrfit.

        Examples
        --------
        >>> import xcorrfit as xf
        >>> x = xf.gaussian("2.0(1)")
        >>> (x.mc.pack().mc.unpack() - x).mc.error().item()
        0.0
        """
        if isinstance(self._lazy, xr.DataArray):
            raise TypeError("unpack needs the whole packed Dataset, not one of its variables.")
        return packing.unpack(self._lazy)

    def to_netcdf(self, path: PathLike, **options: Any) -> None:
        """Save these data without loss. If the write fails, an older file stays as it was.

        Parameters
        ----------
        path : str or path-like
            The file, which `xcorrfit.open_dataset` reads back.
        **options
            Passed to `xarray.Dataset.to_netcdf`, such as ``engine`` and ``encoding``.

        Examples
        --------
        >>> import tempfile, xcorrfit as xf
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     xf.gaussian("2.0(1)").rename("x").mc.to_netcdf(f"{folder}/x.nc")
        ...     print(xf.open_dataset(f"{folder}/x.nc").x.data)
        2.00(10)
        """
        stores.write_netcdf(self._lazy, path, **options)

    def to_file(self, path: PathLike, format: str | None = None) -> None:
        """Write these data in another format. If the write fails, an older file stays as it was.

        Only netCDF and zarr keep everything. pyerrors' JSON holds observables with their
        correlations, gvar's and QMBF's formats hold samples, and a table holds samples or else
        values with their errors.

        Parameters
        ----------
        path : str or path-like
            The file. Text is gzipped if the name ends in ``.gz``.
        format : str, optional
            ``"netcdf"``, ``"zarr"``, ``"csv"``, ``"tsv"``, ``"table"``, ``"gvar"``, ``"qmbf"``,
            ``"qmbf-binary"``, ``"qmbf-bootstrap"`` or ``"pyerrors"``. By default the suffix of
            `path` decides.

        Examples
        --------
        >>> import pathlib, tempfile, xcorrfit as xf
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     xf.gaussian(2.0, 0.5).rename("x").mc.to_file(f"{folder}/x.csv")
        ...     print(pathlib.Path(folder, "x.csv").read_text())
        x,x_error
        2.0,0.5
        """
        write(self._lazy, path, format)

    def to_pyerrors(self) -> Any:
        """These observables, or the means of these samples, as pyerrors' objects.

        Separate conversions stay correlated. pyerrors takes fluctuations about the mean of each
        replica, so with several replicas its errors differ a little. Settings such as ``S``
        must be given to its ``gamma_method`` again.

        Returns
        -------
        Obs, Corr, numpy.ndarray or dict
            A Corr for data along ``t`` = 0, 1, ..., and for a Dataset a dictionary of its
            variables with errors.

        Examples
        --------
        >>> import pytest, xcorrfit as xf
        >>> _ = pytest.importorskip("pyerrors")
        >>> obs = xf.gaussian("2.0(1)", name="scale").mc.to_pyerrors()
        >>> obs.gamma_method()
        >>> print(obs)
        2.00(10)
        """
        return pyerrors_write.to_pyerrors(self._obj)

    def to_gvar(self) -> Any:
        """These observables, or the means of these samples, as gvar's variables.

        They have the covariance that `cov` gives, also between the variables of a Dataset. Each
        call makes new, independent variables, so convert correlated data in one Dataset.

        Returns
        -------
        GVar, numpy.ndarray or BufferDict
            For a Dataset, a dictionary of its variables with errors.

        Examples
        --------
        >>> import pytest, xarray as xr, xcorrfit as xf
        >>> _ = pytest.importorskip("gvar")
        >>> x = xf.gaussian("2.0(1)")
        >>> g = xr.Dataset({"a": x, "b": 3 * x}).mc.to_gvar()
        >>> print(g["b"] - g["a"])
        4.00(20)
        """
        return gvar_objects.to_gvar(self._obj)
