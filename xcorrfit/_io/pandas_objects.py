"""DataFrames and Series as labelled data, and labelled results as pandas objects.

The notes of `set_dims`, `configure` and resampling travel as a level of the index. pandas drops
`attrs` in many operations, and with them an error bar would change unnoticed.
"""

from __future__ import annotations

import hashlib
from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xcorrfit._errors import DataError, listing
from xcorrfit._io.frames import KEY_NAMES, ROLE_NAMES, frame_to_dataset
from xcorrfit._io.storable import VERSION
from xcorrfit._observable.settings import SETTING_NAMES
from xcorrfit._statistics.gaussian import gaussian
from xcorrfit._statistics.labels import second
from xcorrfit._statistics.roles import (
    Labelled,
    is_observable,
    note_names,
    notes_of,
    roles_of,
)

Pandas: TypeAlias = pd.DataFrame | pd.Series
ROW = "row"
_UNNAMED, _ARGUMENT = "data", "mc_argument"
_SUFFIXES = ("_error", "_err", "err")
_STAT_TYPES = {"n_samples": int, "reliable": bool, "tau_int_floored": bool}


def _is_note(values: pd.Index | pd.Series) -> bool:
    """Told by content as well, since `pd.concat` drops the names of levels that differ."""
    name = values.name
    if values.dtype.kind != "O" or not (name is None or str(name).startswith("mc_")):
        return False
    return any(isinstance(text, str) and text.startswith('{"') for text in values.unique())


def _without_notes(obj: Pandas) -> tuple[Pandas, dict[str, str]]:
    levels = [obj.index.get_level_values(i) for i in range(obj.index.nlevels)]
    noted = [i for i, level in enumerate(levels) if _is_note(level)]
    columns = [c for _, c in obj.items() if _is_note(c)] if isinstance(obj, pd.DataFrame) else []
    texts = [text for own in (*(levels[i] for i in noted), *columns) for text in own.unique()]
    if not all(isinstance(text, str) for text in texts):
        raise DataError(
            "Only some of these rows were configured or resampled. Join the tables first, and "
            "then treat all rows alike."
        )
    obj = obj.reset_index(noted, drop=True) if noted else obj
    obj = obj.drop(columns=[column.name for column in columns]) if columns else obj
    return obj, {f"mc_{hashlib.sha256(text.encode()).hexdigest()[:8]}": text for text in texts}


def _names(obj: Pandas) -> list[Hashable]:
    columns = list(obj.columns) if isinstance(obj, pd.DataFrame) else []
    return [name for name in (*obj.index.names, *columns) if name is not None]


def _has_time(obj: Pandas) -> bool:
    names = {str(name).lower() for name in _names(obj)}
    return bool(names & set(ROLE_NAMES["time"])) or names >= {"chain", "draw"}


def _has_labels(frame: pd.DataFrame) -> bool:
    """Whether the rows may be of different things: by a named level, `t` or recurring text."""
    kinds = [
        name
        for name, column in frame.items()
        if pd.api.types.infer_dtype(column) in ("string", "categorical")
        and 1 < column.nunique() < len(column)
    ]
    labels = {str(name).lower() for name in (*frame.index.names, *kinds) if name is not None}
    return bool(labels - KEY_NAMES) or "t" in frame.columns


def _stacked(frame: pd.DataFrame, keys: Sequence[Hashable]) -> Pandas:
    """Named levels of the columns, as `pivot` and `unstack` make them, become dimensions."""
    levels = [name for name in frame.columns.names if name is not None]
    if not levels or frame.columns.has_duplicates:
        return frame
    if moved := [c for c in frame.columns if c in keys or str(c).lower() in KEY_NAMES]:
        frame = frame.set_index(moved, append=frame.index.names != [None])
        frame.columns = frame.columns.infer_objects()
    if frame.index.names == [None] and not {*map(str, levels)} & KEY_NAMES:
        frame = frame.rename_axis("time")
    return frame.stack(levels, future_stack=True)


def _error_columns(frame: pd.DataFrame) -> dict[Hashable, Hashable]:
    """For each column that has errors, the column that holds them."""
    columns = list(frame.columns)
    found: dict[Hashable, Hashable] = {}
    for place, name in enumerate(columns):
        text = str(name)
        owners: list[Hashable] = [text.removesuffix(end) for end in _SUFFIXES if text.endswith(end)]
        if text.lower() in ("error", "err"):
            owners = ["value", "y", *columns[:place][-1:]]
        if (owner := next((own for own in owners if own in columns), None)) is None:
            continue
        if owner in found:
            raise DataError(
                f"Both {listing([found[owner], name])} could be the error of {owner!r}. Keep one."
            )
        found[owner] = name
    return found


def _with_errors(dataset: xr.Dataset, errors: dict[Hashable, Hashable]) -> xr.Dataset:
    """A column's content names its source, so all calls on one table share that source."""
    for name, column in errors.items():
        for own in (own for own in (name, column) if own not in dataset.data_vars):
            raise DataError(
                f"{column!r} is the error of {name!r}, but {own!r} does not hold numbers. Convert "
                f"it with pd.to_numeric, or call the errors of a column y 'y_error'."
            )
    found = {}
    for name, column in errors.items():
        numbers = np.nan_to_num([dataset[name].values, dataset[column].values])
        digest = hashlib.sha256(numbers.astype("<c16").tobytes()).hexdigest()[:8]
        found[name] = gaussian(dataset[name], dataset[column], name=f"{name} (table {digest})")
    return dataset.drop_vars(errors.values()).assign(found)


class Table:
    """A DataFrame or Series as the labelled `data`; `roles` name columns as `set_dims` does."""

    def __init__(self, obj: Pandas, sites: Sequence[Hashable] = (), **roles: Any) -> None:
        self._index = obj.index
        obj, self._notes = _without_notes(obj)
        roles = {role: name for role, name in roles.items() if name is not None}
        if isinstance(obj, pd.DataFrame):
            before, obj = obj, _stacked(obj, [*roles.values(), *sites])
            self._index = self._index if obj is before else None
        frame, name = obj, None
        if isinstance(obj, pd.Series):
            name = _UNNAMED if obj.name is None or obj.name in obj.index.names else obj.name
            frame = obj.to_frame(name)
        notes = notes_of(xr.Dataset(coords=self._notes), SETTING_NAMES)
        sites = [*sites, *notes.get("sites", ())]
        self._renamed = "kind" in notes and "sample" in _names(frame) and "time" not in roles
        self._options = roles | ({"time": "sample"} if self._renamed else {})
        timed = "time" in self._options or _has_time(frame) or bool(sites)
        errors = {} if timed else _error_columns(frame)
        # Where nothing else labels the rows, they are consecutive samples.
        self.implied = not (timed or errors or _has_labels(frame))
        self._along_rows = not (timed or self.implied) and (
            None in frame.index.names or not frame.index.is_unique
        )
        if self._along_rows:
            self._row_index = frame.index
            levels = [n for n in frame.index.names if n is not None and n not in frame.columns]
            frame = (frame.reset_index(levels) if levels else frame).reset_index(drop=True)
            frame = frame.assign(**{ROW: np.arange(len(frame))})
        self._frame = frame
        self._options |= {"rows": "time" if self.implied else ROW}
        dataset = self._converted(frame, sites or None)
        dataset = (_with_errors(dataset, errors) if errors else dataset).assign_coords(self._notes)
        self.data: Labelled = dataset
        if name is not None:
            if name not in dataset.data_vars:
                raise DataError(f"The Series holds {obj.dtype} values. Convert them to numbers.")
            self.data = dataset[name].rename(obj.name)

    def _converted(self, frame: pd.DataFrame, index: Sequence[Hashable] | None) -> xr.Dataset:
        try:
            dataset = frame_to_dataset(frame, index=index, **self._options)
        except DataError as error:
            if "=." in str(error):
                error.args = (
                    f"{error} In pandas, roles are keywords of .mc.set_dims, and set_index names "
                    "further labels.",
                )
            raise
        return dataset.rename(time="sample") if self._renamed else dataset

    def _column(self, column: pd.Series) -> xr.DataArray:
        """Numbers or conditions for the rows of the table, laid out as its own columns are."""
        condition = pd.api.types.is_bool_dtype(column)
        numbers = column.to_numpy(float, na_value=0.0 if condition else np.nan)
        roles = roles_of(self.data, SETTING_NAMES)
        chain = [dim for dim in (*roles.sampled, roles.replica) if dim in self.data.dims]
        labels = [d for d in self.data.dims if d in _names(self._frame) and d not in chain]
        frame = self._frame.assign(**{_ARGUMENT: numbers})
        found = self._converted(frame, [*labels, *roles.sites] or None)[_ARGUMENT]
        sampled = condition and roles.is_samples(found)
        if sampled and not (found.max(chain) > found.min(chain)).any():
            found = found.max(chain)
        return (found > 0 if condition else found).rename(column.name)

    def argument(self, given: Pandas) -> Labelled:
        """An argument of a method: a further column, values by label, a matrix or other data."""
        own = self._index
        by_row = own is not None and given.index.names == own.names and given.index.equals(own)
        if isinstance(given, pd.Series):
            if by_row and pd.api.types.is_numeric_dtype(given):
                return self._column(given)
            if None in given.index.names:
                raise DataError(
                    "A Series given as an argument needs the index of the table, or an index "
                    "that is named like the labels it goes by."
                )
        elif given.columns.equals(given.index):
            dims = [ROW] if by_row and self._along_rows else given.index.names
            if dims == [ROW]:
                return xr.DataArray(given.to_numpy(float), dims=(ROW, second(ROW)))
            if None not in dims:
                given = given.rename_axis(columns=[second(dim) for dim in dims])
        if isinstance(given, pd.Series) and not pd.api.types.is_numeric_dtype(given):
            return given.astype(object).to_xarray()
        return Table(given).data

    def answer(self, result: Any) -> Any:
        """`result` in pandas, unless that would lose errors, as with observables and fits."""
        if not isinstance(result, Labelled) or VERSION in result.attrs:
            return result
        arrays = [result] if isinstance(result, xr.DataArray) else list(result.values())
        if any(map(is_observable, (*arrays, *result.coords.values()))):
            return result
        notes = {name: result[name].item() for name in note_names(result)}
        found = _to_pandas(result.drop_vars(notes))
        if not isinstance(found, Pandas):
            return found
        roles = roles_of(result, SETTING_NAMES)
        if sampled := [array.name for array in arrays if roles.is_samples(array)]:
            # What was not measured has no row.
            own = found[sampled] if isinstance(result, xr.Dataset) else found
            found = found[own.notna().to_numpy().reshape(len(own), -1).any(axis=1)]
        if self._along_rows:
            found = self._with_own_rows(found)
        for name, text in notes.items():
            level = pd.CategoricalIndex([text], name=name).repeat(len(found))
            levels = [found.index.get_level_values(i) for i in range(found.index.nlevels)]
            found = found.set_axis(pd.MultiIndex.from_arrays([*levels, level]))
        return found

    def _with_own_rows(self, found: Pandas) -> Pandas:
        """Positions along ``row`` as the labels that the table has there."""
        if found.index.names == [ROW] and len(found) == len(self._row_index):
            if isinstance(found, pd.DataFrame) and found.columns.names == [second(ROW)]:
                found = found.set_axis(self._row_index, axis=1)
            elif isinstance(found, pd.DataFrame):
                found = found.drop(columns=self._row_index.names, errors="ignore")
            return found.set_axis(self._row_index)
        return found


def _rows(dataset: xr.Dataset) -> pd.DataFrame:
    """The variables as columns, and the other coordinates after them."""
    if not dataset.dims:
        return pd.DataFrame({name: [v.values[()]] for name, v in dataset.variables.items()})
    arrays = sorted(dataset.values(), key=lambda array: -array.ndim)
    order = list(dict.fromkeys([*(dim for array in arrays for dim in array.dims), *dataset.dims]))
    frame = dataset.to_dataframe(order)
    return frame[[*dataset.data_vars, *frame.columns.difference(list(dataset), sort=False)]]


def _by_variable(result: xr.Dataset) -> pd.DataFrame:
    """The figures along ``stat`` as columns, with rows by variable and then by its labels."""
    parts, dims = [], [dim for dim in result.dims if dim != "stat"]
    for name, array in result.items():
        rows = _rows(array.reset_coords(drop=True).to_dataset("stat"))
        rows = rows.reset_index() if array.ndim > 1 else rows
        # As objects, whole-numbered labels do not become floats where a variable lacks them.
        rows = rows.astype({dim: object for dim in dims if dim in rows})
        parts.append(rows.assign(variable=[name] * len(rows)))
    frame = pd.concat(parts, ignore_index=True).set_index(["variable", *dims])
    if isinstance(frame.index, pd.MultiIndex):
        frame.index = frame.index.set_levels([own.infer_objects() for own in frame.index.levels])
    whole = [name for name in _STAT_TYPES if name in frame and frame[name].notna().all()]
    return frame.astype({name: _STAT_TYPES[name] for name in whole})


def _to_pandas(result: Labelled) -> Any:
    if isinstance(result, xr.DataArray):
        if not result.ndim:
            return result.item()
        paired = [second(dim) for dim in result.dims if second(dim) in result.dims]
        if not paired:
            return result.to_series()
        rows = [dim for dim in result.dims if dim not in paired]
        ordered = result.transpose(*rows, *paired)
        index, columns = (_index(ordered, dims) for dims in (rows, paired))
        return pd.DataFrame(ordered.values.reshape(len(index), -1), index, columns)
    # A dimension without entries, such as the systematics of data that have none, leaves no rows.
    result = result.drop_dims([dim for dim, size in result.sizes.items() if not size])
    if "stat" in result.dims:
        return _by_variable(result)
    if not result.dims:
        return pd.Series({name: array.item() for name, array in result.items()})
    return _rows(result)


def _index(array: xr.DataArray, dims: Sequence[Hashable]) -> pd.Index:
    labels = [array.get_index(dim) for dim in dims]
    return (
        pd.MultiIndex.from_product(labels, names=dims)
        if len(dims) > 1
        else labels[0].rename(dims[0])
    )
