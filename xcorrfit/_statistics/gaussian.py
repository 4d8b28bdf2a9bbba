"""Observables from known uncertainties."""

from __future__ import annotations

import hashlib
import secrets
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array, hstack

from xcorrfit._errors import DataError, listing, suggestion
from xcorrfit._limits import DENSE_POINTS, check_limit
from xcorrfit._observable.array import Observable
from xcorrfit._observable.jacobian import numbered
from xcorrfit._observable.notation import read_with_error
from xcorrfit._observable.sources import Columns, GaussianBlock, GaussianKind
from xcorrfit._statistics.labels import Frame, matched, second, spread

SYSTEMATIC = "systematic"


def _labelled(given: Any) -> Any:
    return given.to_xarray() if isinstance(given, pd.Series) else given


def labelled_like(given: Any, frame: Frame, what: str) -> xr.DataArray:
    """Labelled input as a DataArray; plain numbers are broadcast to the shape of `frame`."""
    given = _labelled(given)
    if isinstance(given, xr.DataArray):
        return given
    try:
        return frame.array(np.broadcast_to(given, frame.shape))
    except ValueError as problem:
        raise DataError(
            f"{what} must be numbers that match the shape {frame.shape} of the values ({problem})."
        ) from None


def _real(given: Any, what: str) -> np.ndarray:
    numbers = np.asarray(given)
    try:
        if numbers.dtype.kind != "c":
            return numbers.astype(float, copy=False)
    except (TypeError, ValueError):
        pass
    raise DataError(f"{what} holds {numbers.dtype} values. Give real numbers.")


def uncertainties(given: Any, frame: Frame, what: str) -> np.ndarray:
    """An uncertainty for each element, flat."""
    given = labelled_like(given, frame, what)
    if extra := [dim for dim in given.dims if dim not in frame.dims]:
        raise DataError(
            f"{what} has the dimensions {listing(extra)}, which the values "
            f"({listing(frame.dims)}) lack. Rename or drop them."
        )
    numbers = _real(spread(matched(given, frame, what).variable, frame.sizes), what).reshape(-1)
    for element in np.flatnonzero(np.isinf(numbers) | ((numbers < 0) & (what == "error")))[:1]:
        raise DataError(
            f"{what} is {numbers[element]} at {frame.where(element) or 'the value'}. "
            "Correct it, or mark the point as missing with NaN."
        )
    return numbers


def square_matrices(given: Any, frame: Frame, what: str) -> tuple[Frame, Frame, np.ndarray]:
    """A matrix over some dimensions of `frame` as (batch, points, array (batch, n, n))."""
    if not isinstance(given, xr.DataArray):
        if isinstance(given, pd.DataFrame) and len(frame.dims) == 1:
            given = xr.DataArray(given, dims=(frame.dims[0], second(frame.dims[0])))
        elif np.shape(given) != (frame.size,) * 2 and np.shape(given) != frame.shape * 2:
            raise DataError(
                f"{what} has the shape {np.shape(given)}, but {frame.size} values need "
                f"{(frame.size,) * 2}."
            )
        else:
            dims = frame.dims + frame.second().dims
            given = xr.DataArray(np.reshape(given, frame.shape * 2), dims=dims)
    paired = [dim for dim in frame.dims if dim in given.dims and second(dim) in given.dims]
    if not set(given.dims) <= {*frame.dims, *map(second, paired)} or (frame.dims and not paired):
        example = frame.dims[-1] if frame.dims else "x"
        raise DataError(
            f"{what} has the dimensions {listing(given.dims)}, and the values have "
            f"{listing(frame.dims)}. Label a matrix with each dimension twice, as "
            f"({example!r}, {second(example)!r})."
        )
    whole = frame.array(np.empty(frame.shape, bool))
    batch = Frame.of(whole, [dim for dim in frame.dims if dim not in paired])
    points = Frame.of(whole, paired)
    check_limit(points.size, DENSE_POINTS, "points in a dense matrix", "Give systematics instead.")
    full = batch * points * points.second()
    data = spread(matched(given, full, what).variable, full.sizes)
    return batch, points, _real(data, what).reshape(batch.size, points.size, points.size)


def square_root(matrices: np.ndarray, points: Frame, what: str) -> np.ndarray:
    """L with L Lᵀ = `matrices`, which must be symmetric and positive semi-definite."""
    n = points.size
    for _, i, j in np.argwhere(~np.isfinite(matrices))[:1]:
        raise DataError(
            f"{what} is not finite between ({points.where(i)}) and ({points.where(j)})."
        )
    diagonal = np.einsum("bii->bi", matrices)
    for _, i in np.argwhere(diagonal < 0)[:1]:
        raise DataError(f"{what} is not positive: its diagonal is negative at {points.where(i)}.")
    exact = diagonal == 0
    for _, i, j in np.argwhere((matrices != 0) & (exact[:, :, None] | exact[:, None, :]))[:1]:
        raise DataError(
            f"{what} is not positive semi-definite: it correlates ({points.where(i)}) and "
            f"({points.where(j)}), one of which has no variance. Check its diagonal."
        )
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    unit = matrices / scale[:, :, None] / scale[:, None, :]
    for b, i, j in np.argwhere(np.abs(unit - unit.mT) > 1e-6)[:1]:
        raise DataError(
            f"{what} is not symmetric: between ({points.where(i)}) and ({points.where(j)}) it is "
            f"{matrices[b, i, j]:g} one way and {matrices[b, j, i]:g} the other. Check its labels."
        )
    unit = (unit + unit.mT) / 2
    try:
        root = np.linalg.cholesky(unit)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(unit)
        if values.min() < -1e-12 * n * values.max():
            raise DataError(
                f"{what} is not positive semi-definite: scaled to a unit diagonal, it has the "
                f"eigenvalue {values.min():.3g}. Give its entries with more digits."
            ) from None
        # The symmetric root is unique, so a named input means the same on every machine.
        root = (vectors * np.sqrt(np.maximum(values, 0))[:, None, :]) @ vectors.mT
    return root * np.sqrt(diagonal)[:, :, None]


def _covariance_loadings(
    cov: Any, frame: Frame, missing: np.ndarray
) -> tuple[csr_array, np.ndarray, np.ndarray]:
    """The loadings, the matrices, and `missing` with the points whose variance is NaN."""
    batch, points, matrices = square_matrices(cov, frame, "cov")
    numbers = xr.Variable(frame.dims, numbered(frame.shape))
    rows = spread(numbers, batch.sizes | points.sizes).reshape(batch.size, points.size)
    missing = missing.copy()
    missing[rows] |= np.isnan(np.einsum("bii->bi", matrices))
    matrices = np.where(missing[rows][:, :, None] | missing[rows][:, None, :], 0, matrices)
    root = square_root(matrices, points, "cov")
    b, i, j = np.nonzero(root)
    loadings = csr_array((root[b, i, j], (rows[b, i], rows[b, j])), (frame.size,) * 2)
    return loadings, matrices, missing


def _systematics(given: Any, frame: Frame, kind: str) -> Iterator[tuple[str, np.ndarray]]:
    """The label and the size at each element of each systematic of one kind."""
    if isinstance(given, pd.DataFrame):
        given = dict(given.items())
    elif isinstance(given, xr.DataArray) and SYSTEMATIC in given.dims:
        ordered = given.transpose(SYSTEMATIC, ...)
        labels = ordered.indexes.get(SYSTEMATIC, [f"{kind}_{i}" for i in range(len(ordered))])
        if len(set(labels)) < len(labels):
            raise DataError(f"The labels of {kind} along 'systematic' repeat. Make them unique.")
        given = dict(zip(labels, ordered, strict=True))
    elif not isinstance(given, Mapping):
        if np.ndim(given) > len(frame.dims):
            raise DataError(
                f"{kind} has more axes than the values. Give several systematics as a DataArray "
                "with the dimension 'systematic', or as a mapping from label to sizes."
            )
        given = {} if given is None else {kind: given}
    return ((str(label), uncertainties(sizes, frame, kind)) for label, sizes in given.items())


def _central(value: Any, others: list[Any]) -> tuple[xr.DataArray, np.ndarray | None]:
    """The values as a labelled array, and the errors that they spell out."""
    array = _labelled(value)
    if not isinstance(array, xr.DataArray):
        # Plain values take the labels of a labelled uncertainty.
        frames = [
            Frame.of(a, [d for d in a.dims if d not in {SYSTEMATIC, *map(second, a.dims)}])
            for a in map(_labelled, others)
            if isinstance(a, xr.DataArray)
        ]
        array = xr.DataArray(value)
        for frame in [frame for frame in frames if array.shape in (frame.shape, ())][:1]:
            array = frame.array(np.broadcast_to(array.data, frame.shape))
    if isinstance(array.variable, xr.IndexVariable):  # an index can hold only plain numbers
        array = xr.DataArray(array.values, array.coords, array.dims, array.name, array.attrs)
    if array.dtype.kind in "biuf":
        return array, None
    if array.dtype.kind == "c":
        raise DataError("Complex values need two inputs: gaussian(...) + 1j * gaussian(...).")
    pairs = np.array([read_with_error(str(text)) for text in array.values.flat]).reshape(-1, 2)
    return array.copy(data=pairs[:, 0].reshape(array.shape)), pairs[:, 1]


def gaussian(
    value: Any,
    error: Any = None,
    *,
    cov: Any = None,
    additive: Any = None,
    multiplicative: Any = None,
    name: str | None = None,
) -> Any:
    """Observables from known uncertainties. All the parts given add up.

    Parameters
    ----------
    value : number, str, array, Series, DataArray or Dataset
        The central values. Text such as ``"0.5(5)"`` brings its own error, and observables gain
        further uncertainties. For a Dataset the other arguments may be Datasets too.
    error : optional
        Uncorrelated standard deviations. A NaN here or below makes the point missing.
    cov : optional
        A covariance matrix, with the dimensions ``(d, d_2)`` if it is labelled. It must be
        symmetric and positive semi-definite.
    additive, multiplicative : optional
        Fully correlated systematic errors, absolute and relative to the value. Give several
        along the dimension ``systematic``, or as a mapping from label to sizes. The variables
        of a Dataset share the systematics of one label.
    name : str, optional
        The name of the source; a systematic is the source ``"<name>:<label>"``. Equal inputs of
        one name are one source, also across processes. Unnamed inputs are independent.

    Returns
    -------
    DataArray or Dataset of observables

    Examples
    --------
    >>> import xcorrfit as xf
    >>> s = xf.gaussian("2.0(1)", name="scale")
    >>> print((3 * s + 5 * s).data)
    16.00(80)
    """
    given = {"error": error, "cov": cov, "additive": additive, "multiplicative": multiplicative}
    if name is not None and not (isinstance(name, str) and name):
        raise DataError(f"name={name!r} is not valid. Give some text.")
    name = name or f"input-{secrets.token_hex(8)}"
    if isinstance(value, xr.Dataset):
        return value.assign(_variables(value, given, name))
    found = _read(value, given)
    return _observables(found, name, name, found.digest, _ambiguous([found]))


class _Input(NamedTuple):
    """One array of values with its checked uncertainties."""

    array: xr.DataArray
    means: np.ndarray  # flat; NaN where missing
    own: list[csr_array]  # the loadings from `error` and `cov`
    systematics: list[tuple[GaussianKind, str, np.ndarray]]
    digest: str


def _read(value: Any, given: Mapping[str, Any]) -> _Input:
    array, spelt = _central(value, list(given.values()))
    frame = Frame.of(array)
    if spelt is None and all(part is None for part in given.values()):
        raise DataError("gaussian needs an uncertainty: error, cov, additive or multiplicative.")
    means = Observable.exact(array.data).value.reshape(-1).copy()
    for element in np.flatnonzero(np.isinf(means))[:1]:
        raise DataError(
            f"The value at {frame.where(element)} is infinite. Use NaN if it is missing."
        )
    error = uncertainties(0 if given["error"] is None else given["error"], frame, "error")
    sigma = np.hypot(0 if spelt is None else spelt, error)
    kinds: tuple[GaussianKind, ...] = ("additive", "multiplicative")
    systematics = [
        (kind, label, sizes * means if kind == "multiplicative" else sizes)
        for kind in kinds
        for label, sizes in _systematics(given[kind], frame, kind)
    ]
    missing = np.isnan(means + sigma + sum(sizes for *_, sizes in systematics))
    correlated, defining = [], [means, sigma, *(sizes for *_, sizes in systematics)]
    if given["cov"] is not None:
        loadings, matrices, missing = _covariance_loadings(given["cov"], frame, missing)
        correlated, defining = [loadings], [*defining, matrices]
    means[missing] = np.nan
    numbers = np.arange(frame.size + 1)
    own = csr_array((np.where(missing, 0, sigma), numbers[:-1], numbers), (frame.size,) * 2)
    digest = hashlib.sha256()
    for part in defining:
        digest.update(np.nan_to_num(part).tobytes())
    return _Input(array, means, [own, *correlated], systematics, digest.hexdigest()[:16])


def _ambiguous(inputs: Iterable[_Input]) -> set[str]:
    """The labels that stand for both an additive and a multiplicative systematic."""
    pairs = {(kind, label) for found in inputs for kind, label, _ in found.systematics}
    return {label for kind, label in pairs if kind != "additive" and ("additive", label) in pairs}


def _observables(
    found: _Input, name: str, family: str, digest: str, ambiguous: set[str]
) -> xr.DataArray:
    """The input `name`. Its systematics are those of `family`, which has the given `digest`."""
    array, means, parts, systematics, own_digest = found
    blocks = [GaussianBlock(name, len(parts) * len(means), own_digest)]
    for kind, label, _ in systematics:
        label = f"{kind}_{label}" if label in ambiguous else label
        blocks.append(GaussianBlock(f"{family}:{label}", 1, digest, kind, label))
    if systematics:
        parts = [*parts, csr_array(np.nan_to_num(np.column_stack([s for *_, s in systematics])))]
    jacobian = hstack(parts, format="csr") if len(parts) > 1 else parts[0].copy()
    jacobian.eliminate_zeros()
    result = Observable(means.reshape(array.shape), jacobian, Columns(blocks))
    central = Observable.exact(array.data)
    return array.copy(
        deep=False, data=result + (central - central.value) if central.jacobian.nnz else result
    )


def _variables(
    values: xr.Dataset, given: Mapping[str, Any], name: str
) -> dict[Hashable, xr.DataArray]:
    """The variables that have an uncertainty. They share the systematics of one label."""
    for what, part in given.items():
        for key in part.data_vars if isinstance(part, xr.Dataset) else ():
            if key not in values.data_vars:
                raise DataError(
                    f"{what} is given for the variable {key!r}, which the values lack. "
                    + suggestion(key, values.data_vars)
                )
    inputs = {}
    for key, array in values.data_vars.items():
        own = {k: p.get(key) if isinstance(p, xr.Dataset) else p for k, p in given.items()}
        if any(part is not None for part in own.values()) or array.dtype.kind not in "biuf":
            inputs[key] = _read(array, own)
    if not inputs:
        raise DataError("gaussian needs an uncertainty: error, cov, additive or multiplicative.")
    digests = "".join(sorted(found.digest for found in inputs.values()))
    shared = name, hashlib.sha256(digests.encode()).hexdigest()[:16], _ambiguous(inputs.values())
    return {key: _observables(found, f"{name}.{key}", *shared) for key, found in inputs.items()}
