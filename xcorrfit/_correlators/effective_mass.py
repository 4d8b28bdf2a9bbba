"""The mass of the single state that would give the ratio of two neighbouring time slices.

With distances u > v from the middle of the lattice, the periodic forms solve

    g(m) = log h(m u) − log h(m v) = log |C_u / C_v|,    h = cosh or sinh,

where g rises from g(0) without bound. The change of m is that of the right side over g′(m).
"""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xcorrfit._correlators.period import (
    SAME_TIME,
    Period,
    counted_period,
    periods_for,
    stated_period,
)
from xcorrfit._errors import DataError, suggestion
from xcorrfit._observable.amplitude import amplitudes
from xcorrfit._statistics.along import (
    checked_positions,
    element_numbers,
    gathered_map,
    labels_along,
    observables_along,
)
from xcorrfit._statistics.roles import T_Xarray
from xcorrfit._statistics.samples import observables

KINDS = ("log", "cosh", "sinh")
_MOST_STEPS = 100


def _shape(kind: str, m: np.ndarray, d: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """log 2h(m d) without overflow, and its derivative by m."""
    if kind == "cosh":
        return m * d + np.log1p(np.exp(-2 * m * d)), d * np.tanh(m * d)
    return m * d + np.log(-np.expm1(-2 * m * d)), d / np.tanh(m * d)


def _solved(kind: str, u: np.ndarray, v: np.ndarray, target: np.ndarray) -> np.ndarray:
    """m with g(m) = `target`, and g′(m): Newton's steps, or halving where they leave the bounds."""
    straight = target / (u - v)
    if kind == "cosh":
        low, high = straight, straight + np.log(2) / (u - v)
    else:
        low, high = straight - np.log(u / v) / (u - v), straight
    m = straight
    for _ in range(_MOST_STEPS):
        (far, far_slope), (near, near_slope) = _shape(kind, m, u), _shape(kind, m, v)
        excess, slope = far - near - target, far_slope - near_slope
        settled = np.abs(excess) <= 1e-15 * (np.abs(far) + np.abs(near) + 1)
        if settled.all():
            break
        low, high = np.where(excess < 0, m, low), np.where(excess > 0, m, high)
        newton = m - excess / slope
        inside = (low <= newton) & (newton <= high)
        m = np.where(settled, m, np.where(inside, newton, (low + high) / 2))
    return np.stack([m, slope])


def _periodic(kind: str, ratio: np.ndarray, here: np.ndarray, there: np.ndarray) -> np.ndarray:
    """The mass, and the derivative of log |ratio| by it, given both offsets from the middle."""
    if kind == "sinh":
        ratio = ratio * np.sign(here * there)
    u, v = np.maximum(np.abs(here), np.abs(there)), np.minimum(np.abs(here), np.abs(there))
    side = np.where(np.abs(here) > np.abs(there), 1, -1)
    target = side * np.log(ratio)
    least = 0 if kind == "cosh" else np.log(u / v)
    solvable = np.isfinite(target) & (target > least) & (u - v > 1e-4 * u * (here * there < 0))
    found = np.full((2, *ratio.shape), np.nan)
    found[:, solvable] = _solved(kind, u[solvable], v[solvable], target[solvable])
    found[1] *= side
    return found


def _check_whole(values: np.ndarray, noise: np.ndarray, times: np.ndarray, dim: Hashable) -> None:
    """Refuse to count the period of correlators that do not rise again to where they began."""
    if (n := len(times)) <= 5:
        return
    first, second, before, middle, last = np.argsort(times)[[1, 2, n // 2 - 1, n // 2, -1]]
    size = np.log(np.abs(values))
    # The neighbour of the middle stands in for it, since an odd correlator is zero there.
    lowest = np.fmax(size[..., middle], size[..., before])
    balance = 2 * size[..., last] - size[..., first] - lowest
    miss = abs(abs(values[..., last]) - abs(values[..., first]))
    shifted = abs(size[..., last] - size[..., second]) < abs(size[..., last] - size[..., first])
    cut = (balance < 0) | (shifted & (miss > 10 * (noise[..., last] + noise[..., first])))
    if 2 * cut.sum() > np.count_nonzero(~np.isnan(balance)):
        raise DataError(
            f"The period is unknown: the data do not rise again towards {dim}={times[last]:g}, "
            "so they seem to cover only part of the lattice. Give period=, its extent."
        )


def effective_mass(obj: T_Xarray, kind: str, dim: Hashable, period: Period) -> T_Xarray:
    if kind not in KINDS:
        raise DataError(f"kind={kind!r} is unknown. {suggestion(kind, KINDS)}")
    if kind == "log" and period is not None:
        raise DataError("The 'log' mass ignores the period. Choose 'cosh' or 'sinh', or omit it.")
    means = observables(obj)
    arrays = observables_along(means, dim)
    times = checked_positions(labels_along(means, dim), dim)
    order = np.argsort(times)
    following = np.empty_like(order)
    following[order] = np.append(order[1:], order[-1])
    period = None if kind == "log" else stated_period(means, dim, times, period)
    counted = kind != "log" and period is None
    if counted:
        period = counted_period(arrays.values(), dim, times)

    masses = {}
    for name, array in arrays.items():
        if array.dtype.kind == "c":
            raise DataError(f"{name or 'The correlator'!r} is complex. Take .real, .imag or abs().")
        numbers = element_numbers(array, dim)
        pairs = np.stack([numbers, numbers[..., following]], axis=-1)
        values = array.data.value.reshape(-1)[pairs]
        with np.errstate(all="ignore"):
            ratio = values[..., 0] / values[..., 1]
            if kind == "log":
                slope = np.broadcast_to(times[following] - times, ratio.shape)
                mass = np.log(ratio) / slope
            else:
                if counted:
                    noise = amplitudes(array.data).reshape(-1)[numbers]
                    _check_whole(values[..., 0], noise, times, dim)
                half = periods_for(array, dim, times, period) / 2
                here = np.where(times < 0, times + half, times - half)
                there = here + (times[following] - times)
                ratio[there > half * (1 + 2 * SAME_TIME)] = np.nan  # the source lies in between
                mass, slope = _periodic(kind, ratio, here, there)
            slopes = [1, -1] / (values * slope[..., None])
        mass[~np.isfinite(mass)] = np.nan
        axis = array.dims.index(dim)
        data = gathered_map(
            np.ascontiguousarray(np.moveaxis(mass, -1, axis)),
            np.moveaxis(slopes, -2, axis),
            np.moveaxis(pairs, -2, axis),
            array.data,
        )
        masses[name] = array.copy(deep=False, data=data)
        # The units and the description were those of the correlator.
        of = "" if array.name is None else f" of {array.name}"
        masses[name].attrs = {"long_name": f"effective mass{of}"}
    return masses[means.name] if isinstance(means, xr.DataArray) else means.assign(masses)
