"""Bootstrap ensemble files (``.bse``), and the random numbers that QMBF draws without one."""

from __future__ import annotations

import os

import numpy as np
import xarray as xr

from xcorrfit import _limits
from xcorrfit._errors import DataError, listing
from xcorrfit._io.atomic import write_text
from xcorrfit._io.packing import as_dataset
from xcorrfit._io.qmbf._tokens import Tokens, is_count
from xcorrfit._io.text import PathLike, read_text

FEWEST_BINS = 5

_SEED = 4357  # the default of the GNU Scientific Library


def looks_like_bse(head: str, path: PathLike) -> bool:
    """Whether a file is a sound ensemble file, or is named like one.

    Only its name tells a damaged one from a column of integers.
    """
    words = head.split()
    if not words or not is_count(words[0]):
        return False
    if os.fspath(path).lower().removesuffix(".gz").endswith(".bse"):
        return True
    if len(words) < 2 + FEWEST_BINS or not all(map(is_count, words)):
        return False
    samples, size, *indices = (int(word.lstrip("+0")) for word in words)
    plausible = size >= FEWEST_BINS and max(indices) <= size and len(indices) <= samples * size
    return plausible and len(read_text(path).split()) == 2 + samples * size


def read_bse_dataset(path: PathLike) -> xr.Dataset:
    """An ensemble file as the variable ``indices``."""
    return xr.Dataset({"indices": (("sample", "draw"), read_bse(path))})


def write_bse_dataset(obj: xr.DataArray | xr.Dataset, path: PathLike) -> None:
    """Write one array of indices, whose bootstrap samples lie along ``sample`` or come first."""
    arrays = as_dataset(obj).data_vars
    if len(arrays) != 1:
        raise DataError(f"An ensemble file holds one array of indices, not {listing(arrays)}.")
    (indices,) = arrays.values()
    write_bse(indices.transpose("sample", ..., missing_dims="ignore").values, path)


def read_bse(path: PathLike) -> np.ndarray:
    """The indices of an ensemble file by (bootstrap sample, draw), counted from 0."""
    tokens = Tokens(path)
    samples, size = tokens.header(("bootstrap samples", "configurations"))
    count = 2 + samples * size
    indices = tokens.numbers(count)[2:]
    wrong = np.flatnonzero((indices < 1) | (indices > size) | (indices != np.round(indices)))
    if wrong.size:
        position = int(wrong[0])
        raise tokens.error(
            2 + position,
            f"bootstrap sample {position // size + 1} has the index "
            f"{tokens.words[2 + position][:40]}, which is not an integer from 1 to {size}.",
        )
    tokens.check_length(count, f"{samples:,} samples of {size:,} configurations")
    return indices.astype(np.int64).reshape(samples, size) - 1


def write_bse(indices: np.ndarray, path: PathLike) -> None:
    """Write indices by (bootstrap sample, draw), counted from 0, as an ensemble file."""
    indices = np.asarray(indices)
    if indices.ndim != 2 or not indices.size or indices.dtype.kind not in "iu":
        raise DataError(
            "An ensemble file holds integers by (bootstrap sample, draw), "
            f"not {indices.dtype} values of shape {indices.shape}."
        )
    size = indices.shape[1]
    if (wrong := indices[(indices < 0) | (indices >= size)]).size:
        raise DataError(
            f"With {size} draws, indices run from 0 to {size - 1}; {wrong[0]} does not."
        )
    numbers = [*indices.shape, *(indices.ravel().astype(np.int64) + 1).tolist()]
    write_text("".join(f"{number}\n" for number in numbers), path)


class RandomStream:
    """The random numbers of one bootstrap or multifit run of QMBF: MT19937 from a fixed seed."""

    def __init__(self) -> None:
        self._state = np.random.RandomState(_SEED)

    def _uniform(self, count: int) -> np.ndarray:
        _limits.check_limit(
            8 * count, _limits.DECOMPRESSED_BYTES, "bytes of random numbers", "Draw fewer samples."
        )
        return self._state.randint(0, 2**32, size=count, dtype=np.uint32) / 2**32

    def indices(self, samples: int, size: int) -> np.ndarray:
        """For each of `samples`, `size` indices from 0 to `size` − 1."""
        return (self._uniform(samples * size) * size).astype(np.int64).reshape(samples, size)

    def gaussians(self, samples: int, size: int) -> np.ndarray:
        """For each of `samples`, `size` standard normal numbers by the polar method."""
        found = np.empty(0)
        # Each pair gives at most one number, so no round draws beyond the last one needed.
        while missing := samples * size - len(found):
            x, y = (2 * self._uniform(2 * missing) - 1).reshape(-1, 2).T
            r = x * x + y * y
            inside = (r > 0) & (r <= 1)
            found = np.append(found, y[inside] * np.sqrt(-2 * np.log(r[inside]) / r[inside]))
        return found.reshape(samples, size)
