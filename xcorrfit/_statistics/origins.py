"""Which sources the samples from `bin`, `jackknife`, `bootstrap` and `draw` stand for.

Users do arithmetic on resamples with plain xarray, also across ensembles, so the label of an
element does not tell what it depends on. The note ``origins`` does, with one `Origin` per source.

- Each ensemble of a jackknife has its own stretch of samples, in which all others stand at their
  means. Every stretch is read as a source, with its own normalisation (Bruno and Sommer eq. D.3).
- In a bootstrap all sources vary at once and cannot be told apart, so they are read as one.
"""

from __future__ import annotations

import hashlib
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from xcorrfit._errors import DataError, listing
from xcorrfit._observable.layout import JOINT, RESAMPLED, Layout
from xcorrfit._statistics.roles import DEFAULT_ENSEMBLE, Roles


class Origin(NamedTuple):
    """How one source was binned or resampled."""

    first: int  # its stretch along ``sample``
    length: int
    bins: int  # 0 for Gaussian draws
    recipe: str  # equal if the same configurations went into the same samples


class Source(NamedTuple):
    """The elements `units` depend on the source `name` through the samples `times`."""

    name: str
    kind: str
    units: np.ndarray
    times: np.ndarray | slice = slice(None)
    first: int = 0  # the label of its first sample


def recipe_of(*ingredients: object) -> str:
    return hashlib.sha256(repr(ingredients).encode()).hexdigest()[:8]


def _kind(kind: str, origins: Sequence[Origin]) -> str:
    bins = min((origin.bins for origin in origins if origin.bins), default=0)
    recipe = recipe_of(*(origin.recipe for origin in origins))
    return f"{kind} ({bins} bins, {recipe})" if bins else f"{kind} ({recipe})"


def bins_behind(layout: Layout) -> int | None:
    """The number of bins that bootstrap samples were drawn from, where it is known."""
    found = re.match(r"bootstrap \((\d+) bins", layout.kind)
    return int(found[1]) if found else None


def _stretch(name: str, origin: Origin, kind: str, times: np.ndarray) -> np.ndarray:
    inside = (times >= origin.first) & (times < origin.first + origin.length)
    if kind == "jackknife" and inside.sum() != origin.length:
        raise DataError(
            f"Only {inside.sum()} of the {origin.length} jackknife samples of the ensemble "
            f"{name!r} are here, and a jackknife needs them all. Keep them along 'sample', and "
            "resample the ensembles that you combine in one call."
        )
    return inside


def _stretches(
    origins: Mapping[str, Origin], times: np.ndarray, values: np.ndarray
) -> Iterator[Source]:
    """The sources of a jackknife of several ensembles, each with the elements that it moves."""
    inside = {name: _stretch(name, origin, "jackknife", times) for name, origin in origins.items()}
    if not np.any(list(inside.values()), axis=0).all():
        raise DataError(
            f"Some of these samples are not from the jackknife of {listing(origins)}. Take "
            ".mc.mean() of separately resampled data before you combine them."
        )
    moves = np.array(
        [(values[..., i] != values[..., i][:, :1, :1]).any(axis=(1, 2)) for i in inside.values()]
    )
    moves[0] |= ~moves.any(axis=0)
    for (name, origin), moved in zip(origins.items(), moves, strict=True):
        kind = _kind("jackknife", [origin])
        yield Source(name, kind, np.flatnonzero(moved), inside[name], origin.first)


def sources_of(
    roles: Roles,
    by_label: Sequence[tuple[str, np.ndarray]],
    times: np.ndarray,
    values: Callable[[], np.ndarray],
) -> list[Source]:
    """The sources of samples, given the elements under each ensemble label.

    `values` gives all samples, of shape (elements, replicas, times).
    """
    kind = roles.kind
    origins = {name: Origin(*entry) for name, entry in sorted(roles.origins.items())}
    if len(origins) == len(by_label) == 1:
        # Data may get their name after they were resampled, or lose it in a selection.
        (name,), label = origins, by_label[0][0]
        name = label if name == DEFAULT_ENSEMBLE else name
        origins, by_label = {name: next(iter(origins.values()))}, [(name, by_label[0][1])]
    if kind not in RESAMPLED or not origins:
        return [
            Source(name, _kind(kind, [origins[name]]) if name in origins else kind, units)
            for name, units in by_label
        ]
    spans = sorted(origin[:2] for origin in origins.values())
    labelled = all(name in origins for name, _ in by_label)
    if kind == "bootstrap" and not (labelled and spans[0] != spans[-1]):
        units = np.sort(np.concatenate([units for _, units in by_label]))
        return [Source(JOINT.join(origins), _kind(kind, list(origins.values())), units)]
    if all(sum(earlier) <= later[0] for earlier, later in pairwise(spans)):
        return list(_stretches(origins, times, values()))
    if not labelled:  # resampled one by one, so their samples lie on top of each other
        raise DataError(
            f"These samples mix the jackknives of the ensembles {listing(origins)}, which were "
            "made separately. Concatenate the ensembles and resample them in one call, or take "
            ".mc.mean() of each before you combine them."
        )
    return [
        Source(name, _kind(kind, [own]), units, _stretch(name, own, kind, times), own.first)
        for name, units in by_label
        for own in [origins[name]]
    ]
