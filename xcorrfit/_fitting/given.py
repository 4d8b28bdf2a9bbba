"""`p0`, `priors`, `fixed` and `bounds` as users write them, brought into one form.

Each becomes a mapping from a scalar name, such as ``c[0]``, to a number or a DataArray; priors
and bounds may be pairs of these.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xcorrfit._errors import ModelError, suggestion
from xcorrfit._fitting import stored
from xcorrfit._fitting.formulas import element_of, parsed
from xcorrfit._observable.array import Observable
from xcorrfit._observable.notation import read_with_error
from xcorrfit._statistics.roles import is_observable, roles_of
from xcorrfit._statistics.samples import observables

Value = float | xr.DataArray
_PAIRED = ("priors", "bounds")
_FORMS = {
    "p0": "a number, a list or a DataArray",
    "fixed": "a number, a list, a DataArray or an observable",
    "priors": "'0.5(5)', (mean, width), an observable, or a list of these",
    "bounds": "(lower, upper), with None for no bound",
}


def _is_list(value: Any) -> bool:
    if isinstance(value, np.ndarray | Observable):
        return value.ndim > 0
    return isinstance(value, list | tuple)


def _is_pair(keyword: str, value: Any) -> bool:
    if keyword not in _PAIRED or not isinstance(value, tuple | list) or len(value) != 2:
        return False
    if isinstance(value, list):
        return all(item is None or isinstance(item, Real) for item in value)
    return not any(isinstance(item, str | tuple) for item in value)


def _elements(keyword: str, name: str, value: Any) -> list[Any] | None:
    """The values for the elements of a vector, or None for a scalar."""
    if _is_pair(keyword, value):
        parts = [_elements("p0", name, part) for part in value]
        lengths = {len(part) for part in parts if part is not None}
        if len(lengths) > 1:
            raise ModelError(f"The two parts of {keyword}[{name!r}] differ in length.")
        if not lengths:
            return None
        filled = (part or [own] * max(lengths) for part, own in zip(parts, value, strict=True))
        return list(zip(*filled, strict=True))
    if isinstance(value, xr.DataArray):
        if (dim := stored.index_dim(name)) not in value.dims:
            return None
        return [part.drop_vars(dim, errors="ignore") for part in value.transpose(dim, ...)]
    return list(value) if _is_list(value) else None


def has_errors(value: Any) -> bool:
    return isinstance(value, xr.DataArray) and is_observable(value) and value.data.jacobian.nnz > 0


def _value(keyword: str, name: str, value: Any) -> Value:
    if isinstance(value, Observable):
        value = xr.DataArray(value)
    if isinstance(value, xr.DataArray) and value.dtype.kind in "biuf":
        return observables(value) if roles_of(value).is_samples(value) else value
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value.item()
    if isinstance(value, Real):
        return float(value)
    raise ModelError(f"{keyword}[{name!r}] must be {_FORMS[keyword]}, not {value!r}.")


def _prior(name: str, value: Any) -> Any:
    if isinstance(value, str):
        return read_with_error(value)
    if isinstance(value, xr.DataArray) and value.dtype.kind in "OU":
        pairs = np.array([read_with_error(str(text)) for text in value.values.flat])
        return tuple(value.copy(data=part.reshape(value.shape)) for part in pairs.T)
    if _is_pair("priors", value):
        pair = tuple(_value("priors", name, part) for part in value)
        if any(isinstance(part, xr.DataArray) and is_observable(part) for part in pair):
            raise ModelError(
                f"The mean and width of the prior on {name!r} must be plain numbers. Take "
                ".mc.value, or give xf.gaussian(observable, width) alone."
            )
        return pair
    found = _value("priors", name, value)
    if not (isinstance(found, xr.DataArray) and is_observable(found)):
        raise ModelError(f"The prior on {name!r} has no width. Give {_FORMS['priors']}.")
    return found


def _scalar(keyword: str, name: str, value: Any) -> Any:
    if keyword == "priors":
        return _prior(name, value)
    if keyword != "bounds":
        return _value(keyword, name, value)
    if not _is_pair(keyword, value):
        raise ModelError(f"bounds[{name!r}] must be {_FORMS[keyword]}, not {value!r}.")
    ends = zip(value, (-np.inf, np.inf), strict=True)
    return tuple(far if end is None else _value(keyword, name, end) for end, far in ends)


class Given:
    """The four keywords of one call."""

    def __init__(self, **keywords: Any) -> None:
        self.entries: dict[str, dict[str, Any]] = {}
        self.lengths: dict[str, int | None] = {}  # of all that is named; None for a scalar
        self._in_bulk: set[str] = set()
        for keyword, mapping in keywords.items():
            self.entries[keyword] = entries = {}
            for name, value in self._mapping(keyword, mapping).items():
                elements = _elements(keyword, name, value)
                if elements is None:
                    entries[name] = _scalar(keyword, name, value)
                    self._note_element(*element_of(name))
                    continue
                self._note_length(name, len(elements))
                for i, element in enumerate(elements):
                    if element is not None:
                        entries[f"{name}[{i}]"] = _scalar(keyword, f"{name}[{i}]", element)

    def _mapping(self, keyword: str, mapping: Any) -> Mapping[str, Any]:
        if isinstance(mapping, xr.Dataset):
            self._in_bulk.add(keyword)
            if stored.is_fit(mapping):
                mapping = stored.params(mapping, with_errors=keyword != "p0")
            return {str(name): array for name, array in mapping.data_vars.items()}
        mapping = {} if mapping is None else mapping
        if not isinstance(mapping, Mapping):
            raise ModelError(
                f"{keyword} maps the names of parameters to values, as in {{'E': ...}}, "
                f"or it is a whole earlier fit. It is not a {type(mapping).__name__}."
            )
        for key in (key for key in mapping if not isinstance(key, str)):
            raise ModelError(f"{keyword} has the key {key!r}. Name parameters by text.")
        return mapping

    def _note_element(self, name: str, index: int | None) -> None:
        known = self.lengths.get(name)
        self.lengths[name] = known if index is None else max(known or 0, index + 1)

    def _note_length(self, name: str, length: int) -> None:
        if not length:
            raise ModelError(f"The list for {name!r} is empty. Give one value for each element.")
        self._note_element(name, length - 1)

    def resolve(self, symbols: Collection[str], inputs: Collection[Any]) -> None:
        """Check all names against the `symbols` of the models, and spread scalars over vectors."""
        vectors: dict[str, list[str]] = {}
        for symbol in symbols:
            name, index = element_of(symbol)
            if index is not None:
                vectors.setdefault(name, []).append(symbol)
        for keyword, entries in self.entries.items():
            for key in [key for key in entries if key not in symbols]:
                if key in vectors:
                    lacking = [symbol for symbol in vectors[key] if symbol not in entries]
                    entries |= dict.fromkeys(lacking, entries.pop(key))
                    continue
                names = parsed(key)[1] if keyword == "priors" else (key,)
                own = [name for name in names if name not in inputs] or [key]
                if not (unknown := [name for name in own if name not in symbols]):
                    continue
                if keyword not in self._in_bulk:
                    raise ModelError(
                        f"{keyword} names {unknown[0]!r}, which is not a parameter of the model. "
                        + suggestion(unknown[0], symbols)
                    )
                del entries[key]
        if "priors" in self._in_bulk:  # what is fixed here, or was fixed there, has no prior
            self.entries["priors"] = {
                name: prior
                for name, prior in self.entries["priors"].items()
                if name not in self.entries["fixed"]
                and (isinstance(prior, tuple) or has_errors(prior))
            }
