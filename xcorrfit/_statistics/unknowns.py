"""A user's function of unknowns and observables, seen as a batch of problems on bare arrays."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xcorrfit._errors import DataError, ModelError, listing
from xcorrfit._observable.array import Observable, value_of
from xcorrfit._statistics.labels import Frame, matched, spread
from xcorrfit._statistics.operands import observables_in, part, replaced

PARAM = "param"
EQUATION = "equation"


def _start(given: Any, what: str, vector: bool) -> xr.DataArray:
    """A start value as plain labelled numbers."""
    given = replaced(given, value_of)
    if not isinstance(given, xr.DataArray):
        if np.ndim(given) > vector:
            raise DataError(f"{what} has unnamed dimensions. Give a DataArray.")
        given = xr.DataArray(np.asarray(given), dims=[PARAM] * np.ndim(given))
    if given.dtype.kind not in "iuf" or np.isinf(given.values).any():
        raise DataError(f"{what} must hold finite real numbers.")
    if PARAM in given.dims and not vector:
        raise DataError(f"{what} cannot have the dimension {PARAM!r}. Give one number per name.")
    return given.astype(float)


def checked_result(result: Any) -> Any:
    """What a function returned for plain arguments, which must be plain too."""
    if observables_in(result):
        raise ModelError(
            "The function uses observables that are not among its arguments. Pass them after the "
            "others, so that their errors are propagated; or use .mc.value to make them exact."
        )
    return result


class Problems:
    """`f(x, *arguments)` for points of shape (problem, unknown).

    The dimensions of the result of `f`, other than that of its equations, are the batch.
    """

    def __init__(
        self, f: Callable[..., Any], start: Any, arguments: Sequence[Any], minimum: bool
    ) -> None:
        if not callable(f):
            raise TypeError(f"The first argument must be a function, not {type(f).__name__}.")
        self.f, self.minimum = f, minimum
        self.plain = replaced(list(arguments), value_of)
        what = "p0" if minimum else "x0"
        self.names = list(start) if isinstance(start, Mapping) else None
        if self.names is None:
            starts = [_start(start, what, vector=True)]
        else:
            starts = [_start(start[name], f"{what}[{name!r}]", False) for name in self.names]
        vector = [array for array in starts if PARAM in array.dims]
        self.inner = Frame.of(vector[0], [PARAM]) if vector else Frame((), (), xr.Coordinates())
        self.inner = Frame(self.inner.dims, self.inner.shape, _dimensional(self.inner.coords))
        self.count = len(starts) * self.inner.size
        if not self.count:
            raise DataError(f"{what} is empty. Give a start value for each unknown.")
        self.labelled = isinstance(start, xr.DataArray)
        first = [a if self.labelled or set(a.dims) - {PARAM} else a.values for a in starts]
        self.batch = self._batch_of(checked_result(f(self._packed(first), *self.plain)), starts)
        self.frame = self.inner * self.batch
        self.start = np.concatenate(
            [
                spread(matched(array, self.batch, what).variable, self.frame.sizes).reshape(
                    self.inner.size, self.batch.size
                )
                for array in starts
            ]
        ).T

    def _packed(self, unknowns: Sequence[Any]) -> Any:
        return unknowns[0] if self.names is None else dict(zip(self.names, unknowns, strict=True))

    def _components(self, result: Any) -> list[Any]:
        """The equations, or the one number to minimise."""
        if self.minimum:
            if isinstance(result, list | tuple) or (
                not isinstance(result, xr.DataArray) and np.ndim(result)
            ):
                raise ModelError("The function to minimise must return one number. Sum its terms.")
            if PARAM in getattr(result, "dims", ()):
                raise ModelError(
                    f"The function to minimise must not depend on {PARAM!r}. Sum over it."
                )
            found = [result]
        elif isinstance(result, xr.DataArray):
            along = [dim for dim in (EQUATION, PARAM) if dim in result.dims][:1]
            found = list(result.transpose(*along, ...)) if along else [result]
        else:
            found = (
                list(result) if isinstance(result, list | tuple) or np.ndim(result) else [result]
            )
        if any(np.ndim(item) and not isinstance(item, xr.DataArray) for item in found):
            raise ModelError("The function returns unnamed dimensions. Give it DataArrays.")
        if not self.minimum and len(found) != self.count:
            raise ModelError(
                f"The function returns {len(found)} equations for {self.count} unknowns. Return "
                f"one for each, as a list or along {EQUATION!r}. For a batch, pass DataArrays."
            )
        return found

    def _batch_of(self, result: Any, starts: Sequence[xr.DataArray]) -> Frame:
        components = [xr.DataArray(item) for item in self._components(result)]
        if any(item.dtype.kind not in "iuf" for item in components):
            raise ModelError("The function must return real numbers.")
        together = sum(components[1:], components[0]).drop_vars([EQUATION, PARAM], errors="ignore")
        for array in starts:
            if extra := [dim for dim in array.dims if dim != PARAM and dim not in together.dims]:
                raise ModelError(
                    f"The start values vary along {listing(extra)}, but the function's result does "
                    f"not. Put unknowns that belong to one problem along {PARAM!r}."
                )
        return Frame.of(together)

    def _unknowns(self, data: Any, bare: bool) -> list[Any]:
        """The unknowns as the user named them, from an array of shape (unknown, problem)."""
        rows = [data] if self.names is None else [data[i] for i in range(self.count)]
        return [row.reshape(self.frame.shape) if bare else self.frame.array(row) for row in rows]

    def call(self, x: Any, arguments: Sequence[Any] | None = None) -> list[Any]:
        """The components of the function, each as a flat array over the batch."""
        unknowns = self._unknowns(x.T, bare=not (self.labelled or self.batch.dims))
        result = self.f(self._packed(unknowns), *(self.plain if arguments is None else arguments))
        found = []
        for item in self._components(result):
            if isinstance(item, xr.DataArray):
                item = spread(matched(item, self.batch, "the result").variable, self.batch.sizes)
            found.append(np.broadcast_to(item, self.batch.shape).reshape(self.batch.size))
        return found

    def parts(self, x: Any, *indices: int) -> list[np.ndarray]:
        """Parts of the hyper-dual result for the plain arguments: (problem, component) each."""
        components = self.call(x)
        return [np.stack([part(item, k) for item in components], axis=1) for k in indices]

    def result(self, solution: Observable) -> xr.DataArray | xr.Dataset:
        arrays = [a.transpose(*self.batch.dims, ...) for a in self._unknowns(solution.T, False)]
        return arrays[0] if self.names is None else xr.Dataset(self._packed(arrays))

    def without_data(self) -> np.ndarray:
        """The problems for which an argument holds NaN."""
        lacking = np.zeros(self.batch.shape, bool)
        for item in self.plain:
            for array in item.data_vars.values() if isinstance(item, xr.Dataset) else [item]:
                if isinstance(array, xr.DataArray):
                    null = array.isnull().any([d for d in array.dims if d not in self.batch.dims])
                    null = matched(null, self.batch, "an argument")
                    lacking |= spread(null.variable, self.batch.sizes)
        return lacking.reshape(-1)


def _dimensional(coords: xr.Coordinates) -> xr.Coordinates:
    scalars: list[Hashable] = [name for name, coord in coords.variables.items() if not coord.ndim]
    return coords.to_dataset().drop_vars(scalars).coords
