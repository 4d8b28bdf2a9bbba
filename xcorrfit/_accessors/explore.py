"""The notebook panel, which is imported only when one is opened."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from xcorrfit._accessors.base import Methods
from xcorrfit._accessors.fitting import Values
from xcorrfit._io.text import PathLike
from xcorrfit._statistics.roles import T_Xarray

if TYPE_CHECKING:
    from xcorrfit._display.panel import Panel


class ExploreMethods(Methods[T_Xarray]):
    """The notebook panel."""

    def explore(
        self,
        model: Any,
        p0: Values = None,
        *,
        weights: Any = "uncorrelated",
        where: Any = None,
        priors: Values = None,
        fixed: Values = None,
        bounds: Mapping[str, Any] | None = None,
        penalty: Any = None,
        bin_size: int = 1,
        **options: Any,
    ) -> Panel:
        """A panel for a notebook: edit a fit, and see its result, plots and p-value follow.

        It needs the extra ``xcorrfit[notebook]``.

        Parameters
        ----------
        model, p0, weights, where, priors, fixed, bounds, penalty
            The first entries, as in `fit`. One that has no text, such as a function or a
            DataArray, is used as it is and shows as ``<given>``.
        bin_size : int
            The samples are fitted after ``.mc.bin(bin_size)``.
        **options
            Any other keyword of `fit` but `resample`, for which the panel has a button.

        Returns
        -------
        panel
            ``panel.result`` is the fit that it shows, and ``panel.code`` the line of Python that
            makes it. ``panel.save(path)`` and ``panel.load(path)`` keep the entries.

        Examples
        --------
        >>> import xcorrfit as xf
        >>> panel = xf.simulate.correlator(rng=1).mc.explore("A*exp(-E*t)", where="t >= 10")
        >>> round(float(panel.result.value.sel(param="E")), 2)
        0.4
        """
        from xcorrfit._display.panel import Panel, session_of

        texts = {"model": model, "weights": weights, "where": where, "penalty": penalty}
        table = {"p0": p0, "priors": priors, "fixed": fixed, "bounds": bounds}
        return Panel(session_of(self._obj, texts | table | options, bin_size))


def explore(path: PathLike) -> Panel:
    """The panel of ``.mc.explore`` for a fit file of QMBF, with the data that the file names.

    Parameters
    ----------
    path : str or path-like
        A ``.mbf`` file, or a set-up that the panel saved after opening one.

    Examples
    --------
    >>> import contextlib, pathlib, tempfile
    >>> import xcorrfit as xf
    >>> text = "nfunctions 1 nvariables 1 nparameters 2 nconstants 0 currentmodel 1 datafile c.qmbf"
    >>> text += " binsize 20 fitmin_0 12 fitmax_0 16 startval_0 0.5 startval_1 1"
    >>> with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    ...     xf.simulate.correlator(rng=1).mc.to_file("c.qmbf")
    ...     _ = pathlib.Path("c.mbf").write_text(text.replace(" ", "\\n"))
    ...     panel = xf.explore("c.mbf")
    >>> int(panel.result.dof)
    3
    """
    from xcorrfit._display.panel import Panel, session_of_file

    return Panel(session_of_file(path))
