"""A progress bar that appears only once the work takes long."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from typing import Any

_PATIENCE = 2.0  # seconds


class Progress:
    """Counts finished work from any thread."""

    def __init__(self, show: bool | Callable[[int, int], object], total: int) -> None:
        self._show, self.total, self._done = show, total, 0
        self._bar: Any = None
        self._lock, self._begun = threading.Lock(), time.monotonic()

    def advance(self, count: int) -> None:
        with self._lock:
            self._done += count
            total = max(self.total, self._done)
            if callable(self._show):
                self._show(self._done, total)
            elif self._bar is not None:
                self._bar.total = total
                self._bar.update(count)
            elif self._show and time.monotonic() - self._begun > _PATIENCE:
                from tqdm.auto import tqdm

                self._bar = tqdm(
                    total=total, initial=self._done, unit="fit", leave=False, disable=None
                )

    def finish(self) -> None:
        """Count the work that fell away with failed fits."""
        if self._done < self.total:
            self.advance(self.total - self._done)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
