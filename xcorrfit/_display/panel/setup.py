"""All that is typed into the panel, and its file."""

from __future__ import annotations

import dataclasses
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from xcorrfit._errors import FileFormatError, suggestion
from xcorrfit._io.atomic import write_text
from xcorrfit._io.text import PathLike, preview, quoted, read_bytes, read_text

FORMAT, VERSION = "xcorrfit-panel", 1
GIVEN = "<given>"  # stands for a Python object that has no text
# The columns of the table of parameters, by their keyword in `fit`.
COLUMNS = {"p0": "start value", "priors": "prior", "fixed": "fixed value", "bounds": "bounds"}
RESAMPLING = ("scheme", "resamples", "seed", "random_priors")

_HEAD_BYTES = 4096


@dataclass(frozen=True)
class Setup:
    """The entries as typed, valid or not.

    `parameters` holds the cells by name and column. It keeps the rows that the model does not
    use at present, so that they are back when the model is.
    """

    model: str = ""
    where: str = ""
    weights: str = "uncorrelated"
    bin_size: str = "1"
    parameters: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    more_priors: str = ""
    penalty: str = ""
    options: str = ""
    scheme: str = "bootstrap"
    resamples: str = "500"
    seed: str = "0"
    random_priors: bool = True
    plot: str = "fit"
    scale: str = "automatic"

    def cell(self, name: str, column: str) -> str:
        return self.parameters.get(name, {}).get(column, "")

    def with_cells(self, column: str, texts: Mapping[str, str]) -> Setup:
        rows = {name: dict(row) for name, row in self.parameters.items()}
        for name, text in texts.items():
            rows.setdefault(name, {})[column] = text
        rows = {name: {k: v for k, v in row.items() if v.strip()} for name, row in rows.items()}
        return dataclasses.replace(self, parameters={k: row for k, row in rows.items() if row})


def _head(path: PathLike) -> str:
    return preview(read_bytes(path, _HEAD_BYTES)) or ""


def is_json(path: PathLike) -> bool:
    return _head(path).lstrip().startswith("{")


def write_setup(setup: Setup, mbf: Path | None, path: PathLike) -> None:
    """`mbf` is the fit file that names the data. Its path is saved relative to `path`."""
    target = Path(os.path.expanduser(path)).absolute()
    # After a fit file was opened, its name is still in the box beside the button that saves.
    foreign = target.is_file() and target.stat().st_size and f'"{FORMAT}"' not in _head(target)
    if foreign or target.suffix.lower() == ".mbf":
        raise FileFormatError(
            f"{quoted(path)} was not written: a set-up is JSON, and replaces only another "
            "set-up. Choose a name such as 'setup.json'."
        )
    content = {"format": FORMAT, "version": VERSION, "mbf": mbf and _relative(mbf, target.parent)}
    text = json.dumps(content | dataclasses.asdict(setup), indent=2, ensure_ascii=False)
    write_text(text + "\n", path)


def _relative(path: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path.parent.resolve() / path.name, folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return str(path)


def read_setup(path: PathLike) -> tuple[Setup, Path | None]:
    """The entries, and the fit file that names the data if there is one."""
    text = read_text(path)
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise FileFormatError(f"{quoted(path)} is damaged: {error}.") from None
    if not isinstance(content, dict) or content.pop("format", None) != FORMAT:
        raise FileFormatError(f"{quoted(path)} is not a set-up that the panel saved.")
    version, mbf = content.pop("version", None), content.pop("mbf", None)
    if type(version) is int and version > VERSION:
        raise FileFormatError(
            f"{quoted(path)} has format version {version}, but this xcorrfit reads only up to "
            f"version {VERSION}. Upgrade xcorrfit."
        )
    defaults = dataclasses.asdict(Setup())
    for key in content.keys() - defaults.keys():
        raise FileFormatError(f"{quoted(path)} has the entry {key!r}. {suggestion(key, defaults)}")
    valid = {key: type(value) is type(defaults[key]) for key, value in content.items()}
    valid |= {"version": version == VERSION, "mbf": isinstance(mbf, str | None)}
    valid["parameters"] = _is_table(content.get("parameters", {}))
    for key in (key for key in valid if not valid[key]):
        raise FileFormatError(f"{quoted(path)} is damaged: its entry {key!r} is not valid.")
    folder = Path(os.path.expanduser(path)).parent.resolve()
    return Setup(**content), Path(os.path.normpath(folder / mbf)) if mbf else None


def _is_table(rows: Any) -> bool:
    return isinstance(rows, dict) and all(
        isinstance(row, dict) and all(k in COLUMNS and isinstance(v, str) for k, v in row.items())
        for row in rows.values()
    )
