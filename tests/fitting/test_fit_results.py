"""A result is a plain Dataset, and a fit has no side effects."""

import copy
import pickle
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from fitting.dense import EXP, T, along, assert_same, chains, decay, gaussian
from numpy.testing import assert_allclose

import xcorrfit as xf

Y, COV = decay()
FIRST = along([1, 2, 8], first=[1, 2, 8])


def examples():
    data = xr.concat([chains(300, 1, i, ensemble=name) for i, name in enumerate("AB")], "ensemble")
    scaled = xf.gaussian(data.mc.mean(), multiplicative={"norm": 0.1}, name="setup")
    with_x = xr.Dataset({"y": gaussian(Y, COV), "x": xf.gaussian(along(T, t=T), 0.01)})
    boot = xf.resampling.Bootstrap(20, bin_size=10, rng=1)
    return {
        "scan": data.mc.fit(EXP, where=data.t >= FIRST, on_failure="ignore", resample=boot),
        "global": scaled.mc.fit(
            EXP, {"A": xr.ones_like(data.ensemble, float)}, over=data.dims[::2]
        ),
        "joint": xr.Dataset({"u": data, "v": data**2}).mc.fit(
            {"u": EXP, "v": "c[0]*exp(-2*E*t) + c[1]"}, fixed={"c[1]": xf.gaussian("0.00(1)")}
        ),
        "fixed": data.mc.fit(EXP, fixed={"A": 2, "E": 0.3}),
        "failed": data.mc.fit(EXP, max_iterations=0, on_failure="ignore"),
        "exact": data.mc.fit(EXP, where="t < 3"),
        "x": with_x.mc.fit("A*exp(-E*x)", weights=xf.weights.EigenmodeShift(width=0.1)),
    }


@pytest.fixture(scope="module")
def fits():
    return examples()


def digest(fit):
    found = [fit.mc.params, fit.mc.predict()]
    return [part for obs in found for part in (obs.mc.value, obs.mc.error())]


def test_files_and_pickles(fits, tmp_path):
    for name, fit in fits.items():
        fit.to_netcdf(tmp_path / name)
        with xr.open_dataset(tmp_path / name) as loaded:
            xr.testing.assert_equal(loaded, fit)
            for other in (loaded, pickle.loads(pickle.dumps(fit))):
                for ours, theirs in zip(digest(fit), digest(other), strict=True):
                    xr.testing.assert_allclose(ours, theirs)


def test_another_process(tmp_path):
    data = chains(400, 2, ensemble="A")
    fit = data.mc.fit(lambda t, A, E: A * np.exp(-E * t), S=3)
    fit.to_netcdf(tmp_path / "fit.nc")
    data.to_netcdf(tmp_path / "data.nc")
    script = (
        "import xarray as xr, xcorrfit; fit = xr.open_dataset('fit.nc');"
        "residual = xr.open_dataarray('data.nc').mc.mean() - fit.mc.predict();"
        "print(float(fit.mc.params.E.mc.error()), float(residual[3].mc.error(S=3)))"
    )
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    residual = (data.mc.mean() - fit.mc.predict())[3].mc.error(S=3)
    assert_allclose(
        np.array(run.stdout.split(), float), [fit.error[1], residual], err_msg=run.stderr
    )


def test_selection_concatenation_and_frames(fits):
    scan = fits["scan"]
    one = scan.sel(ensemble="B", first=2)
    assert_allclose(one.mc.params.E.mc.error(), one.error[1])
    assert_allclose(one.sel(param="E").mc.params.E.mc.error(), one.error[1])
    assert_allclose(one.sel(t=[2, 3]).mc.predict().mc.value, one.best_fit[1:3])
    joined = xr.concat([scan.sel(ensemble=name) for name in "AB"], "ensemble")
    assert_allclose(joined.mc.params.E.mc.error(), scan.error.sel(param="E"))
    assert joined.mc.predict(t=[0, 1]).sizes == {"ensemble": 2, "first": 3, "t": 2}
    masked = scan.where(scan.first == 2)
    assert_allclose(masked.mc.params.E.mc.error(), masked.error.sel(param="E"))
    frame = scan[["value", "error", "p_value", "status"]].to_dataframe()
    assert frame.loc[("B", 2, "E"), "error"] == one.error[1]
    assert len(gaussian(Y, COV).mc.fit(EXP).to_dataframe()) == 2 * 2 * 6 * 8


def test_a_stacked_dimension_as_batch_or_as_points():
    data = gaussian(Y, COV) * along([[1, 2], [3, 4]], a=[0, 1], b=[5, 6])
    fits = data.stack(k=["a", "b"]).mc.fit(EXP)
    assert_allclose(fits.mc.params.A.unstack().mc.error(), data.mc.fit(EXP).error[..., 0])
    stacked = data.isel(a=0).stack(point=["b", "t"]).mc.fit("A*b*exp(-E*t)")
    assert_same(stacked, data.isel(a=0).mc.fit("A*b*exp(-E*t)"))
    assert_allclose(stacked.mc.predict().mc.value, stacked.best_fit)


def test_settings_travel():
    data = chains(1000, tau=4)
    twin = data.mc.fit(EXP, window=7)
    for source in (data.mc.configure(window=7), (2 * data.mc.configure(window=7).mc.mean()) / 2):
        assert_same(source.mc.fit(EXP), twin)
    assert twin.source_window == 7
    assert_allclose(twin.data_error, data.mc.error(window=7))
    assert_allclose(twin.mc.params.E.mc.error(), data.mc.fit(EXP, window=7).error[1])
    assert twin.mc.predict(t=3).mc.summary().window == 7
    assert_same(data.mc.configure(window=30).mc.fit(EXP, window=7), twin)
    assert_same(data.mc.mean().mc.fit(EXP, window=7), twin)
    assert_allclose(data.mc.mean().mc.fit(EXP, window=7).data_error, twin.data_error)
    tail = data.mc.fit(EXP, tau_exp=10)
    assert_allclose(tail.nu_eigenvalues.sum(), tail.chi2_expected)
    assert_allclose(tail.mc.params.E.mc.error(), tail.error[1])


def test_no_input_is_changed_and_no_result_shares_its_memory():
    data = chains().assign_coords(x=("t", T**2))
    given = {
        "p0": {"A": xr.DataArray(1.0), "c": [0.0]},
        "priors": {"E": xf.gaussian("0.3(1)")},
        "bounds": {"E": (0, 1)},
        "weights": along(T, t=T),
        "where": data.t > 1,
    }
    before = copy.deepcopy((data, given))
    fit = data.mc.fit(EXP + " + c[0]*x", **given)
    for variable in fit.data_vars.values():
        if variable.dtype != object:
            variable.values[...] = 0
    xr.testing.assert_identical(data, before[0])
    for name in ("weights", "where"):
        xr.testing.assert_identical(given[name], before[1][name])
    assert repr(given) == repr(before[1])


def test_repeated_calls_are_identical_on_any_number_of_threads(monkeypatch):
    data = chains(500, 2) * along(np.arange(1, 4), k=range(3))
    found = []
    for threads in "1", "3", "3":
        monkeypatch.setenv("XCORRFIT_NUM_THREADS", threads)
        scheme = xf.resampling.Bootstrap(260, bin_size=10, rng=1)
        where, priors = data.t >= FIRST[:2], {"E": "0.3(1)"}
        found.append(
            data.mc.fit(EXP, weights="correlated", where=where, priors=priors, resample=scheme)
        )
    xr.testing.assert_identical(found[0], found[1])
    xr.testing.assert_identical(found[0], found[2])


def test_a_stacked_batch_with_a_failure_goes_through_a_file(tmp_path):
    data = gaussian(Y, COV) * along([[1, 2], [np.nan, 4]], a=[0, 1], b=[5, 6])
    fits = data.stack(k=["a", "b"]).mc.fit(EXP, on_failure="ignore")
    fits.mc.to_netcdf(tmp_path / "fits.nc")
    back = xf.open_dataset(tmp_path / "fits.nc")
    xr.testing.assert_identical(back, fits)
    assert back.status.sel(a=1).values.tolist() == ["too few points", "converged"]
    assert_allclose(back.mc.params.E.mc.error(), fits.error.sel(param="E"))
