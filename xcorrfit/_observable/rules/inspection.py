"""Functions that look only at shapes or, like comparisons, at values."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from xcorrfit._observable.array import RULES, Observable, implements, value_of


def _looks(function: Callable[..., Any]) -> Callable[..., Any]:
    def rule(*args: Any, **kwargs: Any) -> Any:
        return function(*map(value_of, args), **{k: value_of(v) for k, v in kwargs.items()})

    return rule


for _function in (
    *(np.shape, np.ndim, np.size, np.result_type, np.can_cast, np.iscomplexobj, np.isrealobj),
    *(np.argmin, np.argmax, np.nanargmin, np.nanargmax, np.argsort, np.argpartition),
    *(np.searchsorted, np.digitize, np.nonzero, np.flatnonzero, np.argwhere, np.count_nonzero),
    *(np.all, np.any, np.isclose, np.allclose, np.array_equal, np.isin),
    *(np.isposinf, np.isneginf, np.isreal, np.iscomplex, np.linalg.matrix_rank),
):
    RULES[_function] = _looks(_function)


@implements(np.full_like)
def _full_like(a: Observable, fill_value: Any, dtype: Any = None, *args: Any, **kwargs: Any) -> Any:
    """Floating-point results are exact observables, so that others can be assigned into them."""
    if isinstance(fill_value, Observable):
        blank = _full_like(a, 0, dtype, *args, **kwargs)
        return np.broadcast_to(fill_value.astype(blank.dtype), blank.shape)
    full = np.full_like(a.value, fill_value, dtype, *args, **kwargs)
    return Observable.exact(full) if full.dtype.kind in "fc" else full


RULES[np.ones_like] = lambda a, *args, **kwargs: _full_like(a, 1, *args, **kwargs)
RULES[np.zeros_like] = lambda a, *args, **kwargs: _full_like(a, 0, *args, **kwargs)
RULES[np.empty_like] = RULES[np.zeros_like]
