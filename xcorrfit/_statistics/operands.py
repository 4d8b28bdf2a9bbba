"""Arguments of functions that take samples, observables and plain numbers alike."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xcorrfit._observable.array import Observable
from xcorrfit._statistics.roles import is_observable, roles_of
from xcorrfit._statistics.samples import has_errors, observables
from xcorrfit.hyperdual import HyperDual, _lift, _made


def as_observables(item: Any) -> Any:
    """Samples averaged; anything else as it is."""
    if isinstance(item, xr.DataArray | xr.Dataset) and has_errors(item, roles_of(item)):
        return observables(item)  # type: ignore[type-var]
    return item


def replaced(item: Any, change: Callable[[Observable], Any]) -> Any:
    """`item` with `change` of each array of observables in it, in a fixed order."""
    if isinstance(item, Observable):
        return change(item)
    if isinstance(item, xr.DataArray):
        return item.copy(deep=False, data=change(item.data)) if is_observable(item) else item
    if isinstance(item, xr.Dataset):
        return item.assign({name: replaced(a, change) for name, a in item.data_vars.items()})
    if isinstance(item, Mapping):
        return {key: replaced(entry, change) for key, entry in item.items()}
    if type(item) in (list, tuple):
        return type(item)(replaced(entry, change) for entry in item)
    return item


def observables_in(items: Any) -> list[Observable]:
    """The arrays of observables in `items`, in the order in which `replaced` visits them."""
    found: list[Observable] = []

    def note(observable: Observable) -> Observable:
        found.append(observable)
        return observable

    replaced(items, note)
    return found


def dual(value: Any, d1: Any = None, d2: Any = None) -> HyperDual:
    """A hyper-dual array whose `value` may be observables; its derivatives are then so too."""
    return _made([value, d1, d2, None], [])


def part(number: Any, index: int) -> Any:
    """The value (0) or a derivative (1, 2, 3) of anything that a function of `dual`s returns."""
    if isinstance(number, Observable):
        return number if index == 0 else np.zeros(number.shape)
    return _lift(number)._filled(index)
