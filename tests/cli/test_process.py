import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import xcorrfit as xf
from xcorrfit._cli import summary

DOCS = Path(__file__).resolve().parents[2] / "docs"
COMMANDS = ("summary", "fit", "mbf", "convert")


def failing(error):
    def run(args):
        raise error

    return run


def test_version_and_usage(run):
    assert run("--version") == (0, f"xcorrfit {xf.__version__}\n", "")
    assert all(command in run("--help").out for command in COMMANDS)
    assert "a command is needed" in run.error("", status=2)
    assert "invalid choice" in run.error("sum", status=2)
    assert "--vers" in run.error("--vers", status=2)


@pytest.mark.parametrize("command", COMMANDS)
def test_every_flag_is_documented(run, command):
    status, out, _ = run(f"{command} --help")
    page = (DOCS / "cli.md").read_text()
    flags = set(re.findall(r"(?<![\w-])--\w[\w-]*", out))
    assert status == 0
    assert "--json" in flags
    assert [flag for flag in flags if not re.search(rf"`{flag}[` ]", page)] == []


def test_an_interrupt(run, monkeypatch):
    monkeypatch.setattr(summary, "run", failing(KeyboardInterrupt()))
    assert run("summary x") == (130, "", "xcorrfit: error: interrupted.\n")


def test_a_bug_shows_its_traceback_only_on_request(run, monkeypatch):
    monkeypatch.setattr(summary, "run", failing(KeyError("x")))
    status, _, err = run("summary x")
    assert (status, err.count("\n")) == (1, 1)
    assert "unexpected KeyError" in err
    assert "Traceback" in run("summary x --traceback").err


def test_a_missing_extra_is_found_before_the_fit(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "xcorrfit[plot]" in run.error("fit absent.nc --model c --plot fit.pdf")


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX pipes")
def test_python_m_ends_quietly_on_a_closed_pipe(tmp_path):
    (tmp_path / "x.csv").write_text("y,dy\n1,0.1\n")
    reader, writer = os.pipe()
    os.close(reader)
    line = [sys.executable, "-m", "xcorrfit", "summary", tmp_path / "x.csv", "--error", "y=dy"]
    buffered = {key: value for key, value in os.environ.items() if key != "PYTHONUNBUFFERED"}
    with os.fdopen(writer) as pipe:
        done = subprocess.run(line, stdout=pipe, stderr=subprocess.PIPE, env=buffered)
    assert (done.returncode, done.stderr) == (141, b"")


@pytest.mark.parametrize("page", ["cli.md", "qmbf.md"])
def test_the_commands_of_the_manual(run, page):
    """Each command succeeds, and prints what the page shows; "..." stands for anything."""
    pytest.importorskip("matplotlib")
    namespace, commands = {}, 0
    for kind, block in re.findall(r"```(\w+)\n(.*?)```", (DOCS / page).read_text(), re.DOTALL):
        if kind == "python":
            exec(block, namespace)
        for example in block.replace("\\\n", "").split("$ ")[1:] if kind == "console" else ():
            line, _, shown = example.partition("\n")
            program, *words = shlex.split(line)
            status, out, err = run("", *words)
            assert (program, status) == ("xcorrfit", int("xcorrfit: error" in shown)), err
            pattern = ".*".join(map(re.escape, shown.strip().split("...")))
            assert not shown.strip() or re.fullmatch(pattern, (err + out).strip(), re.DOTALL), out
            commands += 1
    assert commands
