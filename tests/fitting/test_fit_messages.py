"""Bad input gets an error that names the cause, and doubts get one warning of each class."""

import numpy as np
import pytest
import xarray as xr
from fitting.dense import EXP, T, along, chains, decay, gaussian
from numpy.testing import assert_allclose

import xcorrfit as xf

Y, COV = decay()
DATA = chains()
TENTHS = np.linspace(0, 1, 11)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DATA.rename(time="sweep"), "set_dims"),
        (DATA.rename(time="sweep").to_dataset(name="c"), "set_dims"),
        (DATA.isel(time=[0]), "samples"),
        (DATA.isel(time=[0, 1, 2, 2, 4]), "3"),
        (DATA.where((DATA.t != 2) | (DATA.time != 5), np.inf), "infinite"),
        (DATA.where(DATA.t != 2, 1.0), r"t=2\.0 is 0"),
        (DATA * 1j, "complex"),
        (DATA.isel(t=[0]), "more parameters than data"),
        (DATA.isel(t=[]), "nothing to fit"),
        (xr.Dataset({"a": DATA, "b": DATA}), "'a', 'b'"),
    ],
)
def test_bad_data(data, message):
    with pytest.raises(xf.XcorrfitError, match=message):
        data.mc.fit(EXP)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"model": "A*exp(-E*tt)"}, "misspelt.*'t'"),
        ({"model": "A*epx(-E*t)"}, "exp"),
        ({"model": "A*time"}, "averaged over"),
        ({"model": 3}, "A model is text"),
        ({"model": {"c": EXP}}, "no variable 'c'"),
        ({"model": "A*log(E - t)", "p0": {"E": 2}}, r"not finite.*E=2.*t=2\.0"),
        ({"p0": {"e": 1}}, "Did you mean 'E'"),
        ({"p0": [1, 2]}, "maps the names"),
        ({"p0": {"E": "1"}}, "must be a number"),
        ({"p0": {"E": np.inf}}, "infinite"),
        ({"p0": {"t": 1}}, "input"),
        ({"p0": {"E": along([1], q=[0])}}, "'q'"),
        ({"p0": {"E": [1, 2]}}, "'E"),
        ({"fixed": {"E": np.nan}}, "E=nan"),
        ({"priors": {"log(F)": "0(1)"}}, "'F'"),
        ({"priors": {"E": 0.3}}, "no width"),
        ({"priors": {"E": (0.3, 0)}}, "positive width"),
        ({"priors": {"E": (0.3, 1e300)}}, "'E' needs a width between.*Omit"),
        ({"priors": {"E": (0.3, 1e-300)}}, "'E' needs a width between.*fixed="),
        ({"priors": {"E": "0.3"}}, "0.3"),
        ({"priors": {"E": "0.3(1)"}, "fixed": {"E": 1}}, "fixed"),
        ({"bounds": {"E": (1, 0)}}, "lower, upper"),
        ({"bounds": {"E": 0}}, "lower, upper"),
        ({"penalty": "F^2"}, "'F'"),
        ({"where": "x > 1"}, "'x'"),
        ({"where": "t + 1"}, "condition"),
        ({"where": slice(1, 3)}, "where is text"),
        ({"where": DATA.time > 3}, "not samples"),
        ({"over": "tt"}, "Did you mean 't'"),
        ({"weights": "corelated"}, "Did you mean 'correlated'"),
        ({"weights": xf.weights.Shrink}, "instance"),
        ({"weights": xf.weights.Blocks("q")}, "'q'"),
        ({"weights": xf.weights.SVDCut(drop=7)}, "1 modes of 8 points"),
        ({"hessian": "newton"}, "gauss-newton"),
        ({"on_failure": "rase"}, "'raise'"),
        ({"t0": 1.0}, "t0"),
        ({"max_iterations": -1}, "max_iterations"),
    ],
)
def test_bad_arguments(keywords, message):
    with pytest.raises(xf.XcorrfitError, match=message):
        DATA.mc.fit(**{"model": EXP} | keywords)


def test_a_misspelt_keyword():
    with pytest.raises(TypeError, match="Did you mean 'priors'"):
        DATA.mc.fit(EXP, prior={})


def test_a_singular_covariance_comes_with_its_rank_and_remedies():
    t = np.arange(40.0)
    data = xf.simulate.correlated(along(np.exp(-0.1 * t), t=t), 30, 0, error=0.01, rng=1)
    with pytest.raises(xf.SingularCovarianceError, match=r"rank is 29.*uncorrelated.*SVDCut"):
        data.mc.fit(EXP, weights="correlated", S=0)
    with pytest.warns(xf.PValueWarning):
        assert data.mc.fit(EXP, weights=xf.weights.SVDCut(ratio=1e-9), S=0).modes_kept == 29


@pytest.mark.parametrize("what", ["where", "weights", "t0", "fixed", "input"])
def test_labels_in_float32_do_not_match_float64(what):
    data = xf.gaussian(along(1 + TENTHS, x=TENTHS), 0.1)
    other = along(1 + TENTHS, x=TENTHS.astype("float32"))
    given = {"where": other > 0, "fixed": {"a": other}}.get(what, other)
    with pytest.raises(xf.DataError, match="labels"):
        if what == "input":
            xr.merge([data.rename("y"), other.rename("u")], join="outer").mc.fit("a + b*u")
        else:
            data.mc.fit("a + b*x", **{what: given})


def test_a_condition_on_float32_labels_includes_its_ends():
    data = xf.gaussian(along(1 + TENTHS, x=TENTHS.astype("float32")), 0.1)
    assert data.mc.fit("a + b*x", where="0.1 <= x <= 0.3").n_points == 3
    assert data.mc.fit("a + b*x", where="0.7 <= x <= 0.9").n_points == 3


def test_degenerate_parameters():
    data = gaussian(Y, COV) * along([1, 2, 3], k=range(3))
    with pytest.warns(xf.DegenerateParametersWarning, match="3 of 3.*'A', 'B'") as caught:
        fit = data.mc.fit("A*B*exp(-E*t)")
    assert len(caught) == 1 and caught[0].filename == __file__
    twin = data.mc.fit(EXP)
    assert np.isinf(fit.error[:, :2]).all()
    assert_allclose([fit.error[:, 2], fit.p_value], [twin.error[:, 1], twin.p_value], rtol=1e-6)


def test_short_chains():
    data = chains(60, tau=20) * along([1, 2, 3], k=range(3))
    with pytest.warns(xf.AutocorrelationWarning) as caught:
        fit = data.mc.fit(EXP)
    assert len(caught) == 1 and fit.converged.all() and (fit.warnings != "").all()


def test_no_convergence():
    keywords = {"p0": {"A": 9, "E": 2}, "max_iterations": 1}
    with pytest.warns(xf.FitWarning, match="max_iterations"):
        assert DATA.mc.fit(EXP, **keywords).value.isnull().all()
    with pytest.raises(xf.FitError, match="A=9, E=2"):
        DATA.mc.fit(EXP, on_failure="raise", **keywords)


def test_methods_of_a_fit_refuse_what_they_cannot_use():
    fit = DATA.mc.fit(EXP)
    with pytest.raises(xf.ModelError, match="no use for 'tt'"):
        fit.mc.predict(tt=T)
    with pytest.raises(xf.DataError, match="whole Dataset"):
        fit[["value"]].mc.predict()
    with pytest.raises(xf.DataError, match="Rename"):
        (DATA * along([1, 2], param=[0, 1])).mc.fit(EXP)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("weights", ["uncorrelated", "correlated"])
def test_the_widest_prior_is_as_good_as_none(weights):
    free, wide = (DATA.mc.fit(EXP, priors=p, weights=weights) for p in ({}, {"E": (0.3, 1e150)}))
    assert_allclose([wide.value, wide.error], [free.value, free.error], rtol=1e-6)
