"""The parts of a fit file that are formulas: the model, the ranges and the extra term."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

from xcorrfit._errors import XcorrfitWarning, warn
from xcorrfit._io.frames import KEY_NAMES
from xcorrfit._io.qmbf._entries import Entries
from xcorrfit._io.qmbf.dialect import check_name, translate
from xcorrfit._io.qmbf.layout import POINT_DIM
from xcorrfit.models._expression import Expr, constant, symbol, to_text
from xcorrfit.models._model import Model
from xcorrfit.models._qmbf import (
    FUNCTION_DIM,
    QmbfClass,
    UserDefined,
    checked_size,
    find_class,
    from_qmbf,
)

_EXTRA = "chisqrextraterm:"
# A variable with one of these names would be mistaken for a dimension of the samples or the fit.
_RESERVED = {*KEY_NAMES, POINT_DIM, FUNCTION_DIM, "data", "sample", "param", "value", "error"}


@dataclass(frozen=True)
class Definition:
    """A model and the names around it; `variables` maps the file's names to those in the data."""

    code: int
    model: Model
    functions: int
    parameters: tuple[str, ...]
    variables: Mapping[str, str]
    constants: Mapping[str, float]


def read_definition(entries: Entries) -> Definition:
    """The predefined or user-defined model."""
    for key in ("nfunctions", "nvariables", "nparameters", "nconstants"):
        entries.integer(key)
    code = entries.integer("currentmodel", 0)
    return _predefined(entries, code) if code else _user_defined(entries)


def read_ranges(entries: Entries, definition: Definition) -> list[tuple[Expr, Expr]]:
    """The least and the greatest value of each variable."""
    meanings = _meanings(definition.variables, definition.constants)
    return [
        (_formula(entries, f"fitmin_{v}", meanings), _formula(entries, f"fitmax_{v}", meanings))
        for v in range(len(definition.variables))
    ]


def read_extra_term(entries: Entries, definition: Definition) -> str | None:
    """The further term of χ², with its constants written in."""
    if f"{_EXTRA}enabled" in entries:
        entries.integer(f"{_EXTRA}nconstants")
    if not entries.flag(f"{_EXTRA}enabled"):
        return None
    constants = _constants(entries, _EXTRA, {*definition.parameters, *definition.constants})
    meanings = _meanings({name: name for name in definition.parameters}, constants)
    return to_text(_formula(entries, f"{_EXTRA}function", meanings))


def _predefined(entries: Entries, code: int) -> Definition:
    with entries.blaming("currentmodel"):
        found = find_class(code)
    sizes = {key: _size(entries, found, key) for key in found.count_keys + found.dimension_keys}
    constants = {"T": entries.real("constantvalue_0", above=0)} if found.has("BC") else {}
    with entries.blaming("currentmodel"):
        model = from_qmbf(code, period=constants.get("T"), vector=None, matrix=None, **sizes)
        shape = model._example_sizes()
        parameters = model._parameters(shape)
    if entries.integer("nparameters") != len(parameters):
        warn(
            f"{entries.place('nparameters')}: {model!r} has {len(parameters)} parameters, not "
            f"{entries.integer('nparameters')}. Start values and priors go by position, so check "
            "that they still belong to the right ones.",
            XcorrfitWarning,
        )
    variables = {name: name for name in model._inputs()}
    return Definition(code, model, shape.get(FUNCTION_DIM, 1), parameters, variables, constants)


def _size(entries: Entries, found: QmbfClass, size: str) -> int:
    key = f"{found.dialog}:{size}"
    if key not in entries and found.dialog.endswith("matdialog"):
        # Older files kept the sizes of matrix models with those of the vector models.
        stand_in = "nvec" if size in found.dimension_keys else size
        key = f"{found.dialog.removesuffix('matdialog')}vecdialog:{stand_in}"
    value = None if entries.optional_real(key) is None else entries.integer(key)
    with entries.blaming(key):
        return checked_size(found, size, value)


def _user_defined(entries: Entries) -> Definition:
    parameters = _names(entries, "parameter", entries.integer("nparameters", least=1), ())
    given = _names(entries, "variable", entries.integer("nvariables", least=1), parameters)
    constants = _constants(entries, "", {*parameters, *given})
    taken = {*_RESERVED, *parameters, *given}
    variables = {name: _unused(name, taken) if name in _RESERVED else name for name in given}
    meanings = _meanings({**{name: name for name in parameters}, **variables}, constants)
    formulas = tuple(
        to_text(_formula(entries, f"function_{k}", meanings))
        for k in range(entries.integer("nfunctions", least=1))
    )
    model = UserDefined(formulas, parameters, tuple(variables.values()))
    return Definition(0, model, len(formulas), parameters, variables, constants)


def _unused(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name += "_"
    return name


def _names(entries: Entries, stem: str, count: int, taken: Iterable[str]) -> tuple[str, ...]:
    seen, names = set(taken), []
    for index in range(count):
        name = entries.text(key := f"{stem}_{index}")
        with entries.blaming(key):
            check_name(name)
        if name in seen:
            raise entries.error(key, f"the name {name[:40]!r} is in use already.")
        seen.add(name)
        names.append(name)
    return tuple(names)


def _constants(entries: Entries, prefix: str, taken: Iterable[str]) -> dict[str, float]:
    names = _names(entries, f"{prefix}constant", entries.integer(f"{prefix}nconstants"), taken)
    return {name: entries.real(f"{prefix}constantvalue_{c}") for c, name in enumerate(names)}


def _meanings(symbols: Mapping[str, str], constants: Mapping[str, float]) -> dict[str, Expr]:
    meanings = {name: symbol(ours) for name, ours in symbols.items()}
    return meanings | {name: constant(value) for name, value in constants.items()}


def _formula(entries: Entries, key: str, meanings: Mapping[str, Expr]) -> Expr:
    with entries.blaming(key):
        return translate(entries.text(key), meanings)
