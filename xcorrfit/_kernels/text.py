"""Many short lines of base 64 (RFC 4648) at once."""

from __future__ import annotations

import string

import numpy as np

from xcorrfit._kernels.jit import bare_kernel
from xcorrfit._kernels.views import view

_ALPHABET = (string.ascii_uppercase + string.ascii_lowercase + string.digits + "+/").encode()
_DIGITS = np.frombuffer(_ALPHABET, np.uint8)
_PADDING, _NEWLINE = b"=\n"


@bare_kernel
def _write_lines(prefix: np.ndarray, raw: np.ndarray, edges: np.ndarray, out: np.ndarray) -> None:
    head, source, target = view((prefix, raw, out))
    digits, at = view(_DIGITS), 0
    for line in range(len(edges) - 1):
        for i in range(len(head)):
            target[at + i] = head[i]
        at, last = at + len(head), edges[line + 1] - 1
        for i in range(edges[line], last + 1, 3):
            second = np.int64(source[i + 1]) if i < last else 0
            third = np.int64(source[i + 2]) if i + 1 < last else 0
            bits = np.int64(source[i]) << 16 | second << 8 | third
            target[at], target[at + 1] = digits[bits >> 18], digits[bits >> 12 & 63]
            target[at + 2] = digits[bits >> 6 & 63] if i < last else _PADDING
            target[at + 3] = digits[bits & 63] if i + 1 < last else _PADDING
            at += 4
        target[at] = _NEWLINE
        at += 1


def base64_lines(prefix: str, raw: np.ndarray, edges: np.ndarray) -> list[str]:
    """For the bytes of `raw` between each two `edges`: `prefix`, their digits, and a newline."""
    head = np.frombuffer(bytearray(prefix, "ascii"), np.uint8)
    ends = np.cumsum((edges[1:] - edges[:-1] + 2) // 3 * 4 + len(head) + 1).tolist()
    out = np.empty(ends[-1], np.uint8)
    _write_lines(head, raw.view(np.uint8), edges, out)
    text = str(out.data, "ascii")
    return [text[start:stop] for start, stop in zip([0, *ends], ends, strict=False)]
