"""Which dimensions of samples play which role, and the notes that travel with them.

`set_dims` and `configure` leave a note on samples: a scalar coordinate ``mc_<digest>`` that holds
JSON. Unlike attributes, coordinates go through every xarray operation and file format. The digest
in the name keeps both of two different notes when operands meet, so that a conflict is reported
and not dropped.
"""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from xcorrfit._errors import DataError, listing, suggestion
from xcorrfit._observable.array import Observable
from xcorrfit._observable.layout import CHAIN
from xcorrfit._observable.settings import SETTING_NAMES

T_Xarray = TypeVar("T_Xarray", xr.DataArray, xr.Dataset)
Labelled = xr.DataArray | xr.Dataset

TIME_NAMES = ("time", "config", "cfg", "trajectory")
DEFAULT_ENSEMBLE = "default"

_NOTE = re.compile(r"mc_[0-9a-f]{8}")


@dataclass(frozen=True)
class Roles:
    """`replica` and `ensemble` name a dimension or a coordinate, which need not be there."""

    time: Hashable | None
    replica: Hashable
    ensemble: Hashable
    sites: tuple[Hashable, ...]
    kind: str
    settings: Mapping[str, Any]
    configured: tuple[str, ...]  # the ensembles that were there when `settings` were made
    origins: Mapping[str, Sequence[Any]]  # how each source was binned or resampled

    @property
    def sampled(self) -> tuple[Hashable, ...]:
        """The dimensions that make a variable a sample."""
        return self.sites or (() if self.time is None else (self.time,))

    def is_samples(self, variable: xr.Variable | xr.DataArray) -> bool:
        return bool(self.sampled) and all(dim in variable.dims for dim in self.sampled)


def is_observable(variable: xr.Variable | xr.DataArray) -> bool:
    # The test of the type comes first, since `.data` loads a file-backed variable.
    return variable.dtype.kind in "fc" and isinstance(variable.data, Observable)


def note_names(obj: Labelled) -> list[Hashable]:
    return [name for name in obj.coords if isinstance(name, str) and _NOTE.fullmatch(name)]


def notes_of(obj: Labelled, overridden: Sequence[str] = ()) -> dict[str, Any]:
    """All notes on `obj` in one mapping, without the `overridden` entries."""
    merged: dict[str, Any] = {}
    for name in note_names(obj):
        texts = [text for text in obj.coords[name].values.flat if isinstance(text, str) and text]
        for key, value in json.loads(texts[0] if texts else "{}").items():
            if key in overridden:
                continue
            known = merged.setdefault(key, value)
            both_mappings = isinstance(known, dict) and isinstance(value, dict)
            if both_mappings and known | value == value | known:
                merged[key] = known | value
            elif known != value and key == "origins":
                names = [name for name in value if known.get(name, value[name]) != value[name]]
                raise DataError(
                    f"These samples combine operands in which {listing(names)} was binned or "
                    "resampled differently (other configurations, bins or seed). Put the data "
                    "into one Dataset and resample that, or, if they are independent, name them "
                    "with assign_coords(ensemble=...) beforehand."
                )
            elif known != value:
                cure = f"configure({key}=...)" if key in SETTING_NAMES else f"set_dims({key}=...)"
                raise DataError(
                    f"These samples combine operands with different {key}: "
                    f"{listing([known, value])}. "
                    + ("Treat all alike." if key == "kind" else f"Choose one with .mc.{cure}.")
                )
    return merged


def with_notes(obj: T_Xarray, **entries: Any) -> T_Xarray:
    """`obj` with `entries` laid over its notes; None removes `kind` or a role."""
    notes = notes_of(obj, list(entries)) | entries
    notes = {key: value for key, value in notes.items() if value is not None or key == "window"}
    bare = obj.drop_vars(note_names(obj))
    if not notes:
        return bare
    text = json.dumps(notes, sort_keys=True)
    return bare.assign_coords({f"mc_{hashlib.sha256(text.encode()).hexdigest()[:8]}": text})


def set_dims(obj: T_Xarray, **roles: str | Sequence[str] | None) -> T_Xarray:
    entries: dict[str, Any] = {}
    for role, given in roles.items():
        if given is None:
            continue
        names = [given] if isinstance(given, str) else list(given)
        known = list(obj.dims) if role in ("time", "sites") else [*obj.dims, *obj.coords]
        for name in names:
            if name not in known:
                raise DataError(
                    f"{role}={name!r} is not a dimension of these data. {suggestion(name, known)}"
                )
        entries[role] = names if role == "sites" else given
    result = with_notes(obj, **entries)
    found: Roles = roles_of(result)
    taken = [found.replica, found.ensemble, *found.sampled]
    for dim in taken:
        if taken.count(dim) > 1:
            raise DataError(f"{dim!r} would play two roles. Name another dimension for one.")
    return result


def _time_of(obj: Labelled, notes: Mapping[str, Any]) -> Hashable | None:
    if "time" in notes:
        return notes["time"] if notes["time"] in obj.dims else None
    taken = [notes.get("replica"), notes.get("ensemble"), *notes.get("sites", ())]
    if (
        "draw" in obj.dims
        and ("chain" in obj.dims or "chain" in obj.coords)
        and "draw" not in taken
    ):
        return "draw"
    if "kind" in notes and "sample" in obj.dims:
        return "sample"
    # Observables have no Monte Carlo time left, so a dimension of theirs is an ordinary one.
    arrays = [obj] if isinstance(obj, xr.DataArray) else obj.variables.values()
    taken += [dim for array in arrays if is_observable(array) for dim in array.dims]
    found = [name for name in TIME_NAMES if name in obj.dims and name not in taken]
    if len(found) > 1:
        raise DataError(
            f"Each of {listing(found)} could be the Monte Carlo time. "
            f"Say which with .mc.set_dims(time={found[-1]!r})."
        )
    return found[0] if found else None


def roles_of(obj: Labelled, overridden: Sequence[str] = ()) -> Roles:
    """The roles in `obj`; `time` is None if it has no samples along a chain."""
    notes = notes_of(obj, overridden)
    time = _time_of(obj, notes)
    sites = tuple(notes.get("sites", ()))
    if sites and time is not None:
        raise DataError(
            f"A master field has no Monte Carlo time, but these data have {time!r}. If its "
            f"configurations are independent, say .mc.set_dims(replica={time!r}); else select one."
        )
    return Roles(
        time=time,
        replica=notes.get("replica", "chain" if time == "draw" else "replica"),
        ensemble=notes.get("ensemble", "ensemble"),
        sites=sites,
        kind=notes.get("kind", CHAIN),
        settings={name: notes[name] for name in SETTING_NAMES if name in notes},
        configured=tuple(notes.get("configured", ())),
        origins=notes.get("origins", {}),
    )


def no_samples(obj: Labelled) -> DataError:
    if "sample" in obj.dims:
        return DataError(
            "These data do not say how their 'sample' dimension was made. For bootstrap or "
            "jackknife samples say .mc.configure(resampled=...), and for plain measurements "
            ".mc.set_dims(time='sample'). A resampled fit has its errors in resampled_error."
        )
    return DataError(
        f"These data have no errors: none of their dimensions ({listing(obj.dims)}) is a Monte "
        f"Carlo time ({listing(TIME_NAMES)}). Name it with .mc.set_dims(time=...), attach known "
        "errors with xf.gaussian, or open saved observables with xf.open_dataset."
    )


def labels_of(
    array: xr.DataArray, role: Hashable, unnamed: str
) -> tuple[Hashable | None, list[str]]:
    """The dimension along which `role` varies, if any, and its labels as text."""
    if role not in array.coords:
        if role in array.dims:
            return role, [str(i) for i in range(array.sizes[role])]
        return None, [unnamed]
    coordinate = array.coords.variables[role]
    if coordinate.ndim > 1:
        raise DataError(
            f"The coordinate {role!r} varies along {listing(coordinate.dims)}. "
            "Stack these into one dimension."
        )
    labels = np.atleast_1d(coordinate.values)
    text = [label.decode() if isinstance(label, bytes) else str(label) for label in labels]
    return (coordinate.dims[0] if coordinate.ndim else None), text


def ensemble_names(array: xr.DataArray, roles: Roles) -> list[str]:
    return labels_of(array, roles.ensemble, DEFAULT_ENSEMBLE)[1]
