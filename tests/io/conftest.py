import pytest

import xcorrfit as xf


@pytest.fixture
def read(tmp_path):
    """Open text as a file whose name tells nothing."""

    def read(text, **options):
        path = tmp_path / "input"
        path.write_text(text, encoding="utf-8")
        return xf.open_dataset(path, **options)

    return read
