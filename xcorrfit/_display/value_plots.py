"""Values with their error bars, and where the errors come from."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xcorrfit._display import marks
from xcorrfit._display.canvas import Item, Kind, Pen, draw, matplotlib, split_options
from xcorrfit._display.curves import grouping, groups
from xcorrfit._display.slices import VARIABLE, scalar_place, slices, variable_place
from xcorrfit._display.text import axis_label, literal
from xcorrfit._errors import DataError, suggestion
from xcorrfit._fitting import stored
from xcorrfit._observable.notation import with_error
from xcorrfit._statistics import summary
from xcorrfit._statistics.roles import Labelled, is_observable, roles_of
from xcorrfit._statistics.samples import variables_of
from xcorrfit._statistics.summary import PART

_MOST_SOURCES = 10
_NAME_WIDTH = 24
_DIGEST = re.compile(r"[- ][0-9a-f]{12}\b")


def with_errors(obj: Labelled) -> dict[Hashable, xr.DataArray]:
    """The variables that have errors; for a fit, its parameters."""
    obj = stored.params(obj) if stored.is_fit(obj) else obj  # type: ignore[arg-type]
    roles = roles_of(obj)
    found = {k: a for k, a in variables_of(obj).items() if is_observable(a) or roles.is_samples(a)}
    if not found:
        raise DataError(
            "There are no errors to draw: these are neither samples nor observables. Name the "
            "Monte Carlo time with .mc.set_dims, or use xarray's own .plot. A summary or a budget "
            "is drawn from its data, with .mc.plot() or .mc.plot.budget()."
        )
    return found


def _roles(options: Mapping[str, Any]) -> list[Hashable]:
    return [options[role] for role in ("hue", "col", "row") if role in options]


def _along(table: xr.Dataset, x: Hashable, options: Mapping[str, Any]) -> Hashable:
    """The dimension of the horizontal axis: by default the longest one with numeric labels."""
    free = [dim for dim in table["value"].dims if dim not in (PART, *_roles(options))]
    if x is not None:
        free = [dim for dim in table[x].dims if dim in free]
        if not free:
            raise DataError(f"x={x!r} has no dimension besides those of hue, col and row.")
    return max(
        reversed(free), key=lambda d: (marks.is_number(table[d]), table.sizes[d]), default=None
    )


def _lines(
    name: Hashable, table: xr.Dataset, x: Hashable, options: Mapping[str, Any]
) -> Iterator[Item[tuple[xr.Dataset, Hashable]]]:
    """Each curve of a variable, with the name of its abscissa; None if it is a single point."""
    dim, fixed = _along(table, x, options), variable_place(name) | scalar_place(table)
    for at, line in slices(table, [other for other in table["value"].dims if other != dim]):
        if dim is None:
            yield Item({**fixed, **at}, (line, None))
            continue
        for group, rows in groups(line, grouping(line, dim, options), dim):
            yield Item({**fixed, **at, **group}, (line.isel({dim: rows}), dim if x is None else x))


def _having(tables: Mapping[Hashable, xr.Dataset], x: Hashable) -> dict[Hashable, xr.Dataset]:
    """The variables that can be drawn against `x`."""
    found = {k: t for k, t in tables.items() if x is None or x in {*t.coords, *t["value"].dims}}
    if not found:
        known = {k: None for t in tables.values() for k in (*t.dims, *t.coords) if t[k].ndim}
        raise DataError(f"x={x!r} is not a coordinate of the means. {suggestion(x, known)}")
    return found


def _value_tables(obj: Labelled, x: Hashable, settings: Mapping) -> dict[Hashable, xr.Dataset]:
    arrays, tables = with_errors(obj), {}
    if isinstance(obj, xr.Dataset):
        obj = obj[list({*arrays, x} & {*obj.data_vars})]
    for name, (array, frame, errors) in summary.analyse(obj, settings).items():
        tables[name] = frame.dataset({"value": errors.value, "error": errors.error})
        tables[name]["value"].attrs, tables[name].attrs = dict(array.attrs), {"name": name}
    if isinstance(obj, xr.Dataset) and x in tables:
        across = tables.pop(x)
        extra = {x: across["value"].variable, f"{x}_error": across["error"].variable}
        tables = {
            k: t.assign_coords(extra) for k, t in tables.items() if {*across.dims} <= {*t.dims}
        }
    return _having({name: tables[name] for name in arrays if name in tables}, x)


def _values(pen: Pen, curve: tuple[xr.Dataset, Hashable]) -> None:
    table, x = curve
    value, error = table["value"].rename(table.attrs["name"]), table["error"]
    across = xr.DataArray([value.name or ""]) if x is None else table[x]
    at = marks.positions(pen.ax, across)
    if across.dtype.kind not in "iufM":  # points at one label stand side by side
        at = at + pen.offset
        pen.ax.set_xmargin(0.15)
    x_error = table[f"{x}_error"].values if f"{x}_error" in table.coords else None
    y, error = np.atleast_1d(value.values, error.values)
    pen.explain(marks.points(pen.ax, at, y, error, pen.style, x_error), pen.name)
    pen.set_ylabel("" if x is None else axis_label(value))


def errorbar(obj: Labelled, x: Hashable, given: Mapping[str, Any]) -> Any:
    options, settings = split_options(given, settings=True)
    obj = stored.params(obj) if stored.is_fit(obj) else obj  # type: ignore[arg-type]
    tables = _value_tables(obj, x, settings)
    items = [item for name, table in tables.items() for item in _lines(name, table, x, options)]
    for item in items:
        if item.data[1] is None and VARIABLE not in _roles(options):  # its name is its abscissa
            item.at = {**item.at, **variable_place(None)}
    taken = (VARIABLE, *_roles(options))
    left = [d for t in tables.values() for d in t.dims if any(d in item.at for item in items)]
    left = [dim for dim in left if dim not in taken]
    hue = [PART] if PART in left else [] if "hue" in options else left[-1:]
    return draw(items, _values, Kind(hue, labels_variable=True, overlay=True), options)


def _shares(table: xr.Dataset) -> tuple[list[str], np.ndarray]:
    """The sources, the largest first, and their percentages; the small ones count as one."""
    shares = 100 * np.nan_to_num(table["fraction"].transpose("source", ...).values)
    shares = shares.reshape(len(shares), -1)
    order = np.argsort(-shares.sum(axis=1), kind="stable")
    order = order[shares[order].any(axis=1)]
    names = [_DIGEST.sub("", str(name)) for name in table["source"].values[order]]
    if len({name.partition(":")[0] for name in names}) == 1:  # the systematics of one input
        names = [name.partition(":")[2] or name for name in names]
    names = [textwrap.fill(name, _NAME_WIDTH) for name in names]
    if len(order) <= _MOST_SOURCES:
        return names, shares[order]
    kept, rest = np.split(order, [_MOST_SOURCES - 1])
    return [*names[: len(kept)], f"{len(rest)} others"], np.vstack(
        [shares[kept], shares[rest].sum(0)]
    )


def _budget(pen: Pen, curve: tuple[xr.Dataset, Hashable], colors: dict[str, Any]) -> None:
    (table, x), ax = curve, pen.ax
    names, shares = _shares(table)
    if x is None:
        bars = ax.barh(range(len(names)), shares[:, 0], 0.7, color=pen.color)
        ax.bar_label(bars, fmt="%.1f", padding=3, fontsize="small")
        ax.set_yticks(range(len(names)), map(literal, names))
        whole = with_error(float(table["value"]), float(np.sqrt((table["error"] ** 2).sum())))
        ax.set_xlabel(f"share of the variance of {whole} [%]")
        ax.set(xlim=(0, 115), ylim=(max(len(names), 1) - 0.3, -0.7))
        return
    at = marks.positions(ax, table[x])
    width = 0.85 * (np.diff(np.unique(at)).min() if len(np.unique(at)) > 1 else 1)
    palette = matplotlib().colormaps["tab20"].colors
    for name, own, top in zip(names, shares, shares.cumsum(axis=0), strict=True):
        color = colors.setdefault(name, [*palette[::2], *palette[1::2]][len(colors) % len(palette)])
        pen.explain(ax.bar(at, own, width, top - own, color=color), literal(name))
    ax.set(ylabel="share of the variance [%]", ylim=(0, 100))


def budget(obj: Labelled, x: Hashable, given: Mapping[str, Any]) -> Any:
    options, settings = split_options(given, settings=True)
    tables = {}
    for name, array in with_errors(obj).items():
        value = summary.real_parts(summary.value(array))
        tables[name] = summary.budget(array, settings).assign(value=value)
    items = [
        i for name, table in _having(tables, x).items() for i in _lines(name, table, x, options)
    ]
    colors: dict[str, Any] = {}
    stacked = any(item.data[1] is not None for item in items)
    kind = Kind(None, size=(7, 3.8) if stacked else (5.6, 3), legend_outside=stacked)
    return draw(items, lambda pen, curve: _budget(pen, curve, colors), kind, options)
