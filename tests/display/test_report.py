"""Reports as text, as HTML and as files."""

import base64
import re
import sys

import numpy as np
import pytest
import xarray as xr

import xcorrfit as xf
from xcorrfit._display import save_figure, save_page

MODEL = "A*exp(-E*t)"


def rows(report):
    cells = (re.split(r"\s{2,}", line) for line in str(report).splitlines())
    return {first: rest for first, *rest in cells}


def test_a_mean_of_two_points_by_hand():
    found = rows(xf.gaussian([1.0, 2.0], 0.5).mc.fit("m").mc.report())
    assert found["m"] == ["1.50(35)"]
    assert (found["χ²"], found["expected χ²"], found["dof"]) == (["2.00"], ["1"], ["1"])
    assert found["p-value"] == ["0.16"]
    assert not {"naive p-value", "error inflation"} & found.keys()


def test_text_is_aligned_and_html_holds_the_same_cells(fit):
    report = fit.mc.report()
    assert str(report) == repr(report)
    lines = {line.split()[0]: line for line in str(report).splitlines() if line}
    value = str(fit.mc.params.E.data)
    assert lines["E"].index(value) == lines["parameter"].index("value")
    assert f"<td>E</td><td>{value}</td>" in report._repr_html_()
    assert rows(report)["points"] == ["10 of 20 (t = 10 to 19)"]
    assert "naive p-value" in rows(report)


def test_priors_fixed_values_and_resamples(c):
    fit = c.mc.fit(
        MODEL + " + B*exp(-F*t)",
        priors={"B": "0.5(5)", "log(E)": (-1, 2)},
        fixed={"F": xf.gaussian("1.20(3)")},
        resample=xf.resampling.Bootstrap(20, 40, rng=1),
    )
    found = rows(fit.mc.report())
    assert found["B"][1] == "0.50(50)"
    assert found["log(E)"] == ["-1.0(2.0)"]
    assert found["F"] == ["1.200(30) (fixed)"]
    error = float(xf.gaussian(found["E"][1]).mc.error())
    assert error == pytest.approx(float(fit.resampled_error.sel(param="E")), rel=0.05)


def test_noisy_weights_show_their_inflation(c):
    fit = c.mc.fit(MODEL, where="t >= 8", weights="correlated")
    assert rows(fit.mc.report())["error inflation"][0].startswith(f"{fit.error_inflation:.2f}")


def test_warnings_and_failures_in_words(c):
    with pytest.warns(xf.DegenerateParametersWarning):
        fit = c.mc.fit("A*B*exp(-E*t)", {"A": 1, "B": 1, "E": 0.4}, where="t >= 10")
    assert "Warning: The data do not determine 'A', 'B' separately" in str(fit.mc.report())
    failed = c.mc.fit(MODEL, where="t >= 19", on_failure="ignore")
    assert "Warning: The fit failed." in str(failed.mc.report())
    assert "χ²" not in rows(failed.mc.report())


def test_a_long_batch_is_abridged_but_not_its_warnings(scan):
    whole = rows(scan.mc.report())
    assert str(scan.mc.params.E.sel(t_min=8).data) in whole["8"]
    assert whole["2"][-1] == "[1]"
    report = scan.isel(t_min=[4, 0, 3, 5]).mc.report(max_rows=2)
    assert {"10", "...", "12"} <= rows(report).keys() and "2" not in rows(report)
    assert "[1] For t_min = 2: The p-value is below 0.01" in str(report)
    with pytest.raises(xf.DataError, match="max_rows"):
        scan.mc.report(max_rows=0)


def test_reloaded_sliced_and_joined(c, fit, scan, tmp_path):
    scan.to_netcdf(tmp_path / "scan.nc")
    loaded = xr.load_dataset(tmp_path / "scan.nc")
    assert str(loaded.mc.report()) == str(scan.mc.report())
    assert str(loaded.sel(t_min=10).mc.report()).startswith("Fit of correlator at t_min = 10")
    assert "A" not in rows(fit.sel(param="E").mc.report())
    other = c.mc.fit(MODEL + " + B*exp(-F*t)", {"A": 1, "E": 0.4, "B": 0.5, "F": 1.2})
    found = rows(xr.concat([fit, other], "n", join="outer").mc.report())
    assert found["n"][:6] == ["model", "points", "A", "E", "B", "F"]
    assert found["0"][0] == MODEL and str(other.mc.params.F.data) in found["1"]


def test_only_fits_have_reports(c):
    with pytest.raises(xf.DataError, match=r"\.mc\.fit returns"):
        c.mc.report()


def test_observables_in_the_html_of_xarray():
    x = xf.gaussian(np.full(10**6, 0.41623), 0.00012).rename("x")
    for obj in (x, x[0], x[:3].to_dataset()):
        assert "0.41623(12)" in obj._repr_html_() and "0.41623(12)" in repr(obj)


def test_a_page_is_escaped_and_self_contained(c, plt, tmp_path):
    fit = c.rename("<script>").assign_coords(tag="a_$1 <b>").mc.fit(MODEL, where="t >= 10")
    save_page(fit, tmp_path / "fit.html", extra="1 < 2 & <script>")
    page = (tmp_path / "fit.html").read_text(encoding="utf-8")
    assert "<script" not in page and "<b>" not in page and "http:" not in page
    assert "Fit of &lt;script&gt; at tag = a_$1 &lt;b&gt;" in page
    assert "<pre>1 &lt; 2 &amp; &lt;script&gt;</pre>" in page
    assert b"<svg" in base64.b64decode(re.search('base64,([^"]+)', page)[1])
    assert not plt.get_fignums()


def test_a_figure_is_written_whole_or_not_at_all(fit, plt, tmp_path, monkeypatch):
    path = tmp_path / "fit.png"
    save_figure(fit, path)
    assert (before := path.read_bytes()).startswith(b"\x89PNG") and not plt.get_fignums()
    with pytest.raises(xf.FileFormatError, match="Did you mean 'pdf'"):
        save_figure(fit, tmp_path / "fit.pdff")

    def fail(self, target, **options):
        target.write_bytes(b"half")
        raise OSError("full")

    monkeypatch.setattr(plt.Figure, "savefig", fail)
    with pytest.raises(OSError, match="full"):
        save_figure(fit, path)
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == before


def test_without_matplotlib(fit, monkeypatch):
    for name in {"matplotlib", *(name for name in sys.modules if name.startswith("matplotlib."))}:
        monkeypatch.setitem(sys.modules, name, None)
    assert str(fit.mc.report()).startswith("Fit of correlator")
    with pytest.raises(ModuleNotFoundError, match=r"pip install 'xcorrfit\[plot\]'"):
        fit.mc.plot()


def test_systematic_shifts_are_a_part_of_the_correlated_chi2_only():
    values = xr.DataArray([1.0, -1.0], dims="x")
    data = xf.gaussian(values, error=1, additive={"tilt": [1, -1]})
    # The shift is 2/3, and leaves the pulls ±1/3.
    correlated = data.mc.fit("c", weights="correlated")
    assert rows(correlated.mc.report())["χ²"] == ["0.667, of which 0.444 from systematic shifts"]
    assert rows(data.mc.fit("c").mc.report())["χ²"] == ["1.00"]
