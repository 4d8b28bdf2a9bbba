"""Gaussian inputs as pyerrors' covobs, and back.

A covobs is a name, a covariance matrix C and a gradient g. With C = R Rᵀ it is a Gaussian input
with the loadings g R. Both directions keep the identity of the source: the block made from a covobs
holds C as its fingerprint, and the covobs made from any other block holds that block in its name.
"""

from __future__ import annotations

import hashlib
import json
import re
from urllib.parse import quote, unquote

import numpy as np

from xcorrfit._errors import DataError
from xcorrfit._limits import DENSE_POINTS, check_limit
from xcorrfit._observable.sources import GaussianBlock

_MATRIX = "covobs "
_LARGEST_KEPT_MATRIX = 32
_OWN_NAME = re.compile(
    r"(.*) \[xcorrfit (error|additive|multiplicative):([^:]*):([^:]*)\]", re.DOTALL
)


def from_covobs(name: str, cov: np.ndarray) -> tuple[GaussianBlock, np.ndarray]:
    """The block behind a covobs, and the matrix R that turns gradients into loadings."""
    if (own := _OWN_NAME.fullmatch(name)) and np.array_equal(cov, np.eye(len(cov))):
        source, kind, fingerprint, label = map(unquote, own.groups())
        return GaussianBlock(source, len(cov), fingerprint, kind, label), cov  # type: ignore[arg-type]
    # Older files round to 16 digits, which must not make another source of the same matrix.
    text = json.dumps([[float(f"{x:.14g}") for x in row] for row in cov.tolist()])
    small = len(cov) <= _LARGEST_KEPT_MATRIX
    fingerprint = _MATRIX + text if small else hashlib.sha256(text.encode()).hexdigest()[:16]
    return GaussianBlock(name, len(cov), fingerprint), _root(name, cov)


def to_covobs(block: GaussianBlock, loadings: np.ndarray) -> tuple[str, np.ndarray, np.ndarray]:
    """The name, covariance and gradients that stand for `loadings` (elements, size) on a block."""
    if block.fingerprint.startswith(_MATRIX):
        cov = np.array(json.loads(block.fingerprint.removeprefix(_MATRIX)))
        scale = _scale(cov)
        inverse = np.linalg.pinv(_root(block.name, cov) / scale[:, None], rtol=1e-7)
        return block.name, cov, loadings @ inverse / scale
    fields = ":".join(quote(text) for text in (block.kind, block.fingerprint, block.label))
    name = block.name.replace("%", "%25").replace("|", "%7C")
    return f"{name} [xcorrfit {fields}]", np.eye(block.size), loadings


def check_size(block: GaussianBlock) -> None:
    """Refuse an input whose dense covariance matrix would be too large."""
    check_limit(
        block.size,
        DENSE_POINTS,
        f"variables in the input {block.name!r}, for which pyerrors needs a dense matrix,",
        "Save the observables as netCDF.",
    )


def _scale(cov: np.ndarray) -> np.ndarray:
    return np.sqrt(np.where(cov.diagonal() > 0, cov.diagonal(), 1))


def _root(name: str, cov: np.ndarray) -> np.ndarray:
    """A square root that is the same on every machine, as eigenvectors are not."""
    scale = _scale(cov)
    correlation = cov / np.outer(scale, scale)
    if np.isfinite(cov).all() and np.allclose(correlation, correlation.T, rtol=0, atol=1e-10):
        eigenvalues, vectors = np.linalg.eigh(correlation)
        if eigenvalues[0] > -1e-10 and cov.diagonal().min() >= 0:
            return scale[:, None] * (vectors * np.sqrt(eigenvalues.clip(0))) @ vectors.T
    raise DataError(f"The covariance matrix {name!r} is not symmetric and positive semidefinite.")
