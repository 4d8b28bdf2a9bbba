"""Monte Carlo chains of known autocorrelation, and their exact errors (Ramos App. A).

A chain is x(t) = mean + Σ_k λ_k ν_k(t). The modes ν_k are independent Gaussian processes of unit
variance and autocorrelation exp(−|t|/τ_k), so that Γ(t) = Σ_k λ_k² exp(−|t|/τ_k). Here the τ_k
are called `tau` and the λ_k `coupling`.
"""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xcorrfit._errors import DataError, listing, suggestion
from xcorrfit._kernels.autoregression import autoregress
from xcorrfit._limits import DENSE_POINTS, check_generated, check_limit

__all__ = ["chain", "correlated", "correlator", "exact_error", "exact_rho", "exact_tau_int"]

_MODE = "mode"
_Lengths = int | Sequence[int]
_PerMode = float | Sequence[float] | np.ndarray | xr.DataArray
_Seed = int | Sequence[int] | np.random.SeedSequence | np.random.Generator | None


def chain(
    n: _Lengths,
    tau: _PerMode,
    *,
    mean: float | xr.DataArray = 0.0,
    coupling: _PerMode = 1.0,
    ensemble: Hashable = None,
    rng: _Seed,
) -> xr.DataArray:
    """Gaussian samples with Γ(t) = Σ coupling² exp(−|t|/tau), in equilibrium from the start.

    Parameters
    ----------
    n : int or sequence of int
        The number of samples, or that of each replica. Short replicas are padded with NaN.
    tau : float or sequence of float
        The exponential autocorrelation time of each mode. 0 is white noise.
    mean : float or DataArray
        The true value. Along a dimension that `coupling` lacks, the noise is independent.
    coupling : float, sequence of float or DataArray
        The amplitude of each mode. A DataArray has these along ``mode``, and the elements along
        its other dimensions share the modes.
    ensemble : str, optional
        The name of the ensemble. Give unrelated chains different names before combining them.
    rng : int or numpy.random.Generator
        The seed or source of the random numbers.

    Returns
    -------
    DataArray
        Samples along ``replica`` (if `n` is a sequence), ``time`` (numbered from 1) and the
        dimensions of `mean` and `coupling`.

    Examples
    --------
    >>> from xcorrfit import simulate
    >>> x = simulate.chain([700, 600], tau=[4, 100], coupling=[1, 0.1], mean=2.0, rng=1)
    >>> dict(x.sizes), int(x.count())
    ({'replica': 2, 'time': 700}, 1300)
    """
    taus, couplings = _modes(tau, coupling)
    shared = [dim for dim in _dims(coupling) if dim != _MODE]
    apart = [dim for dim in _dims(mean) if dim not in shared]
    centre = _laid_out("mean", mean, apart + shared)
    coords = _common_coords(mean, coupling)
    noise = _unit_modes(n, centre.shape[: len(apart)], taus, rng)
    return _labelled(n, _mixed(noise, couplings), centre, apart + shared, coords, ensemble).rename(
        getattr(mean, "name", None)
    )


def correlated(
    mean: xr.DataArray,
    n: _Lengths,
    tau: _PerMode,
    *,
    error: float | ArrayLike = 1.0,
    correlation: float | ArrayLike = 0.0,
    dim: Hashable = None,
    ensemble: Hashable = None,
    rng: _Seed,
) -> xr.DataArray:
    """Samples of points that are correlated with each other and in Monte Carlo time.

    Parameters
    ----------
    mean : DataArray
        The true values of the points.
    n, ensemble, rng
        As in `chain`.
    tau : float or sequence of float
        The exponential autocorrelation time, or one for each eigenmode of the correlation matrix,
        from the largest eigenvalue to the smallest.
    error : float, sequence of float or DataArray
        The standard deviation of a single sample of each point.
    correlation : float or matrix
        A number ρ correlates points i and j by ρ^|i−j|.
    dim : str, optional
        The dimension of the points, if `mean` has several. The others get independent noise.

    Returns
    -------
    DataArray
        Samples along ``replica`` (if `n` is a sequence), ``time`` and the dimensions of `mean`.

    Examples
    --------
    >>> import xarray as xr
    >>> from xcorrfit import simulate
    >>> line = xr.DataArray([1.0, 1.5, 2.0], coords={"x": [0, 1, 2]})
    >>> y = simulate.correlated(line, 100_000, tau=4, correlation=0.9, rng=1)
    >>> round(float(xr.corr(y.sel(x=0), y.sel(x=2))), 2)
    0.81
    """
    dim = _point_dim(mean, dim)
    dims = [other for other in mean.dims if other != dim] + [dim]
    centre = _laid_out("mean", mean, dims)
    size = centre.shape[-1]
    if not isinstance(error, xr.DataArray) and np.ndim(error):
        error = xr.DataArray(_one_each("error", error, size, f"points along {dim!r}"), dims=[dim])
    coords = _common_coords(mean, error)
    width = _numbers("error", _laid_out("error", error, dims), least=0)
    taus = _one_each("tau", tau, size, "eigenmodes", least=0)
    noise = _mixed(_unit_modes(n, centre.shape[:-1], taus, rng), _loadings(correlation, size))
    noise *= width
    samples = _labelled(n, noise, centre, dims, coords, ensemble).rename(mean.name)
    return samples if tuple(dims) == mean.dims else samples.transpose(..., *mean.dims)


def correlator(
    n: _Lengths = 1000,
    tau: _PerMode = 2.0,
    *,
    amplitudes: float | Sequence[float] = (1.0, 0.6),
    energies: float | Sequence[float] = (0.4, 1.2),
    n_t: int = 32,
    periodic: bool = False,
    noise: float = 0.05,
    noise_growth: float = 0.08,
    correlation: float | ArrayLike = 0.9,
    ensemble: Hashable = None,
    rng: _Seed,
) -> xr.DataArray:
    """Samples of C(t) = Σ A exp(−E t), whose signal fades into noise as t grows.

    Parameters
    ----------
    n, tau, correlation, ensemble, rng
        As in `correlated`.
    amplitudes, energies : float or sequence of float
        A and E of each state.
    n_t : int
        The number of time slices, t = 0 to ``n_t - 1``.
    periodic : bool
        Whether to add the mirror image A exp(−E (n_t − t)) of each state.
    noise, noise_growth : float
        One sample has the relative error ``noise * exp(noise_growth * t)``, where t is the
        distance from the source.

    Returns
    -------
    DataArray
        Samples named ``correlator`` along ``replica`` (if `n` is a sequence), ``time`` and ``t``.

    Examples
    --------
    >>> import numpy as np
    >>> from xcorrfit import simulate
    >>> c = simulate.correlator(rng=1).mean("time")
    >>> round(float(np.log(c.sel(t=10) / c.sel(t=11))), 1)
    0.4
    """
    t = np.arange(_count("n_t", n_t))
    levels = np.ravel(_numbers("energies", energies))
    weights = _one_each("amplitudes", amplitudes, levels.size, "energies")
    images = np.stack([t, n_t - t] if periodic else [t])
    exact = np.exp(-images[..., None] * levels).sum(axis=0) @ weights
    growth = np.exp(_numbers("noise_growth", noise_growth) * images.min(axis=0))
    error = _numbers("noise", noise, least=0) * growth * abs(exact)
    mean = xr.DataArray(exact, coords={"t": t}, dims="t", name="correlator")
    return correlated(
        mean, n, tau, error=error, correlation=correlation, ensemble=ensemble, rng=rng
    )


def exact_rho(lag: ArrayLike, tau: _PerMode, coupling: _PerMode = 1.0) -> Any:
    """The normalised autocorrelation function of a `chain` (Ramos eq. A.6).

    Parameters
    ----------
    lag : float, sequence of float or DataArray
        Separations in Monte Carlo time.
    tau, coupling
        As in `chain`.

    Returns
    -------
    float or DataArray
        ρ along the dimensions of `lag` (``lag`` for a sequence) and `coupling`.

    Examples
    --------
    >>> from xcorrfit import simulate
    >>> simulate.exact_rho([0, 4, 8], tau=4).values.round(3)
    array([1.   , 0.368, 0.135])
    """
    taus, couplings = _modes(tau, coupling)
    if not isinstance(lag, xr.DataArray) and np.ndim(lag):
        lag = xr.DataArray(np.ravel(lag), coords={"lag": np.ravel(lag)}, dims="lag")
    decay = _decay(abs(_numbers("lag", lag))[..., None], taus)
    return _result(np.inner(decay, _shares(couplings)), lag, coupling)


def exact_tau_int(
    tau: _PerMode, coupling: _PerMode = 1.0, *, window: int | None = None, tau_exp: float = 0
) -> Any:
    """The integrated autocorrelation time of a `chain` (Ramos eq. A.7).

    Parameters
    ----------
    tau, coupling
        As in `chain`.
    window : int, optional
        Sum ρ only up to this lag.
    tau_exp : float
        Add the tail ``tau_exp * rho(window + 1)`` (eq. 2.18).

    Returns
    -------
    float or DataArray
        τ_int, which is ½ for white noise, along the dimensions of `coupling` besides ``mode``.

    Examples
    --------
    >>> from xcorrfit import simulate
    >>> round(simulate.exact_tau_int(4), 4)
    4.0208
    """
    taus, couplings = _modes(tau, coupling)
    return _result(_shares(couplings) @ _summed(taus, window, tau_exp), coupling)


def exact_error(
    n: _Lengths,
    tau: _PerMode,
    coupling: _PerMode = 1.0,
    *,
    window: int | None = None,
    tau_exp: float = 0,
    bin_size: int | None = None,
) -> Any:
    """The error of the mean of a `chain` much longer than `tau` (Ramos eq. A.8).

    With options, the value to which an imperfect estimate of that error converges.

    Parameters
    ----------
    n, tau, coupling
        As in `chain`.
    window, tau_exp
        As in `exact_tau_int` (eq. A.9 and 2.18). ``window=0`` takes the samples as independent.
    bin_size : int, optional
        Take bins of this many samples as independent (eq. A.19); 1 gives the naive error.

    Returns
    -------
    float or DataArray
        The error, along the dimensions of `coupling` besides ``mode``.

    Examples
    --------
    >>> from xcorrfit import simulate
    >>> round(simulate.exact_error(2000, 4), 3)
    0.063
    >>> round(simulate.exact_error(2000, 4, bin_size=10), 3)
    0.051
    """
    taus, couplings = _modes(tau, coupling)
    tau_int = _summed(taus, window, tau_exp)
    if bin_size is not None:
        _count("bin_size", bin_size)
        if window is not None:
            raise DataError("Bins are taken as independent. Give window or bin_size, not both.")
        # Binning weights ρ(t) by 1 − t/bin_size. The N of eq. A.19 is the number of bins.
        tau_int -= _decay(1, taus) * _loss(bin_size, taus) / (bin_size * _loss(1, taus) ** 2)
    return _result(np.sqrt(2 * couplings**2 @ tau_int / sum(_lengths(n))), coupling)


def _exponent(lag: ArrayLike, taus: np.ndarray) -> np.ndarray:
    """−lag/τ, which at lag 0 is 0 also for white noise."""
    with np.errstate(divide="ignore", over="ignore"):
        return -np.divide(lag, np.where(np.equal(lag, 0), 1.0, abs(taus)))


def _decay(lag: ArrayLike, taus: np.ndarray) -> np.ndarray:
    return np.exp(_exponent(lag, taus))


def _loss(lag: ArrayLike, taus: np.ndarray) -> np.ndarray:
    return -np.expm1(_exponent(lag, taus))


def _summed(taus: np.ndarray, window: int | None, tau_exp: float) -> np.ndarray:
    """τ_int of each mode."""
    whole, tail = _decay(1, taus) / _loss(1, taus), _numbers("tau_exp", tau_exp, least=0)
    if window is not None:
        last = _count("window", window, least=0)
        return 0.5 + whole * _loss(last, taus) + tail * _decay(last + 1, taus)
    if tail:
        raise DataError("tau_exp adds a tail beyond the window. Give window as well.")
    return 0.5 + whole


def _shares(couplings: np.ndarray) -> np.ndarray:
    """Each mode's part of the variance."""
    largest = abs(couplings).max(axis=-1, keepdims=True)
    if not largest.all():
        raise DataError("A constant chain has no autocorrelation. Make a coupling non-zero.")
    squares = (couplings / largest) ** 2
    return squares / squares.sum(axis=-1, keepdims=True)


def _unit_modes(n: _Lengths, shape: tuple[int, ...], taus: np.ndarray, rng: _Seed) -> np.ndarray:
    """Independent modes with axes (replica, time, *shape, mode), not yet padded."""
    lengths = _lengths(n)
    check_generated(len(lengths) * max(lengths), taus.size * np.prod(shape, dtype=int))
    outer, every = (len(lengths), max(lengths)), np.tile(taus, np.prod(shape, dtype=int))
    noise = np.random.default_rng(rng).standard_normal((*outer, every.size))
    if taus.any():
        autoregress(noise, _decay(1, every), np.sqrt(_loss(2, every)))
    return noise.reshape(*outer, *shape, taus.size)


def _mixed(noise: np.ndarray, couplings: np.ndarray) -> np.ndarray:
    """The sum over the last axes, which are the modes."""
    return np.tensordot(noise, couplings, axes=(-1, -1))


def _loadings(correlation: float | ArrayLike, size: int) -> np.ndarray:
    """The coupling of each point (rows) to each eigenmode (columns), the largest mode first."""
    check_limit(size, DENSE_POINTS, "correlated points", "Simulate fewer.")
    matrix = _numbers("correlation", correlation)
    if abs(matrix).max(initial=0) > 1 + 1e-10:
        raise DataError("correlation must lie between -1 and 1. Give the scale as error.")
    if matrix.ndim == 0:
        matrix = matrix ** abs(np.arange(size) - np.arange(size)[:, None])
    if matrix.shape != (size, size):
        raise DataError(f"correlation has shape {matrix.shape}. Give a number or {size} × {size}.")
    values, vectors = np.linalg.eigh(matrix)
    if max(abs(matrix - matrix.T).max(), abs(matrix.diagonal() - 1).max(), -values[0]) > 1e-10:
        raise DataError(
            "correlation must be symmetric, with ones on its diagonal and no negative eigenvalue."
        )
    # Fixing the signs makes a seed give the same samples with any LAPACK.
    signs = np.sign(vectors[np.argmax(abs(vectors) > 1e-6, axis=0), np.arange(size)])
    return (vectors * signs * np.sqrt(values.clip(0)))[:, np.argsort(-values, kind="stable")]


def _labelled(
    n: _Lengths,
    noise: np.ndarray,
    centre: np.ndarray,
    dims: list[Hashable],
    coords: dict[Hashable, Any],
    ensemble: Hashable,
) -> xr.DataArray:
    """Shift `noise` in place, pad it and attach the labels."""
    own: dict[Hashable, Any] = {"time": np.arange(1, noise.shape[1] + 1)}
    if np.ndim(n):
        own = {"replica": np.arange(len(noise)), **own}
    all_dims = [*own, *dims]
    if ensemble is not None:
        own["ensemble"] = ensemble
    if taken := [name for name in own if name in dims or name in coords]:
        raise DataError(f"The samples need the name {listing(taken)}. Rename it in the input.")
    noise += centre
    for replica, length in zip(noise, _lengths(n), strict=True):
        replica[length:] = np.nan
    return xr.DataArray(noise if np.ndim(n) else noise[0], coords=own | coords, dims=all_dims)


def _result(values: np.ndarray, *inputs: Any) -> Any:
    """`values` with the labels of the inputs, or a float if there are none."""
    dims = [dim for item in inputs for dim in _dims(item) if dim != _MODE]
    return xr.DataArray(values, _common_coords(*inputs), dims) if dims else float(values)


def _dims(item: Any) -> tuple[Hashable, ...]:
    return item.dims if isinstance(item, xr.DataArray) else ()


def _common_coords(*inputs: Any) -> dict[Hashable, Any]:
    """The coordinates of the labelled inputs, which must agree, without those of the modes."""
    arrays = [item for item in inputs if isinstance(item, xr.DataArray)]
    if len(arrays) > 1:
        try:
            xr.align(*arrays, join="exact", copy=False)
        except ValueError as clash:
            raise DataError(f"The inputs must have the same labels: {clash}") from None
    return {
        name: coord
        for array in arrays
        for name, coord in array.coords.variables.items()
        if _MODE not in coord.dims
    }


def _laid_out(name: str, item: Any, dims: list[Hashable]) -> np.ndarray:
    """A number or DataArray as an array that broadcasts along `dims`."""
    if not isinstance(item, xr.DataArray):
        if np.ndim(item):
            raise DataError(f"{name} has unnamed dimensions. Give a number or a DataArray.")
        return _numbers(name, item)
    if extra := [dim for dim in item.dims if dim not in dims or dim == _MODE]:
        raise DataError(f"{name} cannot have the dimension {listing(extra)}. Rename or drop it.")
    return _numbers(name, item.variable.set_dims(dims).data)


def _point_dim(mean: Any, dim: Hashable) -> Hashable:
    if not _dims(mean) or not mean.size:
        raise DataError("mean must be a DataArray with points along a dimension.")
    if dim is None and mean.ndim > 1:
        raise DataError(f"mean has dimensions {listing(mean.dims)}. Name the points' one by dim=.")
    if dim is not None and dim not in mean.dims:
        raise DataError(f"mean has no dimension {dim!r}. {suggestion(dim, mean.dims)}")
    return mean.dims[0] if dim is None else dim


def _modes(tau: _PerMode, coupling: _PerMode) -> tuple[np.ndarray, np.ndarray]:
    """The τ of each mode, and the couplings with the modes along the last axis."""
    for name, item in (("tau", tau), ("coupling", coupling)):
        if np.ndim(item) > (not isinstance(item, xr.DataArray)) and _MODE not in _dims(item):
            raise DataError(f"{name} must be a number, a sequence or a DataArray along 'mode'.")
    if isinstance(coupling, xr.DataArray) and coupling.ndim:
        _common_coords(tau, coupling)
        coupling = coupling.transpose(..., _MODE)
    couplings = _numbers("coupling", coupling)
    if couplings.ndim == 0:
        couplings = np.full(np.size(tau), couplings)
    if couplings.shape[-1] == 0:
        raise DataError("There are no modes. For white noise, give tau=0.")
    return _one_each("tau", tau, couplings.shape[-1], "modes of coupling", least=0), couplings


def _numbers(name: str, item: Any, least: float = -np.inf) -> np.ndarray:
    values = np.asarray(item)
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise DataError(f"{name} must hold only finite real numbers.")
    if (values < least).any():
        raise DataError(f"{name} must be at least {least}, not {values.min()}.")
    return values.astype(float)


def _one_each(name: str, item: Any, size: int, what: str, least: float = -np.inf) -> np.ndarray:
    values = _numbers(name, item, least)
    if values.shape not in ((), (size,)):
        raise DataError(
            f"{name} has shape {values.shape}. Give a number or one for each of {size} {what}."
        )
    return np.broadcast_to(values, size)


def _count(name: str, item: Any, least: int = 1) -> int:
    if not isinstance(item, numbers.Integral) or int(item) < least:
        raise DataError(f"{name} must be an integer of at least {least}, not {item!r}.")
    return int(item)


def _lengths(n: _Lengths) -> list[int]:
    return [_count("n", length) for length in np.ravel(n).tolist() or [n]]
