"""Bins and resamples."""

from __future__ import annotations

from xcorrfit._accessors.base import Methods
from xcorrfit._statistics.roles import T_Xarray


class ResamplingMethods(Methods[T_Xarray]):
    """Bins and resamples."""
