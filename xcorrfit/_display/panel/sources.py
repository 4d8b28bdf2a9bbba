"""Where the data of the panel come from: an object of the user's, or a fit file of QMBF."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Any

import xarray as xr

from xcorrfit._display.panel.reading import Coded
from xcorrfit._display.panel.setup import Setup
from xcorrfit._display.panel.writing import setup_of
from xcorrfit._errors import DataError
from xcorrfit._io.qmbf.call import open_mbf
from xcorrfit._io.qmbf.layout import variable_names
from xcorrfit._io.qmbf.samples import load_samples
from xcorrfit._io.text import PathLike
from xcorrfit._statistics.roles import Labelled
from xcorrfit.models._qmbf import FUNCTION_DIM, UserDefined

FILE_BOOTSTRAP = "bootstrap of the file"


class Source:
    """An object of the user's, which the code calls ``data``."""

    path: Path | None = None

    def __init__(self, data: Labelled) -> None:
        self.data = data

    @property
    def title(self) -> str:
        data = self.data
        names = data.data_vars if isinstance(data, xr.Dataset) else [data.name or "data"]
        return ", ".join(map(str, names))

    def binned(self, size: int) -> Coded:
        if size == 1:
            return Coded(self.data, "data")
        return Coded(self.data.mc.bin(size), f"data.mc.bin({size})")

    def indices(self) -> Coded:
        raise DataError("Only a fit file of QMBF brings its own bootstrap. Choose 'bootstrap'.")


class MbfSource(Source):
    """The data that a fit file names. As in QMBF, samples that fill no bin are dropped.

    Several user-defined functions become the variables ``f1``, ``f2``, ... of a joint fit, so
    that each formula is text that can be edited.
    """

    def __init__(self, path: PathLike) -> None:
        self._opened = open_mbf(path)
        self._file = file = self._opened._file
        self.path, self._code = file.path, f"xf.open_mbf({str(file.path)!r})"
        joint = isinstance(file.model, UserDefined) and file.functions > 1
        self._names = [f"f{k + 1}" for k in range(file.functions)] if joint else []
        super().__init__(self.binned(file.bin_size).value)

    @property
    def title(self) -> str:
        return self._file.path.name

    def binned(self, size: int) -> Coded:
        same = size == self._file.bin_size
        data, code, _ = Coded(self._opened.data, f"{self._code}.data") if same else self._anew(size)
        if not self._names:
            return Coded(data, code)
        split = f".assign_coords({FUNCTION_DIM}={self._names!r}).to_dataset({FUNCTION_DIM!r})"
        labelled = data.assign_coords({FUNCTION_DIM: self._names})
        return Coded(labelled.to_dataset(FUNCTION_DIM), code + split)

    def _anew(self, size: int) -> Coded:
        file = self._file
        if file.resampled:
            raise DataError(f"These samples are {file.resampled} means, which cannot be binned.")
        data = load_samples(dataclasses.replace(file, bin_size=size))["data"]
        first = file.data_range[0] - 1 if file.data_range else 0
        pairs = zip(variable_names(len(file.variables)), file.variables, strict=True)
        renaming = {old: new for old, new in pairs if old != new}
        code = (
            f"xf.open_dataset({str(file.data_file)!r})['data']"
            + f".rename({renaming!r})" * bool(renaming)
            + f".isel(time=slice({first}, {first + size * data.sizes['time']}))"
            + f".mc.bin({size})" * (size > 1)
        )
        return Coded(data, code)

    def indices(self) -> Coded:
        return Coded(self._opened.bootstrap().indices, f"{self._code}.bootstrap().indices")

    def setup(self) -> Setup:
        """The entries that the file holds."""
        file, keywords = self._file, dict(self._opened.keywords)
        if isinstance(file.model, UserDefined):
            texts = file.model.formulas
            model: Any = dict(zip(self._names, texts, strict=True)) if self._names else texts[0]
            keywords["model"] = model
        bootstrap = FILE_BOOTSTRAP if file.use_ensemble_file else "bootstrap"
        return dataclasses.replace(
            setup_of(keywords, self.data)[0],
            bin_size=str(file.bin_size),
            scheme="multifit" if file.resampled else bootstrap,
            resamples=str(file.bootstrap_samples),
            random_priors=file.random_priors or file.priors is None,
        )
