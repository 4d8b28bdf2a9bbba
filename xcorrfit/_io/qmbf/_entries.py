"""The pairs of lines in a fit file, as typed values that know their place."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager

from xcorrfit._errors import FileFormatError, LimitError, ModelError
from xcorrfit._io.text import PathLike, quoted, read_text

_EMPTY = 2147483646  # what QMBF saves for a field that was left blank
_KEY = re.compile(r"[A-Za-z_][\w:.-]*")
_REAL = re.compile(r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")


class Entries:
    """The value of each key of a fit file. A number without a default is required."""

    def __init__(self, path: PathLike) -> None:
        self.path = path
        self.values: dict[str, str] = {}
        self.lines: dict[str, int] = {}
        text = read_text(path)
        lines = text.removesuffix("\n").split("\n")
        last = text.rstrip().count("\n") if text.strip() else -1
        for position in range(0, last + 1, 2):
            key, place = lines[position].strip(), f"{quoted(path)}, line {position + 1}"
            if not _KEY.fullmatch(key):
                raise FileFormatError(
                    f"{place}: expected a key, not {key[:40]!r}. A fit file consists of pairs of "
                    "lines, a key and its value; look for a lost or extra line above."
                )
            if position + 1 == len(lines):
                raise FileFormatError(f"{place}: the file ends before the value of {key[:40]!r}.")
            self.values[key], self.lines[key] = lines[position + 1].strip(), position + 2

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def place(self, key: str) -> str:
        """The file, line and key, for a message."""
        line = f", line {self.lines[key]}" if key in self else ""
        return f"{quoted(self.path)}{line}, {key}"

    def error(self, key: str, reason: str) -> FileFormatError:
        return FileFormatError(f"{self.place(key)}: {reason}")

    @contextmanager
    def blaming(self, key: str) -> Iterator[None]:
        """Report what is wrong with a model or an expression as a fault of `key`."""
        try:
            yield
        except (ModelError, LimitError) as error:
            raise self.error(key, str(error)) from None

    def text(self, key: str) -> str:
        """A value that must not be blank."""
        if not self.values.get(key):
            raise self._absent(key)
        return self.values[key]

    def optional_real(self, key: str) -> float | None:
        """A number, or None if it is absent or empty."""
        text = self.values.get(key)
        if not text:
            return None
        if not _REAL.fullmatch(text) or not math.isfinite(float(text)):
            raise self.error(key, f"{text[:40]!r} is not a finite number with a decimal point.")
        return None if float(text) == _EMPTY else float(text)

    def real(
        self,
        key: str,
        default: float | None = None,
        *,
        least: float = -math.inf,
        above: float = -math.inf,
        most: float = math.inf,
    ) -> float:
        value = self.optional_real(key)
        if value is None:
            if default is None:
                raise self._absent(key)
            return default
        for broken, rule in (
            (value < least, f"at least {least:g}"),
            (value <= above, f"above {above:g}"),
            (value > most, f"at most {most:.12g}"),
        ):
            if broken:
                raise self.error(key, f"the value must be {rule}, not {value:.12g}.")
        return value

    def integer(
        self, key: str, default: int | None = None, *, least: int = 0, most: int = 2**31 - 1
    ) -> int:
        value = self.real(key, default, least=least, most=most)
        if value != int(value):
            raise self.error(key, f"the value must be a whole number, not {value}.")
        return int(value)

    def flag(self, key: str, default: bool = False) -> bool:
        return bool(self.integer(key, default, most=1))

    def _absent(self, key: str) -> FileFormatError:
        state = "its value is empty" if key in self else "the file lacks it"
        return self.error(key, f"this key is needed, but {state}.")
