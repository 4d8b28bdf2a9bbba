"""The widgets of the panel. They show a `Session`, and pass each edit and click on to it."""

from __future__ import annotations

import contextlib
import dataclasses
import threading
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import ipywidgets as widgets

from xcorrfit._display.fit_report import report
from xcorrfit._display.panel import markup, pictures
from xcorrfit._display.panel.reading import LABELS
from xcorrfit._display.panel.session import SCHEMES, Messages, Session
from xcorrfit._display.panel.setup import RESAMPLING, Setup
from xcorrfit._display.panel.sources import FILE_BOOTSTRAP
from xcorrfit._display.panel.table import ParameterTable
from xcorrfit._errors import DataError

_PLACEHOLDERS = {
    "model": "A*exp(-E*t)",
    "where": "all points; or such as 8 <= t <= 24",
    "weights": "uncorrelated",
    "more_priors": "on formulas, such as log(dE): -1.0(5); E1 - E0: 0.4(2)",
    "penalty": "a further term of χ², such as ((E - 0.4)/0.01)**2",
    "options": "keywords of fit, such as S=0, hessian='gauss-newton', max_iterations=5000",
}
_EXAMPLES = {
    "model": (
        *("A*exp(-E*t)", "two_point(2)", "two_point(2, period=64)", "two_point(2, oscillating=1)"),
        *("two_point(3, log_energies=True)", "three_point(2, 2)", "polynomial(2, x='t')"),
    ),
    "weights": (
        *("uncorrelated", "correlated", "SVDCut(drop=1)", "SVDCut(ratio=1e-6)"),
        *("SVDCut(below=1e-12)", "SVDFloor(1e-3)", "Shrink()", "Shrink(0.1)", "Modified()"),
        "EigenmodeShift(modes=1, width=1e-4)",
    ),
}
_MORE = ("more_priors", "penalty", "options")
_FIRST_COLUMN = {"description_width": "76px"}
_TIGHT = {"description_width": "initial"}


def _row(*children: Any, **layout: str) -> Any:
    return widgets.HBox(children, layout={"flex_flow": "row wrap", "overflow": "visible"} | layout)


def _grow(least: int) -> dict[str, str]:
    return {"flex": f"1 1 {least}px", "width": "auto", "min_width": "0"}


def _visible(widget: Any, shown: object) -> None:
    widget.layout.display = None if shown else "none"


def _classed(widget: Any, name: str, has: bool = True) -> Any:
    (widget.add_class if has else widget.remove_class)(f"xcorrfit-{name}")
    return widget


class View:
    """`root` is the widget to display."""

    def __init__(self, session: Session) -> None:
        self.session = session
        # Jupyter may run callbacks in a thread of their own, while a cell asks for the result.
        self.lock = threading.RLock()
        self._acting = False
        self._said = Messages()
        self.fields: dict[str, Any] = {}
        self.buttons: dict[str, Any] = {}
        self.table = ParameterTable(self._cell_edited)
        self.title, self.messages, self.quality, self.report, self.code, self.plot_messages = (
            _classed(widgets.HTML(), f"{name}-area")
            for name in ("title", "messages", "quality", "report", "code", "plot")
        )
        self.follow = widgets.Checkbox(
            True, description="on every edit", indent=False, layout={"width": "auto"}
        )
        self.follow.observe(lambda _: self.act(lambda: None), "value")
        self.progress = widgets.IntProgress(layout=_grow(80))
        self.image = widgets.Image(format="png", layout={"width": "100%", "max_width": "760px"})
        self.path = widgets.Text(
            description="File",
            placeholder="setup.json, or a .mbf file to open",
            style=_TIGHT,
            layout=_grow(160),
        )
        self.root = _classed(self._arranged(), "panel")

    def _field(self, key: str, widget: Any) -> Any:
        name = key.removesuffix("_lines")
        widget.observe(lambda change: self._edited(name, change.new), "value")
        self.fields[key] = _classed(widget, key)
        return widget

    def _text(self, key: str, width: int = 0, kind: Any = widgets.Text, **more: Any) -> Any:
        name = key.removesuffix("_lines")
        more = {"style": _TIGHT if width else _FIRST_COLUMN} | more
        widget = kind(
            description=LABELS[name],
            placeholder=_PLACEHOLDERS.get(name, ""),
            continuous_update=False,
            layout={"width": f"{width}px", "margin": "2px 2px 2px 12px"} if width else _grow(230),
            **more,
        )
        return self._field(key, widget)

    def _menu(self, key: str, label: str, options: Sequence[str], **more: Any) -> Any:
        more = {"style": _TIGHT, "layout": {"width": "max-content"}} | more
        return self._field(key, widgets.Dropdown(options=options, description=label, **more))

    def _examples(self, key: str) -> Any:
        """A menu that writes into the entry beside it."""
        menu = widgets.Dropdown(options=_EXAMPLES[key], value=None, layout={"width": "30px"})
        menu.tooltip = "Examples"

        def chosen(change: Any) -> None:
            if change.new is not None:
                menu.value = None
                self._edited(key, change.new)

        menu.observe(chosen, "value")
        return menu

    def _button(self, label: str, action: Callable[[], str | None], hint: str) -> Any:
        button = widgets.Button(description=label, tooltip=hint, layout={"width": "auto"})
        button.on_click(lambda _: self.act(action))
        self.buttons[label] = button
        return button

    def _controls(self) -> Any:
        session, text, button = self.session, self._text, self._button
        fit = button("Fit", session.run, "Fit the entries as they stand")
        fit.button_style, fit.layout.width = "primary", "76px"
        copies = (
            button("Results → start", session.results_to_start, "Start from the results"),
            button("Results → priors", session.results_to_priors, "Centre the priors on them"),
            button("Start → priors", session.start_to_priors, "Centre the priors on the start"),
        )
        checkbox = widgets.Checkbox(description="random priors", indent=False)
        checkbox.layout.width = "auto"
        files = (
            button("Open", self._open, "Open a saved set-up, or a fit file of QMBF"),
            button("Save", self._save, "Save the entries as JSON"),
        )
        left = [
            _row(fit, self.follow),
            self.quality,
            self.table.box,
            _row(*copies, margin="4px 0 12px 0"),
            _row(self._menu("scheme", "", list(SCHEMES)), text("resamples", 140), text("seed", 90)),
            _row(
                button("Resample", self._resample, "Repeat the fit on resampled data"),
                self._field("random_priors", checkbox),
                self.progress,
            ),
            _row(self.path, *files, margin="12px 0 6px 0"),
            self.messages,
        ]
        return widgets.VBox(left, layout=_grow(430) | {"margin": "0 8px 0 0"})

    def _tabs(self) -> Any:
        kinds = self._menu("plot", "", list(pictures.PLOTS))
        plot = _row(kinds, self._menu("scale", "", pictures.SCALES)), self.plot_messages, self.image
        return widgets.Tab(
            [widgets.VBox(plot), self.report, self.code],
            titles=["Plot", "Report", "Python"],
            layout=_grow(430),
        )

    def _arranged(self) -> Any:
        text, examples = self._text, self._examples
        self._more = widgets.Accordion(
            [widgets.VBox([_row(text(key)) for key in _MORE])], layout={"margin": "4px 2px"}
        )
        rows = [
            widgets.HTML(markup.STYLE, layout={"display": "none"}),
            self.title,
            _row(text("model"), text("model_lines", kind=widgets.Textarea), examples("model")),
            _row(text("where"), text("weights"), examples("weights"), text("bin_size", 120)),
            self._more,
            _row(self._controls(), self._tabs()),
        ]
        return widgets.VBox(rows)

    def _edited(self, key: str, value: Any) -> None:
        with self.lock:
            if self._acting:
                return
            if key in (*RESAMPLING, "plot", "scale"):
                self.session.choose(**{key: value})
                self._said = Messages()
                with self._quietly():
                    self._show_entries()
                    self._show_messages()
                    if key not in RESAMPLING:
                        self._show_plot()
            else:
                self._change(dataclasses.replace(self.session.setup, **{key: value}))

    def _cell_edited(self, name: str, column: str, text: str) -> None:
        with self.lock:
            if not self._acting:
                self._change(self.session.setup.with_cells(column, {name: text}))

    def _change(self, setup: Setup) -> None:
        self.act(partial(self.session.change, setup))

    def _resample(self) -> None:
        def advance(done: int, total: int) -> None:
            self.progress.max, self.progress.value = total, done

        self.progress.value, self.progress.layout.visibility = 0, "visible"
        self.session.resample(advance)
        if self.session.fit is not None:
            self.session.choose(plot="resamples")

    def _file(self) -> str:
        if not (path := self.path.value.strip()):
            raise DataError("Type the name of a file first.")
        return path

    def _open(self) -> None:
        self.session.load(self._file())

    def _save(self) -> str:
        self.session.save(path := self._file())
        return f"Saved the set-up as {path}."

    @contextlib.contextmanager
    def _quietly(self) -> Iterator[None]:
        """Values that are set meanwhile are not the user's edits."""
        self._acting = True
        try:
            yield
        finally:
            self._acting = False

    def act(self, action: Callable[[], str | None]) -> None:
        """Do something to the session, fit if that is due, and show the outcome."""
        session = self.session
        with self.lock, self._quietly():
            before = session.fit, session.call, session.setup.plot
            self.quality.value = markup.text("Working…", "faint")
            self._dim(True)
            self._said = said = Messages()
            with said.collecting():
                said.note = action() or ""
            if self.follow.value and session.fit is None and not session.messages.error:
                session.run()
            if session.setup.plot == "resamples" and "resampled" not in (session.fit or ()):
                session.choose(plot="fit")
            with said.collecting():
                self._show_entries()
                self._show_results()
            self._show_messages()
            after = session.fit, session.call, session.setup.plot
            if session.fit is None or any(a is not b for a, b in zip(before, after, strict=True)):
                self._show_plot()
            self.progress.layout.visibility = "hidden"
            self._dim(False)

    def _dim(self, stale: bool) -> None:
        for widget in (self.image, self.report, self.code, *self.table.results.values()):
            _classed(widget, "stale", stale)

    def _show_entries(self) -> None:
        session, fields = self.session, self.fields
        setup, source = session.setup, session.source
        data = source.data if session.data is None else session.data.value
        self.title.value = markup.title(source.title, data)
        schemes = tuple(name for name in SCHEMES if name != FILE_BOOTSTRAP or source.path)
        if fields["scheme"].options != schemes:
            fields["scheme"].options = schemes
        for key, widget in fields.items():
            value = getattr(setup, key.removesuffix("_lines"))
            widget.value = value if value in getattr(widget, "options", [value]) else None
        # Enter ends the edit of a single line, so the larger box serves only for joint fits.
        lines = setup.model.count("\n") + 1
        joint = lines > 1 or len(getattr(source.data, "data_vars", ())) > 1
        fields["model_lines"].rows = min(max(lines, 2), 8)
        _visible(fields["model_lines"], joint)
        _visible(fields["model"], not joint)
        _visible(fields["scale"], setup.plot in pictures.SCALED)
        wanted = SCHEMES.get(setup.scheme, ("", ()))[1]
        for key, keyword in (("resamples", "n"), ("seed", "rng"), ("random_priors",) * 2):
            fields[key].disabled = keyword not in wanted
        used = [LABELS[key].lower() for key in _MORE if getattr(setup, key).strip()]
        in_use = f" (in use: {', '.join(used)})" * bool(used)
        self._more.titles = [f"Priors on formulas, penalty and options{in_use}"]
        self.table.show_entries(session)

    def _show_results(self) -> None:
        session = self.session
        self.report.value = self.code.value = ""
        self.table.show_results(session)
        for label in ("Results → start", "Results → priors"):
            self.buttons[label].disabled = session.fit is None
        if session.call is None or session.fit is None:
            advice = "See the message below." if session.messages.error else "Press Fit."
            self.quality.value = markup.text(f"No result. {advice}")
            return
        self.quality.value = markup.quality(session.fit)
        self.report.value = report(session.fit)._repr_html_()
        self.code.value = markup.text(session.call.code(), "code")

    def _show_messages(self) -> None:
        found = self._said, self.session.messages
        self.messages.value = markup.messages(*found)
        places = {own.place for own in found}
        for place, widget in self.table.cells.items():
            _classed(widget, "bad", place in places)
        for key, widget in self.fields.items():
            _classed(widget, "bad", key.removesuffix("_lines") in places)
        if places.intersection(_MORE):
            self._more.selected_index = 0

    def _show_plot(self) -> None:
        said, image = Messages(), b""
        with said.collecting():
            image = pictures.png_of(self.session)
        said.warnings = [
            text for text in said.warnings if text not in self.session.messages.warnings
        ]
        self.image.value, self.plot_messages.value = image, markup.messages(said)
        _visible(self.image, image)
