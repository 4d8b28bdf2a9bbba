"""Decompositions of the covariance, and comparisons with theory."""

from __future__ import annotations

from xcorrfit._accessors.base import Methods
from xcorrfit._statistics.roles import T_Xarray


class DecompositionMethods(Methods[T_Xarray]):
    """Decompositions of the covariance, and comparisons with theory."""
