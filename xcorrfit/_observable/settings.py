"""The settings of the Γ-method: how they are checked, stored and resolved."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypedDict

from xcorrfit._errors import DataError, listing, suggestion


class Settings(TypedDict, total=False):
    """The keywords that steer the Γ-method; each a number, or a mapping from ensemble."""

    S: float | Mapping[Any, float]
    tau_exp: float | Mapping[Any, float]
    n_sigma: float | Mapping[Any, float]
    window: float | Mapping[Any, float | None] | None


SETTING_NAMES = tuple(Settings.__annotations__)

# What a user has set for one ensemble, as sorted (name, value) pairs.
Stored = tuple[tuple[str, float | None], ...]


@dataclass(frozen=True)
class Windowing:
    """The settings in force for one ensemble. `window` wins over `tau_exp`, and that over `S`."""

    S: float = 2.0
    tau_exp: float = 0.0
    n_sigma: float = 1.0
    window: float | None = None

    @property
    def independent(self) -> bool:
        return self.S == 0 and self.tau_exp == 0 and self.window is None


def _number(name: str, value: Any) -> float | None:
    if value is None and name == "window":
        return None
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise DataError(
            f"{name}={value!r} is not valid. "
            "Give a number that is not negative, or a mapping from ensemble to such numbers."
        )
    return float(value)


def checked(settings: Mapping[str, Any], ensembles: Collection[str] | None) -> dict[str, Any]:
    """Validate the user's keywords, and key every mapping by the ensemble's name as text.

    A mapping may name further ensembles only if it covers all of `ensembles`; otherwise the
    unknown name is probably a misspelling.
    """
    clean: dict[str, Any] = {}
    for name, value in settings.items():
        if name not in SETTING_NAMES:
            raise TypeError(f"Unknown keyword {name!r}. {suggestion(name, SETTING_NAMES)}")
        if not isinstance(value, Mapping):
            clean[name] = _number(name, value)
            continue
        clean[name] = {str(key): _number(name, item) for key, item in value.items()}
        if ensembles is not None and any(known not in clean[name] for known in ensembles):
            for key in clean[name].keys() - set(ensembles):
                raise DataError(
                    f"{name} is given for the ensemble {key!r}, which these data do not have. "
                    + suggestion(key, ensembles)
                )
    return clean


def updated(stored: Stored, settings: Mapping[str, Any], ensemble: str) -> Stored:
    """Lay checked `settings` over those stored for an ensemble."""
    merged = dict(stored)
    for name, value in settings.items():
        if not isinstance(value, Mapping):
            merged[name] = value
        elif ensemble in value:
            merged[name] = value[ensemble]
    return tuple(sorted(merged.items()))


def resolve(stored: Iterable[Stored], ensemble: str) -> Windowing:
    """The settings for a quantity whose operands each brought their own."""
    merged: dict[str, Any] = {}
    for pairs in stored:
        for name, value in pairs:
            if merged.setdefault(name, value) != value:
                raise DataError(
                    f"The operands were configured with different {name} for the ensemble "
                    f"{ensemble!r}: {listing([merged[name], value])}. "
                    f"Choose one with .mc.configure({name}=...), or pass it to this call."
                )
    return Windowing(**merged)
