"""The extent of a periodic lattice: given, noted by `fold`, or counted."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import xarray as xr

from xcorrfit._errors import DataError
from xcorrfit._statistics.along import element_numbers, per_element
from xcorrfit._statistics.roles import Labelled

Period = float | xr.DataArray | None

SAME_TIME = 2e-7  # as a fraction of the period, which allows for labels in single precision


def period_name(dim: Hashable) -> str:
    return f"{dim}_period"


def _slices(period: xr.Variable, times: np.ndarray) -> float:
    return float(period.max() / np.diff(np.sort(times)).min(initial=np.inf))


def noted(period: Any, times: np.ndarray) -> xr.Variable:
    """The period as a coordinate. Its number of slices shows if the labels are rescaled later."""
    note = xr.as_variable(period).copy(deep=False)
    note.attrs = {"slices": _slices(note, times)}
    return note


def stated_period(means: Labelled, dim: Hashable, times: np.ndarray, period: Period) -> Period:
    name = period_name(dim)
    if period is not None or name not in means.coords:
        return period
    period = means.coords[name]
    if _slices(period.variable, times) > 1.01 * period.attrs.get("slices", np.inf):
        raise DataError(
            f"The labels of {dim!r} are closer than they were in `fold`, but {name!r} is still "
            f"{period.max():g}. Rescale it too, or give period= in the new units."
        )
    return period


def counted_period(arrays: Iterable[xr.DataArray], dim: Hashable, times: np.ndarray) -> float:
    """The period of data that hold every time slice once."""
    ordered, n = np.sort(times), len(times)
    step = ordered[-1] / max(n - 1, 1)
    if n < 2 or not np.allclose(ordered, step * np.arange(n), rtol=0, atol=1e-6 * abs(step) * n):
        raise DataError(
            f"The period is unknown, since {dim!r} does not run from 0 in equal steps. "
            "Give period=, the extent of the lattice."
        )
    for array in arrays:
        absent = _absent(array, dim)
        if (absent[..., times.argmax()] & ~absent.all(axis=-1)).any():
            raise DataError(
                f"The period is unknown, since the data end in NaN along {dim!r}. Give period=, "
                "as a DataArray if the lattices differ in extent."
            )
    return float(f"{n * step:.12g}")


def periods_for(
    array: xr.DataArray, dim: Hashable, times: np.ndarray, period: Period
) -> np.ndarray:
    """The period of each correlator in `array`, with a last axis of length one."""
    found = per_element(period, array, [d for d in array.dims if d != dim], "period")
    if found.dtype.kind not in "iuf" or not ((found > 0) & np.isfinite(found)).all():
        raise DataError("period must be a positive number: the extent of the lattice.")
    periods = found[..., None].astype(float)
    beyond = (np.abs(times) > periods * (1 + SAME_TIME)) & ~_absent(array, dim)
    for *where, i in np.argwhere(beyond)[:1]:
        raise DataError(
            f"{dim}={times[i]:g} lies beyond the period {found[tuple(where)]:g}. "
            "Give the extent of the lattice as period=."
        )
    return periods


def _absent(array: xr.DataArray, dim: Hashable) -> np.ndarray:
    return np.isnan(array.data.value).reshape(-1)[element_numbers(array, dim)]
