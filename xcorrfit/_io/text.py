"""The one place where the bytes of a file become text."""

from __future__ import annotations

import codecs
import gzip
import os
import re
import unicodedata
import zlib

from xcorrfit import _limits
from xcorrfit._errors import FileFormatError, XcorrfitWarning, warn

PathLike = str | os.PathLike[str]

_GZIP_MAGIC = b"\x1f\x8b"
_CHUNK_BYTES = 2**20
# The UTF-32 marks come first, as one of them begins with a UTF-16 mark.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_LEGACY_ENCODING = "cp1252"
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_DOS_END_OF_FILE = "\x1a"


def read_text(path: PathLike, encoding: str | None = None) -> str:
    r"""The text of a plain or gzipped file, with ``\n`` line ends and no byte-order mark.

    UTF-8, UTF-16 and UTF-32 are recognised. Nothing in a file tells one legacy code page from
    another, so without `encoding` it is read as Windows-1252, with a warning that shows the
    first line whose reading could be wrong.
    """
    data = read_bytes(path)
    text = _decode(data, path, encoding or _unicode_encoding(data))
    if _CONTROL.search(text):
        raise FileFormatError(f"{quoted(path)} is not a text file: it holds control characters.")
    return text


def read_bytes(path: PathLike, most: int | None = None) -> bytes:
    """The content of a plain or gzipped file, or only its first `most` bytes."""
    with open(os.path.expanduser(path), "rb") as file:
        if not file.peek(2).startswith(_GZIP_MAGIC):
            return file.read(-1 if most is None else most)
        try:
            with gzip.open(file) as stream:
                if most is None:
                    most = _unpacked_size(stream, os.fstat(file.fileno()).st_size, path)
                    stream.rewind()
                return stream.read(most)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise FileFormatError(f"{quoted(path)} is a damaged gzip file: {error}.") from error


def preview(head: bytes) -> str | None:
    """A rough reading of the first bytes of a file, to tell its format; None unless it is text."""
    text = _normalised(head.decode(_unicode_encoding(head), errors="replace"))
    return None if _CONTROL.search(text) else text


def quoted(path: PathLike) -> str:
    """A path as messages show it."""
    return repr(os.fspath(path))


def _unpacked_size(stream: gzip.GzipFile, stored: int, path: PathLike) -> int:
    """Count the bytes without keeping them, so that refusing a file takes no memory."""
    # Parsing costs many times the size of a text, so a small file may not claim the whole limit.
    ordinary = max(_limits.ORDINARY_EXPANSION * stored, _limits.ALWAYS_UNPACKED_BYTES)
    limit = min(_limits.DECOMPRESSED_BYTES, ordinary)
    size = 0
    while chunk := stream.read(_CHUNK_BYTES):
        size += len(chunk)
        _limits.check_limit(
            size,
            limit,
            f"bytes unpacked from {quoted(path)}",
            "If you trust the file, decompress it first.",
        )
    return size


def _unicode_encoding(data: bytes) -> str:
    """The encoding that a byte-order mark, or else the pattern of zero bytes, points to."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    zeros = tuple(head[i::4].count(0) > len(head) / 8 for i in range(4))
    wide = {
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
    }
    return wide.get(zeros, "utf-8")  # type: ignore[arg-type]


def _decode(data: bytes, path: PathLike, encoding: str) -> str:
    try:
        return _normalised(data.decode(encoding))
    except LookupError:
        raise FileFormatError(f"{encoding!r} is not the name of a text encoding.") from None
    except UnicodeDecodeError as error:
        if encoding == "utf-8" and (text := _decode_legacy(data, path)) is not None:
            return text
        line = data.count(b"\n", 0, error.start) + 1
        raise FileFormatError(
            f"Line {line} of {quoted(path)} is not valid {encoding}. "
            "Save the file as UTF-8, or name its code page with encoding=."
        ) from None


def _decode_legacy(data: bytes, path: PathLike) -> str | None:
    try:
        # Line by line, so that one stray byte does not garble the rest of a UTF-8 file.
        lines = [_utf8_or_legacy(line) for line in data.splitlines(keepends=True)]
    except UnicodeDecodeError:
        return None
    text = _normalised("".join(line for line, _ in lines))
    if _CONTROL.search(text):
        return text
    for number, (line, guessed) in enumerate(lines, 1):
        if guessed and not line.lstrip().startswith("#"):
            start = max(0, next(i for i, c in enumerate(line) if not c.isascii()) - 30)
            warn(
                f"{quoted(path)} is not UTF-8 and was read as Windows-1252, so that line {number} "
                f"has {line[start : start + 60].strip()!r}. If that is wrong, save the file as "
                "UTF-8 or name its code page with encoding=.",
                XcorrfitWarning,
            )
            break
    return text


def _utf8_or_legacy(line: bytes) -> tuple[str, bool]:
    """The text of a line, and whether its code page was guessed."""
    try:
        return line.decode(), False
    except UnicodeDecodeError:
        return line.removeprefix(codecs.BOM_UTF8).decode(_LEGACY_ENCODING), True


def _normalised(text: str) -> str:
    # Files joined with `cat` keep their byte-order marks in the middle.
    text = text.replace("\ufeff", "").rstrip(_DOS_END_OF_FILE)
    text = unicodedata.normalize("NFC", text)
    return re.sub(r"\r\r?\n|\r", "\n", text) if "\r" in text else text
