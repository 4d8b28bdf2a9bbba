"""QMBF's text and binary data files (Meinel, QMBF manual, section 3).

Both hold the numbers K, V, M and N of functions, variables, points and samples, then the
variables of each point, then the values by (sample, point, function). The text format puts
running indices in front of each row.
"""

from __future__ import annotations

import gzip
import itertools
import os

import numpy as np
import xarray as xr

from xcorrfit._errors import DataError, FileFormatError
from xcorrfit._io.atomic import atomic_path, write_text
from xcorrfit._io.qmbf._tokens import Tokens, check_length, is_count
from xcorrfit._io.qmbf.layout import from_arrays, to_arrays
from xcorrfit._io.text import PathLike, quoted, read_bytes

_HEADER = ("functions", "variables", "points", "samples")
_SINGLE = np.dtype("<f4")
_LARGEST_SINGLE_COUNT = 2**24
# Larger counts of functions or variables would have no zero byte to tell them from text.
_LARGEST_DETECTED_COUNT = 2**16


def looks_like_text(head: str) -> bool:
    """Whether `head` starts like a text data file, even one that is damaged further on."""
    lines = [line.partition("#")[0].split() for line in head.split("\n", 40)[:40]]
    # The format allows no title, which its reader will say.
    lines = list(itertools.dropwhile(lambda line: not is_count(line[0]), filter(None, lines)))
    header = list(itertools.islice(itertools.chain(*lines), 4))
    if len(header) < 4 or not all(map(is_count, header)):
        return False
    functions, variables, points, samples = (int(word.lstrip("+0")) for word in header)
    widths = [len(line) for line in lines]
    if [width > 1 for width in widths[:5]] == [False, False, False, False, True]:
        return True
    if widths[:2] == [4, 1 + variables] and variables != 3 and lines[1][0] == "1":
        return True
    # Laid out in any other way, it could be a table of integers unless the indices agree
    # and nothing is left over.
    start = 4 + points * (1 + variables)
    indices = {4 + m * (1 + variables): m + 1 for m in range(min(points, 3))}
    indices |= {start: 1, start + 1: 1}
    if points * samples > 1:
        second = start + 2 + functions
        indices |= {second: 1 + (points == 1), second + 1: 2 - (points == 1)}
    words = head.split()
    fits = max(indices) < len(words) <= start + samples * points * (2 + functions)
    return fits and all(words[at] == str(i) for at, i in indices.items())


def looks_like_binary(head: bytes, size: int) -> bool:
    """Whether a file of `size` bytes starts like a binary data file, even a truncated one."""
    if min(len(head), size) < 4 * _SINGLE.itemsize:
        return False
    header = np.frombuffer(head, _SINGLE, 4).tolist()
    return all(map(_is_single_count, header)) and max(header[:2]) <= _LARGEST_DETECTED_COUNT


def read_text_data(path: PathLike) -> xr.Dataset:
    """The samples of a text data file, as the variable ``data``."""
    tokens = Tokens(path)
    functions, variables, points, samples = header = tokens.header(_HEADER)
    start = 4 + points * (1 + variables)
    count = start + samples * points * (2 + functions)
    numbers = tokens.numbers(count)
    # A missing number shifts all later ones, so the indices locate it better than the length.
    _check_indices(tokens, numbers[4:start], 4, 1 + variables, points, ("point",))
    _check_indices(tokens, numbers[start:], start, 2 + functions, points, ("sample", "point"))
    tokens.check_length(count, _promise(header))
    x = numbers[4:start].reshape(points, -1)[:, 1:]
    return from_arrays(x, numbers[start:].reshape(samples, points, -1)[..., 2:])


def read_binary_data(path: PathLike) -> xr.Dataset:
    """The samples of a binary data file, as the variable ``data`` in double precision."""

    def error(position: int, reason: str) -> FileFormatError:
        return FileFormatError(f"{quoted(path)}, byte {position * _SINGLE.itemsize}: {reason}")

    content = read_bytes(path)
    numbers = np.frombuffer(content, _SINGLE, len(content) // _SINGLE.itemsize)
    for position, meaning in enumerate(_HEADER):
        if position == len(numbers):
            raise error(position, f"the file ends before the number of {meaning}.")
        if not _is_single_count(value := float(numbers[position])):
            raise error(
                position,
                f"the number of {meaning} must be a positive integer, not {value:g}. "
                "A binary data file consists of 32-bit little-endian floats.",
            )
    functions, variables, points, samples = header = [int(value) for value in numbers[:4]]
    start = 4 + points * variables
    count = start + samples * points * functions
    check_length(path, len(numbers), count, _promise(header), error)
    if not (finite := np.isfinite(numbers[:count])).all():
        position = int(np.argmin(finite))
        raise error(position, f"{numbers[position]} is not a finite number.")
    x = numbers[4:start].reshape(points, variables)
    return from_arrays(x, numbers[start:count].reshape(samples, points, functions))


def write_text_data(data: xr.DataArray | xr.Dataset, path: PathLike) -> None:
    """Write samples as a text data file, to full precision."""
    x, y = to_arrays(data)
    lines = [str(count) for count in _header(x, y)]
    lines += [f"{m} {_row(row)}" for m, row in enumerate(x.tolist(), 1)]
    for n, sample in enumerate(y, 1):
        lines += [f"{n} {m} {_row(row)}" for m, row in enumerate(sample.tolist(), 1)]
    write_text("\n".join(lines) + "\n", path)


def write_binary_data(data: xr.DataArray | xr.Dataset, path: PathLike) -> None:
    """Write samples as a binary data file, rounded to single precision."""
    x, y = to_arrays(data)
    numbers = np.concatenate([_header(x, y), x.ravel(), y.ravel()])
    limits = np.finfo(_SINGLE)
    lost = (abs(numbers) > limits.max) | ((abs(numbers) < limits.tiny) & (numbers != 0))
    lost[:4] = numbers[:4] > _LARGEST_SINGLE_COUNT
    if lost.any():
        raise DataError(
            f"{numbers[lost][0]:g} does not fit the single precision of QMBF's binary format. "
            "Rescale the data, or use the text format."
        )
    content = numbers.astype(_SINGLE).tobytes()
    if os.fspath(path).lower().endswith(".gz"):
        content = gzip.compress(content, mtime=0)
    with atomic_path(path) as temporary:
        temporary.write_bytes(content)


def _check_indices(
    tokens: Tokens,
    numbers: np.ndarray,
    offset: int,
    width: int,
    points: int,
    meanings: tuple[str, ...],
) -> None:
    """Check the running indices that open the rows of `numbers`, whose last may be incomplete."""
    mistakes = []
    for column, meaning in enumerate(meanings):
        found = numbers[column::width]
        sample, point = np.divmod(np.arange(len(found)), points)
        expected = 1 + (sample if meaning == "sample" else point)
        if (wrong := np.flatnonzero(found != expected)).size:
            mistakes.append((offset + column + width * int(wrong[0]), meaning, expected[wrong[0]]))
    if mistakes:
        position, meaning, index = min(mistakes)
        raise tokens.error(
            position,
            f"the {meaning} index should be {index}, not {tokens.words[position][:40]}. "
            "Check for a missing or extra number here, and the counts in the header.",
        )


def _is_single_count(value: float) -> bool:
    return value.is_integer() and 1 <= value <= _LARGEST_SINGLE_COUNT


def _header(x: np.ndarray, y: np.ndarray) -> list[int]:
    return [y.shape[2], x.shape[1], y.shape[1], y.shape[0]]


def _promise(header: list[int]) -> str:
    return ", ".join(f"{count:,} {meaning}" for count, meaning in zip(header, _HEADER, strict=True))


def _row(numbers: list[float]) -> str:
    return " ".join(repr(number).removesuffix(".0") for number in numbers)
