"""Text files that are a stream of numbers, in which line breaks mean nothing."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable

import numpy as np

from xcorrfit._errors import FileFormatError, XcorrfitWarning, warn
from xcorrfit._io.numbers import to_numbers
from xcorrfit._io.text import PathLike, quoted, read_text

_COUNT = re.compile(r"\+?0*[1-9][0-9]{0,17}")


def is_count(word: str) -> bool:
    """Whether `word` spells a positive integer."""
    return _COUNT.fullmatch(word) is not None


class Tokens:
    """The words of a text file, which know their lines when something is wrong."""

    def __init__(self, path: PathLike) -> None:
        self.path = path
        self.text = read_text(path)
        self.words = self.text.split()

    def error(self, position: int, reason: str) -> FileFormatError:
        """An error at the word with this position, or at the last one."""
        matches = re.finditer(r"\S+", self.text)
        word = next(itertools.islice(matches, min(position, len(self.words) - 1), None))
        line = self.text.count("\n", 0, word.start()) + 1
        return FileFormatError(f"{quoted(self.path)}, line {line}: {reason}")

    def header(self, meanings: tuple[str, ...]) -> list[int]:
        """The positive integers that open the file."""
        if not self.words:
            raise FileFormatError(f"{quoted(self.path)} is empty.")
        for position, meaning in enumerate(meanings):
            if position == len(self.words):
                raise self.error(position, f"the file ends before the number of {meaning}.")
            if not is_count(word := self.words[position]):
                raise self.error(
                    position,
                    f"the number of {meaning} must be a positive integer, not {word[:40]!r}. "
                    "The format allows no comments or titles.",
                )
        return [int(word.lstrip("+0")) for word in self.words[: len(meanings)]]

    def numbers(self, count: int) -> np.ndarray:
        """Up to `count` leading words as finite numbers."""
        words = self.words[:count]
        numbers, _ = to_numbers(words)
        wrong = ~np.isfinite(numbers)
        if "," in self.text:
            wrong |= np.array(["," in word for word in words])
        if wrong.any():
            position = int(np.argmax(wrong))
            raise self.error(
                position,
                f"{words[position][:40]!r} is not a finite number. Numbers take a decimal point "
                "and are separated by blanks, and none may be missing.",
            )
        return numbers

    def check_length(self, count: int, promise: str) -> None:
        """Compare the number of words with the `count` that the header's `promise` implies."""
        check_length(self.path, len(self.words), count, promise, self.error)


def check_length(
    path: PathLike,
    found: int,
    count: int,
    promise: str,
    error: Callable[[int, str], FileFormatError],
) -> None:
    """Refuse a file with too few numbers. QMBF ignores any surplus, and so do we, aloud."""
    if found < count:
        raise error(
            found,
            f"the file ends after {found:,} numbers, but the {promise} of its header need "
            f"{count:,}. It is cut short, or the header is wrong.",
        )
    if found > count:
        warn(
            f"{quoted(path)} holds {found - count:,} more numbers than the {promise} of its "
            "header need. They are ignored, as in QMBF.",
            XcorrfitWarning,
        )
