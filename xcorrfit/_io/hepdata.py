"""HEPData's YAML tables, in the standard form and with the labels unc, add and mult."""

from __future__ import annotations

import hashlib
import keyword
import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import xarray as xr

from xcorrfit._errors import (
    DataError,
    FileFormatError,
    XcorrfitError,
    XcorrfitWarning,
    listing,
    suggestion,
    warn,
)
from xcorrfit._io import numbers
from xcorrfit._io.arrays import as_names
from xcorrfit._io.safe_yaml import load_documents
from xcorrfit._io.text import PathLike, read_text
from xcorrfit._statistics.gaussian import gaussian

_POINT = "point"
_KINDS = ("additive", "multiplicative")
_SHORT_FORM = {"add": "additive", "mult": "multiplicative"}
_UNCORRELATED = re.compile(r"unc|error|.*uncor.*|stat(istical|istics)?\W*", re.IGNORECASE)
_EDGE = r"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?"
_RANGE = re.compile(rf"(?P<low>{_EDGE})\s*(?:-|TO)\s*(?P<high>{_EDGE})")
_SYMMETRISED: dict[str, Callable[[float, float], float]] = {
    "mean": lambda up, down: (up + down) / 2,
    "max": max,
}


@dataclass
class _Uncertainty:
    """One labelled uncertainty: its absolute, signed size by position in the table."""

    label: str
    default_kind: str | None
    shifts: dict[int, float] = field(default_factory=dict)
    always_relative: bool = True


def looks_like_hepdata(head: str) -> bool:
    """Whether `head` has one of the two keys of a table."""
    return bool(re.search(r"""(?m)(^|[{,])\s*["']?(in)?dependent_variables["']?\s*:""", head))


def read_hepdata(
    path: PathLike,
    *,
    correlated: str | Sequence[str] | Mapping[str, str] | None = None,
    asymmetric: Literal["mean", "max"] = "mean",
    table: str | None = None,
    encoding: str | None = None,
) -> xr.Dataset:
    """The dependent variables as observables along `point`. See docs/files.md for the options."""
    if asymmetric not in _SYMMETRISED:
        raise DataError(f"asymmetric= is 'mean' or 'max', not {asymmetric!r}.")
    document = _choose_table(load_documents(read_text(path, encoding)), table)
    try:
        return _dataset(document, correlated, asymmetric)
    except XcorrfitError:
        raise
    except KeyError as error:
        raise FileFormatError(f"the key {error} of a HEPData table is missing.") from error
    except (TypeError, AttributeError) as error:
        raise FileFormatError(f"it is not laid out as a HEPData table ({error}).") from error


def _choose_table(documents: list[Any], name: str | None) -> dict[str, Any]:
    tables = [d for d in documents if isinstance(d, dict) and d.get("dependent_variables")]
    if not tables:
        raise FileFormatError("it has no table with dependent_variables.")
    if name is None and len(tables) == 1:
        return tables[0]
    names = [str(table.get("name", f"Table {i}")) for i, table in enumerate(tables, 1)]
    if name not in names:
        raise FileFormatError(f"choose one of its tables with table=. {suggestion(name, names)}")
    return tables[names.index(name)]


def _dataset(document: dict[str, Any], correlated: Any, asymmetric: str) -> xr.Dataset:
    dependent = document["dependent_variables"]
    independent = document.get("independent_variables") or []
    lengths = {len(variable["values"]) for variable in (*dependent, *independent)}
    if len(lengths) > 1 or not min(lengths):
        raise FileFormatError(f"its variables have {listing(sorted(lengths))} values.")
    (size,) = lengths

    coords: dict[str, Any] = {_POINT: np.arange(size)}
    for variable in independent:
        coords.update(_coordinates(variable, _identifier(variable, "x", coords)))
    points = [point for variable in dependent for point in variable["values"]]
    values = np.array([_number(point["value"], i % size) for i, point in enumerate(points)])
    uncertainties = _uncertainties(points, values, size, asymmetric)
    # The content names the source, whatever the file is called and however it is encoded.
    digest = hashlib.sha256(repr(_canonical([dependent, independent])).encode()).hexdigest()
    name = f"{_identifier(dependent[0], 'y', ())} {digest[:12]}"
    data = _observables(values, uncertainties, _kinds(uncertainties, correlated), name)

    variables: dict[str, Any] = {}
    for i, variable in enumerate(dependent):
        own = slice(i * size, (i + 1) * size)
        has_errors = any(point.get("errors") for point in points[own])
        key = _identifier(variable, "y", [*coords, *variables])
        variables[key] = (_POINT, (data if has_errors else values)[own], _attributes(variable))
    return xr.Dataset(variables, coords)


def _canonical(item: Any) -> Any:
    if isinstance(item, dict):
        return sorted((str(key), _canonical(value)) for key, value in item.items())
    if isinstance(item, list):
        return [_canonical(part) for part in item]
    number = numbers.to_number(str(item))
    return str(item) if number is None else number


def _title(variable: dict[str, Any]) -> str:
    header = variable.get("header") or {}
    return str(header.get("name") or header.get("title") or "")


def _identifier(variable: dict[str, Any], fallback: str, taken: Collection[str]) -> str:
    """A name that a model can use, from a header in LaTeX."""
    title = re.sub(r"\\(math[a-z]+|text[a-z]*|rm|left|right)\b", "", _title(variable))
    stem = re.sub(r"[\W_]+", "_", title).strip("_") or fallback
    stem = stem if stem.isidentifier() and not keyword.iskeyword(stem) else f"{fallback}_{stem}"
    options = (f"{stem}_{n}" if n > 1 else stem for n in range(1, len(taken) + 2))
    return next(option for option in options if option not in taken)


def _attributes(variable: dict[str, Any]) -> dict[str, Any]:
    attrs: dict[str, Any] = {"long_name": _title(variable)}
    if units := (variable.get("header") or {}).get("units"):
        attrs["units"] = str(units)
    if variable.get("qualifiers"):
        attrs["qualifiers"] = variable["qualifiers"]
    return attrs


def _number(item: Any, point: int) -> float:
    text = str(item).strip()
    value = None if "," in text else numbers.to_number(text)
    if value is None:
        raise FileFormatError(
            f"{item!r} at point {point} is not a number with a decimal point. "
            "Mend it, or write '-' for a missing value."
        )
    return value


def _as_bin(point: dict[str, Any]) -> dict[str, Any]:
    """Many published tables give a bin as the text ``1 - 1.5`` instead of by its edges."""
    found = _RANGE.fullmatch(str(point.get("value", "")).strip()) if len(point) == 1 else None
    if found and float(found["low"]) < float(found["high"]):
        return found.groupdict()
    return point


def _coordinates(variable: dict[str, Any], name: str) -> dict[str, Any]:
    """The values, or else the centres of the bins, and the edges of the bins."""
    points = [_as_bin(point) for point in variable["values"]]
    edges = {
        f"{name}_{side}": np.array([_number(p.get(side), i) for i, p in enumerate(points)])
        for side in ("low", "high")
        if any(side in point for point in points)
    }
    cells = [str(point.get("value", "")).strip() for point in points]
    values, unread = numbers.to_numbers(cells)
    if unread or any("," in cell for cell in cells):
        values = np.array(
            [str(p.get("value", f"{p.get('low')} - {p.get('high')}")) for p in points]
        )
    elif len(edges) == 2:
        values = np.where(np.isnan(values), sum(edges.values()) / 2, values)
    bins = {key: (_POINT, edge) for key, edge in edges.items()}
    return {name: (_POINT, values, _attributes(variable)), **bins}


def _uncertainties(
    points: list[dict[str, Any]], values: np.ndarray, size: int, asymmetric: str
) -> dict[str, _Uncertainty]:
    """By label; one that a point repeats is numbered, and matched between points by position."""
    found: dict[str, _Uncertainty] = {}
    short_forms: dict[int, Counter[str]] = {}
    for i, point in enumerate(points):
        seen: Counter[str] = Counter()
        for error in (point.get("errors") or ()) if not np.isnan(values[i]) else ():
            label = str(error.get("label", "error")).strip()
            if "value" in error:
                label = label.lower()
                short_forms[i] = seen
            seen[label] += 1
            key = label if seen[label] == 1 else f"{label}_{seen[label]}"
            default = _SHORT_FORM.get(label) if "value" in error else None
            entry = found.setdefault(key, _Uncertainty(label, default))
            entry.shifts[i], relative = _shift(error, label, values[i], i % size, asymmetric)
            entry.always_relative &= relative
    counts = {i: (seen["add"], seen["mult"]) for i, seen in short_forms.items()}
    if len(set(counts.values())) > 1:
        first = min(counts)
        odd = next(i for i in counts if counts[i] != counts[first])
        raise FileFormatError(
            f"points {first % size} and {odd % size} have different numbers of 'add' or 'mult' "
            "errors, which are matched by position. Fill the gaps with 0."
        )
    return found


def _shift(
    error: dict[str, Any], label: str, value: float, point: int, asymmetric: str
) -> tuple[float, bool]:
    """The absolute, signed size of an error, and whether the file gives it as a relative one."""

    def absolute(item: Any, unit: float = 1.0) -> float:
        text = str(item).strip()
        number = _number(text.removesuffix("%"), point)
        if text in ("", "-"):  # the absent side of a one-sided error
            return 0.0
        if not np.isfinite(number):
            raise FileFormatError(
                f"the error {label!r} at point {point} is {item!r}. Give its size, or write '' "
                "if there is none."
            )
        return number * (value / 100 if "%" in text else unit)

    if "asymerror" in error:
        given = [error["asymerror"]["plus"], error["asymerror"]["minus"]]
        up, down = map(absolute, given)
        shift = np.copysign(_SYMMETRISED[asymmetric](abs(up), abs(down)), up - down)
    elif "value" in error:
        if label not in ("unc", *_SHORT_FORM):
            raise FileFormatError(
                f"the error {label!r} at point {point} has a 'value', which only 'unc', 'add' and "
                "'mult' may have. Write it as 'symerror'."
            )
        given = [error["value"]]
        shift = absolute(error["value"], 1.0 if label == "unc" else value)
    else:
        given = [error["symerror"]]
        shift = absolute(error["symerror"])
    return shift, not shift or any("%" in str(item) for item in given)


def _kinds(uncertainties: dict[str, _Uncertainty], correlated: Any) -> dict[str, str | None]:
    """For each uncertainty, "additive", "multiplicative", or None if it is uncorrelated."""
    labels = list(dict.fromkeys(entry.label for entry in uncertainties.values()))
    if correlated is None:
        open_labels = [
            entry.label
            for entry in uncertainties.values()
            if not entry.default_kind and not _UNCORRELATED.fullmatch(entry.label)
        ]
        if open_labels:
            warn(
                f"The table does not say whether {listing(dict.fromkeys(open_labels))} are "
                "correlated between points, and they were taken as uncorrelated. Name those that "
                "are with correlated=[...], or confirm with correlated=[].",
                XcorrfitWarning,
            )
        return {key: entry.default_kind for key, entry in uncertainties.items()}
    stated = correlated if isinstance(correlated, Mapping) else dict.fromkeys(as_names(correlated))
    for label, kind in stated.items():
        if label not in labels:
            raise DataError(f"it has no error {label!r}. {suggestion(label, labels)}")
        if kind not in (None, *_KINDS):
            raise DataError(f"{label!r} can be 'additive' or 'multiplicative', not {kind!r}.")
    return {
        key: stated[entry.label] or entry.default_kind or _KINDS[entry.always_relative]
        if entry.label in stated
        else None
        for key, entry in uncertainties.items()
    }


def _observables(
    values: np.ndarray,
    uncertainties: dict[str, _Uncertainty],
    kinds: dict[str, str | None],
    name: str,
) -> Any:
    """All points of all variables as one input, so that they share its systematics."""
    if not uncertainties:
        return values
    present = np.nan_to_num(values, nan=0.0, posinf=np.inf, neginf=-np.inf)
    variance = np.zeros(len(values))
    shared: dict[str, dict[str, np.ndarray]] = {}
    for key, entry in uncertainties.items():
        shifts = np.zeros(len(values))
        shifts[list(entry.shifts)] = list(entry.shifts.values())
        if (kind := kinds[key]) is None:
            variance += shifts**2
            continue
        if kind == "multiplicative":
            if shifts[present == 0].any():
                raise DataError(f"{key!r} cannot be multiplicative: it shifts a value of 0.")
            shifts = shifts / np.where(present == 0, 1, present)
        shared.setdefault(kind, {})[key] = shifts
    parts = {
        kind: xr.DataArray(list(own.values()), {"systematic": list(own)}, ("systematic", _POINT))
        for kind, own in shared.items()
    }
    error = xr.DataArray(np.sqrt(variance), dims=_POINT)
    data = gaussian(xr.DataArray(present, dims=_POINT), error, name=name, **parts).data
    return np.where(np.isnan(values), np.nan, data)
