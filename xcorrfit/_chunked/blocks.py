"""One task for each block of samples, and lazy arrays out of the tasks' results.

This is `xr.map_blocks` for results that it cannot describe: coordinates that are computed, blocks
that lack some labels, and in-memory observables beside the chunked samples.
"""

from __future__ import annotations

import uuid
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from xcorrfit._errors import DataError, listing
from xcorrfit._observable.settings import SETTING_NAMES
from xcorrfit._statistics.labels import coords_along
from xcorrfit._statistics.roles import Labelled, labels_of, roles_of

Region = Mapping[Hashable, slice]
# Rechunking keeps the size of the user's chunks, but makes none smaller than this.
_FEWEST_BYTES = 2**20


def sample_dims(obj: Labelled) -> set[Hashable]:
    """The dimensions along which one error needs all samples."""
    roles = roles_of(obj, SETTING_NAMES)
    # What a resampled element depends on is told from all ensembles together.
    joined = [roles.replica, roles.ensemble] if roles.origins else [roles.replica]
    arrays = [obj] if isinstance(obj, xr.DataArray) else obj.values()
    found = {labels_of(array, role, "")[0] for array in arrays for role in joined}
    return {*roles.sampled, *found} - {None}


def _rechunked(variable: xr.Variable, whole: Collection[Hashable]) -> xr.Variable:
    """`variable` with one chunk along `whole`, and shorter ones elsewhere to make up for it."""
    lengths = {dim: max(own) for dim, own in variable.chunksizes.items()}
    limit = max(prod(lengths.values()), _FEWEST_BYTES // variable.dtype.itemsize)
    wanted = {dim: variable.sizes[dim] if dim in whole else n for dim, n in lengths.items()}
    for dim in (dim for dim in variable.dims if dim not in whole):
        wanted[dim] = max(1, min(wanted[dim], wanted[dim] * limit // max(1, prod(wanted.values()))))
    return variable.chunk({dim: n for dim, n in wanted.items() if n != lengths[dim]})


def _fitted_into(variable: xr.Variable, template: xr.Variable) -> np.ndarray:
    return np.asarray(variable.transpose(*template.dims).data, dtype=template.dtype)


def _blank(dtype: np.dtype) -> Any:
    return np.nan if dtype.kind in "fc" else "" if dtype.kind in "OU" else dtype.type(0)


@dataclass(frozen=True)
class _Job:
    """All that a task needs besides its samples."""

    analyse: Callable[[Any, Region], xr.Dataset]
    blocks: Skeleton
    template: xr.Dataset
    outputs: tuple[Hashable, ...]

    def _conformed(self, result: xr.Dataset, sizes: Mapping[Hashable, int]) -> dict:
        """The outputs in the shapes that were promised; what this block lacks is blank."""
        template = self.template
        own = [d for d in result.dims if d in template.indexes and d not in self.blocks.data.dims]
        labels = {d: template.indexes[d] for d in own if d not in sizes}
        for dim, index in labels.items():
            if len(extra := result.indexes[dim].difference(index)):
                raise DataError(
                    f"A chunk's result has {listing(extra)} along {dim!r}, which the first "
                    "chunk's lacks. Analyse such chunks separately, or .compute() the samples."
                )
        blanks = {name: _blank(v.dtype) for name, v in result.variables.items()}
        result = result.reindex(labels, fill_value=blanks, copy=False)
        arrays = {}
        for name in self.outputs:
            like = template.variables[name]
            if name in result.variables:
                arrays[name] = _fitted_into(result.variables[name], like)
            else:
                shape = [sizes.get(dim, size) for dim, size in like.sizes.items()]
                arrays[name] = np.full(shape, _blank(like.dtype), like.dtype)
        return arrays

    def run(self, places: tuple[np.ndarray, ...], samples: tuple[np.ndarray, ...]) -> np.ndarray:
        split = dict(zip(self.blocks.split, places, strict=True))
        region = {dim: slice(int(own[0]), int(own[-1]) + 1) for dim, own in split.items()}
        result = self.analyse(self.blocks.filled(region, samples), region)
        cell = np.empty((1,) * len(split), object)
        cell[(0,) * len(split)] = self._conformed(result, {d: len(own) for d, own in split.items()})
        return cell


def _run(job: _Job, *arrays: np.ndarray) -> np.ndarray:
    count = len(job.blocks.split)
    return job.run(arrays[:count], arrays[count:])


def _pick(cell: np.ndarray, name: Hashable) -> np.ndarray:
    return cell.item()[name]


@dataclass(frozen=True)
class Skeleton:
    """Data without their chunked samples."""

    data: xr.Dataset
    samples: Mapping[Hashable, tuple[tuple[Hashable, ...], Mapping]]  # dimensions and attributes
    order: tuple[Hashable, ...]
    split: tuple[Hashable, ...]
    array_name: tuple[Hashable, ...]  # empty for a Dataset

    def filled(self, region: Region, samples: Collection[np.ndarray]) -> Any:
        """The part `region` of the data, with these `samples`."""
        variables = {
            name: xr.Variable(dims, data, attrs)
            for (name, (dims, attrs)), data in zip(self.samples.items(), samples, strict=True)
        }
        part = self.data.isel(region)
        variables |= {name: part.variables[name] for name in part.data_vars}
        if self.array_name:
            return xr.DataArray(variables[self.order[0]], part.coords, name=self.array_name[0])
        return xr.Dataset({name: variables[name] for name in self.order}, part.coords, part.attrs)


class Blocks:
    """Chunked samples, cut only along the dimensions outside `whole`."""

    def __init__(self, obj: Labelled, whole: Collection[Hashable]) -> None:
        array_name = (obj.name,) if isinstance(obj, xr.DataArray) else ()
        data = obj.to_dataset(name="mc_samples") if isinstance(obj, xr.DataArray) else obj
        lazy = {name: a.variable for name, a in data.items() if a.chunks is not None}
        rechunked = xr.Dataset({name: _rechunked(v, whole) for name, v in lazy.items()})
        self._samples = rechunked.unify_chunks()
        self._chunks = {dim: own for dim, own in self._samples.chunksizes.items() if len(own) > 1}
        self._obj, self.split = obj, tuple(self._chunks)
        # Positions stand in for absent labels, since they name ensembles and elements.
        positions = {d: np.arange(data.sizes[d]) for d in self.split if d not in data.coords}
        self._skeleton = Skeleton(
            data.drop_vars(lazy).assign_coords(positions),
            {name: (variable.dims, variable.attrs) for name, variable in lazy.items()},
            tuple(data.data_vars),
            self.split,
            array_name,
        )

    def corner(self, last: bool = False) -> Region:
        """The first or the last element along the dimensions that are cut."""
        starts = {dim: self._obj.sizes[dim] - 1 if last else 0 for dim in self.split}
        return {dim: slice(start, start + 1) for dim, start in starts.items()}

    def stand_in(self, region: Region, make: Callable[[tuple[int, ...], Any], np.ndarray]) -> Any:
        """A part of the data, with samples that `make` invents from a shape and a type."""
        parts = self._samples.isel(region).values()
        return self._skeleton.filled(region, [make(part.shape, part.dtype) for part in parts])

    def read(self, region: Region) -> Any:
        parts = self._samples.isel(region).compute().values()
        return self._skeleton.filled(region, [part.data for part in parts])

    def map(
        self,
        analyse: Callable[[Any, Region], xr.Dataset],
        template: xr.Dataset,
        label: str,
        constant: Collection[Hashable] = (),
    ) -> xr.Dataset:
        """The lazy results of `analyse`, which `template` shows for one element.

        The variables in `constant` are those of the template.
        """
        import dask
        import dask.array as da

        own = coords_along(self._obj, template.dims)
        given = {*self._obj.coords, *template.xindexes, *constant}
        outputs = tuple(name for name in template.variables if name not in given)
        token, axis = uuid.uuid4().hex, {dim: i for i, dim in enumerate(self._samples.dims)}
        job = _Job(analyse, self._skeleton, template, outputs)
        operands: list[Any] = [dask.delayed(job, name=f"{label}-job-{token}", traverse=False), None]
        for dim, chunks in self._chunks.items():
            operands += [da.arange(sum(chunks), chunks=(chunks,)), (axis[dim],)]
        for array in self._samples.values():
            operands += [array.data, tuple(axis[dim] for dim in array.dims)]
        cut = tuple(axis[dim] for dim in self.split)
        cells = da.blockwise(
            *(_run, cut, *operands),
            name=f"{label}-{token}",
            concatenate=True,
            adjust_chunks=dict.fromkeys(cut, 1),
            meta=np.empty((0,) * len(cut), object),
        )

        def lazy(name: Hashable) -> xr.Variable:
            like = template.variables[name]
            kept = tuple(dim for dim in self.split if dim in like.dims)
            source = cells[tuple(slice(None) if dim in kept else slice(1) for dim in self.split)]
            index = {dim: i for i, dim in enumerate(dict.fromkeys([*self.split, *like.dims]))}
            data = da.blockwise(
                *(_pick, tuple(index[dim] for dim in like.dims)),
                *(source, tuple(index[dim] for dim in self.split), name, None),
                name=f"{label}_output-{outputs.index(name)}-{token}",
                concatenate=True,
                new_axes={index[dim]: n for dim, n in like.sizes.items() if dim not in kept},
                adjust_chunks={index[dim]: self._chunks[dim] for dim in kept},
                meta=np.empty((0,) * like.ndim, like.dtype),
            )
            return xr.Variable(like.dims, data, like.attrs)

        variables = {name: lazy(name) for name in outputs}
        cut_labels = [name for name, v in template.coords.items() if set(v.dims) & set(self.split)]
        result = template.drop_vars({*outputs, *cut_labels})
        restored = own.to_dataset().drop_vars([name for name in own if name not in cut_labels])
        result = result.assign_coords(restored.coords).assign(variables)
        result = result.set_coords([name for name in outputs if name in template.coords])
        return result[list(template.data_vars)]
