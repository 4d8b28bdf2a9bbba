"""Derivatives of a function that has no formula: by hyper-dual numbers, or else by differences."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast

import numpy as np

from xcorrfit._errors import FitWarning, ModelError, warn
from xcorrfit.hyperdual import HyperDual
from xcorrfit.models._program import Term

_RELATIVE_STEP = 1e-4


@dataclass
class Method:
    """The ids of the functions of one program that have refused hyper-dual numbers."""

    inexact: set[int] = field(default_factory=set)

    def give_up(self, function: Callable[..., Any], reason: Exception) -> None:
        first = not self.inexact
        self.inexact.add(id(function))
        if first:
            warn(
                f"The derivatives of {_name(function)} are taken by finite differences, which is "
                "slower and makes errors good to about 6 digits. For exact ones, write it with "
                f"NumPy's functions. It raised {type(reason).__name__}: {reason}",
                FitWarning,
            )


class _Direction(NamedTuple):
    seeds: Mapping[str, Any]  # the change of each parameter that moves
    entries: np.ndarray  # by output, the entry of theta that this differentiates by


def _name(function: Callable[..., Any]) -> str:
    return f"the function {getattr(function, '__name__', function)!r}"


def _joined(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Copies of the parameters, with "c[0]", "c[1]", ... stacked into "c"."""
    joined: dict[str, Any] = {}
    vectors: dict[str, dict[int, Any]] = {}
    for name, value in parameters.items():
        if match := re.fullmatch(r"(.+)\[([0-9]+)\]", name):
            vectors.setdefault(match[1], {})[int(match[2])] = value
        else:
            joined[name] = np.array(value, dtype=float)[()]
    for name, elements in vectors.items():
        joined[name] = np.stack(np.broadcast_arrays(*(elements[i] for i in sorted(elements))))
    return joined


def _is_out_of_range(error: Exception) -> bool:
    """Whether this is how `math` reports what NumPy would return as NaN or infinity."""
    domain = re.match("math domain error|expected a .*(input|number)", str(error))
    return isinstance(error, ArithmeticError) or domain is not None


class Call:
    """A term's function at the parameters of one fit."""

    def __init__(self, term: Term, fit: int, theta: np.ndarray, method: Method) -> None:
        self._function = cast(Callable[..., Any], term.function)
        self._n, self._n_theta, self._method = term.n_points, len(theta), method
        self._inputs = {name: x[fit % len(x)] for name, x in term.inputs.items()}
        self._indices = {name: x[fit % len(x)].squeeze() for name, x in term.parameters.items()}
        self._point = {name: theta[index] for name, index in self._indices.items()}
        self.value = self._shifted()

    def _call(self, parameters: Mapping[str, Any]) -> Any:
        inputs = {name: np.array(x, dtype=float) for name, x in self._inputs.items()}
        with np.errstate(all="ignore"):
            return self._function(**inputs, **parameters)

    def _outputs(self, result: Any) -> np.ndarray:
        array = np.asarray(result)
        if array.dtype.kind not in "biuf" or array.shape not in ((), (1,), (self._n,)):
            raise ModelError(
                f"A model must return one real number for each of the {self._n} points, but "
                f"{_name(self._function)} returned {array.dtype} of shape {array.shape}. "
                "Pass any data that it needs as arguments, named like coordinates."
            )
        return np.broadcast_to(array.astype(float), self._n)

    def _shifted(self, *moves: tuple[float, Mapping[str, Any]]) -> np.ndarray:
        point = dict(self._point)
        for length, seeds in moves:
            point |= {name: point[name] + length * seed for name, seed in seeds.items()}
        try:
            return self._outputs(self._call(_joined(point)))
        except (ArithmeticError, ValueError) as error:
            if not _is_out_of_range(error):
                raise
            return np.full(self._n, np.nan)

    def _is_pointwise(self) -> bool:
        """Whether each output depends only on the parameters of its own point."""
        varying = {name: x for name, x in self._point.items() if np.ndim(x)}
        places = np.arange(self._n)
        for bit, side in itertools.product(range(self._n.bit_length() * bool(varying)), (0, 1)):
            moved = (places >> bit) % 2 == side
            seeds = {
                name: moved * (abs(x) + (x == 0)) * np.cos(places) for name, x in varying.items()
            }
            if not np.array_equal(self._shifted((1e-3, seeds))[~moved], self.value[~moved], True):
                return False
        return True

    def _directions(self) -> list[_Direction]:
        """One direction per name if that serves all points at once, else one per entry of theta."""
        indices = self._indices.items()
        if self._is_pointwise():
            return [_Direction({name: 1.0}, index) for name, index in indices]
        entries = np.unique(np.hstack([index for _, index in indices]))
        return [
            _Direction({name: 1.0 * (index == j) for name, index in indices if j in index}, j)
            for j in entries
        ]

    def _exact(self, *directions: _Direction) -> np.ndarray:
        parts = [
            _joined(
                {name: np.zeros_like(x) + d.seeds.get(name, 0) for name, x in self._point.items()}
            )
            for d in directions
        ]
        arguments = {
            name: HyperDual(x, *(part[name] for part in parts))
            if any(part[name].any() for part in parts)
            else x
            for name, x in _joined(self._point).items()
        }
        result = self._call(arguments)
        if not isinstance(result, HyperDual):
            result = HyperDual(self._outputs(result))
        if not np.allclose(self._outputs(result.value), self.value, 1e-6, 0, equal_nan=True):
            raise TypeError("Its value changes when it is given hyper-dual numbers.")
        return self._outputs(result.d1 if len(directions) == 1 else result.d12)

    def _step(self, direction: _Direction) -> float:
        """A step that rises above rounding, and over which the function is nearly straight."""
        size = max(np.max(abs(self._point[name] * seed)) for name, seed in direction.seeds.items())
        step, longest = _RELATIVE_STEP * (size or 1.0), _RELATIVE_STEP * max(size, 1.0)
        finite = np.isfinite(self.value)
        noise, growing = 1e-8 * np.linalg.norm(self.value[finite]), True
        for _ in range(20):
            up, down = (self._shifted((h, direction.seeds)) - self.value for h in (step, -step))
            slope, bend = np.linalg.norm((up - down)[finite]), np.linalg.norm((up + down)[finite])
            if growing and slope + bend <= 100 * noise and step < longest:
                step = min(100 * step, longest)
            elif not bend <= 1e-3 * slope + 100 * noise and step > 1e-10 * size:
                step, growing = step / 10, False
            else:
                break
        return float(step)

    def _difference(self, *moves: tuple[float, Mapping[str, Any]]) -> np.ndarray:
        """The central difference along one or two steps."""
        total = np.zeros(self._n)
        for signs in itertools.product((1, -1), repeat=len(moves)):
            signed = [(sign * h, seeds) for sign, (h, seeds) in zip(signs, moves, strict=True)]
            total += np.prod(signs) * self._shifted(*signed)
        return total / np.prod([2 * h for h, _ in moves])

    def _derivatives(self, order: int) -> list[tuple[list[np.ndarray], bool, np.ndarray]]:
        """For each set of directions: their indices, whether they differ, and the derivative."""
        directions = self._directions()
        sets = list(itertools.combinations_with_replacement(range(len(directions)), order))
        found = None
        if not np.isfinite(self.value).any():
            found = [np.full(self._n, np.nan)] * len(sets)
        elif id(self._function) not in self._method.inexact:
            try:
                found = [self._exact(*(directions[k] for k in chosen)) for chosen in sets]
            except Exception as reason:  # on plain numbers the function has just worked
                self._method.give_up(self._function, reason)
        if found is None:
            moves = [(self._step(direction), direction.seeds) for direction in directions]
            found = [self._difference(*(moves[k] for k in chosen)) for chosen in sets]
        return [
            (
                [np.broadcast_to(directions[k].entries, self._n) for k in chosen],
                len({*chosen}) > 1,
                x,
            )
            for chosen, x in zip(sets, found, strict=True)
        ]

    def jacobian(self) -> np.ndarray:
        jacobian = np.zeros((self._n, self._n_theta))
        with np.errstate(all="ignore"):
            for (index,), _, derivative in self._derivatives(1):
                jacobian[np.arange(self._n), index] += derivative
        return jacobian

    def curvature(self, u: np.ndarray) -> np.ndarray:
        curvature = np.zeros((self._n_theta, self._n_theta))
        with np.errstate(all="ignore"):
            for (rows, columns), mixed, derivative in self._derivatives(2):
                weighted = np.where(u != 0, u * derivative, 0.0)
                np.add.at(curvature, (rows, columns), weighted)
                if mixed:
                    np.add.at(curvature, (columns, rows), weighted)
        return curvature
