"""White noise made into chains whose autocorrelation is one exponential (Ramos eq. A.3)."""

from __future__ import annotations

import numpy as np

from xcorrfit._kernels.jit import kernel


@kernel
def autoregress(noise: np.ndarray, memory: np.ndarray, innovation: np.ndarray) -> None:
    """Filter ``noise[replica, time, mode]`` in place, leaving the first sample as it is."""
    for replica in range(noise.shape[0]):
        for time in range(1, noise.shape[1]):
            for k in range(noise.shape[2]):
                kept = memory[k] * noise[replica, time - 1, k]
                noise[replica, time, k] = kept + innovation[k] * noise[replica, time, k]


@kernel
def centred_arma(
    noise: np.ndarray, segments: np.ndarray, present: np.ndarray, coefficients: np.ndarray
) -> None:
    """Turn unit normal numbers (chains, rows, grid) into fluctuations of ARMA(1, 1) processes.

    Row r is b u(t) + c u(t−1) with u(t) = a u(t−1) + noise(t), for (a, b, c) = coefficients[r].
    Each segment starts in equilibrium, from the number before it. `present` is 0 or 1 by slot.
    """
    count = present.sum()
    for chain in range(noise.shape[0]):
        for row in range(noise.shape[1]):
            x, total = noise[chain, row], 0.0
            a, b, c = coefficients[row, 0], coefficients[row, 1], coefficients[row, 2]
            for segment in range(len(segments) - 1, -1, -1):
                start = segments[segment, 0]
                earlier = x[start - 1] / np.sqrt(1 - a * a)
                for t in range(start, start + segments[segment, 1]):
                    u = a * earlier + x[t]
                    x[t] = (b * u + c * earlier) * present[t]
                    total += x[t]
                    earlier = u
            for t in range(len(x)):
                x[t] = (x[t] - total / count) * present[t]
