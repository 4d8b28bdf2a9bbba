"""How time and memory grow with the size of the work, and with the number of threads."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr
from chain_rows import chains, stored
from large_fit_rows import decays, fit_decays
from measuring import Line, Skipped, claim, figure, memory, race, threads
from numba.core import event

import xcorrfit as xf
from xcorrfit._kernels.threads import thread_count

SLACK = 1.5  # on linear growth, since larger work no longer fits into the processor's cache


def _growth(text: str, work: Callable[[Any], Any], small: Any, large: Any, factor: int) -> Line:
    calls = [functools.partial(work, data) for data in (small, large)]
    with threads(1):
        times, _ = race(*calls, seconds=1)
        peaks = [memory(call)[0] for call in calls]
    time, peak, limit = times[1] / times[0], peaks[1] / peaks[0], SLACK * factor
    measured = f"time {figure(time)}×, memory {figure(peak)}×"
    return claim(text, measured, f"{limit:g}×", max(time, peak) <= limit)


def _derived(data: xr.DataArray) -> xr.Dataset:
    mean = data.mc.mean()
    return np.exp(mean - mean.shift(x=1)).mc.summary()


def _sizes() -> Iterator[tuple[str, xr.DataArray]]:
    yield "1000 × 10⁴", chains(1000, 10_000, 4)
    yield "1000 × 10⁵", chains(1000, 100_000, 4)
    yield "10⁴ × 10⁴", chains(10_000, 10_000, 4)


def size() -> Iterator[Line]:
    sizes = _sizes()
    (first, usual), works = next(sizes), {"`summary`": lambda x: x.mc.summary()}
    for name, large in sizes:
        for text, work in (works | {"Derived observables": _derived}).items():
            yield _growth(f"{text}, {name} against {first}", work, usual, large, 10)


def copies() -> Iterator[Line]:
    extra, kept, names = [], [], []
    for name, data in _sizes():
        orders = data, stored(data, "time", "x")
        extra.append(max(memory(x.mc.summary)[0] for x in orders) / data.nbytes)
        kept.append(memory(lambda x=data: (m := x.mc.mean(), np.exp(m) * m))[1] / data.nbytes)
        names.append(name)
    measured = ", ".join(f"{share:.1%}" for share in extra)
    text = f"Extra memory of `summary` over its input ({', '.join(names)})"
    yield claim(text, measured, "20%", max(extra) < 0.2)
    measured = ", ".join(f"{count:.2f}" for count in kept)
    yield claim("Copies of these samples that observables keep", measured, "1.05", max(kept) < 1.05)


def _correlators(count: int) -> xr.DataArray:
    parts = [xf.simulate.correlator(ensemble=f"e{i}", rng=i) for i in range(count)]
    return xr.concat(parts, "ensemble")


def _fit(data: xr.DataArray, **keywords: Any) -> xr.Dataset:
    return data.mc.fit("A*exp(-E*t)", {"A": 1, "E": 0.4}, where="t >= 10", **keywords)


def ensembles() -> Iterator[Line]:
    def work(data: xr.DataArray) -> xr.Dataset:
        return _fit(data).mc.params.E.mc.summary()

    for few, many in itertools.pairwise((1, 30, 300)):
        text = f"A fit for each ensemble, {many} against {few}"
        yield _growth(text, work, _correlators(few), _correlators(many), many // few)


def batch_size() -> Iterator[Line]:
    yield _growth("A batch of 10⁵ fits against 10⁴", fit_decays, decays(10**4), decays(10**5), 10)


def _bootstrap(data: xr.DataArray, count: int) -> xr.Dataset:
    scheme = xf.resampling.Bootstrap(count, rng=1, progress=False)
    return _fit(data, weights="correlated", S=0, resample=scheme)


def bootstrap_memory() -> Iterator[Line]:
    data = xf.simulate.correlator(tau=0, rng=1)
    whole = data.sel(t=slice(10, None)).nbytes
    _bootstrap(data, 10)
    counts = (1000, 10_000)
    peaks = [memory(functools.partial(_bootstrap, data, count))[0] for count in counts]
    share = (peaks[1] - peaks[0]) / (counts[1] - counts[0]) / whole
    measured = f"{share:.1%} (peaks of {' and '.join(figure(p / 1e6) for p in peaks)} MB)"
    text = "Memory of each bootstrap fit from 1000 to 10⁴, over that of the samples"
    yield claim(text, measured, "5%", share < 0.05)


def two_threads() -> Iterator[Line]:
    if thread_count() < 2:
        raise Skipped("needs two cores")

    def on(count: int, work: Callable[[], xr.Dataset]) -> xr.Dataset:
        with threads(count):
            return work()

    data = xf.simulate.correlator(tau=0, rng=1)
    works: dict[str, Callable[[int], Callable[[], xr.Dataset]]] = {
        "`summary` of 1000 and 10⁴ chains": lambda k: chains(1000 * k, 10_000, 4).mc.summary,
        "1000 and 10⁴ bootstrap fits": lambda k: functools.partial(_bootstrap, data, 1000 * k),
        "a batch of 10⁴ and 10⁵ fits": lambda k: functools.partial(fit_decays, decays(10**4 * k)),
    }
    for text, made in works.items():
        gains = []
        for work in map(made, (1, 10)):
            times, answers = race(*(functools.partial(on, n, work) for n in (1, 2)), seconds=1)
            for name in answers[0].keys() & {"value", "error", "p_value", "resampled"}:
                np.testing.assert_array_equal(answers[0][name], answers[1][name], err_msg=name)
            gains.append(times[0] / times[1])
        measured = f"{' and '.join(f'{gain:.2f}×' for gain in gains)}, identical numbers"
        yield claim(f"Two threads against one, {text}", measured, "1.6×", min(gains) >= 1.6)


def compilation() -> Iterator[Line]:
    data = xf.simulate.correlator(rng=1)
    models = [
        "A*exp(-E*t) + c",
        "A*cosh(E*(t - 40))/cosh(40*E)",
        "A*exp(-E*t)*sqrt(1 + c/t^2)",
        lambda t, A, E: A * np.exp(-E * t) * np.tanh(t),
        xf.models.two_point(1, period=64),
    ]
    _fit(data)
    with event.install_recorder("numba:compile") as recorded:
        for model in models:
            data.mc.fit(model, {"A": 1, "E": 0.4}, where="t >= 10")
    count = len(recorded.buffer) // 2
    yield claim(f"Compilations for {len(models)} further models", str(count), "0", count == 0)
