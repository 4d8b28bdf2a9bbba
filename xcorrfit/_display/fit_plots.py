"""The data of a fit with its model, over a panel of residuals."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xcorrfit._display import marks
from xcorrfit._display.canvas import Kind, Pen, draw, split_options
from xcorrfit._display.curves import Curve, Series, series_of
from xcorrfit._display.slices import chi2_text, p_text, place_text
from xcorrfit._display.text import axis_label, escaped
from xcorrfit._fitting import stored

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEAST_REACH = 2.6  # of the panel of residuals, in standard errors
_ROUNDING = 1e-6  # a χ² below this belongs to a curve through all points


def p_formula(p_value: float) -> str:
    return f"$p$ = {p_text(p_value)}".replace("= <", "< ")


def quality_text(fit: xr.Dataset) -> str:
    """χ², its expectation and the p-value of one fit, for a legend."""
    chi2, expected, p_value = (float(fit[name]) for name in ("chi2", "chi2_expected", "p_value"))
    if np.isnan(chi2):
        return escaped(f"failed: {fit['status'].item()}")
    if expected == 0:
        missed = rf"$\chi^2$ = {chi2_text(chi2)}, " if chi2 > _ROUNDING else ""
        return f"{missed}no degrees of freedom"
    ratio = f"{chi2_text(chi2)}/{chi2_text(expected)}"
    text = rf"$\chi^2/\langle\chi^2\rangle$ = {ratio}"
    return text if np.isnan(p_value) else f"{text}, {p_formula(p_value)}"


def data_points(
    pen: Pen, x: np.ndarray, y: Any, error: Any, used: Any, x_error: Any = None
) -> None:
    """The fitted points in colour, and the others in grey."""
    for chosen, look, text in ((used, {}, pen.name), (~used & np.isfinite(y), marks.EXCLUDED, "")):
        if chosen.any():
            across = None if x_error is None else x_error[chosen]
            drawn = marks.points(
                pen.ax, x[chosen], y[chosen], error[chosen], pen.style | look, across
            )
            pen.explain(drawn, text)


def residual_points(pen: Pen, x: np.ndarray, pulls: np.ndarray, used: np.ndarray) -> None:
    look: dict[str, Any] = {k: v for k, v in pen.style.items() if k != "capsize"}
    look["linestyle"] = "none"
    look.setdefault("markersize", 3.5 if len(x) <= 100 else 2)
    look.setdefault("markeredgewidth", 0.9)
    for chosen, own, name in ((used, {}, "fitted"), (~used, marks.EXCLUDED, "excluded")):
        pen.axes[1].plot(x[chosen], marks.finite(pulls[chosen]), gid=name, **(look | own))


def finish_residuals(axes: Sequence[Axes], label: str) -> None:
    """Scale to the fitted points; an arrow at the edge stands for each other one beyond it."""
    top, ax = axes
    lines = {name: [a for a in ax.lines if a.get_gid() == name] for name in ("fitted", "excluded")}
    pulls = np.concatenate([[0], *(np.asarray(line.get_ydata()) for line in lines["fitted"])])
    reach = max(_LEAST_REACH, 1.25 * np.nanmax(np.abs(pulls)))
    marks.unit_band(ax)
    ax.set(ylim=(-reach, reach), ylabel=label, xlabel=top.get_xlabel())
    top.set_xlabel("")
    for line in lines["excluded"]:
        marks.beyond(ax, *map(np.asarray, line.get_data()))


def _model(pen: Pen, series: Series, x: np.ndarray, curve: Curve, color: Any) -> Any:
    """The curve: full over the fitted range, and dashed beyond it."""
    used = series.fitted
    if curve.x is None:
        # Points that differ in more than x are not joined, since no curve runs through them.
        look = {"color": color, "marker": "_", "markersize": 11, "markeredgewidth": 1.3}
        bars = {"elinewidth": 8, "capsize": 0, "ecolor": (color, 0.25), "zorder": 2}
        return marks.points(pen.ax, x, curve.y, curve.error, look | bars)
    inside = np.zeros(len(curve.x), bool)
    if used.any():
        inside = (x[used].min() <= curve.x) & (curve.x <= x[used].max())
    if not inside.all():
        edge = np.convolve(~inside, [1, 1, 1], "same") > 0
        outer = np.where(edge, curve.y, np.nan)
        pen.ax.plot(curve.x, outer, color=color, linewidth=0.8, linestyle="--", alpha=0.7)
        marks.shade(pen.ax, curve.x, outer, curve.error, color, 0.12)
    return marks.band(pen.ax, curve.x[inside], curve.y[inside], curve.error[inside], color)


def _one(pen: Pen, series: Series, *, model: Any, start: bool, options: Mapping[str, Any]) -> None:
    table, x = series.table, marks.positions(pen.ax, series.x)
    y, error = table["data"].values, table["data_error"].values
    data_points(pen, x, y, error, series.fitted, series.x_error)
    pen.set_ylabel(axis_label(table["data"].rename(series.described["name"])))
    curve = series.curve(model, start, options.get("xscale") == "log", options.get("xlim", ()))
    color = "0.1" if start and pen.count == 1 else pen.accent
    handle = _model(pen, series, x, curve, color)
    text = "start values" if start else quality_text(series.fit)
    if (hue := options.get("hue")) in series.fit_name:
        text = f"{escaped(place_text(series.fit_name, [hue]))}: {text}"
        pen.legend.pop(pen.name, None)
    elif pen.count > 1:
        handle = marks.blank()
    pen.legend.pop(text, None)  # it stands last
    pen.explain(handle, text)
    if len(pen.axes) > 1:
        at_points = curve.y if curve.x is None else np.interp(x, curve.x, curve.y)
        best = table["best_fit"].values if model is None and not start else at_points
        if series.x_error is not None and curve.x is not None:
            slope = np.interp(x, curve.x, np.gradient(curve.y, curve.x))
            error = np.hypot(error, slope * series.x_error)
        with np.errstate(divide="ignore", invalid="ignore"):
            residual_points(pen, x, (y - best) / error, series.fitted)


def scale_to_data(ax: Axes, y: np.ndarray, error: np.ndarray, options: Mapping[str, Any]) -> None:
    """A model that runs away outside the fitted range must not squeeze the data."""
    if "yscale" in options:
        ax.set_yscale(options["yscale"])
    else:
        marks.choose_scale(ax, y, error)
    low = y - error
    marks.limit(ax, np.where(low < 0.1 * y, y, low) if ax.get_yscale() == "log" else low, y + error)


def column(found: Sequence[Series], name: str) -> np.ndarray:
    return np.concatenate([series.table[name].values for series in found]).astype(float)


def _finish(axes: list[Axes], found: list[Series], start: bool, options: Mapping[str, Any]) -> None:
    y, error = column(found, "data"), column(found, "data_error")
    # The model counts where it was fitted, and at its start values wherever it is drawn in full.
    model = [column(found, "best_fit")[column(found, "fitted") == 1]]
    if start:
        solid = [line for line in axes[0].lines if line.get_linestyle() == "-"]
        model = [np.asarray(line.get_ydata(), float) for line in solid]
    scale_to_data(axes[0], y, error, options)
    marks.widen(axes[0], np.concatenate([y, *model]))
    if len(axes) > 1:
        finish_residuals(axes, r"residual / $\sigma$")


def stacked(within: Sequence[Hashable], residuals: bool = True) -> Kind:
    return (
        Kind(within, (3, 1), (5.6, 4.6), True) if residuals else Kind(within, labels_variable=True)
    )


def fit_plot(
    fit: Any, x: Hashable, model: Any, residuals: bool, start: bool, given: Mapping[str, Any]
) -> Any:
    options, _ = split_options(given)
    items, within = series_of(stored.checked_fit(fit, "This plot"), x, options)
    one = partial(_one, model=model, start=start, options=options)
    finish = partial(_finish, start=start, options=options)
    return draw(items, one, stacked(within, residuals), options, finish)
