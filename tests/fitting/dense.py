"""Small problems, and plain NumPy twins of what a fit computes."""

import numpy as np
import xarray as xr
from scipy.optimize import least_squares

import xcorrfit as xf

EXP = "A*exp(-E*t)"
T = np.arange(1.0, 9.0)


def along(values, **coords):
    return xr.DataArray(np.asarray(values, float), coords=coords)


def covariance(errors, neighbours=0.7):
    i = np.arange(len(errors))
    return np.outer(errors, errors) * neighbours ** abs(i - i[:, None])


def decay(seed=1):
    """Eight correlated points that miss an exponential by enough to bend χ²."""
    cov = covariance(0.08 * np.exp(-0.2 * T))
    y = np.random.default_rng(seed).multivariate_normal(2 * np.exp(-0.3 * T), 4 * cov)
    return y, cov


def gaussian(y, cov, t=None):
    return xf.gaussian(along(y, t=T if t is None else t), cov=cov)


def chains(n=200, tau=0, seed=1, **keywords):
    mean = along(2 * np.exp(-0.3 * T), t=T)
    error = 0.4 * np.exp(-0.2 * T)
    return xf.simulate.correlated(mean, n, tau, error=error, correlation=0.7, rng=seed, **keywords)


def exp_jacobian(a, e, t=T):
    return np.column_stack([np.exp(-e * t), -a * t * np.exp(-e * t)])


def exp_fit(y, w2, prior=None):
    """A and E for the weights W², and a prior (mean, width) on E."""
    root = np.linalg.cholesky(w2).T

    def residuals(p):
        own = [] if prior is None else [(p[1] - prior[0]) / prior[1]]
        return np.r_[root @ (y - p[0] * np.exp(-p[1] * T)), own]

    return least_squares(residuals, [2, 0.3], xtol=1e-15, ftol=1e-15, gtol=1e-15).x


def gls(design, y, w2, cov):
    """The parameters of a linear model, their covariance, χ², and the eigenvalues of ν."""
    gain = np.linalg.solve(design.T @ w2 @ design, design.T @ w2)
    residual = y - design @ gain @ y
    nu = np.sort(np.linalg.eigvals(left_over(design, w2) @ cov).real)[::-1]
    return gain @ y, gain @ cov @ gain.T, residual @ w2 @ residual, nu[nu > 1e-9]


def left_over(jacobian, w2):
    """W (1 − P) W."""
    return w2 - w2 @ jacobian @ np.linalg.solve(jacobian.T @ w2 @ jacobian, jacobian.T @ w2)


def summed(samples, window):
    """Γ_ij of samples (time, point), summed to a window and corrected for its bias, over N."""
    d, n = samples - samples.mean(axis=0), len(samples)
    total = d.T @ d / n
    for lag in range(1, window + 1):
        gamma = d[lag:].T @ d[:-lag] / (n - lag)
        total += gamma + gamma.T
    return total * (1 + (2 * window + 1) / n) / n


def slopes(function, u, steps):
    """Central differences, (output, input)."""
    moves = np.diag(steps)
    pairs = zip(moves, steps, strict=True)
    return np.column_stack([(function(u + m) - function(u - m)) / (2 * h) for m, h in pairs])


def assert_same(a, b, names=("value", "error", "chi2", "chi2_expected", "p_value"), rtol=1e-7):
    for name in names:
        np.testing.assert_allclose(a[name], b[name], rtol=rtol, err_msg=name)
