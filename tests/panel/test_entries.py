"""What is typed, or passed to explore, is the fit that the same keywords give."""

import numpy as np
import pytest
import xarray as xr
from panel.driving import MODEL, WHERE, assert_fits_as, assert_same_fit, edit, executed, opened

import xcorrfit as xf

TWO = xf.models.two_point(2)


@pytest.mark.parametrize(
    ("typed", "keywords"),
    [
        ({"where": "t > 12"}, {"where": "t > 12"}),
        ({"weights": "SVDCut(drop=8, of=corr)"}, {"weights": xf.weights.SVDCut(drop=8, of="corr")}),
        ({"weights": ""}, {}),
        ({"model": "two_point(1).rename(E=m)"}, {"model": xf.models.two_point(1).rename(E="m")}),
        ({"cells": {("E", "priors"): "0.41(1)"}}, {"priors": {"E": (0.41, 0.01)}}),
        ({"cells": {("E", "p0"): "0.3", ("A", "p0"): "2"}}, {"p0": {"E": 0.3, "A": 2}}),
        ({"cells": {("E", "bounds"): "0.1:"}}, {"bounds": {"E": (0.1, None)}}),
        ({"cells": {("A", "fixed"): "1", ("A", "priors"): "2(1)"}}, {"fixed": {"A": 1}}),
        ({"cells": {("A", "fixed"): "1.00(1)"}}, {"fixed": {"A": xf.gaussian("1.00(1)")}}),
        (
            {"more_priors": "log(E): -0.9(1); A*E: 0.4(1)"},
            {"priors": {"log(E)": "-0.9(1)", "A*E": "0.4(1)"}},
        ),
        ({"penalty": "(100*(E - 0.41))**2"}, {"penalty": "(100*(E - 0.41))**2"}),
        ({"options": "S=0, over=[t]"}, {"S": 0, "over": "t"}),
    ],
)
def test_an_edit_gives_the_fit_of_its_keyword(data, typed, keywords):
    wanted = data.mc.fit(**{"model": MODEL, "where": WHERE} | keywords)
    assert_fits_as(edit(opened(data), **typed), wanted, data=data)


def test_bins_are_made_from_the_original_samples(data):
    session = edit(opened(data, bin_size=3), bin_size="10", options="S=0")
    assert_fits_as(session, data.mc.bin(10).mc.fit(MODEL, where=WHERE, S=0), data=data)


def test_keywords_become_text_without_rounding(data):
    keywords = {
        "where": "t >= 2",
        "weights": xf.weights.Shrink(1 / 3),
        "p0": {"E": np.float32(0.4), "A": 1},
        "priors": {"B_1": (1 / 3, 2 / 3), "log(dE_1)": "-0.7(5)"},
        "bounds": {"E": (None, 2)},
        "S": np.float64(1.5),
    }
    session = opened(data, TWO, **keywords)
    assert "<given>" not in repr(session.setup)
    assert session.setup.model == "two_point(2)"
    assert session.setup.more_priors == "log(dE_1): -0.7(5)"
    assert_fits_as(session, data.mc.fit(TWO, **keywords), data=data)


def test_objects_are_kept_and_named_in_the_code(data):
    def model(t, c):
        return c[0] * np.exp(-c[1] * t)

    given = {
        "model": model,
        "where": data.t > 9,
        "weights": 1 / data.mc.error() ** 2,
        "priors": {"c": ["1.0(5)", xf.gaussian("0.4(1)", name="E")]},
    }
    session = opened(data, **given)
    assert session.names == ["c[0]", "c[1]"]
    assert session.setup.model == session.setup.cell("c[1]", "priors") == "<given>"
    assert session.call.code().endswith("# model, where, weights, priors: as passed to explore")
    assert_fits_as(session, data.mc.fit(**given), data=data, **given)


def test_an_earlier_fit_gives_start_and_fixed_values(data):
    earlier = data.mc.fit(MODEL, where="t > 14")
    assert float(opened(data, p0=earlier).setup.cell("E", "p0")) == earlier.value.sel(param="E")
    session = opened(data, "B*exp(-E*t)", fixed=earlier)
    wanted = data.mc.fit("B*exp(-E*t)", where=WHERE, fixed=earlier)
    assert_fits_as(session, wanted, data=data, fixed=earlier)


def test_a_joint_fit_has_a_line_for_each_variable(data):
    both = xr.Dataset({"a_$1": data, "<script>": 2 * xf.simulate.correlator(rng=2)})
    both["w"] = 1 / data.mc.error() ** 2
    model = {"a_$1": xf.models.two_point(1), "<script>": "B*exp(-E*t)"}
    where = {"a_$1": "t > 9", "<script>": "t > 11"}
    session = opened(both, model, where=where)
    assert session.setup.model == "a_$1: two_point(1)\n<script>: B*exp(-E*t)"
    assert_fits_as(session, both.mc.fit(model, where=where), data=both)
    edit(session, model=f"a_$1: {MODEL}", where=WHERE, weights="Fixed(w)")
    assert_fits_as(session, both.mc.fit({"a_$1": MODEL}, where=WHERE, weights=both.w), data=both)


def test_rows_that_the_model_leaves_come_back_with_it(data):
    session = opened(data, TWO, where="t >= 2", priors={"dE_1": "0.5(3)", "B_1": "0.3(3)"})
    first = session.fit
    edit(session, model="two_point(1)")
    assert session.names == ["E", "A"]
    assert "priors" not in session.call.code()
    assert_same_fit(edit(session, model="two_point(2)").fit, first)


def test_misspelt_names_in_the_call_are_not_dropped(data):
    with pytest.raises(xf.ModelError, match="'EE', which is not a parameter"):
        opened(data, priors={"EE": "0.4(1)"})
    with pytest.raises(xf.DataError, match="Press Resample"):
        opened(data, resample=xf.resampling.Jackknife())


@pytest.mark.parametrize(
    ("typed", "place", "message"),
    [
        ({"model": ""}, "model", "Model: Type a formula"),
        ({"model": "A*exp(-E*t"}, "model", "Model: Cannot read"),
        ({"model": "two_pont(2)"}, "model", "Did you mean 'two_point'"),
        ({"model": "two_point(__import__('os').getpid())"}, "model", "cannot be read"),
        ({"model": "a: A\na: B"}, "model", "each name only once"),
        ({"where": "t >"}, "where", "Range: Cannot read"),
        ({"where": "tt > 3"}, None, "tt"),
        ({"where": "t > 99"}, None, "point"),
        ({"where": "<given>"}, "where", "Python object"),
        ({"weights": "corelated"}, "weights", "Did you mean 'correlated'"),
        ({"weights": "Fixed(w)"}, "weights", "The data have no 'w'"),
        ({"bin_size": "0"}, "bin_size", "Bin size: '0' is not a whole number"),
        ({"options": "S="}, "options", "KEY=VALUE"),
        ({"options": "where=3"}, "options", "place of its own"),
        ({"options": "tau_xp=3"}, None, "Did you mean 'tau_exp'"),
        ({"options": "max_iterations=1", "cells": {("E", "p0"): "2"}}, None, "The fit failed"),
        ({"more_priors": "log(E)"}, "more_priors", "not of the form"),
        ({"more_priors": "E: 1(1)", "cells": {("E", "priors"): "2(1)"}}, "more_priors", "already"),
        ({"cells": {("E", "p0"): "nan"}}, ("E", "p0"), "Start value of E: 'nan' is not a finite"),
        ({"cells": {("E", "priors"): "0.4"}}, ("E", "priors"), "not a value with an error"),
        ({"cells": {("E", "priors"): "0.4(0)"}}, ("E", "priors"), "positive width"),
        ({"cells": {("E", "fixed"): "x"}}, ("E", "fixed"), "Fixed value of E"),
        ({"cells": {("E", "bounds"): "1"}}, ("E", "bounds"), "LOW:HIGH"),
    ],
)
def test_a_bad_entry_leaves_a_message_and_no_result(data, typed, place, message):
    session = opened(data)
    good = session.setup
    edit(session, **typed)
    assert message in session.messages.error
    assert session.messages.place == place
    with pytest.raises(xf.XcorrfitError, match="has no result"):
        session.current()
    session.change(good)
    session.run()
    assert session.fit["converged"]
    assert session.messages.error == ""


def test_warnings_are_kept_every_time_and_go_with_their_cause(data):
    session = opened(data, bounds={"E": (0.5, 1)})
    for _ in range(2):
        assert any("on the bound of 'E'" in text for text in session.messages.warnings)
        session.run()
    assert edit(session, {("E", "bounds"): ""}).messages.warnings == []


def test_results_become_start_values(data):
    session = opened(data)
    first = session.fit
    session.results_to_start()
    assert session.fit is None
    session.run()
    assert (abs(session.fit.start - first.value) < 1e-3 * first.error).all()


def test_priors_move_and_keep_their_widths(data):
    session = opened(data, p0={"E": 0.45}, priors={"E": "0.5(2)"})
    energy = float(session.fit.value.sel(param="E"))
    assert "same data" in session.results_to_priors()
    assert session.setup.cell("E", "priors") == f"{round(energy, 4)} ± 0.2"
    session.start_to_priors()
    assert session.setup.parameters == {"E": {"p0": "0.45", "priors": "0.45 ± 0.2"}}


def test_priors_made_from_results_do_not_count_the_data_twice(data):
    session = opened(data)
    first = session.fit
    session.results_to_priors()
    session.run()
    assert session.fit.dof == first.dof + 2
    np.testing.assert_allclose(session.fit.error, first.error, rtol=0.01)


def test_a_batch_is_not_copied(data):
    session = opened(data, where=data.t >= xr.DataArray([10, 12], dims="t_min"))
    with pytest.raises(xf.DataError, match="There are 2 fits"):
        session.results_to_start()


@pytest.mark.parametrize(
    ("name", "scheme"),
    [
        ("bootstrap", xf.resampling.Bootstrap(30, random_priors=False, rng=5)),
        ("jackknife", xf.resampling.Jackknife()),
        ("parametric", xf.resampling.Parametric(30, rng=5)),
        ("multifit", xf.resampling.Multifit()),
    ],
)
def test_resampling_reports_progress_and_enters_the_code(data, name, scheme):
    session, steps = opened(data, bin_size=25, priors={"E": "0.4(1)"}), []
    session.choose(scheme=name, resamples="30", seed="5", random_priors=False)
    session.resample(lambda *step: steps.append(step))
    wanted = data.mc.bin(25).mc.fit(MODEL, where=WHERE, priors={"E": "0.4(1)"}, resample=scheme)
    assert_fits_as(session, wanted, data=data)
    assert steps[-1] == (wanted.sizes["sample"],) * 2
    assert "resampled" not in executed(edit(session, where="t > 11").call.code(), data=data)


def test_an_interrupted_bootstrap_leaves_the_fit(data):
    def interrupt(done, total):
        raise KeyboardInterrupt

    session = opened(data, bin_size=25)
    before = session.current()
    with pytest.raises(xf.FitError, match="Interrupted"):
        session.resample(interrupt)
    assert session.call is before[0]
    assert session.fit is before[1]
