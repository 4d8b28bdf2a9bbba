import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xcorrfit as xf

TABLE = """\
independent_variables:
- header: {name: '$p_\\mathrm{T}$', units: GeV}
  values:
  - {low: 1, high: 2}
  - {low: 2, high: 4, value: 2.5}
  - {low: 4, high: 8}
dependent_variables:
- header: {name: SIG, units: pb}
  qualifiers:
  - {name: SQRT(S), value: 7000}
  values:
  - value: 10
    errors:
    - {symerror: 3e-1, label: stat}
    - {asymerror: {plus: 0.5, minus: -0.3}, label: sys}
    - &lumi {symerror: 2%, label: lumi}
  - value: 5.0
    errors:
    - {symerror: 0.2, label: stat}
    - {asymerror: {plus: -0.2, minus: ''}, label: sys}
    - *lumi
  - {value: '-'}
- header: {name: SIG, units: pb}
  values:
  - {value: 20, errors: [*lumi]}
  - {value: 30, errors: [*lumi]}
  - {value: 40, errors: [*lumi]}
"""
STAT, SYS, LUMI = np.array([0.3, 0.2]), np.array([0.4, -0.1]), np.array([0.2, 0.1])


def cov(ds):
    return ds.SIG[:2].mc.cov("point")


def test_standard_form(read):
    ds = read(TABLE, correlated=["sys", "lumi"])
    assert_allclose(ds.p_T, [1.5, 2.5, 6])
    assert_allclose(ds.p_T_high, [2, 4, 8])
    assert_allclose(ds.SIG.mc.value, [10, 5, np.nan])
    assert ds.SIG.attrs["units"] == "pb"
    assert_allclose(cov(ds), np.diag(STAT**2) + np.outer(SYS, SYS) + np.outer(LUMI, LUMI))
    assert_allclose((ds.SIG / ds.SIG_2)[0].mc.error(), np.hypot(0.3, 0.4) / 20)


def test_correlations_are_the_users_to_state(read):
    with pytest.warns(xf.XcorrfitWarning, match="'sys', 'lumi'"):
        assert_allclose(cov(read(TABLE)), np.diag(STAT**2 + SYS**2 + LUMI**2))
    widest = read(TABLE, correlated=[], asymmetric="max")
    assert_allclose(cov(widest), np.diag(STAT**2 + [0.25, 0.04] + LUMI**2))
    with pytest.raises(xf.DataError, match="Did you mean 'lumi'"):
        read(TABLE, correlated="lumin")


def test_the_content_names_the_source(read):
    first = read(TABLE, correlated="lumi").SIG_2
    again = read("# a copy\n" + TABLE.replace("3e-1", "0.3"), correlated="lumi").SIG_2
    other = read(TABLE.replace("7000", "8000"), correlated="lumi").SIG_2
    assert_allclose((first - again).mc.error(), 0)
    assert_allclose((first - other).mc.error(), np.sqrt(2) * first.mc.error())


@pytest.mark.parametrize("name", ["ALEPH_PI_PLUS_MINUS.yaml", "BABAR_PI_PLUS_MINUS_PROMPT.yaml"])
def test_systematics(reference, expected, name):
    case = expected["systematics"]
    (data,) = xf.open_dataset(reference / "data" / name).values()
    value, matrix = data.mc.value.values, data.mc.cov("point").values
    residual = value - value * (1.01 + 0.004 * np.sin(np.arange(len(value))))
    chi2 = [residual[i:] @ np.linalg.solve(matrix[i:, i:], residual[i:]) for i in (0, 5)]
    results = case["results"][name]
    assert_allclose(chi2, [results["chi2"], results["chi2_first_5_dropped"]], rtol=case["rtol"])


def test_one_of_several_tables(read):
    text = f"name: first\n{TABLE}---\nname: second\n{TABLE.replace('value: 10', 'value: 11')}"
    assert read(text, table="second", correlated=[]).SIG.mc.value[0] == 11
    with pytest.raises(xf.FileFormatError, match="'first', 'second'"):
        read(text)


BOMB = "a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(40))
UNEVEN = """dependent_variables:
- values:
  - {value: 1, errors: [{label: add, value: 0.1}, {label: add, value: 0.2}]}
  - {value: 2, errors: [{label: add, value: 0.2}]}
"""


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TABLE + BOMB, "aliases"),
        (TABLE + "a: &a [*a]\n", "contains itself"),
        (TABLE + "a: " + "[" * 500 + "]" * 500, "nested"),
        (TABLE + "a: !!python/name:builtins.print\n", "not valid YAML"),
        (TABLE.replace("5.0", "'<5'"), "'<5' at point 1"),
        (TABLE.replace("  - {value: '-'}\n", ""), "2, 3 values"),
        (TABLE.replace("symerror: 0.2", "error: 0.2"), "'symerror'"),
        (TABLE.replace("symerror: 0.2", "symerror: .nan"), "'stat' at point 1 is nan"),
        (UNEVEN, "points 0 and 1"),
    ],
    ids=lambda text: text[-12:],
)
def test_faults_are_named(read, text, message):
    with pytest.raises(xf.XcorrfitError, match=message):
        read(text, correlated=[])


def test_a_table_can_be_saved(read, tmp_path):
    ds = read(TABLE, correlated="lumi")
    ds.mc.to_netcdf(tmp_path / "a.nc")
    xr.testing.assert_identical(xf.open_dataset(tmp_path / "a.nc").mc.value, ds.mc.value)


def test_bins_as_text_and_overflow_bins(read):
    text = TABLE.replace("{low: 1, high: 2}", "{value: -1.5 - 2}").replace("high: 8", "high: .inf")
    ds = read(text, correlated=[])
    assert_allclose(ds.p_T_low, [-1.5, 2, 4])
    assert_allclose(ds.p_T, [0.25, 2.5, np.inf])
