"""The normalised autocorrelation function, and τ_int as a function of the window."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xcorrfit._errors import DataError, suggestion
from xcorrfit._kernels.chains import rho_variance
from xcorrfit._observable.analysis import Errors
from xcorrfit._observable.gamma import autocovariance
from xcorrfit._statistics.labels import Frame
from xcorrfit._statistics.roles import Labelled
from xcorrfit._statistics.summary import Analysed, analyse, several

_FEWEST_LAGS = 16


def _curves(
    errors: Errors, ensemble: str | None, reach: float
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Each element with its lags, and rows of ρ, its error, τ_int and its error."""
    for number, (bundle, _) in enumerate(errors.contributions):
        layout, n = bundle.layout, bundle.layout.size
        chosen = errors.leader[bundle.units] == number
        if ensemble is not None:
            chosen[:] = bundle.name == ensemble
        if layout.sites and chosen.any():
            raise DataError(
                "A master field has no lags. Pass radii as window= to .mc.summary to see how its "
                "error grows."
            )
        steps = np.arange(min(len(layout.pairs), int(reach / layout.spacing + 1e-9) + 1))
        for unit in np.flatnonzero(chosen).tolist():
            gamma = autocovariance(bundle.series(unit, unit + 1), layout)[0]
            if gamma[0] > 0:
                rho = gamma / gamma[0]
                noise = np.sqrt([rho_variance(rho, step) / n for step in steps.tolist()])
                tau = np.cumsum(rho[steps]) - 0.5
                tau_error = 2 * np.abs(tau) * np.sqrt(np.abs(steps + 0.5 - tau) / n)
                rows = [rho[steps], noise, tau * layout.spacing, tau_error * layout.spacing]
                yield bundle.units[unit], (steps * layout.spacing).round(9), np.array(rows)


def _table(found: Analysed, ensemble: str | None, reach: float) -> xr.Dataset:
    curves = list(_curves(found.errors, ensemble, reach))
    lags = np.unique(np.concatenate([[0.0], *(own for _, own, _ in curves)]))
    table = np.full((4, found.frame.size, len(lags)), np.nan)
    for element, own, rows in curves:
        table[:, element, lags.searchsorted(own)] = rows
    labels = lags.astype(int) if np.array_equal(lags, np.rint(lags)) else lags
    names = ("rho", "rho_error", "tau_int", "tau_int_error")
    return (found.frame * Frame.along("lag", labels)).dataset(dict(zip(names, table, strict=True)))


def autocorrelation(
    obj: Labelled, ensemble: object, max_lag: float | None, settings: Mapping[str, Any]
) -> xr.Dataset:
    results = analyse(obj, settings)
    parts = [part for found in results.values() for part in found.errors.contributions]
    names = list(dict.fromkeys(bundle.name for bundle, _ in parts))
    if not names:
        raise DataError("These observables depend on no Monte Carlo chain, so they have no lags.")
    if ensemble is not None and str(ensemble) not in names:
        raise DataError(f"There is no ensemble {ensemble!r} here. {suggestion(ensemble, names)}")
    if max_lag is None:
        max_lag = max(max(3 * e.window.max(), _FEWEST_LAGS * b.layout.spacing) for b, e in parts)
    elif not 0 <= max_lag < np.inf:
        raise DataError(f"max_lag={max_lag!r} is not valid. Give a number that is not negative.")
    name = None if ensemble is None else str(ensemble)
    return several(obj, {key: _table(found, name, max_lag) for key, found in results.items()})
