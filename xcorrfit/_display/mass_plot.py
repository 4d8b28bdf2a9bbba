"""The effective mass of fitted data, with that of the model and the fitted energy."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from xcorrfit._correlators.effective_mass import KINDS, effective_mass
from xcorrfit._display import marks
from xcorrfit._display.canvas import Item, Kind, Pen, draw, split_options
from xcorrfit._display.curves import Series, matcher, numbers, series_of
from xcorrfit._display.fit_plots import data_points
from xcorrfit._display.text import escaped
from xcorrfit._errors import DataError, ModelError
from xcorrfit._fitting import stored
from xcorrfit._observable.notation import with_error

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NAME = r"\w+(?:\[\d+\])?"
_RATE = re.compile(rf"\b(?:exp|cosh|sinh)\(-?({_NAME})\*({_NAME})?")


class Mass(NamedTuple):
    x: xr.DataArray
    used: np.ndarray
    kind: str
    data: tuple[np.ndarray, np.ndarray]
    model: tuple[np.ndarray, np.ndarray] | None
    name: str
    energy: tuple[float, float]


def _energies(series: Series, energy: Any) -> list[str]:
    """The formulas that may be the lowest energy: the given one, or else the model's rates."""
    own = series.described
    if isinstance(energy, Mapping):
        return [energy[own["name"]]] if own["name"] in energy else []
    if energy is not None or own["energy"]:
        return [energy or own["energy"]]
    known = {
        *stored.entries(series.fit, False),
        *(n for n, _ in stored.layout(series.fit).values()),
    }
    pairs = (pair for _, text in own["formulas"] for pair in _RATE.findall(text or ""))
    return list(dict.fromkeys(name for pair in pairs for name in pair if name in known))


def _energy(series: Series, formula: str) -> tuple[float, float]:
    value, error = numbers(series.selected(series.predict(formula, {})))
    if len(np.unique(value)) > 1:
        raise DataError(f"energy={formula!r} differs between the points of one curve.")
    return float(value.flat[0]), float(error.flat[0])


def _best_kind(model: xr.DataArray, used: np.ndarray, energy: float, period: Any) -> str:
    """The kind whose mass of the model comes closest to the energy."""
    misses = {}
    for kind in KINDS[period is not None :]:
        try:
            mass = effective_mass(model, kind, model.dims[0], period).data.value
        except DataError:  # without a period
            continue
        misses[kind] = np.nan_to_num(abs(mass[used] - abs(energy)), nan=abs(energy)).sum()
    return min(misses, key=misses.__getitem__, default=KINDS[period is not None])


def _mass(series: Series, data: xr.DataArray, names: list[str], kind: Any, period: Any) -> Mass:
    energies = {name: _energy(series, name) for name in names}
    name, dim = min(energies, key=lambda own: abs(energies[own][0])), data.dims[0]
    data = (
        data.assign_coords({dim: series.x.variable.to_base_variable()})
        if series.x.name != dim or dim not in data.coords
        else data
    )
    order = np.argsort(series.x.values)
    used = np.zeros(len(order), bool)
    used[order[:-1]] = series.fitted[order[:-1]] & series.fitted[order[1:]]
    try:
        model = data.copy(
            data=series.selected(series.predict(None, {})).broadcast_like(series.x).data
        )
    except ModelError:  # a function without a formula
        model = None
    if kind is None:
        best = data if model is None else model
        kind = _best_kind(best, used, energies[name][0], period)
    found = [
        None if a is None else numbers(effective_mass(a, kind, dim, period)) for a in (data, model)
    ]
    assert found[0] is not None
    return Mass(series.x, used, kind, found[0], found[1], name, energies[name])


def _one(pen: Pen, mass: Mass) -> None:
    x = marks.positions(pen.ax, mass.x)
    data_points(pen, x, *mass.data, mass.used)
    pen.set_ylabel("effective mass" + ("" if mass.kind == "log" else f" ({mass.kind})"))
    if not mass.used.any() or np.isnan(mass.energy[0]):
        return
    if mass.model is not None:
        order = np.argsort(x)
        values = np.where(mass.used, mass.model[0], np.nan)[order]
        if np.nanmax(abs(values - mass.energy[0]), initial=0) > 0.1 * mass.energy[1]:
            color = pen.color if pen.count > 1 else "0.15"
            (line,) = pen.ax.plot(x[order], values, color=color, linewidth=0.9, gid="model")
            pen.explain(line, "model" if pen.count == 1 else "")
    text = escaped(f"{mass.name} = {with_error(*mass.energy)}")
    if (handle := pen.legend.pop(text, None)) is None:  # curves may share their energy
        first = not any(line.get_gid() == "energy" for line in pen.ax.lines)
        color = "0.1" if first and pen.count > 1 else pen.accent
        ends = np.array([x[mass.used].min(), x[mass.used].max()])
        value, error = (np.full(2, own) for own in mass.energy)
        handle = marks.band(pen.ax, ends, value, error, color, gid="energy")
    pen.explain(handle, text)


def _zoom(axes: list[Axes], masses: list[Mass]) -> None:
    """Show the plateau, rather than the first and the noisiest points."""
    x = np.concatenate([mass.x.values for mass in masses])
    y, error = np.concatenate([mass.data for mass in masses], axis=1)
    used = np.concatenate([mass.used for mass in masses]) & np.isfinite(y + error)
    energies = [mass.energy[0] + sign * mass.energy[1] for mass in masses for sign in (-1, 1)]
    if used.any():
        used &= error <= 3 * np.median(error[used])
        ends = np.r_[(y - error)[used], (y + error)[used], energies]
        room = min(np.ptp(ends), 12 * np.median(error[used]))
        marks.limit(axes[0], ends - room / 4, ends + room * 0.8)
        marks.beyond(axes[0], x, y)


def mass_plot(
    fit: Any, data: Any, energy: Any, kind: Any, period: Any, x: Hashable, given: Mapping[str, Any]
) -> Any:
    options, settings = split_options(given, settings=True)
    fit = stored.checked_fit(fit, "This plot")
    find, (found, within) = matcher(fit, data, settings), series_of(fit, x, options)
    items = []
    for item in found:
        series = item.data
        if names := _energies(series, energy):
            own = series.selected(find(series.fit, series.fit_name, series.described))
            items.append(Item(item.at, _mass(series, own, names, kind, period)))
    if found and not items:
        raise DataError("The model does not tell which energy to show. Name it, as in energy='E'.")
    zoom = None if "ylim" in options else _zoom
    return draw(items, _one, Kind(within), options, zoom)
