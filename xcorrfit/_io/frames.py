"""From the rows of a table, wide or tidy, to labelled arrays."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xcorrfit._errors import DataError, listing, suggestion
from xcorrfit._io.arrays import check_expansion
from xcorrfit._statistics.roles import TIME_NAMES

ROLE_NAMES = {
    "ensemble": ("ensemble",),
    "replica": ("replica",),
    "time": TIME_NAMES,
}
_ARVIZ_ROLES = {"replica": "chain", "time": "draw"}
_NUMBERS = ("floating", "integer", "mixed-integer-float", "integer-na", "decimal", "boolean")
KEY_NAMES = frozenset(_ARVIZ_ROLES.values()).union(*ROLE_NAMES.values())


def frame_to_dataset(
    frame: pd.DataFrame,
    *,
    time: Hashable | None = None,
    replica: Hashable | None = None,
    ensemble: Hashable | None = None,
    index: str | Sequence[Hashable] | None = None,
    rows: str = "row",
) -> xr.Dataset:
    """The columns of `frame` as variables, along the dimensions that label its rows.

    Those are the named levels of its index, the columns in the roles `time`, `replica` and
    `ensemble`, and the columns in `index`. Roles are found by name in any letter case, and a
    column that is given a role takes the role's name. Without `index`, a tidy table's further
    labels are the columns that tell the rows of one configuration apart.

    Rows that nothing labels lie along a dimension called `rows`. If that is a name for Monte
    Carlo time, they are the consecutive samples of their ensemble and replica.
    """
    table, levels = _flatten(frame)
    named = [index] if isinstance(index, str) else list(index or ())
    stated = {"ensemble": ensemble, "replica": replica, "time": time}
    _check_columns(table, [*named, *(name for name in stated.values() if name is not None)])
    renamed, roles = _find_roles(list(table.columns), stated)
    table = table.rename(columns=renamed)
    keys = [renamed.get(name, name) for name in (*levels, *named)]

    if "time" not in roles and rows in ROLE_NAMES["time"]:
        table[rows] = _row_numbers(frame, table, list(dict.fromkeys([*roles.values(), *keys])))
        roles["time"] = rows
    if "time" in roles:
        keys = list(dict.fromkeys([*roles.values(), *keys]))
        if index is None:
            keys += _tidy_labels(table, keys, roles)
    elif not keys:
        if rows not in table:
            table[rows] = _row_numbers(frame, table, [])
        keys = [rows]
    keys = list(dict.fromkeys(keys))
    _check_keys(table, keys, roles)
    return _spread(table, keys, roles).assign_attrs(frame.attrs)


def _flatten(frame: pd.DataFrame) -> tuple[pd.DataFrame, list[Hashable]]:
    """A copy with the named index levels as columns, and the names of those levels."""
    if isinstance(frame.columns, pd.MultiIndex):
        raise DataError("The columns have several levels. Move all but one to rows with stack().")
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()].unique()
        raise DataError(f"Several columns are called {listing(repeated)}. Rename them.")
    if not len(frame):
        raise DataError("The table has no rows.")
    levels = [name for name in frame.index.names if name is not None]
    moved = [name for name in levels if name not in frame.columns]
    return (frame.reset_index(moved) if moved else frame).reset_index(drop=True), levels


def _check_columns(table: pd.DataFrame, names: Iterable[Hashable]) -> None:
    for name in names:
        if name not in table.columns:
            raise DataError(f"There is no column {name!r}. {suggestion(name, table.columns)}")


def _find_roles(
    columns: list[Hashable], stated: Mapping[str, Hashable | None]
) -> tuple[dict[Hashable, Hashable], dict[str, Hashable]]:
    """How to rename the columns, and the new name of the column in each role."""
    folded = {name: str(name).lower() for name in columns if name not in stated.values()}
    arviz = set(_ARVIZ_ROLES.values()) <= set(folded.values())
    renamed: dict[Hashable, Hashable] = {}
    roles: dict[str, Hashable] = {}
    for role, aliases in ROLE_NAMES.items():
        if arviz and role in _ARVIZ_ROLES:
            aliases = (_ARVIZ_ROLES[role],)
        found = [name for name, lower in folded.items() if lower in aliases]
        if stated[role] is not None:
            renamed[stated[role]] = roles[role] = role
            renamed.update({name: f"{name}_column" for name in found if name == role})
        elif len(found) > 1:
            raise DataError(
                f"The columns {listing(found)} could each be the {role}. Choose one with {role}=."
            )
        elif found:
            renamed[found[0]] = roles[role] = folded[found[0]]
    return renamed, roles


def _row_numbers(frame: pd.DataFrame, table: pd.DataFrame, within: list[Hashable]) -> np.ndarray:
    """Count the rows of each group; an unnamed index of distinct integers has done so already."""
    if within:
        return _groups(table, within).cumcount().to_numpy()
    own = frame.index
    usable = own.names == [None] and pd.api.types.is_integer_dtype(own) and own.is_unique
    return own.to_numpy() if usable else np.arange(len(table))


def _groups(table: pd.DataFrame, keys: list[Hashable]) -> pd.api.typing.DataFrameGroupBy:
    return table.groupby(keys, sort=False, observed=True, dropna=False)


def _is_numeric(column: pd.Series) -> bool:
    """Numbers count in any type; with None or pd.NA among them, pandas holds them as objects."""
    return pd.api.types.is_numeric_dtype(column) or (
        column.dtype == object and pd.api.types.infer_dtype(column) in _NUMBERS
    )


def _tidy_labels(
    table: pd.DataFrame, keys: list[Hashable], roles: Mapping[str, Hashable]
) -> list[Hashable]:
    """The columns that tell the rows of a configuration apart.

    A label takes about as many values as a configuration has rows, and a measurement far more.
    Only `t` is tried when few rows share their keys, for then a configuration was repeated.
    """
    candidates = sorted(
        (name for name in table.columns if name not in keys),
        key=lambda name: (_is_numeric(table[name]), name != "t", table[name].dtype.kind == "f"),
    )
    ensembles = _groups(table, [roles["ensemble"]]) if "ensemble" in roles else table
    labels: list[Hashable] = []
    sizes = _groups(table, keys).size()
    for name in candidates:
        measured = [c for c in candidates if c not in [*labels, name] and _is_numeric(table[c])]
        mostly_shared = 2 * sizes[sizes > 1].sum() > len(table)
        if not measured or not (mostly_shared or name == "t"):
            continue
        finer = _groups(table, [*keys, *labels, name]).size()
        recurs = name == "t" or np.max(ensembles[name].nunique()) <= 2 * sizes.max()
        if recurs and len(finer) > len(sizes):
            labels.append(name)
            sizes = finer
    return labels


def _check_keys(table: pd.DataFrame, keys: list[Hashable], roles: Mapping[str, Hashable]) -> None:
    for key in keys:
        if (empty := (table[key].isna() | table[key].isin([np.inf, -np.inf])).to_numpy()).any():
            raise DataError(
                f"Data row {empty.argmax() + 1} has no valid {key!r}. Fill it in or remove the row."
            )
    repeated = table.loc[table.duplicated(keys), keys].drop_duplicates()
    if len(repeated):
        first = ", ".join(f"{key}={repeated[key].tolist()[0]!r}" for key in keys)
        more = f" (and {len(repeated) - 1} more)" if len(repeated) > 1 else ""
        what = "configuration" if "time" in roles else "label"
        raise DataError(
            f"The {what} {first} is repeated{more}. Remove the repeated rows, or name the "
            "columns that tell them apart with replica=, ensemble= or index=."
        )


def _spread(table: pd.DataFrame, keys: list[Hashable], roles: Mapping[str, Hashable]) -> xr.Dataset:
    """Put every other column on the grid of the keys, with NaN where there is no row."""
    codes, coords = {}, {}
    for key in keys:
        codes[key], labels = pd.factorize(table[key], sort=_is_ordered(table[key]))
        coords[key] = _plain(pd.Series(labels))
        if key == roles.get("time") and labels.dtype.kind == "f" and not (coords[key] % 1).any():
            coords[key] = coords[key].astype(np.int64)
    dataset = xr.Dataset(coords=coords)
    for name in table.columns.drop(keys):
        dims = _dims_of(table, name, keys, roles) if "time" in roles else keys
        shape = [len(coords[dim]) for dim in dims]
        check_expansion(8 * math.prod(shape), 8 * len(table), f"{name!r} along {listing(dims)}")
        grid = _scatter(_plain(table[name]), tuple(codes[dim] for dim in dims), shape)
        (dataset if grid.dtype.kind in "biufc" else dataset.coords)[name] = (dims, grid)
    return dataset


def _is_ordered(column: pd.Series) -> bool:
    """Text keeps the order of the rows, since 'cfg10' would sort before 'cfg2'."""
    return column.dtype.kind in "biufmM" or isinstance(column.dtype, pd.CategoricalDtype)


def _plain(column: pd.Series) -> np.ndarray:
    """A column as a NumPy array, without pandas' own types."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    column = column.infer_objects()
    if column.dtype == object and _is_numeric(column):
        column = column.where(column.notna(), np.nan).astype(float)
    if _is_numeric(column) and not isinstance(column.dtype, np.dtype):
        if column.hasnans:
            return column.to_numpy(dtype=float, na_value=np.nan)
        return np.array(column.tolist())
    if pd.api.types.infer_dtype(column) == "string":
        return column.fillna("").to_numpy(dtype=str)
    return column.to_numpy()


def _dims_of(
    table: pd.DataFrame, name: Hashable, keys: list[Hashable], roles: Mapping[str, Hashable]
) -> list[Hashable]:
    """The keys that a column depends on: a table repeats a lattice spacing in every row."""
    chain = [roles[role] for role in ("replica", "time") if role in roles]
    separable = [[key] for key in keys if key not in roles.values()]
    if table[name].nunique() <= 1 and _is_numeric(table[name]):
        return keys
    for dropped in [chain, *separable]:
        rest = [key for key in keys if key not in dropped]
        if rest:
            groups = _groups(table, rest)[name]
            if groups.ngroups < len(table) and groups.nunique(dropna=False).max() == 1:
                keys = rest
    return keys


def _scatter(values: np.ndarray, positions: tuple[np.ndarray, ...], shape: list[int]) -> np.ndarray:
    filled = np.zeros(shape, dtype=bool)
    filled[positions] = True
    if values.dtype.kind in "biu" and not filled.all():
        values = values.astype(float)
    grid = np.zeros(shape, dtype=values.dtype)
    if values.dtype.kind in "fcOmM":
        grid[...] = "NaT" if values.dtype.kind in "mM" else np.nan
    grid[positions] = values
    return grid
