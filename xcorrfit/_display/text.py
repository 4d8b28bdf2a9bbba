"""The user's names as text that matplotlib shows as typed."""

from __future__ import annotations

import textwrap

import xarray as xr

_AXIS_WIDTH = 40


def escaped(text: str) -> str:
    """For a label that also holds a formula of ours."""
    return text.replace("$", r"\$")


def literal(text: object) -> str:
    """For a whole label. A single $ starts no formula, and so stays as it is."""
    text = str(text)
    return escaped(text) if text.count("$") > 1 or r"\$" in text else text


def name_of(array: xr.DataArray) -> str:
    """The long name, the standard name or the name, as xarray chooses."""
    name = array.attrs.get("long_name", array.attrs.get("standard_name", array.name))
    return "" if name is None else str(name)


def axis_label(array: xr.DataArray) -> str:
    units = array.attrs.get("units", array.attrs.get("unit"))
    text = f"{name_of(array)} [{units}]".lstrip() if units else name_of(array)
    return literal(textwrap.fill(text, _AXIS_WIDTH, break_long_words=False))
