import json

import numpy as np
import pytest

import xcorrfit as xf
from xcorrfit.weights import Shrink, SVDCut

ENTRIES = {"nfunctions": 1, "nvariables": 1, "nparameters": 2, "nconstants": 0, "currentmodel": 1}
ENTRIES |= {"datafile": "c.qmbf", "fitmin_0": 1, "fitmax_0": 4, "startval_0": 0.5, "startval_1": 2}


@pytest.fixture
def setup(tmp_path):
    xf.simulate.correlator(103, n_t=6, rng=1).mc.to_file(tmp_path / "c.qmbf")

    def setup(**changes):
        path = tmp_path / "c.mbf"
        path.write_text("".join(f"{key}\n{value}\n" for key, value in (ENTRIES | changes).items()))
        return xf.open_mbf(path)

    return setup


@pytest.mark.parametrize(
    ("changes", "keyword", "value"),
    [
        ({}, "p0", {"E": 0.5, "A": 2}),
        ({}, "weights", "correlated"),
        ({"inversionmethod": 1, "svdcut": 2}, "weights", SVDCut(drop=2)),
        ({"inversionmethod": 2}, "weights", SVDCut(ratio=1e-6)),
        ({"inversionmethod": 3}, "weights", SVDCut(below=1e-12)),
        ({"inversionmethod": 4}, "weights", "uncorrelated"),
        ({"inversionmethod": 6, "rescalevalue": 0.75}, "weights", Shrink(0.25)),
        ({"secondderivcovariance": 0}, "hessian", "gauss-newton"),
        ({"secondderivminimization": 1}, "second_derivatives", True),
        ({"startlambda": 0.5}, "damping", 0.5),
        ({"startlambda": 0}, "damping", 1e-15),
        ({"lambdafactor": 3}, "damping_factor", 3),
        ({"tolerance": 0.1}, "tolerance", 0.1),
        ({"maxsteps": 50}, "max_iterations", 50),
    ],
)
@pytest.mark.filterwarnings("ignore::xcorrfit.PValueWarning")
def test_settings_become_keywords_that_fit_takes(setup, changes, keyword, value):
    found = setup(**changes)
    assert found.keywords[keyword] == value
    assert found.data.mc.fit(**found.keywords).converged


def test_bins_drop_the_leftover_and_draws_follow_them(setup):
    found = setup(binsize=10, bssamples=3)
    assert found.data.shape == (10, 6)
    assert found.bootstrap().indices.shape == (3, 10)
    assert found.multifit().random_priors is False


@pytest.mark.filterwarnings("ignore::xcorrfit.PValueWarning")
def test_qmbfs_default_tolerance_comes_close_to_the_minimum(reference):
    folder = reference / "qmbf" / "fits"
    for want in json.loads((folder / "expected.json").read_text()).values():
        found = xf.open_mbf(folder / want["fit_file"])
        fit = found.data.mc.fit(**found.keywords | {"tolerance": 1e-3, "max_iterations": 100})
        assert np.all(abs(fit.value - want["values"]) < 0.03 * np.array(want["sqrt_cov"]))
