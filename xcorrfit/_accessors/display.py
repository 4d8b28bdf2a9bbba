"""Reports, plots and the notebook panel."""

from __future__ import annotations

from xcorrfit._accessors.base import Methods
from xcorrfit._accessors.plots import Plots
from xcorrfit._display import Report, fit_report
from xcorrfit._statistics.roles import T_Xarray


class DisplayMethods(Methods[T_Xarray]):
    """Reports, plots and the notebook panel."""

    def report(self, *, max_rows: int | None = 30) -> Report:
        """A fit for people to read: aligned text when printed, and HTML in a notebook.

        Parameters
        ----------
        max_rows : int or None
            A batch is a table with a row for each fit. A longer one shows its first and last
            rows, and the warnings of all.

        Examples
        --------
        >>> import xcorrfit as xf
        >>> fit = xf.simulate.correlator(rng=1).mc.fit("A*exp(-E*t)", where="t >= 10")
        >>> fit.mc.report()
        Fit of correlator
        ...
        E          0.4003(17)
        ...
        """
        return fit_report.report(self._obj, max_rows)

    @property
    def plot(self) -> Plots[T_Xarray]:
        """Plots: call it for values with error bars, or for a fit; its methods are further kinds.

        Examples
        --------
        >>> import matplotlib.pyplot as plt, xcorrfit as xf
        >>> xf.simulate.correlator(rng=1).mc.fit("A*exp(-E*t)", where="t >= 10").mc.plot().shape
        (2,)
        >>> plt.close()
        """
        return Plots(self._obj)
