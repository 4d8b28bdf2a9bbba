"""Correlated systematics: the prediction that they shift, and their nuisance parameters."""

from __future__ import annotations

import json
from collections.abc import Hashable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xcorrfit._display import marks
from xcorrfit._display.canvas import Item, Kind, Pen, draw, split_options
from xcorrfit._display.curves import Series, series_of
from xcorrfit._display.fit_plots import (
    column,
    data_points,
    finish_residuals,
    quality_text,
    residual_points,
    scale_to_data,
    stacked,
)
from xcorrfit._display.slices import scalar_place, slices
from xcorrfit._display.text import axis_label
from xcorrfit._errors import DataError
from xcorrfit._fitting import stored
from xcorrfit._observable.records import FORMAT_VERSION
from xcorrfit._statistics import summary
from xcorrfit._statistics.labels import matched

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SYSTEMATIC = "systematic"


def _checked(result: Any) -> xr.Dataset:
    if not isinstance(result, xr.Dataset) or "nuisance" not in result:
        raise DataError(
            "This plot needs the result of .mc.fit, or of .mc.compare on a DataArray, for data "
            "with correlated systematics (additive= or multiplicative= in xf.gaussian)."
        )
    return result


def _as_fit(result: xr.Dataset, data: Any) -> xr.Dataset:
    """A comparison is a fit without parameters, which does not hold its data."""
    if not isinstance(data, xr.DataArray):
        raise DataError("A comparison does not hold its data. Pass them as the first argument.")
    value, error = (
        matched(a, result, "data") for a in (summary.value(data), summary.error(data, {}))
    )
    described = {"name": data.name and str(data.name), "prefix": "", "inputs": [], "components": []}
    specification = {"format": FORMAT_VERSION, "variables": [described], "entries": {}}
    return result.assign(
        data=value,
        data_error=error,
        shifted_fit=result["shifted_theory"],
        best_fit=result["shifted_theory"] - result["systematic_shift"],
        fitted=result["pull"].notnull(),
        chi2_expected=result["dof"],
        status="no χ²",
        specification=json.dumps(specification),
    )


def _shifted(pen: Pen, series: Series, ratio: bool) -> None:
    table, x, used = series.table, marks.positions(pen.ax, series.x), series.fitted
    unit = table["best_fit"].values if ratio else 1.0
    with np.errstate(divide="ignore", invalid="ignore"):
        y, error, best, shifted = (
            table[name].values / unit for name in ("data", "data_error", "best_fit", "shifted_fit")
        )
    pen.name = pen.name or "data"
    data_points(pen, x, y, abs(error), used)
    order = np.argsort(x, kind="stable")
    plain = {"linestyle": "--", "color": pen.color if pen.count > 1 else "0.25"}
    for text, values, look in (
        ("prediction", best, plain),
        ("shifted", shifted, {"color": pen.accent}),
    ):
        (line,) = pen.ax.plot(x[order], values[order], linewidth=1.1, gid=text, **look)
        pen.explain(line, "shifted prediction" if text == "shifted" else text)
    pen.explain(marks.blank(), quality_text(series.fit))
    name = axis_label(table["data"].rename(series.described["name"]))
    pen.set_ylabel("ratio to the prediction" if ratio else name)
    if len(pen.axes) > 1:
        residual_points(pen, x, table["pull"].values, used)


def _finish(axes: list[Axes], found: list[Series], ratio: bool, options: Mapping[str, Any]) -> None:
    if not ratio:
        scale_to_data(axes[0], column(found, "data"), column(found, "data_error"), options)
        marks.widen(axes[0], column(found, "best_fit")[column(found, "fitted") == 1])
    else:
        with np.errstate(divide="ignore", invalid="ignore"):
            y, error = (
                column(found, n) / column(found, "best_fit") for n in ("data", "data_error")
            )
        used = column(found, "fitted") == 1
        marks.limit(axes[0], np.r_[(y - error)[used], 1], (y + error)[used], 0.15)
        for container in axes[0].containers:
            marks.beyond(axes[0], *map(np.asarray, container[0].get_data()))
    if len(axes) > 1:
        finish_residuals(axes, "pull")


def shifted(result: Any, data: Any, x: Hashable, ratio: bool, given: Mapping[str, Any]) -> Any:
    options, result = split_options(given)[0], _checked(result)
    items, within = series_of(
        result if stored.is_fit(result) else _as_fit(result, data), x, options
    )
    finish = partial(_finish, ratio=ratio, options=options)
    kind = stacked(within)._replace(labels_variable=not ratio)
    return draw(items, partial(_shifted, ratio=ratio), kind, options, finish)


def _nuisance(pen: Pen, table: xr.Dataset) -> None:
    x = marks.positions(pen.ax, table[_SYSTEMATIC]) + pen.offset
    drawn = marks.points(
        pen.ax, x, table["nuisance"].values, table["nuisance_error"].values, pen.style
    )
    pen.explain(drawn, pen.name)
    if not pen.number:
        marks.unit_band(pen.ax)
    pen.ax.set(ylabel=r"nuisance parameter [$\sigma$]", xlabel="", xlim=(-0.6, len(x) - 0.4))


def nuisance(result: Any, given: Mapping[str, Any]) -> Any:
    options, table = split_options(given)[0], _checked(result)[["nuisance", "nuisance_error"]]
    table = table if _SYSTEMATIC in table.dims else table.expand_dims(_SYSTEMATIC)
    found = slices(table, [dim for dim in table.dims if dim != _SYSTEMATIC])
    items = [Item({**scalar_place(table), **at}, own) for at, own in found]
    return draw(items, _nuisance, Kind(), options)
