"""What all groups of accessor methods share."""

from __future__ import annotations

from typing import Generic

from xcorrfit._chunked.loading import loaded
from xcorrfit._statistics.roles import T_Xarray


class Methods(Generic[T_Xarray]):
    """An accessor holds nothing but its object."""

    def __init__(self, obj: T_Xarray) -> None:
        self._lazy: T_Xarray = obj

    @property
    def _obj(self) -> T_Xarray:
        """The data in memory. Methods that can leave chunks to dask take `_lazy` instead."""
        return loaded(self._lazy)
