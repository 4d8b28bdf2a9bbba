"""Observables from pyerrors: its JSON files (format 1.1 and before), and its objects."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xcorrfit._errors import DataError, FileFormatError, XcorrfitError
from xcorrfit._io import literals
from xcorrfit._io.arrays import Dims, labelled_like, name_axes, padded_dataset, unnamed_axes
from xcorrfit._io.collect import MISSING, Collector
from xcorrfit._io.covobs import from_covobs
from xcorrfit._io.optional import require
from xcorrfit._io.packing import unpack_dataset
from xcorrfit._io.text import PathLike, read_text
from xcorrfit._observable.jacobian import configured
from xcorrfit._observable.layout import Layout

PLACEHOLDER = "DICTOBS"
LABELS_KEY = "xcorrfit"

_PLACEHOLDER = re.compile(rf"{PLACEHOLDER}(\d+)")
_CORRELATOR_DIMS = {1: ("t",), 3: ("t", "operator", "operator_2")}


class Structure(NamedTuple):
    """An Obs, list, array or Corr, as the numbers that a `Collector` gave to its elements."""

    rows: np.ndarray
    is_correlator: bool
    attrs: dict[str, Any]


def looks_like_pyerrors(head: str) -> bool:
    """Whether `head` starts a JSON object with pyerrors' keys."""
    return head.lstrip().startswith("{") and bool(re.search(r'"obsdata"|"pyerrors|"deltas"', head))


def read_pyerrors(
    path: PathLike, *, dims: Dims | None = None, encoding: str | None = None
) -> xr.Dataset:
    """One variable for each structure in a JSON file."""
    text = read_text(path, encoding)
    try:
        return _from_document(json.loads(text), dims)
    except XcorrfitError:
        raise
    except json.JSONDecodeError as error:
        raise FileFormatError(f"it is not valid JSON: {error}.") from None
    except KeyError as error:
        raise FileFormatError(f"the key {error} of pyerrors' format is missing.") from error
    except (
        ValueError,
        TypeError,
        AttributeError,
        IndexError,
        OverflowError,
        RecursionError,
    ) as error:
        raise FileFormatError(f"it does not follow pyerrors' format: {error}.") from error


def from_pyerrors(obj: Any, dims: Dims | None = None) -> xr.DataArray | xr.Dataset:
    """Observables from pyerrors' objects, with all their correlations.

    The name ``"A|r1"`` becomes replica ``r1`` of the ensemble ``A``, and a covobs becomes a
    Gaussian input of its name, so separate conversions stay correlated. Fluctuations are taken
    about the mean of all replicas, so that with several replicas errors differ a little from
    pyerrors' own.

    Parameters
    ----------
    obj : Obs, CObs, Corr, list, numpy.ndarray or dict
        An observable, an array of them (``None`` is NaN), or a dictionary of those.
    dims : str, sequence of str or mapping, optional
        Names for the axes, or a mapping from key to such names. By default a Corr lies along
        ``t``, and other arrays along ``dim_0``, ``dim_1``, ...

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        A Dataset for a dictionary.

    Examples
    --------
    >>> import pytest, xcorrfit as xf
    >>> pe = pytest.importorskip("pyerrors")
    >>> z = pe.cov_Obs(2.0, 0.1**2, "Z")
    >>> difference = xf.from_pyerrors(3 * z) - xf.from_pyerrors(z)
    >>> round(difference.mc.error().item(), 6)
    0.2
    """
    pe = require("pyerrors", "from_pyerrors", "peers")
    collector = Collector()
    items = dict(_leaves(obj, lambda item: item)) if isinstance(obj, Mapping) else {"data": obj}
    structures = {name: _from_objects(item, collector, pe) for name, item in items.items()}
    return labelled_like(obj, _assemble(structures, collector, dims))


def _from_objects(obj: Any, collector: Collector, pe: Any) -> Structure:
    """Complex elements are numbered with complex numbers: one for each part."""
    reweighted = []

    def number(item: Any) -> complex:
        if item is None:
            return MISSING
        if isinstance(item, pe.CObs):
            return complex(number(item.real), number(item.imag))
        if isinstance(item, int | float | np.integer | np.floating):
            return collector.add(np.array(item, dtype=float)).item()
        if not isinstance(item, pe.Obs):
            raise TypeError(
                f"from_pyerrors converts Obs, CObs and Corr, not {type(item).__name__}."
            )
        reweighted.append(item.reweighted)
        return _add_obs(item, collector)

    def numbers(item: Any) -> np.ndarray:
        if isinstance(item, pe.Corr):
            shape = (item.N, item.N) if item.N > 1 else ()
            blank = np.full(shape, MISSING)
            return np.array(
                [blank if c is None else numbers(c).reshape(shape) for c in item.content]
            )
        if isinstance(item, list | tuple) or (isinstance(item, np.ndarray) and item.ndim):
            parts = [numbers(part) for part in item]
            if len({part.shape for part in parts}) != 1:
                raise DataError("The list is empty or its items differ in shape. Pass a dict.")
            return np.array(parts)
        return np.array(number(item.item() if isinstance(item, np.ndarray) else item))

    rows = numbers(obj)
    attrs: dict[str, Any] = {"reweighted": True} if any(reweighted) else {}
    if tag := getattr(obj, "tag", None):
        attrs["tag"] = tag
    return Structure(rows, isinstance(obj, pe.Corr), attrs)


def _add_obs(obs: Any, collector: Collector) -> int:
    rows = collector.add(np.array([obs.value], dtype=float))
    for ensemble in obs.mc_names:
        replicas = {
            name: np.column_stack(
                [obs.idl[name], obs.deltas[name] + (obs.r_values[name] - obs.value)]
            )
            for name in obs.e_content[ensemble]
        }
        _add_ensemble(rows, ensemble, replicas, collector)
    for name, covobs in obs.covobs.items():
        block, root = from_covobs(name, np.asarray(covobs.cov, dtype=float))
        collector.add_loadings(rows, block, covobs.grad.T @ root)
    return int(rows[0])


def _add_ensemble(
    rows: np.ndarray, ensemble: str, replicas: Mapping[str, np.ndarray], collector: Collector
) -> np.ndarray:
    """Add and return the samples in tables of configuration numbers, then a column per element."""
    for name, table in replicas.items():
        if table.ndim != 2 or table.shape[1] != len(rows) + 1:
            raise DataError(f"The replica {name!r} does not have {len(rows)} deltas in each row.")
        if not (ascends := np.diff(table[:, 0], prepend=-np.inf) > 0).all():
            raise DataError(
                f"In the replica {name!r}, the configuration {table[ascends.argmin(), 0]:.15g} is "
                "repeated or out of order."
            )
    labels = tuple(name.removeprefix(ensemble).removeprefix("|") for name in replicas)
    if len(set(labels)) < len(labels):
        raise DataError(f"Two replicas of the ensemble {ensemble!r} have the same name.")
    layout = Layout(labels, tuple(table[:, 0].copy() for table in replicas.values()))
    samples = np.concatenate([table[:, 1:] for table in replicas.values()]).T
    collector.add_samples(rows, ensemble, layout, samples)
    return samples


def _from_entry(entry: dict[str, Any], collector: Collector) -> Structure:
    kind = entry["type"]
    if kind not in ("Obs", "List", "Array", "Corr"):
        raise FileFormatError(f"{kind!r} is none of pyerrors' types Obs, List, Array and Corr.")
    values = np.array(entry["value"], dtype=float).ravel()
    shape = [int(size) for size in str(entry.get("layout", "1")).split(",") if size.strip()]
    if kind == "Obs" or (kind == "Corr" and set(shape[1:]) == {1}):
        shape = shape[: kind == "Corr"]
    rows = collector.add(values)
    for ensemble in entry.get("data", ()):
        replicas = {r["name"]: np.array(r["deltas"], dtype=float) for r in ensemble["replica"]}
        if len(replicas) < len(ensemble["replica"]):
            raise DataError(f"Two replicas of the ensemble {ensemble['id']!r} have the same name.")
        samples = _add_ensemble(rows, str(ensemble["id"]), replicas, collector)
        if not np.isfinite(samples[np.isfinite(values)]).all():
            raise DataError(f"Some deltas of the ensemble {ensemble['id']!r} are not finite.")
    for covobs in entry.get("cdata", ()):
        gradient = np.array(covobs["grad"], dtype=float).reshape(-1, len(rows))
        cov = np.array(covobs["cov"], dtype=float).reshape(len(gradient), len(gradient))
        block, root = from_covobs(str(covobs["id"]), cov)
        collector.add_loadings(rows, block, gradient.T @ root)
    return Structure(rows.reshape(shape), kind == "Corr", _entry_attrs(entry))


def _entry_attrs(entry: dict[str, Any]) -> dict[str, Any]:
    attrs = {"reweighted": True} if entry.get("reweighted") else {}
    tag = entry.get("tag")
    if entry["type"] == "Corr" and isinstance(tag, dict):
        attrs.update({"prange": tag["prange"]} if tag.get("prange") else {})
        tag = tag.get("tag")
    if isinstance(tag, list) and tag and entry["type"] in ("Obs", "Corr"):
        tag = tag[-1]
    return attrs if tag in (None, "None") else {**attrs, "tag": tag}


def _leaves(
    tree: Any, convert: Callable[[Any], Any], prefix: str = ""
) -> Iterator[tuple[str, Any]]:
    """The items of nested dictionaries, named by their keys joined with slashes."""
    for key, item in tree.items():
        if isinstance(item, Mapping):
            yield from _leaves(item, convert, f"{prefix}{key}/")
        else:
            yield f"{prefix}{key}", convert(item)


def _resolved(item: Any, structures: list[Structure]) -> Any:
    """An item of a saved dictionary, with lists of like structures stacked into one."""
    if isinstance(item, str) and (found := _PLACEHOLDER.fullmatch(item)):
        return structures[int(found[1])]
    if isinstance(item, dict):
        return {key: _resolved(part, structures) for key, part in item.items()}
    if not isinstance(item, list) or PLACEHOLDER not in json.dumps(item):
        return item
    parts = [_resolved(part, structures) for part in item]
    if all(isinstance(p, Structure) for p in parts) and len({p.rows.shape for p in parts}) == 1:
        attrs = {"reweighted": True} if any("reweighted" in p.attrs for p in parts) else {}
        return Structure(np.array([part.rows for part in parts]), False, attrs)
    return dict(enumerate(parts))


def _from_document(document: dict[str, Any], dims: Dims | None) -> xr.Dataset:
    if int(str(document.get("version") or "1").partition(".")[0]) > 1:
        raise FileFormatError(f"version {document['version']} of pyerrors' format is too new.")
    collector = Collector()
    found = [_from_entry(entry, collector) for entry in document["obsdata"]]
    if not found:
        raise FileFormatError("it holds no observables.")
    description = document.get("description")
    items: dict[str, Any] = {f"data_{i}" if found[1:] else "data": s for i, s in enumerate(found)}
    if isinstance(description, dict) and "OBSDICT" in description:
        items = dict(_leaves(_resolved(description["OBSDICT"], found), lambda item: item))
        description = description.get("description")
    structures = {name: item for name, item in items.items() if isinstance(item, Structure)}
    if not structures:
        raise FileFormatError(f"its dictionary does not mark observables as {PLACEHOLDER}0, ...")
    if LABELS_KEY in document and dims is None:
        return _relabelled(
            list(structures.values()), collector, literals.loads(document[LABELS_KEY])
        )
    attrs = {name: item for name, item in items.items() if name not in structures}
    attrs.update({"description": description} if description else {})
    return _assemble(structures, collector, dims).assign_attrs(attrs)


def _assemble(
    structures: Mapping[str, Structure], collector: Collector, dims: Dims | None
) -> xr.Dataset:
    elements = collector.observable()
    arrays: dict[str, Any] = {}
    for name, (rows, _, _) in structures.items():
        arrays[name] = elements[rows.real.astype(int)]
        if rows.dtype.kind == "c":
            imaginary = rows.imag.astype(int)
            arrays[name] = arrays[name] + 1j * np.where(
                imaginary == MISSING, 0, elements[imaginary]
            )
    default: dict[str, Any] = {
        name: _CORRELATOR_DIMS[rows.ndim]
        for name, (rows, is_correlator, _) in structures.items()
        if is_correlator and rows.ndim in _CORRELATOR_DIMS
    }
    default |= unnamed_axes({n: a.shape for n, a in arrays.items() if n not in default})
    dataset = padded_dataset(arrays, name_axes(arrays, dims, default))
    for name, structure in structures.items():
        dataset[name].attrs.update(structure.attrs)
    return dataset


def _relabelled(
    structures: list[Structure], collector: Collector, labels: dict[str, Any]
) -> xr.Dataset:
    """A file that we wrote keeps its labels and settings in a key that pyerrors ignores."""
    dataset = unpack_dataset(xr.Dataset.from_dict(labels["dataset"]))
    elements = collector.observable()
    for (name, settings), structure in zip(labels["observables"].items(), structures, strict=True):
        data: Any = configured(elements[structure.rows.reshape(dataset[name].shape)], settings)
        dataset[name] = dataset.variables[name].copy(data=data)
    return dataset
