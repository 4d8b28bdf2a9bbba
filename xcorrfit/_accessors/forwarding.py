"""Gives another container every method of the xarray accessor."""

from __future__ import annotations

import functools
import inspect
from typing import Any

from xcorrfit._accessors.labelled import MCAccessor
from xcorrfit._statistics.roles import Labelled


class Forwarding:
    """An accessor that leaves the work to `MCAccessor`; `_call` converts there and back."""

    def __init__(self, obj: Any) -> None:
        self._obj = obj

    def _call(self, name: str, /, *args: Any, **kwargs: Any) -> Any:
        raise NotImplementedError

    def __init_subclass__(cls) -> None:
        for name, member in inspect.getmembers(MCAccessor):
            if not name.startswith("_") and name not in vars(cls):
                setattr(cls, name, _forwarded(name, member))


def _forwarded(name: str, member: Any) -> Any:
    if isinstance(member, property):
        return property(lambda self: self._call(name), doc=member.__doc__)

    @functools.wraps(member)
    def method(self: Forwarding, /, *args: Any, **kwargs: Any) -> Any:
        return self._call(name, *args, **kwargs)

    return method


def call(obj: Labelled, name: str, /, *args: Any, **kwargs: Any) -> Any:
    """The result of a method of ``obj.mc``, or the value of a property."""
    found = getattr(MCAccessor(obj), name)  # type: ignore[type-var]
    return found if isinstance(getattr(MCAccessor, name), property) else found(*args, **kwargs)
