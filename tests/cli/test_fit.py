from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xcorrfit as xf
from xcorrfit import weights
from xcorrfit._io.calls import read_model
from xcorrfit.models import from_qmbf, polynomial, three_point, two_point
from xcorrfit.models._qmbf import CLASSES
from xcorrfit.resampling import Bootstrap, Jackknife, Multifit, Parametric

MODEL = "A*exp(-E*t)"
FIT = f"fit pion.nc --model '{MODEL}'"
pytestmark = pytest.mark.usefixtures("pion")


def assert_same(found, fit):
    assert list(found["parameters"]) == fit.param.values.tolist()
    for key in {"value", "error", "error_hessian", "resampled_error"} & set(fit):
        assert [own[key] for own in found["parameters"].values()] == pytest.approx(fit[key].values)
    for key in ("chi2", "chi2_expected", "dof", "p_value"):
        assert found[key] == pytest.approx(float(fit[key]))


@pytest.mark.parametrize(
    ("flags", "keywords"),
    [
        ("--where '2 <= t <= 9' --p0 A=2,E=0.3", {"where": "2 <= t <= 9"}),
        ("--weights correlated -S 0", {"weights": "correlated", "S": 0}),
        ("--weights 'SVDCut(drop=2, of=corr)'", {"weights": weights.SVDCut(drop=2, of="corr")}),
        ("--weights 'SVDFloor(0.05)'", {"weights": weights.SVDFloor(0.05)}),
        ("--weights Modified", {"weights": weights.Modified()}),
        ("--weights Shrink", {"weights": weights.Shrink()}),
        ("--weights 'Blocks(t)'", {"weights": weights.Blocks("t")}),
        (
            "--weights 'EigenmodeShift(modes=2, width=[1e-4, 2e-4])'",
            {"weights": weights.EigenmodeShift(modes=2, width=(1e-4, 2e-4))},
        ),
        (
            "--prior 'log(E)=-0.92(1)' --prior A=1+-0.002",
            {"priors": {"log(E)": (-0.92, 0.01), "A": (1, 0.002)}},
        ),
        ("--fixed A=1", {"fixed": {"A": 1}}),
        ("--fixed 'A=1.00(1)'", {"fixed": {"A": xf.gaussian(1, 0.01)}}),
        ("--penalty '1e6*(A-1)**2'", {"penalty": "1e6*(A-1)**2"}),
        ("--hessian gauss-newton --window 7", {"hessian": "gauss-newton", "window": 7}),
        ("--tau-exp default=3 --n-sigma 2", {"tau_exp": 3, "n_sigma": 2}),
        ("--bootstrap 20", {"resample": Bootstrap(20, rng=0)}),
        (
            "--bootstrap 20 --seed 5 --freeze-weights",
            {"resample": Bootstrap(20, reestimate=False, rng=5)},
        ),
        ("--jackknife", {"resample": Jackknife()}),
        ("--parametric 20 --seed 1", {"resample": Parametric(20, rng=1)}),
        ("--multifit", {"resample": Multifit()}),
    ],
)
def test_flags_are_the_keywords_of_fit(run, pion, flags, keywords):
    (found,) = run.json(f"{FIT} {flags}")["fits"]
    assert_same(found, pion.mc.fit(MODEL, **keywords))


def test_a_bound_holds_and_warns_on_one_line(run):
    status, out, err = run(f"{FIT} --bounds E=:0.39,A=0:")
    assert status == 0
    assert "0.390" in out
    assert err.startswith("xcorrfit: warning: The minimum lies on the bound of 'E'")
    assert err.count("\n") == 1


def test_a_table_with_errors_is_weighted_least_squares(run):
    Path("line.csv").write_text("x,y,dy,w\n0,1.1,0.1,1\n1,2.9,0.2,1\n2,5.2,0.1,1\n3,6.8,0.3,1\n")
    x, y, dy, _ = np.loadtxt("line.csv", delimiter=",", skiprows=1).T
    values, cov = np.polyfit(x, y, 1, w=1 / dy, cov="unscaled")
    line = "fit line.csv --error y=dy --model"
    for model in ("'polynomial(1)'", "'c[0] + c[1]*x' --p0 'c=[0, 1]'"):
        (found,) = run.json(f"{line} {model} -o a.nc")["fits"]
        assert [p["value"] for p in found["parameters"].values()] == pytest.approx(values[::-1])
        np.testing.assert_allclose(found["cov"], cov[::-1, ::-1])
    (found,) = run.json(f"{line} 'a + b*x' --weights 'Fixed(w)'")["fits"]
    assert found["parameters"]["b"]["value"] == pytest.approx(np.polyfit(x, y, 1)[0])
    run.json(f"{line} 'a + b*x' -o b.nc")
    a, b = (xf.open_dataset(name).mc.params for name in ("a.nc", "b.nc"))
    assert (a.c[1] - b.b).mc.error() < 1e-10


def test_t0_and_the_fitted_dimensions(run):
    y = xr.DataArray([[1.5, 1.0], [1.1, 1.3]], dims=("i", "j"))
    data = xf.gaussian(y, 0.05, multiplicative=0.2).to_dataset(name="y")
    data.mc.to_netcdf("y.nc")
    assert "--over" in run.error("fit y.nc --model c")
    assert len(run.json("fit y.nc --model c --over j")["fits"]) == 2
    line = "fit y.nc --model c --over i,j --weights correlated"
    biased, fair = (run.json(line + flag)["fits"][0]["parameters"]["c"] for flag in ("", " --t0"))
    assert biased["value"] < 1 < fair["value"] == pytest.approx(float(y.mean()))


def test_choosing_variables_and_joint_fits(run, pion):
    both = pion.assign(twice=2 * pion.pion + pion.pion.roll(time=7))
    both.mc.to_netcdf("pion.nc")
    assert "--var" in run.error(FIT)
    assert_same(run.json(f"{FIT} --var twice")["fits"][0], both.twice.mc.fit(MODEL))
    joint = "--model 'pion: two_point' --model 'twice: B*exp(-E*t)' --where 'twice: t > 3'"
    want = both.mc.fit({"pion": two_point(), "twice": "B*exp(-E*t)"}, where={"twice": "t > 3"})
    assert_same(run.json(f"fit pion.nc {joint}")["fits"][0], want)


def test_a_batch_with_a_failure(run, pion):
    batch = xr.concat([pion, pion.where(pion.t == 1)], xr.DataArray(["a", "b"], dims="kind"))
    batch.mc.to_netcdf("pion.nc")
    found = run.json(f"{FIT} -o fit.nc", status=3)
    good, bad = found["fits"]
    assert_same(good, pion.mc.fit(MODEL))
    assert (bad["at"], bad["converged"], bad["chi2"]) == ({"kind": "b"}, False, None)
    assert "1 of 2 fits failed" in found["warnings"][0]
    assert run.json("summary fit.nc")["fits"] == found["fits"]
    assert run.json("summary fit.nc --select kind=a")["fits"] == [good | {"at": {}}]
    assert "along 'kind'" in run.error("summary fit.nc --select param=E")
    assert "--bin-size does not apply" in run.error("summary fit.nc --bin-size 2")


def test_the_files_of_a_fit(run, pion):
    pytest.importorskip("matplotlib")
    status, out, _ = run(f"{FIT} -o fit.nc --plot fit.png --report fit.html")
    fit = pion.mc.fit(MODEL)
    assert (status, out) == (0, f"{fit.mc.report()}\n")
    assert run("summary fit.nc").out == out
    assert (xf.open_dataset("fit.nc").mc.params.E - fit.mc.params.E).mc.error() < 1e-12
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")
    assert "<table" in Path("fit.html").read_text()


@pytest.mark.parametrize(
    ("text", "model"),
    [
        ("two_point(2, period=64, squared=true)", two_point(2, period=64, squared=True)),
        ("two_point(matrix=(sink, 'source'))", two_point(matrix=("sink", "source"))),
        ("three_point(2, 1, oscillating=[1, 0])", three_point(2, 1, oscillating=(1, 0))),
        (" polynomial(2, x=a2) ", polynomial(2, "a2")),
        ("two_point(2).rename(E=m)", two_point(2).rename(E="m")),
        ("from_qmbf(45, nexp=2, period=8)", from_qmbf(45, nexp=2, period=8)),
        ("multi_exp_BC(nexp=2, period=8)", from_qmbf(45, nexp=2, period=8)),
        *[(formula, formula) for formula in ("c", "plateau", "exp(-E*t)", "point*a")],
    ],
)
def test_models_by_name(text, model):
    assert read_model(text) == model


def test_all_of_qmbfs_classes_by_name():
    for found in CLASSES:
        period = {"period": 8} if found.has("BC") else {}
        text = found.name + "(period=8)" * bool(period)
        assert read_model(text) == from_qmbf(found.code, **period)


@pytest.mark.parametrize(
    ("flags", "part"),
    [
        ("--model twopoint", "Did you mean 'two_point'? See"),
        ("--model 'two_point(perod=3)'", "period=..."),
        ("--model 'two_point(2'", "cannot be read"),
        ("--model 'two_point(2) + c'", "not a single call"),
        ("--model 'two_point().dims'", "not a single call"),
        ("--model 'two_point(len(()))'", "cannot be read"),
        ("--model 'two_point(n=1, n=2)'", "cannot be read"),
        (f"--model 'two_point({'(' * 900}2{')' * 900})'", "cannot be read"),
        (f"--model 'two_point({'-' * 9000}2)'", "too long"),
        ("--model -a", "by '='"),
        ("--model c", "--model is given twice"),
        ("--model 'pion: c'", "either once for all"),
        ("--var a,b", "joint fit"),
        ("--weights svdcut", "Did you mean 'SVDCut'?"),
        ("--weights 'SVDCut(3)'", "SVDCut(drop=..."),
        ("--weights 'Shrink(2)'", "from 0 to 1"),
        ("--p0 E", "NAME=VALUE"),
        ("--p0 E=nan", "finite"),
        ("--p0 E=1,", "empty"),
        ("--p0 E=1 --p0 E=2", "twice for 'E'"),
        ("--prior E=3", "0.5(5)"),
        ("--bounds E=3", "LOW:HIGH"),
        ("--boot 10", "Did you mean '--bootstrap'?"),
        ("--bootstrap 10 --jackknife", "not allowed"),
        ("--seed -1", "from 0 up"),
        ("-o fit.json", "'.nc'"),
        ("-o pion.nc", "is an input"),
        ("--plot fit", "'.pdf'"),
        ("--report fit.txt", "'.html'"),
    ],
    ids=lambda value: value[:40],
)
def test_wrong_command_lines(run, flags, part):
    assert part in run.error(f"{FIT} {flags}", status=2)


@pytest.mark.parametrize(
    ("flags", "part"),
    [
        ("--p0 e=1", "Did you mean 'E'?"),
        ("--var kaon", "no variable 'kaon'"),
        ("--where 't >'", "Cannot read the formula"),
        (f"--where '{'(' * 9000}t'", "nest"),
        ("--where 't > 99'", "--where"),
        ("--p0 A=1,E=3 --max-iterations 1 -o fit.nc", "--max-iterations"),
        ("--weights correlated --bin-size 50", "singular"),
        ("--weights 'Fixed(w)'", "no variable 'w'"),
        ("--bootstrap 999999999", "limit"),
        ("-o absent/fit.nc", "absent': No such folder"),
    ],
    ids=lambda value: value[:40],
)
def test_bad_input(run, flags, part):
    assert part in run.error(f"{FIT} {flags}")
    assert [path.name for path in Path().iterdir()] == ["pion.nc"]


def test_fuzzed_calls_raise_only_our_errors():
    words = ["two_point", "polynomial", "three_point", "from_qmbf", "multi_exp_mat", "t=", "x="]
    words += ["vector=", "matrix=", "period=", "oscillating=", "form=", "nexp=", "E=", "**"]
    values = ["2", "-1", "1e999", "1j", "a", "''", "b''", "None", "...", "{}", "{1}", "{[]}"]
    values += ["()", "(a, b)", "(a, a)", "[1, [2]]", "{1: 2}", "True", "10**9", "999999999"]
    rng, built = np.random.default_rng(1), 0
    for _ in range(2000):
        given = (rng.choice(["", "", *words[5:]]) + rng.choice(values) for _ in range(3))
        a, b, c = given
        text = f"{rng.choice(words[:5])}({a}{rng.choice(['', f', {b}'])})"
        try:
            built += bool(repr(read_model(text + rng.choice(["", "", f".rename({c})"]))))
        except xf.XcorrfitError:
            continue
    assert built
