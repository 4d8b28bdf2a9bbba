"""Every example in the tables of docs/observables.md does what its table says."""

import copy
import importlib.util
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from observable.twins import check, uncertain
from scipy import special

from xcorrfit._observable.array import RULES
from xcorrfit._observable.partials import partials

PAGE = (Path(__file__).parents[2] / "docs" / "observables.md").read_text(encoding="utf-8")
COORDS = {"a": [0, 1, 2], "t": range(6), "g": ("t", [0, 1, 0, 1, 1, 0])}
RNG = np.random.default_rng(3)
X, Y = (xr.DataArray(v, COORDS, ("a", "t")) for v in RNG.uniform(0.2, 0.9, (2, 3, 6)))
W = xr.DataArray([1.0, 3, 2, 6, 5, 4], {"t": range(6)})
NEEDS = {
    "ffill": ["bottleneck", "numbagg"],
    "bfill": ["bottleneck", "numbagg"],
    "rank": ["bottleneck"],
    "rolling_exp": ["numbagg"],
    "plot": ["matplotlib"],
    "chunk": ["dask"],
}


def table(heading):
    section = PAGE.split(f"### {heading}\n")[1].split("\n#")[0]
    rows = [line.split("|")[1:3] for line in section.splitlines() if line.startswith("| ")][1:]
    assert len(rows) > 10
    return rows


def code(cell):
    found = re.findall("`([^`]+)`", cell)
    assert found, cell
    return found


def observables():
    return [a.copy(data=uncertain(a.data, name)) for a, name in ((X, "x"), (Y, "y"))]


def function(example):
    names = {"np": np, "xr": xr, "copy": copy, "pickle": pickle, "w": W}
    return eval(f"lambda x, y: {example}", names)


@pytest.mark.parametrize(
    ("title", "example"),
    [
        (title.strip(), example)
        for title, cell in table("What propagates")
        for example in code(cell)
    ],
)
def test_propagates(title, example):
    with xr.set_options(use_bottleneck=True, use_numbagg=True):
        try:
            function(example)(*observables())
        except TypeError as refusal:
            assert title.startswith("Rolling")
            assert "use_bottleneck=False, use_numbagg=False" in str(refusal)
    with xr.set_options(use_bottleneck=False, use_numbagg=False):
        check(function(example), X, Y)


@pytest.mark.parametrize(
    ("example", "cures"),
    [(example, code(cures)) for cell, cures in table("What raises") for example in code(cell)],
)
def test_raises(example, cures, tmp_path, monkeypatch):
    for name, packages in NEEDS.items():
        if f".{name}(" in example and not any(map(importlib.util.find_spec, packages)):
            pytest.skip(f"xarray needs {' or '.join(packages)} for {name}")
    monkeypatch.chdir(tmp_path)
    accelerated = xr.set_options(use_bottleneck=True, use_numbagg=True)
    with accelerated, pytest.raises(TypeError) as refusal:
        function(example)(*observables())
    for cure in cures:
        assert cure in str(refusal.value)


def test_the_listed_numpy_functions_have_rules():
    section = PAGE.split("## NumPy and SciPy")[1]
    names = re.findall(r"`(\w{2,})`", "".join(re.findall(r"^\|.*", section, re.M)))
    assert len(names) > 40
    for name in set(names) - {"nan"}:
        found = [vars(module).get(name) for module in (np, np.linalg, np.fft, special)]
        assert any(f in RULES or partials(f) for f in found), name


def test_the_cure_for_filling_forward():
    holes = X[0].where(X.t % 3 == 0)
    filled = check(lambda x: x.dropna("t").reindex(t=x.t, method="ffill"), holes)
    np.testing.assert_allclose(filled.mc.value, X[0, [0, 0, 0, 3, 3, 3]])


def test_a_lazy_plain_operand_is_computed():
    pytest.importorskip("dask")
    check(lambda x: (x * Y.chunk() + Y.chunk() / x).compute(), X)


def test_assignment():
    def assign(x, y):
        x, out = x.copy(), xr.zeros_like(x)
        x.loc[{"t": 2}] = y.sel(t=2)
        x[0, [1, 3]] = 7
        x[{"a": xr.DataArray([1, 2], dims="p"), "t": xr.DataArray([0, 5], dims="p")}] = y.sum()
        x *= y
        x[1] += 1
        out[1:] = x[1:]
        both = xr.Dataset({"x": x, "out": out})
        both -= y
        return both

    check(assign, X, Y)


def test_the_page_shows_what_its_code_prints(capsys):
    source = "\n".join(re.findall("```python\n(.*?)```", PAGE, re.DOTALL))
    exec(source, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"^print\(.*# (.*)", source, re.M)
