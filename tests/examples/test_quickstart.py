import runpy
import sys
from pathlib import Path

import xarray as xr

SCRIPT = Path(__file__).parents[2] / "examples" / "quickstart.py"


def run(monkeypatch, tmp_path, *arguments):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["quickstart.py", *map(str, arguments)])
    runpy.run_path(str(SCRIPT), run_name="__main__")
    return xr.load_dataset(tmp_path / "fit.nc").sel(param="E")


def test_simulated_data(monkeypatch, tmp_path, capsys):
    fit = run(monkeypatch, tmp_path)
    assert abs(fit.value - 0.4) < 2 * fit.error < 0.01
    assert "p-value" in capsys.readouterr().out


def test_a_real_correlator(monkeypatch, tmp_path, reference):
    fit = run(monkeypatch, tmp_path, reference / "data" / "etas.data")
    assert abs(fit.value - 0.41623) < 2 * fit.error < 0.0005
    assert fit.p_value > 0.05
