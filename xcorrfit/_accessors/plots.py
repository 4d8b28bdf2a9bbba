"""The kinds of plot: ``obj.mc.plot``."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, Unpack

from xcorrfit._accessors.base import Methods
from xcorrfit._display import fit_plots
from xcorrfit._display.canvas import PlotOptions
from xcorrfit._statistics.roles import T_Xarray


class Plots(Methods[T_Xarray]):
    """Plots of samples, observables and fits."""

    def __call__(self, x: Hashable = None, **options: Unpack[PlotOptions]) -> Any:
        """The data of a fit with its model, over the residuals."""
        return fit_plots.fit_plot(self._obj, x, None, True, False, options)
