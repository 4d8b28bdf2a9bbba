"""The keywords of one call, as they apply to a portion of its data: a chunk or a tree's node."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import Any

import xarray as xr

from xcorrfit._observable.jacobian import ensembles_of
from xcorrfit._observable.settings import SETTING_NAMES
from xcorrfit._statistics.roles import Labelled, ensemble_names, is_observable, roles_of
from xcorrfit._statistics.samples import variables_of


def ensembles_in(obj: Labelled) -> set[str]:
    """The ensembles of all samples and observables in `obj`."""
    roles, names = roles_of(obj, SETTING_NAMES), set()
    for array in variables_of(obj).values():
        if roles.is_samples(array):
            names.update(ensemble_names(array, roles))
        elif is_observable(array):
            names.update(ensembles_of(array.data))
    return names


def without_ensembles(keywords: Mapping[str, Any], others: Collection[str]) -> dict[str, Any]:
    """Settings without their entries for `others`, which a portion would take for misspellings."""
    return {
        name: {key: item for key, item in value.items() if str(key) not in others}
        if name in SETTING_NAMES and isinstance(value, Mapping)
        else value
        for name, value in keywords.items()
    }


def replaced(argument: Any, kinds: Any, change: Callable[[Any], Any]) -> Any:
    """`argument` with `change` applied to all of these `kinds` in it, through dicts and lists."""
    if isinstance(argument, kinds):
        return change(argument)
    if isinstance(argument, Mapping) and not isinstance(argument, xr.Dataset | xr.DataTree):
        return {key: replaced(item, kinds, change) for key, item in argument.items()}
    if type(argument) in (list, tuple):
        return type(argument)(replaced(item, kinds, change) for item in argument)
    return argument
