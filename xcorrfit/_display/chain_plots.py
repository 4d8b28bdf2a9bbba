"""A Markov chain at work: its history, ρ(t), and τ_int against the window."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xcorrfit._display import marks
from xcorrfit._display.canvas import Item, Kind, Pen, draw, split_options
from xcorrfit._display.slices import Label, Place, scalar_place, slices, variable_place
from xcorrfit._display.text import axis_label
from xcorrfit._display.value_plots import with_errors
from xcorrfit._observable.analysis import Analysis
from xcorrfit._observable.notation import with_error
from xcorrfit._observable.split import Split
from xcorrfit._statistics import autocorrelation as lags
from xcorrfit._statistics import history as histories
from xcorrfit._statistics.labels import Frame
from xcorrfit._statistics.roles import DEFAULT_ENSEMBLE, Labelled, roles_of
from xcorrfit._statistics.samples import observables
from xcorrfit._statistics.summary import PART, real_parts

_TAU = r"$\tau_\mathrm{int}$"
_MOST_LAGS_AS_POINTS = 40


def _on_chains(
    obj: Labelled, ensemble: object, settings: Mapping[str, Any]
) -> list[tuple[Hashable, xr.DataArray, xr.DataArray]]:
    """The variables that depend on a chain, with their real means. If none does, all fail later."""

    def depends(means: xr.DataArray) -> bool:
        bundles = Split(means.data).bundles()
        return any(ensemble is None or bundle.name == str(ensemble) for bundle in bundles)

    found = [(k, a, real_parts(observables(a, settings))) for k, a in with_errors(obj).items()]
    return [own for own in found if depends(own[2])] or found


def _elements(
    name: Hashable, array: xr.DataArray, table: xr.Dataset, along: Hashable, filled: str
) -> Iterator[Item[xr.Dataset]]:
    """The curves that are not empty. A title names the ensemble unless the labels do."""
    fixed = variable_place(name) | scalar_place(array)
    for at, line in slices(table, [dim for dim in table[filled].dims if dim != along]):
        line, source = line.dropna(along, subset=[filled]), str(line["mc_chain"].item())
        place: Place = {**fixed, **at}
        if source != DEFAULT_ENSEMBLE and source not in (label.text for label in place.values()):
            place = {**place, "source": Label(0, source)}
        if line.sizes[along]:
            yield Item(place, line)


def _history(pen: Pen, line: xr.Dataset) -> None:
    values = line["mean"] + line["fluctuation"]
    look: dict[str, Any] = {"linewidth": 0.6, "alpha": 0.85 if pen.count > 1 else 1}
    look |= pen.line_style
    look.setdefault("zorder", 2 + 1 / (1 + values.size))  # short replicas lie on top
    (curve,) = pen.ax.plot(marks.positions(pen.ax, values[values.dims[0]]), values.values, **look)
    pen.explain(curve, pen.name)
    pen.ax.axhline(float(line["mean"]), **marks.GUIDE).set(color="0.1", zorder=3)
    pen.set_ylabel(axis_label(line["fluctuation"].rename(line.attrs["name"])))
    pen.ax.set_xmargin(0.01)


def history(obj: Labelled, ensemble: object, given: Mapping[str, Any]) -> Any:
    options, items, roles = split_options(given)[0], [], roles_of(obj)  # type: ignore[var-annotated]
    for name, array, means in _on_chains(obj, ensemble, {}):
        found = histories.history(array, ensemble)
        own = found.coords.get("source")
        source = (
            own.variable if own is not None and "source" not in means.coords else DEFAULT_ENSEMBLE
        )
        variables = {"mean": (means.dims, means.data.value), "mc_chain": source}
        table = xr.Dataset({"fluctuation": found, **variables}, attrs={"name": name})
        items += _elements(name, array, table, found.dims[-1], "fluctuation")
    kind = Kind([roles.replica], size=(7, 3), labels_variable=True, legend_outside=True)
    return draw(items, _history, kind, options)


def _choices(means: xr.DataArray, ensemble: object) -> xr.Dataset:
    """What the Γ-method chose and found for the chain that is shown of each element."""
    errors = Analysis(means.data)
    names = ("window", "tau", "tau_error", "tau_exp")
    found, chain = np.full((len(names), means.size), np.nan), np.full(means.size, "", object)
    for number, (bundle, own) in enumerate(errors.contributions):
        shown = errors.leader[bundle.units] == number
        if ensemble is not None:
            shown[:] = bundle.name == str(ensemble)
        rows = np.broadcast_arrays(
            own.window, own.tau_int, own.tau_int_error, bundle.windowing.tau_exp
        )
        found[:, bundle.units[shown]] = np.array(rows)[:, shown]
        chain[bundle.units[shown]] = bundle.name
    return Frame.of(means).dataset(dict(zip(names, found, strict=True)) | {"mc_chain": chain})


def _against_lag(pen: Pen, line: xr.Dataset, name: str, text: str) -> None:
    """Points or, if they are many, a band; and the window."""
    x, y, error = line["lag"].values, line[name].values, line[f"{name}_error"].values
    if len(x) <= _MOST_LAGS_AS_POINTS and pen.count == 1:
        handle = marks.points(pen.ax, x, y, error, pen.style)
    else:
        handle = marks.band(pen.ax, x, y, error, pen.color)
    window = float(line["window"])
    look = {"color": pen.color} if pen.count > 1 else {}
    edge = pen.ax.axvline(window, linestyle="--", gid="window", **(marks.GUIDE | look))
    if pen.count > 1:
        pen.explain(handle, pen.named(text))
    else:
        pen.explain(handle, pen.name)
        pen.explain(edge, f"window $W$ = {window:g}")
    if line["lag"].dtype.kind == "i":
        marks.whole_ticks(pen.ax)


def _tau_text(line: xr.Dataset) -> str:
    return f"{_TAU} = {with_error(float(line['tau']), float(line['tau_error']))}"


def _rho(pen: Pen, line: xr.Dataset) -> None:
    _against_lag(pen, line, "rho", _tau_text(line))
    tau_exp, after = float(line["tau_exp"]), line["rho"][line["lag"] > line["window"]]
    if tau_exp and after.size:
        lag = np.linspace(after["lag"].values[0], after["lag"].values[-1], 100)
        tail = abs(after.values[0]) * np.exp((lag[0] - lag) / tau_exp)
        (curve,) = pen.ax.plot(lag, tail, color=pen.accent, zorder=4, gid="tail")
        if pen.count == 1:
            pen.explain(curve, rf"tail, $\tau_\mathrm{{exp}}$ = {tau_exp:g}")
    if pen.count == 1:
        pen.explain(marks.blank(), _tau_text(line))
    if not pen.number:
        pen.ax.axhline(0, **marks.GUIDE)
    pen.ax.set(xlabel="lag $t$", ylabel=r"$\rho(t)$")


def _tau_int(pen: Pen, line: xr.Dataset) -> None:
    _against_lag(pen, line, "tau_int", _tau_text(line))
    if pen.count == 1:
        handle = marks.level(pen.ax, float(line["tau"]), float(line["tau_error"]), pen.accent)
        pen.explain(handle, _tau_text(line) + (", with the tail" if line["tau_exp"] else ""))
    pen.ax.set(xlabel="window $W$", ylabel=_TAU)


def against_lag(
    obj: Labelled, summed: bool, ensemble: object, max_lag: float | None, given: Mapping[str, Any]
) -> Any:
    """ρ, or if `summed` τ_int."""
    options, settings = split_options(given, settings=True)
    items: list[Item[xr.Dataset]] = []
    for name, array, means in _on_chains(obj, ensemble, settings):
        table = lags.autocorrelation(array, ensemble, max_lag, settings)
        table = table.assign(_choices(means, ensemble).data_vars)
        items += _elements(name, array, table, "lag", "rho")
    for item in items if max_lag is None else ():  # a slow element must not stretch the others
        lag = item.data["lag"].values
        reach = max(3 * float(item.data["window"]), lag[min(16, len(lag) - 1)])
        item.data = item.data.isel(lag=lag <= reach)
    return draw(items, _tau_int if summed else _rho, Kind([PART]), options)
