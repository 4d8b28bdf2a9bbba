"""Models of all kinds, the shapes that parameters take, and start values."""

import numpy as np
import pytest
import xarray as xr
from fitting.dense import EXP, T, along, assert_same, chains, covariance, decay, gaussian, gls
from numpy.testing import assert_allclose
from scipy import special

import xcorrfit as xf
from xcorrfit.models import polynomial, three_point, two_point

Y, COV = decay()


def noisy(truth, relative=0.01, seed=1):
    error = relative * abs(truth)
    return xf.gaussian(truth + error * np.random.default_rng(seed).normal(size=truth.shape), error)


def assert_predicts_best_fit(fit, *model):
    found = fit.mc.predict(*model).mc.value
    pairs = found.items() if isinstance(found, xr.Dataset) else [(None, found)]
    for name, own in pairs:
        best = fit["best_fit" if "best_fit" in fit else f"{name or own.name}_best_fit"]
        assert_allclose(own.broadcast_like(best).transpose(*best.dims), best, rtol=1e-10)


def test_a_joint_fit_with_its_own_ranges_and_dimensions():
    cov, x = covariance(np.full(12, 0.1)), np.arange(4.0)
    every = xf.gaussian(xr.DataArray(np.cos(np.arange(12)), dims="t"), cov=cov)
    data = xr.Dataset(
        {
            "u": every[:7].assign_coords(t=T[:7]),
            "v": every[7:11].rename(t="x").assign_coords(x=x),
            "w": every[11],
        }
    )
    models = {"u": "a + b*t", "v": "c + b*x", "w": "a - c"}
    fit = data.mc.fit(models, where={"u": "t > 1", "v": data.x >= 0}, weights="correlated")
    design = np.array([*([1, t, 0] for t in T[1:7]), *([0, i, 1] for i in x), [1, 0, -1]])
    value, twin, chi2, _ = gls(
        design, every.mc.value.values[1:], np.linalg.inv(cov[1:, 1:]), cov[1:, 1:]
    )
    assert_allclose([*fit.value, fit.chi2], [*value, chi2])
    assert_allclose(fit["cov"], twin)
    assert fit.v_residual.dims == ("x",)
    assert_same(data.mc.fit(models, where="t > 1", weights="correlated"), fit)
    assert_predicts_best_fit(fit)
    assert_allclose(fit.mc.predict(t=10, x=[5]).u.mc.error() ** 2, [1, 10, 0] @ twin @ [1, 10, 0])


def ensembles():
    parts = [k * chains(n, seed=k, ensemble=name) for k, n, name in [(1, 150, "A"), (3, 200, "B")]]
    return xr.concat(parts, "ensemble", join="outer")


def test_a_global_fit_with_parameters_per_ensemble():
    data = ensembles()
    each = xr.DataArray([5.0, 1.0], coords={"ensemble": ["B", "A"]})
    fit = data.mc.fit(EXP, {"A": each}, over=["ensemble", "t"], weights="correlated", S=0)
    apart = xr.Dataset(
        {name: data.sel(ensemble=name).mc.mean().drop_vars("ensemble") for name in "AB"}
    )
    twin = apart.mc.fit({"A": "a*exp(-E*t)", "B": "b*exp(-E*t)"}, weights="correlated", S=0)
    assert fit.param.values.tolist() == ["A[A]", "A[B]", "E"]
    assert_same(fit, twin.sel(param=["a", "b", "E"]))
    assert fit.mc.params.A.ensemble.values.tolist() == ["A", "B"]
    assert_predicts_best_fit(fit)
    assert_allclose(fit.mc.predict(t=0).mc.error(), fit.error[:2])
    assert_allclose(fit.mc.predict(t=0, ensemble="B").mc.error(), fit.error[1])
    again = data.mc.fit(EXP, fit, over=["ensemble", "t"], weights="correlated", S=0)
    assert_allclose(again.start, fit.value)


def test_priors_and_fixed_values_per_label():
    data, labels = ensembles(), {"ensemble": ["A", "B"]}
    means, texts = along([2, 6], **labels), xr.DataArray(["2.0(1)", "6.0(1)"], labels)
    over = ["ensemble", "t"]
    fit = data.mc.fit(EXP, over=over, priors={"A": (means, 0.1)})
    assert fit.dof == 15
    for prior in (texts, xf.gaussian(means, 0.1)[::-1]):
        assert_same(data.mc.fit(EXP, over=over, priors={"A": prior}), fit)
    held = data.mc.fit(EXP, over=over, fixed={"A": xf.gaussian(means, 0.1)})
    assert_allclose(held.mc.params.A.mc.error(), 0.1)
    assert_predicts_best_fit(held)


def test_parameters_per_label_of_a_coordinate():
    data = gaussian(Y, COV).assign_coords(half=("t", np.where(T > 4, "late", "early")))
    start = xr.DataArray([1.0, 1.0], coords={"half": ["late", "early"]})
    fit = data.mc.fit(EXP, {"A": start})
    assert_allclose(fit.best_fit, fit.value.values[(T > 4) * 1] * np.exp(-fit.value[2].item() * T))
    assert_predicts_best_fit(fit)
    assert fit.mc.predict(t=[0, 20]).sizes == {"half": 2, "t": 2}
    scan = data.mc.fit(EXP, {"A": start}, where=data.t >= along([1, 5], first=[1, 5]))
    assert_allclose(scan.value[1], [np.nan, *data.mc.fit(EXP, where="t >= 5").value])
    assert scan.dof.values.tolist() == [5, 2]


def test_vector_parameters():
    data = gaussian(Y, COV)
    twin = data.mc.fit("a + b*t + d*t^2", priors={"a": "0(2)", "b": "0(2)", "d": "0(2)"})
    for model, keywords in [
        ("c[0] + c[1]*t + c[2]*t^2", {"priors": {"c": "0(2)"}}),
        (lambda t, c: sum(c[i] * t**i for i in range(len(c))), {"priors": {"c": ["0(2)"] * 3}}),
        (lambda t, c: np.polyval(c[::-1], t), {"priors": {"c": (np.zeros(3), 2)}}),
        (
            lambda t, c: c[0] + c[1] * t + c[2] * t**2,
            {"priors": {"c": (0, 2)}, "p0": {"c": [0] * 3}},
        ),
    ]:
        fit = data.mc.fit(model, **keywords)
        assert_same(fit, twin)
        assert_allclose(fit.mc.params.c.mc.error(), twin.error)
        assert_predicts_best_fit(fit)
    assert_allclose(data.mc.fit(model, fit).start, fit.value)
    partly = data.mc.fit(model, {"c": [0, 0, 0]}, fixed={"c": [None, None, 0]})
    assert_allclose(partly.mc.params.c.mc.value, [*data.mc.fit("a + b*t").value, 0])


def branching(t, A, E):
    return A * np.exp(-E * t) if E > 0 else A + 0 * t


def test_callables():
    data = gaussian(Y, COV)
    twin = data.mc.fit(EXP)
    traced = data.mc.fit(lambda t, A, E=0.5, option="fast": A * np.exp(-E * t))
    assert_same(traced, twin)
    assert traced.start[1] == 0.5
    assert_predicts_best_fit(traced)
    fit = data.mc.fit(branching)
    assert_same(fit, twin)
    with pytest.raises(xf.ModelError, match="Pass it again"):
        fit.mc.predict(t=0)
    assert_allclose(fit.mc.predict(branching, t=T).mc.error(), twin.mc.predict().mc.error())
    scan = data.t >= along([1, 2, 3], first=[1, 2, 3])
    assert_same(data.mc.fit(branching, where=scan), data.mc.fit(EXP, where=scan))


def test_a_callable_that_needs_differences():
    def model(t, A, E):
        return A * special.expn(0, E * t) * E * t

    data = gaussian(Y, COV)
    with pytest.warns(xf.XcorrfitWarning, match="differences") as caught:
        fit = data.mc.fit(model, {"A": 2, "E": 0.3})
    assert len(caught) == 1
    assert_same(fit, data.mc.fit(EXP), rtol=1e-5)


def test_a_constant_is_broadcast_and_a_function_may_take_any_terms():
    data = gaussian(Y, COV)
    mean = np.average(Y, weights=1 / COV.diagonal())
    for model in ("c", lambda c: c, lambda t, c: c):
        assert_allclose(data.mc.fit(model).value, mean)
    fit = data.mc.fit(
        lambda t, **c: sum(v * t ** int(k[1]) for k, v in c.items()), {"c0": 1, "c1": 0}
    )
    assert_same(fit, data.mc.fit("a + b*t"))


def test_two_inputs_along_one_dimension():
    x, z = np.random.default_rng(1).normal(size=(2, 10))
    data = xr.Dataset(
        {"y": xf.gaussian(xr.DataArray(x - z, dims="i"), 0.1), "x": ("i", x), "z": ("i", z)}
    )
    fit = data.mc.fit("a + lambda*x + c*z")
    assert fit.dof == 7
    assert_allclose(fit.value, [0, 1, -1], atol=1e-12)
    assert_predicts_best_fit(fit)
    scale = xf.gaussian("2.0(1)")
    p = fit.mc.params
    found, twin = fit.mc.predict(x=scale, z=0), p.a + p["lambda"] * scale
    assert (found - twin).mc.error() < 1e-14


def test_the_types_of_numbers_do_not_matter():
    samples = np.random.default_rng(1).poisson(200 * np.exp(-0.3 * T), (100, 8))
    data = xr.DataArray(samples, dims=("time", "t"), coords={"t": T.astype("float32")})
    twin = data.astype(float).assign_coords(t=T).mc.fit(EXP, {"A": 200.0, "E": 1.0}, S=0)
    assert_same(data.mc.fit(EXP, {"A": 200, "E": np.int32(1)}, S=0), twin, rtol=1e-13)


TIMES = along(np.arange(1.0, 21), t=np.arange(1.0, 21))
TRUTH = {"E": 0.3, "dE_1": 0.6, "F": 0.5}


@pytest.mark.parametrize(
    ("model", "sizes"),
    [
        (two_point(2), {}),
        (two_point(2, period=40, log_energies=True, squared=True), {}),
        (two_point(2, vector="source"), {"source": ["a", "b", "c"]}),
        (two_point(2, matrix=("sink", "source"), triangular=True), {"sink": 2, "source": 2}),
        (two_point(2).rename(E="m", amplitude_suffix="_pi"), {}),
    ],
    ids=repr,
)
def test_predefined_models_find_their_start(model, sizes):
    names = model.parameters(**{k: v if isinstance(v, int) else len(v) for k, v in sizes.items()})
    energies = np.log([0.3, 0.6]) if "log" in repr(model) else [0.3, 0.6]
    truth = dict(zip(names, [*energies, *np.linspace(0.7, 1.9, len(names) - 2)], strict=True))
    data = noisy(model.evaluate(truth, t=TIMES, **sizes), 0.002)
    fit = data.mc.fit(model)
    levels = model.energies(fit)
    assert (abs(levels.mc.value - [0.3, 0.9]) < 3.5 * levels.mc.error()).all()
    assert_same(fit, data.mc.fit(model, truth), ("chi2", "error"), rtol=1e-6)
    assert_predicts_best_fit(fit)
    scan = data.mc.fit(
        model, where=data.t >= along([1, 2], first=[1, 2]), priors={names[1]: "0(9)"}
    )
    assert_allclose(scan.chi2[0], fit.chi2, atol=0.1)
    assert_predicts_best_fit(scan)


def test_two_and_three_point_functions_jointly():
    models = {
        "initial": two_point(2).rename(amplitude_suffix="_i"),
        "final": two_point(1).rename(E="F", amplitude_suffix="_f"),
        "current": three_point(2, 1),
    }
    truth = TRUTH | {"A_i": 2, "B_1_i": 1, "A_f": 3, "A": 0.7, "B_0_1": 0.4}
    inputs = {"initial": {}, "final": {}, "current": {"T": [10, 14]}}
    data = xr.Dataset(
        {
            k: noisy(m.evaluate(truth, t=TIMES, **inputs[k]), 0.002, len(k))
            for k, m in models.items()
        }
    )
    fit = data.mc.fit(models, where={"current": "t < T"})
    assert fit.dof == 40 + 9 + 13 - 8
    assert (abs(fit.value - [truth[name] for name in fit.param.values]) < 3.5 * fit.error).all()
    assert_predicts_best_fit(fit)
    one = data.sel(T=10, drop=True).mc.fit(models, where={"current": "t < 10"}, fixed={"T": 10})
    assert_same(one, data.sel(T=10).mc.fit(models, where={"current": "t < T"}))


def test_a_predefined_model_over_ensembles_with_errors_in_x():
    x = along([0.1, 0.2, 0.4, 0.7], ensemble=list("abcd"))
    data = xr.Dataset({"y": noisy(1 + x), "x": noisy(x, seed=2)})
    assert_same(data.mc.fit(polynomial(1)), data.mc.fit("a + b*x"))


SHAPES = {
    "A*exp(-E*x)": lambda s, u: {"A": s, "E": 0.4 / u},
    "A*exp(E*x)": lambda s, u: {"A": -s, "E": 0.2 / u},
    "A*exp(-x/tau) + c": lambda s, u: {"A": s, "tau": 4 * u, "c": 0.3 * s},
    "A*A*exp(-E*x)": lambda s, u: {"A": s**0.5, "E": 1.2 / u},
    "A*exp(-E*x) + B*exp(-F*x)": lambda s, u: {"A": s, "E": 0.2 / u, "B": 2 * s, "F": 0.7 / u},
    "A*(exp(-E*x) + B*exp(-(E + d)*x))": lambda s, u: {"A": s, "E": 0.4 / u, "B": 1, "d": 0.5 / u},
    "a + b*x + c*x^2 + d*x^3": lambda s, u: {"a": s, "b": s / u, "c": s / u**2, "d": s / u**3},
    "A*exp(-(x - m)^2/(2*w^2))": lambda s, u: {"A": s, "m": 12.3 * u, "w": 3 * u},
    "A*exp(-((x - m)/w)^2) + c": lambda s, u: {"A": s, "m": 5.2 * u, "w": 1.1 * u, "c": s / 5},
    "A/((x - m)^2 + g^2)": lambda s, u: {"A": s * u**2, "m": 14 * u, "g": 2 * u},
    "exp(a - E*x)": lambda s, u: {"a": np.log(s), "E": 0.4 / u},
    "A*x^p": lambda s, u: {"A": s * u**2.5, "p": -2.5},
    "A*x^p + c": lambda s, u: {"A": s / u**1.7, "p": 1.7, "c": 9 * s},
    "A*cosh(m*(x - x0))": lambda s, u: {"A": s, "m": 0.3 / u, "x0": 11 * u},
}


@pytest.mark.parametrize("model", SHAPES)
def test_start_values_are_found_at_any_scale(model):
    for size, unit in [(1, 1), (1e-15, 1), (1e12, 1e-6), (1e-9, 1e7), (30, 100)]:
        x, truth = along(np.ones(40), x=unit * np.linspace(0.5, 20, 40)), SHAPES[model](size, unit)
        data = noisy(xf.gaussian(x, 1).mc.fit(model, fixed=truth).best_fit)
        found = data.mc.fit(model, on_failure="ignore")
        assert_allclose(found.chi2, data.mc.fit(model, truth).chi2, 1e-7, err_msg=f"{size} {unit}")


@pytest.mark.parametrize(
    "model", ["A*exp(-E0*t) + B*exp(-E1*t)", "A^2*exp(-E0*t) + B*B*exp(-E1*t)"]
)
def test_exchangeable_terms_come_in_ascending_order(model):
    data = xf.simulate.correlator(rng=1)
    scan = data.mc.fit(model, where=data.t >= along(range(4), first=range(4)))
    assert_allclose(scan.value[:, 1::2], [[0.4, 1.2]] * 4, rtol=0.3)


def test_a_start_from_priors_leaves_to_the_data_what_they_do_not_fix():
    data = xf.simulate.correlator(rng=1).assign_coords(x=lambda c: 1e3 * c.t)
    fit = data.mc.fit("A*exp(-E0*x) + B*exp(-E1*x)", priors={"E1 - E0": "0.0008(3)"})
    assert_allclose(fit.value, [1, 4e-4, 0.6, 1.2e-3], rtol=0.05)
    fit = data.mc.fit("a^2*exp(-E*t)", priors={"a": "0(10)"}, where="t >= 10")
    assert_allclose(fit.value, [1, 0.4], rtol=0.05)


def test_dates_may_label_parameters():
    days = along([1, 2], day=np.array(["2020-01-01", "2020-01-02"], "datetime64[ns]"))
    fit = (gaussian(Y, COV) * days).mc.fit(EXP, {"A": days}, over=["day", "t"])
    assert fit.mc.params.day.equals(days.day)
    assert_predicts_best_fit(fit)


def test_start_values_and_priors_from_an_earlier_fit():
    first = chains(ensemble="A").mc.fit("a + b*t", weights="correlated", S=0, calibrate=False)
    data = chains(seed=2, ensemble="B")
    assert_allclose(data.mc.fit("a + b*t + c/t", first).start[:2], first.value)
    second = data.mc.fit("a + b*t", priors=first, weights="correlated", S=0)
    both = xr.concat([chains(ensemble="A"), data], "ensemble")
    twin = both.mc.fit("a + b*t", over=["ensemble", "t"], weights="correlated", S=0)
    assert_same(second, twin, ("value", "error"))


def test_what_an_earlier_fit_held_fixed_is_no_prior():
    first = gaussian(Y, COV).mc.fit(EXP, fixed={"E": 0.3})
    data = chains()
    assert_same(data.mc.fit(EXP, priors=first), data.mc.fit(EXP, priors={"A": first.mc.params.A}))


def test_rows_and_columns_in_different_orders_are_refused():
    labels = {"sink": ["l", "g"], "source": ["g", "l"], "t": np.arange(6)}
    data = xf.gaussian(xr.DataArray(np.ones((2, 2, 6)), labels), 0.1)
    with pytest.raises(xf.DataError, match=r"\.sel\(source=\['l', 'g'\]\)"):
        data.mc.fit(two_point(1, matrix=("sink", "source")))
