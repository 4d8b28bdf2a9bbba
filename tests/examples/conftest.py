import importlib
import sys
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def script():
    """Import an example by its name. As in a run from the shell, it finds its neighbours."""

    def imported(name):
        with pytest.MonkeyPatch.context() as patch:
            patch.syspath_prepend(Path(__file__).parents[2] / "examples")
            return importlib.import_module(name)

    return imported


@pytest.fixture
def no_matplotlib(monkeypatch):
    for name in ("matplotlib", "matplotlib.pyplot"):
        monkeypatch.setitem(sys.modules, name, None)


@pytest.fixture
def drawn(tmp_path, monkeypatch):
    """Call a script's `main` with --figure, and return the figure that it saved."""
    pytest.importorskip("matplotlib").use("Agg")
    from matplotlib.figure import Figure

    save, saved = Figure.savefig, []

    def quickly(figure, path, **options):
        figure.set_layout_engine("none")
        save(figure, path, **options | {"dpi": 50})
        saved.append(figure)

    def run(main, *arguments):
        path = tmp_path / f"{len(saved)}.png"
        main([*arguments, "--figure", str(path)])
        assert path.read_bytes().startswith(b"\x89PNG")
        return saved[-1]

    monkeypatch.setattr(Figure, "savefig", quickly)
    return run
