"""Arguments of functions that take samples, observables and plain numbers alike."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import xarray as xr

from xcorrfit._observable.array import Observable
from xcorrfit._statistics.roles import is_observable, roles_of
from xcorrfit._statistics.samples import has_errors, observables


def as_observables(item: Any) -> Any:
    """Samples averaged; anything else as it is."""
    if isinstance(item, xr.DataArray | xr.Dataset) and has_errors(item, roles_of(item)):
        return observables(item)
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
