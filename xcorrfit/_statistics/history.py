"""The fluctuations of observables along Monte Carlo time (Ramos eq. 2.19)."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from xcorrfit._errors import DataError, suggestion
from xcorrfit._observable.analysis import Analysis
from xcorrfit._observable.layout import UNNAMED_REPLICA
from xcorrfit._observable.split import Bundle, Split
from xcorrfit._statistics.labels import Frame
from xcorrfit._statistics.roles import T_Xarray, is_observable, roles_of
from xcorrfit._statistics.samples import observables, variables_of
from xcorrfit._statistics.summary import real_parts

# A bundle, and which of its units are shown.
Shown = tuple[Bundle, np.ndarray]


def _shown(array: xr.DataArray, bundles: Sequence[Bundle], ensemble: str | None) -> list[Shown]:
    """The bundles of `ensemble`, or else the one that contributes most to each element."""
    if ensemble is not None:
        bundles = [bundle for bundle in bundles if bundle.name == ensemble]
    units = np.concatenate([np.zeros(0, int), *(bundle.units for bundle in bundles)])
    if len(np.unique(units)) == len(units):
        return [(bundle, np.ones(len(bundle.units), bool)) for bundle in bundles]
    errors = Analysis(array.data)
    found = [(b, errors.leader[b.units] == i) for i, (b, _) in enumerate(errors.contributions)]
    return [(bundle, chosen) for bundle, chosen in found if chosen.any()]


def _table(shown: Sequence[Shown], size: int, replicas: list[str], times: np.ndarray) -> np.ndarray:
    table = np.full((size, len(replicas) * len(times)), np.nan)
    for bundle, chosen in shown:
        layout = bundle.layout
        cells = np.concatenate(
            [
                replicas.index(name) * len(times) + times.searchsorted(own)
                for name, own in zip(layout.replicas, layout.times, strict=True)
            ]
        )
        for start in range(0, len(chosen), bundle.chunk()):
            part = slice(start, min(start + bundle.chunk(), len(chosen)))
            series = bundle.series(part.start, part.stop)[chosen[part], 0]
            table[np.ix_(bundle.units[part][chosen[part]], cells)] = series[:, layout.slots]
    return table


def _replica_labels(names: list[str]) -> np.ndarray:
    """Sources keep labels as text; those that were integers become integers again."""
    whole = all(name.isdecimal() and str(int(name)) == name for name in names)
    return np.array([int(name) for name in names] if whole else names)


def history(obj: T_Xarray, ensemble: object) -> T_Xarray:
    roles, means = roles_of(obj), observables(obj)
    arrays = {n: real_parts(a) for n, a in variables_of(means).items() if is_observable(a)}
    bundles = {name: Split(array.data).bundles() for name, array in arrays.items()}
    known = list(dict.fromkeys(bundle.name for own in bundles.values() for bundle in own))
    if not known:
        raise DataError(
            "These observables depend on no Monte Carlo chain, so they have no history."
        )
    if ensemble is not None and str(ensemble) not in known:
        raise DataError(f"There is no ensemble {ensemble!r} here. {suggestion(ensemble, known)}")
    wanted = None if ensemble is None else str(ensemble)
    shown = {name: _shown(arrays[name], own, wanted) for name, own in bundles.items()}
    layouts = [bundle.layout for own in shown.values() for bundle, _ in own]
    if any(layout.sites for layout in layouts):
        raise DataError("A master field has no Monte Carlo time, and so no history.")
    replicas = list(dict.fromkeys(name for layout in layouts for name in layout.replicas))
    times = np.unique(np.concatenate([own for layout in layouts for own in layout.times]))
    whole = np.array_equal(times, np.rint(times))
    chain = Frame.along(roles.time or "time", times.astype(int) if whole else times)
    if replicas != [UNNAMED_REPLICA]:
        chain = Frame.along(roles.replica, _replica_labels(replicas)) * chain

    results: dict[Hashable, xr.DataArray] = {}
    for name, array in arrays.items():
        sources = np.full(array.size, "", object)
        for bundle, chosen in shown[name]:
            sources[bundle.units[chosen]] = bundle.name
        table = _table(shown[name], array.size, replicas, times)
        label = "source" if isinstance(obj, xr.DataArray) else f"{name}_source"
        result = (Frame.of(array) * chain).array(table, name, array.attrs)
        if label not in result.dims and label not in result.coords:
            result = result.assign_coords({label: (array.dims, sources.reshape(array.shape))})
        results[name] = result
    return (
        results[obj.name] if isinstance(obj, xr.DataArray) else xr.Dataset(results, attrs=obj.attrs)
    )
