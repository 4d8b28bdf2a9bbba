"""Spread calls of GIL-free kernels over ordinary threads."""

from __future__ import annotations

import contextlib
import contextvars
import functools
import os
import sys
import threading
from collections.abc import Callable
from typing import Any

from xcorrfit._errors import XcorrfitError

_SHARING = contextvars.ContextVar("sharing", default=False)


def thread_count() -> int:
    """The number of threads to use now.

    Off the main thread (in dask, or in our own threads) somebody else already spreads the work.
    The same is assumed in a worker process, unless the environment names a number.
    """
    if _SHARING.get() or threading.current_thread() is not threading.main_thread():
        return 1
    given = os.environ.get("XCORRFIT_NUM_THREADS", "").strip()
    if given and not (given.isdecimal() and int(given) > 0):
        raise XcorrfitError(f"XCORRFIT_NUM_THREADS is {given!r}. Set it to a positive integer.")
    given = given or os.environ.get("OMP_NUM_THREADS", "").strip()
    if given.isdecimal() and int(given) > 0:
        return int(given)
    processes = sys.modules.get("multiprocessing.process")
    if processes is not None and processes.parent_process() is not None:
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _blas_libraries(with_scipy: bool) -> Any:
    """The libraries that are loaded; SciPy brings one of its own."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _SerialBlas:
    """Holds BLAS to one thread. That is global, so it lasts until the last of its users leaves."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = _blas_libraries("scipy.linalg" in sys.modules).limit(limits=1)
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


SERIAL_BLAS = _SerialBlas()
if hasattr(os, "register_at_fork"):  # the child has none of the threads that held it
    os.register_at_fork(after_in_child=lambda: setattr(SERIAL_BLAS, "_lock", threading.Lock()))


def for_chunks(
    task: Callable[[int, int], object], total: int, chunk: int, *, blas: bool = False
) -> None:
    """Call ``task(start, stop)`` for consecutive chunks of ``range(total)``.

    The chunks do not depend on the number of threads, so neither do the results. The first
    exception, Ctrl-C included, stops all threads after their current chunk. With `blas`, the
    tasks call BLAS, which is held to one thread if there are several chunks. The threads end with
    the call, so a later fork is safe.
    """
    chunk = max(1, chunk)
    helpers = min(thread_count(), -(-total // chunk)) - 1 if total > chunk else 0
    # BLAS rounds differently on several threads, so it is held also where we use only one.
    held = SERIAL_BLAS if blas and total > chunk else contextlib.nullcontext()
    if helpers <= 0:
        with held:
            for start in range(0, total, chunk):
                task(start, min(start + chunk, total))
        return
    starts = iter(range(0, total, chunk))
    failures: list[BaseException] = []
    lock = threading.Lock()

    def work() -> None:
        try:
            while not failures:
                with lock:
                    start = next(starts, None)
                if start is None:
                    return
                task(start, min(start + chunk, total))
        except BaseException as failure:
            failures.append(failure)

    def share() -> None:
        _SHARING.set(True)
        work()

    # Each thread gets a copy of the caller's context, which holds NumPy's error state.
    threads = [
        threading.Thread(target=contextvars.copy_context().run, args=(share,), daemon=True)
        for _ in range(helpers)
    ]
    with held:
        for thread in threads:
            thread.start()
        contextvars.copy_context().run(share)
        for thread in threads:
            thread.join()
    if failures:
        raise failures[0]
