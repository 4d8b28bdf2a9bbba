"""Predefined models and weights from text such as ``two_point(2, period=64)``.

The text is parsed and never run: only the names in the tables here can be called, on literals.
"""

from __future__ import annotations

import ast
import difflib
import functools
import inspect
import re
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from xcorrfit import models, weights
from xcorrfit._errors import ModelError, XcorrfitError, listing, suggestion
from xcorrfit.models._qmbf import CLASSES

_LONGEST = 2000  # characters; Python's own parser is not safe on long, deeply nested text
_Table = Mapping[str, Callable[..., Any]]


class Fixed(NamedTuple):
    """Weights W² that the file holds under a name."""

    variable: str


_BUILDERS = {name: getattr(models, name) for name in models.__all__ if name != "Model"}
_MODELS: _Table = _BUILDERS | {
    name: functools.partial(models.from_qmbf, found.name)
    for found in CLASSES
    for name in (found.name, found.name.removesuffix("_model"))
}
_WEIGHTS: _Table = {
    "uncorrelated": lambda: "uncorrelated",
    "correlated": lambda: "correlated",
    **{name: getattr(weights, name) for name in weights.__all__},
    "Fixed": Fixed,
}


def read_model(text: str) -> Any:
    """A predefined model if `text` begins with the name of one, and else the formula as it is."""
    name = _first_name(text)
    if name in _MODELS:
        return _built(text, _MODELS)
    # A misspelt name without brackets would otherwise be fitted as a constant.
    if re.fullmatch(r"\w+(\(.*\))?", text.strip()):
        for close in difflib.get_close_matches(name, _MODELS, n=1, cutoff=0.8):
            raise ModelError(f"There is no predefined model {name!r}. Did you mean {close!r}?")
    return text


def read_weights(text: str) -> Any:
    if (name := _first_name(text)) not in _WEIGHTS:
        hint = suggestion(name, _WEIGHTS)
        choices = hint if hint.endswith("?") else f"The choices are {listing(_WEIGHTS, 20)}."
        raise XcorrfitError(f"There are no weights {name or text[:40]!r}. {choices}")
    return _built(text, _WEIGHTS)


def read_keywords(text: str) -> dict[str, Any]:
    """The mapping that ``S=0, hessian=exact`` stands for."""
    try:
        return _built(f"keywords({text})", {"keywords": lambda **found: found})
    except XcorrfitError:
        raise XcorrfitError(
            f"{text[:60]!r} cannot be read. Write KEY=VALUE, KEY=VALUE, with each key once and "
            "values such as numbers, names or lists."
        ) from None


def _first_name(text: str) -> str:
    return re.split(r"\W", text.strip(), maxsplit=1)[0]


def _built(text: str, table: _Table) -> Any:
    try:
        if len(text) > _LONGEST:
            raise SyntaxError("it is too long")
        with warnings.catch_warnings(action="ignore"):
            return _call(ast.parse(text.strip(), mode="eval").body, table)
    except XcorrfitError:
        raise
    except (SyntaxError, TypeError, ValueError, RecursionError, MemoryError) as error:
        reason = error.msg if isinstance(error, SyntaxError) else "it is malformed"
        raise XcorrfitError(
            f"{text[:60]!r} cannot be read: {reason}. Write NAME(VALUE, KEY=VALUE), where each "
            "value is a number, a name, True, False or a list of these"
        ) from None


def _call(node: ast.expr, table: _Table) -> Any:
    call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
    if isinstance(call.func, ast.Name) and call.func.id in table:
        name, function = call.func.id, table[call.func.id]
    elif isinstance(call.func, ast.Attribute) and call.func.attr == "rename" and table is _MODELS:
        name, function = "rename", _call(call.func.value, table).rename
    else:
        raise SyntaxError("it is not a single call")
    keywords = {str(keyword.arg): _literal(keyword.value) for keyword in call.keywords}
    if len(keywords) < len(call.keywords):
        raise SyntaxError("a keyword is repeated")
    try:
        return function(*map(_literal, call.args), **keywords)
    except TypeError as error:
        reason = str(error).rpartition("() ")[2]
        raise XcorrfitError(f"{name}: {reason}. Write {name}({_arguments(function)}).") from None


def _arguments(function: Callable[..., Any]) -> str:
    parameters = inspect.signature(function).parameters.values()
    return ", ".join(p.name + "=..." * (p.kind >= p.KEYWORD_ONLY) for p in parameters)


def _literal(node: ast.expr) -> Any:
    if isinstance(node, ast.Name):  # spares the shell a second pair of quotes
        return {"true": True, "false": False}.get(node.id, node.id)
    if isinstance(node, ast.Tuple | ast.List):
        return tuple(map(_literal, node.elts))
    return ast.literal_eval(node)
