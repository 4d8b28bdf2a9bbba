"""``xarray.open_dataset(path, engine="xcorrfit")``."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import Any

import xarray as xr
from xarray.backends import BackendEntrypoint

from xcorrfit._statistics.roles import is_observable


class _InMemory(xr.Variable):
    """Observables, which stay as they are when ``chunks=`` has xarray chunk all that it opens."""

    __slots__ = ()

    def chunk(self, *args: Any, **kwargs: Any) -> Any:
        return xr.Variable(self.dims, self.data, self.attrs)


class XcorrfitBackend(BackendEntrypoint):
    """Opens what `xcorrfit.open_dataset` does, with the same options, but only when asked to."""

    description = "Monte Carlo data: tables, gvar, QMBF, HDF5, pyerrors, HEPData and observables"
    open_dataset_parameters = ("filename_or_obj", "drop_variables")

    def open_dataset(  # type: ignore[override]
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        **options: Any,
    ) -> xr.Dataset:
        from xcorrfit._io.open import open_dataset

        if not isinstance(filename_or_obj, str | os.PathLike):
            raise TypeError(f"engine='xcorrfit' opens paths, not {type(filename_or_obj).__name__}.")
        dataset = open_dataset(filename_or_obj, **options)
        dataset = dataset.drop_vars(drop_variables or (), errors="ignore")
        variables = dataset.variables.items()
        return dataset.assign(
            {name: _InMemory(v.dims, v.data, v.attrs) for name, v in variables if is_observable(v)}
        )

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        return False
