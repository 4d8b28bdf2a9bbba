import pytest

import xcorrfit as xf


@pytest.fixture(scope="session")
def data():
    return xf.simulate.correlator(rng=1)
