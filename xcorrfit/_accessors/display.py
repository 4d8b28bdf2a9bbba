"""Reports, plots and the notebook panel."""

from __future__ import annotations

from xcorrfit._accessors.base import Methods
from xcorrfit._statistics.roles import T_Xarray


class DisplayMethods(Methods[T_Xarray]):
    """Reports, plots and the notebook panel."""
