"""Tools for correlators and other derived observables."""

from __future__ import annotations

from xcorrfit._accessors.base import Methods
from xcorrfit._statistics.roles import T_Xarray


class CorrelatorMethods(Methods[T_Xarray]):
    """Tools for correlators and other derived observables."""
