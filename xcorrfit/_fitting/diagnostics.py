"""Further figures on the quality of a finished fit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xcorrfit._errors import DataError, suggestion
from xcorrfit._fitting import roots, stored
from xcorrfit._observable.analysis import Analysis
from xcorrfit._observable.jacobian import joined, take
from xcorrfit._statistics.labels import Frame, matched, spread
from xcorrfit._statistics.p_values import tail_probability_sampled
from xcorrfit._statistics.roles import Labelled, is_observable
from xcorrfit._statistics.samples import observables


def sampled_p_value(fit: Any, n: int, rng: Any) -> xr.Dataset:
    fit = stored.checked_fit(fit, "sampled_p_value")
    frame = Frame.of(fit["chi2"])
    sizes = frame.sizes | {"nu_mode": fit.sizes["nu_mode"]}
    eigenvalues = spread(fit.variables["nu_eigenvalues"], sizes)
    p_value, error = tail_probability_sampled(eigenvalues, fit["chi2"].values, n, rng)
    return frame.dataset({"p_value": p_value, "p_value_error": error})


def hotelling(fit: Any, n_samples: Any) -> xr.Dataset:
    """Yoon, Jang, Jung and Lee, eq. 18 to 20."""
    from scipy.special import fdtrc

    fit = stored.checked_fit(fit, "hotelling")
    for weights in {own["weights"] for own in stored.specifications(fit)} - {"correlated"}:
        raise DataError(
            f"Hotelling's T² is the χ² of a fit with weights='correlated', not {weights}. "
            "Use the fit's p_value, which holds for any weights."
        )
    if n_samples is None:
        if fit.sizes.get("mc_source") != 1:
            raise DataError(
                "These data do not come from exactly one ensemble. Say with n_samples= how many "
                "independent samples their covariance was estimated from."
            )
        if (fit["source_window"] > 0).any():
            raise DataError(
                "Hotelling's T² needs independent samples. Bin the data and fit with S=0, give "
                "their effective number as n_samples=, or use the fit's p_value."
            )
        n_samples = fit["source_n_samples"].isel(mc_source=0, drop=True)
    t2, d, n = fit["chi2"], fit["dof"].where(fit["dof"] > 0), n_samples
    if bool((d >= n).any()):
        raise DataError("Hotelling's T² needs more samples than degrees of freedom.")
    kappa = (t2 - d).clip(0)
    correction = 2 * d + 4 + (d + kappa) ** 2 / (d + 2 * kappa)
    return xr.Dataset(
        {
            "t2": t2,
            "p_value": fdtrc(d, n - d, t2 * (n - d) / (d * (n - 1))),
            "noncentrality": kappa,
            "t2_mean": (d + kappa) * (1 + (d + 1) / n),
            "t2_variance": 2 * (d + 2 * kappa) * (1 + correction / n),
        }
    )


def _fitted_data(
    fit: xr.Dataset, data: Any, settings: Mapping[str, Any]
) -> tuple[Any, np.ndarray, np.ndarray]:
    """The data as an observable (fits, points), the model there, and which points were fitted."""
    specification, batch = stored.specifications(fit)[0], dict(fit["chi2"].sizes)
    means = observables(data, specification["settings"] | dict(settings))
    parts, best, fitted = [], [], []
    for own in specification["variables"]:
        if isinstance(means, xr.Dataset) and own["name"] not in means:
            raise DataError(f"The data lack the fitted variable {own['name']!r}.")
        array = means[own["name"]] if isinstance(means, xr.Dataset) else means
        expected = fit[own["prefix"] + "data"]
        array = array.sel({d: fit[d] for d in array.dims if d in fit.coords and d not in fit.dims})
        sizes = batch | {dim: fit.sizes[dim] for dim in own["over"]}
        if not is_observable(array) or not set(array.dims) <= set(sizes):
            raise DataError(f"The data have the dimensions {array.dims}, not those of the fit.")
        values = spread(matched(array, fit, "the data").variable, sizes)
        if not np.allclose(values.value, spread(expected.variable, sizes), 1e-9, 0, equal_nan=True):
            raise DataError("These are not the data that were fitted: their means differ.")
        shape = (int(np.prod(list(batch.values()))), -1)
        parts.append(values.reshape(shape))
        best.append(spread(fit.variables[own["prefix"] + "best_fit"], sizes).reshape(shape))
        fitted.append(spread(fit.variables[own["prefix"] + "fitted"], sizes).reshape(shape) == 1)
    return np.concatenate(parts, axis=1), np.hstack(best), np.hstack(fitted)


def modes(fit: Any, data: Labelled, of: str, settings: Mapping[str, Any]) -> xr.Dataset:
    """The tables 3 to 9 of Yoon, Jang, Jung and Lee."""
    fit = stored.checked_fit(fit, "modes")
    if of not in ("cov", "corr"):
        raise DataError(f"of={of!r} is unknown. {suggestion(of, ('cov', 'corr'))}")
    means, best, fitted = _fitted_data(fit, data, settings)
    pool, width = joined([means]), fitted.sum(axis=1).max()
    eigenvalue, along_data, along_model = np.full((3, len(best), width), np.nan)
    for b in np.flatnonzero(fitted.any(axis=1)):
        own = take(pool, (b * best.shape[1] + np.flatnonzero(fitted[b]))[None])
        values, vectors, scale, _ = (x[0] for x in roots.modes_of(Analysis(own).covariance(), of))
        a = (own.value[0] / scale) @ vectors
        sign, used = np.where(a < 0, -1, 1), slice(len(a))
        eigenvalue[b, used], along_data[b, used] = values, a * sign
        along_model[b, used] = (best[b, fitted[b]] / scale) @ vectors * sign
    residual = along_data - along_model
    frame = Frame.of(fit["chi2"]) * Frame.along("mode", np.arange(width))
    return frame.dataset(
        {
            "eigenvalue": eigenvalue,
            "data": along_data,
            "best_fit": along_model,
            "residual": residual,
            "chi2": residual**2 / np.where(eigenvalue > 0, eigenvalue, np.nan),
        }
    )
