"""Data against a theory that has no free parameters."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xcorrfit._errors import DataError, PValueWarning, listing, warn
from xcorrfit._observable.analysis import Analysis
from xcorrfit._observable.array import Observable, value_of
from xcorrfit._observable.jacobian import configured
from xcorrfit._observable.layout import RESAMPLED
from xcorrfit._statistics.comparison_p_value import p_values
from xcorrfit._statistics.covariance import VARIABLE, Dims, Points, vectors_of
from xcorrfit._statistics.decompositions import datasets, singular
from xcorrfit._statistics.doubts import report_doubts
from xcorrfit._statistics.gaussian import SYSTEMATIC, labelled_like
from xcorrfit._statistics.labels import Frame, matched, place, spread
from xcorrfit._statistics.nuisance import systematic_shifts, with_t0
from xcorrfit._statistics.operands import as_observables
from xcorrfit._statistics.roles import Labelled, roles_of
from xcorrfit._statistics.samples import roles_and_settings


def _labelled(given: Any, array: xr.DataArray, what: str) -> xr.DataArray:
    """What the user gave for one variable, or for several along ``variable``."""
    if isinstance(given, xr.Dataset):
        across = array.name is None and VARIABLE in array.dims
        names = array[VARIABLE].values.tolist() if across else [array.name]
        if lacking := [name for name in names if name not in given]:
            raise DataError(f"{what} lacks the variables {listing(lacking)}. Add them.")
        given = given[names].to_dataarray(VARIABLE) if across else given[array.name]
    given = labelled_like(given, Frame.of(array), what)
    if given.dtype.kind not in "biuf":
        raise DataError(f"{what} holds {given.dtype} values. Give real numbers.")
    return matched(given, array, what)


def _excluded(exclude: Any, array: xr.DataArray) -> xr.DataArray:
    if isinstance(exclude, Mapping) and not isinstance(exclude, xr.Dataset):
        mask = xr.zeros_like(Frame.of(array).array(np.empty(array.shape, bool)))
        try:
            mask.loc[dict(exclude)] = True
        except (KeyError, ValueError, IndexError) as problem:
            raise DataError(f"exclude={exclude!r} does not select points ({problem}).") from None
        return mask
    mask = _labelled(False if exclude is None else exclude, array, "exclude")
    if mask.dtype != bool:
        raise DataError(
            f"exclude holds {mask.dtype} values. Give a boolean mask, or labels such as "
            f"{{{array.dims[-1] if array.dims else 'x'!r}: [0, 1]}}."
        )
    return mask


def _vectors(
    array: xr.DataArray, dims: list[Hashable], given: Mapping[str, xr.DataArray]
) -> tuple[Frame, Frame, list[Any]]:
    """The data and the `given` arrays as (batch, points); their further dimensions are a batch."""
    batch, points = Frame.of(array, [d for d in array.dims if d not in dims]), Frame.of(array, dims)
    aligned = []
    for what, other in given.items():
        extra = [d for d in other.dims if d not in batch.dims + points.dims]
        if extra and dims and not set(other.dims) & set(dims):
            raise DataError(
                f"{what} has the dimensions {listing(other.dims)}, but the points lie along "
                f"{listing(dims)}. Rename its dimension, or broadcast it against the data."
            )
        aligned.append(matched(other, batch, what))
        frame = Frame.of(other, extra)
        taken = [
            name for name in frame.coords if name in array.coords or not frame.coords[name].ndim
        ]
        own = frame.coords.to_dataset().drop_vars(taken).coords
        batch = Frame(frame.dims, frame.shape, own) * batch
    sizes, shape = batch.sizes | points.sizes, (batch.size, points.size)
    return batch, points, [spread(a.variable, sizes).reshape(shape) for a in (array, *aligned)]


def _compared(points: Points, theory: np.ndarray, excluded: np.ndarray) -> tuple[xr.Dataset, str]:
    """The result, and a doubt about its p-value. `points` holds data − theory."""
    analysis, present = points.analysis, points.present
    kept = present & ~excluded
    shifts = systematic_shifts(analysis, np.where(present, analysis.value * kept, np.nan))
    for unit in np.flatnonzero(np.isnan(shifts.chi2) & present.any(axis=1))[:1]:
        cure = (
            "Compare fewer points, or give them uncorrelated errors. A theory that was fitted to "
            "them cancels part of their errors: pass its .mc.value."
        )
        raise singular(points, unit, present[unit], cure)
    p_value, doubts = p_values(analysis, shifts.chi2, present, kept)
    by_point = {
        "systematic_shift": shifts.shift,
        "shifted_theory": theory + shifts.shift,
        "pull": shifts.pull,
    }
    whole = {"chi2": shifts.chi2, "dof": kept.sum(axis=1), "p_value": p_value}
    labels = points.batch * Frame.along(SYSTEMATIC, np.array(shifts.labels, dtype=object))
    parts = [
        points.batch.dataset(whole | {"penalty": shifts.penalty}),
        labels.dataset({"nuisance": shifts.nuisance, "nuisance_error": shifts.nuisance_error}),
        (points.batch * points.points).dataset(by_point),
    ]
    texts = [f"{place(points.name, points.batch, unit)}: {text}" for unit, text in doubts.items()]
    return xr.merge(parts, compat="override", join="exact"), texts[0] if texts else ""


def _averaged(theory: Any) -> Any:
    """Chains are averaged, but resamples stay a batch of theories."""
    if isinstance(theory, xr.DataArray | xr.Dataset) and roles_of(theory).kind in RESAMPLED:
        return theory
    return as_observables(theory)


def compare(
    obj: Labelled, theory: Any, t0: Any, exclude: Any, dim: Dims, settings: Mapping[str, Any]
) -> xr.Dataset:
    theory, checked = _averaged(theory), roles_and_settings(obj, settings)[1]
    t0 = theory if t0 is True else np.nan if t0 is None or t0 is False else _averaged(t0)
    found, inputs = {}, {}
    for name, (array, dims) in vectors_of(obj, dim, settings, across=False).items():
        if array.dtype.kind == "c":
            raise DataError("Complex data cannot be compared. Compare .real and .imag.")
        given = {what: _labelled(a, array, what) for what, a in (("theory", theory), ("t0", t0))}
        given["exclude"] = _excluded(exclude, array)
        batch, points, (data, model, scale, excluded) = _vectors(array, dims, given)
        for what, values in (("theory", model), ("t0", scale)):
            for element in np.flatnonzero(np.isinf(value_of(values)))[:1]:
                where = place(array.name, batch * points, element)
                raise DataError(f"{what} is infinite for {where}. Make it NaN to leave it out.")
        if isinstance(model, Observable):
            model = configured(model, checked)
        if excluded.any():
            model = np.where(excluded, data.value, model)
        residual = with_t0(data, value_of(scale)) - model
        found[name] = Points(array.name, batch, points, Analysis(residual))
        inputs[name] = value_of(model), excluded
    report_doubts((p.analysis, partial(place, n, p.batch * p.points)) for n, p in found.items())
    results = {name: _compared(points, *inputs[name]) for name, points in found.items()}
    for doubt in [doubt for _, doubt in results.values() if doubt][:1]:
        warn(f"The p-value cannot be trusted for {doubt}", PValueWarning)
    return datasets(obj, {name: result for name, (result, _) in results.items()})
