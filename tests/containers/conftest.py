import numpy as np
import pytest
import xarray as xr

import xcorrfit as xf


@pytest.fixture(scope="module")
def ensembles():
    """Correlators of four ragged ensembles, of which the last has a shorter extent in t."""
    sizes = {"A": [400, 300], "B": [350, 400], "C": [400, 400], "D": [250, 400]}
    parts = [
        xf.simulate.correlator(
            n,
            1.0,
            energies=(0.3 + 0.1 * i, 1.5),
            n_t=8 if name == "D" else 12,
            ensemble=name,
            rng=i,
        )
        for i, (name, n) in enumerate(sizes.items())
    ]
    c = xr.concat(parts, "ensemble", join="outer").rename("c")
    return c.assign_coords(a=("ensemble", np.array([0.09, 0.08, 0.06, 0.05])))
