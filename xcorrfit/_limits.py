"""Limits on the size of input, set above what real analyses bring (see docs/limits.md)."""

from __future__ import annotations

from xcorrfit._errors import LimitError

EXPRESSION_LENGTH = 1_000_000
EXPRESSION_NESTING = 200
DECOMPRESSED_BYTES = 2**31
CONFIGURATION_SPAN = 10_000_000
DENSE_POINTS = 10_000
JACOBIAN_ENTRIES = 100_000_000
EIGENVECTOR_DERIVATIVES = 50_000_000
RESAMPLES = 1_000_000


def check_limit(amount: float, limit: int, what: str, cure: str) -> None:
    """Refuse an `amount` of `what` (a plural noun phrase) above `limit`."""
    if amount > limit:
        raise LimitError(f"{amount:,.0f} {what} are more than the limit of {limit:,}. {cure}")
