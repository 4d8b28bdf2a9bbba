"""The plots that the panel offers."""

from __future__ import annotations

import io
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xcorrfit._display import marks
from xcorrfit._display.canvas import matplotlib
from xcorrfit._display.panel.session import Session
from xcorrfit._errors import DataError, listing, suggestion
from xcorrfit._fitting import stored
from xcorrfit._observable.settings import SETTING_NAMES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SCALES = ("automatic", "linear", "log")
DOTS_PER_INCH = 150


def _settings(session: Session) -> dict[str, Any]:
    keywords = session.call.keywords if session.call else {}
    return {key: part.value for key, part in keywords.items() if key in SETTING_NAMES}


def _data(session: Session, **options: Any) -> None:
    assert session.data is not None
    session.data.value.mc.plot.errorbar(**options, **_settings(session))
    for ax in () if "yscale" in options else options["fig"].axes:
        values = np.array([y for bars in ax.containers for y in bars[0].get_ydata()], float)
        if not (values <= 0).any():
            marks.choose_scale(ax, values, np.zeros_like(values))


def _curve(session: Session, fit: xr.Dataset, **options: Any) -> None:
    assert session.call is not None
    model = session.call.model.value
    models = model.values() if isinstance(model, Mapping) else [model]
    fit.mc.plot.fit(model=model if all(map(callable, models)) else None, **options)


def _start(session: Session, **options: Any) -> None:
    """All parameters are fixed at their start, which gives χ² there even if the fit fails."""
    call, fit = session.call, session.fit
    assert call is not None
    values: Any
    if fit is not None:
        values = stored.params(fit.assign(value=fit["start"]), with_errors=False)
    else:
        given = (call.keywords[key].value for key in ("p0", "fixed") if key in call.keywords)
        values = {name: value for own in given for name, value in own.items()}
        if missing := [name for name in session.names if name not in values]:
            raise DataError(f"Type a start value for {listing(missing)}.")
    unwanted = dict.fromkeys(("p0", "priors", "bounds", "penalty", "resample"))
    _curve(session, call.run(fixed=values, **unwanted), residuals=False, **options)
    without = " (χ² of the data alone)" * bool({"priors", "penalty"} & call.keywords.keys())
    options["fig"].suptitle(f"At the start values{without}", fontsize="medium")


def _kind(name: str, with_data: bool = False) -> Callable[..., None]:
    def draw(session: Session, **options: Any) -> None:
        call, fit = session.current()
        if with_data:
            options |= _settings(session) | {"data": call.data.value}
        getattr(fit.mc.plot, name)(**options)

    return draw


def _resampled(session: Session, **options: Any) -> None:
    if "resampled" not in session.current()[1]:
        raise DataError("This fit has no resamples. Press Resample.")
    _kind("resampled")(session, **options)


# What each plot needs of the session, and what draws it.
PLOTS: dict[str, tuple[str, Callable[..., None]]] = {
    "fit": ("fit", lambda session, **options: _curve(session, session.fit, **options)),
    "data": ("data", _data),
    "start values": ("call", _start),
    "effective mass": ("fit", _kind("effective_mass", with_data=True)),
    "chi2 distribution": ("fit", _kind("chi2")),
    "expected chi2": ("fit", _kind("chi2_expected")),
    "eigenvalues": ("fit", _kind("eigenvalues", with_data=True)),
    "parameter correlations": ("fit", _kind("corr")),
    "parameter autocorrelation": ("fit", _kind("autocorrelation")),
    "scan": ("fit", _kind("scan")),
    "resamples": ("fit", _resampled),
}
SCALED = ("fit", "data", "start values")


def figure_of(session: Session) -> Figure | None:
    """The chosen plot, unknown to pyplot; None while the entries do not allow it."""
    setup = session.setup
    for choice, known in ((setup.plot, PLOTS), (setup.scale, SCALES)):
        if choice not in known:
            raise DataError(f"{choice!r} is unknown. {suggestion(choice, known)}")
    needs, draw = PLOTS[setup.plot]
    if getattr(session, needs) is None:
        return None
    figure = matplotlib("figure").Figure()
    scaled = setup.plot in SCALED and setup.scale != "automatic"
    draw(session, fig=figure, **{"yscale": setup.scale} if scaled else {})
    return figure


def png_of(session: Session) -> bytes:
    image = io.BytesIO()
    if (figure := figure_of(session)) is not None:
        figure.savefig(image, format="png", dpi=DOTS_PER_INCH)
    return image.getvalue()
