"""The accessor of DataArrays and Datasets."""

from __future__ import annotations

from typing import Any

import xarray as xr

from xcorrfit._accessors.correlators import CorrelatorMethods
from xcorrfit._accessors.decompositions import DecompositionMethods
from xcorrfit._accessors.display import DisplayMethods
from xcorrfit._accessors.explore import ExploreMethods
from xcorrfit._accessors.files import FileMethods
from xcorrfit._accessors.fitting import FitMethods
from xcorrfit._accessors.resampling import ResamplingMethods
from xcorrfit._accessors.statistics import StatisticsMethods
from xcorrfit._statistics.roles import T_Xarray


class MCAccessor(
    StatisticsMethods[T_Xarray],
    DecompositionMethods[T_Xarray],
    ResamplingMethods[T_Xarray],
    CorrelatorMethods[T_Xarray],
    FitMethods[T_Xarray],
    DisplayMethods[T_Xarray],
    ExploreMethods[T_Xarray],
    FileMethods[T_Xarray],
):
    """Monte Carlo analysis of samples, observables and fit results: ``obj.mc``."""


class _Uncached:
    """Makes an accessor on each use.

    xarray's own descriptor stores it on the object. That cycle of references keeps the samples
    of every intermediate result in memory until the garbage collector happens to run.
    """

    def __get__(self, obj: Any, owner: type | None = None) -> Any:
        return MCAccessor if obj is None else MCAccessor(obj)


xr.register_dataarray_accessor("mc")(MCAccessor)  # warns if the name is taken
xr.register_dataset_accessor("mc")(MCAccessor)
xr.DataArray.mc = xr.Dataset.mc = _Uncached()  # type: ignore[attr-defined]
