"""Single variables and attributes in the few types that every netCDF and zarr engine keeps.

Each function that simplifies something also returns a *note*: a dict that says how to undo it.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xcorrfit._errors import DataError
from xcorrfit._io import literals

NOTE = "xcorrfit_note"
VERSION = "xcorrfit_format"

_ATTRIBUTE_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,99}")
# Attributes that the engines or the CF conventions would act on, and our own.
_RESERVED_ATTRIBUTES = frozenset(
    {NOTE, VERSION, "CLASS", "DIMENSION_LIST", "NAME", "REFERENCE_LIST"}
    | {"add_offset", "bounds", "calendar", "coordinates", "dtype", "missing_value", "scale_factor"}
    | {"least_significant_digit", "valid_max", "valid_min", "valid_range"}
)
_TIME_UNITS = re.compile(r".*since.*|(day|hour|minute|(milli|micro|nano)?second)s", re.DOTALL)
_UNSTORABLE_TEXT = re.compile("[\x00\ud800-\udfff]")


def store_attrs(attrs: Mapping[Any, Any], note: dict[str, Any], owner: str) -> dict[str, Any]:
    """Attributes for the file: the simple ones as they are, the others within the note."""
    native = {key: value for key, value in attrs.items() if _is_native(key, value)}
    others = {key: value for key, value in attrs.items() if key not in native}
    for key, value in others.items():
        try:
            literals.dumps([key, value])
        except TypeError as error:
            raise DataError(
                f"In the attribute {key!r} of {owner}, {error}. Turn it into text or remove it."
            ) from None
    note = {**note, "attrs": others} if others else note
    return {**native, NOTE: literals.dumps(note)} if note else native


def restore_attrs(stored: Mapping[Any, Any]) -> tuple[dict[Any, Any], dict[str, Any]]:
    """The original attributes, and the note."""
    note = literals.loads(stored[NOTE]) if NOTE in stored else {}
    attrs = {
        key: value.item() if isinstance(value, np.generic) else value
        for key, value in stored.items()
        if key != NOTE
    }
    return {**attrs, **note.get("attrs", {})}, note


def store_values(variable: xr.Variable, owner: str) -> tuple[Any, dict[str, Any]]:
    """The data of a real variable in a type that files keep."""
    dtype = variable.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "mM":
        return _stored_times(variable.values), {"dtype": dtype.name}
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        if dtype == np.float16:
            return variable.data.astype(np.float32), {"dtype": dtype.name}
        if dtype.itemsize > 8:  # no engine has long doubles, and some crash on them
            return variable.values.astype(str).astype(object), {"dtype": "longdouble"}
        return variable.data, {}
    if isinstance(dtype, pd.DatetimeTZDtype):
        utc = pd.DatetimeIndex(variable.data).tz_convert(None).to_numpy()
        return _stored_times(utc), {"dtype": utc.dtype.name, "timezone": str(dtype.tz)}
    values = np.asarray(variable.values, dtype=object)
    note: dict[str, Any] = {"dtype": dtype.kind if dtype.kind in "UST" else "O"}
    if not isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        values = pd.array(variable.data).to_numpy(dtype=object, na_value=None)
        note["nullable"] = dtype.name
    if isinstance(dtype, pd.CategoricalDtype):
        note["categories"] = (dtype.categories.tolist(), bool(dtype.ordered))
    if isinstance(dtype, pd.IntervalDtype):
        note["intervals"] = True
    if not values.size:
        return np.zeros(values.shape), note
    if all(map(_is_storable_text, values.flat)):
        return values, note
    try:
        return _each(literals.dumps, values), {**note, "literals": True}
    except TypeError as error:
        raise DataError(f"In {owner}, {error}. Turn it into numbers or text.") from None


def restore_values(variable: xr.Variable, note: Mapping[str, Any]) -> Any:
    """The data that `store_values` was given."""
    if "dtype" not in note:
        return variable.data
    values = variable.values
    if note.get("literals"):
        values = _each(literals.loads, values)
    if values.dtype.kind not in "mM":  # as objects, nanoseconds would be bare integers
        values = values.astype(object)
    if "timezone" in note and values.ndim == 1:
        utc = pd.DatetimeIndex(values.astype(note["dtype"]), tz="UTC")
        return utc.tz_convert(note["timezone"])
    if "nullable" in note and values.ndim == 1:
        return pd.array(values, dtype=note["nullable"])
    if "intervals" in note and values.ndim == 1:
        return pd.arrays.IntervalArray(values)
    if "categories" in note and values.ndim == 1:
        return pd.Categorical(values, *note["categories"])
    return values.astype(note["dtype"])


def portable_names(names: list[Hashable], suffixes: tuple[str, ...]) -> dict[Hashable, str]:
    """For each name, one that netCDF allows and that is safe as the name of a zarr folder."""

    def is_portable(name: Hashable) -> bool:
        return (
            isinstance(name, str)
            and re.fullmatch(r"(?!__|_nc|zarr\.json)\w[\w.+\-()=,@]{0,59}(?<!\.)", name) is not None
            and unicodedata.is_normalized("NFC", name)
            and not name.endswith(suffixes)
        )

    portable: dict[Hashable, str] = {name: str(name) for name in names if is_portable(name)}
    taken = set(portable.values())
    for name in names:
        if name not in portable:
            stem = re.sub(r"[\W_]+", "_", str(name), flags=re.ASCII).strip("_")[:50] or "unnamed"
            options = (f"{stem}_{n}" if n else stem for n in range(len(names) + 1))
            portable[name] = next(option for option in options if option not in taken)
            taken.add(portable[name])
    return portable


def _stored_times(times: np.ndarray) -> np.ndarray:
    """xarray reads times as nanoseconds, so those beyond their range are saved as plain counts."""
    counts = times.view(np.int64)
    if np.isnat(times).all():
        return counts
    # Seconds as floats cannot overflow; 2⁶² ns leave room for the difference of two dates.
    seconds = (times - np.zeros((), times.dtype)) / np.timedelta64(1, "s")
    return times if np.nanmax(abs(seconds)) < 2**62 / 1e9 else counts


def _is_native(key: object, value: object) -> bool:
    if (
        not isinstance(key, str)
        or key in _RESERVED_ATTRIBUTES
        or not _ATTRIBUTE_NAME.fullmatch(key)
    ):
        return False
    if type(value) is str:
        return bool(value) and _is_storable_text(value) and not _is_time_unit(key, value)
    if key == "units":
        return False
    if type(value) is int:
        return abs(value) < 2**31
    return type(value) is float and bool(np.isfinite(value))


def _is_time_unit(key: str, value: str) -> bool:
    return key == "units" and _TIME_UNITS.fullmatch(value) is not None


def _is_storable_text(value: object) -> bool:
    return isinstance(value, str) and not _UNSTORABLE_TEXT.search(value)


def _each(function: Any, values: np.ndarray) -> np.ndarray:
    return np.fromiter(map(function, values.flat), dtype=object).reshape(values.shape)
