"""The average of several fits by Akaike's criterion (Jay and Neil, Phys. Rev. D 103, 114502)."""

from __future__ import annotations

import hashlib
from collections.abc import Hashable, Sequence
from math import prod
from typing import Any

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from xcorrfit._errors import DataError, FitWarning, listing, suggestion, warn
from xcorrfit._fitting import stored
from xcorrfit._observable.array import Observable
from xcorrfit._observable.jacobian import batched_map
from xcorrfit._observable.sources import Columns, GaussianBlock
from xcorrfit._statistics.labels import spread

_REJECTED = 1e-3


def _dims(fit: xr.Dataset, dim: Hashable | Sequence[Hashable]) -> list[Hashable]:
    dims = list(dim) if isinstance(dim, list | tuple) else [dim]
    for name in (name for name in dims if name not in fit["aic"].dims):
        raise DataError(
            f"dim={name!r} is not a dimension along which the fits differ. "
            + suggestion(name, fit["aic"].dims)
        )
    return dims


def _normalised(aic: np.ndarray) -> np.ndarray:
    """exp(−aic/2) along the last axis, summing to 1; 0 for NaN, and NaN if all are."""
    aic = np.where(np.isnan(aic), np.inf, aic)
    with np.errstate(invalid="ignore"):
        weights = np.exp(-0.5 * (aic - aic.min(axis=-1, keepdims=True)))
    return weights / weights.sum(axis=-1, keepdims=True)


def _criterion(fit: xr.Dataset) -> xr.DataArray:
    """Without the number of all points, so that a point left out by `sel` counts as cut too."""
    return fit["aic"] - 2 * (fit["n_points"] + fit["n_cut"])


def aic_weights(fit: Any, dim: Hashable | Sequence[Hashable]) -> xr.DataArray:
    fit = stored.checked_fit(fit, "aic_weights")
    dims = _dims(fit, dim)
    ordered = _criterion(fit).transpose(..., *dims)
    flat = ordered.values.reshape(-1, prod(fit.sizes[d] for d in dims))
    weights = ordered.copy(data=_normalised(flat).reshape(ordered.shape))
    return weights.transpose(*fit["aic"].dims).rename("weight")


def average(fit: Any, dim: Hashable | Sequence[Hashable]) -> xr.Dataset:
    fit = stored.checked_fit(fit, "average")
    dims, criterion = _dims(fit, dim), _criterion(fit)
    kept = {d: size for d, size in criterion.sizes.items() if d not in dims}
    sizes, shape = kept | {d: fit.sizes[d] for d in dims}, (prod(kept.values()), -1)
    aic = spread(criterion.variable, sizes).reshape(shape)
    best = fit["p_value"].fillna(1).where(criterion.notnull()).max(dims)
    if (best < _REJECTED).any():
        warn(
            f"Every fit along {listing(dims)} is rejected (the best p-value is {best.min():.2g}), "
            "so their average and its error mean little. Add shorter windows or better models.",
            FitWarning,
        )
    digest = hashlib.sha256(np.nan_to_num(aic).tobytes()).hexdigest()[:12]
    # One variable per fit, shared by all parameters, gives the spread its covariance too.
    columns = Columns([GaussianBlock(f"model-spread-{digest}", aic.size)])
    averages = {}
    for label, variable in stored.entries(fit).items():
        values = spread(variable, sizes).reshape(shape)
        weights = _normalised(np.where(np.isnan(values.value), np.nan, aic))
        central = np.where(weights > 0, values.value, 0.0)
        mean = (weights * central).sum(axis=1)
        # A weight that rounding cannot tell from zero must not bring in an infinite error.
        weights = np.where(weights > 1e-16, weights, 0.0)
        counted = Observable.exact(np.where(weights > 0, values, 0.0))
        found = batched_map(mean, weights[:, None], counted)
        loadings = np.nan_to_num(np.sqrt(weights) * (central - mean[:, None])).reshape(-1)
        rows = np.arange(0, aic.size + 1, aic.shape[1])
        jacobian = csr_array((loadings, np.arange(aic.size), rows), shape=(len(mean), aic.size))
        found = found + Observable(np.zeros(len(mean)), jacobian, columns)
        averages[label] = xr.Variable(tuple(kept), found.reshape(tuple(kept.values())))
    return stored.gathered(fit, averages)
