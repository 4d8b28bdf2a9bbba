"""The notebook panel.

A `Setup` holds the entries as text, a `Session` fits them, and a `View` shows it in widgets. Only
the view imports ipywidgets.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import xarray as xr

from xcorrfit._display.panel.session import Session
from xcorrfit._display.panel.setup import Setup
from xcorrfit._display.panel.sources import Source
from xcorrfit._display.panel.writing import setup_of
from xcorrfit._errors import DataError
from xcorrfit._io.optional import require
from xcorrfit._io.text import PathLike
from xcorrfit._statistics.roles import Labelled


class Panel:
    """Interactive fitting in a notebook, from ``.mc.explore`` or `xf.explore`."""

    def __init__(self, session: Session) -> None:
        for module in ("ipywidgets", "matplotlib"):
            require(module, "The panel", "notebook")
        from xcorrfit._display.panel.view import View

        self._session, self._view = session, View(session)
        self._view.act(session.run)

    @property
    def result(self) -> xr.Dataset:
        """The fit that the panel shows. While it shows none, this raises with the reason.

        Examples
        --------
        >>> import xcorrfit as xf
        >>> panel = xf.simulate.correlator(rng=1).mc.explore("A*exp(-E*t)", where="t >= 10")
        >>> int(panel.result.dof)
        20
        """
        with self._view.lock:
            return self._session.current()[1].copy(deep=True)

    @property
    def code(self) -> str:
        """The line of Python that makes `result`; ``data`` is the object that is explored.

        Examples
        --------
        >>> import xcorrfit as xf
        >>> panel = xf.simulate.correlator(rng=1).mc.explore("A*exp(-E*t)", where="t >= 10")
        >>> print(panel.code)
        fit = data.mc.fit('A*exp(-E*t)', where='t >= 10', weights='uncorrelated')
        """
        with self._view.lock:
            return self._session.current()[0].code()

    def save(self, path: PathLike) -> None:
        """Write the entries as JSON, atomically. The data and the result are not among them.

        An existing file is replaced only if it is such a set-up too.

        Examples
        --------
        >>> import tempfile, xcorrfit as xf
        >>> panel = xf.simulate.correlator(rng=1).mc.explore("A*exp(-E*t)", where="t >= 10")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     panel.save(f"{folder}/setup.json")
        """
        with self._view.lock:
            self._session.save(path)

    def load(self, path: PathLike) -> None:
        """Take the entries from a saved set-up, or the entries and the data from a ``.mbf`` file.

        Examples
        --------
        >>> import tempfile, xcorrfit as xf
        >>> c = xf.simulate.correlator(rng=1)
        >>> panel = c.mc.explore("A*exp(-E*t)", where="t >= 10")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     c.mc.explore("A*exp(-E*t)", where="t >= 12").save(f"{folder}/setup.json")
        ...     panel.load(f"{folder}/setup.json")
        >>> int(panel.result.dof)
        18
        """
        with self._view.lock:
            self._session.load(path)
            self._view.act(self._session.run)

    def __repr__(self) -> str:
        with self._view.lock:
            try:
                return repr(self._session.current()[1].mc.report())
            except ValueError as error:
                return str(error)

    def _repr_mimebundle_(self, **options: Any) -> dict[str, Any]:
        # A notebook keeps the text for good, so a result there would go stale.
        text = "The fitting panel of xcorrfit; it needs a running notebook with ipywidgets."
        return self._view.root._repr_mimebundle_(**options) | {"text/plain": text}


def session_of(data: Labelled, keywords: Mapping[str, Any], bin_size: int = 1) -> Session:
    if "resample" in keywords:
        raise DataError("explore takes no resample=. Press Resample in the panel.")
    setup, objects = setup_of(keywords, data)
    return Session(Source(data), dataclasses.replace(setup, bin_size=str(bin_size)), objects)


def session_of_file(path: PathLike) -> Session:
    session = Session(None, Setup(), {})
    session.load(path)
    return session
