"""The upper tail of a weighted sum of squared Gaussians, P(½ Σ λ z² > y).

Inverting the Laplace transform gives

    P = 1/(2πi) ∫ exp(g(u)) du,    exp(g(u)) = exp(−u y) / (u Π √(1 − λ u)),

along a path that crosses the real axis between the pole at 0 and the first branch point at
1/max λ. A path that crosses left of the pole gives P − 1. We take the side with the smaller
answer and cross at the saddle point of g, so nothing cancels and the *relative* error is small.

The path is a hyperbola that leans π/8 to the right. The integrand decays for any lean between 0
and π/4, whatever the λ, so the trapezoidal rule converges like exp(−2π · π/8 / step).
"""

from __future__ import annotations

import math

import numpy as np

from xcorrfit._kernels.jit import kernel

_STEP = 0.075
_NODES = 160
_BISECTIONS = 32
# The hyperbola, in widths of the saddle, and its tangent.
_PARAMETER = _STEP * np.arange(_NODES)
_PATH = 1.5 * (np.sin(math.pi / 8 + 1j * _PARAMETER) - math.sin(math.pi / 8))
_TANGENT = 1.5j * np.cos(math.pi / 8 + 1j * _PARAMETER)


@kernel
def _saddle(weights: np.ndarray, y: float, low: float, high: float) -> float:
    """The zero of g′ between `low` and `high`, where g is convex."""
    for _ in range(_BISECTIONS):
        u = 0.5 * (low + high)
        slope = -y - 1.0 / u
        for j in range(weights.size):
            slope += 0.5 * weights[j] / (1.0 - weights[j] * u)
        if slope > 0.0:
            high = u
        else:
            low = u
    return 0.5 * (low + high)


@kernel
def _integral(weights: np.ndarray, y: float, saddle: float, rates: np.ndarray) -> float:
    """The integral along the hyperbola through `saddle`. `rates` is work space."""
    height, curvature = -saddle * y, 1.0 / (saddle * saddle)
    for j in range(weights.size):
        rates[j] = weights[j] / (1.0 - weights[j] * saddle)
        height -= 0.5 * math.log1p(-weights[j] * saddle)
        curvature += 0.5 * rates[j] * rates[j]
    width = 1.0 / math.sqrt(curvature)
    total = 0.5 * _TANGENT[0].imag / saddle
    for node in range(1, _NODES):
        shift = width * _PATH[node]
        # One logarithm serves the whole product. Each factor turns it clockwise by less than π,
        # so its full phase follows from counting how often it crosses the negative real axis.
        real, imag, log_size, phase = 1.0, -1e-300, 0.0, 0.0
        for j in range(weights.size):
            a, b = 1.0 - rates[j] * shift.real, -rates[j] * shift.imag
            below = imag < 0.0
            real, imag = real * a - imag * b, real * b + imag * a
            if below and imag >= 0.0:
                phase -= 2.0 * math.pi
            size = real * real + imag * imag
            if size > 1e100 or size < 1e-100:
                real, imag = real / math.sqrt(size), imag / math.sqrt(size)
                log_size += math.log(size)
        exponent = -0.25 * (log_size + math.log(real * real + imag * imag)) - y * shift.real
        if exponent < -36.0:
            break
        angle = -0.5 * (phase + math.atan2(imag, real)) - y * shift.imag
        rest = _TANGENT[node] / (saddle + shift)
        total += math.exp(exponent) * (math.sin(angle) * rest.real + math.cos(angle) * rest.imag)
    return math.exp(height) * (total * width * _STEP / math.pi)


@kernel
def upper_tails(weights: np.ndarray, y: np.ndarray, work: np.ndarray, out: np.ndarray) -> None:
    """Fill ``out[i]`` with P(½ Σ_j weights[i, j] z_j² > y[i]).

    The weights are not negative and the largest of each row is 1. `work` is as long as a row.
    """
    for i in range(y.size):
        row, mean = weights[i], 0.0
        for j in range(row.size):
            mean += 0.5 * row[j]
        if y[i] < 1e-34:  # 1 − P < 2√y is lost in rounding
            out[i] = 1.0
        elif y[i] > 2.0 * mean + 1500.0:  # Chernoff's bound at u = ½ underflows
            out[i] = 0.0
        elif y[i] > mean:
            out[i] = _integral(row, y[i], _saddle(row, y[i], 0.0, 1.0), work)
        else:
            saddle = _saddle(row, y[i], -(0.5 * row.size + 1.0) / y[i], -1.0 / y[i])
            out[i] = 1.0 + _integral(row, y[i], saddle, work)
