"""The Γ-method on periodic master fields (Bruno and Sommer App. D.3).

Γ(s) is summed over the ball |s| ≤ R. The automatic radius carries Wolff's criterion over to d
dimensions: R minimises the relative statistical error of the sum, √(2·ball/N), plus the share of
an exponential exp(-|s|/(S·ξ)) that lies outside the ball, where ξ is the length at which that
exponential has the measured integral.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from xcorrfit._errors import DataError
from xcorrfit._observable.layout import Layout
from xcorrfit._observable.settings import Windowing


@functools.lru_cache(maxsize=4)
def _distances(sites: tuple[int, ...]) -> np.ndarray:
    """The distance of each site from the origin, round the torus."""
    steps = np.ix_(*(np.minimum(np.arange(size), size - np.arange(size)) for size in sites))
    return np.sqrt(sum(step**2 for step in steps))


def _largest_radius(sites: tuple[int, ...]) -> int:
    return max(1, max(sites) // 2 - 1)


def ball_size(sites: tuple[int, ...], radius: np.ndarray) -> np.ndarray:
    """The number of sites within each radius."""
    radii, inverse = np.unique(radius, return_inverse=True)
    return np.array([np.count_nonzero(_distances(sites) <= r) for r in radii])[inverse]


def _spectrum(series: np.ndarray, layout: Layout) -> tuple[np.ndarray, tuple[int, ...]]:
    axes = tuple(range(-len(layout.sites), 0))
    fields = series.reshape(*series.shape[:2], -1, *layout.sites)
    return np.fft.rfftn(fields, axes=axes), axes


def _automatic_radius(volumes: np.ndarray, layout: Layout, s: float) -> np.ndarray:
    """The first radius at which one more step costs more noise than it removes bias."""
    from scipy.special import gammaincc

    d = sum(size > 1 for size in layout.sites)
    radii = np.arange(1, volumes.shape[1] + 1)
    integral = 2 * math.pi ** (d / 2) * math.gamma(d) / math.gamma(d / 2)
    reach = s * (np.maximum(volumes[:, 1:] - 1, 1e-30) / integral) ** (1 / d)
    shells = np.bincount(
        np.ceil(_distances(layout.sites)).astype(int).ravel(), minlength=radii[-1] + 1
    )
    noise = np.sqrt(2 * np.cumsum(shells)[radii] / layout.size)
    stop = gammaincc(d, radii[:-1] / reach) - gammaincc(d, radii[1:] / reach) < np.diff(noise)
    stop[:, -1] = True
    return stop.argmax(axis=1) + 1


def sums(series: np.ndarray, layout: Layout, windowing: Windowing) -> np.ndarray:
    """Rows: Γ(0), half the sum of Γ(s)/Γ(0) over the ball, its radius, and no tail."""
    largest, given = _largest_radius(layout.sites), windowing.window
    if windowing.tau_exp:
        raise DataError("A master field has no tau_exp. Give the radius as window=, or raise S.")
    if given is not None and given > largest + 1:
        raise DataError(
            f"window={given:g} wraps round a field of shape {layout.sites}. "
            f"Choose at most {largest + 1}."
        )
    spectrum, axes = _spectrum(series, layout)
    power = (np.abs(spectrum) ** 2).sum(axis=(1, 2))
    gamma = np.fft.irfftn(power, layout.sites, axes).reshape(len(series), -1) / layout.size
    rho = np.nan_to_num(gamma / gamma[:, :1])
    distances = _distances(layout.sites).ravel()
    out = np.zeros((5, len(series)))
    if given is not None or windowing.independent:
        out[2] = given or 0
    else:
        shells = np.ceil(distances).astype(int)
        volumes = np.cumsum([np.bincount(shells, row)[: largest + 1] for row in rho], axis=1)
        out[2] = _automatic_radius(volumes, layout, windowing.S)
    out[0], out[1] = gamma[:, 0], np.sum(rho, axis=1, where=distances <= out[2, :, None]) / 2
    return out


def too_small(layout: Layout, windowing: Windowing, radius: np.ndarray) -> np.ndarray:
    """Whether the field is small for its correlation length."""
    crowded = (radius > 0) & (ball_size(layout.sites, radius) > 0.25 * layout.size)
    automatic = windowing.window is None and not windowing.independent
    return crowded | (automatic & (radius >= _largest_radius(layout.sites)))


def smeared(series: np.ndarray, layout: Layout, radius: np.ndarray) -> np.ndarray:
    """At each site, the sum over the ball of `radius[unit]` around it."""
    spectrum, axes = _spectrum(series, layout)
    balls = np.greater_equal.outer(radius, _distances(layout.sites))
    spectrum *= np.fft.rfftn(balls, axes=axes)[:, None, None]
    return np.fft.irfftn(spectrum, layout.sites, axes).reshape(series.shape)


def relative_power(series: np.ndarray, layout: Layout, radius: float) -> np.ndarray:
    """The mean spectrum of the rows, from their Γ(s) within `radius`; 1 at zero momentum."""
    norms = np.linalg.norm(series, axis=-1, keepdims=True)
    spectrum, axes = _spectrum(series / np.where(norms > 0, norms, 1), layout)
    gamma = np.fft.irfftn((np.abs(spectrum) ** 2).sum(axis=(0, 1, 2)), layout.sites, axes)
    power = np.fft.rfftn(gamma * (_distances(layout.sites) <= radius)).real
    return np.maximum(power / power.flat[0], 0) if power.flat[0] > 0 else np.ones(power.shape)


def coloured(noise: np.ndarray, layout: Layout, power: np.ndarray) -> np.ndarray:
    """Fluctuations with the spectrum `power`, from white noise."""
    spectrum, axes = _spectrum(noise, layout)
    fields = np.fft.irfftn(spectrum * np.sqrt(power), layout.sites, axes).reshape(noise.shape)
    return fields - fields.mean(axis=-1, keepdims=True)
