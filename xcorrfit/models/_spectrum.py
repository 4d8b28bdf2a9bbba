"""Towers of energy levels, and checks shared by the builders of correlator models."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral

from xcorrfit._errors import ModelError
from xcorrfit.models._expression import symbol, to_text
from xcorrfit.models._parser import is_plain_name

MOST_STATES = 100
SMALLEST_ENERGY = 1e-3


@dataclass(frozen=True)
class Tower:
    """Energy levels given by a ground state and the gaps above it, or by their logarithms."""

    names: tuple[str, ...]
    log: bool

    @classmethod
    def of(cls, ground: str, count: int, log: bool) -> Tower:
        """The `count` levels with QMBF's names ``E, dE_1, dE_2, ...``."""
        return cls(tuple(f"d{ground}_{n}" if n else ground for n in range(count)), log)

    def __len__(self) -> int:
        return len(self.names)

    def level(self, n: int) -> str:
        """The formula of level `n`, fit to be a factor."""
        steps = [f"exp({name})" if self.log else name for name in self.names[: n + 1]]
        return f"({' + '.join(steps)})" if n else steps[0]

    def decay(self, n: int, time: str) -> str:
        """The formula of the decay of level `n` over `time`, which must be fit to be a factor."""
        return f"exp(-{self.level(n)}*{time})"

    def known_levels(self, known: Mapping[str, float]) -> list[float]:
        """As many of the lowest levels as the `known` parameters determine."""
        steps = [known[name] for name in itertools.takewhile(known.__contains__, self.names)]
        if self.log:
            steps = [math.exp(min(step, 700.0)) for step in steps]
        return list(itertools.accumulate(steps))

    def parameter_values(self, levels: Sequence[float]) -> dict[str, float]:
        """The parameters that give these ascending `levels`."""
        steps = [upper - lower for lower, upper in itertools.pairwise([0.0, *levels])]
        if self.log:
            steps = [math.log(step if step > 0 else SMALLEST_ENERGY) for step in steps]
        return dict(zip(self.names, map(float, steps), strict=True))


def spelled(name: str) -> str:
    """A name as formulas write it, in backquotes if need be."""
    return name if is_plain_name(name) else to_text(symbol(name))


def product(*factors: str) -> str:
    """The product of formulas, of which empty ones count as 1."""
    return "*".join(factor for factor in factors if factor)


def grouped(terms: Sequence[str]) -> str:
    """The sum of formulas, fit to be a factor."""
    return terms[0] if len(terms) == 1 else f"({' + '.join(terms)})"


def component_suffix(position: Sequence[int]) -> str:
    """What QMBF appends to the amplitudes of a component: ``__1`` for position 0."""
    return "".join(f"__{index + 1}" for index in position)


def checked_count(value: object, what: str, least: int, most: int = MOST_STATES) -> int:
    """`value` as an integer from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise ModelError(f"{what} must be a whole number, not {value!r}.")
    if not least <= int(value) <= most:
        raise ModelError(f"{what} must be from {least} to {most}, not {value}.")
    return int(value)


def checked_flag(value: object, what: str) -> bool:
    """`value` as a boolean; a number such as ``constant=0.3`` is a misunderstanding."""
    if not isinstance(value, Integral | bool) or value not in (0, 1):
        raise ModelError(f"{what} must be True or False, not {value!r}.")
    return bool(value)


def vector_dims(vector: object) -> tuple[str, ...]:
    """The component dimensions that a builder's `vector` option asks for."""
    if vector is None:
        return ()
    if not isinstance(vector, str):
        raise ModelError(f"vector must be the name of a dimension of the data, not {vector!r}.")
    return (vector,)


def call_text(builder: str, arguments: Sequence[object], **options: object) -> str:
    """The call of a builder, without the options that are unset (None, False or empty)."""
    given = {k: v for k, v in options.items() if v or (v == 0 and v is not False)}
    shown = [*map(repr, arguments), *(f"{k}={v!r}" for k, v in given.items())]
    return f"{builder}({', '.join(shown)})"
