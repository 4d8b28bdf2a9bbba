"""What all groups of accessor methods share."""

from __future__ import annotations

from typing import Generic

from xcorrfit._statistics.roles import T_Xarray


class Methods(Generic[T_Xarray]):
    """xarray caches an accessor on its object, so it holds nothing but that object."""

    def __init__(self, obj: T_Xarray) -> None:
        self._obj: T_Xarray = obj
