"""Weights for a fit whose covariance matrix is too noisy to invert as it is.

Pass one as ``weights=``. Whichever you choose, the errors of the parameters are propagated from
the data, and the expected χ² and the p-value are those of that choice.
"""

from __future__ import annotations

import abc
import dataclasses
import math
from collections.abc import Callable, Hashable, Sequence
from numbers import Integral, Real
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from xcorrfit._errors import XcorrfitError
from xcorrfit._fitting import roots

__all__ = ["Blocks", "EigenmodeShift", "Modified", "SVDCut", "SVDFloor", "Shrink"]


class _Points(NamedTuple):
    """What is known of the points besides their covariance, by fit."""

    noise: Callable[[], np.ndarray]  # 1/n_eff of all rows of z
    rows: slice  # those that are weighted
    blocks: np.ndarray | None


class _Weights(abc.ABC):
    """A recipe that turns the covariance matrices of a batch into weights."""

    # Whether W C Wᵀ is a projector, so that the expected χ² counts the modes.
    _inverts: ClassVar[bool] = False

    @abc.abstractmethod
    def _root(self, covariance: np.ndarray, points: _Points) -> roots.Root: ...

    def __repr__(self) -> str:
        given = (f"{key}={value!r}" for key, value in vars(self).items() if value is not None)
        return f"{type(self).__name__}({', '.join(given)})"

    def _check(self, name: str, least: float, most: float = math.inf, kind: type = Real) -> None:
        value = getattr(self, name)
        valid = isinstance(value, kind) and not isinstance(value, bool)
        if not valid or not least <= value <= most:
            what = "an integer" if kind is Integral else "a number"
            span = f"from {least:g} " + (f"to {most:g}" if most < math.inf else "up")
            raise XcorrfitError(f"{type(self).__name__} needs {what} {span} as {name}: {value!r}.")


def _check_of(of: Any) -> None:
    if of not in ("cov", "corr"):
        raise XcorrfitError(f"of={of!r} is unknown. The choices are 'cov' and 'corr'.")


@dataclasses.dataclass(frozen=True, repr=False)
class _Correlated(_Weights):
    _inverts = True

    def _root(self, covariance: np.ndarray, points: _Points) -> roots.Root:
        return roots.inverse_root(covariance)


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class SVDCut(_Weights):
    """Invert the covariance without its smallest eigenmodes. Each one dropped lowers `dof`.

    Parameters
    ----------
    drop : int, optional
        The number of modes to drop.
    ratio : float, optional
        Drop the modes below this fraction of the largest eigenvalue.
    below : float, optional
        Drop the modes below this eigenvalue. Give exactly one of the three.
    of : {"cov", "corr"}
        Whose modes to cut. Those of the covariance, which QMBF cuts, depend on the units of
        the points; those of the correlation matrix do not.

    Examples
    --------
    >>> import xcorrfit as xf
    >>> c = xf.simulate.correlator(rng=1).sel(t=slice(10, 19))
    >>> fit = c.mc.fit("A*exp(-E*t)", weights=xf.weights.SVDCut(drop=3, of="corr"))
    >>> int(fit.modes_kept), int(fit.dof)
    (7, 5)
    """

    drop: int | None = None
    ratio: float | None = None
    below: float | None = None
    of: Literal["cov", "corr"] = "cov"
    _inverts = True

    def __post_init__(self) -> None:
        given = [name for name in ("drop", "ratio", "below") if getattr(self, name) is not None]
        if len(given) != 1:
            raise XcorrfitError("SVDCut needs exactly one of drop=, ratio= and below=.")
        most = 1 if self.ratio is not None else math.inf
        self._check(given[0], 0, most, Real if self.drop is None else Integral)
        _check_of(self.of)

    def _root(self, covariance: np.ndarray, points: _Points) -> roots.Root:
        modes = roots.modes_of(covariance, self.of)
        values, n = modes.values, covariance.shape[1]
        if self.drop is not None:
            return roots.root_of_modes(modes, values, np.arange(n) < n - self.drop)
        least = self.below if self.ratio is None else self.ratio * values[:, :1]
        return roots.root_of_modes(modes, values, (values >= least) & (values > 0))


@dataclasses.dataclass(frozen=True, repr=False)
class SVDFloor(_Weights):
    """Raise the small eigenvalues of the correlation matrix, as lsqfit's ``svdcut`` does.

    Parameters
    ----------
    ratio : float
        The floor, as a fraction of the largest eigenvalue. The fit reports `modes_raised`.

    Examples
    --------
    >>> import xcorrfit as xf
    >>> c = xf.simulate.correlator(rng=1).sel(t=slice(10, 19))
    >>> fit = c.mc.fit("A*exp(-E*t)", weights=xf.weights.SVDFloor(0.05))
    >>> bool(fit.chi2_expected < fit.dof)
    True
    """

    ratio: float

    def __post_init__(self) -> None:
        self._check("ratio", 0, 1)

    def _root(self, covariance: np.ndarray, points: _Points) -> roots.Root:
        modes = roots.modes_of(covariance, "corr")
        floor = self.ratio * modes.values[:, :1]
        root = roots.root_of_modes(modes, np.maximum(modes.values, floor))
        return root._replace(figures={"modes_raised": (modes.values < floor).sum(axis=1)})


@dataclasses.dataclass(frozen=True, repr=False)
class Modified(_Weights):
    """Keep only the large modes of the correlation matrix, and set its diagonal back to 1.

    This is the modified covariance matrix of Yoon, Jang, Jung and Lee, eq. 25 to 29.

    Parameters
    ----------
    cut : float
        The smallest eigenvalue of the correlation matrix to keep.

    Examples
    --------
    >>> import xcorrfit as xf
    >>> c = xf.simulate.correlator(rng=1).sel(t=slice(10, 19))
    >>> int(c.mc.fit("A*exp(-E*t)", weights=xf.weights.Modified()).dof)
    8
    """

    cut: float = 1.0

    def __post_init__(self) -> None:
        self._check("cut", 0)

    def _root(self, covariance: np.ndarray, points: _Points) -> roots.Root:
        values, vectors, scale, _ = roots.modes_of(covariance, "corr")
        correlation = (vectors * np.where(values >= self.cut, values, 0)[:, None]) @ vectors.mT
        np.einsum("bii->bi", correlation)[...] = 1
        return roots.inverse_root(correlation, scale)


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class EigenmodeShift(_Weights):
    """Let the model shift by η along the smallest eigenmodes of the covariance.

    Each η has the prior 0 ± `width` (Yoon, Jang, Jung and Lee, eq. 31 to 39). The fit reports
    `eta` and `eta_error`, and leaves the shift out of `best_fit` and ``predict``. As the width
    grows, the parameters tend to those of ``SVDCut(drop=modes)``.

    Parameters
    ----------
    modes : int
        The number of modes.
    width : float or sequence of float
        The expected size of what the model neglects, in the units of the data. A sequence
        starts with the smallest mode.

    Examples
    --------
    >>> import xcorrfit as xf
    >>> c = xf.simulate.correlator(rng=1).sel(t=slice(10, 19))
    >>> fit = c.mc.fit("A*exp(-E*t)", weights=xf.weights.EigenmodeShift(modes=2, width=1e-4))
    >>> fit.eta.sizes["shifted_mode"]
    2
    """

    modes: int = 1
    width: float | Sequence[float]
    _inverts = True

    def __post_init__(self) -> None:
        self._check("modes", 1, kind=Integral)
        widths = np.asarray(self.width)
        valid = widths.dtype.kind in "iuf" and widths.shape in ((), (self.modes,))
        if not (valid and np.all((widths > 0) & (widths < 1e150))):
            raise XcorrfitError(
                f"EigenmodeShift needs a positive width, or one for each mode: {self.width!r}."
            )
        object.__setattr__(self, "width", tuple(widths.tolist()) if widths.ndim else widths.item())

    def _root(self, covariance: np.ndarray, points: _Points) -> roots.Root:
        n = covariance.shape[1]
        if self.modes > n:
            raise XcorrfitError(f"{self!r} shifts more modes than the {n} points have.")
        # Minimising over η is the same as adding its prior variance to the mode's.
        modes, chosen = roots.modes_of(covariance, "cov"), n - 1 - np.arange(self.modes)
        widths, values = np.broadcast_to(self.width, self.modes) * 1.0, modes.values.copy()
        values[:, chosen] += widths**2
        directions = modes.vectors.mT[:, chosen]
        largest = np.take_along_axis(directions, abs(directions).argmax(axis=2)[..., None], 2)
        shift = roots.Shift(directions * np.sign(largest), widths, widths**2 / values[:, chosen])
        return roots.root_of_modes(modes, values)._replace(shift=shift)


@dataclasses.dataclass(frozen=True, repr=False)
class Shrink(_Weights):
    """Multiply all correlations by 1 − `factor`, which the fit reports as `shrinkage`.

    Parameters
    ----------
    factor : float, optional
        0 is a correlated fit and 1 an uncorrelated one. The default is the factor that
        minimises the expected squared error of the correlations r: Σ var(r) / Σ r², with
        var(r) = (1 − r²)² / n_eff. QMBF's off-diagonal rescaling by x is ``Shrink(1 - x)``.

    Examples
    --------
    >>> import xcorrfit as xf
    >>> c = xf.simulate.correlator(rng=1).sel(t=slice(10, 19))
    >>> bool(0 < c.mc.fit("A*exp(-E*t)", weights=xf.weights.Shrink()).shrinkage < 0.1)
    True
    """

    factor: float | None = None

    def __post_init__(self) -> None:
        if self.factor is not None:
            self._check("factor", 0, 1)

    def _root(self, covariance: np.ndarray, points: _Points) -> roots.Root:
        correlation, scale = roots.standardised(covariance)
        identity = np.eye(scale.shape[1])
        factor = np.full(len(scale), self.factor or 0.0)
        if self.factor is None:
            squares = (correlation * (1 - identity)) ** 2
            spread = np.sqrt(points.noise()[:, points.rows])
            variance = (1 - squares) ** 2 * (squares > 0) * spread[:, :, None] * spread[:, None]
            total = np.maximum(squares.sum(axis=(1, 2)), 1e-300)
            factor = np.minimum(variance.sum(axis=(1, 2)), total) / total
        correlation += factor[:, None, None] * (identity - correlation)
        return roots.inverse_root(correlation, scale)._replace(figures={"shrinkage": factor})


@dataclasses.dataclass(frozen=True, repr=False)
class Blocks(_Weights):
    """Keep only the correlations between points with the same label (Bruno–Sommer App. C).

    Parameters
    ----------
    by : str or sequence of str
        Dimensions or coordinates of the data, or ``"variable"`` in a joint fit.

    Examples
    --------
    >>> import xcorrfit as xf
    >>> c = xf.simulate.correlator(rng=1).sel(t=slice(10, 19))
    >>> c = c.assign_coords(late=c.t >= 15)
    >>> int(c.mc.fit("A*exp(-E*t)", weights=xf.weights.Blocks("late")).dof)
    8
    """

    by: Hashable | Sequence[Hashable]

    def _root(self, covariance: np.ndarray, points: _Points) -> roots.Root:
        assert points.blocks is not None
        together = points.blocks[:, :, None] == points.blocks[:, None, :]
        return roots.inverse_root(covariance * together)
