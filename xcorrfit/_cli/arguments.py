"""A strict parser, and the values that flags take."""

from __future__ import annotations

import argparse
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NoReturn, TypeVar

from xcorrfit._errors import XcorrfitError, suggestion

T = TypeVar("T")
Group = argparse._ArgumentGroup


class UsageError(Exception):
    """The command line is wrong, whatever the files hold."""


class Parser(argparse.ArgumentParser):
    """Takes no abbreviations, which a later flag would break, and raises instead of exiting."""

    def __init__(self, **options: Any) -> None:
        layout = functools.partial(argparse.RawDescriptionHelpFormatter, max_help_position=30)
        super().__init__(allow_abbrev=False, formatter_class=layout, **options)

    def error(self, message: str) -> NoReturn:
        if message.endswith("expected one argument"):
            message += " (join one that begins with '-' to its flag by '=')"
        stop = "" if message.endswith((".", "?")) else "."
        raise UsageError(f"{message}{stop} See '{self.prog} --help'.")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        if self._subparsers is None:
            self._check_flags(args)
        return super().parse_known_args(args, namespace)

    def _check_flags(self, words: Sequence[str]) -> None:
        known = [flag for flag in self._option_string_actions if flag.startswith("--")]
        for word in words:
            if word == "--":
                return
            flag = word.partition("=")[0]
            if flag.startswith("--") and flag not in known:
                hint = suggestion(flag, known)
                self.error(f"unknown option {flag!r}" + f". {hint}" * hint.endswith("?"))


def checked(read: Callable[[str], T]) -> Callable[[str], T]:
    """`read` as the type of a flag, so that its own message reaches the user."""

    def argument(text: str) -> T:
        try:
            return read(text)
        except XcorrfitError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return argument


def number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(f"{text.strip()[:40]!r} is not a finite number")
    return value


def integer(least: int) -> Callable[[str], int]:
    def read(text: str) -> int:
        if not (text.isdecimal() and len(text) < 100 and int(text) >= least):
            raise argparse.ArgumentTypeError(f"{text[:40]!r} is not an integer from {least} up")
        return int(text)

    return read


def items(text: str) -> list[str]:
    """The parts between those commas that are outside all brackets."""
    parts, depth, start = [], 0, 0
    for position, character in enumerate(text):
        depth += (character in "([") - (character in ")]")
        if character == "," and depth <= 0:
            parts.append(text[start:position].strip())
            start = position + 1
    parts.append(text[start:].strip())
    if not all(parts):
        raise argparse.ArgumentTypeError(f"{text[:60]!r} has an empty entry")
    return parts


def assignment(text: str) -> tuple[str, str]:
    name, _, value = (part.strip() for part in text.partition("="))
    if not name or not value:
        raise argparse.ArgumentTypeError(f"{text[:60]!r} is not of the form NAME=VALUE")
    return name, value


def assignments(read: Callable[[str], Any]) -> Callable[[str], list[tuple[str, Any]]]:
    """The type of ``a=1,b=[2,3]``, whose single values `read` takes."""

    def value(text: str) -> Any:
        is_list = text.startswith("[") and text.endswith("]")
        return [read(item) for item in items(text[1:-1])] if is_list else read(text)

    return checked(lambda text: [(k, value(v)) for k, v in map(assignment, items(text))])


def as_mapping(flag: str, pairs: Iterable[tuple[Any, T]] | None) -> dict[Any, T]:
    """The values of a repeated flag by name; None stands for no name."""
    found: dict[Any, T] = {}
    for name, value in pairs or ():
        if name in found:
            raise UsageError(f"{flag} is given twice{'' if name is None else f' for {name!r}'}.")
        found[name] = value
    return found


def one_or_each(flag: str, pairs: Iterable[tuple[str | None, T]] | None, each: str) -> Any:
    """One value for all, a mapping by name, or None."""
    found = as_mapping(flag, pairs)
    if None in found and len(found) > 1:
        raise UsageError(f"Give {flag} either once for all, or once for each {each} by name.")
    return found.get(None, found or None)
