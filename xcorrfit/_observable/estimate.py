"""From the sums of the Γ-method to errors, autocorrelation times and doubts (Ramos §2.2)."""

from __future__ import annotations

from enum import IntEnum
from functools import cached_property

import numpy as np

from xcorrfit._observable import field
from xcorrfit._observable.layout import Layout
from xcorrfit._observable.settings import Windowing

FEWEST_SAMPLES = 5  # to estimate an autocorrelation; two suffice for independent samples
_LARGEST_LOSS = 0.12  # of a variance; about the bias of the shortest chain that is not flagged


class Doubt(IntEnum):
    """Why an estimate is unreliable; a larger one is graver."""

    NONE = 0
    CONSTANT = 1
    IRREGULAR = 2
    SHORT_OPERAND = 3
    SHORT = 4
    GAPS = 5
    REPLICAS_DISAGREE = 6
    STUCK = 7
    TOO_FEW = 8


def last_window(layout: Layout, windowing: Windowing) -> int:
    """The longest window that an automatic search may reach."""
    if not windowing.tau_exp:
        return len(layout.pairs) - 1
    lags = len(layout.pairs) // layout.stride
    return layout.stride * max(min(1, lags - 1), lags // 2 - 2)


class Estimate:
    """The figures of each unit. Times are in units of the time coordinate.

    The rows of `measured` count in steps: Γ(0), τ(W) before its floor, W, the tail and its error,
    Σ N_r (mean of replica r)², whether some replica never moves, and on a union with a sparse
    operand the number of measurements that carry the fluctuations and a better window, or 0. Most
    callers need only the variance, so the rest is worked out on demand.
    """

    def __init__(self, measured: np.ndarray, layout: Layout, windowing: Windowing) -> None:
        self._layout, self._windowing = layout, windowing
        self._gamma0, self._raw, self._steps, tail = measured[:4]
        self._tail_error, self._scatter, self._stuck, self._active, self._better = measured[4:]
        n = layout.size
        self._tau = self._tau_int = np.maximum(self._raw, 0.5)
        if windowing.independent:
            self.variance = self._gamma0 / max(n - 1, 1)
        elif layout.sites:  # the bias factor is left out
            self.variance = 2 * self._tau * self._gamma0 / n
        else:
            self._tau_int = self._tau * (1 + (2 * self._steps + 1) / n) / (1 + 1 / n) + tail
            self.variance = 2 * self._tau_int * self._gamma0 * (1 + 1 / n) / n
        self._too_few = n < (2 if windowing.independent else FEWEST_SAMPLES)
        if self._too_few:
            self.variance[:] = np.nan

    @cached_property
    def _reach(self) -> np.ndarray:
        """Half the number of lags, or of sites, that the window holds."""
        sites = self._layout.sites
        return field.ball_size(sites, self._steps) / 2 if sites else self._steps + 0.5

    @property
    def relative_error(self) -> np.ndarray:
        """That of the error."""
        return np.sqrt(self._reach / self._layout.size)

    @property
    def tau_int(self) -> np.ndarray:
        return self._tau_int * self._layout.spacing

    @property
    def tau_int_error(self) -> np.ndarray:
        summed = 2 * self._tau * np.sqrt(np.abs(self._reach - self._tau) / self._layout.size)
        return np.hypot(summed, self._tail_error) * self._layout.spacing

    @property
    def window(self) -> np.ndarray:
        return self._steps * self._layout.spacing

    @property
    def better_window(self) -> np.ndarray:
        return self._better * self._layout.spacing

    @property
    def n_samples(self) -> np.ndarray:
        return np.full(len(self._tau), self._layout.size)

    @property
    def n_eff(self) -> np.ndarray:
        return self._layout.size / (2 * self._tau_int)

    @property
    def floored(self) -> np.ndarray:
        return self._raw < 0.5

    @property
    def _has_replicas(self) -> bool:
        return len(self._layout.replicas) > 1 and not self._layout.resampled

    @cached_property
    def replica_p_value(self) -> np.ndarray:
        if not self._has_replicas:
            return np.full(len(self._tau), np.nan)
        from scipy.special import chdtrc

        with np.errstate(all="ignore"):
            chi2 = self._scatter / (self._layout.size * self.variance)
            return chdtrc(len(self._layout.replicas) - 1, chi2)

    def _few(self, count: np.ndarray | int) -> np.ndarray:
        """Whether there are fewer than about 50 effective samples. White noise needs only 25."""
        return count < 100 * self._tau_int - 25

    def _extent_doubts(self) -> np.ndarray:
        """The doubts that come from the length and the spacing of the chains, or a field's size."""
        layout, windowing, steps = self._layout, self._windowing, self._steps
        short = self._few(layout.size)
        if layout.sites:
            small = field.too_small(layout, windowing, steps) | ((steps > 0) & short)
            return small * float(Doubt.SHORT)
        doubt = np.zeros(len(steps))
        if windowing.independent or layout.counts.max() == 1:
            return doubt
        if len(layout.pairs) > 1 and not layout.complete:
            # With hardly any neighbours, the window closes before it sees a correlation. With
            # few, Γ counts so many absent pairs that the variance is more than doubled.
            filled = layout.pairs[1] / (layout.size - len(layout.replicas))
            doubled = self._tau > 1 + filled * (2 * self._tau - 1)
            doubt[doubled | (filled < 0.1)] = Doubt.IRREGULAR
        if layout.sparsest:
            # An operand is centred on its own mean, which the union's bias factor does not undo.
            lost = 2 * steps * (1 / (self._active * layout.stride) - 1 / layout.size)
            doubt[self._few(self._active) | (lost > _LARGEST_LOSS)] = Doubt.SHORT_OPERAND
        if windowing.window is None:
            short |= steps >= last_window(layout, windowing)
        doubt[short] = Doubt.SHORT
        doubt[self._better > 0] = Doubt.GAPS
        return doubt

    @cached_property
    def doubt(self) -> np.ndarray:
        if self._too_few:
            return np.full(len(self._tau), float(Doubt.TOO_FEW))
        doubt = self._extent_doubts()
        if self._has_replicas:
            doubt[self.replica_p_value < 1e-4] = Doubt.REPLICAS_DISAGREE
            doubt[self._stuck > 0] = Doubt.STUCK
        doubt[self._gamma0 == 0] = Doubt.CONSTANT
        doubt[~np.isfinite(self._gamma0)] = Doubt.NONE
        return doubt
