"""Eigenvalues and singular values with their vectors, by first-order perturbation theory.

In the basis of the vectors, the diagonal of dA moves the values, and the rest, divided by the
gaps, turns the vectors. This needs gaps wider than the fluctuations: narrower ones get a warning,
and where a gap is closed the errors are NaN.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from xcorrfit._errors import PropagationWarning, warn
from xcorrfit._observable.advice import RESAMPLE, unsupported
from xcorrfit._observable.array import Observable
from xcorrfit._observable.jacobian import chain_rule
from xcorrfit._observable.rules.linalg import adjoint, hermitian, on_matrices
from xcorrfit._observable.rules.order import ROUNDING, noise_of


def _degenerate(what: str, values: np.ndarray, rotated: Any, zero: bool = False) -> np.ndarray:
    """Which of the sorted `values` have no derivative, given the Hermitian dA in their basis.

    With `zero`, the last must also stay clear of 0.
    """
    shifts, n = rotated.diagonal(0, -2, -1).real, values.shape[-1]
    i, j = np.triu_indices(n, 1)
    gaps = abs(values[..., i] - values[..., j])
    noise = np.hypot(noise_of(shifts[..., i] - shifts[..., j]), 2 * noise_of(rotated[..., i, j]))
    if zero:
        i, j = np.append(i, n - 1), np.append(j, n - 1)
        gaps = np.concatenate([gaps, values[..., -1:]], -1)
        noise = np.concatenate([noise, noise_of(shifts[..., -1:])], -1)
    uncertain = rotated.uncertain.any(axis=(-1, -2))[..., None]
    closed = uncertain & (gaps <= ROUNDING * abs(values).max(axis=-1, keepdims=True, initial=0))
    also = " or zero" * zero
    if closed.any():
        warn(
            f"Some {what} are degenerate{also}. They and their vectors have no derivative, so "
            f"their errors are NaN. Project onto one symmetry sector first, or {RESAMPLE}.",
            PropagationWarning,
        )
    if np.any(~closed & (gaps < noise)):
        warn(
            f"Some {what} are degenerate{also} within their errors, so their errors and those of "
            f"their vectors may be far off. Use a smaller basis, or {RESAMPLE}.",
            PropagationWarning,
        )
    return closed @ ((i[:, None] == np.arange(n)) | (j[:, None] == np.arange(n)))


def _result(value: np.ndarray, change: Any, degenerate: np.ndarray, a: Observable) -> Observable:
    """`value` with the fluctuations `change`, and with NaN for those that are `degenerate`."""
    if not degenerate.any():
        return change.with_value(value)
    # `change` may happen to vanish there, so the NaN go on an element that is sure to fluctuate.
    carrier = a.ravel()[int(a.uncertain.argmax())].real
    marked: Any = np.where(degenerate, chain_rule(value, [(np.nan, carrier)]), change)
    return marked.with_value(value)


def _reciprocal(gaps: np.ndarray) -> np.ndarray:
    return np.divide(1, gaps, out=np.zeros(gaps.shape), where=gaps != 0)


def _turn(vectors: np.ndarray, change: Any, row: int) -> Any:
    """The change of each column's phase that keeps one component real, as LAPACK has it."""
    anchor = vectors[..., row, None, :].real
    return -1j * change[..., row, None, :].imag * _reciprocal(anchor * (abs(anchor) > ROUNDING))


def _eigen(a: Any, triangle: Any) -> tuple[Any, Any, np.ndarray, Observable]:
    found = np.linalg.eigh(a.value, triangle)
    values, vectors = found
    rotated = adjoint(vectors) @ hermitian(a, triangle.upper() == "U") @ vectors
    degenerate = _degenerate("eigenvalues", values, rotated)
    shifts = rotated.diagonal(0, -2, -1).real
    return found, rotated, degenerate, _result(values, shifts, degenerate, a)


@on_matrices(np.linalg.eigvalsh)
def _eigvalsh(a: Any, UPLO: str = "L") -> Observable:
    return _eigen(a, UPLO)[-1]


@on_matrices(np.linalg.eigh)
def _eigh(a: Any, UPLO: str = "L") -> Any:
    found, rotated, degenerate, eigenvalues = _eigen(a, UPLO)
    values, vectors = found
    change = vectors @ (rotated * _reciprocal(values[..., None, :] - values[..., None]))
    if a.dtype.kind == "c":
        change = change + vectors * _turn(vectors, change, -1 if UPLO.upper() == "U" else 0)
    return type(found)(eigenvalues, _result(vectors, change, degenerate[..., None, :], a))


@on_matrices(np.linalg.svd)
def _svd(a: Any, full_matrices: bool = True, compute_uv: bool = True) -> Any:
    tall = a.shape[-2] >= a.shape[-1]
    if compute_uv and full_matrices and a.shape[-2] != a.shape[-1]:
        advice = "The extra vectors are arbitrary; pass full_matrices=False."
        raise unsupported(np.linalg.svd, " of a matrix that is not square", advice)
    found: Any = np.linalg.svd(a.value, full_matrices=False)
    u, s, v = found.U, found.S, adjoint(found.Vh)
    rotated = adjoint(u) @ a @ v
    even, odd = (rotated + adjoint(rotated)) / 2, (rotated - adjoint(rotated)) / 2
    degenerate = _degenerate("singular values", s, even, zero=True)
    singular = _result(s, rotated.diagonal(0, -2, -1).real, degenerate, a)
    if not compute_uv:
        return singular
    right, left = s[..., None, :], s[..., None]
    common, opposed = even * _reciprocal(right - left), odd * _reciprocal(right + left)
    du, dv = u @ (common + opposed), v @ (common - opposed)
    # The longer vectors can also turn out of their span.
    if not tall:
        dv = dv + (adjoint(a) @ u - v @ adjoint(rotated)) * _reciprocal(right)
    elif a.shape[-2] > a.shape[-1]:
        du = du + (a @ v - u @ rotated) * _reciprocal(right)
    if a.dtype.kind == "c":
        turn = _turn(v, dv, 0) if tall else _turn(u, du, 0)
        du, dv = du + u * turn, dv + v * turn
    degenerate = degenerate[..., None, :]
    return type(found)(
        _result(u, du, degenerate, a), singular, adjoint(_result(v, dv, degenerate, a))
    )


@on_matrices(np.linalg.svdvals)
def _svdvals(a: Any) -> Observable:
    return _svd(a, compute_uv=False)
