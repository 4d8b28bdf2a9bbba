"""Observables from gvar's Gaussian variables, and back.

gvar keeps one growing covariance matrix for all the primary variables of a process. Its Cholesky
factor gives each primary variable one independent unit normal, and adding variables leaves the
rows of the earlier ones unchanged. So variables converted at different times stay correlated.
"""

from __future__ import annotations

import os
import uuid
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.sparse import coo_array, csr_array

from xcorrfit._errors import DataError
from xcorrfit._io.arrays import Dims, labelled_like, name_axes, padded_dataset, unnamed_axes
from xcorrfit._io.collect import Collector
from xcorrfit._io.estimates import real_observables
from xcorrfit._io.optional import require
from xcorrfit._observable.analysis import Analysis
from xcorrfit._observable.jacobian import joined
from xcorrfit._observable.sources import GaussianBlock
from xcorrfit._observable.split import groups_of

_BLOCK_SIZE = 256
# A singular correlation matrix needs a trace of this on its diagonal.
_JITTERS = (0, 1e-14, 1e-12)
# gvar's matrices have no names. Holding each one keeps its id from being used again.
_MATRIX_NAMES: dict[tuple[int, int], tuple[Any, str]] = {}


def from_gvar(obj: Any, dims: Dims | None = None) -> xr.DataArray | xr.Dataset:
    """Observables from gvar's variables, with all their correlations.

    Variables converted in separate calls of one process stay correlated. gvar cannot tell that
    variables in two processes are the same, so those count as independent.

    Parameters
    ----------
    obj : GVar, array_like or dict
        A variable, an array of them, or a dictionary of those.
    dims : str, sequence of str or mapping, optional
        Names for the axes, or a mapping from key to such names. The default is ``dim_0``,
        ``dim_1``, ...

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        A Dataset for a dictionary.

    Examples
    --------
    >>> import pytest, xcorrfit as xf
    >>> gv = pytest.importorskip("gvar")
    >>> a, b = gv.gvar([1.0, 2.0], [[0.25, 0.17], [0.17, 0.25]])
    >>> round((xf.from_gvar(b) - xf.from_gvar(a)).mc.error().item(), 6)
    0.4
    """
    gv = require("gvar", "from_gvar", "peers")
    items = obj if isinstance(obj, Mapping) else {"data": obj}
    collector = Collector()
    rows: dict[Any, np.ndarray] = {}
    by_matrix: dict[int, dict[int, Any]] = {}
    for name, item in items.items():
        array = np.array(item, dtype=object)
        values = [_mean(element, gv) for element in array.flat]
        rows[name] = collector.add(np.reshape(values, array.shape))
        for row, element in zip(rows[name].flat, array.flat, strict=True):
            if isinstance(element, gv.GVar):
                by_matrix.setdefault(id(element.cov), {})[row] = element
    for variables in by_matrix.values():
        _add_loadings(variables, collector, gv)
    elements = collector.observable()
    arrays: dict[Any, Any] = {name: elements[own] for name, own in rows.items()}
    default = unnamed_axes({name: own.shape for name, own in rows.items()})
    return labelled_like(obj, padded_dataset(arrays, name_axes(arrays, dims, default)))


def to_gvar(obj: xr.DataArray | xr.Dataset) -> Any:
    """A GVar or an array of them for a DataArray, and a BufferDict for a Dataset."""
    gv = require("gvar", "to_gvar", "peers")
    _, observables = real_observables(obj, "gvar")
    flat = joined(list(observables.values()))
    present = np.flatnonzero(~np.isnan(flat.value))
    variables = np.full(flat.size, gv.gvar(np.nan, 0), dtype=object)
    if len(present):
        cov = Analysis(flat[present]).covariance()[0]
        variables[present] = gv.gvar(flat.value[present], (cov + cov.T) / 2)
    parts = np.split(variables, np.cumsum([item.size for item in observables.values()])[:-1])
    arrays = {
        name: part.reshape(item.shape)[()]
        for (name, item), part in zip(observables.items(), parts, strict=True)
    }
    return gv.BufferDict(arrays) if isinstance(obj, xr.Dataset) else next(iter(arrays.values()))


def _mean(element: Any, gv: Any) -> float:
    if isinstance(element, gv.GVar):
        return element.mean
    if isinstance(element, int | float | np.integer | np.floating):
        return float(element)
    raise TypeError(f"from_gvar converts GVars and arrays of them, not {type(element).__name__}.")


def _add_loadings(variables: dict[int, Any], collector: Collector, gv: Any) -> None:
    """Express variables that share one of gvar's matrices in its unit normals."""
    matrix = next(iter(variables.values())).cov
    derivatives = [variable.internaldata[1] for variable in variables.values()]
    indices = np.concatenate([d.indices() for d in derivatives]).astype(np.int64)
    if not len(indices):
        return
    primaries = _correlated_with(np.unique(indices), matrix, gv)
    starts = np.cumsum([0, *(len(d.indices()) for d in derivatives)])
    weights = np.concatenate([d.values() for d in derivatives])
    shape = (len(variables), len(primaries))
    gradient = csr_array((weights, primaries.searchsorted(indices), starts), shape=shape)
    loadings = (gradient @ _cholesky(primaries, matrix, gv)).tocoo()

    _, name = _MATRIX_NAMES.setdefault((os.getpid(), id(matrix)), (matrix, uuid.uuid4().hex[:12]))
    pages, within = np.divmod(primaries[loadings.col], _BLOCK_SIZE)
    for page, chosen in groups_of(pages):
        places = (loadings.row[chosen], within[chosen])
        part = coo_array((loadings.data[chosen], places), shape=(len(variables), _BLOCK_SIZE))
        block = GaussianBlock(f"gvar {name}.{page}", _BLOCK_SIZE)
        collector.add_loadings(np.array(list(variables)), block, part)


def _combination(weights: np.ndarray, indices: np.ndarray, matrix: Any, gv: Any) -> Any:
    return gv.gvar(0.0, (weights, indices.astype(np.intp)), matrix)


def _correlated_with(indices: np.ndarray, matrix: Any, gv: Any) -> np.ndarray:
    """`indices`, and all primary variables that a chain of correlations links to them."""
    while True:
        # Irregular weights, so that no correlation cancels in the product.
        probe = _combination(2 + np.sin(1.0 + indices), indices, matrix, gv)
        reached = np.union1d(indices, matrix.dot(probe.internaldata[1]).indices())
        if len(reached) == len(indices):
            return indices
        indices = reached


def _cholesky(primaries: np.ndarray, matrix: Any, gv: Any) -> csr_array:
    units = np.array([_combination(np.ones(1), i, matrix, gv) for i in primaries[:, None]])
    (alone, errors), *blocks = gv.evalcov_blocks(units, compress=True)
    entries = [(errors, alone, alone)]
    for members, cov in blocks:
        order = np.argsort(members)
        rows, columns = np.tril_indices(len(members))
        factor = _lower_factor(cov[np.ix_(order, order)])
        entries.append((factor[rows, columns], members[order][rows], members[order][columns]))
    data, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return csr_array((data, (rows.astype(int), columns.astype(int))), shape=(len(units),) * 2)


def _lower_factor(cov: np.ndarray) -> np.ndarray:
    errors = np.sqrt(cov.diagonal().clip(0))
    scale = np.where(errors > 0, errors, 1)
    correlation = cov / np.outer(scale, scale)
    for jitter in _JITTERS:
        np.fill_diagonal(correlation, 1 + jitter)
        try:
            return errors[:, None] * np.linalg.cholesky(correlation)
        except np.linalg.LinAlgError:
            continue
    raise DataError(
        f"The covariance of {len(cov)} of these GVars has a negative eigenvalue. "
        "Create them from a positive matrix, or regulate them with gvar.svd."
    )
