"""The notation ``0.41623(12)``, written and read."""

from __future__ import annotations

import math
import re
from decimal import Decimal

from xcorrfit._errors import DataError

_DECIMAL = r"(?:\d+(?:\.\d*)?|\.\d+)"
_EXPONENT = r"(?:[eE][+-]?\d{1,3})?"
_BRACKETS = re.compile(rf"([+-]?{_DECIMAL})\s*\(({_DECIMAL})\)({_EXPONENT})")
_PLUS_MINUS = re.compile(rf"([+-]?{_DECIMAL}{_EXPONENT})\s*(?:±|\+/?-)\s*({_DECIMAL}{_EXPONENT})")


def with_error(value: float, error: float, digits: int = 2) -> str:
    """Write a value with `digits` digits of its error in brackets."""
    if math.isnan(value):
        return "nan"
    if not math.isfinite(value) or not 0 < error < math.inf:
        return f"{value:.8g}({error:g})"
    rounded = Decimal(f"{error:.{digits - 1}e}")
    if abs(value) > 1e17 * error:
        return f"{value!r} ± {error:.{digits}g}"
    last = rounded.adjusted() - digits + 1  # the power of ten of the last digit shown
    central = Decimal(value).quantize(Decimal(1).scaleb(last))
    size = max(central.adjusted(), rounded.adjusted())
    exponent = size if size < -4 or size > 5 else 0
    central, rounded = central.scaleb(-exponent) + 0, rounded.scaleb(-exponent)
    bracket = f"{rounded:f}" if rounded >= 1 else f"{rounded.scaleb(exponent - last):f}"
    return f"{central:f}({bracket})" + (f"e{exponent:+03d}" if exponent else "")


def read_with_error(text: str) -> tuple[float, float]:
    """Read ``"0.5(5)"``, ``"12.3(1.2)"``, ``"1.2(3)e-5"`` or ``"0.5 ± 0.5"``."""
    clean = text.strip().replace("−", "-")
    if match := _PLUS_MINUS.fullmatch(clean):
        return float(match[1]), float(match[2])
    if match := _BRACKETS.fullmatch(clean):
        value, error, exponent = match.groups()
        shift = 0 if "." in error else len(value.partition(".")[2])
        return float(value + exponent), float(f"{error}e{int(exponent[1:] or 0) - shift}")
    raise DataError(
        f"{text[:80]!r} is not a value with an error. Write it as '0.5(5)' or '0.5 +- 0.5'."
    )
