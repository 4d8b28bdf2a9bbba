"""Samples are freed with the last result that needs them."""

import gc
import weakref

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
