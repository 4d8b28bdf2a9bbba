"""Clocks, memory gauges and the lines of the benchmark's tables."""

from __future__ import annotations

import contextlib
import dataclasses
import gc
import importlib
import math
import os
import time
import tracemalloc
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

REFERENCE = Path(__file__).resolve().parents[3] / "shared" / "reference" / "data"
Call = Callable[[], Any]


class Skipped(Exception):
    """A row cannot run here, for the given reason."""


def reference(name: str) -> Path:
    if not (REFERENCE / name).is_file():
        raise Skipped(f"needs {name} from the reference data")
    return REFERENCE / name


def peer(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise Skipped(f"needs {name}") from None


def race(*calls: Call, seconds: float = 2.0, rounds: int = 3) -> tuple[list[float], list[Any]]:
    """The best time and the answer of each call, after one call that is not timed.

    The calls take turns, so that a change in the machine's load meets all of them.
    """
    answers = [call() for call in calls]
    best = [math.inf] * len(calls)
    for _ in range(rounds):
        for i, call in enumerate(calls):
            gc.collect()
            end = time.perf_counter() + seconds / rounds / len(calls)
            while (start := time.perf_counter()) < end:
                call()
                best[i] = min(best[i], time.perf_counter() - start)
    return best, answers


def memory(call: Call) -> tuple[int, int]:
    """The bytes that a call allocates: at its peak, and still held by its result."""
    gc.collect()
    tracemalloc.start()
    try:
        result = call()
        gc.collect()
        held, peak = tracemalloc.get_traced_memory()
        del result
        return peak, held
    finally:
        tracemalloc.stop()


@contextlib.contextmanager
def threads(count: int) -> Iterator[None]:
    name = "XCORRFIT_NUM_THREADS"
    before = os.environ.get(name, "")
    os.environ[name] = str(count)
    try:
        yield
    finally:
        os.environ[name] = before


def agree(what: str, ours: Any, theirs: Any, *, rtol: float = 0, within: Any = 0) -> None:
    """Raise unless the answers are finite and differ by `rtol`, or by `within`, at most."""
    ours, theirs = np.asarray(ours, float), np.asarray(theirs, float)
    allowed = rtol * abs(theirs) + np.asarray(within)
    if ours.shape != theirs.shape or not np.all(abs(ours - theirs) <= allowed):
        raise AssertionError(f"{what} differ: {ours.ravel()[:6]} and {theirs.ravel()[:6]}")


def figure(x: float) -> str:
    """Three significant digits, without an exponent."""
    return np.format_float_positional(x, 3, fractional=False, trim="-")


def duration(seconds: float) -> str:
    return f"{figure(seconds)} s" if seconds >= 1 else f"{figure(1e3 * seconds)} ms"


def verdict(must: bool, aim: bool = False) -> str:
    return "aim met" if aim else "holds" if must else "**falls short**"


@dataclasses.dataclass(frozen=True)
class Line:
    """The cells of one line of a table, and whether its requirement is met."""

    cells: tuple[str, ...]
    holds: bool


RATIOS = ("Work", "xcorrfit", "Peer", "Ratio", "Must", "Aim", "Verdict")
CLAIMS = ("Claim", "Measured", "Limit", "Verdict")


def ratio(work: str, name: str, times: list[float], must: float, aim: float | None = None) -> Line:
    """A line of `RATIOS`, from our time and the peer's."""
    ours, theirs = times
    gain = theirs / ours
    cells = (work, duration(ours), f"{name}, {duration(theirs)}", f"{figure(gain)}×", f"{must:g}×")
    reached = verdict(gain >= must, aim is not None and gain >= aim)
    return Line((*cells, f"{aim:g}×" if aim else "", reached), gain >= must)


def claim(text: str, measured: str, limit: str, holds: bool) -> Line:
    """A line of `CLAIMS`."""
    return Line((text, measured, limit, verdict(holds)), holds)
