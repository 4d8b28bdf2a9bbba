"""The base class of predefined models, and the models that wrap another one."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xcorrfit._errors import ModelError, listing, suggestion
from xcorrfit.models._expression import evaluate
from xcorrfit.models._parser import is_plain_name, parse
from xcorrfit.models._spectrum import Tower, call_text, checked_count, spelled

Sizes = Mapping[str, int]
Component = tuple[tuple[int, ...], str]
Points = tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]
Known = Mapping[str, float]

_NAME = re.compile(r"`(?:[^`]|``)*+`|\b[^\W\d]\w*+(?!\()")
_INDICES = re.compile(r"(__?\d+)*$")
_COMPONENT = re.compile(r"(__\d+)+")
_MOST_COMPONENTS = 10_000


class Model(ABC):
    """A predefined fit model: one formula for each component of the data.

    Models are immutable. They come from `two_point`, `three_point`, `polynomial` and
    `from_qmbf`. Components are taken by position along `dims`, whatever their labels, and are
    numbered from 1 in parameter names: ``A__1`` belongs to the first label.

    Examples
    --------
    >>> from xcorrfit.models import two_point
    >>> print(two_point(2))
    A*(exp(-E*t) + B_1*exp(-(E + dE_1)*t))
    """

    @property
    @abstractmethod
    def dims(self) -> tuple[str, ...]:
        """The dimensions of the data that hold components; empty for a scalar model.

        Examples
        --------
        >>> from xcorrfit.models import two_point
        >>> two_point(2, matrix=("sink", "source")).dims
        ('sink', 'source')
        """

    @abstractmethod
    def _components(self, sizes: Sizes) -> list[Component]:
        """The position along `dims` (from 0) and the formula of each fitted component."""

    @abstractmethod
    def _parameters(self, sizes: Sizes) -> tuple[str, ...]:
        """The parameters in QMBF's order. All other names in the formulas are inputs."""

    @abstractmethod
    def _guess(
        self, sizes: Sizes, points: list[Points], known: Known | None = None
    ) -> dict[str, float]:
        """Start values, from the (inputs, values, errors) of each of `_components`.

        Energies among the `known` start values are kept, and the amplitudes are made to suit them.
        """

    @abstractmethod
    def _inputs(self) -> tuple[str, ...]:
        """The names that the data must supply."""

    def _towers(self) -> tuple[Tower, ...]:
        """The towers of energies; the first is the one that `energies` gives by default."""
        return ()

    def _example_sizes(self) -> dict[str, int]:
        """Sizes at which every kind of parameter occurs."""
        return dict.fromkeys(self.dims, 2)

    def parameters(self, **sizes: int) -> tuple[str, ...]:
        """The names of the parameters, in QMBF's order.

        Parameters
        ----------
        **sizes : int
            The length of each of `dims`.

        Examples
        --------
        >>> from xcorrfit.models import two_point
        >>> two_point(2, vector="source").parameters(source=2)
        ('E', 'dE_1', 'A__1', 'B_1__1', 'A__2', 'B_1__2')
        """
        return self._parameters(self._checked_sizes(sizes))

    def formula(self, **sizes: int) -> str:
        """The formula as text, with one line for each fitted component.

        The formula of a scalar model can be edited and fitted as a text model.

        Parameters
        ----------
        **sizes : int
            The length of each of `dims`.

        Examples
        --------
        >>> from xcorrfit.models import two_point
        >>> print(two_point(1, vector="source").formula(source=2))
        source 1: A__1*exp(-E*t)
        source 2: A__2*exp(-E*t)
        """
        lines = []
        for position, text in self._components(self._checked_sizes(sizes)):
            place = ", ".join(f"{d} {i + 1}" for d, i in zip(self.dims, position, strict=True))
            lines.append(f"{place}: {text}" if place else text)
        return "\n".join(lines)

    def __str__(self) -> str:
        return self.formula(**self._example_sizes())

    def rename(
        self, names: Mapping[str, str] | None = None, /, *, amplitude_suffix: str = "", **more: str
    ) -> Model:
        """The same model with other parameter names, to share or separate them in a joint fit.

        Parameters
        ----------
        names, **more : str
            New names by old name. A name without its indices stands for the whole family:
            ``B="Z"`` turns ``B_1__2`` into ``Z_1__2``. Gaps follow their ground state, so that
            ``E="M"`` also turns ``dE_1`` into ``dM_1``, unless ``dE`` is given too. Parameters
            that end up with one name become one parameter.
        amplitude_suffix : str
            Appended to the name of every parameter that is not an energy or a gap.

        Examples
        --------
        >>> from xcorrfit.models import two_point
        >>> two_point(2).rename(E="M", amplitude_suffix="_pi").parameters()
        ('M', 'dM_1', 'A_pi', 'B_1_pi')
        """
        given = {**(names or {}), **more}
        if not isinstance(amplitude_suffix, str):
            raise ModelError(f"amplitude_suffix must be text, not {amplitude_suffix!r}.")
        self._check_renaming(given)
        renamed = Renamed(self, tuple(given.items()), amplitude_suffix)
        old, new = (model._parameters(self._example_sizes()) for model in (self, renamed))
        _check_new_names((name for name in new if name not in old), self._inputs())
        return renamed

    def energies(self, params: xr.Dataset | Mapping[str, Any], of: str | None = None) -> Any:
        """The energy levels along ``level``: the ground state plus the gaps below each.

        Parameters
        ----------
        params : Dataset or mapping
            A fit, its ``mc.params``, or any values by parameter name. The levels of a fit are
            observables, correlated with each other and with the data.
        of : str, optional
            The name of the ground state whose levels are wanted, such as ``"Eo"`` for the
            oscillating states or ``"F"`` for the final ones. The default is ``"E"``, or what it
            was renamed to.

        Returns
        -------
        DataArray
            The energies themselves, also if the parameters are their logarithms.

        Examples
        --------
        >>> from xcorrfit.models import two_point
        >>> two_point(3).energies({"E": 0.5, "dE_1": 0.25, "dE_2": 1.0}).values
        array([0.5 , 0.75, 1.75])
        """
        towers = {tower.names[0]: tower for tower in self._towers()}
        if not towers:
            raise ModelError(f"{self!r} has no energies.")
        if of is not None and of not in towers:
            raise ModelError(f"No ground state is named {of!r}. {suggestion(of, towers)}")
        tower = self._towers()[0] if of is None else towers[of]
        values = _parameter_values(params, tower.names)
        levels = [evaluate(parse(tower.level(n)), values) for n in range(len(tower))]
        return _stacked(levels, pd.RangeIndex(len(tower), name="level")).rename("energy")

    def evaluate(self, params: xr.Dataset | Mapping[str, Any], /, **inputs: Any) -> Any:
        """The value of the model.

        Parameters
        ----------
        params : Dataset or mapping
            A fit, its ``mc.params``, or any values by parameter name.
        **inputs
            The value of each input: a number, a DataArray, or a sequence, which becomes a
            dimension of the input's name. Also the labels, or the length, of each of `dims`.

        Returns
        -------
        DataArray
            Observables if the parameters are. A component that is not fitted is NaN.

        Examples
        --------
        >>> from xcorrfit.models import two_point
        >>> two_point(1).evaluate({"A": 2.0, "E": 0.5}, t=[0, 2]).values.round(4)
        array([2.    , 0.7358])
        """
        _check_keywords(inputs, (*self._inputs(), *self.dims), "evaluate")
        labels = [_component_labels(dim, inputs[dim]) for dim in self.dims]
        sizes = {dim: len(index) for dim, index in zip(self.dims, labels, strict=True)}
        values = _parameter_values(params, self._parameters(sizes))
        values |= {name: _labelled(name, inputs[name]) for name in self._inputs()}
        found = {at: evaluate(parse(text), values) for at, text in self._components(sizes)}
        absent = next(iter(found.values())) * np.nan

        def block(at: tuple[int, ...]) -> xr.DataArray:
            if len(at) == len(labels):
                return xr.DataArray(found.get(at, absent)).rename(None)
            index = labels[len(at)]
            return _stacked([block((*at, i)) for i in range(len(index))], index)

        return block(())

    def _checked_sizes(self, sizes: Sizes) -> dict[str, int]:
        _check_keywords(sizes, self.dims, "the sizes")
        return {
            dim: checked_count(size, f"The size of {dim!r}", 1, _MOST_COMPONENTS)
            for dim, size in sizes.items()
        }

    def _check_renaming(self, given: Mapping[str, str]) -> None:
        parameters = self._parameters(self._example_sizes())
        families = dict.fromkeys(_split(name)[0] for name in parameters)
        # The data decide how many components there are, so any component index may be named.
        patterns = {_COMPONENT.sub("__", name) for name in parameters}
        for old in given:
            if old not in families and _COMPONENT.sub("__", str(old)) not in patterns:
                hint = suggestion(old, dict.fromkeys([*families, *parameters]))
                raise ModelError(f"{self!r} has no parameter {old!r}. {hint}")
        _check_new_names(given.values(), self._inputs())


@dataclass(frozen=True, repr=False)
class Renamed(Model):
    """A model whose parameters go by other names."""

    model: Model
    renaming: tuple[tuple[str, str], ...]
    suffix: str

    def __repr__(self) -> str:
        call = call_text("rename", (), **dict(self.renaming), amplitude_suffix=self.suffix)
        return f"{self.model!r}.{call}"

    @property
    def dims(self) -> tuple[str, ...]:
        return self.model.dims

    def _inputs(self) -> tuple[str, ...]:
        return self.model._inputs()

    def _example_sizes(self) -> dict[str, int]:
        return self.model._example_sizes()

    def _new_names(self, old: Iterable[str]) -> dict[str, str]:
        towers = self.model._towers()
        energies = {name for tower in towers for name in tower.names}
        given = dict(self.renaming)
        grounds = (tower.names[0] for tower in towers)
        given = {f"d{name}": f"d{given[name]}" for name in grounds if name in given} | given

        def new(name: str) -> str:
            family, indices = _split(name)
            renamed = given.get(name, given.get(family, family) + indices)
            return renamed if name in energies else renamed + self.suffix

        return {name: new(name) for name in old}

    def _towers(self) -> tuple[Tower, ...]:
        return tuple(
            Tower(tuple(map(self._new_names(tower.names).__getitem__, tower.names)), tower.log)
            for tower in self.model._towers()
        )

    def _parameters(self, sizes: Sizes) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self._new_names(self.model._parameters(sizes)).values()))

    def _components(self, sizes: Sizes) -> list[Component]:
        renamed = self._new_names(self.model._parameters(sizes))
        new = {spelled(old): spelled(name) for old, name in renamed.items()}
        return [
            (position, _NAME.sub(lambda match: new.get(match[0], match[0]), text))
            for position, text in self.model._components(sizes)
        ]

    def _guess(
        self, sizes: Sizes, points: list[Points], known: Known | None = None
    ) -> dict[str, float]:
        new = self._new_names(self.model._parameters(sizes))
        inner = {old: known[name] for old, name in new.items() if known and name in known}
        guess: dict[str, float] = {}
        for old, value in self.model._guess(sizes, points, inner).items():
            guess.setdefault(new[old], value)
        return guess


def _check_new_names(candidates: Iterable[object], inputs: Sequence[str]) -> None:
    for name in candidates:
        if not (isinstance(name, str) and name.isidentifier() and is_plain_name(name)):
            raise ModelError(
                f"{name!r} cannot name a parameter. Use letters, digits and underscores, "
                "and avoid 'pi', 'and', 'or' and 'not'."
            )
        if name in inputs:
            raise ModelError(f"{name!r} cannot name both a parameter and an input of the model.")


def check_inputs(model: Model) -> None:
    """Refuse a model whose inputs lack names of their own."""
    inputs = model._inputs()
    for name in inputs:
        if not isinstance(name, str) or not name:
            raise ModelError(f"An input is given by its name in the data, not as {name!r}.")
    _check_new_names(model._parameters(model._example_sizes()), inputs)
    named = (*inputs, *model.dims)
    if len(set(named)) < len(named):
        raise ModelError(f"Inputs and component dimensions need distinct names: {listing(named)}.")


def component_sizes(dims: Sequence[str], sizes: Sizes) -> tuple[int, ...]:
    """The lengths of the component dimensions `dims` in data of these `sizes`."""
    for dim in dims:
        if dim not in sizes:
            raise ModelError(
                f"The model takes its components from the dimension {dim!r}, "
                f"which the data lack. {suggestion(dim, sizes)}"
            )
        if not sizes[dim]:
            raise ModelError(f"The data have no components: the dimension {dim!r} is empty.")
    return tuple(sizes[dim] for dim in dims)


def _split(name: str) -> tuple[str, str]:
    """A parameter's family and its indices: ``B`` and ``_1__2``."""
    family = _INDICES.sub("", name, count=1) or name
    return family, name[len(family) :]


def _check_keywords(given: Mapping[str, object], wanted: Sequence[str], purpose: str) -> None:
    for name in given:
        if name not in wanted:
            raise ModelError(f"The model has no use for {name!r}. {suggestion(name, wanted)}")
    if missing := [name for name in wanted if name not in given]:
        raise ModelError(f"Give {listing(missing)} by keyword for {purpose}.")


def _parameter_values(
    params: xr.Dataset | Mapping[str, Any], wanted: Sequence[str]
) -> dict[str, Any]:
    if isinstance(params, xr.Dataset) and "param" in params.dims and "value" in params:
        params = params.mc.params
    if not isinstance(params, Mapping):
        raise ModelError(
            f"Expected a fit or values by parameter name, not a {type(params).__name__}."
        )
    if missing := [name for name in wanted if name not in params]:
        raise ModelError(
            f"There is no value for {listing(missing)}, only for {listing(params)}. "
            "Use the model that was fitted, and add the values of any fixed parameters."
        )
    return {name: _labelled(name, params[name]) for name in wanted}


def _labelled(name: str, value: Any) -> xr.DataArray:
    """A number as it is, and a bare sequence along a dimension of its own."""
    if isinstance(value, xr.DataArray):
        return value
    if np.ndim(value) > 1:
        raise ModelError(f"{name!r} has {np.ndim(value)} unnamed axes. Pass it as a DataArray.")
    if np.ndim(value) == 1:
        return xr.DataArray(np.asarray(value, dtype=float), coords={name: np.asarray(value)})
    return xr.DataArray(value)


def _component_labels(dim: str, labels: Any) -> pd.Index:
    if isinstance(labels, Integral):
        size = checked_count(labels, f"The size of {dim!r}", 1, _MOST_COMPONENTS)
        return pd.RangeIndex(1, size + 1, name=dim)
    if np.ndim(labels) != 1:
        raise ModelError(f"{dim!r} needs a list of labels or a length, not {labels!r}.")
    return pd.Index(np.asarray(labels), name=dim)


def _stacked(arrays: Sequence[Any], index: pd.Index) -> xr.DataArray:
    alike = xr.broadcast(*map(xr.DataArray, arrays))
    return xr.concat(alike, index, coords="minimal", compat="override", join="exact")
