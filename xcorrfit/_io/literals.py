"""Python values as JSON that remembers their types, for attributes, names and labels."""

from __future__ import annotations

import datetime
import json
from collections.abc import Callable, Mapping
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import pandas as pd

from xcorrfit._errors import FileFormatError


def _array_content(array: np.ndarray) -> list[Any]:
    if array.dtype.kind == "V":
        raise TypeError("a structured array cannot be saved")
    flat = array.astype(np.int64) if array.dtype.kind in "mM" else array
    return [array.dtype.str, list(array.shape), flat.ravel().tolist()]


def _build_array(dtype: str, shape: list[int], items: list[Any]) -> np.ndarray:
    if np.dtype(dtype).kind == "O":
        return np.fromiter(items, dtype=object).reshape(shape)
    if np.dtype(dtype).kind == "V" or np.dtype(dtype).itemsize > 2**20:
        raise ValueError(f"unexpected data type {dtype!r}")
    return np.array(items, dtype=dtype).reshape(shape)


# For each tag: the type, its content as a list, and the value built from that content.
# A subclass comes before its base.
_TYPES: dict[str, tuple[type, Callable[[Any], Any], Callable[..., Any]]] = {
    "array": (np.ndarray, _array_content, _build_array),
    "scalar": (np.generic, lambda x: _array_content(np.array(x)), lambda *c: _build_array(*c)[()]),
    "dict": (Mapping, lambda x: [list(item) for item in x.items()], lambda *items: dict(items)),
    "tuple": (tuple, list, lambda *items: items),
    "set": (set, lambda x: sorted(x, key=repr), lambda *items: set(items)),
    "range": (range, lambda x: [x.start, x.stop, x.step], range),
    "complex": (complex, lambda x: [x.real, x.imag], complex),
    "bytes": (bytes, lambda x: [x.hex()], bytes.fromhex),
    "path": (PurePath, lambda x: [str(x)], Path),
    "interval": (pd.Interval, lambda x: [x.left, x.right, x.closed], pd.Interval),
    "timestamp": (pd.Timestamp, lambda x: [x.isoformat()], pd.Timestamp),
    "datetime": (datetime.datetime, lambda x: [x.isoformat()], datetime.datetime.fromisoformat),
    "date": (datetime.date, lambda x: [x.isoformat()], datetime.date.fromisoformat),
    "timedelta": (
        datetime.timedelta,
        lambda x: [x.days, x.seconds, x.microseconds],
        datetime.timedelta,
    ),
}


def dumps(value: object) -> str:
    """JSON for `value`. Raises a TypeError for a type that only pickle could restore."""
    return json.dumps(_tagged(value))


def loads(text: str) -> Any:
    """The value that `dumps` was given."""
    try:
        return json.loads(text, object_hook=_untagged)
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError) as error:
        raise FileFormatError(f"The saved text {str(text)[:60]!r} is damaged: {error}") from error


def _tagged(value: object) -> Any:
    for tag, (kind, content, _) in _TYPES.items():
        if isinstance(value, kind):
            return {tag: [_tagged(item) for item in content(value)]}
    if isinstance(value, list):
        return [_tagged(item) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(f"a {type(value).__name__} cannot be saved")


def _untagged(tagged: dict[str, list[Any]]) -> Any:
    ((tag, content),) = tagged.items()
    return _TYPES[tag][2](*content)
