"""Limits on the size of input, set above what real analyses bring (see docs/limits.md)."""

from __future__ import annotations

from xcorrfit._errors import LimitError

EXPRESSION_LENGTH = 1_000_000
EXPRESSION_NESTING = 200
ORDINARY_EXPANSION = 100  # measured numbers compress by a factor of 2 to 10
ALWAYS_UNPACKED_BYTES = 2**23
DECOMPRESSED_BYTES = 2**31
CONFIGURATION_SPAN = 10_000_000
DENSE_POINTS = 10_000
JACOBIAN_ENTRIES = 100_000_000
EIGENVECTOR_DERIVATIVES = 50_000_000
RESAMPLES = 1_000_000
GENERATED_NUMBERS = 4_000_000_000


def check_limit(amount: float, limit: int, what: str, cure: str) -> None:
    """Refuse an `amount` of `what` (a plural noun phrase) above `limit`."""
    if amount > limit:
        raise LimitError(f"{amount:,.0f} {what} are more than the limit of {limit:,}. {cure}")


def check_generated(samples: int, width: int) -> None:
    """Refuse to make `samples` samples of `width` numbers each, if that is too many in all."""
    check_limit(
        int(samples) * int(width),  # NumPy's integers would overflow
        GENERATED_NUMBERS,
        f"numbers ({samples:,} samples of {width:,} each)",
        "Ask for fewer samples, or for fewer elements at a time.",
    )
