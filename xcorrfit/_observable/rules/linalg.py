"""Inverses, determinants and the Cholesky factor, of stacks of matrices.

NumPy gives the value. The fluctuations follow from the differential, such as d(A⁻¹) = −A⁻¹ dA A⁻¹,
which is linear in dA and so is written with the observable itself in the place of dA.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from xcorrfit._observable.advice import unsupported
from xcorrfit._observable.array import RULES, Observable, implements, numbers_of
from xcorrfit._observable.composite_functions import squared_modulus


def adjoint(a: Any) -> Any:
    return np.conjugate(np.swapaxes(a, -1, -2))


def hermitian(a: Any, upper: bool) -> Any:
    """The matrix that LAPACK sees, which reads one triangle only."""
    if a.shape[-1] != a.shape[-2]:
        raise np.linalg.LinAlgError(f"Matrices of shape {a.shape[-2:]} are not square.")
    lower, n = adjoint(a) if upper else a, a.shape[-1]
    return np.where(np.eye(n, dtype=bool), a.real, np.where(np.tri(n), lower, adjoint(lower)))


def _without_holes(a: Any) -> tuple[Any, np.ndarray]:
    """The stack with a harmless exact matrix for each that is not finite, and where those are."""
    a = Observable.exact(a)
    if a.ndim < 2:
        raise np.linalg.LinAlgError(f"Linear algebra needs matrices, not the shape {a.shape}.")
    holes = ~np.isfinite(a.value).all(axis=(-1, -2))
    harmless = np.eye(*a.shape[-2:]) * np.arange(1, a.shape[-1] + 1)
    return np.where(holes[..., None, None], harmless, a) if holes.any() else a, holes


def _with_holes(result: Any, holes: np.ndarray) -> Any:
    if not holes.any():
        return result
    if isinstance(result, tuple):
        return type(result)(*(_with_holes(part, holes) for part in result))
    return np.where(holes.reshape(holes.shape + (1,) * (result.ndim - holes.ndim)), np.nan, result)


def on_matrices(*functions: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Register a rule for finite matrices. One with a NaN gives NaN and spares its stack."""

    def register(rule: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(rule)
        def guarded(a: Any, *args: Any, **kwargs: Any) -> Any:
            a, holes = _without_holes(a)
            return _with_holes(rule(a, *args, **kwargs), holes)

        return implements(*functions)(guarded)

    return register


@on_matrices(np.linalg.inv)
def _inv(a: Any) -> Observable:
    inverse = np.linalg.inv(a.value)
    return (-inverse @ a @ inverse).with_value(inverse)


@implements(np.linalg.solve)
def _solve(a: Any, b: Any) -> Observable:
    if np.ndim(b) == 1:
        return _solve(a, np.expand_dims(b, -1))[..., 0]
    a, holes = _without_holes(a)
    x = np.linalg.solve(a.value, numbers_of(b))
    with np.errstate(invalid="ignore"):
        change = np.linalg.inv(a.value) @ (b - a @ x)
    return _with_holes(change.with_value(x), np.broadcast_to(holes, x.shape[:-2]))


def _trace_with(matrix: np.ndarray, a: Any) -> Any:
    return np.einsum("...ij,...ji->...", matrix, a)


@on_matrices(np.linalg.det)
def _det(a: Any) -> Observable:
    """d det A = tr(adj A dA), with an adjugate that holds for singular matrices too."""
    value = np.linalg.det(a.value)
    regular = (value != 0)[..., None, None]
    identity = np.eye(a.shape[-1])
    adjugate = value[..., None, None] * np.linalg.inv(np.where(regular, a.value, identity))
    if not regular.all():
        u, s, vh = np.linalg.svd(a.value)
        others = np.where(identity, 1, s[..., None, :]).prod(axis=-1)[..., None, :]
        phase = np.linalg.det(u @ vh)[..., None, None]
        adjugate = np.where(regular, adjugate, phase * adjoint(u * others @ vh))
    return _trace_with(adjugate, a).with_value(value)


@on_matrices(np.linalg.slogdet)
def _slogdet(a: Any) -> Any:
    result = np.linalg.slogdet(a.value)
    regular = (result.sign != 0)[..., None, None]
    inverse = np.linalg.inv(np.where(regular, a.value, np.eye(a.shape[-1])))
    change, sign = _trace_with(np.where(regular, inverse, np.nan), a), result.sign
    if a.dtype.kind == "c":
        sign = (1j * sign * change.imag).with_value(sign)
    return type(result)(sign, change.real.with_value(result.logabsdet))


@on_matrices(np.linalg.cholesky)
def _cholesky(a: Any, *, upper: bool = False) -> Observable:
    """dL = L Φ(L⁻¹ dA L⁻ᴴ), where Φ keeps the lower triangle and half of the diagonal."""
    a, n = hermitian(a, upper), a.shape[-1]
    factor = np.linalg.cholesky(a.value)
    inverse = np.tril(np.linalg.inv(factor))
    change = np.tril(factor @ (np.tril(inverse @ a @ adjoint(inverse)) * (1 - np.eye(n) / 2)))
    result: Any = np.where(np.eye(n, dtype=bool), change.real, change)
    return adjoint(result.with_value(factor)) if upper else result.with_value(factor)


@on_matrices(np.linalg.pinv)
def _pinv(a: Any) -> Observable:
    """Golub and Pereyra's differential, for matrices of full rank."""
    if a.shape[-2] < a.shape[-1]:
        return adjoint(_pinv(adjoint(a)))
    if np.any(np.linalg.matrix_rank(a.value) < a.shape[-1]):
        advice = "Drop the dependent rows or columns, or cut the modes of np.linalg.svd yourself."
        raise unsupported(np.linalg.pinv, " of a matrix without full rank", advice)
    inverse = np.linalg.pinv(a.value, rcond=0)
    turned = inverse @ adjoint(inverse) @ adjoint(a)
    change = turned - (turned @ a.value + inverse @ a) @ inverse
    return change.with_value(inverse)


@implements(np.linalg.lstsq)
def _lstsq(a: Any, b: Any, rcond: Any = None) -> tuple[Any, ...]:
    x, residuals, rank, singular = np.linalg.lstsq(numbers_of(a), numbers_of(b), rcond)
    if rank < min(np.shape(a)):
        raise unsupported(np.linalg.lstsq, " without full rank", "Fit fewer terms, or use .mc.fit.")
    if isinstance(a, Observable):
        singular = np.linalg.svdvals(a)
    solution = (np.linalg.pinv(a) @ b).with_value(x)
    if residuals.size:  # they are stationary in x
        squares: Any = np.sum(squared_modulus(b - a @ x), axis=0)
        residuals = squares.with_value(residuals)
    return solution, residuals, rank, singular


@implements(np.linalg.matrix_power)
def _matrix_power(a: Any, n: int) -> Any:
    if n < 0:
        return _matrix_power(np.linalg.inv(a), -n)
    if n == 0:
        return Observable.exact(np.linalg.matrix_power(a.value, 0))
    if n == 1:
        return a.copy()
    half = _matrix_power(a, n // 2)
    return half @ half @ a if n % 2 else half @ half


@implements(np.linalg.norm)
def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    axes = normalize_axis_tuple(range(x.ndim) if axis is None else axis, x.ndim)
    if ord is None or (ord, len(axes)) in ((2, 1), ("fro", 2)):
        return np.sqrt(np.sum(squared_modulus(x), axes, keepdims=keepdims))
    if len(axes) != 1 or ord == 0:
        raise unsupported(np.linalg.norm, f" with ord={ord!r}", "Write it with np.linalg.svdvals.")
    if np.isinf(ord):
        return (np.max if ord > 0 else np.min)(abs(x), axes, keepdims=keepdims)
    return np.sum(abs(x) ** ord, axes, keepdims=keepdims) ** (1 / ord)


RULES[np.linalg.matrix_norm] = lambda x, *, keepdims=False, ord="fro": _norm(
    x, ord, (-2, -1), keepdims
)
