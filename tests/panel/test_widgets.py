"""The widgets, driven from Python, and what the plots draw."""

import sys

import numpy as np
import pytest
import xarray as xr
from panel.driving import MODEL, WHERE, assert_same_fit, edit, executed, opened

import xcorrfit as xf
from xcorrfit._display.panel import pictures


@pytest.fixture
def panel(data, monkeypatch):
    """Its image names what would be drawn, which is much quicker than to draw it."""

    def named(session):
        return f"{session.setup.plot} of {session.setup.where}".encode() if session.call else b""

    monkeypatch.setattr(pictures, "png_of", named)
    return data.mc.explore(MODEL, where=WHERE, bin_size=20)


def shown(view):
    cells = [label.value for label in view.table.results.values()]
    return "".join([view.report.value, view.code.value, *cells]), bytes(view.image.value)


def legend(figure):
    return [text.get_text() for text in figure.axes[0].get_legend().get_texts()]


def test_everything_follows_an_edit(panel, data):
    view = panel._view
    view.fields["where"].value = "t >= 14"
    view.table.cells["E", "priors"].value = "0.41(1)"
    wanted = data.mc.bin(20).mc.fit(MODEL, where="t >= 14", priors={"E": "0.41(1)"})
    assert_same_fit(panel.result, wanted)
    assert_same_fit(executed(panel.code, data=data), wanted)
    assert f"p = {float(wanted.p_value):.2f}" in view.quality.value
    assert str(wanted.mc.params.E.data) in view.table.results["E", "error"].value
    assert view.report.value == wanted.mc.report()._repr_html_()
    assert bytes(view.image.value) == b"fit of t >= 14"
    view.fields["plot"].value = "effective mass"
    assert bytes(view.image.value) == b"effective mass of t >= 14"


def test_a_bad_entry_is_marked_and_clears_the_result(panel):
    view = panel._view
    cell = view.table.cells["E", "p0"]
    cell.value = "<script>a_$1"
    assert "Start value of E: &#x27;&lt;script&gt;a_$1&#x27; is not" in view.messages.value
    assert "xcorrfit-bad" in cell._dom_classes
    assert shown(view) == ("", b"")
    assert "No result" in view.quality.value
    for name in ("result", "code"):
        with pytest.raises(xf.XcorrfitError, match="Start value of E"):
            getattr(panel, name)
    cell.value = ""
    assert view.messages.value == ""
    assert "xcorrfit-bad" not in cell._dom_classes
    assert panel.result.converged


def test_without_following_an_edit_waits_for_the_button(panel):
    view = panel._view
    view.follow.value = False
    view.fields["where"].value = "t >= 14"
    assert shown(view)[0] == ""
    with pytest.raises(xf.XcorrfitError, match="Press Fit"):
        _ = panel.result
    view.buttons["Fit"].click()
    assert panel.result.n_points == 18


def test_the_buttons_copy_resample_save_and_open(panel, tmp_path):
    view = panel._view
    view.buttons["Results → start"].click()
    assert float(view.table.cells["E", "p0"].value) == pytest.approx(0.4, abs=0.01)
    view.buttons["Results → priors"].click()
    assert view.table.cells["E", "priors"].value.endswith("± 0.4")
    view.fields["resamples"].value = "many"
    view.buttons["Resample"].click()
    assert "Resamples: &#x27;many&#x27;" in view.messages.value
    view.fields["resamples"].value = "40"
    view.buttons["Resample"].click()
    assert panel.result.sizes["sample"] == view.progress.value == view.progress.max == 40
    assert view.table.results["E", "resampled_error"] in view.table.box.children
    view.path.value = str(tmp_path / "setup.json")
    view.buttons["Open"].click()
    assert "No such file" in view.messages.value
    view.buttons["Save"].click()
    view.fields["model"].value = "B*exp(-m*t)"
    assert view.fields["plot"].value == "fit"
    view.buttons["Open"].click()
    assert view.fields["model"].value == MODEL
    assert panel.result.param.values.tolist() == ["A", "E"]


def test_warnings_show_in_the_panel(panel):
    panel._view.table.cells["E", "bounds"].value = "0.5:1"
    assert "Warning: The minimum lies on the bound" in panel._view.messages.value


def test_changing_the_result_does_not_change_the_panel(panel):
    panel.result["value"].values[:] = 0
    assert panel.result.value.all()


def test_names_are_escaped_everywhere(data):
    name = "<script>a_$1"
    panel = data.rename(name).mc.explore(f"`{name}A`*exp(-E*t)", where=WHERE)
    view = panel._view
    for widget in (view.title, view.report, view.code, view.table.box.children[6]):
        assert "&lt;script&gt;a_$1" in widget.value
        assert "<script>" not in widget.value
        assert "mathjax_ignore" in widget.value
    assert bytes(view.image.value).startswith(b"\x89PNG")
    assert pictures.figure_of(panel._session).axes[0].get_ylabel() == name
    assert "application/vnd.jupyter.widget-view+json" in panel._repr_mimebundle_()


def test_a_batch_shows_its_count_and_its_scan(data):
    t_min = xr.DataArray([10, 12, 14], {"t_min": [10, 12, 14]})
    view = data.mc.explore(MODEL, where=data.t >= t_min)._view
    assert "3 fits: 0 failed" in view.quality.value
    view.fields["plot"].value = "scan"
    assert (view.messages.value, view.plot_messages.value) == ("", "")
    assert bytes(view.image.value).startswith(b"\x89PNG")


@pytest.mark.parametrize("kind", [kind for kind in pictures.PLOTS if kind != "scan"])
def test_each_plot_draws(data, kind):
    session = opened(data, bin_size=20 if kind == "resamples" else 1)
    session.choose(plot=kind, resamples="30", scale="linear")
    if kind == "resamples":
        with pytest.raises(xf.DataError, match="Press Resample"):
            pictures.figure_of(session)
        session.resample(lambda *_: None)
    ax = pictures.figure_of(session).axes[0]
    assert ax.has_data()
    assert ax.get_yscale() == "linear" or kind not in pictures.SCALED


def test_decaying_data_are_drawn_on_a_log_scale_without_a_model(data):
    session = edit(opened(data), model="", plot="data")
    assert pictures.figure_of(session).axes[0].get_yscale() == "log"


@pytest.mark.parametrize("options", ["", "max_iterations=1"])
def test_the_start_values_are_drawn_with_their_chi2_even_if_the_fit_fails(data, options):
    session = edit(opened(data, p0={"A": 1, "E": 0.405}), options=options, plot="start values")
    assert (session.fit is None) == bool(options)
    pulls = (data.mc.value - np.exp(-0.405 * data.t)) / data.mc.error()
    chi2 = float((pulls.sel(t=slice(10, 24)) ** 2).sum())
    text = legend(pictures.figure_of(session))[-1]
    assert float(text.split(" = ")[1].split("/")[0]) == pytest.approx(chi2, rel=5e-3)


@pytest.mark.parametrize("module", ["ipywidgets", "matplotlib"])
def test_a_missing_extra_says_how_to_install_it(data, monkeypatch, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ModuleNotFoundError, match=rf"needs {module}.*xcorrfit\[notebook\]"):
        data.mc.explore(MODEL)
