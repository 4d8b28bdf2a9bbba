"""The base class of predefined models."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np

Sizes = Mapping[str, int]
Component = tuple[tuple[int, ...], str]
Points = tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]


class Model(ABC):
    """A predefined fit model: one formula for each component of the data."""

    @property
    @abstractmethod
    def dims(self) -> tuple[str, ...]:
        """The dimensions of the data that hold components; empty for a scalar model."""

    @abstractmethod
    def _components(self, sizes: Sizes) -> list[Component]:
        """The position along `dims` (from 0) and the formula of each fitted component."""

    @abstractmethod
    def _parameters(self, sizes: Sizes) -> tuple[str, ...]:
        """The parameters in QMBF's order. All other names in the formulas are inputs."""

    @abstractmethod
    def _guess(self, sizes: Sizes, points: list[Points]) -> dict[str, float]:
        """Start values, from the (inputs, values, errors) of each of `_components`."""
