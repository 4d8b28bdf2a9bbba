"""The accessor of DataFrames and Series."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import pandas as pd

from xcorrfit._accessors.forwarding import Forwarding, call
from xcorrfit._accessors.labelled import MCAccessor
from xcorrfit._errors import DataError
from xcorrfit._io.pandas_objects import Pandas, Table
from xcorrfit._statistics.portions import replaced


@pd.api.extensions.register_series_accessor("mc")
@pd.api.extensions.register_dataframe_accessor("mc")
class PandasAccessor(Forwarding):
    """Monte Carlo analysis of a wide or tidy table, with the methods of xarray's ``.mc``.

    Roles come from the names of index levels and columns. A table with no Monte Carlo time may
    hold values with errors, in columns such as ``y`` and ``y_error``. Answers are pandas objects,
    but observables and fits stay xarray objects, since pandas would drop their errors.

    Examples
    --------
    >>> import pandas as pd, xcorrfit
    >>> df = pd.DataFrame({"config": [10, 20, 30], "plaquette": [0.5, 0.6, 0.7]})
    >>> df.mc.summary(S=0)[["value", "n_samples"]]
               value  n_samples
    variable
    plaquette    0.6          3
    """

    def _call(self, name: str, /, *args: Any, **kwargs: Any) -> Any:
        table = Table(self._obj)
        if name == "fit" and table.implied and isinstance(self._obj, pd.DataFrame):
            # Taken for samples, the columns x and y would be averaged to one point.
            raise DataError(
                "This table has no errors to fit. Call the column with the errors of y 'y_error' "
                "or 'error'. If the rows are samples, name their Monte Carlo time with "
                ".mc.set_dims(time=...), or number them with .rename_axis('time')."
            )
        args, kwargs = replaced((args, kwargs), Pandas, table.argument)
        return table.answer(call(table.data, name, *args, **kwargs))

    @functools.wraps(MCAccessor.set_dims)
    def set_dims(
        self,
        *,
        time: str | None = None,
        replica: str | None = None,
        ensemble: str | None = None,
        sites: str | Sequence[str] | None = None,
    ) -> Pandas:
        # A column takes the name of its role, which needs no note.
        fields = [sites] if isinstance(sites, str) else list(sites or ())
        table = Table(self._obj, fields, time=time, replica=replica, ensemble=ensemble)
        return table.answer(call(table.data, "set_dims", sites=sites))
