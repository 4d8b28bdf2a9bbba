"""The immutable blocks that the columns of a Jacobian refer to."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from itertools import accumulate
from typing import Literal

import numpy as np
from scipy.sparse import csr_array

from xcorrfit._errors import SourceClashError
from xcorrfit._observable.layout import Layout
from xcorrfit._observable.settings import Stored

GaussianKind = Literal["error", "additive", "multiplicative"]


@dataclass(frozen=True, eq=False)
class ChainBlock:
    """Centred samples of one ensemble: one row of `data` (C order, float64) per column."""

    name: str
    layout: Layout
    data: np.ndarray
    settings: Stored = ()

    @property
    def size(self) -> int:
        return len(self.data)


@dataclass(frozen=True)
class GaussianBlock:
    """`size` independent normal variables of unit variance: a Gaussian input.

    `fingerprint` tells different inputs of one name apart. A correlated systematic is a block
    of size one, whose `label` is the user's.
    """

    name: str
    size: int
    fingerprint: str = ""
    kind: GaussianKind = "error"
    label: str = ""


@dataclass(frozen=True, eq=False)
class ProjectedBlock:
    """Linear combinations, the rows of `loadings`, of the variables of a Gaussian input."""

    base: GaussianBlock
    loadings: csr_array

    @property
    def name(self) -> str:
        return self.base.name

    @property
    def size(self) -> int:
        return self.loadings.shape[0]


Block = ChainBlock | GaussianBlock | ProjectedBlock


def _clash(name: str) -> SourceClashError:
    return SourceClashError(
        f"Two different sources are named {name!r}. Create the input once and reuse it, or give "
        "each its own name."
    )


class Columns:
    """Blocks side by side, each once. A projected block brings its base along."""

    __slots__ = ("blocks", "offsets", "places")

    def __init__(self, blocks: Iterable[Block]) -> None:
        kept: dict[Hashable, Block] = {}
        named: dict[str, Block | None] = {}
        for given in blocks:
            for block in (given.base, given) if isinstance(given, ProjectedBlock) else (given,):
                kept[block] = block
                if not isinstance(block, ProjectedBlock):
                    identity = block if isinstance(block, GaussianBlock) else None
                    if named.setdefault(block.name, identity) != identity:
                        raise _clash(block.name)
        self.blocks = tuple(kept.values())
        self.offsets = np.array([*accumulate((block.size for block in self.blocks), initial=0)])
        self.places = {block: i for i, block in enumerate(self.blocks)}

    def __reduce__(self) -> tuple[type, tuple]:
        return Columns, (self.blocks,)

    @property
    def size(self) -> int:
        return int(self.offsets[-1])

    def owners(self, indices: np.ndarray) -> np.ndarray:
        """The position of the block that holds each column."""
        return self.offsets.searchsorted(indices, side="right") - 1

    def start(self, block: Block) -> int:
        return int(self.offsets[self.places[block]])


NO_COLUMNS = Columns(())
