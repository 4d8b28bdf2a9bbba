"""Input past a limit is refused in little time and memory, and the manual states each limit."""

import gzip
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from xcorrfit import _limits

pytest.importorskip("resource")

SETUP = """
import numpy as np, pandas as pd, xarray as xr, xcorrfit as xf
from xcorrfit import resampling, simulate, weights

def samples(times, n):
    values = np.random.default_rng(1).normal(5, 1, (len(times), n))
    return xr.DataArray(values, {"time": times, "t": np.arange(n)})

model, many = "a + b*t", 10**10
long, deep = "a" + "+t" * 600_000, "(" * 5000 + "a*t" + ")" * 5000
c, far, wide = samples(range(100), 4), samples([*range(7), 10**12], 4), samples(range(20), 50_000)
tall = samples(range(1_000_001), 2)
known = xf.gaussian(wide[0].drop_vars("time"), 0.1)
square = xr.DataArray(np.broadcast_to(1.0, (50_000, 50_000)), dims=("t", "t_2"))
matrices = xr.DataArray(np.eye(60) * np.exp(-np.arange(8))[:, None, None], dims=("t", "i", "j"))
matrices = xf.gaussian(matrices.assign_coords(t=range(8)), 1e-5)
fit = c.mc.fit(model)
"""
# Each call may add 1 GiB of memory and use 60 s of CPU time, which leaves room for compiling.
RUNNER = """
import json, resource, sys, time

def cap(kind, amount):
    hard = resource.getrlimit(kind)[1]
    resource.setrlimit(kind, (amount if hard < 0 else min(amount, hard), hard))

cap(resource.RLIMIT_CORE, 0)
if sys.platform == "linux":
    with open("/proc/self/statm") as sizes:
        cap(resource.RLIMIT_AS, int(sizes.read().split()[0]) * resource.getpagesize() + 2**30)
for call in json.load(sys.stdin):
    cap(resource.RLIMIT_CPU, int(time.process_time()) + 60)
    try:
        exec(call)
        outcome = "accepted"
    except Exception as error:
        outcome = f"{type(error).__name__}: {error}"
    print(json.dumps([call, outcome]), flush=True)
"""
PAST = {
    "EXPRESSION_LENGTH": [
        "c.mc.fit(long)",
        "c.mc.fit(model, where=long)",
        "c.mc.fit(model, priors={long: '1(1)'})",
        "xf.open_mbf('long.mbf')",
    ],
    "EXPRESSION_NESTING": [
        "c.mc.fit(deep)",
        "c.mc.fit('-' * 5000 + 'a*t')",
        "c.mc.fit('a' + '**t' * 5000)",
        "c.mc.fit(model, where='not ' * 5000 + 't > 1')",
        "c.mc.fit(model, priors={deep: '1(1)'})",
        "c.mc.fit(model, penalty=deep)",
        "fit.mc.predict(deep)",
        "xf.open_mbf('deep.mbf')",
    ],
    "ALWAYS_UNPACKED_BYTES": [
        "xf.open_dataset('bomb.gz')",
        "xf.open_dataset('bomb.gz', 'pyerrors')",
        "xf.open_dataset('bomb.gz', 'hepdata')",
        "xf.open_mbf('bomb.gz')",
    ],
    "DECOMPRESSED_BYTES": [
        "xf.open_dataset('empty.nc')",
        "xr.open_dataset('empty.nc', engine='xcorrfit')",
        "xf.open_dataset('diagonal.csv')",
        "pd.read_csv('diagonal.csv').mc.summary()",
    ],
    "CONFIGURATION_SPAN": [
        "far.mc.summary()",
        "far.mc.autocorrelation()",
        "far.mc.history()",
        "far.mc.cov('t')",
        "far.mc.fit(model)",
        "far.mc.bin(2)",
        "far.mc.jackknife()",
        "far.mc.bootstrap(10, rng=1)",
        "far.mc.draw(10, rng=1)",
        "(c.mc.mean() + c.assign_coords(time=c.time + 10**12).mc.mean()).mc.error()",
    ],
    "DENSE_POINTS": [
        "wide.mc.cov('t')",
        "wide.mc.corr('t', 'window')",
        "wide.mc.cholesky('t')",
        "wide.mc.eigenmodes('t')",
        "known.mc.systematics('t')",
        "wide.mc.compare(known.mc.value)",
        "wide.mc.fit(model, weights='correlated')",
        "wide.mc.fit(model, weights=weights.SVDCut(drop=1))",
        "wide.mc.fit(model, weights=weights.Shrink())",
        "wide.mc.fit(model, weights=square)",
        "wide.mc.fit('a*t', p0={'a': known.mc.value})",
        "xr.Dataset({'y': known, 'u': xf.gaussian(wide.t, 0.1)}).mc.fit({'y': 'a + b*u'})",
        "known.mc.interp(t=[0.5], method='cubic')",
        "xf.gaussian(known.mc.value, cov=square)",
        "xf.bias(lambda x: (x**2).sum(), known)",
        "simulate.correlated(known.mc.value, 10, 1, correlation=0.5, rng=1)",
    ],
    "JACOBIAN_ENTRIES": [
        "np.fft.fft(known.data)",
        "np.outer(known.data, known.data)",
        "known * known.rename(t='u')",
        "known.expand_dims(u=50_000)",
    ],
    "EIGENVECTOR_DERIVATIVES": ["matrices.mc.gevp(1)"],
    "RESAMPLES": [
        "c.mc.bootstrap(many, rng=1)",
        "c.mc.draw(many, rng=1)",
        "tall.mc.jackknife()",
        "c.mc.eigenmodes('t', errors='bootstrap', n=many)",
        "c.mc.fit(model, resample=resampling.Bootstrap(many, rng=1))",
        "c.mc.fit(model, resample=resampling.Parametric(many, rng=1))",
        "tall.mc.fit(model, resample=resampling.Jackknife())",
        "tall.mc.fit(model, resample=resampling.Multifit())",
    ],
    "GENERATED_NUMBERS": [
        "wide.mc.bootstrap(10**6, rng=1)",
        "known.mc.draw(10**6, rng=1)",
        "(tall[1:, 0].drop_vars('t').mc.mean() * wide.t).mc.jackknife()",
        "wide.mc.fit(model, resample=resampling.Bootstrap(10**6, rng=1))",
        "known[:5000].expand_dims(u=200).mc.cov('t')",
        "fit.mc.sampled_p_value(many, rng=1)",
        "simulate.chain(many, 1, rng=1)",
        "simulate.correlator(many, rng=1)",
    ],
}
# These would pass a limit if they built a dense matrix or a grid.
WITHIN = [
    "repr(far.mc.mean())",
    "c.mc.autocorrelation(max_lag=many)",
    "wide.mc.draw(10, rng=1)",
    "known.mc.compare(known.mc.value)",
    "known.mc.weighted_average('t')",
    "known.mc.fit(model, weights='correlated')",
    "c.mc.fit('a*t' + '+t' * 5000)",
    "c.mc.fit('(' * 190 + 'a*t' + ')' * 190)",
]
LONG_NUMBER = "xf.gaussian('1' * 10**6 + '(')"


def write_files(folder):
    import netCDF4

    (folder / "bomb.gz").write_bytes(gzip.compress(b"1 2 3\n" * 2**21, compresslevel=9))
    rows = "".join(f"{i},{i},e{i},1\n" for i in range(5000))
    (folder / "diagonal.csv").write_text("time,replica,ensemble,x\n" + rows)
    with netCDF4.Dataset(folder / "empty.nc", "w") as file:
        file.createDimension("time", 10**10)
        file.createVariable("x", "f8", ("time",), chunksizes=(10**5,))
    entries = {"nfunctions": 1, "nvariables": 1, "nparameters": 1, "nconstants": 0}
    entries |= {"variable_0": "x", "parameter_0": "a"}
    for name, formula in {"long": "a" + "+x" * 600_000, "deep": "(" * 5000}.items():
        lines = (f"{key}\n{value}\n" for key, value in (entries | {"function_0": formula}).items())
        (folder / f"{name}.mbf").write_text("".join(lines))


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    """What each call does in a process of its own, under the caps."""
    folder = tmp_path_factory.mktemp("limits")
    write_files(folder)
    calls = [*(call for own in PAST.values() for call in own), *WITHIN, LONG_NUMBER]
    done = subprocess.run(
        [sys.executable, "-c", SETUP + RUNNER],
        input=json.dumps(calls),
        capture_output=True,
        text=True,
        cwd=folder,
        # Each thread reserves memory, so the cap would depend on the machine.
        env=os.environ | {"XCORRFIT_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
    )
    found = dict(map(json.loads, done.stdout.splitlines()))
    assert done.returncode == 0, f"Ended at {calls[len(found) :][:1]}:\n{done.stderr}"
    return found


def test_input_past_a_limit_is_refused_with_the_limit_and_a_cure(outcomes):
    # One test for all, so that parallel runs start one process.
    for name, calls in PAST.items():
        kind = r"(LimitError: |FileFormatError: '\w+.mbf', line \d+)"
        message = rf"{kind}.{{,200}} the limit of {getattr(_limits, name):,}\. \w.{{,200}}\."
        assert {c: outcomes[c] for c in calls if not re.fullmatch(message, outcomes[c])} == {}
    assert {call: outcomes[call] for call in WITHIN} == dict.fromkeys(WITHIN, "accepted")
    assert re.fullmatch(r"DataError: .{,200}", outcomes[LONG_NUMBER])


def test_the_manual_states_each_limit():
    page = (Path(__file__).parents[1] / "docs" / "limits.md").read_text("utf-8")
    rows = re.findall(r"^\| `([A-Z_]+)` \| ([\d,]+) ", page, re.M)
    limits = {name: value for name, value in vars(_limits).items() if name.isupper()}
    assert {name: int(value.replace(",", "")) for name, value in rows} == limits
    assert set(limits) - set(PAST) == {"ORDINARY_EXPANSION"}
