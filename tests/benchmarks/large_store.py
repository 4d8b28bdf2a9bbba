"""Summarise a 4 GB zarr store on two workers of 1 GB each.

    python tests/benchmarks/large_store.py [--gigabytes 4] [--time-chunks 1] [--folder DIR]

The store is made in a temporary folder and removed afterwards. The script fails if a worker is
restarted, or if a slice of the result differs from the answer in memory.
"""

from __future__ import annotations

import argparse
import os
import resource
import shutil
import sys
import tempfile
import time
from pathlib import Path

import dask.array
import numpy as np
import xarray as xr
from dask.distributed import Client, LocalCluster

import xcorrfit as xf

ENSEMBLES, REPLICAS, TIMES, SITES_PER_CHUNK, TAU = ["A", "B", "C", "D"], 2, 62_500, 25, 4.0


def chains(block_id: tuple[int, ...]) -> np.ndarray:
    sites = xr.DataArray(np.zeros(SITES_PER_CHUNK), dims="site")
    x = xf.simulate.chain([TIMES] * REPLICAS, TAU, mean=sites, rng=np.random.default_rng(block_id))
    return x.transpose("replica", "time", "site").values[None]


def write(store: Path, gigabytes: float, time_chunks: int) -> None:
    chunk_bytes = 8 * REPLICAS * TIMES * SITES_PER_CHUNK
    count = max(1, round(gigabytes * 1e9 / chunk_bytes / len(ENSEMBLES)))
    chunks = ((1,) * len(ENSEMBLES), (REPLICAS,), (TIMES,), (SITES_PER_CHUNK,) * count)
    data = dask.array.map_blocks(chains, chunks=chunks, meta=np.empty((0,) * 4))
    x = xr.DataArray(data, {"ensemble": ENSEMBLES}, ("ensemble", "replica", "time", "site"), "x")
    x = x.assign_coords(ensemble=x.ensemble.astype(object)).chunk(time=-(-TIMES // time_chunks))
    x.to_zarr(store, consolidated=False, encoding={"x": {"compressors": None}})


def peak_bytes() -> int:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--gigabytes", type=float, default=4.0)
    parser.add_argument("--time-chunks", type=int, default=1, help="chunks along each chain")
    parser.add_argument("--folder", default=tempfile.gettempdir())
    options = parser.parse_args()
    if (free := shutil.disk_usage(options.folder).free / 1e9) < 1.5 * options.gigabytes:
        sys.exit(f"Only {free:.1f} GB are free in {options.folder}. Name another with --folder.")

    workers = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "1GB"}
    with (
        tempfile.TemporaryDirectory(dir=options.folder) as folder,
        LocalCluster(**workers, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        store, processes = Path(folder, "samples.zarr"), client.run(os.getpid)
        write(store, options.gigabytes, options.time_chunks)
        x = xr.open_zarr(store, consolidated=False).x
        stored = sum(file.stat().st_size for file in store.rglob("*") if file.is_file())
        print(f"store: {stored / 1e9:.2f} GB, {dict(x.sizes)}, {x.data.npartitions} chunks")

        start = time.perf_counter()
        summary = x.mc.summary().compute()
        print(f"summary: {time.perf_counter() - start:.1f} s")
        peaks = ", ".join(f"{peak / 1e6:.0f}" for peak in client.run(peak_bytes).values())
        print(f"peak memory: workers {peaks} MB, client {peak_bytes() / 1e6:.0f} MB")
        assert client.run(os.getpid) == processes, "a worker was restarted"

        part = {"ensemble": [1, 3], "site": slice(SITES_PER_CHUNK - 5, SITES_PER_CHUNK + 5)}
        expected = x.isel(part).compute().mc.summary()
        xr.testing.assert_allclose(summary.isel(part), expected, rtol=1e-10, atol=0)
        print("a slice equals the answer in memory")
        exact = xf.simulate.exact_tau_int(TAU)
        print(f"mean tau_int: {float(summary.tau_int.mean()):.3f} (exact: {exact:.3f})")


if __name__ == "__main__":
    main()
