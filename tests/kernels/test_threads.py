import multiprocessing
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr
from threadpoolctl import threadpool_info

import xcorrfit as xf
from xcorrfit._errors import XcorrfitError
from xcorrfit._kernels.threads import for_chunks, thread_count


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    monkeypatch.setenv("XCORRFIT_NUM_THREADS", "3")


@pytest.fixture(scope="module")
def samples():
    return xf.simulate.chain(8000, 4, mean=xr.DataArray(np.zeros(50), dims="t"), rng=0)


@pytest.mark.parametrize("total", [0, 1, 4, 13])
def test_chunks_cover_the_range_once(total):
    seen = []
    for_chunks(lambda *chunk: seen.append(chunk), total, 4)
    assert sorted(seen) == [(start, min(start + 4, total)) for start in range(0, total, 4)]


def test_chunks_run_side_by_side_without_threads_of_their_own():
    meeting, counts = threading.Barrier(3, timeout=60), []
    before = threadpool_info()

    def task(start, stop):
        meeting.wait()
        numpy_blas = [x["num_threads"] for x in threadpool_info() if "numpy" in x["filepath"]]
        counts.extend([thread_count(), *numpy_blas])

    for_chunks(task, 3, 1, blas=True)
    assert set(counts) == {1}
    assert threadpool_info() == before


def test_an_exception_reaches_the_caller_and_ends_the_threads():
    before = threading.active_count()
    with pytest.raises(ZeroDivisionError):
        for_chunks(lambda start, stop: 1 / (start - 5), 100, 1)
    assert threading.active_count() == before


def test_the_environment_sets_the_number(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "5")
    assert thread_count() == 3
    monkeypatch.setenv("XCORRFIT_NUM_THREADS", "many")
    with pytest.raises(XcorrfitError, match="positive integer"):
        thread_count()
    monkeypatch.delenv("XCORRFIT_NUM_THREADS")
    assert thread_count() == 5


@pytest.mark.parametrize("tau", [4, 30])
def test_numbers_do_not_depend_on_the_threads(monkeypatch, tau):
    x = xf.simulate.chain(20_000, tau, mean=xr.DataArray(np.zeros(20), dims="t"), rng=0)
    threaded = x.mc.summary(), x.mc.mean().mc.error()
    monkeypatch.setenv("XCORRFIT_NUM_THREADS", "1")
    xr.testing.assert_identical(x.mc.summary(), threaded[0])
    xr.testing.assert_identical(x.mc.mean().mc.error(), threaded[1])


def test_other_peoples_threads_get_no_more(samples):
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda _: (thread_count(), samples.mc.summary()), range(4)))
    for count, result in results:
        assert count == 1
        xr.testing.assert_identical(result, samples.mc.summary())


@pytest.mark.parametrize("step", [1, -1])
def test_threads_share_an_index_that_nobody_has_searched(step):
    values, interval = np.random.default_rng(0).normal(size=20_000), sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as pool:
            for _ in range(20):
                x = xr.DataArray(values, {"time": np.arange(len(values))[::step]})
                errors = [float(error) for error in pool.map(lambda x: x.mc.error(), [x] * 4)]
                assert errors == pytest.approx([len(values) ** -0.5] * 4, rel=0.05)
    finally:
        sys.setswitchinterval(interval)


def test_inside_dask(samples):
    pytest.importorskip("dask")
    wanted = samples.mc.error()
    found = samples.chunk(t=10).map_blocks(lambda x: x.mc.error(), template=wanted.chunk(t=10))
    xr.testing.assert_allclose(found.compute(scheduler="threads"), wanted, rtol=1e-13)


def _in_child(samples):
    return thread_count(), samples.mc.summary()


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.parametrize("given", ["", "3"])
def test_a_child_forked_after_first_use(samples, monkeypatch, given):
    wanted, context = samples.mc.summary(), multiprocessing.get_context("fork")
    monkeypatch.setenv("XCORRFIT_NUM_THREADS", given)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=lambda: sender.send(_in_child(samples)), daemon=True)
    child.start()
    assert receiver.poll(60)
    count, found = receiver.recv()
    child.join()
    assert count == int(given or 1)
    xr.testing.assert_identical(found, wanted)
