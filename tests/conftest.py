import json
from pathlib import Path

import numpy as np
import pytest


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol():
    """Importing pyerrors changes how NumPy prints, which the manual and the docstrings rely on."""
    np.set_printoptions(formatter=None)
    return (yield)


@pytest.fixture(scope="session")
def reference():
    """The folder of real data and other programs' results, which lies beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "reference"
    if not folder.is_dir():
        pytest.skip("the reference data (../shared/reference) is absent")
    return folder


@pytest.fixture(scope="session")
def expected(reference):
    return json.loads((reference / "expected.json").read_text())
