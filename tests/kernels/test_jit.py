"""The cache of compiled code, tried on a tiny kernel in processes of its own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from xcorrfit._kernels import jit

CALL = "from outer import f; print(f(3), sum(f.stats.cache_hits.values()))"


@pytest.fixture
def start(tmp_path, tmp_path_factory):
    """Starts Python beside a kernel whose callee reads a constant from a third file."""
    shutil.copy(jit.__file__, tmp_path)
    (tmp_path / "factor.py").write_text("FACTOR = 2\n")
    (tmp_path / "inner.py").write_text(
        "import factor, jit\n@jit.subroutine\ndef g(x): return factor.FACTOR * x\n"
    )
    (tmp_path / "outer.py").write_text(
        "from inner import g\nfrom jit import kernel\n@kernel\ndef f(x): return g(x) + 1\n"
    )
    inherited = {name: value for name, value in os.environ.items() if "NUMBA" not in name}
    bytecode = tmp_path_factory.getbasetemp() / "bytecode"
    inherited |= {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(bytecode)}

    def start(code, **environment):
        command, environment = [sys.executable, "-c", code], inherited | environment
        return subprocess.Popen(
            command, cwd=tmp_path, env=environment, stdout=subprocess.PIPE, text=True
        )

    return start


def output(process):
    text = process.communicate(timeout=300)[0]
    assert process.returncode == 0
    return text.strip()


def test_processes_share_a_cache_that_follows_imported_files(start, tmp_path):
    crowd = [start(CALL) for _ in range(3)]
    assert [output(process).split()[0] for process in crowd] == ["7"] * 3
    (tmp_path / "unrelated.py").write_text("")
    assert output(start(CALL)) == "7 1"
    (tmp_path / "factor.py").write_text("FACTOR = 50\n")
    assert output(start(CALL)) == "151 0"


def test_without_a_writable_place_nothing_is_cached(start, tmp_path):
    # A file in the place of each folder stops also a user who may write anywhere.
    blocked = tmp_path / "__pycache__"
    blocked.write_text("")
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"], str(blocked))
    assert output(start(CALL, **homes)) == "7 0"
    assert not list(tmp_path.rglob("*.nbi"))


def test_the_solver_depends_on_all_files_compiled_into_it():
    imported = {file.stem for file in jit._source(Path(jit.__file__).with_name("solver.py"))[1]}
    assert imported == {"interpreter", "jit", "vectors", "views"}


def test_import_compiles_and_loads_nothing(start):
    code = (
        "import gc, numba, xcorrfit\n"
        "kernels = [x for x in gc.get_objects() if type(x) is numba.core.registry.CPUDispatcher]\n"
        "print(len(kernels) > 0, any(kernel.signatures for kernel in kernels))"
    )
    assert output(start(code, PYTHONPATH=str(Path(jit.__file__).parents[2]))) == "True False"
