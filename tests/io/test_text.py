import gzip
import os
import stat
import tracemalloc

import pytest

from xcorrfit import _limits
from xcorrfit._errors import FileFormatError, LimitError, XcorrfitWarning
from xcorrfit._io.atomic import atomic_path
from xcorrfit._io.text import read_text

TEXT = "name,value\nβ=5.3 é,1.5\n"


@pytest.mark.parametrize("compress", [bytes, gzip.compress])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be"]
)
def test_unicode_needs_no_option(tmp_path, encoding, newline, compress):
    (tmp_path / "a").write_bytes(compress(TEXT.replace("\n", newline).encode(encoding)))
    assert read_text(tmp_path / "a") == TEXT


def test_a_code_page_is_never_guessed_silently(tmp_path):
    path = tmp_path / "a"
    path.write_bytes("name\nЛиса\n".encode("cp1251"))
    with pytest.warns(XcorrfitWarning, match="line 2.*encoding="):
        read_text(path)
    assert read_text(path, "cp1251") == "name\nЛиса\n"
    path.write_bytes("# Müller\n1\n".encode("cp1252"))
    assert read_text(path) == "# Müller\n1\n"


def test_one_stray_byte_leaves_the_other_lines_alone(tmp_path):
    (tmp_path / "a").write_bytes("é\n".encode("cp1252") + "é\n".encode())
    with pytest.warns(XcorrfitWarning, match="line 1"):
        assert read_text(tmp_path / "a") == "é\né\n"


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (gzip.compress(b"1 2\n" * 99, mtime=0)[:-9], "damaged gzip"),
        (b"ab\x01\x02", "not a text file"),
    ],
)
def test_what_is_not_text_is_refused(tmp_path, data, message):
    (tmp_path / "a").write_bytes(data)
    with pytest.raises(FileFormatError, match=message):
        read_text(tmp_path / "a")


def test_decompression_is_limited(tmp_path, monkeypatch):
    monkeypatch.setattr(_limits, "DECOMPRESSED_BYTES", 1000)
    (tmp_path / "a").write_bytes(gzip.compress(b"0\n" * 501))
    with pytest.raises(LimitError, match="decompress it first"):
        read_text(tmp_path / "a")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "a"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    assert os.listdir(tmp_path) == ["a"]


def test_permissions_are_ordinary_or_kept_and_links_are_written_through(tmp_path):
    ordinary, path, link = tmp_path / "ordinary", tmp_path / "a", tmp_path / "link"
    ordinary.touch()
    with atomic_path(path) as temporary:
        temporary.touch()
    assert path.stat().st_mode == ordinary.stat().st_mode
    path.chmod(0o640)
    link.symlink_to(path)
    with atomic_path(link) as temporary:
        temporary.write_text("new")
    assert (link.is_symlink(), path.read_text()) == (True, "new")
    assert stat.S_IMODE(path.stat().st_mode) == 0o640


def test_a_folder_of_other_files_is_not_replaced(tmp_path):
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(IsADirectoryError, match="not a zarr store"), atomic_path(tmp_path):
        pass


def test_a_gzip_bomb_is_refused_before_it_takes_memory(tmp_path):
    (tmp_path / "a").write_bytes(gzip.compress(b"0\n" * 2**20) * 500)
    tracemalloc.start()
    try:
        with pytest.raises(LimitError, match="decompress it first"):
            read_text(tmp_path / "a")
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()
