import csv

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xcorrfit as xf
from xcorrfit._errors import DataError, FileFormatError, LimitError
from xcorrfit._io.frames import frame_to_dataset

PLAIN = "config,plaq,Q\n10,0.5931,-1\n20,1234.5,0\n30,0.002,2\n"
EXPECTED = xr.Dataset(
    {"plaq": ("config", [0.5931, 1234.5, 0.002]), "Q": ("config", [-1, 0, 2])},
    {"config": [10, 20, 30]},
)
SPELLINGS = {
    "plain": PLAIN,
    "tabs": PLAIN.replace(",", "\t"),
    "spaces": PLAIN.replace(",", "   "),
    "comma and space": PLAIN.replace(",", ", "),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "decimal commas and spaces": PLAIN.replace(",", " ").replace(".", ","),
    "thousands": PLAIN.replace("1234.5", '"1,234.5"'),
    "fortran": PLAIN.replace("0.002", "2.0D-3").replace("1234.5", "0.12345+004"),
    "minus sign": PLAIN.replace("-", "−"),
    "letter case": PLAIN.replace("config", "Config"),
    "title": "Run 7, second half\n\n" + PLAIN,
    "spreadsheet title": "Plaquettes,,\n,,\n" + PLAIN + ",,\n",
    "separator line": "sep=;\n" + PLAIN.replace(",", ";"),
    "comments": "# made today\n" + PLAIN.replace("0\n", "0  # odd\n# note\n\n"),
    "commented header": "# " + PLAIN.replace(",", " "),
    "trailing separator": PLAIN.replace("\n", ",\n"),
    "markdown": "| config | plaq | Q |\n|---|---|---|\n"
    + "".join(f"| {line.replace(',', ' | ')} |\n" for line in PLAIN.splitlines()[1:]),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_of_one_table(read, spelling):
    xr.testing.assert_identical(read(SPELLINGS[spelling]), EXPECTED)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN.replace("0.002", "0.0o2"), "'0.0o2' in line 4, column 'plaq'"),
        (PLAIN.replace("0.002", "*****"), "line 4"),
        (PLAIN.replace("10,0.5931,-1", "x,y,z"), "line 2"),
        (PLAIN + "40,0.1", "line 5 has 2 fields"),
        (PLAIN + "40,0.1,1,7\n", "line 5 has 4 fields"),
        (PLAIN + '40,"0.1,1\n', "line 5"),
        ("1.5 2.x 3.5\n1.5 2.5 3.5\n1.6 2.6 3.6\n", "'2.x' in line 1"),
        ("1.x 2.5\n1.5 2.5\n1.6 2.6\n", "'1.x' in line 1"),
        ("name,x\na,1.5\nb,2.5\nTotal,4.0\n", "summarise"),
        ("a;b\n1,234;1\n2,500;2\n", "thousands separator"),
        ("a;b\n1,5;1.25\n2,5;2.25\n", "one decimal mark"),
        ("1,5\n2,5\n", "two numbers, or one"),
        ("x,x\n1,2\n", "several columns"),
        ("", "empty"),
    ],
)
def test_faults_are_named(read, text, message):
    with pytest.raises(FileFormatError, match=message):
        read(text)


def test_ambiguity_is_settled_by_an_option(read):
    assert read("a;b\n1,234;1\n", decimal=",").a.item() == 1.234
    assert read("a;b\n1,234;1\n", decimal=".").a.item() == 1234
    assert read("1,5\n2,5\n", decimal=",").column_0.values.tolist() == [1.5, 2.5]
    assert read("1,5\n2,5\n", delimiter=",").column_1.values.tolist() == [5, 5]
    assert read("x\n1,5\n2,5\n").x.values.tolist() == [1.5, 2.5]


def test_unknown_options_and_formats_raise(read):
    with pytest.raises(TypeError, match="Did you mean 'delimiter'"):
        read(PLAIN, delimeter=",")
    with pytest.raises(FileFormatError, match="Did you mean 'gvar'"):
        read(PLAIN, format="gvars")


def test_ensemble_names_stay_as_written(read):
    ds = read("ensemble,cfg,x\n007,1,0.5\n24_64,1,0.6\n5.30,1,0.7\nNA,1,0.8\n")
    assert ds.ensemble.values.tolist() == ["007", "24_64", "5.30", "NA"]


@pytest.mark.parametrize("mark", ["", "# "])
def test_a_whitespace_table_with_labels_first_is_not_gvar(read, mark):
    ds = read(mark + "ensemble cfg x\nA 1 0.5\nA 2 0.6\nB 1 0.7\nB 2 0.9\n")
    assert ds.x.dims == ("ensemble", "cfg")


def test_bare_matrix(read):
    assert read("nan\n1.5\n2.5\n").column_0.size == 3
    ds = read("1.5 2.5\n3.5 4.5\n5.5 6.5\n", dims=("time", "t"))
    expected = xr.DataArray([[1.5, 2.5], [3.5, 4.5], [5.5, 6.5]], {"time": [0, 1, 2], "t": [0, 1]})
    xr.testing.assert_equal(ds.data, expected)
    assert read("cfg,4,8\n1,0.5,0.25\n2,0.6,0.3\n", dims=("cfg", "t")).t.values.tolist() == [4, 8]


def test_reference_tables(reference):
    names = ["x", "group", "y", "error"]
    path = reference / "data" / "continuum.dat"
    table = xf.open_dataset(path, names=names)
    np.testing.assert_array_equal(table[names].to_dataarray().T, np.loadtxt(path))
    path = reference / "data" / "masterfield-32x32x32.txt.gz"
    np.testing.assert_array_equal(xf.open_dataset(path).column_0, np.loadtxt(path))


def samples(seed):
    rng = np.random.default_rng(seed)
    coords = {"ensemble": ["B", "A"], "replica": [1, 2], "time": [4, 8, 12, 20], "t": [0, 1, 2]}
    corr = xr.DataArray(rng.normal(size=(2, 2, 4, 3)), coords)
    plaq = corr.isel(t=0, drop=True) ** 2
    ds = xr.Dataset({"corr": corr, "plaq": plaq}).where((corr.replica == 1) | (corr.time < 20))
    return ds.assign(a=("ensemble", [0.1, 0.05]))


@pytest.mark.parametrize("seed", range(3))
def test_tidy_rows_in_any_order(seed):
    ds = samples(seed)
    frame = ds.to_dataframe().dropna().reset_index().sample(frac=1, random_state=seed)
    back = frame_to_dataset(frame.rename(columns={"t": "x0"})).rename(x0="t")
    xr.testing.assert_equal(back.sel(ensemble=ds.ensemble), ds)


def test_roles_from_index_levels_and_options():
    ds = samples(0)[["corr"]]
    xr.testing.assert_equal(frame_to_dataset(ds.to_dataframe()), ds)
    frame = pd.DataFrame({"sweep": [1, 2], "time": [0.3, 0.4], "x": [1.0, 2.0]})
    assert frame_to_dataset(frame, time="sweep").time.values.tolist() == [1, 2]
    frame = pd.DataFrame({"replica": ["a", "a", "b"], "x": [1.0, 2.0, 3.0]})
    np.testing.assert_array_equal(frame_to_dataset(frame, rows="time").x, [[1, 2], [3, np.nan]])


@pytest.mark.parametrize("configs", [[1, 2, 3, 3, 5], [3, 4, 3, 4, 5]])
def test_a_repeated_configuration_is_named(configs):
    frame = pd.DataFrame({"cfg": configs, "Q": [0, 1, 0, 1, 0], "x": [0.1, 0.2, 0.3, 0.4, 0.5]})
    with pytest.raises(DataError, match="cfg=3 is repeated"):
        frame_to_dataset(frame)


def test_two_candidates_for_time():
    with pytest.raises(DataError, match="Choose one with time="):
        frame_to_dataset(pd.DataFrame({"cfg": [1], "trajectory": [4], "x": [0.5]}))


def test_a_grid_that_is_nearly_all_holes_is_refused():
    frame = pd.DataFrame({name: np.arange(2000) for name in ("cfg", "a", "b", "x")})
    with pytest.raises(LimitError):
        frame_to_dataset(frame.assign(x=1.0), index=["a", "b"])


@pytest.mark.parametrize("name", ["a.csv", "a.tsv", "a.txt", "a.CSV.gz"])
def test_round_trip(tmp_path, name):
    samples(1).mc.to_file(tmp_path / name)
    xr.testing.assert_equal(xf.open_dataset(tmp_path / name), samples(1))


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".txt"])
def test_text_cannot_become_a_formula(tmp_path, suffix):
    labels = ["=1+1", "+A1", "-x", "@SUM(A1)", "'=q", "#5", 'say "a, b"; =c']
    ds = xr.Dataset({"=x": (("ensemble", "time"), -np.arange(14.0).reshape(7, 2) - 0.5)})
    ds = ds.assign_coords(ensemble=labels, time=[1, 2])
    ds.mc.to_file(path := tmp_path / f"a{suffix}")
    delimiter = {".csv": ",", ".tsv": "\t", ".txt": " "}[suffix]
    header, *rows = csv.reader(path.read_text().splitlines(), delimiter=delimiter)
    assert not any(cell[0] in "=+-@" for cell in [*header, *(row[0] for row in rows)])
    assert "; =" not in path.read_text()
    xr.testing.assert_equal(xf.open_dataset(path), ds)


def test_observables_are_written_with_their_errors(tmp_path):
    x = xf.gaussian(xr.DataArray([1.0, 2.0], {"t": [3, 4]}), xr.DataArray([0.5, 0.25], dims="t"))
    x.rename("x").mc.to_file(tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text() == "t,x,x_error\n3,1.0,0.5\n4,2.0,0.25\n"


def test_samples_are_never_copied_along_a_replica(tmp_path):
    ds = samples(0).assign(single=("time", [1.0, 2.0, 4.0, 3.0]))
    with pytest.raises(DataError, match=r"'single'.*one table"):
        ds.mc.to_file(tmp_path / "a.csv")
    assert not list(tmp_path.iterdir())


def long_table(delimiter=","):
    rng = np.random.default_rng(0)
    rows = [["ensemble", "replica", "cfg", "smearing", "Q", "x"]]
    for i in range(1400):
        labels = [("007", "5.30")[i // 700], i // 350 % 2, i // 2, ("point", "wall")[i % 2]]
        rows.append([*labels, rng.integers(-9, 9), rng.normal() * 10.0 ** rng.integers(-30, 30)])
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize("delimiter", [",", ", ", ";", "\t", "  "])
@pytest.mark.parametrize("last", ["", "B 0 1 wall 0.5 nan", "B 0 1 wall 1 1.5D-3", "B 0 1 '=a 1 1"])
def test_long_tables_are_read_as_short_ones_are(read, delimiter, last):
    text = "Run seven\n" + long_table(delimiter) + last.replace(" ", delimiter)
    careful = read(text + "\n# a comment leaves the table to the careful reader\n")
    quick = read(text)
    xr.testing.assert_identical(quick, careful)
    assert {n: v.dtype for n, v in quick.variables.items()} == {
        n: v.dtype for n, v in careful.variables.items()
    }


@pytest.mark.parametrize(
    "last", ["B,0,1,wall,1", "B,0,1,wall,1,2,3", "B,0,1,wall,1,1_0", "Sum,0,1,a,1,1"]
)
def test_a_fault_at_the_end_of_a_long_table_is_located(read, last):
    with pytest.raises(FileFormatError, match="line 1402"):
        read(long_table() + last)


def test_joined_files_and_other_comment_marks(read):
    xr.testing.assert_identical(read(PLAIN.replace("30,", "config,plaq,Q\n30,")), EXPECTED)
    assert list(read("% matlab\n1.5 2.5\n3.5 4.5\n")) == ["column_0", "column_1"]
