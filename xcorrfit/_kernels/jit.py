"""The decorator that makes a function a kernel.

numba checks only a kernel's own file before it reuses cached code, so a kernel may call kernels
of the same file and no others.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

F = TypeVar("F", bound=Callable[..., Any])

# Full fastmath would remove the tests for NaN.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "fastmath": {"reassoc", "contract"},
}


class _Notice(event.Listener):
    """Says once why the first call is slow."""

    shown = False

    def on_start(self, started: Any) -> None:
        if not self.shown and started.data["dispatcher"].py_func.__module__.startswith("xcorrfit"):
            self.shown = True
            print("xcorrfit: compiling kernels for this machine (first use only)", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        """The notice needs no second line."""


event.register("numba:compile", _Notice())


def kernel(function: F) -> F:
    """Compile on first call, release the GIL, and cache on disk where that is writable."""
    try:
        return cast(F, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # numba found no writable place for the cache
        return cast(F, numba.njit(**_OPTIONS)(function))
