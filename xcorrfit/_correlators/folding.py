"""The average of a correlator with its mirror image."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from xcorrfit._correlators.period import (
    SAME_TIME,
    Period,
    counted_period,
    noted,
    period_name,
    periods_for,
    stated_period,
)
from xcorrfit._errors import DataError
from xcorrfit._observable.jacobian import linear_map
from xcorrfit._statistics.along import (
    checked_positions,
    element_numbers,
    labels_along,
    observables_along,
)
from xcorrfit._statistics.labels import matched
from xcorrfit._statistics.roles import T_Xarray
from xcorrfit._statistics.samples import observables


def _images(times: np.ndarray, period: np.ndarray, parity: int) -> tuple[np.ndarray, np.ndarray]:
    """The distance of each time from the source, and the factor with which it enters there."""
    mirrored = (times < 0) ^ (np.abs(times) > period / 2)
    distance = np.minimum(np.abs(times), period - np.abs(times))
    middle = np.abs(distance - period / 2) < SAME_TIME * period
    return distance, np.where(middle, (1 + parity) / 2, np.where(mirrored, parity, 1))


def _folded(
    array: xr.DataArray, dim: Hashable, slots: np.ndarray, factors: np.ndarray, count: int
) -> xr.Variable:
    """Average the elements that are there, each times its factor, in their slots along `dim`."""
    operand, numbers = array.data, element_numbers(array, dim)
    present = ~np.isnan(operand.value.reshape(-1)[numbers]) & (slots >= 0)
    shape = [count if d == dim else size for d, size in array.sizes.items()]
    targets = element_numbers(xr.Variable(array.dims, np.empty(shape)), dim)
    rows = np.take_along_axis(targets, slots, axis=-1)[present]
    terms = np.bincount(rows, minlength=targets.size)
    entries = factors[present] / terms[rows], (rows, numbers[present])
    matrix = csr_array(entries, shape=(targets.size, operand.size))
    value = np.where(terms > 0, matrix @ operand.value.reshape(-1), np.nan).reshape(shape)
    return xr.Variable(array.dims, linear_map(value, matrix, operand), array.attrs)


def fold(obj: T_Xarray, dim: Hashable, parity: int, period: Period) -> T_Xarray:
    if isinstance(parity, bool) or parity not in (1, -1):
        raise DataError(f"parity={parity!r} is not valid. Give 1 for even data, or -1 for odd.")
    means = observables(obj)
    arrays, labels = observables_along(means, dim), labels_along(means, dim)
    times = checked_positions(labels, dim)
    period = stated_period(means, dim, times, period)
    if period is None:
        period = counted_period(arrays.values(), dim, times)
    images, longest = {}, 0.0
    for name, array in arrays.items():
        periods = periods_for(array, dim, times, period)
        distance, factors = _images(times, periods, parity)
        beyond = distance < -SAME_TIME * periods
        images[name], longest = (distance, factors, beyond), periods.max(initial=longest)

    # Distances that agree up to rounding are one, and take the label that the data have for them.
    close = SAME_TIME * longest
    kept = np.unique(np.concatenate([d[~beyond] for d, _, beyond in images.values()]))
    kept = kept[np.diff(kept, prepend=-np.inf) > close]
    starts = kept.copy()
    ordered = np.sort(times)
    nearest = ordered[np.minimum(ordered.searchsorted(kept - close), len(ordered) - 1)]
    kept = np.where(np.abs(nearest - kept) <= close, nearest, kept)
    exact = labels.dtype.kind == "f" or (kept == np.rint(kept)).all()
    new = kept.astype(labels.dtype if exact else float)

    variables = {}
    for name, (distance, factors, beyond) in images.items():
        slots = np.where(beyond, -1, starts.searchsorted(distance, side="right") - 1)
        variables[name] = _folded(arrays[name], dim, slots, factors, len(new))
    rest = means.coords.to_dataset() if isinstance(means, xr.DataArray) else means.drop_vars(arrays)
    if dim not in rest.coords:
        rest = rest.assign_coords({dim: labels})
    if isinstance(period, xr.DataArray):
        period = matched(period, means, "period").variable  # type: ignore[assignment]
    rest = rest.reindex({dim: new}).assign_coords({period_name(dim): noted(period, kept)})
    if isinstance(means, xr.DataArray):
        return xr.DataArray(variables[means.name], rest.coords, name=means.name)
    return rest.assign(variables)[list(means.data_vars)]
