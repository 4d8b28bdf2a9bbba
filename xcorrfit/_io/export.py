"""Writing tables and gvar's text, which hold less than a Dataset does."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xcorrfit._errors import DataError, XcorrfitWarning, listing, warn
from xcorrfit._io.atomic import write_text
from xcorrfit._io.frames import KEY_NAMES
from xcorrfit._io.gvar_text import format_gvar
from xcorrfit._io.packing import as_dataset, is_fit
from xcorrfit._io.table import escaped
from xcorrfit._io.text import PathLike
from xcorrfit._observable.layout import RESAMPLED
from xcorrfit._statistics import summary
from xcorrfit._statistics.roles import TIME_NAMES, is_observable, note_names, roles_of

_LOSSLESS = "netCDF keeps everything."


def write_table(obj: xr.DataArray | xr.Dataset, path: PathLike, delimiter: str) -> None:
    """One row for each combination of labels that has a value."""
    dataset = _with_error_columns(_standard_roles(_parameters_of_fit(as_dataset(obj))))
    dims = _table_dims(dataset)
    labels = [name for name in dataset.coords if name in KEY_NAMES and not dataset[name].ndim]
    unlabelled = dataset.drop_vars([n for n, c in dataset.coords.items() if not c.ndim])
    frame = (unlabelled if dims else unlabelled.expand_dims("row")).to_dataframe(dims or None)
    widest = [name for name, array in dataset.data_vars.items() if array.ndim == len(dims)]
    frame = (
        frame.dropna(how="all", subset=widest) if frame[widest].notna().any(axis=None) else frame
    )
    frame = frame.drop(columns=[name for name in frame.index.names if name in frame.columns])
    frame = frame.reset_index(drop=not dims)
    for name in labels:
        frame.insert(0, name, dataset[name].item())
    columns = [[_cell(str(name)), *_cells(name, frame[name], delimiter)] for name in frame.columns]
    write_text("".join(delimiter.join(row) + "\n" for row in zip(*columns, strict=True)), path)


def write_gvar(obj: xr.DataArray | xr.Dataset, path: PathLike) -> None:
    """One line for each variable and configuration."""
    arrays = {}
    for name, array in _standard_roles(as_dataset(obj)).data_vars.items():
        array = array.squeeze([d for d in array.dims if d in KEY_NAMES and array.sizes[d] == 1])
        roles = [dim for dim in array.dims if dim in KEY_NAMES]
        if roles not in [[dim] for dim in (*TIME_NAMES, "draw")] or is_observable(array):
            raise DataError(
                f"gvar's format holds the samples of one chain, but {name!r} lies along "
                f"{listing(array.dims)}. Select one ensemble and replica; {_LOSSLESS}"
            )
        if array.dtype.kind not in "biuf":
            raise DataError(f"{name!r} does not hold real numbers. {_LOSSLESS}")
        if "t" in array.dims and not np.array_equal(array["t"], np.arange(array.sizes["t"])):
            warn(
                f"gvar's format has no labels, so {name!r} will be read back along t = 0, 1, ... "
                f"instead of {listing(array['t'].values.tolist(), 3)}. {_LOSSLESS}",
                XcorrfitWarning,
            )
        arrays[str(name)] = np.asarray(array.transpose(roles[0], ...), dtype=float)
    write_text(format_gvar(arrays), path)


def _parameters_of_fit(dataset: xr.Dataset) -> xr.Dataset:
    """Of a fit, the figures by parameter or by fit. Anything else as it is."""
    if not is_fit(dataset):
        return dataset
    dims = set(dataset["value"].dims)
    kept = [n for n, a in dataset.items() if a.dtype.kind in "biuf" and set(a.dims) <= dims]
    return dataset[kept]


def _standard_roles(dataset: xr.Dataset) -> xr.Dataset:
    """Text has no place for what `set_dims` and `configure` declared."""
    roles = roles_of(dataset)
    if roles.sites or roles.kind.startswith(RESAMPLED):
        what = "a master field" if roles.sites else f"{roles.kind} samples"
        raise DataError(
            f"A text file cannot say that these are {what}, and their errors would come out "
            f"wrong. Write their .mc.mean(); {_LOSSLESS}"
        )
    return with_role_names(dataset)


def with_role_names(dataset: xr.Dataset) -> xr.Dataset:
    """`dataset` without its declarations, and with dimensions that are named for their roles."""
    roles = roles_of(dataset)
    names = {roles.time: "time", roles.replica: "replica", roles.ensemble: "ensemble"}
    known = {*dataset.dims, *dataset.coords}
    renamed = {old: new for old, new in names.items() if old in known and old not in KEY_NAMES}
    for old, new in renamed.items():
        if new in known:
            raise DataError(
                f"This format must call {old!r} by its role, {new!r}, but that name is taken. "
                f"Rename {new!r}; {_LOSSLESS}"
            )
    return dataset.drop_vars(note_names(dataset)).rename(renamed)


def _with_error_columns(dataset: xr.Dataset) -> xr.Dataset:
    """Each observable as its values, followed by its errors."""
    dataset = dataset.reset_coords([n for n, c in dataset.coords.items() if is_observable(c)])
    columns: dict[Hashable, xr.DataArray] = {}
    for name, array in dataset.items():
        columns[name] = array
        if is_observable(array):
            if f"{name}_error" in dataset.variables:
                raise DataError(f"The errors of {name!r} need the name '{name}_error'. Free it.")
            columns[name] = array.copy(data=array.data.value)
            columns[f"{name}_error"] = summary.error(array, {})
    return xr.Dataset(columns, dataset.coords)


def _table_dims(dataset: xr.Dataset) -> list[Hashable]:
    """The dimensions that label the rows, if one table can hold all variables."""
    if not dataset.data_vars:
        raise DataError("There are no variables to write.")
    widest = max(dataset.data_vars.values(), key=lambda array: array.ndim)
    for name, array in dataset.data_vars.items():
        # Repeated along a replica or an ensemble, samples would pass for independent ones.
        chain = KEY_NAMES.intersection(array.dims) - {"ensemble"}
        copied = chain and KEY_NAMES.intersection(widest.dims) - set(array.dims)
        if copied or not set(array.dims) <= set(widest.dims):
            raise DataError(
                f"{name!r} along {listing(array.dims)} and {widest.name!r} along "
                f"{listing(widest.dims)} do not fit in one table. Write them apart; {_LOSSLESS}"
            )
    return list(widest.dims)


def _cells(name: Hashable, column: pd.Series, delimiter: str) -> list[str]:
    if column.dtype.kind == "c":
        raise DataError(f"{name!r} is complex. Write its .real and .imag; {_LOSSLESS}")
    missing = "nan" if delimiter == " " else ""
    write = repr if column.dtype.kind in "biuf" else lambda value: _cell(str(value))
    return [
        missing if absent else write(value)
        for value, absent in zip(column.tolist(), column.isna().tolist(), strict=True)
    ]


def _cell(text: str) -> str:
    """Text that no spreadsheet runs as a formula, and no reader takes for a comment."""
    text = escaped(text)
    plain = text and all(character.isalnum() or character in "_.-+" for character in text)
    return text if plain else '"{}"'.format(text.replace('"', '""'))
