"""Reading CSV, TSV and whitespace tables."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xcorrfit._errors import DataError, FileFormatError, listing
from xcorrfit._io import numbers
from xcorrfit._io.arrays import as_names
from xcorrfit._io.frames import KEY_NAMES, ROLE_NAMES, frame_to_dataset
from xcorrfit._io.text import PathLike, read_text

# What a spreadsheet would run, unless an apostrophe leads it. One that expects another delimiter
# disregards the quotes, and starts a cell after a semicolon or a line break.
_FORMULA = r"(?='*+(?:[\t\r]|[\s\"]*+[=+\-@＝＋－＠]))"
_CELL_START = r"(?:^|(?<=[;\t\r\n]))"

_WHITESPACE = " "
_DELIMITERS = ("\t", ";", ",", "|", _WHITESPACE)
_SAMPLE_LINES = 200
_CAREFUL_LINES = 1000
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])")
_TRAILING_COMMENT = re.compile(r"\s#(?:\s[^\"]*|[a-z][^\",;\t]*)?$")
_OTHER_COMMENT_MARKS = ("%", "!", "//")
_RULE = re.compile(r"(?=.*[-=]{3})[-=+|:\s]+|```\w*\s*")
_SUMMARY = re.compile(r"(?:grand |sub)?(?:totals?|sum|mean|average)\W*", re.IGNORECASE)
# A damaged number, or the stars of a Fortran field that overflowed.
_NUMBERLIKE = re.compile(r"[-+]?\d+\.\S*$|\*{3,}$")
_NAMED_LABELS = (*ROLE_NAMES["ensemble"], *ROLE_NAMES["replica"])


class Row(NamedTuple):
    line: int
    cells: list[str]


class Table(NamedTuple):
    header: list[str]
    body: list[Row]
    delimiter: str


def looks_like_table(head: str) -> bool:
    """Whether a good part of the last lines of `head` hold a number, and it is not JSON."""
    if head.lstrip().startswith("{"):
        return False
    lines = [line for _, line in content_lines(head)[-_SAMPLE_LINES:] if line.strip(",;| \t")]
    numeric = [any(map(numbers.is_number, re.split(r'[\s,;|"]+', line))) for line in lines]
    return bool(lines) and 3 * sum(numeric) >= len(lines)


def read_table(
    path: PathLike,
    *,
    time: str | None = None,
    replica: str | None = None,
    ensemble: str | None = None,
    index: str | Sequence[str] | None = None,
    dims: str | Sequence[str] | None = None,
    names: Sequence[str] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    skip_rows: int = 0,
    encoding: str | None = None,
) -> xr.Dataset:
    """A table as a Dataset. The options are described in docs/files.md."""
    axes = as_names(dims or "row")
    if len(axes) > 2:
        raise DataError(f"A table has rows and columns, so dims= cannot be {listing(axes)}.")
    if decimal not in (None, ".", ","):
        raise DataError(f"decimal= is '.' or ',', not {decimal!r}.")
    if delimiter is not None and len(delimiter) != 1:
        raise DataError(f"delimiter= is one character (' ' for any whitespace), not {delimiter!r}.")

    def parse(text: str) -> Table:
        table = _split_table(text, delimiter, decimal, skip_rows)
        if names is not None and len(names) != len(table.header):
            raise DataError(f"names= has {len(names)} names for {len(table.header)} columns.")
        return table if names is None else table._replace(header=list(names))

    text = read_text(path, encoding)
    labels = {replica, ensemble, *as_names(index or ())}
    frame = _long_plain_frame(text, parse, labels) if decimal != "," else None
    if frame is None:
        frame = _typed_frame(parse(text), decimal, labels)
    dataset = frame_to_dataset(
        frame, time=time, replica=replica, ensemble=ensemble, index=index, rows=axes[0]
    )
    return _stack_columns(dataset, axes[1], list(frame)) if len(axes) == 2 else dataset


def content_lines(text: str) -> list[tuple[int, str]]:
    """The numbered lines that are neither empty nor comments, without trailing comments."""
    return [
        (number, _TRAILING_COMMENT.sub("", line) if "#" in line else line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip() and not _COMMENT.match(line) and not _RULE.fullmatch(line)
    ]


def _long_plain_frame(
    text: str, parse: Callable[[str], Table], labels: set[str | None]
) -> pd.DataFrame | None:
    """A long table through NumPy's parser, if all of it is as plain as its first lines.

    Anything unusual gives None, and is left to the reader that can explain it.
    """
    lines = text.split("\n", _CAREFUL_LINES)
    if len(lines) <= _CAREFUL_LINES:
        return None
    try:
        header, body, delimiter = start = parse("\n".join(lines[:-1]))
        kinds = [dtype.kind for dtype in _typed_frame(start, None, labels).dtypes]
        rest = "\n".join(lines[body[0].line - 1 :])
        if any(mark in rest for mark in '"#,' if mark != delimiter):
            return None
        fields = [
            (name, object if kind not in "if" or name.lower() in _NAMED_LABELS else float)
            for name, kind in zip(header, kinds, strict=True)
        ]
        separator = None if delimiter == _WHITESPACE else delimiter
        rows = np.loadtxt(io.StringIO(rest), fields, comments=None, delimiter=separator)
    except ValueError:
        return None
    columns = {}
    for (name, dtype), kind in zip(fields, kinds, strict=True):
        if dtype is float:
            columns[name] = numbers.narrowed(rows[name], ()) if kind == "i" else rows[name]
            continue
        codes, distinct = pd.factorize(rows[name])
        cells = [cell.strip() for cell in distinct]
        has_numbers = any(numbers.is_number(cell) or _NUMBERLIKE.match(cell) for cell in cells)
        if any(map(_SUMMARY.fullmatch, cells)) or name in cells or "" in cells:
            return None
        if has_numbers and name.lower() not in _NAMED_LABELS:
            return None
        columns[name] = np.asarray(_typed_column(name, cells, ".", True, ()))[codes]
    return pd.DataFrame(columns)


def _split_table(text: str, delimiter: str | None, decimal: str | None, skip_rows: int) -> Table:
    lines = [line for line in content_lines(text) if line[0] > skip_rows]
    delimiter = delimiter or _find_delimiter(lines, decimal)
    rows = [row for row in _split(lines, delimiter) if any(row.cells)]
    start = _first_data_row(rows)
    above = [row for row in rows[:start] if row.cells[0] not in _OTHER_COMMENT_MARKS]
    # Files joined with `cat` repeat their header.
    repeated = above[-1].cells if above and re.search(r"[^\W\d]", above[-1].cells[0]) else None
    body = [row for row in rows[start:] if row.cells != repeated]
    width = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    header = _pick_header(above, body, width) or _commented_header(text, body[0], delimiter)
    if header:
        width = max(len(_trimmed(header.cells)), min(width, len(header.cells)))
    names = (header.cells if header else [""] * width)[:width]
    for row in body:
        if len(row.cells) < width or any(row.cells[width:]):
            raise FileFormatError(
                f"line {row.line} has {len(row.cells)} fields, but the table has {width} columns "
                f"separated by {delimiter!r}. Mend the line, or start it with # to leave it out."
            )
    _check_last_row(body)
    used = [i for i, name in enumerate(names) if name or any(row.cells[i] for row in body)]
    if len(used) < max(len(row.cells) for row in body):
        body = [Row(row.line, [row.cells[i] for i in used]) for row in body]
    titles = [_unescaped(names[i]) or f"column_{n}" for n, i in enumerate(used)]
    return Table(titles, body, delimiter)


def _check_last_row(body: Sequence[Row]) -> None:
    label = body[-1].cells[0]
    if _SUMMARY.fullmatch(label) and sum(row.cells[0] == label for row in body) == 1:
        raise FileFormatError(
            f"line {body[-1].line} starts with {label!r} and seems to summarise the rows above. "
            "Start it with # to leave it out, or give it another label."
        )


def _split(lines: Sequence[tuple[int, str]], delimiter: str) -> Iterator[Row]:
    if delimiter == _WHITESPACE:
        for number, line in lines:
            fields = re.findall(r'"((?:[^"]|"")*)"|(\S+)', line) if '"' in line else None
            yield Row(
                number, [a.replace('""', '"') or b for a, b in fields] if fields else line.split()
            )
        return
    reader = csv.reader(
        (f"{line}\n" for _, line in lines), delimiter=delimiter, skipinitialspace=True
    )
    start = 0
    try:
        for cells in reader:
            if reader.line_num == len(lines) and cells and cells[-1].endswith("\n"):
                raise csv.Error("a quotation mark is never closed")
            yield Row(lines[start][0], [cell.strip() for cell in cells])
            start = reader.line_num
    except csv.Error as error:
        raise FileFormatError(f"line {lines[start][0]} cannot be split: {error}.") from None


def _find_delimiter(lines: Sequence[tuple[int, str]], decimal: str | None) -> str:
    """The delimiter that turns most cells into numbers, in rows of equal length."""

    def score(delimiter: str) -> tuple[float, float, bool]:
        try:
            rows = [row for row in _split(sample, delimiter) if any(row.cells)]
        except FileFormatError:
            return 0, 0, False
        filled = [[cell for cell in row.cells if cell] for row in rows]
        numeric = [cells for cells in filled if any(map(numbers.is_number, cells))]
        if not numeric:
            return 0, 0, False
        width, agreeing = Counter(len(row.cells) for row in rows).most_common(1)[0]
        # A cell that still holds a delimiter beside digits has probably not been split.
        unsplit = sum(
            bool(re.search(r"\d[\t;,| ]+[-+.\d]|[\t;|]", cell)) and not numbers.is_number(cell)
            for cells in numeric
            for cell in cells
        )
        return round((len(numeric) - unsplit / width) / len(rows), 1), agreeing, width > 1

    sample = lines[:_SAMPLE_LINES]
    text = "".join(line for _, line in sample)
    present = [d for d in _DELIMITERS if d != decimal and (d in text or d == _WHITESPACE)]
    best = max(present, key=score)
    if best == "," and decimal is None and all(_may_be_decimal(line) for _, line in sample):
        raise FileFormatError(
            f"{sample[0][1]!r} in line {sample[0][0]} may be two numbers, or one with a decimal "
            "comma. Say which with delimiter=',' or decimal=','."
        )
    return best


def _may_be_decimal(line: str) -> bool:
    return numbers.to_number(line.strip(), ",") is not None and "." not in line


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def _first_data_row(rows: Sequence[Row]) -> int:
    """The first row without text in the columns that hold numbers further down."""
    sample = rows[len(rows) // 2 :][:_SAMPLE_LINES]
    votes = Counter(
        i for row in sample for i, cell in enumerate(row.cells) if numbers.is_number(cell)
    )
    numeric = [i for i, count in votes.items() if 2 * count >= max(votes.values())]
    for position, row in enumerate(rows):
        cells = [row.cells[i] for i in numeric if i < len(row.cells)]
        unmeasured = bool(cells) and all(cell.lower() == "nan" for cell in cells)
        is_data = (
            unmeasured or any(map(_NUMBERLIKE.match, cells)) or any(map(numbers.is_number, cells))
        )
        if is_data and not _is_heading(row, cells, rows[-1]):
            return position
    raise FileFormatError("it has no rows of numbers.")


def _is_heading(row: Row, cells: list[str], last: Row) -> bool:
    """Whether a row that has numbers above columns of numbers is a title or header even so."""
    words = [cell for cell in cells if not numbers.is_number(cell) and not numbers.is_missing(cell)]
    words = [word for word in words if not _NUMBERLIKE.match(word)]
    if any(cell.lower() in KEY_NAMES for cell in row.cells):
        return True
    if words:
        return 2 * len(words) >= len(cells) or (row.cells[0] in words and row.cells[0][0].isalpha())
    # pandas heads the columns of a bare array with 0, 1, 2, ...
    counted = row.cells[1:] if not row.cells[0] else row.cells
    consecutive = len(counted) > 2 and counted == [str(i) for i in range(len(counted))]
    return consecutive and not any(cell.lstrip("-").isdigit() for cell in last.cells[1:])


def _pick_header(above: Sequence[Row], body: Sequence[Row], width: int) -> Row | None:
    """The row that names the columns, if any; the rows above it are a title."""
    filled = min(width, max(len(_trimmed(row.cells)) for row in body[:_SAMPLE_LINES]))
    fitting = [
        row
        for row in above
        if len(row.cells) >= filled and (width == 1 or sum(map(bool, row.cells)) > (filled > 2))
    ]
    keyed = [row for row in above if any(cell.lower() in KEY_NAMES for cell in row.cells)]
    if not fitting:
        if keyed or (above and sum(map(bool, above[-1].cells)) == filled - 1 > 1):
            row = (keyed or above)[-1]
            raise FileFormatError(
                f"line {row.line} has {len(row.cells)} names for {filled} columns. Name every "
                f"column, or pass skip_rows={row.line} and names=."
            )
        return None
    header = ([row for row in fitting if row in keyed] or fitting)[-1]
    if header is not above[-1]:
        stray = above[above.index(header) + 1]
    elif header not in keyed and len(fitting) > 1 and _could_head(fitting[-2], header):
        stray = fitting[-2]
    else:
        return header
    raise FileFormatError(
        f"line {stray.line} ({listing(stray.cells, 4)}) is not a row of numbers, and line "
        f"{header.line} seems to be the header. Mend it, or start it with # to leave it out."
    )


def _could_head(row: Row, below: Row) -> bool:
    return row.line + 1 == below.line and len(_trimmed(row.cells)) == len(_trimmed(below.cells)) > 1


def comment_above(text: str, line: int) -> str:
    """The comment just above a line, without its #, or nothing."""
    lines = [above.strip() for above in text.split("\n", line)[: line - 1] if above.strip("#-= ")]
    return lines[-1].lstrip("# \t") if lines and lines[-1].startswith("#") else ""


def _commented_header(text: str, first: Row, delimiter: str) -> Row | None:
    """The names in a comment just above the numbers, as `numpy.savetxt` writes them."""
    comment = [(first.line - 1, comment_above(text, first.line).replace('"', ""))]
    for separator in (delimiter, _WHITESPACE, ","):
        row = next(_split(comment, separator))
        distinct = len(set(row.cells)) == len(row.cells) == len(first.cells)
        if distinct and all(re.fullmatch(r"[^\W\d]\S*(?<![:,])", cell) for cell in row.cells):
            return row
    return None


def escaped(text: str) -> str:
    """Text that no spreadsheet runs as a formula."""
    return re.sub(_CELL_START + _FORMULA, "'", text)


def _unescaped(cell: str) -> str:
    return re.sub(f"{_CELL_START}'{_FORMULA}", "", cell) if "'" in cell else cell


def _typed_frame(table: Table, decimal: str | None, labels: set[str | None]) -> pd.DataFrame:
    header, body, _ = table
    if repeated := [name for name, count in Counter(header).items() if count > 1]:
        raise FileFormatError(f"several columns are called {listing(repeated)}. Pass names=.")
    columns = dict(zip(header, zip(*(row.cells for row in body), strict=True), strict=True))
    if decimal is None:
        has_commas = any("," in "".join(cells) for cells in columns.values())
        decimal = numbers.decimal_mark(body) if has_commas else "."
    return pd.DataFrame(
        {
            name: _typed_column(name, cells, decimal, name in labels, body)
            for name, cells in columns.items()
        }
    )


def _typed_column(
    name: str, cells: Sequence[str], decimal: str, is_label: bool, body: Sequence[Row]
) -> np.ndarray | list[str | None]:
    values, unread = numbers.to_numbers(cells, decimal)
    values = numbers.narrowed(values, cells)
    if name.lower() in _NAMED_LABELS:
        # An ensemble called 007 or 5.30 keeps its name.
        is_text = [str(value) for value in values.tolist()] != list(cells)
    else:
        is_text = bool(unread) and (is_label or _is_text(name, cells, unread, body))
    return _booleans([_unescaped(cell) or None for cell in cells]) if is_text else values


def _is_text(name: str, cells: Sequence[str], unread: list[int], body: Sequence[Row]) -> bool:
    """Tell a column of labels from one of numbers with a fault in it."""
    measured = sum(not numbers.is_missing(cell) for cell in cells) - len(unread)
    numberlike = [
        i for i in unread if re.fullmatch(r"\W{0,2}\d+[.,]\d+(\W.*|e\W?\d+\W.*)", cells[i])
    ]
    if measured < len(unread) and 2 * len(numberlike) <= len(unread):
        return True
    raise FileFormatError(
        f"{cells[unread[0]]!r} in line {body[unread[0]].line}, column {name!r}, is not a number. "
        f"Mend it or leave the cell empty; if the column holds labels, pass index={name!r}."
    )


def _booleans(column: list[str | None]) -> np.ndarray | list[str | None]:
    if all(str(cell).lower() in ("true", "false") for cell in column):
        return np.array([str(cell).lower() == "true" for cell in column])
    return column


def _stack_columns(dataset: xr.Dataset, dim: str, header: list[str]) -> xr.Dataset:
    """All columns of numbers as one variable `data`, with the columns along `dim`."""
    names = [str(name) for name in dataset.data_vars]
    if not names or dim in dataset.variables:
        raise DataError(f"The columns {listing(header)} cannot be laid along {dim!r}.")
    values, unread = numbers.to_numbers(names)
    if all(re.fullmatch(r"column_\d+", name) for name in names):
        labels = np.arange(len(names))
    else:
        labels = np.array(names) if unread else numbers.narrowed(values, names)
    stacked = dataset.to_dataarray(dim).assign_coords({dim: labels})
    return stacked.transpose(..., dim).to_dataset(name="data")
