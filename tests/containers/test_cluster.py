"""On a real cluster: a scheduler and two worker processes on the loopback interface."""

import os
import runpy
import time
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xcorrfit as xf

distributed = pytest.importorskip("distributed")

MODEL = "A*exp(-E*t)"


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "processes": True}
    with (
        distributed.LocalCluster(**options, host="127.0.0.1", dashboard_address=None) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert os.getpid() not in client.run(os.getpid).values()
        yield client


def like(first, data, dim):
    """The template of docs/dask.md: the result for one label, repeated for all."""
    repeated = first.isel({dim: [0] * data.sizes[dim]}).assign_coords({dim: data[dim]})
    return repeated.chunk({dim: data.chunksizes[dim]})


def test_summary_and_fit(client, ensembles):
    chunked = ensembles.chunk(ensemble=1, time=150, t=4)
    xr.testing.assert_allclose(chunked.mc.summary().compute(), ensembles.mc.summary())
    fit = chunked.mc.fit(lambda t, A, E: A * np.exp(-E * t), where="t >= 4").compute()
    expected = ensembles.mc.fit(MODEL, where="t >= 4")
    np.testing.assert_allclose(fit.p_value, expected.p_value, rtol=1e-6)
    # What the workers fitted is still correlated with the data here.
    mean = ensembles.mc.mean().sel(t=5)
    found, wanted = ((own.mc.params.E * mean).mc.error() for own in (fit, expected))
    np.testing.assert_allclose(found, wanted, rtol=1e-6)


def test_map_blocks_with_summaries_and_packed_observables(client, ensembles):
    def masses(block):
        import xcorrfit  # noqa: F401

        return block.mc.effective_mass().mc.summary()

    def packed(block):
        import xcorrfit  # noqa: F401

        return np.log(block.mc.mean()).mc.pack()

    def mapped(function):
        template = like(function(ensembles.isel(ensemble=[0])), chunked, "ensemble")
        return xr.map_blocks(function, chunked, template=template).compute()

    chunked = ensembles.chunk(ensemble=1)
    xr.testing.assert_allclose(mapped(masses), masses(ensembles))
    xf.testing.assert_allclose(mapped(packed).mc.unpack(), np.log(ensembles.mc.mean()))


def test_map_blocks_with_a_fit_to_derived_observables(client, ensembles):
    def plateau(block):
        import xcorrfit  # noqa: F401

        fit = block.mc.effective_mass().mc.fit("m", where="t >= 4", over="t")
        return fit[["value", "error", "p_value", "fluctuations", "specification"]]

    chunked = ensembles.chunk(ensemble=2)
    template = like(plateau(ensembles.isel(ensemble=[0])), chunked, "ensemble")
    fits = xr.map_blocks(plateau, chunked, template=template).compute()
    xf.testing.assert_allclose(fits.mc.params, plateau(ensembles).mc.params)


@pytest.mark.parametrize(
    ("scheme", "options"),
    [
        (xf.resampling.Bootstrap, {"n": 300, "bin_size": 10, "rng": 1}),
        (xf.resampling.Jackknife, {"bin_size": 10}),
    ],
)
def test_resampled_fits_spread_over_the_workers(client, ensembles, scheme, options):
    def fit(**executor):
        resample = scheme(**options, **executor)
        return ensembles[0].mc.fit(MODEL, where="t >= 4", weights="correlated", resample=resample)

    def tasks_done():
        return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    before = tasks_done()
    spread = fit(executor=client.get_executor())
    assert tasks_done() > before
    np.testing.assert_allclose(spread.resampled, fit().resampled, rtol=1e-12)


def test_warnings_and_errors_reach_the_client(client):
    slow = xf.simulate.chain(200, 50, mean=xr.DataArray([0.0, 1.0], dims="k"), rng=1)
    with warnings.catch_warnings(record=True, action="always") as caught:
        slow.chunk(k=1).mc.error().compute()
        deadline = time.monotonic() + 30  # they travel apart from the result
        while time.monotonic() < deadline:
            texts = [str(w.message) for w in caught if w.category is xf.AutocorrelationWarning]
            if len(texts) == 2:
                break
            time.sleep(0.02)
    assert ["k=0" in text for text in sorted(texts)] == [True, False]
    with pytest.raises(xf.DataError, match=r"infinite value in .* at k=1"):
        slow.where((slow.time != slow.time[5]) | (slow.k == 0), np.inf).chunk(
            k=1
        ).mc.value.compute()


def test_the_example(client, tmp_path, capsys):
    pytest.importorskip("zarr")
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "cluster.py"))
    example["main"]([client.scheduler.address, "--store", str(tmp_path / "c.zarr")])
    assert capsys.readouterr().out.startswith("120 means")
    _, fits, first = example["analyse"](tmp_path / "c.zarr", client)
    energy = fits.sel(param="E")
    assert (abs(energy.value - (0.3 + 0.01 * fits.momentum)) < 4 * energy.error).all()
    np.testing.assert_allclose(first.resampled_error, first.error, rtol=0.25)
