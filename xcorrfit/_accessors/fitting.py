"""Fits and their results."""

from __future__ import annotations

from xcorrfit._accessors.base import Methods
from xcorrfit._statistics.roles import T_Xarray


class FitMethods(Methods[T_Xarray]):
    """Fits and their results."""
