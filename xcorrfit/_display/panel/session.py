"""The state of the panel and all that its buttons do, without any widget."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import xarray as xr

from xcorrfit import resampling
from xcorrfit._display.panel import reading
from xcorrfit._display.panel.reading import Call, Coded, Objects, Place, blaming, integer, literal
from xcorrfit._display.panel.setup import GIVEN, Setup, is_json, read_setup, write_setup
from xcorrfit._display.panel.sources import FILE_BOOTSTRAP, MbfSource, Source
from xcorrfit._display.panel.writing import number_text, prior_text
from xcorrfit._errors import DataError, FitError, XcorrfitError, suggestion
from xcorrfit._io.text import PathLike, quoted
from xcorrfit._observable.notation import read_with_error

# The class of each scheme, and the keywords that it takes from the panel.
SCHEMES = {
    "bootstrap": ("Bootstrap", ("n", "random_priors", "rng")),
    "jackknife": ("Jackknife", ()),
    "parametric": ("Parametric", ("n", "rng")),
    "multifit": ("Multifit", ("random_priors", "rng")),
    FILE_BOOTSTRAP: ("Bootstrap", ("indices", "random_priors", "rng")),
}
_BROAD = 10  # a prior made from nothing is at least this many errors wide


@dataclass
class Messages:
    """What one piece of work had to say. `place` is the entry that the error is about."""

    error: str = ""
    place: Place | None = None
    warnings: list[str] = field(default_factory=list)
    note: str = ""

    @contextlib.contextmanager
    def collecting(self) -> Iterator[None]:
        """A notebook shows nothing that a widget's callback raises or warns, so keep it all."""
        with warnings.catch_warnings(record=True, action="always") as caught:
            for category in (DeprecationWarning, PendingDeprecationWarning, ResourceWarning):
                warnings.simplefilter("ignore", category)
            try:
                yield
            except KeyboardInterrupt:
                self.error = "Interrupted."
            except Exception as error:
                own = isinstance(error, XcorrfitError | OSError)
                self.error = str(error) if own else f"{type(error).__name__}: {error}"
                self.place = getattr(error, "place", None)
        self.warnings = list(dict.fromkeys([*self.warnings, *(str(w.message) for w in caught)]))


def _rounded(value: float, scale: float) -> float:
    """`value` to about a thousandth of `scale`."""
    return round(value, 3 - math.floor(math.log10(scale))) if 0 < scale < math.inf else value


class Session:
    """`fit` is None unless it is the fit of the entries as they stand.

    `call` is there as soon as the entries can be read, even if the fit then fails.
    """

    def __init__(self, source: Source | None, setup: Setup, objects: Objects) -> None:
        self._own = self._source = source
        self.setup, self._objects = setup, objects
        self.names: list[str] = []
        self._forget()

    @property
    def source(self) -> Source:
        assert self._source is not None
        return self._source

    def _forget(self) -> None:
        self.data: Coded | None = None
        self.call: Call | None = None
        self.fit: xr.Dataset | None = None
        self.messages = Messages()

    def change(self, setup: Setup) -> None:
        """Take entries that bear on the fit, and check them."""
        self.setup = setup
        self._forget()
        with self.messages.collecting():
            with blaming("bin_size"):
                self.data = data = self.source.binned(integer(setup.bin_size, 1))
            model = reading.entry(setup.model, "model", self._objects)
            self.names = reading.parameter_names(model.value, data.value, list(setup.parameters))
            keywords = reading.keywords_of(setup, data, self.names, self._objects)
            self.call = Call(data, model, keywords)

    def run(self) -> None:
        """Fit, unless an entry is bad."""
        self.change(self.setup)
        if self.call is not None:
            with self.messages.collecting():
                self.fit = _converged(self.call.run())
            if self.messages.error:  # they would repeat it, or be about a result that is not shown
                self.messages.warnings = []

    def current(self) -> tuple[Call, xr.Dataset]:
        if self.call is None or self.fit is None:
            reason = self.messages.error or "Its entries have changed. Press Fit."
            raise XcorrfitError(f"The panel has no result. {reason}")
        return self.call, self.fit

    def _scheme(self, progress: Callable[[int, int], object]) -> Coded:
        setup = self.setup
        with blaming("scheme"):
            if setup.scheme not in SCHEMES:
                raise DataError(f"{setup.scheme!r} is unknown. {suggestion(setup.scheme, SCHEMES)}")
            name, wanted = SCHEMES[setup.scheme]
            parts = {"indices": self.source.indices()} if "indices" in wanted else {}
        for key, place, least in (("n", "resamples", 2), ("rng", "seed", 0)):
            with blaming(place):
                if key in wanted:
                    parts[key] = literal(integer(getattr(setup, place), least))
        if "random_priors" in wanted:
            parts["random_priors"] = literal(setup.random_priors)
        values = {key: part.value for key, part in parts.items()}
        code = f"xf.resampling.{name}({', '.join(f'{k}={p.code}' for k, p in parts.items())})"
        return Coded(getattr(resampling, name)(**values, progress=progress), code)

    def resample(self, progress: Callable[[int, int], object]) -> None:
        """Replace the fit by one with resamples. If that raises, the fit stays as it was."""
        scheme = self._scheme(progress)
        if self.fit is None:
            self.run()
        if self.call is None or self.fit is None:
            return
        call = self.call._replace(keywords={**self.call.keywords, "resample": scheme})
        said = Messages()
        with said.collecting():
            self.fit, self.call, self.messages = _converged(call.run()), call, said
        if said.error:
            raise FitError(f"The resampling failed. {said.error}")

    def _results(self) -> dict[str, tuple[float, float]]:
        """The value and the error of each free parameter that has a row."""
        fit = self.current()[1]
        if fit["chi2"].size > 1:
            raise DataError(
                f"There are {fit['chi2'].size} fits, but the table has one cell for each "
                "parameter. Explore one of them, with .sel."
            )
        columns = (fit[key].values.reshape(-1).tolist() for key in ("param", "value", "error"))
        return {n: (v, e) for n, v, e in zip(*columns, strict=True) if n in self.names}

    def results_to_start(self) -> str:
        texts = {name: number_text(_rounded(*found)) for name, found in self._results().items()}
        self.change(self.setup.with_cells("p0", texts))
        return ""

    def results_to_priors(self) -> str:
        note = self._centre_priors(self._results())
        return f"{note} Priors centred on a fit to the same data make its p-value too good."

    def start_to_priors(self) -> str:
        starts = {
            name: (reading.entry(text, (name, "p0"), {}).value, 0.0)
            for name in self.names
            if (text := self.setup.cell(name, "p0").strip()) not in ("", GIVEN)
            and not self.setup.cell(name, "fixed")
        }
        if not starts:
            raise DataError("There are no start values to copy. Type some into the table.")
        return self._centre_priors(starts)

    def _centre_priors(self, found: Mapping[str, tuple[float, float]]) -> str:
        """The fitted errors are never taken as widths, which would count the data twice."""
        typed = {name: self.setup.cell(name, "priors").strip() for name in found}
        widths = {}
        for name, text in typed.items():
            with blaming((name, "priors")):
                if text not in ("", GIVEN):
                    widths[name] = read_with_error(text)[1]
        note = "The priors have moved, and kept their widths."
        if not any(typed.values()):
            note = "There were no priors, so these are broad ones. Set their widths."
            for name, (value, error) in found.items():
                width = max(abs(value), _BROAD * error if math.isfinite(error) else 0)
                widths[name] = float(f"{width or 1:.2g}")
        elif not widths:
            raise DataError(f"A prior that is {GIVEN} cannot be moved. Type one in its place.")
        texts = {n: prior_text(_rounded(found[n][0], w), w) for n, w in widths.items()}
        self.change(self.setup.with_cells("priors", texts))
        return note

    def save(self, path: PathLike) -> None:
        write_setup(self.setup, self.source.path, path)

    def load(self, path: PathLike) -> None:
        """Open a saved set-up or a fit file. If that raises, nothing has changed."""
        source: Source | None
        if is_json(path):
            setup, mbf = read_setup(path)
            source = MbfSource(mbf) if mbf else self._own or self._source
        else:
            source = MbfSource(path)
            setup = source.setup()
        if source is None:
            raise DataError(
                f"{quoted(path)} names no data. Open it with data.mc.explore(model).load(path)."
            )
        self._source, self.names = source, []
        self.change(setup)

    def choose(self, **choices: Any) -> None:
        """Take entries on which the present fit does not depend."""
        self.setup = dataclasses.replace(self.setup, **choices)


def _converged(fit: xr.Dataset) -> xr.Dataset:
    if not fit["converged"].any():
        raise FitError(f"The fit failed. {fit['warnings'].values.flat[0]}")
    return fit
