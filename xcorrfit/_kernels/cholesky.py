"""Inverse Cholesky factors of many small matrices, for which calling LAPACK costs too much."""

from __future__ import annotations

import math

import numpy as np

from xcorrfit._kernels.jit import bare_kernel
from xcorrfit._kernels.vectors import add, dot, fill
from xcorrfit._kernels.views import view


@bare_kernel
def invert_factors(matrices: np.ndarray, work: np.ndarray, failed: np.ndarray) -> None:
    """Replace each L Lᵀ by L⁻¹, or mark it as `failed`. `work` is as long as a row."""
    batch, sums = view((matrices, work))
    for b in range(len(batch)):
        a, n = batch[b], len(sums)
        for j in range(n):
            pivot = a[j, j] - dot(a[j, :j], a[j])
            failed[b] |= not pivot > 0.0
            a[j, j] = 1.0 / math.sqrt(pivot)
            for i in range(j + 1, n):
                a[i, j] = (a[i, j] - dot(a[j, :j], a[i])) * a[j, j]
                a[j, i] = 0.0
        for i in range(n):
            fill(sums, 0.0)
            for j in range(i):
                add(sums, a[i, j], a[j, : min(n, (j | 3) + 1)])  # whole fours, ending in zeros
            for j in range(i):
                a[i, j] = -sums[j] * a[i, i]
