"""The generalised eigenvalue problem A v = λ B v, with A = C(t), B = C(t₀) and v†Bv = 1.

First-order perturbation theory gives all derivatives from the solution itself. With
P_mn = v_m† (δA − λ_n δB) v_n,

    δλ_n = P_nn,    δv_n = Σ_{m≠n} v_m P_mn / (λ_n − λ_m) − ½ v_n (v_n† δB v_n).
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xcorrfit._errors import DataError, PropagationWarning, listing, warn
from xcorrfit._limits import EIGENVECTOR_DERIVATIVES, check_limit
from xcorrfit._observable.array import Observable
from xcorrfit._observable.jacobian import joined
from xcorrfit._statistics.along import (
    checked_positions,
    element_numbers,
    gathered_map,
    labels_along,
    observables_along,
    per_element,
)
from xcorrfit._statistics.labels import Frame, as_dims, place, second
from xcorrfit._statistics.roles import Labelled, T_Xarray, roles_of
from xcorrfit._statistics.samples import observables
from xcorrfit._statistics.summary import several

STATE = "state"
_ROUNDING = 8 * np.finfo(float).eps


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().mT


def _matrix_dims(means: Labelled, dim: Hashable, dims: Any, ensemble: Hashable) -> list[Hashable]:
    if dims is None:
        others = [d for d in means.dims if d not in (dim, ensemble)]
        twins = [[d, second(d)] for d in others if second(d) in others]
        dims = twins[0] if len(twins) == 1 else others
        if len(dims) != 2:
            raise DataError(
                f"It is not clear which of {listing(others)} are the rows and the columns of the "
                "matrix. Name them with dims=(row, column)."
            )
    found = as_dims(means, dims, "dims")
    if len(found) != 2 or dim in found:
        raise DataError(f"dims={dims!r} is not valid. Name the row and the column dimension.")
    return found


def _column_order(array: xr.DataArray, row: Hashable, column: Hashable) -> np.ndarray:
    """The column that belongs to each row."""
    rows, columns = array.indexes.get(row), array.indexes.get(column)
    if array.sizes[row] != array.sizes[column] or not array.sizes[row]:
        raise DataError(
            f"The matrix has {array.sizes[row]} rows along {row!r} and {array.sizes[column]} "
            f"columns along {column!r}. Select the same operators along both."
        )
    if rows is None or columns is None or rows.equals(columns):
        return np.arange(array.sizes[row])
    if not (rows.is_unique and columns.is_unique and rows.isin(columns).all()):
        raise DataError(
            f"The labels along {row!r} ({listing(rows)}) are not those along {column!r} "
            f"({listing(columns)}). Give each operator one label in both."
        )
    return columns.get_indexer(rows)


def _slice_of(label: np.ndarray, times: np.ndarray, dim: Hashable, keyword: str) -> np.ndarray:
    """The position of each label among the times."""
    if label.dtype.kind not in "iuf":
        raise DataError(f"{keyword} must be a number: one of the labels along {dim!r}.")
    hits = np.abs(label[..., None] - times) <= 1e-7 * np.abs(times)
    for absent in label[~hits.any(axis=-1)][:1]:
        raise DataError(
            f"{keyword}={absent:g} is not a label along {dim!r}, which runs from "
            f"{times.min():g} to {times.max():g}. Choose one of its labels."
        )
    return hits.argmax(axis=-1)


def _whitening(b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """W with W†BW = 1, and where B is positive definite, whatever the scale of its operators."""
    diagonal = np.einsum("...ii->...i", b).real
    positive = np.isfinite(b).all(axis=(-2, -1)) & (diagonal > 0).all(axis=-1)
    scale = np.where(positive[..., None], diagonal, 1) ** -0.5
    unit = np.eye(b.shape[-1])
    scaled = np.where(positive[..., None, None], b, unit) * scale[..., None] * scale[..., None, :]
    values, vectors = np.linalg.eigh(scaled)
    positive &= values[..., 0] > _ROUNDING * values[..., -1]
    values[~positive] = 1
    return scale[..., None] * vectors / np.sqrt(values)[..., None, :], positive


def _followed(v: np.ndarray, b: np.ndarray, anchor: np.ndarray) -> np.ndarray:
    """The order at each time that overlaps most with the vectors `anchor`."""
    from scipy.optimize import linear_sum_assignment

    overlap = np.abs(_adjoint(anchor) @ b @ v) ** 2
    overlap /= overlap.sum(axis=-1, keepdims=True)
    flat = np.nan_to_num(overlap).reshape(-1, *overlap.shape[-2:])
    order = [linear_sum_assignment(matrix, maximize=True)[1] for matrix in flat]
    return np.array(order, int).reshape(v.shape[:-1])


class _Problems:
    """The solutions for one variable. Arrays have the axes (batch, time, ...)."""

    def __init__(
        self, array: xr.DataArray, dim: Hashable, dims: Sequence[Hashable], t0: Any
    ) -> None:
        self.name, self.dim = array.name, dim
        self.frame = Frame.of(array, [*(d for d in array.dims if d != dim and d not in dims), dim])
        self.times = checked_positions(labels_along(array, dim), dim)
        numbers = element_numbers(array, dim, *dims)[..., _column_order(array, *dims)]
        numbers = numbers.reshape(-1, *numbers.shape[-3:])
        start = _slice_of(
            per_element(t0, array, list(self.frame.dims), "t0"), self.times, dim, "t0"
        )
        start = start.reshape(numbers.shape[:2])
        self.elapsed = self.times - self.times[start]
        at_start = np.arange(len(start))[:, None], start

        # An entry that was not measured is the conjugate of its mirror image.
        values = array.data.value.reshape(-1)
        mirrored = np.isnan(values[numbers])
        numbers = np.where(mirrored, numbers.mT, numbers)
        a = np.where(mirrored, values[numbers].conj(), values[numbers])
        a = (a + _adjoint(a)) / 2
        self.b = a[at_start]
        # The derivatives are by real numbers: (C(t) or C(t₀), real or imaginary, row, column).
        units, self.operand = np.ones_like(a)[:, :, None], array.data
        numbers = numbers[:, :, None]
        if a.dtype.kind == "c":
            units = np.stack([np.ones_like(a), np.where(mirrored, -1j, 1j)], axis=2)
            numbers = np.concatenate([numbers, numbers + array.size], axis=2)
            self.operand = joined([array.data.real, array.data.imag])
        self.units = np.stack([units, units[at_start]], axis=2)
        self.numbers = np.stack([numbers, numbers[at_start]], axis=2).reshape(*start.shape, -1)

        w, positive = _whitening(self.b)
        self._report_indefinite(positive)
        self.solved = positive & np.isfinite(a).all(axis=(-2, -1))
        values, u = np.linalg.eigh(_adjoint(w) @ np.where(self.solved[..., None, None], a, 0) @ w)
        self.values, self.v = values, w @ u
        ranks = np.arange(a.shape[-1])
        self._reorder(np.where(self.elapsed[..., None] > 0, ranks[::-1], ranks))
        self.distinct = self.solved & (self.elapsed != 0)

    def _report_indefinite(self, positive: np.ndarray) -> None:
        failed = ~positive & np.isfinite(self.b).all(axis=(-2, -1))
        if positive.size and not (positive | failed).any():
            raise DataError(
                f"The matrix at t0 holds NaN in {self.name or 'the data'!r}. Choose another t0."
            )
        if failed.any():
            text = (
                "The matrix at t0 is not positive definite for "
                f"{place(self.name, self.frame, int(failed.argmax()))}. Choose an earlier t0, drop "
                "an operator that depends on the others, or check the overall sign."
            )
            if not positive.any():
                raise DataError(text)
            warn(f"{text} The results there are NaN.", PropagationWarning)

    def _reorder(self, order: np.ndarray) -> None:
        self.values = np.take_along_axis(self.values, order, axis=-1)
        self.v = np.take_along_axis(self.v, order[..., None, :], axis=-1)

    def arrange(self, order_at: Any) -> None:
        """Put the states in their final order, and fix the phase of each vector."""
        if order_at is None:  # the first time after t0, or else the last one before it
            rank = np.where(
                self.elapsed > 0, self.times - self.times.min(), np.ptp(self.times) - self.elapsed
            )
            anchor = np.where(self.distinct, rank, np.inf).argmin(axis=1)
        else:
            anchor = np.full(
                len(self.v), _slice_of(np.asarray(order_at), self.times, self.dim, "order_at")
            )
        at_anchor = np.arange(len(anchor)), anchor
        if order_at is not None:
            if (self.distinct.any(axis=1) & ~self.distinct[at_anchor]).any():
                raise DataError(
                    f"There are no vectors at order_at={order_at}: it is t0, or the data are NaN "
                    "there. Choose another time."
                )
            with np.errstate(invalid="ignore"):
                self._reorder(_followed(self.v, self.b, self.v[at_anchor][:, None]))
        norms = np.abs(np.einsum("...ii->...i", self.b[at_anchor]))[..., None]
        # Rounding lets the first of two equal components win on every machine.
        weight = (np.abs(self.v[at_anchor]) ** 2 * norms).round(9)
        self.pivots = weight.argmax(axis=-2)[:, None, None, :]
        pivot = np.take_along_axis(self.v, self.pivots, axis=-2)
        self.v = self.v * np.where(pivot == 0, 1, np.sign(pivot).conj())

        gaps = self.values[..., None, :] - self.values[..., :, None]
        tied = np.abs(gaps) <= _ROUNDING * np.abs(self.values).max(axis=-1)[..., None, None]
        self.inverse_gaps = np.where(tied, 0, 1 / np.where(tied, 1, gaps))
        self.degenerate = (tied.sum(axis=-2) > 1) & self.distinct[..., None]
        if self.degenerate.any():
            where = place(self.name, self.frame, int(self.degenerate.any(axis=-1).argmax()))
            warn(
                f"Two eigenvalues agree within rounding for {where}. Linear propagation does not "
                "apply to such states, so they are NaN there.",
                PropagationWarning,
            )

    def _observable(self, value: np.ndarray, slopes: np.ndarray) -> Observable:
        """`slopes` has the axes of `value`, and then those of `units`."""
        numbers = np.expand_dims(self.numbers, tuple(range(2, value.ndim)))
        slopes = slopes.reshape(*value.shape, numbers.shape[-1])
        return gathered_map(value, slopes, numbers, self.operand)

    def _change(self, left: np.ndarray) -> np.ndarray:
        """Σ_ij left[..., n, i] δM_ij v_jn for the Hermitian part δM of each unit change.

        `left` has the axes (batch, time, state, component, i); the axes of `units` follow.
        """
        outer = left[..., None, None, :, None] * self.v.mT[:, :, :, None, None, None, None, :]
        units = self.units[:, :, None, None]
        return (outer * units + outer.mT * units.conj()) / 2

    def _weights(self) -> np.ndarray:
        """The factors 1 of δA and −λ of δB, shaped to multiply a `_change`."""
        both = np.stack([np.ones_like(self.values), -self.values], axis=-1)
        return both[:, :, :, None, :, None, None, None]

    def eigenvalues_and_energies(self) -> tuple[Observable, Observable]:
        slopes = (self._change(_adjoint(self.v)[..., None, :]) * self._weights()).real
        slopes[~self.distinct] = 0
        values = np.where(self.elapsed[..., None] == 0, 1.0, self.values)
        values[~self.solved[..., None] | self.degenerate] = np.nan
        with np.errstate(all="ignore"):
            energies = -np.log(values) / self.elapsed[..., None]
            energies[~np.isfinite(energies)] = np.nan
            factor = -1 / (values * self.elapsed[..., None])
            scaled = slopes.reshape(*values.shape, self.numbers.shape[-1]) * factor[..., None]
        return self._observable(values, slopes), self._observable(energies, scaled)

    def vectors(self) -> Observable:
        v, rows = self.v, self.v.mT
        check_limit(
            v.size * self.numbers.shape[-1],
            EIGENVECTOR_DERIVATIVES,
            "derivatives of eigenvectors",
            "Select the times that you need, or pass vectors=False.",
        )
        resolvent = (v[:, :, None] * self.inverse_gaps.mT[..., None, :]) @ _adjoint(v)[:, :, None]
        slopes = self._change(resolvent) * self._weights()
        along = rows[..., None, None, None, None]
        slopes[:, :, :, :, 1:] -= (
            along / 2 * self._change(rows.conj()[..., None, :])[:, :, :, :, 1:]
        )
        if v.dtype.kind == "c":  # a turn of the phase keeps the pivot real
            pivots = self.pivots.mT[..., None, None, None, None]
            pivot = np.take_along_axis(along, pivots, axis=3).real
            turn = np.take_along_axis(slopes, pivots, axis=3).imag / np.where(pivot == 0, 1, pivot)
            slopes -= 1j * along * turn
        defined = self.distinct[..., None] & ~self.degenerate
        return self._observable(np.where(defined[..., None], rows, np.nan), slopes)


def gevp(
    obj: T_Xarray, t0: Any, dims: Any, dim: Hashable, order_at: Any, vectors: bool
) -> xr.Dataset:
    means = observables(obj)
    arrays = observables_along(means, dim)
    dims = _matrix_dims(means, dim, dims, roles_of(means).ensemble)
    if np.ndim(order_at):
        raise DataError(f"order_at must be one number: a label along {dim!r}.")
    names = (STATE, "eigenvalue", "energy", "vector")
    if taken := [name for name in names if name in means.dims or name in means.coords]:
        raise DataError(f"The result needs the name {listing(taken)}. Rename yours.")
    results = {}
    for name, array in arrays.items():
        if not set(dims) <= set(array.dims):
            continue
        problems: _Problems = _Problems(array, dim, dims, t0)
        problems.arrange(order_at)
        found = [*problems.eigenvalues_and_energies(), *([problems.vectors()] if vectors else [])]
        sizes = problems.frame.sizes | dict.fromkeys((STATE, dims[0]), array.sizes[dims[0]])
        variables = {}
        for key, data in zip(names[1:], found, strict=False):
            own = list(sizes)[: None if key == "vector" else -1]
            value = data.value.reshape([sizes[d] for d in own])
            variables[key] = xr.Variable(own, data.with_value(value))
        labelled = Frame.of(array, [d for d in own if d != STATE])
        states = Frame.along(STATE, np.arange(sizes[STATE]))
        results[name] = xr.Dataset(variables, (labelled * states).coords)
    if not results:
        raise DataError(f"No variable with errors has the dimensions {listing([dim, *dims])}.")
    return several(means, results)
