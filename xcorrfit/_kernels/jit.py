"""The decorators that make a function a kernel, or a subroutine of kernels.

A kernel's compiled code contains that of all it calls, but numba checks only the kernel's own file
before it reuses cached code. Here the cache also depends on every file of the same folder that
this file imports, directly or not.
"""

from __future__ import annotations

import contextlib
import functools
import gc
import hashlib
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, event
from numba.core.runtime import rtsys

F = TypeVar("F", bound=Callable[..., Any])

# Full fastmath would remove the tests for NaN.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "fastmath": {"reassoc", "contract"},
}
_IMPORT = re.compile(rb"^[ \t]*(?:from|import) [^\n(]*(?:\([^)]*\))?", re.MULTILINE)


class _Compilation(event.Listener):
    """Says once why the first call is slow, and spares it the garbage collector's passes."""

    shown = False
    pausing: Any = None  # the kernel for which the collector is paused

    def on_start(self, started: Any) -> None:
        dispatcher = started.data["dispatcher"]
        if not (dispatcher.py_func.__module__ or "").startswith("xcorrfit"):
            return
        if not self.shown and sys.stderr is not None:
            self.shown = True
            print("xcorrfit: compiling kernels for this machine (first use only)", file=sys.stderr)
        if gc.isenabled():
            self.pausing = dispatcher
            gc.disable()

    def on_end(self, ended: Any) -> None:
        if ended.data["dispatcher"] is self.pausing:
            self.pausing = None
            gc.enable()


event.register("numba:compile", _Compilation())


@functools.cache
def _source(path: Path) -> tuple[bytes, list[Path]]:
    """The digest of a file, and the files of its folder that its imports name."""
    text = path.read_bytes()
    words = set(re.findall(r"\w+", b" ".join(_IMPORT.findall(text)).decode(errors="ignore")))
    siblings = (path.with_name(f"{word}.py") for word in sorted(words))
    return hashlib.sha256(text).digest(), [file for file in siblings if file.is_file()]


def _fingerprint(path: Path) -> str:
    files = [path]
    for file in files:
        files += [other for other in _source(file)[1] if other not in files]
    return hashlib.sha256(b"".join(_source(file)[0] for file in files)).hexdigest()


class _Cache(caching.FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._sources = _fingerprint(Path(function.__code__.co_filename))

    def _index_key(self, sig: Any, codegen: Any) -> tuple[Any, ...]:
        return *super()._index_key(sig, codegen), self._sources

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # Compiled code needs only the runtime. numba would first import all that it can compile,
        # which takes far longer than to load the kernels.
        rtsys.initialize(target_context)
        found = None
        with self._guard_against_spurious_io_errors():
            found = self._load_overload(sig, target_context)
        # Processes that save different signatures at once can choose the same file name.
        return found if found is not None and found.signature.args == tuple(sig) else None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):  # a full disk only costs the next process some time
            super().save_overload(sig, data)


def _cached(function: F, **options: Any) -> F:
    compiled = numba.njit(nogil=True, **_OPTIONS, **options)(function)
    with contextlib.suppress(RuntimeError, OSError):  # no writable place, or no source file
        compiled._cache = _Cache(function)
    return cast(F, compiled)


def kernel(function: F) -> F:
    """Compile on first call, release the GIL, and cache on disk where that is writable."""
    return _cached(function)


def bare_kernel(function: F) -> F:
    """A `kernel` that creates no array. Without reference counts, its slices cost nothing."""
    return _cached(function, _nrt=False)


# What only kernels call. A subroutine creates no array, unless it is `counted`. A `short` one costs
# no call. numba optimises a function anew with each level of its callers; `inlined` is no level.
_INNER = _OPTIONS | {"no_cpython_wrapper": True, "_nrt": False}
_jit: Any = numba.njit
subroutine = _jit(**_INNER)
short = _jit(**_INNER | {"forceinline": True})
counted = _jit(**_INNER | {"_nrt": True})
inlined = _jit(inline="always")
