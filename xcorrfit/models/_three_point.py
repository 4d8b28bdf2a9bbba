"""Three-point correlators: scalar and vector (Meinel, QMBF manual, A.10 and A.11)."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from xcorrfit import _limits
from xcorrfit._errors import ModelError
from xcorrfit.models._guessing import Exponentials, Table, Wave, alternating
from xcorrfit.models._model import (
    Component,
    Known,
    Model,
    Points,
    Sizes,
    check_inputs,
    component_sizes,
)
from xcorrfit.models._spectrum import (
    Tower,
    call_text,
    checked_count,
    checked_flag,
    component_suffix,
    grouped,
    product,
    spelled,
    vector_dims,
)


def three_point(
    initial: int = 1,
    final: int = 1,
    *,
    oscillating: tuple[int, int] | None = None,
    log_energies: bool = False,
    vector: str | None = None,
    t: str = "t",
    T: str = "T",
) -> Model:
    """A three-point correlator, ``A*(exp(-F*t)*exp(-E*(T - t)) + B_0_1*... + ...)``.

    The initial state has the energies ``E, dE_1, ...`` and lasts for ``T - t``. The final state
    has ``F, dF_1, ...`` and lasts for ``t``. ``B_f_i`` is the amplitude from initial level i to
    final level f, relative to ``A``.

    Parameters
    ----------
    initial, final : int
        The number of states on each side.
    oscillating : (int, int), optional
        The number of oscillating initial and final states, with the energies ``Eo`` and ``Fo``
        and the signs ``(-1)**(T - t)`` and ``(-1)**t``. The amplitudes are then ``Aee, Aoe, Aeo,
        Aoo`` and ``Bee_f_i, ...``, with the final state's letter first.
    log_energies : bool
        Let the energy parameters be the logarithms of the energies and gaps.
    vector : str, optional
        A dimension of correlators that share the energies. The amplitudes of number i along it,
        counted from 1, end in ``__i``.
    t, T : str
        The names in the data of the insertion time and of the source–sink separation.

    Returns
    -------
    Model

    Examples
    --------
    >>> print(three_point())
    A*exp(-F*t)*exp(-E*(T - t))
    >>> three_point(2, 2).rename(F="E").parameters()
    ('E', 'dE_1', 'A', 'B_0_1', 'B_1_0', 'B_1_1')
    """
    model = ThreePoint(
        initial=checked_count(initial, "The number of initial states", 1),
        final=checked_count(final, "The number of final states", 1),
        oscillating=_checked_oscillating(oscillating),
        log_energies=checked_flag(log_energies, "log_energies"),
        component_dims=vector_dims(vector),
        t=t,
        T=T,
    )
    check_inputs(model)
    return model


@dataclass(frozen=True, repr=False)
class ThreePoint(Model):
    """What `three_point` returns."""

    initial: int
    final: int
    oscillating: tuple[int, int] | None
    log_energies: bool
    component_dims: tuple[str, ...]
    t: str
    T: str

    def __repr__(self) -> str:
        return call_text(
            "three_point",
            [self.initial, self.final],
            oscillating=self.oscillating,
            log_energies=self.log_energies,
            vector=self.dims and self.dims[0],
            t=self.t != "t" and self.t,
            T=self.T != "T" and self.T,
        )

    @property
    def dims(self) -> tuple[str, ...]:
        return self.component_dims

    def _inputs(self) -> tuple[str, ...]:
        return (self.t, self.T)

    def _sides(self) -> dict[str, Tower]:
        """The towers in QMBF's order, by the name of their ground state."""
        initial, final = self.oscillating or (0, 0)
        counts = {"F": self.final, "Fo": final, "E": self.initial, "Eo": initial}
        return {name: Tower.of(name, n, self.log_energies) for name, n in counts.items() if n}

    def _towers(self) -> tuple[Tower, ...]:
        return tuple(tower for _, tower in sorted(self._sides().items()))

    def _blocks(self) -> list[tuple[str, str]]:
        """The pairs of final and initial towers."""
        pairs = [("F", "E"), ("Fo", "E"), ("F", "Eo"), ("Fo", "Eo")]
        return [pair for pair in pairs if set(pair) <= self._sides().keys()]

    def _amplitudes(self, block: tuple[str, str], suffix: str) -> dict[tuple[int, ...], str]:
        """The names by (final, initial) level: ``A`` for the ground states, else ``B``."""
        letters = "".join(side[1:] or "e" for side in block) if self.oscillating else ""
        levels = itertools.product(*(range(len(self._sides()[side])) for side in block))
        return {
            (f, i): f"B{letters}_{f}_{i}{suffix}" if f or i else f"A{letters}{suffix}"
            for f, i in levels
        }

    def _positions(self, sizes: Sizes) -> list[tuple[int, ...]]:
        shape = component_sizes(self.dims, sizes)
        initial, final = self.oscillating or (0, 0)
        _limits.check_limit(
            math.prod(shape) * (self.initial + initial) * (self.final + final),
            _limits.DENSE_POINTS,
            "three-point amplitudes",
            "Use fewer states.",
        )
        return list(np.ndindex(*shape))

    def _example_sizes(self) -> dict[str, int]:
        return dict.fromkeys(self.dims, 1)

    def _parameters(self, sizes: Sizes) -> tuple[str, ...]:
        names = [name for tower in self._sides().values() for name in tower.names]
        for at, block in itertools.product(self._positions(sizes), self._blocks()):
            names += self._amplitudes(block, component_suffix(at)).values()
        return tuple(names)

    def _components(self, sizes: Sizes) -> list[Component]:
        return [
            (at, " + ".join(self._term(block, component_suffix(at)) for block in self._blocks()))
            for at in self._positions(sizes)
        ]

    def _term(self, block: tuple[str, str], suffix: str) -> str:
        final, initial = (self._sides()[side] for side in block)
        t, T = map(spelled, self._inputs())
        amplitudes, rest = self._amplitudes(block, suffix), f"({T} - {t})"
        states = [
            product(name if f or i else "", final.decay(f, t), initial.decay(i, rest))
            for (f, i), name in amplitudes.items()
        ]
        signs = {
            ("Fo", "E"): f"alt({t})",
            ("F", "Eo"): f"alt{rest}",
            ("Fo", "Eo"): f"alt({T})",
        }
        return product(signs.get(block, ""), amplitudes[0, 0], grouped(states))

    def _guess(
        self, sizes: Sizes, points: list[Points], known: Known | None = None
    ) -> dict[str, float]:
        table, sides = Table.of(points, self._inputs()), self._sides()
        times = {"F": table.inputs[self.t], "E": table.inputs[self.T] - table.inputs[self.t]}
        waves = []
        for name, tower in sides.items():
            time = times[name[0]]
            waves.append(Wave(tower, [(alternating(time * name.endswith("o")), time)]))
        pairs = [tuple(map(list(sides).index, block)) for block in self._blocks()]
        guess, blocks, _ = Exponentials(table, waves, pairs).guess(known or {})
        for block, by_component in zip(self._blocks(), blocks, strict=True):
            for at, found in zip(self._positions(sizes), by_component, strict=True):
                for levels, name in self._amplitudes(block, component_suffix(at)).items():
                    guess[name] = float(found[levels] / (found[0, 0] if any(levels) else 1))
        return {name: guess[name] for name in self._parameters(sizes)}


def _checked_oscillating(counts: object) -> tuple[int, int] | None:
    if counts is None:
        return None
    if not isinstance(counts, tuple | list) or len(counts) != 2:
        raise ModelError(
            "oscillating must give the numbers of initial and of final oscillating states, "
            f"as in (1, 0), not {counts!r}."
        )
    return (
        checked_count(counts[0], "The number of oscillating initial states", 0),
        checked_count(counts[1], "The number of oscillating final states", 0),
    )
