"""The user's names as text that matplotlib shows as typed."""

from __future__ import annotations

import re
import textwrap

import xarray as xr

_AXIS_WIDTH = 40
_DOLLAR = re.compile(r"(?<!\\)\$")
# As in Markdown, a formula has no space inside its ends and no digit after it.
_WITH_FORMULAS = re.compile(r"[^$]*(?:\$(?!\s)[^$]+(?<!\s)\$(?!\d)[^$]*)+")


def escaped(text: str) -> str:
    """For a label that also holds a formula of ours."""
    return text.replace("$", r"\$")


def as_given(text: object) -> str:
    """A keyword's text, which keeps its meaning to matplotlib if more is joined to it."""
    text = str(text)
    return _DOLLAR.sub(r"\\$", text) if len(_DOLLAR.findall(text)) % 2 else text


def literal(text: object) -> str:
    """For a whole label. A single $ starts no formula, and so stays as it is."""
    text = str(text)
    return escaped(text) if text.count("$") > 1 or r"\$" in text else text


def _has_formulas(text: str) -> bool:
    from matplotlib.mathtext import MathTextParser

    if not _WITH_FORMULAS.fullmatch(text):
        return False
    try:
        MathTextParser("path").parse(text)
    except (ValueError, RecursionError):
        return False
    return True


def axis_label(array: xr.DataArray) -> str:
    """The name and the units, as xarray chooses them. Only attributes may hold formulas."""
    described = array.attrs.get("long_name", array.attrs.get("standard_name"))
    name = array.name if described is None else described
    units = array.attrs.get("units", array.attrs.get("unit"))
    parts = ["" if name is None else str(name), f" [{units}]" if units else ""]
    formulas = [described is not None and _has_formulas(parts[0]), _has_formulas(parts[1])]
    if any(formulas):
        return "".join(p if own else escaped(p) for p, own in zip(parts, formulas, strict=True))
    return literal(textwrap.fill("".join(parts).lstrip(), _AXIS_WIDTH, break_long_words=False))
