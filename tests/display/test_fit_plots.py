"""What the plots of fits draw."""

import numpy as np
import pytest
import xarray as xr
from display.drawn import bars, curves, legend, line, rendered
from numpy.testing import assert_allclose
from scipy import stats

import xcorrfit as xf
from xcorrfit._display.files import figure_of

pytestmark = pytest.mark.usefixtures("plt")
MODEL = "A*exp(-E*t)"


def test_data_curve_band_and_residuals(fit):
    top, bottom = fit.mc.plot()
    used, left_out = top.containers
    inside = fit.sel(t=slice(10, None))
    assert_allclose(bars(used), [inside.t, inside.data, inside.data_error])
    assert_allclose(bars(left_out)[0], range(10))
    assert left_out.lines[0].get_color() == "0.65" and top.get_yscale() == "log"
    ((t, y),), (a, e) = curves(top), fit.value.values
    assert (t[0], t[-1]) == (10, 19) and len(t) > 50
    assert_allclose(y, a * np.exp(-e * t))
    corners, own = top.collections[-1].get_paths()[0].vertices, fit.mc.params
    error = (own.A * np.exp(-10 * own.E)).mc.error()
    assert_allclose(np.ptp(corners[corners[:, 0] == 10, 1]) / 2, error)
    assert_allclose(line(bottom, "fitted")[1], inside.residual / inside.data_error)
    assert 0 in line(bottom, "beyond")[0]
    (text,) = legend(top)
    assert f"{fit.chi2:#.3g}/{fit.chi2_expected:#.3g}, $p$ = {fit.p_value:.2f}" in text


def test_start_values_and_given_axes(fit, plt):
    ax = plt.gca()
    assert fit.mc.plot.start(ax=ax) is ax
    ((t, y),) = curves(ax)
    assert_allclose(y, 2 * np.exp(-0.5 * t))
    assert ax.get_ylim()[0] < y.min()


def test_parameters_by_label_are_curves_that_reach_xlim():
    coords = {"x": ("row", [1.0, 2, 3, 1, 2, 4]), "g": ("row", list("uuuvvv"))}
    data = xf.gaussian(xr.DataArray([2.0, 3, 4, 6, 7, 9], coords, "row"), 0.1)
    fit = data.mc.fit("a + b*x", {"a": xr.DataArray([0.0, 0], {"g": ["u", "v"]}), "b": 0})
    ax = fit.mc.plot(residuals=False, xlim=(0, 5))
    assert legend(ax)[:2] == ["g = u", "g = v"]
    for (x, y), a in zip(curves(ax), (1, 5), strict=True):
        assert_allclose(y, a + x)
    assert {own.get_xdata()[0] for own in ax.lines if own.get_linestyle() == "--"} == {0}


def test_errors_in_x_count_in_the_residuals():
    x, y = xf.gaussian([1.0, 2, 3, 4], 0.2), xf.gaussian([2.1, 3.8, 6.3, 7.9], 0.1)
    fit = xr.Dataset({"x": x, "y": y}).mc.fit("b*x")
    top, bottom = fit.mc.plot()
    assert top.containers[0].has_xerr
    assert (line(bottom, "fitted")[1] ** 2).sum() == pytest.approx(float(fit.chi2))


def test_models_without_values_between_the_points(c, fit):
    wavy = c.mc.fit(MODEL + "*(1 + o*(-1)**t)", {"A": 1, "E": 0.4, "o": 0}, where="t >= 10")
    assert_allclose(curves(wavy.mc.plot()[0])[0], [range(10, 20), wavy.best_fit[10:]])

    def branching(t, A, E):
        return A * np.exp(-E * t) if E > 0 else A + 0 * t

    own = c.mc.fit(branching, {"A": 1, "E": 0.4}, where="t >= 10")
    assert_allclose(bars(own.mc.plot()[0].containers[-1])[1], own.best_fit)
    assert_allclose(curves(own.mc.plot(model=branching)[0]), curves(fit.mc.plot()[0]), 1e-6)


def test_joint_and_batched_fits_are_facets(c):
    data = xr.Dataset({"a_$1$": c, "<b>": 2 * c})
    where = c.t >= xr.DataArray([10, 12], {"t_min": [10, 12]})
    fit = data.mc.fit({"a_$1$": MODEL, "<b>": "B*exp(-E*t)"}, where=where)
    axes = fit.mc.plot(row="variable", col="t_min")
    assert axes.shape == (2, 2, 2) and axes[1, 1, 0].get_title() == "t_min = 12"
    ((t, y),), own = curves(axes[1, 1, 0]), fit.mc.params.sel(t_min=12).mc.value
    assert_allclose(y, float(own.B) * np.exp(-float(own.E) * t))
    assert {"a_$1$", "<b>"} <= set(rendered(axes[0, 0, 0].figure))


def test_reloaded_sliced_joined_and_failed(c, fit, scan, tmp_path):
    scan.to_netcdf(tmp_path / "scan.nc")
    loaded, expected = xr.load_dataset(tmp_path / "scan.nc"), curves(fit.mc.plot()[0])
    assert_allclose(curves(loaded.sel(t_min=10).mc.plot()[0]), expected)
    assert loaded.sel(t_min=10).mc.plot.effective_mass(c).get_title().endswith("t_min = 10")
    assert_allclose(bars(fit.sel(param="E").mc.plot()[0].containers[-1])[1], fit.best_fit)
    other = c.mc.fit(MODEL + " + B*exp(-F*t)", {"A": 1, "E": 0.4, "B": 0.5, "F": 1.2})
    failed = c.mc.fit(MODEL, where="t >= 19", on_failure="ignore")
    joined = xr.concat([fit, other, failed], "n", join="outer", coords="minimal", compat="override")
    axes = joined.mc.plot()
    assert_allclose(curves(axes[0, 0]), expected)
    assert curves(axes[1, 0])[0][1][0] == pytest.approx(float(other.best_fit[0]))
    assert legend(axes[2, 0])[0].startswith("failed")
    assert [ax.images[0].get_array().shape for ax in joined.mc.plot.corr()] == [(2, 2), (4, 4)]
    assert len(joined.mc.plot.chi2()) == len(joined.mc.plot.chi2_expected()) == 2
    assert len(joined.mc.plot.effective_mass(c)) == 3
    assert_allclose(
        bars(joined.mc.plot.scan(param="F")[0].containers[0])[1][1], other.value.sel(param="F")
    )


def test_a_file_shows_the_first_fits_of_a_long_batch(monkeypatch, scan):
    monkeypatch.setattr("xcorrfit._display.files._MOST_FACETS", 2)
    assert figure_of(scan).get_suptitle() == "2 of 6 fits"


def test_effective_mass(c, fit):
    ax, mean = fit.mc.plot.effective_mass(c), c.mean("time").values
    t, mass, error = bars(ax.containers[0])
    assert_allclose([t, mass], [range(10, 19), np.log(mean[10:-1] / mean[11:])])
    assert_allclose(error, c.mc.effective_mass().mc.error()[10:-1])
    assert_allclose(line(ax, "energy")[1], float(fit.value.sel(param="E")))
    with pytest.raises(xf.DataError, match="not the data that were fitted"):
        fit.mc.plot.effective_mass(2 * c)


def test_a_periodic_model_gets_the_periodic_mass():
    c = xf.simulate.correlator(n_t=24, periodic=True, rng=2)
    fit = c.mc.fit(xf.models.two_point(2, period=24), where="2 <= t <= 22")
    ax = fit.mc.plot.effective_mass(c)
    assert ax.get_ylabel() == "effective mass (cosh)"
    assert line(ax, "model")[1][2] > line(ax, "energy")[1][0] == fit.value.sel(param="E")


def test_scan(scan, fit):
    top, bottom = scan.mc.plot.scan(param="E")
    good, e = scan.p_value.values >= 0.01, scan.sel(param="E")
    assert_allclose(bars(top.containers[0]), np.array([e.t_min, e.value, e.error])[:, good])
    assert_allclose(bottom.containers[1].lines[0].get_ydata(), scan.p_value[~good])
    assert f"average {scan.mc.average('t_min').E.data}" in legend(top)
    weights = [segment[1, 1] for segment in bottom.collections[-1].get_segments()]
    assert_allclose(weights, scan.mc.aic_weights("t_min"))
    with pytest.raises(xf.DataError, match="needs a batch"):
        fit.mc.plot.scan()
    with pytest.raises(xf.DataError, match="Did you mean 'E'"):
        scan.mc.plot.scan(param="e")


def test_fits_of_different_data_are_not_averaged(c):
    fits = xr.concat([c, 2 * c], "k").mc.fit(MODEL, where="t >= 10")
    assert fits.mc.plot.scan(param="A")[0].get_legend() is None


def test_the_distribution_of_chi2(fit):
    known = xf.gaussian([1.0, 2, 3, 2, 1, 2], 1).mc.fit("m")
    ax = known.mc.plot.chi2()
    x, density = line(ax, "density")
    assert_allclose(density, stats.chi2.pdf(x, 5), atol=1e-4)
    assert line(ax, "observed")[0][0] == known.chi2
    x, density = line(fit.mc.plot.chi2(), "density")
    tail = density[x > float(fit.chi2)].sum() * (x[1] - x[0])
    assert tail == pytest.approx(float(fit.p_value), abs=0.02)
    with pytest.raises(xf.DataError, match="no window"):
        known.mc.plot.chi2_expected()


def test_the_expected_chi2_against_its_window(fit):
    ax = fit.mc.plot.chi2_expected()
    assert_allclose(line(ax, "scan"), [fit.scan_window[0], fit.scan_trace[0]])
    expected = [fit.source_window[0], fit.chi2_expected, fit.chi2_expected_error]
    assert_allclose(np.ravel(bars(ax.containers[0])), expected)


@pytest.mark.parametrize(
    "scheme", [xf.resampling.Bootstrap(200, 40, rng=1), xf.resampling.Jackknife(40)]
)
def test_histograms_have_the_width_of_the_error(c, scheme):
    fit = c.mc.fit(MODEL, where="t >= 10", resample=scheme)
    heights, edges, _ = fit.mc.plot.resampled("E", bins=100).patches[0].get_data()
    width = stats.rv_histogram((heights, edges), density=True).std()
    assert width == pytest.approx(float(fit.resampled_error.sel(param="E")), rel=0.02)


@pytest.mark.parametrize(
    "weights", [xf.weights.SVDCut(drop=3), xf.weights.SVDCut(ratio=np.float64(0.02), of="corr")]
)
def test_the_spectrum_shows_the_cut_of_the_fit(c, weights):
    fit = c.mc.fit(MODEL, where="t >= 10", weights=weights, calibrate=False)
    kept, dropped = (bars(own)[1] for own in fit.mc.plot.eigenvalues(c).containers)
    matrix = getattr(c.sel(t=slice(10, None)).mc, weights.of)("t")
    assert_allclose(np.r_[kept, dropped], np.linalg.eigvalsh(matrix)[::-1])
    assert len(kept) == fit.modes_kept
    with pytest.raises(xf.DataError, match="Pass the data"):
        fit.mc.plot.eigenvalues()


def test_shifted_predictions(shifted_data, fit):
    own = shifted_data.mc.fit("a*x + 1")
    top, bottom = own.mc.plot.shifted(ratio=True)
    assert_allclose(line(top, "shifted")[1], own.shifted_fit / own.best_fit)
    assert_allclose(line(bottom, "fitted")[1], (own.data - own.shifted_fit) / 0.1)
    assert_allclose(
        bars(own.mc.plot.nuisance().containers[0])[1:], [own.nuisance, own.nuisance_error]
    )
    compared = shifted_data.mc.compare(1 + shifted_data.x)
    top, _ = compared.mc.plot.shifted(shifted_data)
    assert_allclose(line(top, "prediction")[1], 1 + shifted_data.x)
    assert_allclose(line(top, "shifted")[1], compared.shifted_theory)
    with pytest.raises(xf.DataError, match="correlated systematics"):
        fit.mc.plot.shifted()


def test_a_fit_without_degrees_of_freedom_shows_no_ratio():
    data = xf.gaussian(xr.DataArray([1.0, 3.0], {"x": [0.0, 1.0]}), 1)
    assert legend(data.mc.fit("a + b*x").mc.plot()[0]) == ["no degrees of freedom"]
    with pytest.warns(xf.FitWarning, match="bound"):
        held = data.mc.fit("a + b*x", bounds={"b": (None, 0)})
    assert legend(held.mc.plot()[0]) == [r"$\chi^2$ = 2.00, no degrees of freedom"]
