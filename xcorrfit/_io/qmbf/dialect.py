"""QMBF's expression syntax, read into formulas.

Blanks mean nothing, and a function is a prefix operator that binds as tightly as a sign, so that
``exp-x*y`` is ``exp(-x)*y``. Function names are recognised even inside a word. Where QMBF drops
the text after a complete expression, we refuse it.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping

from xcorrfit import _limits
from xcorrfit._errors import ModelError, suggestion
from xcorrfit.models._expression import Expr, apply, constant

_FUNCTION = "arcsin|arccos|arctan|sinh|cosh|tanh|sqrt|sin|cos|tan|sqr|exp|log|alt"
_TOKEN = re.compile(
    rf"""(?P<function>{_FUNCTION})
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    |(?P<name>[A-Za-z_](?:(?!{_FUNCTION})[A-Za-z0-9_])*+)
    |(?P<other>.)""",
    re.VERBOSE,
)
_SIGNS = {"+": "positive", "-": "negative"}
_BINARY = {"+": 1, "-": 1, "*": 2, "/": 2}
_OPEN, _PREFIX = 0, 3
_NO_POWERS = "QMBF has no powers; use sqr(x), or exp(y*log(x))."


def check_name(name: str) -> None:
    """Refuse what QMBF does not accept as the name of a variable, parameter or constant."""
    if not re.fullmatch("[A-Za-z_][A-Za-z0-9_]*", name):
        raise ModelError(
            f"{name[:40]!r} is not a name: that is a letter or '_', then letters, digits or '_'."
        )
    if inside := re.search(_FUNCTION, name):
        raise ModelError(
            f"The name {name[:40]!r} contains {inside[0]!r}, which QMBF reads as a function."
        )


def translate(text: str, meanings: Mapping[str, Expr]) -> Expr:
    """The formula that `text` spells, given the `meanings` of all names that it may use."""
    _limits.check_limit(
        len(text), _limits.EXPRESSION_LENGTH, "characters in an expression", "Shorten it."
    )
    reader = _Reader(meanings)
    place = 0
    try:
        for place, kind, word in _tokens(text):  # noqa: B007 (the place is for the message)
            reader.feed(kind, word)
    except ModelError as error:
        excerpt = text[max(0, place - 30) : place + 30]
        raise ModelError(f"At character {place + 1} of {excerpt!r}: {error}") from None
    return reader.values[0]


def _tokens(text: str) -> Iterator[tuple[int, str, str]]:
    """The place in `text`, the kind and the spelling of each token, then of the end."""
    places = [place for place, character in enumerate(text) if not character.isspace()]
    for match in _TOKEN.finditer("".join(text[place] for place in places)):
        yield places[match.start()], str(match.lastgroup), match[0]
    yield len(text), "end", ""


class _Reader:
    """Dijkstra's shunting yard, which needs no recursion."""

    def __init__(self, meanings: Mapping[str, Expr]) -> None:
        self.meanings = meanings
        self.values: list[Expr] = []
        self.pending: list[tuple[int, str]] = []
        self.wants_operand = True

    def feed(self, kind: str, word: str) -> None:
        if self.wants_operand:
            self._operand(kind, word)
        else:
            self._operator(kind, word)
        _limits.check_limit(
            len(self.pending),
            _limits.EXPRESSION_NESTING,
            "levels of nesting in an expression",
            "Write it with fewer parentheses and signs.",
        )

    def _operand(self, kind: str, word: str) -> None:
        if kind == "function" or word in _SIGNS:
            self.pending.append((_PREFIX, _SIGNS.get(word, word)))
        elif word == "(":
            self.pending.append((_OPEN, word))
        elif kind in ("number", "name"):
            self.values.append(self._value(kind, word))
            self.wants_operand = False
        else:
            found = f"{word!r} is unexpected" if word else "the expression ends too early"
            raise ModelError(
                f"{found}. {_NO_POWERS if word == '*' else 'A number, a name or ( belongs here.'}"
            )

    def _value(self, kind: str, word: str) -> Expr:
        if kind == "number":
            if not math.isfinite(float(word)):
                raise ModelError(f"{word[:40]} is too large a number.")
            return constant(float(word))
        if word not in self.meanings:
            hint = suggestion(word[:40], self.meanings)
            raise ModelError(f"{word[:40]!r} is not a name that may be used here. {hint}")
        return self.meanings[word]

    def _operator(self, kind: str, word: str) -> None:
        if word in _BINARY:
            self._reduce(_BINARY[word])
            self.pending.append((_BINARY[word], word))
            self.wants_operand = True
        elif word == ")":
            self._reduce(_OPEN + 1)
            if not self.pending:
                raise ModelError("this ')' closes no '('.")
            self.pending.pop()
        elif kind == "end":
            self._reduce(_OPEN + 1)
            if self.pending:
                raise ModelError("a ')' is missing.")
        else:
            cure = _NO_POWERS if word == "^" else "An operator such as '*' may be missing."
            raise ModelError(f"{word[:40]!r} follows a complete expression. {cure}")

    def _reduce(self, loosest: int) -> None:
        """Apply the pending operators that bind at least as tightly as `loosest`."""
        while self.pending and self.pending[-1][0] >= loosest:
            level, op = self.pending.pop()
            count = 1 if level == _PREFIX else 2
            operands = self.values[-count:]
            if op == "/" and operands[1].op == "constant" and operands[1].value == 0:
                raise ModelError("there is a division by zero before this place.")
            self.values[-count:] = [apply(op, *operands)]
