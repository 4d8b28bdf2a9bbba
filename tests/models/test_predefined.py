import dataclasses
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from xcorrfit import models
from xcorrfit._errors import LimitError, ModelError
from xcorrfit.models import from_qmbf, polynomial, three_point, two_point
from xcorrfit.models._expression import names
from xcorrfit.models._parser import parse
from xcorrfit.models._qmbf import CLASSES, find_class

QMBF = json.loads((Path(__file__).parent / "qmbf_models.json").read_text())
MATRIX = ("sink", "source")


def inputs_of(entry):
    columns = np.array(entry["points"], dtype=float).T
    return {
        v: xr.DataArray(x, dims="point") for v, x in zip(entry["variables"], columns, strict=True)
    }


def test_there_are_exactly_qmbfs_classes():
    assert len(QMBF) == 86
    ours = {(c.name, c.code, c.dialog) for c in CLASSES}
    assert ours == {(e["class"], e["currentmodel"], e["dialog"]) for e in QMBF}


@pytest.mark.parametrize("entry", QMBF, ids=lambda entry: entry["class"])
def test_values_names_and_order_match_qmbf(entry):
    options = {"period": entry["constants"].get("T"), **entry["sizes"]}
    model = from_qmbf(entry["class"], **options)
    assert model == from_qmbf(entry["currentmodel"], **options)
    expected = np.array(entry["values"])
    sizes = dict.fromkeys(model.dims, expected.shape[1])
    assert model.parameters(**sizes) == tuple(entry["parameters"])
    used = {name for _, text in model._components(sizes) for name in names(parse(text))}
    assert used == {*entry["parameters"], *entry["variables"]}
    params = dict(zip(entry["parameters"], entry["parameter_values"], strict=True))
    values = model.evaluate(params, **inputs_of(entry), **sizes).transpose("point", ...)
    np.testing.assert_allclose(values.values.reshape(expected.shape), expected, rtol=1e-12)


@pytest.mark.parametrize(
    "entry", [e for e in QMBF if "_mat" in e["class"]], ids=lambda e: e["class"]
)
def test_labelled_matrices_match_qmbf(entry):
    sizes = dict(entry["sizes"])
    shape = [sizes.pop(key) for key in find_class(entry["class"]).dimension_keys]
    model = from_qmbf(entry["class"], matrix=MATRIX, **sizes)
    params = dict(zip(entry["parameters"], entry["parameter_values"], strict=True))
    labels = {"sink": list("zyx")[: shape[0]], "source": list("zyx")[: shape[-1]]}
    values = model.evaluate(params, **inputs_of(entry), **labels)
    assert values.sink.values.tolist() == labels["sink"]
    flat = values.stack(function=MATRIX).dropna("function")
    np.testing.assert_allclose(flat, entry["values"], rtol=1e-12)


def test_period_from_a_coordinate_and_odd_input_names():
    model = two_point(period="N t", antiperiodic=True, t="E cm").rename(E="m")
    extent = xr.DataArray([16, 32], dims="ensemble")
    values = model.evaluate({"A": 2, "m": 0.3}, **{"E cm": 3, "N t": extent})
    np.testing.assert_allclose(values, 4 * np.exp(-0.15 * extent) * np.sinh(0.3 * (extent / 2 - 3)))


def test_periodic_matrix_with_constants():
    model = two_point(matrix=MATRIX, period=8, constant=True, triangular=True)
    params = {"E": 0.5, "A__1": 2, "A__2": 3, "C__1__1": 0.1, "C__1__2": 0.2, "C__2__2": 0.3}
    assert model.parameters(sink=2, source=2) == tuple(params)
    expected = np.array([[4, 6], [np.nan, 9]]) * 2 * np.exp(-2) + [[0.1, 0.2], [0, 0.3]]
    np.testing.assert_allclose(model.evaluate(params, t=4, sink=2, source=2), expected)


def test_three_point_without_some_oscillating_states():
    assert three_point(oscillating=(1, 0)).parameters() == ("F", "E", "Eo", "Aee", "Aeo")
    assert three_point(oscillating=(0, 1)).parameters() == ("F", "Fo", "E", "Aee", "Aoe")
    assert from_qmbf(75, mexpinitial=0, mexpfinal=0).parameters() == ("F", "E", "Aee")


def test_polynomial():
    x = np.linspace(-1, 2, 5)
    values = polynomial(3, x="a").evaluate({"c_0": 1, "c_1": -2, "c_2": 3, "c_3": 4}, a=x)
    np.testing.assert_allclose(values, np.polyval([4, 3, -2, 1], x))
    assert polynomial(0).evaluate({"c_0": 7}, x=x).values.tolist() == [7] * 5


def test_renaming_families_single_names_and_gaps():
    model = two_point(2, oscillating=1, vector="v")
    renamed = model.rename({"B_1__2": "b"}, E="M", A="Z")
    assert renamed.parameters(v=2) == (
        *("M", "dM_1", "Eo", "Z__1", "B_1__1", "Ao__1", "Z__2", "b", "Ao__2"),
    )
    assert two_point(2).rename(dE="gap").parameters()[:2] == ("E", "gap_1")
    assert two_point(2).rename(E="M", dE="dE").parameters()[:2] == ("M", "dE_1")
    assert two_point(2).rename(A="B_1", B_1="A").parameters()[2:] == ("B_1", "A")
    assert two_point(constant=True).rename(amplitude_suffix="x").parameters() == ("E", "Ax", "Cx")


def test_renaming_keeps_the_values():
    model = three_point(2, 2, oscillating=(1, 2), log_energies=True)
    renamed = model.rename(E="exp", amplitude_suffix="_V").rename(exp="F", F="E")
    values = np.random.default_rng(0).normal(size=len(model.parameters()))
    old, new = (dict(zip(m.parameters(), values, strict=True)) for m in (model, renamed))
    xr.testing.assert_allclose(
        model.evaluate(old, t=[1, 2], T=[5, 6]), renamed.evaluate(new, t=[1, 2], T=[5, 6])
    )
    xr.testing.assert_equal(model.energies(old), renamed.energies(new))
    xr.testing.assert_equal(model.energies(old, "F"), renamed.energies(new, "E"))


def test_energies_of_a_batch_of_logarithms():
    params = xr.Dataset({"Eo": ("run", np.log([1, 2])), "dEo_1": np.log(0.5)}, {"run": ["a", "b"]})
    levels = two_point(1, oscillating=2, log_energies=True).energies(params, "Eo")
    assert levels.level.values.tolist() == [0, 1]
    np.testing.assert_allclose(levels.sel(run="b"), [2, 2.5])


@pytest.mark.parametrize(
    "model",
    [
        two_point(2, oscillating=1, period=24.5, squared=True, constant=True, vector="v", t="x"),
        two_point(2, matrix=MATRIX, form="type_II", triangular=True).rename(E="M"),
        three_point(2, 1, oscillating=(0, 1), T="sep").rename(amplitude_suffix="_a"),
        from_qmbf(175, mexpfinal=0, nvec=3),
        polynomial(0, x="a"),
    ],
    ids=repr,
)
def test_models_are_values(model):
    assert eval(repr(model), vars(models)) == model
    assert hash(pickle.loads(pickle.dumps(model))) == hash(model)
    assert str(model)
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.n = 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: two_point(0), "from 1 to 100"),
        (lambda: two_point(2.0), "whole number"),
        (lambda: two_point(oscillating=True), "whole number"),
        (lambda: two_point(constant=0.3), "True or False"),
        (lambda: two_point(period=-64), "antiperiodic=True"),
        (lambda: two_point(period=True), "number or the name"),
        (lambda: two_point(antiperiodic=True), "period="),
        (lambda: two_point(matrix="ab"), "two dimensions"),
        (lambda: two_point(matrix=("a", "a")), "distinct"),
        (lambda: two_point(matrix=MATRIX, vector="v"), "either"),
        (lambda: two_point(matrix=MATRIX, squared=True), "squared"),
        (lambda: two_point(matrix=MATRIX, form="type_2"), "type_II"),
        (lambda: two_point(triangular=True), "matrix="),
        (lambda: two_point(t="E"), "both a parameter and an input"),
        (lambda: two_point(vector="v").parameters(), "Give 'v'"),
        (lambda: two_point(vector="v")._components({"w": 2}), "dimension 'v'"),
        (lambda: from_qmbf(603, matrix=MATRIX).formula(sink=2, source=3), "square"),
        (lambda: two_point().rename(e="M"), "Did you mean 'E'"),
        (lambda: two_point(2).rename(B_2="b"), "no parameter 'B_2'"),
        (lambda: two_point().rename(E="t"), "both a parameter and an input"),
        (lambda: two_point().rename(E="a + b"), "cannot name a parameter"),
        (lambda: two_point().rename(amplitude_suffix="*2"), "cannot name a parameter"),
        (lambda: two_point(2).energies({"E": 1}), "no value for 'dE_1'"),
        (lambda: two_point().energies({"E": 1}, "Eo"), "No ground state"),
        (lambda: polynomial(1).energies({}), "no energies"),
        (lambda: two_point().evaluate({"E": 1, "A": 1}, T=1), "no use for 'T'"),
        (lambda: three_point(oscillating=1), "initial and of final"),
        (lambda: from_qmbf(38), "38.*retired"),
        (lambda: from_qmbf(999), "999"),
        (lambda: from_qmbf("multi_exp_asqr_model"), "multi_exp_Asqr_model"),
        (lambda: from_qmbf(45), "period="),
        (lambda: from_qmbf(1, period=8), "_BC"),
        (lambda: from_qmbf(1, mexp=1), "no size 'mexp'"),
        (lambda: from_qmbf(2, vector="v", nvec=2), "leave out nvec"),
        (lambda: from_qmbf(2, nvec=3).formula(function=2), "3 functions"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ModelError, match=message):
        call()


def test_absurd_three_point_models_are_refused():
    with pytest.raises(LimitError):
        three_point(100, 100, oscillating=(100, 100))
