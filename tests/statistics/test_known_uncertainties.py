import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xcorrfit as xf

Y = xr.DataArray([1.0, 2.0, 4.0], coords={"x": ["a", "b", "c"]})
COV = np.array([[4.0, 1, 0], [1, 2, 1], [0, 1, 3]])


def labelled(matrix, dims=("x", "x_2"), labels=("a", "b", "c")):
    return xr.DataArray(matrix, {dim: list(labels) for dim in dims}, dims)


def test_all_parts_add():
    data = xf.gaussian(Y, 0.5, cov=COV, additive=[1, -1, 2], multiplicative={"norm": 0.1})
    shared = np.outer([1, -1, 2], [1, -1, 2]) + 0.01 * np.outer(Y, Y)
    assert_allclose(data.mc.cov(), 0.25 * np.eye(3) + COV + shared)


def test_a_matrix_is_matched_by_label_in_any_units():
    shuffled = 1e-40 * labelled(COV).isel(x=[2, 0, 1], x_2=[1, 2, 0]).T
    assert_allclose(xf.gaussian(Y, cov=shuffled).mc.cov() * 1e40, COV, atol=1e-14)
    assert_allclose(xf.gaussian(Y, cov=np.ones((3, 3))).mc.cov(), 1)


def test_a_missing_variance_makes_the_point_missing():
    data = xf.gaussian(Y, cov=COV).where(Y.x != "b")
    again = xf.gaussian(Y, cov=data.mc.cov())
    assert_allclose(again.mc.value, [1, np.nan, 4])
    assert_allclose(again.mc.cov(), data.mc.cov(), atol=1e-14)


@pytest.mark.parametrize(
    ("cov", "message"),
    [
        (np.triu(COV), r"not symmetric: between \(x='a'\) and \(x='b'\)"),
        (1e-30 * np.triu(COV), "not symmetric"),
        ([[1, 2, 0], [2, 1, 0], [0, 0, 1]], "not positive semi-definite.*eigenvalue -1"),
        (1e-30 * np.array([[0, 1, 0], [1, 1, 0], [0, 0, 1]]), "has no variance"),
        (-COV, "negative at x='a'"),
        (np.where(COV == 0, np.nan, COV), "not finite"),
        (COV + 0j, "real numbers"),
        (np.eye(2), "shape"),
        (labelled(COV, ("x", "y")), "each dimension twice"),
        (labelled(COV, labels="abd"), "it lacks 'c'"),
    ],
)
def test_a_bad_covariance_is_refused_with_the_reason(cov, message):
    with pytest.raises(xf.DataError, match=message):
        xf.gaussian(Y, cov=cov)


def test_the_variables_of_a_dataset_share_systematics_but_not_errors():
    data = xf.gaussian(xr.Dataset({"p": Y, "q": 2 * Y}), 0.1, multiplicative={"luminosity": 0.5})
    assert_allclose((data.q - 2 * data.p).mc.error(), 0.1 * np.sqrt(5))
    with pytest.raises(xf.DataError, match="'pp', which the values lack"):
        xf.gaussian(xr.Dataset({"p": Y}), xr.Dataset({"pp": Y}))


def test_inputs_are_told_apart_by_name():
    def make(error=0.1, name=None):
        return xf.gaussian(Y, error, additive={"offset": 0.2}, name=name)

    assert_allclose((make(name="s") - make(name="s")).mc.error(), 0)
    assert_allclose((make() - make()).mc.error(), np.sqrt(0.1))
    with pytest.raises(xf.SourceClashError):
        make(name="s") - make(0.3, name="s")


def test_a_coordinate_can_be_given_errors():
    x = xf.gaussian(xr.DataArray([0, 0], coords={"x": [1.0, 2.0]}).x, 0.1)
    assert_allclose([x.mc.value, x.x, x.mc.error()], [[1, 2], [1, 2], [0.1, 0.1]])
