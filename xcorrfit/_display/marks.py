"""The marks that the kinds of plot share: points with error bars, bands and guides."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xcorrfit._display.canvas import matplotlib
from xcorrfit._display.slices import label_text
from xcorrfit._display.text import axis_label, literal
from xcorrfit._observable.array import value_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

GREY = "0.65"
GUIDE: dict[str, Any] = {"color": "0.35", "linewidth": 0.8, "zorder": 1}
EXCLUDED: dict[str, Any] = {"color": GREY, "markerfacecolor": "none", "zorder": 1.8}
_MANY_POINTS = 100
_LOG_SPAN = 200


def finite(values: Any) -> np.ndarray:
    """`values` with NaN for what cannot be drawn."""
    values = np.asarray(values, dtype=float)
    return np.where(np.isfinite(values), values, np.nan)


def points(
    ax: Axes, x: Any, y: Any, error: Any, style: Mapping[str, Any], x_error: Any = None
) -> Any:
    few = np.size(y) <= _MANY_POINTS
    look = {"linestyle": "none", "markersize": 3.5 if few else 2, "capsize": 2 if few else 0}
    look |= {"elinewidth": 0.9, "markeredgewidth": 0.9, "zorder": 3}
    high, wide = (None if own is None else finite(own) for own in (error, x_error))
    chosen: dict[str, Any] = look | dict(style)
    return ax.errorbar(x, finite(y), high, wide, **chosen)


def shade(ax: Axes, x: Any, y: Any, error: Any, color: Any, alpha: float = 0.25) -> Any:
    y, error = finite(y), finite(error)
    return ax.fill_between(x, y - error, y + error, color=color, alpha=alpha, linewidth=0)


def band(ax: Axes, x: Any, y: Any, error: Any, color: Any, **line: Any) -> tuple[Any, Any]:
    """A curve in its band of one standard error, as one handle for a legend."""
    line.setdefault("linewidth", 1.2)
    (curve,) = ax.plot(x, finite(y), color=color, **line)
    return shade(ax, x, y, error, color), curve


def level(ax: Axes, value: float, error: float, color: Any) -> tuple[Any, Any]:
    """A horizontal band across the axes."""
    error = float(np.nan_to_num(error, posinf=0))
    span = ax.axhspan(value - error, value + error, color=color, alpha=0.2, linewidth=0)
    return span, ax.axhline(value, color=color, linewidth=1)


def unit_band(ax: Axes) -> None:
    """Zero, and one standard deviation around it."""
    ax.axhspan(-1, 1, color="0.92", linewidth=0, zorder=0)
    ax.axhline(0, **GUIDE)


def blank() -> Any:
    """The handle of an entry of a legend that is only text."""
    return matplotlib("lines").Line2D([], [], linestyle="none")


def is_number(array: xr.DataArray) -> bool:
    return array.dtype.kind in "iuf"


def positions(ax: Axes, x: xr.DataArray) -> np.ndarray:
    """Where the labels `x` lie on the horizontal axis, which this labels too."""
    ax.set_xlabel(axis_label(x))
    values = np.asarray(value_of(x.data) if is_number(x) else x.values)
    if x.dtype.kind in "iu":
        whole_ticks(ax)
    if is_number(x) or x.dtype.kind == "M":
        return values
    names = [literal(label_text(value)) for value in values]
    ax.xaxis.update_units(names)
    if sum(map(len, names)) > 40:
        ax.tick_params(axis="x", labelrotation=90)
    return np.asarray(ax.xaxis.convert_units(names), dtype=float)


def whole_ticks(ax: Axes) -> None:
    if ax.get_xscale() == "linear":
        locator = matplotlib("ticker").MaxNLocator
        ax.xaxis.set_major_locator(
            locator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
        )


def limit(ax: Axes, low: Any, high: Any, margin: float = 0.06) -> None:
    """Set the vertical limits to hold these numbers, whatever else is drawn."""
    ends = np.concatenate([np.ravel(low), np.ravel(high)])
    ends = ends[np.isfinite(ends) & ((ends > 0) | (ax.get_yscale() != "log"))]
    if ends.size and np.ptp(ends) > 0:
        scale = ax.yaxis.get_transform()
        bottom, top = scale.transform(np.array([ends.min(), ends.max()]))
        room = margin * (top - bottom)
        ax.set_ylim(*scale.inverted().transform(np.array([bottom - room, top + room])))


def widen(ax: Axes, values: np.ndarray) -> None:
    low, high = ax.get_ylim()
    if ((values < low) | (values > high)).any():
        limit(ax, [low, high], values, 0.02)


def beyond(ax: Axes, x: np.ndarray, y: np.ndarray, color: Any = GREY) -> None:
    """An arrow at the edge for each point outside the vertical limits."""
    low, high = ax.get_ylim()
    for outside, edge, marker in ((y > high, 1, r"$\uparrow$"), (y < low, 0, r"$\downarrow$")):
        if outside.any():
            shift = matplotlib("transforms").ScaledTranslation(
                0, (0.5 - edge) * 0.13, ax.figure.dpi_scale_trans
            )
            look = {"color": color, "markersize": 6, "markeredgewidth": 0.3, "linestyle": "none"}
            (line,) = ax.plot(x[outside], np.full(outside.sum(), edge), marker=marker, **look)
            line.set(transform=ax.get_xaxis_transform() + shift, gid="beyond")


def choose_scale(ax: Axes, values: np.ndarray, errors: np.ndarray) -> None:
    """Logarithmic if the values that differ from zero span orders of magnitude."""
    clear = values[np.abs(values) > 2 * errors]
    if clear.size < 3 or np.abs(clear).max() < _LOG_SPAN * np.abs(clear).min():
        return
    if (clear > 0).all():
        ax.set_yscale("log")
    elif np.abs(clear).max() > _LOG_SPAN**0.5 * np.median(np.abs(clear)):
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(np.abs(clear).min())))
