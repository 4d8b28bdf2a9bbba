"""gvar's text format: on each line a tag, then one configuration's values."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence

import numpy as np
import xarray as xr

from xcorrfit._errors import FileFormatError
from xcorrfit._io import numbers
from xcorrfit._io.arrays import Dims, name_axes, padded_dataset
from xcorrfit._io.frames import KEY_NAMES
from xcorrfit._io.table import comment_above, content_lines
from xcorrfit._io.text import PathLike, read_text

_IN_BRACKETS = re.compile(r"[^\s,\[\]]+")
_SAMPLE_LINES = 2000


def looks_like_gvar(head: str) -> bool:
    """Whether the lines of `head` are recurring tags and numbers, under no header."""
    numbered = content_lines(head)[:_SAMPLE_LINES]
    lines = [line for _, line in numbered]
    tagged = [line for line in lines if _is_sample(line)]
    if 2 * len(tagged) <= len(lines):
        return False
    start = lines.index(tagged[0])
    if start and _could_be_header(lines[start - 1], tagged[0]):
        return False
    comment = comment_above(head, numbered[start][0]).lower().split()
    if len(comment) == len(tagged[0].split()) and KEY_NAMES.intersection(comment):
        return False
    tags = [line.split(None, 1)[0] for line in tagged]
    return len(set(tags)) < len(tags) or len(tags) == 1 or any("[" in line for line in tagged)


def read_gvar(
    path: PathLike,
    *,
    dims: Dims | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> xr.Dataset:
    """One variable per tag, along `time` and `t`."""
    lines = [(number, *_tag_and_rest(line)) for number, line in _data_lines(path, encoding)]
    if decimal is None:
        plain = [(number, rest) for number, _, rest in lines if not rest.startswith("[")]
        has_commas = any("," in rest for _, rest in plain)
        decimal = (
            numbers.decimal_mark((n, rest.split()) for n, rest in plain) if has_commas else "."
        )
    elif decimal not in (".", ","):
        raise FileFormatError(f"decimal= is '.' or ',', not {decimal!r}.")
    samples: dict[str, list[np.ndarray]] = {}
    for number, tag, rest in lines:
        sample, earlier = _parse_sample(rest, number, decimal), samples.setdefault(tag, [])
        if earlier and sample.shape != earlier[0].shape:
            raise FileFormatError(
                f"{tag!r} has {_size(sample)} values in line {number}, but {_size(earlier[0])} "
                "before. Mend the line, with nan for what was not measured."
            )
        earlier.append(sample)
    arrays = {tag: np.array(rows) for tag, rows in samples.items()}
    default = {tag: _default_dims(array.ndim) for tag, array in arrays.items()}
    return padded_dataset(arrays, name_axes(arrays, dims, default))


def format_gvar(arrays: dict[str, np.ndarray]) -> str:
    """The text for arrays with the configuration as their first axis."""
    lines = []
    for tag, array in arrays.items():
        if not re.fullmatch(r"[^\s#]+", tag) or numbers.is_number(tag):
            raise FileFormatError(
                f"{tag!r} cannot be a tag in gvar's format. Rename it to one word without #."
            )
        for sample in array.tolist():
            flat = array.ndim == 2 and len(sample) > 1
            lines.append(f"{tag} {' '.join(map(repr, sample)) if flat else repr(sample)}\n")
    return "".join(lines)


def _tag_and_rest(line: str) -> tuple[str, str]:
    tag, *rest = line.split(None, 1)
    return tag, "".join(rest).strip()


def _is_sample(line: str) -> bool:
    tag, rest = _tag_and_rest(line)
    if numbers.is_number(tag) or numbers.is_missing(tag) or re.search(r"[,;|]($|[-\d.]+)", tag):
        return False
    cells = (_IN_BRACKETS.findall(rest[:200]) if rest.startswith("[") else rest.split(None, 4))[:4]
    return bool(cells) and all(numbers.is_number(c) or numbers.is_missing(c) for c in cells)


def _could_be_header(line: str, below: str) -> bool:
    separator = "\t" if "\t" in line else None
    words = line.strip().split(separator)
    return len(words) == len(below.strip().split(separator)) or words[0].lower() in KEY_NAMES


def _data_lines(path: PathLike, encoding: str | None) -> list[tuple[int, str]]:
    """The lines below any title. A damaged first sample is told from a title by its tag."""
    lines = content_lines(read_text(path, encoding))
    tags = {_tag_and_rest(line)[0] for _, line in lines if _is_sample(line)}
    for position, (_, line) in enumerate(lines):
        if _tag_and_rest(line)[0] in tags:
            return lines[position:]
    raise FileFormatError("no line has a tag followed by numbers.")


def _parse_sample(text: str, line: int, decimal: str) -> np.ndarray:
    bracketed = text.startswith("[")
    cells = _IN_BRACKETS.findall(text) if bracketed else text.split()
    values, unread = numbers.to_numbers(cells, "." if bracketed else decimal)
    if unread:
        raise FileFormatError(f"{cells[unread[0]]!r} in line {line} is not a number.")
    if not cells:
        raise FileFormatError(f"line {line} has a tag but no numbers.")
    if not bracketed:
        return values if len(values) > 1 else values.reshape(())
    skeleton = re.sub(r"(?<=[0\]])[\s,]+(?=[0\[])", ",", _IN_BRACKETS.sub("0", text))
    try:
        return values.reshape(np.shape(json.loads(re.sub(r",\s*\]", "]", skeleton))))
    except (ValueError, RecursionError):
        raise FileFormatError(f"the brackets in line {line} do not form an array.") from None


def _size(sample: np.ndarray) -> str:
    return "×".join(map(str, sample.shape)) or "1"


def _default_dims(ndim: int) -> Sequence[str]:
    return ("time", "t")[:ndim] if ndim <= 2 else ("time", *(f"dim_{i}" for i in range(1, ndim)))
