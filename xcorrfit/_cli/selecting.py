"""``--select``: labels that are given as text."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xcorrfit._errors import DataError, listing, suggestion


def selected(dataset: xr.Dataset, name: str, text: str) -> xr.Dataset:
    """The part where `name` is one label, one of ``A,B``, or within ``FIRST:LAST``."""
    known = [*dataset.dims, *(key for key, coord in dataset.coords.items() if coord.ndim == 1)]
    if name not in known:
        hint = suggestion(name, dict.fromkeys(known))
        raise DataError(f"--select: there is no dimension {name!r}. {hint}")
    labels, (dim,) = dataset[name].values, dataset[name].dims
    if name not in dataset.coords:  # positions must keep their meaning after the selection
        dataset = dataset.assign_coords({name: labels})
    if labels.dtype.kind not in "iuf":
        labels = labels.astype(str)
    whole = labels.dtype.kind == "U" and text in labels
    if ":" in text and not whole:
        return dataset.isel({dim: _within(name, labels, text)})
    words = [text] if whole else [word.strip() for word in text.split(",")]
    found = np.concatenate([_matching(name, labels, word) for word in words])
    places = list(dict.fromkeys(found.tolist()))
    return dataset.isel({dim: places[0] if len(places) == 1 else places})


def _number(labels: np.ndarray, word: str) -> float | None:
    try:
        return None if labels.dtype.kind == "U" else float(word)
    except ValueError:
        return None


def _matching(name: str, labels: np.ndarray, word: str) -> np.ndarray:
    value = _number(labels, word)
    found = np.flatnonzero(labels.astype(str) == word if value is None else labels == value)
    if not found.size:
        raise DataError(
            f"--select: {name!r} has no label {word!r}. It has {listing(labels.tolist())}."
        )
    return found


def _within(name: str, labels: np.ndarray, text: str) -> np.ndarray:
    first, _, last = (word.strip() for word in text.partition(":"))
    lower, upper = _number(labels, first or "-inf"), _number(labels, last or "inf")
    if lower is None or upper is None:
        raise DataError(f"--select: {name}={text} is not a range FIRST:LAST of numeric labels.")
    found = np.flatnonzero((labels >= lower) & (labels <= upper))
    if not found.size:
        raise DataError(f"--select: no label of {name!r} lies in the range {text}.")
    return found
