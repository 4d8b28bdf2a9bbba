"""A batch of fits, which stays lazy on chunked samples.

dask must know the variables and shapes of a result beforehand. They come from one trial fit to
invented samples, which also finds mistakes in the call before any chunk is read.
"""

from __future__ import annotations

import dataclasses
import json
import warnings
from collections.abc import Collection, Hashable, Iterator, Mapping
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from xcorrfit._chunked.blocks import Blocks, Region, sample_dims
from xcorrfit._chunked.loading import chunked_samples, loaded, with_labels_loaded
from xcorrfit._errors import DataError, FitWarning, XcorrfitError, warn
from xcorrfit._fitting import fit as in_memory
from xcorrfit._fitting.formulas import parsed
from xcorrfit._fitting.given import Given
from xcorrfit._fitting.points import Points
from xcorrfit._observable.settings import SETTING_NAMES, Windowing, checked, resolve, updated
from xcorrfit._statistics.portions import ensembles_in, replaced, without_ensembles
from xcorrfit._statistics.resample import seed_of
from xcorrfit._statistics.roles import Labelled, T_Xarray
from xcorrfit._statistics.samples import roles_and_settings
from xcorrfit.resampling import _Scheme


def _noise(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    noise = np.random.default_rng(0).normal(1, 0.01, shape)
    return noise.astype(complex) if np.dtype(dtype).kind == "c" else noise


@dataclasses.dataclass(frozen=True)
class _Call:
    """The arguments of a fit, to be made on any part of data that have these `sizes`."""

    model: Any
    arguments: Mapping[str, Any]
    sizes: Mapping[Hashable, int]
    labelled: Collection[Hashable]
    ensembles: set[str]

    def _cut(self, given: Labelled, part: Labelled, region: Region) -> Labelled:
        for dim in region.keys() & set(given.dims):
            if dim in given.indexes and dim in self.labelled:
                given = given.isel({dim: given.indexes[dim].isin(part.indexes[dim])})
            elif given.sizes[dim] == self.sizes[dim]:
                given = given.isel({dim: region[dim]}).drop_vars([dim], errors="ignore")
            else:
                raise DataError(
                    f"An argument has {given.sizes[dim]} entries along {dim!r}, but the data have "
                    f"{self.sizes[dim]}. Give both the same labels."
                )
        return given

    def on(self, part: Labelled, region: Region, on_failure: str, **keywords: Any) -> xr.Dataset:
        arguments = replaced(self.arguments, Labelled, lambda item: self._cut(item, part, region))
        others = self.ensembles - ensembles_in(part)
        arguments["keywords"] = without_ensembles(arguments["keywords"], others) | keywords
        return in_memory.fit(part, self.model, **arguments | {"on_failure": on_failure})

    def __call__(self, block: Labelled, region: Region) -> xr.Dataset:
        on_failure = self.arguments["on_failure"]
        try:
            return self.on(block, region, on_failure)
        except XcorrfitError as problem:
            if on_failure != "warn" or not region:
                raise
            # Input that spoils every fit raises, but those of a chunk are only some of the batch.
            result = self.on(block, region, "ignore")
            warn(f"All fits of a chunk failed; see `status`. {problem}", FitWarning)
            return result


def _points(obj: Labelled, model: Any, arguments: Mapping[str, Any]) -> Points:
    """What is fitted over which dimensions, as a miniature of the data shows it."""
    models = model.values() if isinstance(model, Mapping) else [model]
    components = {dim for own in models for dim in getattr(own, "dims", ())}
    kept = components | sample_dims(obj)
    small = obj.isel({dim: slice(1) for dim in obj.dims if dim not in kept})
    blocks = Blocks(small, small.dims)
    where = arguments["where"] if isinstance(arguments["where"], str) else None
    lengths = Given(**arguments["given"]).lengths
    overridden = dict.fromkeys(arguments["keywords"].keys() & set(SETTING_NAMES), 0)
    return Points(blocks.stand_in({}, _noise), model, where, arguments["over"], lengths, overridden)


def _for_chunks(scheme: Any) -> Any:
    """A scheme that draws the same numbers in every task, and leaves the spreading to dask."""
    if not isinstance(scheme, _Scheme):
        return scheme
    changes: dict[str, Any] = {"executor": None, "progress": False}
    rng = getattr(scheme, "rng", 0)
    if rng is None or isinstance(rng, np.random.Generator | np.random.BitGenerator):
        changes["rng"] = seed_of(rng)
    return dataclasses.replace(scheme, **changes)


def _trial_settings(obj: Labelled, settings: Mapping, ensembles: set[str]) -> dict[str, float]:
    """Independent samples give fewer variables, so they must not stand for chains."""
    roles, settings = roles_and_settings(obj, settings)
    stored = {
        name: updated(updated((), roles.settings, name), settings, name) for name in ensembles
    }
    white = {resolve([own], name).independent for name, own in stored.items()}
    return {"S": Windowing.S} if len(white) > 1 else {}


def _trials(blocks: Blocks, call: _Call, chains: Mapping) -> Iterator[xr.Dataset]:
    corners = [blocks.corner(), blocks.corner(last=True)]
    for region in corners:  # any point will do for a minimum
        yield call.on(blocks.stand_in(region, _noise), region, "ignore", tolerance=1e300, **chains)
    for region in corners:
        yield call.on(blocks.read(region), region, "ignore", **chains)


def _template(
    blocks: Blocks, call: _Call, n_points: int, settings: Mapping, chains: Mapping
) -> xr.Dataset:
    for trial in _trials(blocks, call, chains):
        if trial["converged"].any():
            break
    else:
        trial = call.on(blocks.read(blocks.corner()), blocks.corner(), "raise")
    # How many eigenvalues a fit has depends on its data, so there is room for the most.
    spare = (n_points - trial["n_points"] + trial["n_cut"]).where(trial["converged"]).max()
    modes = trial.sizes["nu_mode"] + trial.sizes["param"] + int(spare)
    trial = trial.reindex(nu_mode=np.arange(modes))
    described = json.loads(trial["specification"].item()) | {"settings": settings}
    text = np.array(json.dumps(described, separators=(",", ":")), dtype=object)
    return trial.assign(specification=xr.Variable((), text, fastpath=True))


def fit(obj: T_Xarray, model: Any, **arguments: Any) -> xr.Dataset:
    """`_fitting.fit.fit`, with one task for each chunk of the batch."""
    obj = with_labels_loaded(obj)
    # The fit itself refuses an unknown on_failure, which the trial would replace.
    if not chunked_samples(obj) or arguments["on_failure"] not in ("warn", "raise", "ignore"):
        return in_memory.fit(obj, model, **arguments)
    arguments = replaced(arguments, Labelled, loaded)
    settings = {k: v for k, v in arguments["keywords"].items() if k in SETTING_NAMES}
    arguments["resample"] = _for_chunks(arguments["resample"])
    with warnings.catch_warnings(action="ignore"):
        points = _points(obj, model, arguments)
        if isinstance(obj, xr.Dataset):
            obj = obj.drop_vars(_unused(obj, points, arguments["where"]))
    if not chunked_samples(obj):
        return in_memory.fit(obj, model, **arguments)
    ensembles = ensembles_in(obj)
    chains = _trial_settings(obj, settings, ensembles)
    with warnings.catch_warnings(action="ignore"):
        call = _Call(model, arguments, dict(obj.sizes), set(obj.indexes), ensembles)
        blocks = Blocks(obj, set(obj.dims) - set(points.batch) | sample_dims(obj))
        n_points = sum(prod(obj.sizes[dim] for dim in target.over) for target in points.targets)
        template = _template(blocks, call, n_points, checked(settings, None), chains)
    return blocks.map(call, template, "fit", constant=["specification"])


def _unused(obj: xr.Dataset, points: Points, where: Any) -> list[Hashable]:
    """The chunked samples that the fit does not need, and that no task should read."""
    conditions = where.values() if isinstance(where, Mapping) else [where]
    used: set[Hashable] = {
        name for own in conditions if isinstance(own, str) for name in parsed(own)[1]
    }
    used |= {name for target in points.targets for name in (target.name, *target.reading.inputs)}
    return [name for name in chunked_samples(obj) if name not in used]
