"""Errors and covariances of a real observable, added up over its sources."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xcorrfit._kernels.threads import for_chunks
from xcorrfit._limits import DENSE_POINTS, GENERATED_NUMBERS, check_limit
from xcorrfit._observable.array import Observable
from xcorrfit._observable.estimate import Doubt, Estimate
from xcorrfit._observable.gamma import estimate, windowed_covariance
from xcorrfit._observable.sources import Block
from xcorrfit._observable.split import Bundle, Entries, Split, distinct

NO_ENTRIES = Entries(np.zeros(0, int), np.zeros(0, int), np.zeros(0))


class Contribution(NamedTuple):
    """What one ensemble adds to the errors of some elements."""

    bundle: Bundle
    estimate: Estimate


class Errors:
    """The variance of each element of `value`, source by source."""

    def __init__(
        self,
        value: np.ndarray,
        contributions: Sequence[Contribution],
        gaussian: Entries = NO_ENTRIES,
        blocks: Sequence[Block] = (),
    ) -> None:
        self.value = value
        self.contributions = contributions
        self.gaussian = gaussian  # variances, whose columns index `blocks`
        self.blocks = blocks
        total = np.bincount(gaussian.rows, gaussian.weights, value.size).astype(float, copy=False)
        for bundle, found in contributions:
            total[bundle.units] += found.variance
        total[np.isnan(value).reshape(-1)] = np.nan
        self.variance = np.maximum(total, 0)

    @cached_property
    def error(self) -> np.ndarray:
        return np.sqrt(self.variance).reshape(self.value.shape)

    @cached_property
    def doubt(self) -> np.ndarray:
        """The gravest `Doubt` about an ensemble that makes up 1% or more of each variance."""
        doubt = np.zeros(self.value.size, int)
        for bundle, found in self.contributions:
            matters = ~(found.variance < 0.01 * self.variance[bundle.units])
            doubt[bundle.units] = np.maximum(doubt[bundle.units], found.doubt * matters)
        return doubt

    @cached_property
    def leader(self) -> np.ndarray:
        """For each element, the position of the largest contribution, or -1."""
        leader, largest = np.full(self.value.size, -1), np.full(self.value.size, -1.0)
        for number, (bundle, found) in enumerate(self.contributions):
            better = ~(found.variance <= largest[bundle.units])
            leader[bundle.units[better]] = number
            largest[bundle.units[better]] = found.variance[better]
        return leader

    def leading(self, field: str, fill: float = np.nan) -> np.ndarray:
        """A field of `Estimate` for the ensemble that contributes most to each element."""
        out = np.full(self.value.size, fill)
        for number, (bundle, found) in enumerate(self.contributions):
            leads = self.leader[bundle.units] == number
            out[bundle.units[leads]] = getattr(found, field)[leads]
        return out.reshape(self.value.shape)

    @property
    def reliable(self) -> np.ndarray:
        return (self.doubt == Doubt.NONE).reshape(self.value.shape) & np.isfinite(self.error)


class GaussianPart(NamedTuple):
    """Per unit, the covariance from Gaussian inputs: diag(`variance`) + `loadings` `loadings`ᵀ."""

    variance: np.ndarray  # (units, width), from variables that only one element depends on
    loadings: np.ndarray  # (units, width, shared variables)
    columns: np.ndarray  # (units, shared variables): their columns in the Jacobian, or -1

    def dense(self) -> np.ndarray:
        matrix = self.loadings @ self.loadings.mT
        np.einsum("uii->ui", matrix)[...] += self.variance
        return matrix


class Analysis(Errors):
    """The analysis of a real observable. Covariances are among the elements of its last axis."""

    def __init__(self, observable: Observable) -> None:
        self.split = split = Split(observable)
        self.width = observable.shape[-1] if observable.ndim else 1
        self.n_units = observable.size // max(1, self.width)
        contributions = [Contribution(bundle, estimate(bundle)) for bundle in split.bundles()]
        blocks = observable.columns.blocks
        self._figures: dict[tuple[str, str], tuple[np.ndarray, np.ndarray]] = {}
        super().__init__(observable.value, contributions, split.gaussian_variances(), blocks)

    @property
    def bundles(self) -> list[Bundle]:
        """The bundles whose units are whole rows along the last axis."""
        return self.split.bundles(self.width)

    def figures(self, bundle: Bundle, field: str) -> np.ndarray:
        """A field of `Estimate` for the elements of one of `bundles`; 0 where there is none."""
        key, parts = (bundle.name, field), self._by_source[bundle.name]
        if len(parts) == 1 and len(parts[0].bundle.units) == bundle.size:
            return getattr(parts[0].estimate, field).reshape(len(bundle.units), -1).copy()
        if key not in self._figures:
            rows = np.concatenate([part.bundle.units for part in parts])
            values = np.concatenate([getattr(part.estimate, field) for part in parts])
            order = rows.argsort(kind="stable")
            self._figures[key] = rows[order], values[order]
        rows, values = self._figures[key]
        wanted = bundle.units[:, None] * self.width + bundle.positions
        found = np.minimum(rows.searchsorted(wanted), len(rows) - 1)
        return np.where(rows[found] == wanted, values[found], 0)

    @cached_property
    def _by_source(self) -> dict[str, list[Contribution]]:
        parts: dict[str, list[Contribution]] = {}
        for contribution in self.contributions:
            parts.setdefault(contribution.bundle.name, []).append(contribution)
        return parts

    @cached_property
    def gaussian_part(self) -> GaussianPart:
        """The Gaussian covariance, in which variables that enter once are on the diagonal."""
        (rows, columns, weights), shape = self.split.gaussian, (self.n_units, self.width)
        count = len(rows) // max(1, self.value.size)
        if not len(rows) or (self.width > 1 and len(rows) == count * self.value.size):
            # The parameters of a fit all depend on the same variables.
            places, own = rows.reshape(self.value.size, count), columns.reshape(*shape, count)
            if (np.arange(self.value.size) == places.T).all() and (own == own[:, :1]).all():
                origin = own[:, :1].reshape(self.n_units, count)
                return GaussianPart(np.zeros(shape), weights.reshape(own.shape), origin)
        return self.gaussian_part_with(None)

    def gaussian_part_with(self, keep: np.ndarray | None) -> GaussianPart:
        """`gaussian_part`, but the columns marked in `keep` always count as shared."""
        rows, columns, weights = self.split.gaussian
        size, shape = max(1, self.split.columns.size), (self.n_units, self.width)
        keys = rows // self.width * size + columns
        ordered = np.sort(keys, kind="stable")
        repeated = ordered[1:][ordered[1:] == ordered[:-1]]
        if keep is not None:
            repeated = np.concatenate([repeated, keys[keep[columns]]])
        if not len(repeated):
            diagonal = np.bincount(rows, weights**2, self.value.size).reshape(shape) * 1.0
            return GaussianPart(diagonal, np.zeros((*shape, 0)), np.zeros((self.n_units, 0), int))
        shared = distinct(repeated)
        place = np.minimum(shared.searchsorted(keys), len(shared) - 1)
        common = shared[place] == keys
        variance = np.bincount(rows[~common], weights[~common] ** 2, self.value.size)
        rank = np.arange(len(shared)) - shared.searchsorted(shared // size * size)
        count = int(rank.max()) + 1
        loadings = np.zeros((self.value.size, count))
        loadings[rows[common], rank[place[common]]] = weights[common]
        origin = np.full((self.n_units, count), -1)
        origin[shared // size, rank] = shared % size
        return GaussianPart(variance.reshape(shape) * 1.0, loadings.reshape(*shape, count), origin)

    def _chain_covariance(self, bundle: Bundle, method: str) -> np.ndarray:
        layout, windowing, count = bundle.layout, bundle.windowing, len(bundle.positions)
        variance = self.figures(bundle, "variance")
        out = np.empty((len(bundle.units), count, count))

        def scaled(start: int, stop: int) -> None:
            series = bundle.series(start, stop)
            gram = series @ series.mT
            norm = gram.diagonal(0, 1, 2)
            factor = np.sqrt(variance[start:stop] / np.where(norm > 0, norm, 1))
            out[start:stop] = gram * factor[:, :, None] * factor[:, None, :]

        def windowed(start: int, stop: int) -> None:
            own = self.figures(bundle, "window")[start:stop]
            window = own.max(axis=1)
            if windowing.tau_exp:  # Ramos eq. 2.27
                window = np.where(variance[start:stop] > 0, own, window[:, None]).min(axis=1)
            series = bundle.series(start, stop)
            out[start:stop] = windowed_covariance(series, layout, window, windowing.tau_exp)

        task = scaled if method == "scaled" or windowing.independent else windowed
        with np.errstate(invalid="ignore"):
            for_chunks(task, len(bundle.units), bundle.chunk(), blas=True)
        return out

    def chain_covariances(self, method: str = "scaled") -> Iterator[tuple[Bundle, np.ndarray]]:
        """Each of `bundles` with its share of the covariance, (units, positions, positions)."""
        return ((bundle, self._chain_covariance(bundle, method)) for bundle in self.bundles)

    def covariance(self, method: str = "scaled") -> np.ndarray:
        """The covariance matrices, (units, width, width); NaN for elements that are."""
        check_limit(
            self.width,
            DENSE_POINTS,
            "points in a dense covariance matrix",
            "Select or average points first.",
        )
        check_limit(
            self.n_units * self.width**2,
            GENERATED_NUMBERS,
            f"numbers in {self.n_units:,} covariance matrices",
            "Select fewer at a time.",
        )
        shape = (self.n_units, self.width, self.width)
        matrix = self.gaussian_part.dense() if len(self.gaussian.rows) else np.zeros(shape)
        for bundle, part in self.chain_covariances(method):
            if part.shape == matrix.shape:
                matrix += part
            else:
                matrix[np.ix_(bundle.units, bundle.positions, bundle.positions)] += part
        missing = np.isnan(self.variance).reshape(self.n_units, self.width)
        if missing.any():
            matrix[missing[:, :, None] | missing[:, None, :]] = np.nan
        return matrix


def errors_of(observable: Observable) -> np.ndarray:
    """The errors; those of the real and the imaginary part make up a complex one."""
    if observable.dtype.kind == "c":
        return Analysis(observable.real).error + 1j * Analysis(observable.imag).error
    return Analysis(observable).error
