"""Linear algebra on stacks of real and complex matrices."""

import numpy as np
import pytest
import xarray as xr
from numpy import linalg
from observable.twins import check

import xcorrfit as xf

RNG = np.random.default_rng(2)
REAL = RNG.normal(size=(2, 2, 3, 3))
COMPLEX = REAL + 1j * RNG.normal(size=REAL.shape)

CASES = {
    "inv": lambda a, b: linalg.inv(a),
    "solve": lambda a, b: (linalg.solve(a, b[0, :, :2]), linalg.solve(a, b[0, 0])),
    "solve plain": lambda a, b: (linalg.solve(REAL[0], b), linalg.solve(a[0], REAL[1])),
    "det": lambda a, b: (linalg.det(a), linalg.det(a[0, :1, :1])),
    "slogdet": lambda a, b: linalg.slogdet(a),
    "cholesky": lambda a, b: linalg.cholesky(a + 9 * np.eye(3)),
    "cholesky upper": lambda a, b: linalg.cholesky(a + 9 * np.eye(3), upper=True),
    "eigh": lambda a, b: linalg.eigh(a),
    "eigh upper": lambda a, b: linalg.eigh(a, "U"),
    "eigvalsh": lambda a, b: (linalg.eigvalsh(a), linalg.eigvalsh(a[0, :1, :1])),
    "svd": lambda a, b: linalg.svd(a),
    "svd tall": lambda a, b: linalg.svd(np.concatenate([a, b], 1), full_matrices=False),
    "svd wide": lambda a, b: linalg.svd(np.concatenate([a, b], 2), full_matrices=False),
    "svd nearly square": lambda a, b: (
        *linalg.svd(a[:, :2], False),
        *linalg.svd(a[..., :2], False),
    ),
    "svdvals": lambda a, b: (linalg.svdvals(a[:, :2]), linalg.svd(a, compute_uv=False)),
    "pinv": lambda a, b: (linalg.pinv(a[:, :2]), linalg.pinv(a[..., :2])),
    "lstsq": lambda a, b: (*linalg.lstsq(a.reshape(6, 3), b.reshape(6, 3)),),
    "lstsq plain": lambda a, b: (*linalg.lstsq(REAL[0].reshape(6, 3), b.ravel()[:6]),),
    "matrix_power": lambda a, b: [linalg.matrix_power(a, n) for n in (-2, 0, 1, 5)],
    "trace and norm": lambda a, b: (linalg.trace(a), linalg.matrix_norm(a)),
}


@pytest.mark.parametrize("matrices", [REAL, COMPLEX], ids=["real", "complex"])
@pytest.mark.parametrize("name", CASES)
def test_against_differences(name, matrices):
    check(CASES[name], *matrices)


@pytest.mark.parametrize("unit", [1, 1 + 2j])
def test_determinant_of_a_singular_matrix(unit):
    check(linalg.det, unit * np.array([[[1.0, 2], [2, 4]], [[1, 2], [3, 4]], [[0, 0], [0, 0]]]))


def test_through_apply_ufunc():
    def spectrum(m):
        return xr.apply_ufunc(
            linalg.eigh, m, input_core_dims=[["i", "j"]], output_core_dims=[["n"], ["i", "n"]]
        )

    check(spectrum, xr.DataArray(REAL[0], dims=("i", "t", "j")).isel(j=[0, 1]))


def solved(a):
    return linalg.solve(a, [1.0, 2, 3])


@pytest.mark.parametrize(
    "function",
    [linalg.inv, linalg.det, linalg.slogdet, linalg.cholesky, linalg.eigh, linalg.svd, solved],
)
def test_a_missing_matrix_spares_its_stack(function):
    stack = REAL[0] + 9 * np.eye(3)
    stack[0, 1, 0] = np.nan
    a = xf.gaussian(stack, 1e-3).data
    results = [r if isinstance(r, tuple) else (r,) for r in (function(a), function(a[1]))]
    for both, alone in zip(*results, strict=True):
        assert np.isnan(both[0]).all()
        assert repr(both[1]) == repr(alone)


def errors(a):
    return xr.DataArray(a).mc.error().values


@pytest.mark.parametrize("scale", [1, 1e-20])
def test_degenerate_eigenvalues_have_no_error(scale):
    rotation = linalg.qr(REAL[0, 0])[0]
    a = scale * xf.gaussian(rotation @ np.diag([1.0, 1, 3]) @ rotation.T, 0.01).data
    with pytest.warns(xf.PropagationWarning, match="errors are NaN"):
        values, vectors = linalg.eigh(a)
    np.testing.assert_allclose(values.value, scale * np.array([1, 1, 3]))
    assert np.isnan(errors(values)).tolist() == [True, True, False]
    assert np.isnan(errors(vectors)).tolist() == [[True, True, False]] * 3


def test_a_degeneracy_that_only_mixing_lifts():
    a = np.eye(2) + (1 - np.eye(2)) * xf.gaussian("0.0(1)").data
    with pytest.warns(xf.PropagationWarning, match="errors are NaN"):
        assert np.isnan(errors(linalg.eigvalsh(a))).all()


@pytest.mark.parametrize("function", [linalg.eigvalsh, linalg.svdvals])
@pytest.mark.parametrize("error", [[[0, 0.1], [0.1, 0]], [[0.1, 0], [0, 0]]])
def test_gaps_within_the_errors_are_reported(function, error):
    with pytest.warns(xf.PropagationWarning, match="within their errors"):
        function(xf.gaussian(np.diag([1.0, 1.01]), error).data)


def test_mixing_across_a_third_eigenvalue_is_reported():
    a = np.diag([1.0, 1.05, 1.1]) + np.eye(3, k=-2) * xf.gaussian("0.0(2)").data
    with pytest.warns(xf.PropagationWarning, match="within their errors"):
        linalg.eigvalsh(a)


def test_a_common_factor_closes_no_gap():
    a = np.diag([1.0, 1.01]) * xf.gaussian("1.0(1)").data
    np.testing.assert_allclose(errors(linalg.eigvalsh(a)), [0.1, 0.101])


def test_a_singular_value_of_zero_is_a_kink():
    with pytest.warns(xf.PropagationWarning, match="or zero"):
        values = linalg.svdvals(xf.gaussian([[1.0, 2], [2, 4]], 0.01).data)
    assert np.isnan(errors(values)).tolist() == [False, True]


def test_what_is_not_unique_is_refused():
    with pytest.raises(TypeError, match="full_matrices=False"):
        linalg.svd(xf.gaussian(REAL[0, 0, :2], 0.01).data)
    singular = xf.gaussian(np.ones((2, 2)), 0.01).data
    with pytest.raises(TypeError, match="full rank"):
        linalg.pinv(singular)
    with pytest.raises(linalg.LinAlgError):
        linalg.inv(singular)
