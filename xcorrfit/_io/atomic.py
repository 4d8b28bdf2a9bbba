"""Writes that replace a file or folder completely, or not at all."""

from __future__ import annotations

import errno
import gzip
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from xcorrfit._io.text import PathLike

_ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """A path to write a file or zarr store to, which replaces `path` if the block succeeds.

    The temporary path has the same name as the target and does not exist yet. A new file gets
    ordinary permissions, a replaced one keeps its own, and a symbolic link is written through.
    """
    target = Path(os.path.realpath(os.path.expanduser(path)))
    check_target(target)
    staging = Path(tempfile.mkdtemp(prefix=".xcorrfit-", dir=target.parent))
    try:
        temporary = staging / target.name
        yield temporary
        _replace(temporary, target)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def write_text(text: str, path: PathLike) -> None:
    """Write UTF-8 text atomically, gzipped if the name ends in ``.gz``."""
    data = text.encode()
    if os.fspath(path).lower().endswith(".gz"):
        data = gzip.compress(data, compresslevel=6, mtime=0)
    with atomic_path(path) as temporary:
        temporary.write_bytes(data)


def is_zarr_store(path: Path) -> bool:
    """Whether `path` is a folder that zarr wrote."""
    return any((path / marker).is_file() for marker in _ZARR_MARKERS)


def check_target(target: Path) -> None:
    """Raise if a resolved path cannot be written."""
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "No such folder", str(target.parent))
    if not target.exists():
        return
    if target.is_dir():
        if any(target.iterdir()) and not is_zarr_store(target):
            message = "Will not replace a folder that is not a zarr store"
            raise IsADirectoryError(errno.EISDIR, message, str(target))
    elif not target.is_file():
        raise OSError(errno.EINVAL, "Will not replace what is not an ordinary file", str(target))
    if not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(target))


def _replace(temporary: Path, target: Path) -> None:
    if target.exists() and target.is_dir() == temporary.is_dir():
        shutil.copymode(target, temporary)
    if not temporary.is_dir():
        with open(temporary, "rb+") as file:
            os.fsync(file.fileno())
    if not (temporary.is_dir() and target.is_dir()):
        os.replace(temporary, target)
        return
    # No system call swaps two folders portably, so the old one steps aside first.
    previous = temporary.with_name("old" if temporary.name != "old" else "older")
    os.replace(target, previous)
    try:
        os.replace(temporary, target)
    except BaseException:
        os.replace(previous, target)
        raise
