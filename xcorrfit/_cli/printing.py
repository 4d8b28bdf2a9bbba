"""What a command has to say, as aligned text and as JSON."""

from __future__ import annotations

import json
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr


class Outcome(NamedTuple):
    text: str
    data: Mapping[str, Any]
    status: int = 0


def printable(text: object) -> str:
    """Text from a file, without the control characters that a terminal would obey."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def table(header: Sequence[str], rows: Sequence[Sequence[object]], labels: int = 1) -> str:
    """Aligned columns: the first `labels` to the left, and the others to the right."""
    lines = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if i < labels else cell.rjust(width)
            for i, (cell, width) in enumerate(zip(line, widths, strict=True))
        ).rstrip()
        for line in lines
    )


def places(
    dataset: xr.Dataset, dims: Sequence[Hashable]
) -> Iterator[tuple[tuple[int, ...], dict[str, Any]]]:
    """The position and the labels of each element along `dims`."""
    labels = {str(dim): dataset.get_index(dim).tolist() for dim in dims}
    for index in np.ndindex(*map(len, labels.values())):
        yield index, {dim: own[i] for (dim, own), i in zip(labels.items(), index, strict=True)}


def as_json(data: Mapping[str, Any]) -> str:
    """Strict JSON, in which a number that is not finite is null."""
    return json.dumps(_plain(data), indent=2, allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)
