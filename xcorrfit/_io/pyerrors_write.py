"""Observables for pyerrors: as its JSON files (format 1.1), and through those as its objects."""

from __future__ import annotations

import json
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xcorrfit._errors import DataError
from xcorrfit._io import literals
from xcorrfit._io.atomic import write_text
from xcorrfit._io.covobs import check_size, to_covobs
from xcorrfit._io.estimates import real_observables
from xcorrfit._io.optional import require
from xcorrfit._io.packing import pack
from xcorrfit._io.pyerrors_read import LABELS_KEY, PLACEHOLDER
from xcorrfit._io.text import PathLike
from xcorrfit._observable.array import Observable, value_of
from xcorrfit._observable.layout import CHAIN
from xcorrfit._observable.sources import GaussianBlock
from xcorrfit._observable.split import Bundle, Split, groups_of

Entry = dict[str, Any]


def write_pyerrors(obj: xr.DataArray | xr.Dataset, path: PathLike) -> None:
    """A Dataset as pyerrors' dictionary, and a DataArray as one structure if it fits in one."""
    dataset, observables = real_observables(obj, "pyerrors")
    document, tree = _document(dataset, observables)
    if isinstance(obj, xr.Dataset) or len(document["obsdata"]) > 1:
        document["description"] = {"INFO": "A dictionary.", "OBSDICT": tree, "description": ""}
    # The values are in `obsdata`, and `pack` would repeat the fluctuations.
    plain = dataset.copy(data={name: value_of(array.data) for name, array in dataset.items()})
    settings = {name: _settings(observable) for name, observable in observables.items()}
    labels = {"dataset": pack(plain).to_dict(data="array"), "observables": settings}
    write_text(json.dumps({**document, LABELS_KEY: literals.dumps(labels)}) + "\n", path)


def to_pyerrors(obj: xr.DataArray | xr.Dataset) -> Any:
    """An Obs, Corr or array of Obs for a DataArray, and a dict of those for a Dataset."""
    reader = require("pyerrors.input.json", "to_pyerrors", "peers")
    dataset, observables = real_observables(obj, "pyerrors")
    document, tree = _document(dataset, observables)
    loaded = reader.import_json_string(json.dumps(document), verbose=False, full_output=True)

    def filled(item: str | list[Any]) -> Any:
        if isinstance(item, list):
            return np.array([filled(part) for part in item])
        return loaded["obsdata"][int(item.removeprefix(PLACEHOLDER))]

    converted = dict(zip(observables, map(filled, tree.values()), strict=True))
    return converted if isinstance(obj, xr.Dataset) else next(iter(converted.values()))


def _document(
    dataset: xr.Dataset, observables: dict[Hashable, Observable]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The content of a file, and for each variable the placeholders of its structures."""
    entries: list[Entry] = []
    tree = {}
    for name, observable in observables.items():
        array, start = dataset[name], len(entries)
        tree[str(name)] = _add_entries(observable, entries)
        for entry in entries[start:] if array.attrs.get("reweighted") else ():
            entry["reweighted"] = True
        if isinstance(tree[str(name)], str):
            _describe(entries[-1], array)
    return {"program": "xcorrfit", "version": "1.1", "obsdata": entries}, tree


def _describe(entry: Entry, array: xr.DataArray) -> None:
    """Add the tag, and mark what runs along t = 0, 1, ... as a Corr."""
    tag = array.attrs.get("tag")
    tag = tag if isinstance(tag, str) else None
    square = array.ndim == 3 and array.shape[1] == array.shape[2] > 1
    from_zero = array.dims[:1] == ("t",) and np.array_equal(array.t, np.arange(len(array)))
    missing = np.isnan(entry["value"]).reshape(len(array) if array.ndim else 1, -1)
    whole_slices = (missing == missing[:, :1]).all() and not missing.all()
    if from_zero and (array.ndim == 1 or square) and whole_slices:
        entry.update(type="Corr", tag={"tag": [str(tag)]})
        entry["layout"] += "" if square else ", 1"
        if "prange" in array.attrs:
            entry["tag"]["prange"] = np.asarray(array.attrs["prange"]).tolist()
    elif tag and not array.ndim:
        entry["tag"] = [tag]


def _add_entries(observable: Observable, entries: list[Entry]) -> str | list[Any]:
    """pyerrors wants all elements of a structure on the same configurations; split until so."""
    split = Split(observable)
    bundles = split.bundles()
    if any(not np.array_equal(bundle.units, bundles[0].units) for bundle in bundles):
        return [_add_entries(part, entries) for part in observable]
    entry: Entry = {
        "type": "Array" if observable.ndim else "Obs",
        "layout": ", ".join(map(str, observable.shape)) or "1",
        "value": observable.value.ravel().tolist(),
    }
    if bundles:
        entry["data"] = [_ensemble(bundle, observable.size) for bundle in bundles]
    if cdata := _covariances(split):
        entry["cdata"] = cdata
    entries.append(entry)
    return f"{PLACEHOLDER}{len(entries) - 1}"


def _ensemble(bundle: Bundle, size: int) -> dict[str, Any]:
    layout, name = bundle.layout, bundle.name
    if layout.kind != CHAIN or layout.sites:
        raise DataError(
            f"The ensemble {name!r} enters as {layout.describe()}, and pyerrors holds only plain "
            "chains. Convert the original samples, or save the observables as netCDF."
        )
    if "|" in name or any((times % 1).any() for times in layout.times):
        raise DataError(
            f"pyerrors needs whole configuration numbers and no '|' in the name of the ensemble "
            f"{name!r}. Change the labels with assign_coords."
        )
    deltas = np.zeros((layout.size, size))
    deltas[:, bundle.units] = bundle.series(0, len(bundle.units))[:, 0, layout.slots].T
    parts = np.split(deltas, np.cumsum(layout.counts)[:-1])
    replicas = [
        {
            "name": f"{name}|{replica}" if replica else name,
            "deltas": [[int(time), *row] for time, row in zip(times, part.tolist(), strict=True)],
        }
        for replica, times, part in zip(layout.replicas, layout.times, parts, strict=True)
    ]
    return {"id": name, "replica": replicas}


def _covariances(split: Split) -> list[dict[str, Any]]:
    rows, columns, weights = split.gaussian
    found = []
    for owner, chosen in groups_of(split.columns.owners(columns)):
        block = split.columns.blocks[owner]
        assert isinstance(block, GaussianBlock)
        check_size(block)
        loadings = np.zeros((split.size, block.size))
        loadings[rows[chosen], columns[chosen] - split.columns.start(block)] = weights[chosen]
        name, cov, gradient = to_covobs(block, loadings)
        layout = f"{block.size}, {block.size}"
        found.append(
            {"id": name, "layout": layout, "cov": cov.ravel().tolist(), "grad": gradient.T.tolist()}
        )
    return found


def _settings(observable: Observable) -> dict[str, dict[str, Any]]:
    """The settings of a variable, as mappings from ensemble."""
    settings: dict[str, dict[str, Any]] = {}
    for bundle in Split(observable).bundles():
        for stored in bundle.stored:
            for key, value in stored:
                settings.setdefault(key, {})[bundle.name] = value
    return settings
