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
