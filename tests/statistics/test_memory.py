"""Samples are read wherever they lie, and freed with the last result that needs them."""

import gc
import itertools
import weakref

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xcorrfit as xf


def test_analysing_observables_does_not_keep_their_samples_alive():
    samples = xf.simulate.correlator(rng=1)
    gc.disable()
    try:
        mass = samples.mc.effective_mass()
        kept = weakref.ref(mass.data.columns.blocks[0].data)
        mass.mc.summary()
        assert kept() is not None
        del mass
        assert kept() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("order", list(itertools.permutations(("time", "replica", "a", "b"))))
def test_the_order_in_memory_does_not_matter(order):
    """Enough elements for several chunks, in rows that groups of four do not fill."""
    mean = xr.DataArray(np.arange(7 * 13.0).reshape(7, 13), dims=("a", "b"))
    samples = xf.simulate.chain([2003, 1500], 0, mean=mean, rng=1).transpose(*order)
    samples = samples.copy(data=np.ascontiguousarray(samples.values)).isel(b=slice(1, 12))
    plain = samples.mean(["time", "replica"])
    spread = samples.std(["time", "replica"], ddof=1) / np.sqrt(3503)
    for data in (samples, samples.mc.mean()):
        assert_allclose(data.mc.summary().value, plain, rtol=1e-12)
        assert_allclose(data.mc.error(S=0), spread, rtol=1e-12)
    assert_allclose(samples.mc.error(), samples.mc.mean().mc.error(), rtol=1e-12)
