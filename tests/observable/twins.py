"""Run a function on observables and on plain numbers, and compare with finite differences.

Each source moves the inputs in one random direction: a fixed random combination of its samples or
unit normals. The result of the observables must move as the plain result does.
"""

import functools
import zlib

import numpy as np
import xarray as xr

import xcorrfit as xf
from xcorrfit._observable.array import Observable
from xcorrfit._observable.sources import ChainBlock, GaussianBlock

NOISE = 1e-9  # far below all gaps between values, so that no order is in doubt
N_SAMPLES = 12


@functools.cache
def _combination(name, size):
    return np.random.default_rng(zlib.crc32(name.encode())).normal(size=size)


def _shift(block):
    if isinstance(block, ChainBlock):
        return block.data @ _combination(block.name, block.data.shape[1])
    if isinstance(block, GaussianBlock):
        return _combination(block.name, block.size)
    return block.loadings @ _shift(block.base)


def moves(a, source):
    """How far each element goes along the direction of one source, in units of NOISE."""
    if not isinstance(a, Observable) or not a.columns.blocks:
        return np.zeros(np.shape(a))
    shifts = [_shift(block) * (block.name == source) for block in a.columns.blocks]
    return (a.jacobian @ np.concatenate(shifts)).reshape(a.shape) / NOISE


@functools.cache
def _noise(shape, name):
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    total = xf.gaussian(np.zeros(shape), NOISE, name=name).data
    for ensemble in "AB":
        samples = xr.DataArray(rng.normal(0, NOISE, (N_SAMPLES, *shape)))
        mean = samples.rename(dim_0="time").assign_coords(ensemble=ensemble).mc.mean().data
        total = total + (mean - mean.value)
    return total


def uncertain(values, name):
    """Observables at `values` that depend on two ensembles and on the Gaussian input `name`."""
    total = values + _noise(np.shape(values), name)
    return total + 1j * _noise(np.shape(values), name + "i") if np.iscomplexobj(values) else total


def _data(item):
    return item.data if isinstance(item, xr.DataArray) else item


def _like(item, data):
    return item.copy(data=data) if isinstance(item, xr.DataArray) else data


def _parts(result):
    if isinstance(result, xr.Dataset):
        return list(result.data_vars.values())
    return list(result) if isinstance(result, tuple | list) else [result]


def check(function, *inputs, step=1e-7, tolerance=2e-6):
    """Compare values, labels and derivatives, and return the result for observables."""
    arrays = [uncertain(_data(x), f"g{i}") for i, x in enumerate(inputs)]
    result = function(*map(_like, inputs, arrays))

    def plain(source, distance):
        moved = (np.asarray(a.value + distance * moves(a, source)) for a in arrays)
        return _parts(function(*map(_like, inputs, moved)))

    parts = _parts(result)
    for got, wanted in zip(parts, plain("", 0), strict=True):
        value = getattr(_data(got), "value", _data(got))
        assert np.shape(value) == np.shape(wanted)
        assert np.iscomplexobj(value) == np.iscomplexobj(wanted)
        np.testing.assert_allclose(value, _data(wanted), rtol=1e-10, atol=1e-12)
        if isinstance(wanted, xr.DataArray):
            assert got.dims == wanted.dims and got.coords.equals(wanted.coords)
    for source in {block.name for a in arrays for block in a.columns.blocks}:
        for got, up, down in zip(parts, plain(source, step), plain(source, -step), strict=True):
            up, down = (1.0 * np.asarray(x) for x in (up, down))
            known = np.isfinite(up)
            slope = (up[known] - down[known]) / (2 * step)
            scale = 1 + abs(slope).max(initial=0) + abs(up[known]).max(initial=0)
            found = moves(_data(got), source)[known]
            np.testing.assert_allclose(found, slope, rtol=0, atol=tolerance * scale)
    return result
