"""Whole scripts, each in a process of its own."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from measuring import Line, agree, duration, peer, race, ratio, reference, verdict


def _run(package: str, **variables: str) -> subprocess.CompletedProcess[str]:
    script = Path(__file__).with_name(f"etas_{package}.py")
    environment = os.environ | variables | {"PYTHONDONTWRITEBYTECODE": ""}
    command = [sys.executable, str(script), str(reference("etas.data"))]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise AssertionError(f"{script.name} failed: {done.stderr}")
    return done


def script() -> Iterator[Line]:
    peer("pyerrors")
    times, runs = race(lambda: _run("xcorrfit"), lambda: _run("pyerrors"), seconds=1, rounds=5)
    ours, theirs = ([float(word) for word in run.stdout.split()] for run in runs)
    agree("The energies", ours[0], theirs[0], within=0.01 * theirs[1])
    agree("The errors and χ²", ours[1:3], theirs[1:3], rtol=1e-3)
    yield ratio("A script that imports, reads `etas.data` and fits", "pyerrors", times, 1, 2)


def first_run() -> Iterator[Line]:
    warm = _run("xcorrfit")  # leaves the bytecode that an installer would
    with tempfile.TemporaryDirectory() as empty:
        start = time.perf_counter()
        cold = _run("xcorrfit", NUMBA_CACHE_DIR=empty)
        seconds = time.perf_counter() - start
    agree("The first and later runs", cold.stdout.split(), warm.stdout.split(), rtol=1e-6)
    if len(cold.stderr.splitlines()) != 1:
        raise AssertionError(f"The first run should give a notice of one line: {cold.stderr!r}")
    cells = ("Its first run after installing", duration(seconds), "", "", "30 s", "10 s")
    yield Line((*cells, verdict(seconds <= 30, seconds <= 10)), seconds <= 30)
