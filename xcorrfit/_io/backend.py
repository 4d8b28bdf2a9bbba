"""``xarray.open_dataset(path, engine="xcorrfit")``."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import Any

import xarray as xr
from xarray.backends import BackendEntrypoint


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
        return dataset.drop_vars(drop_variables or (), errors="ignore")

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        return False
