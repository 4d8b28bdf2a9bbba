"""Damaged files of every text format are read or refused, and never raise anything else."""

import json

import numpy as np
import pytest

import xcorrfit as xf

CHAIN = {"id": "A", "replica": [{"name": "A|r", "deltas": [[i, i % 2 - 0.5] for i in range(6)]}]}
COVOBS = {"id": "Z", "layout": "1, 1", "cov": [0.04], "grad": [[1.0]]}
OBS = {"type": "Obs", "layout": "1", "value": [1.5], "data": [CHAIN], "cdata": [COVOBS]}
FILES = {
    "tidy": "ensemble,cfg,t,x\nA,1,0,0.5\nA,1,1,0.4\nA,2,0,0.6\nA,2,1,0.3\n",
    "whitespace": "# x y\n1.5 2.5\n3.5 4.5D-1\n",
    "gvar": "pi 1.25 0.5\nrho [[1, 2], [3, 4]]\npi 1.5 0.4\nrho [[1, 2], [3, 5]]\n",
    "pyerrors": json.dumps({"version": "1.1", "obsdata": [OBS]}),
    "hepdata": """independent_variables:
- {header: {name: x}, values: [{low: 1, high: 2}]}
dependent_variables:
- header: {name: y}
  values: [{value: 1.5, errors: [{symerror: 2%}, {label: add, value: 0.1}]}]
""",
}
PIECES = ["", "", *' \n,;"#[]{}:-0.e\t', "nan", "inf", "null", "1e999", "9" * 30, "9" * 5000, "[]"]


@pytest.mark.filterwarnings("ignore::xcorrfit.XcorrfitWarning")
@pytest.mark.parametrize("format", FILES)
def test_fuzzed_files_raise_only_our_errors(read, format):
    rng = np.random.default_rng(7)
    outcomes = set()
    for _ in range(150):
        text = FILES[format]
        for at in rng.integers(0, len(text), rng.integers(1, 3)):
            text = text[:at] + rng.choice(PIECES) + text[at + rng.choice([0, 1, 1, 3, 999]) :]
        try:
            read(text)
            outcomes.add("read")
        except xf.XcorrfitError:
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}
