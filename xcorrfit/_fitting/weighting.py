"""The weights of a task, from the user's choice and the covariance of z.

Priors always get the inverse of their own covariance. Their correlation with the data enters the
weights only in a fully correlated fit; it enters the errors and the p-value in every fit.
"""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xcorrfit._errors import DataError, suggestion
from xcorrfit._fitting import roots
from xcorrfit._fitting.points import Points, plain, side_by_side
from xcorrfit._fitting.problem import Rows, Task
from xcorrfit._limits import DENSE_POINTS, check_limit
from xcorrfit._statistics.gaussian import square_root
from xcorrfit._statistics.labels import Frame, second, spread
from xcorrfit.models._objective import take_rows
from xcorrfit.models._program import Whitening
from xcorrfit.weights import Blocks, _Correlated, _Points, _Weights

_NAMED = {"uncorrelated": None, "correlated": _Correlated()}


@dataclass(frozen=True)
class Weighting:
    """W for each fit: `dense` acts on the first rows of z, and `diagonal` on the others."""

    dense: np.ndarray
    diagonal: np.ndarray
    kept: np.ndarray  # modes, priors included
    log_det: np.ndarray
    singular: np.ndarray
    inverts: bool  # whether W C Wᵀ is a projector
    priors: slice
    figures: Mapping[str, np.ndarray] = field(default_factory=dict)
    shift: roots.Shift | None = None
    cuts: tuple[int, ...] = ()  # the rows at which `dense` falls into diagonal blocks

    @property
    def whitening(self) -> Whitening:
        return Whitening(self.dense, self.diagonal, self.cuts, self.priors)

    def take(self, fits: np.ndarray) -> Weighting:
        shift = self.shift and self.shift.take(fits)
        return replace(self, dense=self.dense[fits], diagonal=self.diagonal[fits], shift=shift)

    def around(self, rows: np.ndarray) -> tuple[slice, Weighting]:
        """The shortest stretch that holds the ascending `rows` and whole blocks, and its W."""
        m, start, stop = self.dense.shape[1], int(rows[0]), int(rows[-1]) + 1
        edges = (0, *self.cuts, m)
        start = edges[bisect.bisect_right(edges, start) - 1] if start < m else start
        stop = edges[bisect.bisect_left(edges, stop)] if stop < m else stop
        own, rest = slice(start, stop), slice(max(start - m, 0), max(stop - m, 0))
        dense, diagonal = self.dense[:, own, own], self.diagonal[:, rest]
        return own, replace(self, dense=dense, diagonal=diagonal, cuts=())

    def apply(self, x: np.ndarray, transposed: bool = False) -> np.ndarray:
        """W x, or Wᵀ x, for x of shape (B, rows, ·)."""
        m, dense = self.dense.shape[1], self.dense.mT if transposed else self.dense
        if not m:
            return self.diagonal[:, :, None] * x
        blocks = itertools.pairwise((0, *self.cuts, m))
        parts = [dense[:, a:b, a:b] @ x[:, a:b] for a, b in blocks]
        if self.diagonal.shape[1]:
            parts.append(self.diagonal[:, :, None] * x[:, m:])
        return np.concatenate(parts, axis=1) if len(parts) > 1 else parts[0]

    def squared_columns(self) -> np.ndarray:
        """The diagonal of Wᵀ W."""
        return np.hstack([np.einsum("bkm,bkm->bm", self.dense, self.dense), self.diagonal**2])


def _inverse(values: np.ndarray) -> np.ndarray:
    return np.where(values > 0, values, np.inf) ** -0.5


def _log_squares(diagonal: np.ndarray) -> np.ndarray:
    return 2 * np.log(np.where(diagonal > 0, diagonal, 1)).sum(axis=1)


def _joined(first: roots.Root, second: roots.Root) -> roots.Root:
    """The block-diagonal weights, with the figures of the second block."""
    k, n = first.matrix.shape[1], second.matrix.shape[1]
    matrix = np.zeros((len(first.matrix), k + n, k + n))
    matrix[:, :k, :k], matrix[:, k:, k:] = first.matrix, second.matrix
    return second._replace(
        matrix=matrix,
        kept=first.kept + second.kept,
        log_det=first.log_det + second.log_det,
        singular=first.singular | second.singular,
        cuts=tuple(k + cut for cut in second.cuts),
    )


@dataclass(frozen=True)
class Weigher:
    """The user's choice of weights for the fits of one task. Its arrays have a row for each."""

    rows: Rows
    recipe: _Weights | None = None
    blocks: np.ndarray | None = None
    given: np.ndarray | None = None  # a fixed W for the data: its diagonal, or all of it

    def take(self, fits: np.ndarray) -> Weigher:
        blocks, given = (None if a is None else a[fits] for a in (self.blocks, self.given))
        return replace(self, blocks=blocks, given=given)

    def estimates_matrix(self, diagonal: bool) -> bool:
        """Whether a full matrix is made from the covariance, which may be `diagonal`."""
        return self.recipe is not None and not (diagonal and isinstance(self.recipe, _Correlated))

    def __call__(
        self,
        variance: np.ndarray,
        covariance: Callable[[], np.ndarray],
        noise: Callable[[], np.ndarray],
        diagonal: bool,
    ) -> Weighting:
        """`noise` is 1/n_eff of each row, and `diagonal` says that `covariance` is."""
        count, rows = len(variance), self.rows
        weights, first = _inverse(variance), rows.measured.start
        none = np.zeros(count, int)
        root = roots.Root(np.zeros((count, 0, 0)), none, none * 0.0, none > 0)
        inverts = diagonal and self.given is None
        whole = isinstance(self.recipe, _Correlated) and not diagonal
        if first and not diagonal and not whole:
            root = roots.inverse_root(covariance()[:, :first, :first])
        elif first and not whole:
            ones = np.broadcast_to(np.eye(first), (count, first, first))
            root = roots.inverse_root(ones, 1 / weights[:, :first])
        if self.recipe is not None and self.estimates_matrix(diagonal):
            own = slice(0 if whole else first, rows.measured.stop)
            found = self.recipe._root(covariance()[:, own, own], _Points(noise, own, self.blocks))
            root = _joined(root, found) if own.start else found
            inverts = self.recipe._inverts and (whole or diagonal or not first)
        elif self.given is not None and self.given.ndim == 2:
            weights[:, rows.data] = self.given
        elif self.given is not None:
            squares = np.einsum("bkm,bkm->bk", self.given, self.given)
            kept, log_det = np.count_nonzero(squares, axis=1), np.full(count, np.nan)
            root = _joined(root, roots.Root(self.given, kept, log_det, np.zeros(count, bool)))
        rest = weights[:, root.matrix.shape[1] :]
        kept = root.kept + np.count_nonzero(rest, axis=1)
        log_det = root.log_det + _log_squares(rest)
        others = rows.priors, root.figures, root.shift, root.cuts
        return Weighting(root.matrix, rest, kept, log_det, root.singular, inverts, *others)


class Choice:
    """The `weights` of one call."""

    def __init__(self, weights: Any, points: Points) -> None:
        self._points = points
        self.recipe: _Weights | None = None
        self._blocks = self._diagonal = self._matrices = None
        if isinstance(weights, str):
            if weights not in _NAMED:
                raise DataError(f"weights={weights!r} is unknown. {suggestion(weights, _NAMED)}")
            self.recipe, self.title = _NAMED[weights], weights
        elif isinstance(weights, _Weights):
            self.recipe, self.title = weights, repr(weights)
            self._blocks = self._block_labels(weights.by) if isinstance(weights, Blocks) else None
        elif isinstance(weights, xr.DataArray) and {*map(second, points.over)} & {*weights.dims}:
            self._matrices, self.title = self._full(weights), "fixed matrix"
        elif isinstance(weights, xr.DataArray | Mapping):
            self._diagonal, self.title = points.per_point(weights, "weights"), "fixed diagonal"
        else:
            raise DataError(
                "weights is 'uncorrelated', 'correlated', a DataArray of W² (1/σ², or a matrix), "
                f"or an instance of a class in xf.weights; not {weights!r}."
            )

    def _block_labels(self, by: Any) -> np.ndarray:
        points, keys = self._points, list(by) if isinstance(by, list | tuple) else [by]
        labels = np.zeros((1, points.size), int)
        for key in keys:
            if key not in points.known and key != "variable":
                hint = suggestion(key, [*points.known, "variable"])
                raise DataError(f"Blocks({key!r}) names nothing in the data. {hint}")
            parts = [
                points.grid(plain(points.variable(key)), target, f"Blocks({key!r})")
                if key in points.known
                else np.full((1, target.span.stop - target.span.start), number)
                for number, target in enumerate(points.targets)
            ]
            own = side_by_side(parts)
            codes, found = pd.factorize(own.reshape(-1), use_na_sentinel=False)
            labels = labels * len(found) + codes.reshape(own.shape)
        return labels

    def _full(self, weights: xr.DataArray) -> np.ndarray:
        points, target = self._points, self._points.targets[0]
        if len(points.targets) > 1:
            raise DataError(
                "A matrix of weights is for one variable. Concatenate the variables along a "
                "dimension, or use xf.weights.Blocks."
            )
        check_limit(points.size, DENSE_POINTS, "points in a matrix of weights", "Select fewer.")
        both = target.over | {second(dim): size for dim, size in target.over.items()}
        if not set(both) <= set(weights.dims) <= {*both, *points.batch}:
            raise DataError(
                f"A matrix of weights needs the dimensions {tuple(both)}, not {weights.dims}."
            )
        variable = points.padded(points.padded(weights, "weights"), "weights", "_2").variable
        batch = points.batch if set(weights.dims) - set(both) else {}
        return np.asarray(spread(variable, batch | both), float).reshape(
            -1, points.size, points.size
        )

    def _checked(self, squares: np.ndarray, task: Task, places: np.ndarray) -> np.ndarray:
        for fit, i in np.argwhere(~((squares >= 0) & (squares < np.inf)))[:1]:
            raise DataError(
                f"The weight of {self._points.place(task.fits[fit], places[fit, i])} is "
                f"{squares[fit, i]}. Give each fitted point, by the same labels as the data, a "
                "finite weight that is not negative."
            )
        return squares

    def weigher(self, task: Task) -> Weigher:
        blocks = given = None
        if self._blocks is self._diagonal is self._matrices:
            return Weigher(task.rows, self.recipe)
        places = np.broadcast_to(task.places, (len(task.fits), task.places.shape[1]))
        data = places[:, : task.rows.data.stop - task.rows.data.start]
        fits = task.fits[:, None]
        if self._blocks is not None:
            blocks = np.take_along_axis(take_rows(self._blocks, task.fits), places, axis=1)
        elif self._diagonal is not None:
            squares = self._diagonal[fits % len(self._diagonal), data]
            given = np.sqrt(self._checked(squares, task, data))
        elif self._matrices is not None:
            chosen = fits[:, :, None] % len(self._matrices), data[:, :, None], data[:, None, :]
            matrices = self._matrices[chosen]
            self._checked(np.einsum("bii->bi", matrices), task, data)
            square_root(matrices, Frame.along("fitted point", np.arange(data.shape[1])), "weights")
            modes = roots.modes_of((matrices + matrices.mT) / 2, "corr")
            given = modes.vectors.mT * np.sqrt(modes.values)[:, :, None] * modes.scale[:, None, :]
        return Weigher(task.rows, self.recipe, blocks, given)
