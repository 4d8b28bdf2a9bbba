"""What other libraries take from a labelled object: its real observables."""

from __future__ import annotations

from collections.abc import Hashable

import xarray as xr

from xcorrfit._errors import DataError
from xcorrfit._io.packing import as_dataset
from xcorrfit._observable.array import Observable
from xcorrfit._statistics.roles import is_observable
from xcorrfit._statistics.samples import observables


def real_observables(
    obj: xr.DataArray | xr.Dataset, library: str
) -> tuple[xr.Dataset, dict[Hashable, Observable]]:
    """`obj` with its samples averaged, and the data of those variables that have errors."""
    dataset = observables(as_dataset(obj))
    for name, coordinate in dataset.coords.items():
        if is_observable(coordinate):
            raise DataError(
                f"The coordinate {name!r} has errors, which would not reach {library}. "
                f"Make it a variable with .reset_coords({name!r})."
            )
    found = {name: array.data for name, array in dataset.items() if is_observable(array)}
    for name, data in found.items():
        if data.dtype.kind == "c":
            raise DataError(f"{name!r} is complex. Give {library} its .real and .imag.")
    return dataset, found
