"""Observables as text records, one per element, which is how files and fit results hold them.

A record is complete in itself, so selecting and concatenating records loses nothing, and it names
only the sources of its own element. It has one line per source: a JSON header, a tab, and
little-endian numbers in base 64. These are the fluctuations (float64) for an ensemble, and pairs
of index (int64) and loading (float64) for a Gaussian input. See docs/files.md.
"""

from __future__ import annotations

import binascii
import dataclasses
import functools
import itertools
import json
from collections.abc import Iterator
from math import prod
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from xcorrfit._errors import FileFormatError, XcorrfitError
from xcorrfit._kernels.text import base64_lines
from xcorrfit._observable.array import Observable
from xcorrfit._observable.jacobian import aligned, from_blocks
from xcorrfit._observable.layout import Layout, Sparsest
from xcorrfit._observable.rows import pointers
from xcorrfit._observable.settings import checked, updated
from xcorrfit._observable.sources import Block, ChainBlock, Columns, GaussianBlock
from xcorrfit._observable.split import Bundle, Split, groups_of

FORMAT_VERSION = 1

_LOADING = np.dtype([("index", "<i8"), ("weight", "<f8")])


def _header(imaginary: bool, **fields: Any) -> str:
    part = {"imaginary": True} if imaginary else {}
    return json.dumps({"format": FORMAT_VERSION, **fields, **part}, separators=(",", ":")) + "\t"


@functools.lru_cache(maxsize=1024)
def _gaussian_header(block: GaussianBlock, imaginary: bool) -> str:
    return _header(imaginary, gaussian=dataclasses.asdict(block))


def _stretches(times: np.ndarray) -> list[list[float]]:
    """Configuration numbers as [first, step, count] stretches that give them back exactly."""
    steps = times[1:] - times[:-1]
    if not len(steps) or not np.array_equal(times, np.rint(times * 1024) / 1024):
        return [[time, 0, 1] for time in times.tolist()]
    if (steps == steps[0]).all():
        return [[float(times[0]), float(steps[0]), len(times)]]
    changes = np.append(np.flatnonzero(steps[1:] != steps[:-1]) + 1, len(steps))
    stretches, start = [], 0
    while start < len(steps):
        end = int(changes[changes.searchsorted(start, side="right")])
        stretches.append([float(times[start]), float(steps[start]), end - start + 1])
        start = end + 1
    return stretches + [[time, 0, 1] for time in times[start:].tolist()]


def _chain_lines(bundle: Bundle, imaginary: bool) -> Iterator[tuple[np.ndarray, list[str]]]:
    layout = bundle.layout
    header = _header(
        imaginary,
        ensemble=bundle.name,
        replicas=dict(zip(layout.replicas, map(_stretches, layout.times), strict=True)),
        kind=layout.kind,
        sites=layout.sites,
        settings=[dict(stored) for stored in bundle.stored],
        **({"sparsest": layout.sparsest._asdict()} if layout.sparsest else {}),
    )
    for start in range(0, len(bundle.units), bundle.chunk()):
        units = bundle.units[start : start + bundle.chunk()]
        rows = bundle.series(start, start + len(units))[:, 0].take(layout.slots, axis=1)
        payloads = (binascii.b2a_base64(row.data) for row in rows.astype("<f8", copy=False))
        yield units, [header + payload.decode() for payload in payloads]


def _gaussian_lines(split: Split, imaginary: bool) -> Iterator[tuple[np.ndarray, list[str]]]:
    entries, columns = split.gaussian, split.columns
    for owner, chosen in groups_of(columns.owners(entries.columns)):
        rows, indices, weights = entries if len(chosen) == len(entries.rows) else entries.at(chosen)
        loadings = np.empty(len(rows), _LOADING)
        loadings["index"], loadings["weight"] = indices - columns.offsets[owner], weights
        edges = np.concatenate([[0], (rows[1:] != rows[:-1]).nonzero()[0] + 1, [len(rows)]])
        header = _gaussian_header(columns.blocks[owner], imaginary)
        yield rows[edges[:-1]], base64_lines(header, loadings, edges * _LOADING.itemsize)


def encode_split(split: Split, imaginary: bool = False) -> np.ndarray:
    """The flat array of records of a real observable that is already split."""
    sources = [_chain_lines(bundle, imaginary) for bundle in split.bundles()]
    parts = list(itertools.chain(*sources, _gaussian_lines(split, imaginary)))
    lines = np.array([line for _, own in parts for line in own], dtype=object)
    owners = np.concatenate([np.zeros(0, int), *(rows for rows, _ in parts)])
    lines, counts = lines[owners.argsort(kind="stable")], np.bincount(owners, minlength=split.size)
    if (counts == 1).all():
        return lines
    ordered, edges = lines.tolist(), itertools.pairwise(pointers(counts).tolist())
    return np.array(["".join(ordered[start:stop]) for start, stop in edges], dtype=object)


def encode(observable: Observable) -> np.ndarray:
    """The record of each element, as an object array of str. An exact element has ``""``."""
    records = encode_split(Split(observable.real))
    if observable.dtype.kind == "c":
        records += encode_split(Split(observable.imag), imaginary=True)
    return records.reshape(observable.shape)


def _chain_part(header: dict[str, Any], payloads: list[bytes]) -> Observable:
    value, rows = np.zeros(len(payloads)), np.arange(len(payloads))
    name, sites = str(header["ensemble"]), tuple(int(size) for size in header["sites"])
    stretches = header["replicas"].values()
    counts = [int(count) for own in stretches for *_, count in own]
    size = sum(counts) * prod(sites)
    if min(*counts, *sites, 1) < 1 or any(len(payload) != 8 * size for payload in payloads):
        raise ValueError(f"the ensemble {name!r} does not have the {size} samples it announces")
    times = tuple(
        np.concatenate([float(first) + step * np.arange(int(count)) for first, step, count in own])
        for own in stretches
    )
    if not all(np.isfinite(own).all() and (np.diff(own) > 0).all() for own in times):
        raise ValueError(f"the configuration numbers of the ensemble {name!r} do not ascend")
    sparsest = None
    if (given := header.get("sparsest")) is not None:
        sparsest = Sparsest(float(given["step"]), int(given["size"]))
        if not (0 <= sparsest.step < np.inf and 0 < sparsest.size <= size):
            raise ValueError(f"the operands of the ensemble {name!r} do not fit its samples")
    layout = Layout(tuple(header["replicas"]), times, str(header["kind"]), sites, sparsest)
    data = np.frombuffer(b"".join(payloads), "<f8").reshape(len(rows), size)
    # Operands with different settings each keep a share of the fluctuations, and so their say.
    stored = [updated((), checked(settings, None), name) for settings in header["settings"]]
    if not stored:
        raise ValueError(f"the ensemble {name!r} has no settings")
    share = data / len(stored)
    blocks: list[Block] = [ChainBlock(name, layout, share, settings) for settings in stored]
    return from_blocks(value, blocks, np.tile(rows, len(blocks)))


def _gaussian_part(header: dict[str, Any], payloads: list[bytes]) -> Observable:
    value, rows = np.zeros(len(payloads)), np.arange(len(payloads))
    block = GaussianBlock(**header["gaussian"])
    loadings = np.frombuffer(b"".join(payloads), _LOADING)
    rows = np.repeat(rows, [len(payload) // _LOADING.itemsize for payload in payloads])
    shape = (value.size, block.size)
    jacobian = csr_array((loadings["weight"], (rows, loadings["index"])), shape=shape)
    return Observable(value, jacobian, Columns([block]))


def _decode(value: np.ndarray, records: np.ndarray) -> Observable:
    found: dict[str, tuple[list[int], list[bytes]]] = {}
    for row, record in enumerate(records.ravel().tolist()):
        # Padding by xarray leaves NaN in place of a record.
        for line in record.splitlines() if isinstance(record, str) else ():
            text, payload = line.split("\t")
            rows, payloads = found.setdefault(text, ([], []))
            rows.append(row)
            payloads.append(binascii.a2b_base64(payload, strict_mode=True))
    if not found:
        return Observable.exact(value)
    parts, units = [], []
    for text, (rows, payloads) in found.items():
        header = json.loads(text)
        if header["format"] > FORMAT_VERSION:
            raise FileFormatError(
                f"These observables were saved in format version {header['format']}, but this "
                f"xcorrfit reads only up to version {FORMAT_VERSION}. Upgrade xcorrfit."
            )
        read = _gaussian_part if "gaussian" in header else _chain_part
        # Each part holds only its own rows, so that many sources cost no more than their entries.
        parts.append(read(header, payloads))
        units.append((np.array(rows), 1j if header.get("imaginary") else 1))
    columns, jacobians = aligned(parts)
    data = np.concatenate([j.data * unit for j, (_, unit) in zip(jacobians, units, strict=True)])
    places = [
        np.repeat(own, np.diff(j.indptr)) for j, (own, _) in zip(jacobians, units, strict=True)
    ]
    indices = np.concatenate([j.indices for j in jacobians])
    data = (data if value.dtype.kind == "c" else data.real).astype(value.dtype)
    jacobian = csr_array(
        (data, (np.concatenate(places), indices)), shape=(value.size, columns.size)
    )
    return Observable(value, jacobian, columns)


def decode(values: np.ndarray, records: np.ndarray) -> Observable:
    """The observable with these central values, whose fluctuations `encode` recorded."""
    value = Observable.exact(values).value
    try:
        return _decode(value, np.broadcast_to(records, value.shape))
    except XcorrfitError:
        raise
    except (
        ValueError,
        KeyError,
        TypeError,
        AttributeError,
        OverflowError,
        RecursionError,
    ) as error:
        raise FileFormatError(
            f"The saved fluctuations are damaged ({error}). Save the observables again."
        ) from error
