"""Two-point correlators: scalar, vector and matrix (Meinel, QMBF manual, A.1 to A.9)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real
from typing import Literal

import numpy as np

from xcorrfit._errors import ModelError, suggestion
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

Form = Literal["symmetric", "type_II", "nonsymmetric"]
Position = tuple[int, ...]
# One factor of an amplitude: the letter of its side ("x", "y" or none) and its position.
Leg = tuple[str, Position]

_FORMS = ("symmetric", "type_II", "nonsymmetric")


def two_point(
    n: int = 1,
    *,
    oscillating: int = 0,
    period: float | str | None = None,
    antiperiodic: bool = False,
    squared: bool = False,
    log_energies: bool = False,
    constant: bool = False,
    vector: str | None = None,
    matrix: tuple[str, str] | None = None,
    form: Form = "symmetric",
    triangular: bool = False,
    t: str = "t",
) -> Model:
    """A two-point correlator, ``A*(exp(-E*t) + B_1*exp(-(E + dE_1)*t) + ...)``.

    Parameters
    ----------
    n : int
        The number of states.
    oscillating : int
        The number of further states that carry the sign ``(-1)**(t + 1)``, with the parameters
        ``Eo, dEo_1, ..., Ao, Bo_1, ...``.
    period : float or str, optional
        The time extent T, or the name of the coordinate that holds it. The model becomes
        ``f(t) + f(T - t)``.
    antiperiodic : bool
        Make that ``f(t) - f(T - t)``.
    squared : bool
        Square every ``A`` and ``B``, which keeps the amplitudes positive.
    log_energies : bool
        Let ``E`` and ``dE_n`` be the logarithms of the energy and the gaps, which keeps the levels
        positive and in order.
    constant : bool
        Add ``C``, and with oscillating states ``(-1)**(t + 1)*Co``.
    vector : str, optional
        A dimension of correlators that share the energies. Number i along it, counted from 1,
        has the amplitudes ``A__i, B_1__i, ...``.
    matrix : (str, str), optional
        The two dimensions of a matrix of correlators whose amplitudes factorise.
    form : {"symmetric", "type_II", "nonsymmetric"}
        How they factorise: ``A__i*A__j*(... + B_n__i*B_n__j*...)``; the same with a ``B_0`` for
        the ground state, which needs priors or fixed values; or ``Ax__i*Ay__j`` and
        ``Bx_n__i*By_n__j``, where the x factors of the first row are 1.
    triangular : bool
        Fit only the elements with j ≥ i, as a symmetrised matrix requires.
    t : str
        The name of the time separation in the data.

    Returns
    -------
    Model

    Examples
    --------
    >>> print(two_point(1, period=64, squared=True))
    sqr(A)*exp(-E*t) + sqr(A)*exp(-E*(64 - t))
    >>> two_point(2, oscillating=1).parameters()
    ('E', 'dE_1', 'Eo', 'A', 'B_1', 'Ao')
    """
    model = TwoPoint(
        n=checked_count(n, "The number of states", 1),
        oscillating=checked_count(oscillating, "The number of oscillating states", 0),
        period=_checked_period(period),
        antiperiodic=checked_flag(antiperiodic, "antiperiodic"),
        squared=checked_flag(squared, "squared"),
        log_energies=checked_flag(log_energies, "log_energies"),
        constant=checked_flag(constant, "constant"),
        component_dims=_checked_dims(vector, matrix),
        form=form,
        triangular=checked_flag(triangular, "triangular"),
        t=t,
    )
    _check_combination(model)
    check_inputs(model)
    return model


@dataclass(frozen=True, repr=False)
class TwoPoint(Model):
    """What `two_point` returns."""

    n: int
    oscillating: int
    period: float | str | None
    antiperiodic: bool
    squared: bool
    log_energies: bool
    constant: bool
    component_dims: tuple[str, ...]
    form: Form
    triangular: bool
    t: str

    def __repr__(self) -> str:
        return call_text(
            "two_point",
            [self.n],
            oscillating=self.oscillating or None,
            period=self.period,
            antiperiodic=self.antiperiodic,
            squared=self.squared,
            log_energies=self.log_energies,
            constant=self.constant,
            vector=len(self.dims) == 1 and self.dims[0],
            matrix=len(self.dims) == 2 and self.dims,
            form=self.form != "symmetric" and self.form,
            triangular=self.triangular,
            t=self.t != "t" and self.t,
        )

    @property
    def dims(self) -> tuple[str, ...]:
        return self.component_dims

    def _inputs(self) -> tuple[str, ...]:
        return (self.t, self.period) if isinstance(self.period, str) else (self.t,)

    def _sectors(self) -> dict[str, Tower]:
        """The towers by the letter in their parameters' names: plain, then oscillating."""
        counts = {"": self.n, "o": self.oscillating}
        return {o: Tower.of(f"E{o}", n, self.log_energies) for o, n in counts.items() if n}

    def _towers(self) -> tuple[Tower, ...]:
        return tuple(self._sectors().values())

    def _positions(self, sizes: Sizes) -> list[Position]:
        shape = component_sizes(self.dims, sizes)
        if self.triangular and shape[0] != shape[1]:
            raise ModelError(
                f"A triangular model needs a square matrix, but {self.dims[0]!r} has "
                f"{shape[0]} labels and {self.dims[1]!r} has {shape[1]}."
            )
        return [at for at in np.ndindex(*shape) if not self.triangular or at[1] >= at[0]]

    def _legs(self, position: Position) -> list[Leg]:
        """The factors of a component's amplitudes."""
        if len(position) < 2:
            return [("", position)]
        i, j = position
        if self.form != "nonsymmetric":
            return [("", (i,)), ("", (j,))]
        return [("x", (i,)), ("y", (j,))] if i else [("y", (j,))]

    def _leg_names(self, o: str, leg: Leg) -> tuple[str, dict[int, str]]:
        """The overall factor ``A`` and, by level, the relative factors ``B``."""
        side, suffix = leg[0], component_suffix(leg[1])
        levels = range(0 if self.form == "type_II" else 1, self.oscillating if o else self.n)
        return f"A{o}{side}{suffix}", {n: f"B{o}{side}_{n}{suffix}" for n in levels}

    def _constants(self, positions: list[Position]) -> list[str]:
        sectors = self._sectors() if self.constant else {}
        return [f"C{o}{component_suffix(at)}" for o in sectors for at in positions]

    def _parameters(self, sizes: Sizes) -> tuple[str, ...]:
        positions, sectors = self._positions(sizes), self._sectors()
        legs = sorted({leg for at in positions for leg in self._legs(at)})
        blocks = [(o, leg) for leg in legs for o in sectors]
        if self.form == "nonsymmetric":
            blocks.sort()
        names = [name for tower in sectors.values() for name in tower.names]
        for o, leg in blocks:
            overall, relative = self._leg_names(o, leg)
            names += [overall, *relative.values()]
        return (*names, *self._constants(positions))

    def _components(self, sizes: Sizes) -> list[Component]:
        return [(at, self._formula(at)) for at in self._positions(sizes)]

    def _formula(self, position: Position) -> str:
        t = spelled(self.t)
        text = " + ".join(self._terms(position, t))
        if self.period is not None:
            sign = " - " if self.antiperiodic else " + "
            period = spelled(self.period) if isinstance(self.period, str) else self.period
            text = sign.join([text, *self._terms(position, f"{period} - {t}")])
        constants = zip(("", f"alt({t} + 1)"), self._constants([position]), strict=False)
        return " + ".join([text, *(product(*factors) for factors in constants)])

    def _terms(self, position: Position, time: str) -> list[str]:
        """The sum over the plain states, and that over the oscillating ones."""

        def amplitude(names: list[str]) -> str:
            return product(*(f"sqr({name})" if self.squared else name for name in names))

        terms, elapsed = [], time if time == spelled(self.t) else f"({time})"
        for o, tower in self._sectors().items():
            legs = [self._leg_names(o, leg) for leg in self._legs(position)]
            states = [
                product(amplitude([b[n] for _, b in legs if n in b]), tower.decay(n, elapsed))
                for n in range(len(tower))
            ]
            sign = f"alt({time} + 1)" if o else ""
            terms.append(product(sign, amplitude([a for a, _ in legs]), grouped(states)))
        return terms

    def _guess(
        self, sizes: Sizes, points: list[Points], known: Known | None = None
    ) -> dict[str, float]:
        positions, sectors = self._positions(sizes), self._sectors()
        table = Table.of(points, self._inputs())
        waves = [self._wave(o, tower, table) for o, tower in sectors.items()]
        symmetric = len(self.dims) == 2 and self.form != "nonsymmetric"
        guess, blocks, offsets = Exponentials(
            table,
            waves,
            blocks=[(w,) for w in range(len(waves))],
            offsets=[wave.images[0][0] for wave in waves if self.constant],
            positive=[self.squared or (symmetric and at[0] == at[1]) for at in positions],
        ).guess(known or {})
        guess |= dict(zip(self._constants(positions), offsets.T.ravel().tolist(), strict=True))
        signal = np.linalg.norm(table.values * table.weights, axis=1)
        for o, block in zip(sectors, blocks, strict=True):
            for leg, factors in self._factorised(positions, block, signal).items():
                overall, relative = self._leg_names(o, leg)
                # Type II is meant to be used with B_(i-1)__i held at 1.
                unit = factors[min(leg[1][0], len(factors) - 1) if self.form == "type_II" else 0]
                guess[overall] = float(unit)
                guess |= {name: float(factors[n] / unit) for n, name in relative.items()}
        return {name: guess[name] for name in self._parameters(sizes)}

    def _wave(self, o: str, tower: Tower, table: Table) -> Wave:
        t = table.inputs[self.t]
        images = [(1, t)]
        if self.period is not None:
            period = table.inputs[self.period] if isinstance(self.period, str) else self.period
            images.append((-1 if self.antiperiodic else 1, period - t))
        return Wave(tower, [(s * alternating(x + 1 if o else 0 * x), x) for s, x in images])

    def _factorised(
        self, positions: list[Position], amplitudes: np.ndarray, signal: np.ndarray
    ) -> dict[Leg, np.ndarray]:
        """The factors by level whose products are near `amplitudes`, by (component, level)."""
        if len(self.dims) < 2:
            roots = np.sqrt(abs(amplitudes)) if self.squared else amplitudes
            return {("", at): row for at, row in zip(positions, roots, strict=True)}
        element = dict(zip(positions, amplitudes, strict=True))
        quality = dict(zip(positions, signal, strict=True))
        if self.form == "nonsymmetric":
            columns = [j for i, j in positions if i == 0]
            clearest = max(columns, key=lambda j: quality[0, j])
            rows = {("x", (i,)): element[i, clearest] / element[0, clearest] for i, _ in positions}
            del rows["x", (0,)]
            return rows | {("y", (j,)): element[0, j] for j in columns}
        return {("", (i,)): row for i, row in enumerate(_symmetric_factors(element, quality))}


def _symmetric_factors(
    element: dict[Position, np.ndarray], quality: dict[Position, float]
) -> np.ndarray:
    """z by (operator, level) such that z_i z_j is near each element, from its best known row."""
    size = 1 + max(map(max, element))
    full = np.full((size, size, len(element[0, 0])), np.nan)
    for i, j in sorted(element, key=quality.__getitem__):
        full[i, j] = full[j, i] = element[i, j]
    diagonal = abs(np.diagonal(full).T)
    # Take each level from the operator on which it has the most weight, relative to the others.
    measured = np.array([quality.get((i, i), 0.0) > 0 for i in range(size)])[:, None]
    pivot = np.argmax(np.nan_to_num(diagonal / diagonal.sum(axis=1, keepdims=True)) * measured, 0)
    levels = np.arange(len(pivot))
    factors = full[pivot, :, levels].T / np.sqrt(diagonal[pivot, levels])
    # No factor may exceed what the operator's own diagonal element allows by much.
    limit = np.where(measured, 3 * np.sqrt(diagonal), np.inf)
    return np.clip(factors, -limit, limit) * np.copysign(1, factors[0])


def _checked_period(period: object) -> float | str | None:
    if period is None or isinstance(period, str):
        return period
    if getattr(period, "shape", None) == ():
        period = period.item()  # type: ignore[attr-defined]
    if isinstance(period, bool) or not isinstance(period, Real):
        raise ModelError(
            f"period must be a number or the name of a coordinate, not a {type(period).__name__}."
        )
    length = float(period)
    if not 0 < length < math.inf:
        raise ModelError(
            f"period must be positive and finite, not {period}. "
            "For f(t) - f(T - t), add antiperiodic=True."
        )
    return int(length) if length.is_integer() and length < 2**53 else length


def _checked_dims(vector: object, matrix: object) -> tuple[str, ...]:
    if matrix is None:
        return vector_dims(vector)
    if vector is not None:
        raise ModelError("A model is either a vector or a matrix; give only one of the two.")
    names = tuple(matrix) if isinstance(matrix, tuple | list) else ()
    if len(names) != 2 or not all(isinstance(name, str) for name in names):
        raise ModelError(
            "matrix must name two dimensions of the data, as in ('sink', 'source'), "
            f"not {matrix!r}."
        )
    return names


def _check_combination(model: TwoPoint) -> None:
    if model.form not in _FORMS:
        raise ModelError(f"There is no form {model.form!r}. {suggestion(model.form, _FORMS)}")
    is_matrix = len(model.dims) == 2
    if not is_matrix and (model.triangular or model.form != "symmetric"):
        raise ModelError("form and triangular apply to matrices; name the dimensions in matrix=.")
    if is_matrix and model.squared:
        raise ModelError("The amplitudes of a matrix are products already; leave out squared.")
    if model.triangular and model.form == "nonsymmetric":
        raise ModelError("A non-symmetric matrix needs all its elements; leave out triangular.")
    if model.antiperiodic and model.period is None:
        raise ModelError("An antiperiodic model needs the time extent as period=.")
