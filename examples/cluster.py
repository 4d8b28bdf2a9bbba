"""Summarise and fit a chunked store of correlators on a dask cluster.

    python examples/cluster.py                          # two workers on this machine
    python examples/cluster.py tcp://scheduler:8786 --store /shared/correlators.zarr

The script is the same for both. On a cluster, the scheduler and the workers need xcorrfit, and the
store must lie where the workers can read it. A store that does not exist is filled with simulated
data, in which the energy grows from 0.3 by 0.01 with each `momentum`.
"""

from __future__ import annotations

import argparse
import contextlib
import tempfile
from pathlib import Path

import xarray as xr
from dask.distributed import Client, LocalCluster

import xcorrfit as xf

MODEL, WINDOW = "A*exp(-E*t)", "t >= 8"


def simulate(store: Path, n_momenta: int = 6) -> None:
    """Write c(momentum, time, t), one chunk for each momentum."""
    for k in range(n_momenta):
        c = xf.simulate.correlator(2000, 1.0, energies=(0.3 + 0.01 * k, 1.5), n_t=20, rng=k)
        part = c.expand_dims(momentum=[k]).to_dataset(name="c").chunk()
        part.to_zarr(store, consolidated=False, append_dim="momentum" if k else None)


def analyse(store: Path, client: Client) -> tuple[xr.Dataset, xr.Dataset, xr.Dataset]:
    """The summary, a fit for each momentum, and a bootstrap of the first fit."""
    c = xr.open_zarr(store, consolidated=False).c

    # Both are lazy. Computed together, they read each chunk once.
    summary, fits = client.compute([c.mc.summary(), c.mc.fit(MODEL, where=WINDOW)], sync=True)

    # One fit is small enough to load, and its resamples spread over the workers.
    scheme = xf.resampling.Bootstrap(400, bin_size=20, rng=1, executor=client.get_executor())
    first = c.isel(momentum=0).compute().mc.fit(MODEL, where=WINDOW, resample=scheme)
    return summary, fits, first


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scheduler", nargs="?", help="its address; by default a local cluster")
    parser.add_argument("--store", type=Path, help="a zarr store; by default a temporary one")
    options = parser.parse_args(arguments)
    with contextlib.ExitStack() as stack:
        cluster = options.scheduler or stack.enter_context(
            LocalCluster(
                n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
            )
        )
        client = stack.enter_context(Client(cluster))
        store = options.store or Path(stack.enter_context(tempfile.TemporaryDirectory()), "c.zarr")
        if not store.exists():
            simulate(store)
        summary, fits, first = analyse(store.resolve(), client)

    print(f"{summary.value.size} means, with tau_int up to {float(summary.tau_int.max()):.1f}")
    print(fits[["value", "error", "p_value"]].sel(param="E", drop=True).to_pandas().round(4))
    print(f"bootstrap error of the first E: {float(first.resampled_error.sel(param='E')):.4f}")


if __name__ == "__main__":
    main()
