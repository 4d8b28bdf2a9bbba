"""What the plots of samples and observables draw."""

import numpy as np
import pytest
import xarray as xr
from display.drawn import bars, legend, line, rendered
from numpy.testing import assert_allclose

import xcorrfit as xf

pytestmark = pytest.mark.usefixtures("plt")


@pytest.fixture
def cube():
    coords = {"a": ["p", "q"], "x": [1.0, 2.0, 4.0, 8.0], "b": [10, 20, 30]}
    return xf.gaussian(xr.DataArray(np.arange(24.0).reshape(2, 4, 3), coords, name="y"), 0.5)


def test_samples_with_their_settings_and_attributes(c):
    data = c.assign_attrs(long_name="pion", units="GeV")
    data = data.assign_coords(t=data.t.assign_attrs(units="fm"))
    ax = data.mc.plot(S=0, yscale="log")
    assert_allclose(
        bars(ax.containers[0]), [c.t, c.mean("time"), c.std("time", ddof=1) / 1000**0.5]
    )
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_yscale()) == ("t [fm]", "pion [GeV]", "log")


def test_hue_col_and_row(cube):
    axes = cube.mc.plot(hue="a", col="b", sharey=True)
    assert [ax.get_title() for ax in axes] == ["b = 10", "b = 20", "b = 30"]
    assert legend(axes[0]) == ["a = p", "a = q"]
    assert_allclose(bars(axes[2].containers[1])[1], cube.mc.value.sel(a="q", b=30))
    assert len({ax.get_ylim() for ax in axes}) == 1
    axes = cube.mc.plot(x="b", row="a", col="x")
    assert axes.shape == (2, 4) and axes[1, 2].get_title() == "a = q, x = 4"
    assert_allclose(bars(axes[1, 2].containers[0])[1], cube.mc.value.sel(a="q", x=4))
    assert cube.mc.plot(col="b", col_wrap=2)[1, 1] is None


def test_axes_are_shared_as_in_xarray_and_nothing_global_changes(cube, plt):
    before = dict(plt.rcParams)
    ax = cube.sel(a="p", b=10).mc.plot(label="first")
    assert cube.sel(a="q", b=10).mc.plot(label="second") is ax
    assert legend(ax) == ["first", "second"]
    assert len({own.lines[0].get_color() for own in ax.containers}) == 2
    figure = plt.Figure()
    assert cube.mc.plot(fig=figure)[0].figure is figure and len(plt.get_fignums()) == 1
    assert dict(plt.rcParams) == before


def test_datasets_complex_data_and_errors_in_x(cube):
    y = cube.sel(a="p", b=10, drop=True)
    ds = xr.Dataset({"u": y, "v": 2 * y, "plain": y.x * 3})
    assert [ax.get_ylabel() for ax in ds.mc.plot()] == ["u", "v"]
    assert legend(ds.mc.plot(hue="variable", figsize=(4, 3))) == ["u", "v"]
    (drawn,) = ds.mc.plot(x="v", figsize=(4, 3)).containers
    assert_allclose([np.ptp(s[:, 0]) / 2 for s in drawn.lines[2][0].get_segments()], 1)
    ax = (y * (1 + 3j)).mc.plot(figsize=(4, 3))
    assert legend(ax) == ["part = real", "part = imag"]
    assert_allclose(bars(ax.containers[1])[1:], [3 * y.mc.value, np.full(4, 1.5)])
    ax = ds.isel(x=1, drop=True).mc.plot(figsize=(4, 3))
    assert [label.get_text() for label in ax.get_xticklabels()] == ["u", "v"]


def test_labels_appear_as_typed():
    labels = ["<script>", "a_$1", r"$\nonsense{$", r"_\$x$y$"]
    value = xr.DataArray(np.ones((4, 4)), {"_h": labels, "$k$": labels}, name="$a_$1")
    shown = rendered(xf.gaussian(value, 1).mc.plot(hue="_h").figure)
    assert {*labels, *(f"_h = {own}" for own in labels), "$a_$1", "$k$"} <= set(shown)


@pytest.mark.parametrize(
    ("name", "typed"), [(r"$m_\pi$", False), ("a_$1 + b_$2", True), (r"$\nonsense$", True)]
)
def test_a_long_name_may_hold_a_formula(name, typed):
    ax = xf.gaussian([1, 2], 1).assign_attrs(long_name=name).mc.plot()
    assert (name in rendered(ax.figure)) == typed


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"hue": "aa"}, xf.DataError, "Did you mean 'a'"),
        ({"x": "xx"}, xf.DataError, "Did you mean 'x'"),
        ({"hue": "a", "col": "a"}, xf.DataError, "different dimensions"),
        ({"colour": "red"}, TypeError, "Did you mean 'color'"),
        ({"col": "a", "col_wrap": 0}, xf.DataError, "col_wrap"),
    ],
)
def test_bad_keywords_open_no_figure(cube, plt, options, error, message):
    with pytest.raises(error, match=message):
        cube.mc.plot(**options)
    assert not plt.get_fignums()


def test_what_cannot_be_drawn(cube, plt):
    with pytest.raises(xf.DataError, match="1 axes, but there are 2 facets"):
        cube.mc.plot(ax=plt.gca())
    with pytest.raises(xf.DataError, match="no errors"):
        cube.mc.value.mc.plot()
    with pytest.raises(xf.DataError, match=r"\.mc\.plot\.budget\(\)"):
        cube.mc.budget().mc.plot()
    with pytest.raises(xf.DataError, match="no Monte Carlo chain"):
        cube.mc.plot.autocorrelation()
    with pytest.raises(xf.LimitError, match="100 facets"):
        xf.gaussian(np.ones((100, 2)), 1).mc.plot(col="dim_0")


def test_the_history_is_the_samples_of_each_replica():
    chain = xf.simulate.chain([300, 200], tau=2, mean=5, rng=1)
    ax = chain.mc.plot.history()
    for own, replica in zip(ax.get_legend_handles_labels()[0], chain.replica, strict=True):
        samples = chain.sel(replica=replica).dropna("time")
        assert_allclose(own.get_data(), [samples.time, samples])
    assert_allclose(ax.lines[-1].get_ydata(), float(chain.mean()))


def test_rho_with_its_window_and_tail():
    chain = xf.simulate.chain(20_000, tau=3, rng=1)
    ax, found = chain.mc.plot.autocorrelation(tau_exp=8, max_lag=30), chain.mc.summary(tau_exp=8)
    lag, rho, error = bars(ax.containers[0])
    assert (abs(rho - np.exp(-lag / 3)) <= 4 * error).all() and len(lag) == 31
    window = int(found.window)
    assert line(ax, "window")[0][0] == window
    x, tail = line(ax, "tail")
    assert_allclose(tail, abs(rho[window + 1]) * np.exp((window + 1 - x) / 8))
    ax = chain.mc.plot.tau_int(tau_exp=8, max_lag=30)
    assert_allclose(bars(ax.containers[0])[1], np.cumsum(rho) - 0.5)
    assert_allclose(ax.lines[-1].get_ydata(), float(found.tau_int))


def test_a_chain_is_chosen_by_its_ensemble():
    a, b = (xf.simulate.chain(4000, tau=t, ensemble=e, rng=1) for t, e in ((1, "A"), (5, "B")))
    total = a.mc.mean() + b.mc.mean()
    assert total.mc.plot.tau_int().get_title().endswith("source = B")
    ax = total.mc.plot.autocorrelation(ensemble="A")
    assert line(ax, "window")[0][0] == a.mc.summary().window


def test_budgets():
    a, b = xf.gaussian("0(3)", name="a"), xf.gaussian("0(4)", name="b")
    ax = (a + b).mc.plot.budget()
    assert [label.get_text() for label in ax.get_yticklabels()] == ["b", "a"]
    assert_allclose([bar.get_width() for bar in ax.patches], [64, 36])
    ax = (a * xr.DataArray([0, 1], dims="x") + b).mc.plot.budget()
    assert_allclose([bar.get_y() + bar.get_height() for bar in ax.patches], [100, 64, 100, 100])
    ax = sum(xf.gaussian("0(1)", name=f"s{i}") for i in range(20)).mc.plot.budget()
    assert ax.get_yticklabels()[-1].get_text() == "11 others"
    assert ax.patches[-1].get_width() == pytest.approx(55)


def test_correlations_and_their_spectrum():
    data = xf.gaussian([1, 2], cov=[[4, 3.6], [3.6, 4]])
    ax = data.mc.plot.corr()
    assert_allclose(ax.images[0].get_array(), [[1, 0.9], [0.9, 1]])
    assert ax.images[0].get_clim() == (-1, 1)
    ax = data.mc.plot.eigenvalues(weights=xf.weights.SVDFloor(0.1))
    assert_allclose([bars(own)[1] for own in ax.containers], [[1.9], [0.1]])
    assert_allclose(line(ax, "cut")[1], 0.19)
    assert legend(ax) == ["1 raised", "floor"]
    assert_allclose(bars(data.mc.plot.eigenvalues(of="cov").containers[0])[1], [7.6, 0.4])


@pytest.mark.parametrize("keyword", ["title", "xlabel", "ylabel", "label"])
def test_the_text_of_a_keyword_is_matplotlibs(cube, plt, keyword):
    for text, shown in (("$m_x$", False), (r"\$m_x\$", True), ("m_x in $", True)):
        figure = cube.sel(a="p", b=10).mc.plot(ax=plt.subplots()[1], **{keyword: text}).figure
        assert (text.replace("\\", "") in rendered(figure)) == shown


def test_a_label_does_not_change_the_names_beside_it(cube):
    cube = cube.sel(b=10).assign_coords(a=["$1", "$2"])
    assert "in $, a = $1" in rendered(cube.mc.plot(label="in $").figure)
    assert r"$\pi$, a = \$1" in legend(cube.mc.plot(label=r"$\pi$"))


def test_an_effective_mass_is_not_labelled_as_its_correlator():
    mass = xf.simulate.correlator(rng=1).rename("pion").mc.effective_mass()
    assert mass.mc.plot().get_ylabel() == "effective mass of pion"
