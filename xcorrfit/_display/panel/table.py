"""The widgets of the table of parameters."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import ipywidgets as widgets

from xcorrfit._display.panel import markup
from xcorrfit._display.panel.session import Session
from xcorrfit._display.panel.setup import COLUMNS

_HEADINGS = {"p0": "start", "priors": "prior", "fixed": "fixed", "bounds": "bounds"}
_HINTS = {
    "p0": "a number; if empty, from the prior or the data",
    "priors": "0.5(2) or 0.5 +- 0.2",
    "fixed": "a number, or 0.41(2) with an error that propagates",
    "bounds": "LOW:HIGH, such as 0:1 or 0:",
}
_RESULTS = {"error": "result", "resampled_error": "resampled"}
_WIDTHS = "max-content minmax(64px,3fr) minmax(92px,4fr) minmax(48px,2fr) minmax(48px,2fr)"


def _label(text: str = "", kind: str = "cell") -> Any:
    return widgets.HTML(markup.text(text, kind), layout={"margin": "2px 6px"})


class ParameterTable:
    """A row keeps its widgets for good, so that the cursor stays where it is during a fit."""

    def __init__(self, edited: Callable[[str, str, str], None]) -> None:
        self._edited = edited
        self.cells: dict[tuple[str, str], Any] = {}
        self._names: dict[str, Any] = {}
        self.results: dict[tuple[str, str], Any] = {}
        self._headings = {k: _label(v, "faint") for k, v in (_HEADINGS | _RESULTS).items()}
        self._corner = _label()
        self.box = widgets.GridBox(layout={"max_height": "420px", "overflow": "auto"})

    def _add_row(self, name: str) -> None:
        self._names[name] = _label(name)
        for column in COLUMNS:
            cell = widgets.Text(continuous_update=False, layout={"width": "auto"})
            cell.tooltip = f"{COLUMNS[column]}: {_HINTS[column]}"
            cell.observe(lambda change, key=column: self._edited(name, key, change.new), "value")
            self.cells[name, column] = cell
        self.results |= {(name, key): _label() for key in _RESULTS}

    def show_entries(self, session: Session) -> None:
        for name in session.names:
            if name not in self._names:
                self._add_row(name)
            for column in COLUMNS:
                cell = self.cells[name, column]
                cell.value = session.setup.cell(name, column)
                cell.disabled = column != "fixed" and bool(session.setup.cell(name, "fixed"))

    def show_results(self, session: Session) -> None:
        found = {key: markup.results(session.fit, key) for key in _RESULTS}
        shown = [key for key in _RESULTS if key == "error" or found[key]]
        starts = markup.by_parameter(session.fit, "start")
        for (name, key), label in self.results.items():
            label.value = found[key].get(name, "")
            self.cells[name, "p0"].placeholder = f"{starts[name]:.4g}" if name in starts else ""
        children = [self._corner, *(self._headings[key] for key in (*COLUMNS, *shown))]
        for name in session.names:
            children += [self._names[name], *(self.cells[name, column] for column in COLUMNS)]
            children += [self.results[name, key] for key in shown]
        self.box.children = children
        self.box.layout.grid_template_columns = _WIDTHS + " minmax(90px,max-content)" * len(shown)
