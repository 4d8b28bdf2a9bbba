"""Which configurations make up a bin, and which bins a resample draws."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from numbers import Integral
from typing import Any

import numpy as np

from xcorrfit._errors import DataError
from xcorrfit._limits import RESAMPLES, check_limit
from xcorrfit._observable.layout import Layout

_NUMBERS_PER_STEP = 2**20


def checked_count(value: Any, keyword: str, least: int = 1) -> int:
    """An argument that must be a whole number."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise DataError(f"{keyword}={value!r} is not valid. Give an integer of at least {least}.")
    return int(value)


def checked_resamples(n: Any, least: int = 1) -> int:
    check_limit(checked_count(n, "n", least), RESAMPLES, "resamples", "Ask for fewer.")
    return int(n)


def steps(n: int, width: int) -> Iterator[slice]:
    """Stretches of `n` resamples that take little memory, if each takes `width` numbers."""
    step = max(1, _NUMBERS_PER_STEP // max(1, width))
    return (slice(start, min(start + step, n)) for start in range(0, n, step))


def seed_of(rng: Any) -> int:
    """One seed from anything that `np.random.default_rng` takes; a Generator moves on."""
    try:
        generator = np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise DataError(
            f"rng={rng!r} is not valid. Give an integer that is not negative, or a Generator."
        ) from None
    return int(generator.integers(2**63))


def stream(seed: int, *names: str) -> np.random.PCG64:
    """Random bits that are independent for different names, and alike in every process."""
    digest = hashlib.sha256("\0".join(names).encode(errors="surrogatepass")).digest()
    return np.random.PCG64([seed, int.from_bytes(digest[:16])])


def bins_of(layout: Layout, bin_size: int) -> np.ndarray:
    """The bin of each slot on the grid of `layout`, or -1 where nothing was measured.

    A bin is `bin_size` consecutive measurements of one replica. Those left over at the end of a
    replica join its last bin, and a replica shorter than `bin_size` is one bin. So none is
    dropped, and bins can differ in size: add up their fluctuations rather than average them.
    """
    bin_size = checked_count(bin_size, "bin_size")
    if layout.sites:
        raise DataError(
            "A master field has no Monte Carlo time to bin or resample. Use its propagated "
            "errors, or Gaussian replicas (.mc.draw)."
        )
    if layout.resampled:
        raise DataError(
            "These data are resampled already. Use them as they are, resample the original "
            "chains, or make Gaussian replicas (.mc.draw)."
        )
    counts = layout.counts
    bin_size = min(bin_size, int(counts.max()))
    per_replica = np.maximum(counts // bin_size, 1)
    replica = np.repeat(np.arange(len(counts)), counts)
    within = np.arange(layout.size) - (np.cumsum(counts) - counts)[replica]
    first = np.cumsum(per_replica) - per_replica
    bins = np.full(layout.length, -1)
    bins[layout.slots] = first[replica] + np.minimum(within // bin_size, per_replica[replica] - 1)
    return bins


def bootstrap_indices(
    seed: int, ensemble_name: str, n_bins: int, start: int, stop: int
) -> np.ndarray:
    """The bins that the resamples ``start:stop`` draw, of shape (stop - start, n_bins).

    Each index takes one step of the ensemble's stream, so any stretch can be made on its own.
    """
    bits = stream(seed, "bootstrap", ensemble_name).advance(int(start) * int(n_bins))
    uniform = np.random.Generator(bits).random((stop - start, n_bins))
    uniform *= n_bins
    return uniform.astype(np.int64)


def multiplicities(indices: np.ndarray) -> np.ndarray:
    """How often each resample drew each bin, as floats of the shape of `indices`."""
    cells = indices + indices.shape[1] * np.arange(len(indices))[:, None]
    return np.bincount(cells.reshape(-1), minlength=indices.size).reshape(indices.shape) * 1.0
