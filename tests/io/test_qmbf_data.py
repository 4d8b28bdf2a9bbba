import struct

import numpy as np
import pytest
import xarray as xr

import xcorrfit as xf
from xcorrfit._errors import DataError, FileFormatError, XcorrfitError, XcorrfitWarning
from xcorrfit._io import qmbf

TEXT = "2\n1\n2\n2\n1 3\n2 5\n1 1 0.5 1.5\n1 2 0.25 -2\n2 1 4 8\n2 2 16 32\n"
BINARY = struct.pack("<14f", 2, 1, 2, 2, 3, 5, 0.5, 1.5, 0.25, -2, 4, 8, 16, 32)
DATA = xr.Dataset(
    {"data": (("time", "t", "function"), [[[0.5, 1.5], [0.25, -2]], [[4, 8], [16, 32]]])},
    {"time": [1, 2], "t": [3, 5], "function": [1, 2]},
)
FORMATS = [
    (qmbf.write_text_data, qmbf.read_text_data),
    (qmbf.write_binary_data, qmbf.read_binary_data),
]


@pytest.fixture
def file(tmp_path):
    def write(content):
        path = tmp_path / "corr.dat"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


def test_the_layouts_of_the_manual(file):
    xr.testing.assert_identical(qmbf.read_text_data(file(TEXT)), DATA)
    xr.testing.assert_identical(qmbf.read_text_data(file(" ".join(TEXT.split()))), DATA)
    xr.testing.assert_identical(qmbf.read_text_data(file(TEXT.encode("utf-16"))), DATA)
    xr.testing.assert_identical(qmbf.read_binary_data(file(BINARY)), DATA)
    qmbf.write_text_data(DATA, path := file(""))
    assert path.read_text() == TEXT
    qmbf.write_binary_data(DATA.data.transpose("function", "t", "time"), path)
    assert path.read_bytes() == BINARY


def test_repeated_values_of_the_variable_lie_along_point(file):
    data = qmbf.read_text_data(file("1 1 2 1  1 0.5  2 0.5  1 1 7  1 2 8"))
    assert data.data.dims == ("time", "point")
    assert data.t.values.tolist() == [0.5, 0.5]


def test_detection():
    assert qmbf.looks_like_text(TEXT)
    assert qmbf.looks_like_text(TEXT.replace("1 3", "7 3"))
    assert qmbf.looks_like_text(" ".join(TEXT.split()))
    for other in ["", "1\n" * 50, "1 2\n3 4\n1 6\n7 8\n" * 9, "t x\n1 2\n", "1\n2\n3\n4\n"]:
        assert not qmbf.looks_like_text(other)
    assert qmbf.looks_like_binary(BINARY[:20], 20)
    for other in [b"", TEXT.encode(), b"AAAK" * 9, bytes(64), b"\x89HDF\r\n\x1a\n" * 4]:
        assert not qmbf.looks_like_binary(other, len(other))


@pytest.mark.parametrize(("write", "read"), FORMATS)
@pytest.mark.parametrize("seed", range(8))
def test_round_trip(tmp_path, write, read, seed):
    rng = np.random.default_rng(seed)
    x = rng.integers(0, 50, (4, 1 + seed % 4)) / 4
    y = rng.normal(size=(3, 4, 1 + seed // 4))
    data = qmbf.layout.from_arrays(x, y if write is qmbf.write_text_data else y.astype("f4"))
    write(data, path := tmp_path / ("x.gz" if seed % 3 else "x"))
    xr.testing.assert_identical(read(path), data)


def test_matrices_replicas_and_several_variables_are_laid_out(file):
    values = np.arange(2 * 3 * 2 * 2 * 2.0).reshape(2, 3, 2, 2, 2)
    values[1, 2] = np.nan
    matrix = xr.DataArray(values, dims=("replica", "config", "sink", "source", "t"))
    path = file("")
    qmbf.write_text_data(xr.Dataset({"m": matrix, "s": -matrix[:, :, 0, 0], "a": 0.1}), path)
    data = qmbf.read_text_data(path).data
    assert data.shape == (5, 2, 5)
    assert data.sel(time=4, t=1).values.tolist() == [25, 27, 29, 31, -25]


def test_ragged_three_point_data_keep_their_measured_points(file):
    grid = xr.DataArray(np.ones((2, 3, 2)), coords={"time": [5, 6], "t": [0, 1, 2], "T": [1, 2]})
    qmbf.write_text_data(grid.where(grid.t <= grid["T"]), path := file(""))
    data = qmbf.read_text_data(path)
    assert data.t.values.tolist() == [0, 1, 0, 1, 2]
    assert data["T"].values.tolist() == [1, 1, 2, 2, 2]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DATA.where(DATA != 4), "finite value"),
        (DATA * np.nan, "no values"),
        (DATA * 1j, "real numbers"),
        (DATA.expand_dims(ensemble=2), "one ensemble"),
        (DATA.isel(time=0), "'time'"),
        (DATA.rename(t="a", function="b"), "'a', 'b'"),
        (DATA.assign_coords(t=["a", "b"]), "must be numbers"),
        (DATA.assign(other=DATA.time * 1.0), "separate files"),
        (DATA * 1e-60, "single precision"),
        (DATA * 1e60, "single precision"),
    ],
)
def test_what_cannot_be_written_leaves_the_old_file(file, data, message):
    with pytest.raises(DataError, match=message):
        qmbf.write_binary_data(data, path := file("old"))
    assert path.read_text() == "old"


@pytest.mark.parametrize(
    ("read", "content", "message"),
    [
        (qmbf.read_text_data, "", "is empty"),
        (qmbf.read_text_data, "2\n1\n", "line 2: .* number of points"),
        (qmbf.read_text_data, "# pion\n" + TEXT, "line 1: .*no comments"),
        (qmbf.read_text_data, TEXT[:-4], "line 10: the file ends after 23 numbers"),
        (qmbf.read_text_data, "2\n1\n2\n" + "9" * 17 + TEXT[7:], "line 10: the file ends"),
        (qmbf.read_text_data, "999999999999 " * 4, "line 1: the file ends"),
        (qmbf.read_text_data, TEXT.replace("2 5", "3 5"), "line 6: the point index should be 2"),
        (qmbf.read_text_data, TEXT.replace("2 1 4", "3 1 4"), "line 9: the sample index"),
        (qmbf.read_text_data, TEXT.replace(" 1.5", ""), "line 8: the sample index"),
        (qmbf.read_text_data, TEXT.replace("1.5", "1,500"), "line 7: '1,500'"),
        (qmbf.read_text_data, TEXT.replace("1.5", "nan"), "line 7: 'nan'"),
        (qmbf.read_binary_data, BINARY[:-1], "byte 52: the file ends"),
        (qmbf.read_binary_data, BINARY[:9], "byte 8: .* number of points"),
        (qmbf.read_binary_data, struct.pack("<4f", *[2**24] * 4), "byte 16: the file ends"),
        (qmbf.read_binary_data, struct.pack(">4f", 1, 1, 1, 1), "byte 0: .*little-endian"),
        (qmbf.read_binary_data, BINARY[:-4] + struct.pack("<f", np.inf), "byte 52: inf"),
        (qmbf.read_bse, "2\n2\n1\n2\n3\n1\n", "line 5: bootstrap sample 2 has the index 3"),
        (qmbf.read_bse, "1\n2\n0\n1\n", "line 3: .*from 1 to 2"),
        (qmbf.read_bse, "1\n2\n1.5\n1\n", "line 3: .*1.5"),
        (qmbf.read_bse, "99999999999\n99999999999\n1\n", "line 3: the file ends"),
    ],
)
def test_damage_is_located(file, read, content, message):
    with pytest.raises(FileFormatError, match=f"corr.dat'.*{message}"):
        read(file(content))


def test_samples_beyond_the_header_are_ignored_aloud(file):
    with pytest.warns(XcorrfitWarning, match="4 more numbers"):
        xr.testing.assert_identical(qmbf.read_text_data(file(TEXT + "3 1 0 0\n")), DATA)


def test_ensemble_files(file):
    qmbf.write_bse(np.array([[0, 2, 2], [1, 1, 0]]), path := file(""))
    assert path.read_text().split("\n") == ["2", "3", "1", "3", "3", "2", "2", "1", ""]
    assert qmbf.read_bse(path).tolist() == [[0, 2, 2], [1, 1, 0]]
    for wrong in ([[1, 2]], [[-1, 0]], [0, 1], [[0.0, 1.0]]):
        with pytest.raises(DataError):
            qmbf.write_bse(np.array(wrong), path)


@pytest.mark.filterwarnings("ignore::xcorrfit._errors.XcorrfitWarning")
@pytest.mark.parametrize(
    ("read", "content"),
    [
        (qmbf.read_text_data, TEXT.encode()),
        (qmbf.read_binary_data, BINARY),
        (xf.open_dataset, TEXT.encode()),
        (xf.open_dataset, BINARY),
        (qmbf.read_bse, b"2\n3\n1\n3\n3\n2\n2\n1\n"),
    ],
)
def test_fuzzed_files_raise_only_our_errors(file, read, content):
    rng = np.random.default_rng(6)
    pieces = [b"", b" ", b"\n", b"0", b"9" * 18, b"9" * 5000, b"-", b"e999", b"nan", b"\xff", b"."]
    outcomes = set()
    for _ in range(600):
        damaged = bytearray(content)
        for at in rng.integers(0, len(content), rng.integers(1, 4)):
            piece = pieces[rng.integers(len(pieces))] if rng.random() < 0.6 else rng.bytes(1)
            damaged[at : at + rng.choice([0, 1, 1, 1, 99])] = piece
        qmbf.looks_like_text(damaged.decode("latin-1"))
        qmbf.looks_like_binary(bytes(damaged), len(damaged))
        try:
            read(file(bytes(damaged)))
            outcomes.add("read")
        except XcorrfitError as error:
            assert "corr.dat" in str(error)
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT[:-9], "line 10: the file ends"),
        (TEXT.replace("2\n1 3", "900\n1 3"), "900 samples"),
        (TEXT.replace("2 1 4", "3 1 4"), "line 9: the sample index"),
        ("2 1 2 2" + TEXT[7:].replace("1 2 0", "1 3 0"), "line 5: the point index"),
        ("Pion run\n" + TEXT, "line 1: .*no comments or titles"),
        (BINARY[:-8], "byte 48: the file ends"),
        ("nfunctions\n1\nnparameters\n2\nnvariables\n1\n", "fit file"),
    ],
    ids=range(7),
)
def test_open_dataset_recognises_damaged_files(file, content, message):
    with pytest.raises(FileFormatError, match=f"corr.dat'.*{message}"):
        xf.open_dataset(file(content))


def test_open_dataset_reads_ensemble_files(tmp_path):
    indices = xr.DataArray(np.random.default_rng(0).integers(0, 6, (4, 6)), dims=("sample", "draw"))
    indices.T.mc.to_file(path := tmp_path / "a.bse")
    xr.testing.assert_equal(xf.open_dataset(path).indices, indices)
    (unnamed := tmp_path / "a").write_text(text := path.read_text())
    xr.testing.assert_equal(xf.open_dataset(unnamed).indices, indices)
    unnamed.write_text(text + "1\n")
    assert list(xf.open_dataset(unnamed)) == ["column_0"]
    path.write_text(text[:-2] + "7\n")
    with pytest.raises(FileFormatError, match=r"a\.bse', line 26: .*index 7"):
        xf.open_dataset(path)


def test_every_reference_file_is_recognised(reference):
    paths = [p for p in (reference / "qmbf/fits").iterdir() if p.suffix in (".dat", ".bin", ".bse")]
    assert len(paths) == 12
    for path in paths:
        assert list(xf.open_dataset(path)) == ["indices" if path.suffix == ".bse" else "data"]
