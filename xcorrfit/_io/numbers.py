"""Numbers as programs, spreadsheets and people write them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

import numpy as np

from xcorrfit._errors import FileFormatError

_MISSING = frozenset({"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "–", "—"})
_SPELLINGS = str.maketrans("−–－．dDqQ", "---.eeee")
# Fortran leaves out the letter to make room for an exponent of three digits.
_BARE_EXPONENT = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})")
_GROUPED = {
    decimal: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{group} '’\xa0\u202f]\d{{3}})+(?:\{decimal}\d*)?")
    for decimal, group in (".,", ",.")
}
_EITHER_MARK = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_EXACT_INTEGERS = 2**53


def is_missing(cell: str) -> bool:
    """Whether a cell says that there is no value."""
    return cell.lower() in _MISSING


def to_number(cell: str, decimal: str = ".") -> float | None:
    """The number in a cell, NaN if it is missing, or None if it holds something else."""
    if is_missing(cell):
        return np.nan
    cell = cell.translate(_SPELLINGS)
    if _GROUPED[decimal].fullmatch(cell):
        cell = re.sub(rf"[^\d+\-{decimal}]", "", cell)
    if "_" in cell or (decimal == "," and "." in cell):
        return None
    cell = cell.replace(decimal, ".")
    if bare := _BARE_EXPONENT.fullmatch(cell):
        cell = "e".join(bare.groups())
    try:
        return float(cell)
    except ValueError:
        return None


def is_number(cell: str) -> bool:
    """Whether a cell holds a number, with either decimal mark."""
    return not is_missing(cell) and any(to_number(cell, mark) is not None for mark in ".,")


def to_numbers(cells: Sequence[str], decimal: str = ".") -> tuple[np.ndarray, list[int]]:
    """The numbers in many cells, and the positions of the cells that hold something else."""
    joined = "".join(cells)
    if "_" not in joined and (decimal == "." or "." not in joined):
        try:
            return np.array(cells, dtype=float), []
        except ValueError:
            pass
    numbers = [to_number(cell, decimal) for cell in cells]
    return np.array(numbers, dtype=float), [i for i, x in enumerate(numbers) if x is None]


def narrowed(numbers: np.ndarray, cells: Sequence[str]) -> np.ndarray:
    """`numbers` as integers, if that is how their cells were written."""
    whole = np.all((np.abs(numbers) < _EXACT_INTEGERS) & (numbers == np.round(numbers)))
    plain = whole and not re.search(r"[^\d+\-−]", "".join(cells))
    return numbers.astype(np.int64) if plain else numbers


def decimal_mark(rows: Iterable[tuple[int, Sequence[str]]]) -> str:
    """The decimal mark of the cells in numbered lines, refusing to guess what 1,234 means."""
    certain: dict[str, tuple[int, str]] = {}
    doubtful: dict[str, tuple[int, str]] = {}
    for line, cells in rows:
        for cell in cells:
            for mark, other in (".,", ",."):
                if mark in cell and mark not in certain and to_number(cell, mark) is not None:
                    open_ended = other not in cell and _EITHER_MARK.fullmatch(cell)
                    (doubtful if open_ended else certain).setdefault(mark, (line, cell))
    if len(certain) == 2:
        (line, cell), (other_line, other_cell) = sorted(certain.values())
        raise FileFormatError(
            f"line {line} has {cell!r} and line {other_line} has {other_cell!r}. "
            "Use one decimal mark throughout."
        )
    mark = next(iter(certain), ".")
    if unclear := doubtful.get("," if mark == "." else "."):
        raise FileFormatError(
            f"{unclear[1]!r} in line {unclear[0]} may have a decimal mark or a thousands "
            "separator. State the decimal mark with decimal=',' or decimal='.'."
        )
    return mark
