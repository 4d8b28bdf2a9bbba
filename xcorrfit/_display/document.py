"""Tables and notes that are written either as aligned text or as HTML."""

from __future__ import annotations

import textwrap
import unicodedata
from collections.abc import Sequence
from html import escape
from typing import NamedTuple

_WIDTH = 100
# Notebooks have their own rules for tables, and light or dark themes.
_STYLE = """<style>
.xcorrfit-report table{border-collapse:collapse;margin:.7em 0;width:auto;table-layout:auto}
.xcorrfit-report table tr{background:none!important}
.xcorrfit-report table td,.xcorrfit-report table th{padding:.15em 1.4em .15em 0;text-align:left;
 vertical-align:baseline;white-space:pre;font-variant-numeric:tabular-nums;border:none}
.xcorrfit-report table thead th{border-bottom:1px solid #888;font-weight:600}
.xcorrfit-report table tbody th{font-weight:400;opacity:.7}
.xcorrfit-report table th+td{white-space:pre-wrap;overflow-wrap:anywhere}
.xcorrfit-report div{overflow-x:auto}
.xcorrfit-report p{border-left:3px solid #d55e00;background:#d55e0014;padding:.3em .7em;
 margin:.4em 0;max-width:55em}
</style>"""

Row = Sequence[str]


def _width(text: str) -> int:
    """The columns that `text` takes up in a terminal."""
    letters = [letter for letter in text if not unicodedata.combining(letter)]
    return len(letters) + sum(unicodedata.east_asian_width(letter) in "WF" for letter in letters)


class Table(NamedTuple):
    """Without a `header`, each row is a name and its value."""

    rows: Sequence[Row]
    header: Row = ()

    def text(self) -> str:
        rows = [self.header, *self.rows] if self.header else list(self.rows)
        widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
        if self.header:
            rows.insert(1, ["-" * width for width in widths])
        lines = [
            "  ".join(c + " " * (w - _width(c)) for c, w in zip(row, widths, strict=True)).rstrip()
            for row in rows
        ]
        if not self.header:
            lines = [_wrapped(line, widths[0] + 2) for line in lines]
        return "\n".join(lines)

    def html(self) -> str:
        def line(row: Row, headings: int) -> str:
            tags = ["th"] * headings + ["td"] * len(row)
            cells = (f"<{tag}>{escape(c)}</{tag}>" for c, tag in zip(row, tags, strict=False))
            return f"<tr>{''.join(cells)}</tr>"

        head = f"<thead>{line(self.header, len(self.header))}</thead>" if self.header else ""
        body = "\n".join(line(row, 0 if self.header else 1) for row in self.rows)
        return f"<div><table>{head}<tbody>\n{body}\n</tbody></table></div>"


def _wrapped(text: str, indent: int) -> str:
    return textwrap.fill(
        text, _WIDTH, subsequent_indent=" " * indent, break_long_words=False, break_on_hyphens=False
    )


class Report:
    """A summary for people: aligned text when printed, and HTML in a notebook."""

    def __init__(self, title: str, tables: Sequence[Table], warnings: Sequence[str]) -> None:
        self._title, self._warnings = title, tuple(warnings)
        self._tables = tuple(table for table in tables if table.rows)

    def __repr__(self) -> str:
        warnings = "\n".join(_wrapped(f"Warning: {text}", 2) for text in self._warnings)
        parts = [self._title, *(table.text() for table in self._tables), warnings]
        return "\n\n".join(part for part in parts if part)

    def _repr_html_(self) -> str:
        parts = [
            # The last two classes keep MathJax from reading a pair of $ as a formula.
            '<div class="xcorrfit-report tex2jax_ignore mathjax_ignore">',
            _STYLE,
            f"<strong>{escape(self._title)}</strong>",
            *(table.html() for table in self._tables),
            *(f"<p><strong>Warning:</strong> {escape(text)}</p>" for text in self._warnings),
            "</div>",
        ]
        return "\n".join(parts)
