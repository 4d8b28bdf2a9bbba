"""Models of all kinds as formulas, with their names sorted into inputs and parameters."""

from __future__ import annotations

import functools
import inspect
import re
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from xcorrfit._errors import ModelError, listing, suggestion
from xcorrfit.models import _parser, _tracer
from xcorrfit.models._expression import Expr, names, to_text
from xcorrfit.models._model import Model, component_sizes

_ELEMENT = re.compile(r"(.+)\[([0-9]+)\]")


@functools.lru_cache(maxsize=512)
def parsed(text: str) -> tuple[Expr, tuple[str, ...]]:
    """A formula and its names."""
    expr = _parser.parse(text)
    return expr, names(expr)


@functools.lru_cache(maxsize=4096)
def element_of(symbol: str) -> tuple[str, int | None]:
    """``("c", 2)`` for the element ``c[2]`` of a vector, and ``(symbol, None)`` otherwise."""
    match = _ELEMENT.fullmatch(symbol)
    return (match[1], int(match[2])) if match else (symbol, None)


@dataclass(frozen=True)
class Formula:
    """One function of some inputs and scalar parameters."""

    function: Expr | Callable[..., Any]
    inputs: tuple[str, ...]
    parameters: tuple[str, ...]
    text: str | None  # None for a callable that has no formula
    position: tuple[int, ...] = ()  # along the component dimensions of a predefined model


@dataclass(frozen=True)
class Reading:
    """A model as it applies to one variable."""

    model: Any
    formulas: tuple[Formula, ...]
    parameters: tuple[str, ...]
    title: str
    dims: tuple[str, ...] = ()
    defaults: Mapping[str, float] = field(default_factory=dict)

    @functools.cached_property
    def inputs(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for formula in self.formulas for name in formula.inputs))


def mentioned(model: Any) -> tuple[str, ...]:
    """The names in a model that may be inputs."""
    if isinstance(model, str):
        return parsed(model)[1]
    if isinstance(model, Model):
        return model._inputs()
    if callable(model):
        return tuple(_tracer.arguments(model))
    raise ModelError(
        "A model is text such as 'A*exp(-E*t)', a function, a model from xf.models, or a mapping "
        f"from variable to these; not a {type(model).__name__}."
    )


def text_formula(text: str, known: Collection[Hashable], position: tuple[int, ...] = ()) -> Formula:
    expr, symbols = parsed(text)
    inputs = tuple(name for name in symbols if name in known)
    return Formula(expr, inputs, tuple(n for n in symbols if n not in known), text, position)


def _predefined(
    model: Model, known: Collection[Hashable], sizes: Mapping[Any, int], given: Collection[str]
) -> Reading:
    own = dict(zip(model.dims, component_sizes(model.dims, sizes), strict=True))
    absent = [name for name in model._inputs() if name not in known]
    for name in set(absent) - set(given):
        raise ModelError(
            f"The model needs the input {name!r}, which the data lack. "
            f"{suggestion(name, known)} Or give its value in fixed=."
        )
    inputs = set(model._inputs()) - set(absent)
    formulas = tuple(text_formula(text, inputs, at) for at, text in model._components(own))
    return Reading(model, formulas, (*model._parameters(own), *absent), repr(model), model.dims)


def _function(
    function: Callable[..., Any], known: Collection[Hashable], given: Mapping[str, int | None]
) -> Reading:
    arguments = _tracer.arguments(function)
    defaults = {
        name: float(value)
        for name, value in arguments.items()
        if isinstance(value, Real) and not isinstance(value, bool)
    }
    # An argument whose default is no number is an option of the function's own.
    wanted = [
        name
        for name, value in arguments.items()
        if value is inspect.Parameter.empty
        or any(name in group for group in (defaults, given, known))
    ]
    if _tracer.takes_any(function):
        wanted += [name for name in given if name not in wanted and name.isidentifier()]
    inputs = tuple(name for name in wanted if name in known)
    shapes = {name: None if name in inputs else given.get(name) for name in wanted}
    parameters = tuple(
        symbol
        for name, length in shapes.items()
        if name not in inputs
        for symbol in ([name] if length is None else [f"{name}[{i}]" for i in range(length)])
    )
    expr = _tracer.trace(function, shapes)
    if expr is None:
        formula = Formula(function, inputs, parameters, None)
        title = f"{getattr(function, '__name__', 'function')}({', '.join(wanted)})"
    else:
        title = to_text(expr)
        formula = Formula(expr, inputs, parameters, title)
    return Reading(function, (formula,), parameters, title, defaults=defaults)


def read_model(
    model: Any,
    known: Collection[Hashable],
    sizes: Mapping[Any, int],
    given: Mapping[str, int | None],
) -> Reading:
    """`known` are the names in the data, and `given` the user's parameters with their lengths."""
    if isinstance(model, Model):
        return _predefined(model, known, sizes, given)
    if clash := [name for name in mentioned(model) if name in known and name in given]:
        raise ModelError(
            f"{listing(clash)} is in the data, which makes it an input, but it is also given as a "
            "parameter. Rename one of the two."
        )
    if isinstance(model, str):
        formula = text_formula(model, known)
        return Reading(model, (formula,), formula.parameters, model)
    return _function(model, known, given)
