"""Saving and converting."""

from __future__ import annotations

from xcorrfit._accessors.base import Methods
from xcorrfit._statistics.roles import T_Xarray


class FileMethods(Methods[T_Xarray]):
    """Saving and converting."""
