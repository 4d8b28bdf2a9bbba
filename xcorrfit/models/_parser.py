"""Read a formula from text, by precedence climbing. The text is never run as code.

The syntax is Python's, with these differences: ``^`` is a power; ``&`` and ``|`` bind as loosely
as ``and`` and ``or``; all other keywords are names; any text in backquotes is a name; and
definitions may come first, as in ``E1 = E0 + dE; A*exp(-E1*t)``.
"""

from __future__ import annotations

import functools
import math
import re
from typing import NamedTuple

from xcorrfit import _limits
from xcorrfit._errors import ModelError
from xcorrfit.models._expression import (
    COMPARISON,
    FUNCTIONS,
    INFIX,
    NOT,
    OR,
    POWER,
    SIGN,
    Expr,
    apply,
    constant,
    string,
    symbol,
)

_NAME = r"[^\W\d][\w\u0300-\u036f]*"
_TOKEN = re.compile(
    rf"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    |(?P<numpy>(?:np|numpy)\.{_NAME})
    |(?P<name>{_NAME}(?:\s*\[\s*[0-9]{{1,9}}\s*\])?)
    |(?P<quoted>`(?:[^`]|``)*+`)
    |(?P<string>'(?:[^']|'')*+'|"(?:[^"]|"")*+")
    |(?P<sign>\*\*|//|[<>=!]=|[-+*/%^<>=&|~(),;])
    |(?P<stray>\S)""",
    re.VERBOSE,
)
_WORDS = ("and", "or", "not")
_BINARY = {sign: (op, level) for op, (sign, level) in INFIX.items()}
_BINARY |= {"^": _BINARY["**"], "&": _BINARY["and"], "|": _BINARY["or"]}
_PREFIX = {
    "-": ("negative", SIGN),
    "+": ("positive", SIGN),
    "~": ("logical_not", SIGN),
    "not": ("logical_not", NOT),
}
_CURES = {
    **dict.fromkeys("'\"`", "Close the quotation."),
    **dict.fromkeys("[]", "Write an element as c[0], counting from 0, and group with ( )."),
    **dict.fromkeys("{}", "Group with ( )."),
    "!": "Write 'not' or '!='.",
    "−": "Write a minus as '-'.",
    "=": "Compare with '=='. A definition ends with ';', and the formula follows it.",
    ")": "It closes no '('.",
    ",": "Commas only separate the arguments of a function; decimals take a point.",
    ";": "Only a definition such as 'E1 = E0 + dE' ends with ';'.",
}


class _Token(NamedTuple):
    kind: str
    text: str
    place: int


def is_plain_name(name: str) -> bool:
    """Whether `name` is read as that symbol without backquotes."""
    match = re.fullmatch(rf"({_NAME})(\[(0|[1-9][0-9]{{0,8}})\])?", name)
    return match is not None and match[1].isidentifier() and name not in (*_WORDS, "pi")


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [
            _Token("sign" if found[0] in _WORDS else str(found.lastgroup), found[0], found.start())
            for found in _TOKEN.finditer(text)
        ]
        self.tokens += 2 * [_Token("end", "", len(text))]
        self.position = 0
        self.definitions: dict[Expr, Expr] = {}

    def error(self, token: _Token, reason: str) -> ModelError:
        start, stop = max(0, token.place - 40), token.place + 40
        excerpt = "".join(c if c.isprintable() else " " for c in self.text[start:stop])
        return ModelError(
            f"Cannot read the formula at character {token.place + 1}. {reason}\n"
            f"    {excerpt}\n    {' ' * (token.place - start)}^"
        )

    def unexpected(self, token: _Token, cure: str) -> ModelError:
        if token.kind == "stray":
            cure = _CURES.get(token.text, "Put a name that has such characters in `backquotes`.")
        found = "It ends too early" if token.kind == "end" else f"Unexpected {token.text[:40]!r}"
        return self.error(token, f"{found}. {cure}")

    def peek(self, ahead: int = 0) -> _Token:
        return self.tokens[self.position + ahead]

    def take(self) -> _Token:
        self.position += 1
        return self.peek(-1)

    def close(self, wanted: str) -> None:
        """Take the token that must follow a complete expression."""
        token = self.take()
        if token.text != wanted:
            cure = _CURES.get(token.text, "An operator such as '*' is missing before it.")
            raise self.unexpected(token, "Add the missing ')'." if token.kind == "end" else cure)

    def build(self, token: _Token, op: str, *args: Expr) -> Expr:
        try:
            return apply(op, *args)
        except ModelError as error:
            raise self.error(token, str(error)) from None

    def formula(self) -> Expr:
        while self.peek().kind in ("name", "quoted") and self.peek(1).text == "=":
            token, equals = self.take(), self.take()
            name, value = self.name(token), self.expression(OR, 0)
            if self.peek().kind == "end":
                raise self.unexpected(equals, _CURES["="])
            self.close(";")
            if name.op != "symbol" or name in self.definitions:
                raise self.error(token, f"{token.text!r} is defined already. Choose another name.")
            self.definitions[name] = value
        first, result = self.peek(), self.expression(OR, 0)
        self.close("")
        return self.build(first, "positive", result)  # refuses a bare label

    def expression(self, loosest: int, depth: int) -> Expr:
        _limits.check_limit(
            depth,
            _limits.EXPRESSION_NESTING,
            "levels of nesting in a formula",
            "Define its inner parts first, as in 'u = a + b; u*u'.",
        )
        left = self.operand(loosest, depth)
        compared = None  # the right side of the comparison just read
        while self.peek().text in _BINARY and _BINARY[self.peek().text][1] >= loosest:
            token = self.take()
            op, level = _BINARY[token.text]
            right = self.expression(SIGN if level == POWER else level + 1, depth + 1)
            if level == COMPARISON and compared is not None:
                left = left & self.build(token, op, compared, right)
            else:
                left = self.build(token, op, left, right)
            compared = right if level == COMPARISON else None
        return left

    def operand(self, loosest: int, depth: int) -> Expr:
        token = self.take()
        if token.text in _PREFIX:
            op, level = _PREFIX[token.text]
            if level < loosest:
                raise self.unexpected(token, "Put it and its condition in parentheses.")
            return self.build(token, op, self.expression(level, depth + 1))
        if token.text == "(":
            inner = self.expression(OR, depth + 1)
            self.close(")")
            return inner
        if token.kind == "number":
            return constant(float(token.text))
        if token.kind == "string":
            return string(_unquoted(token.text))
        if token.kind in ("name", "numpy") and self.peek().text == "(":
            args: list[Expr] = []
            while not args or self.peek().text == ",":
                self.take()
                args.append(self.expression(OR, depth + 1))
            self.close(")")
            return self.build(token, token.text.rpartition(".")[2], *args)
        if token.kind in ("name", "numpy", "quoted"):
            name = self.name(token)
            return self.definitions.get(name, name)
        raise self.unexpected(token, "A number, a name or '(' belongs here.")

    def name(self, token: _Token) -> Expr:
        if token.kind == "quoted":
            return symbol(_unquoted(token.text))
        word = token.text.rpartition(".")[2]
        if word == "pi" or (word == "e" and token.kind == "numpy"):
            return constant(getattr(math, word))
        if token.kind == "numpy":
            cure = (
                "Give it arguments." if word in FUNCTIONS else "The constants are np.pi and np.e."
            )
            raise self.unexpected(token, cure)
        stem, _, index = word.partition("[")
        if not stem.strip().isidentifier():
            raise self.unexpected(token, "Write powers as x**2, and unusual names in `backquotes`.")
        return symbol(f"{stem.strip()}[{int(index[:-1].strip())}]" if index else stem)


def _unquoted(text: str) -> str:
    return text[1:-1].replace(2 * text[0], text[0])


@functools.lru_cache(maxsize=512)
def parse(text: str) -> Expr:
    """The formula that `text` spells."""
    _limits.check_limit(
        len(text),
        _limits.EXPRESSION_LENGTH,
        "characters in a formula",
        "Define repeated parts once, as in 'u = a + b; u*u'.",
    )
    if not text.strip():
        raise ModelError("The formula is empty. Write one such as 'A*exp(-E*t)'.")
    return _Parser(text).formula()
