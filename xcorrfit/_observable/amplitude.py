"""How strongly an observable fluctuates, without any analysis of autocorrelations."""

from __future__ import annotations

import numpy as np

from xcorrfit._observable.array import Observable
from xcorrfit._observable.split import Split

_MOST_ENTRIES = 10**7


def amplitudes(observable: Observable) -> np.ndarray:
    """The error that each element would have if all samples were independent.

    This is a norm of the fluctuations: it is zero only if they all are, and needs no settings.
    """
    if observable.dtype.kind == "c":
        return np.hypot(amplitudes(observable.real), amplitudes(observable.imag))
    split = Split(observable)
    if observable.size * observable.columns.size <= _MOST_ENTRIES:
        rows, squares = split.gaussian.rows, split.gaussian.weights**2
    else:  # never fills the Jacobian, but loses half the digits where projections cancel
        rows, _, squares = split.gaussian_variances()
    total = np.bincount(rows, squares, observable.size).astype(float)
    for bundle in split.bundles():
        for start in range(0, len(bundle.units), bundle.chunk()):
            units = bundle.units[start : start + bundle.chunk()]
            series = bundle.series(start, start + len(units))
            total[units] += np.einsum("urt,urt->u", series, series) / bundle.layout.size**2
    return np.sqrt(np.maximum(total, 0)).reshape(observable.shape)
