"""Every kind of weights against generalised least squares, and correlated systematics."""

import numpy as np
import pytest
import xarray as xr
from fitting.dense import EXP, T, along, assert_same, chains, decay, gaussian, gls
from numpy.testing import assert_allclose

import xcorrfit as xf
from xcorrfit import weights
from xcorrfit._statistics.p_values import tail_probability

Y, COV = decay()
MODEL, DESIGN = "a + b*t + c/t", np.column_stack([T**0, T, 1 / T])
SCALE = np.sqrt(np.outer(COV.diagonal(), COV.diagonal()))
CORR = COV / SCALE
LATE = T > 4
inv = np.linalg.inv


def with_eigenvalues(matrix, change):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * change(values) @ vectors.T


def labelled(matrix):
    return xr.DataArray(matrix, coords={"t": T, "t_2": T})


def modified():
    kept = with_eigenvalues(CORR, lambda v: v * (v >= 1))
    np.fill_diagonal(kept, 1)
    return inv(kept * SCALE)


CASES = [
    ("uncorrelated", np.diag(1 / COV.diagonal())),
    ("correlated", inv(COV)),
    (weights.SVDCut(drop=2), with_eigenvalues(COV, lambda v: (np.arange(8) >= 2) / v)),
    (weights.SVDCut(ratio=0.02), with_eigenvalues(COV, lambda v: (v >= 0.02 * v[-1]) / v)),
    (
        weights.SVDCut(below=0.25, of="corr"),
        with_eigenvalues(CORR, lambda v: (v >= 0.25) / v) / SCALE,
    ),
    (weights.SVDFloor(0.1), with_eigenvalues(CORR, lambda v: 1 / v.clip(0.1 * v[-1])) / SCALE),
    (weights.Modified(), modified()),
    (weights.Shrink(0.3), inv(0.7 * COV + 0.3 * np.diag(COV.diagonal()))),
    (weights.Blocks("late"), inv(COV * np.equal.outer(LATE, LATE))),
    (along(300 * T, t=T), np.diag(300 * T)),
    (along(300 * T, t=T)[::-1], np.diag(300 * T)),
    (along(300 * (T - 1), t=T), np.diag(300 * (T - 1))),
    (labelled(300 * CORR)[::-1], 300 * CORR),
]


@pytest.mark.parametrize(("choice", "w2"), CASES, ids=range(len(CASES)))
def test_generalised_least_squares(choice, w2):
    data = gaussian(Y, COV).assign_coords(late=("t", LATE))
    fit = data.mc.fit(MODEL, weights=choice)
    value, cov, chi2, nu = gls(DESIGN, Y, w2, COV)
    assert_allclose(fit.value, value, rtol=1e-8)
    assert_allclose(fit["cov"], cov, rtol=1e-8)
    assert_allclose(fit.cov_hessian, inv(DESIGN.T @ w2 @ DESIGN), rtol=1e-8)
    assert_allclose(fit.nu_eigenvalues.dropna("nu_mode"), nu, rtol=1e-7)
    assert_allclose([fit.chi2, fit.chi2_expected], [chi2, nu.sum()], rtol=1e-8)
    assert_allclose(fit.chi2_variance, 2 * nu @ nu, rtol=1e-8)
    assert_allclose(fit.p_value, tail_probability(nu[None], np.array([chi2]))[0], rtol=1e-6)
    assert fit.dof == np.linalg.matrix_rank(w2, rtol=1e-10) - 3


def test_fixed_weights_are_cut_with_the_points():
    data, keep = gaussian(np.where(T == 3, np.nan, Y), COV), (T > 1) & (T != 3)
    for w2, given in [(CORR, labelled(CORR)), (np.diag(T), along(T, t=T).where(keep))]:
        both = np.ix_(keep, keep)
        value, cov, *_ = gls(DESIGN[keep], Y[keep], w2[both], COV[both])
        fit = data.mc.fit(MODEL, weights=given, where="t > 1")
        assert_allclose(fit.value, value)
        assert_allclose(fit["cov"], cov)


def test_the_size_of_fixed_weights_does_not_matter():
    fits = [chains(tau=1).mc.fit(EXP, weights=along(size * T, t=T)) for size in (1, 1e-12)]
    assert_same(*fits, ("value", "error", "p_value"))


@pytest.mark.parametrize(
    ("matrix", "reason"),
    [
        (labelled(np.triu(CORR)), "symmetric"),
        (labelled(2 * CORR - np.eye(8)), "negative|definite"),
        (labelled(CORR).assign_coords(t_2=T + 1), "labels"),
        (along(-T, t=T), "negative"),
    ],
)
def test_bad_fixed_weights(matrix, reason):
    with pytest.raises(xf.DataError, match=reason):
        gaussian(Y, COV).mc.fit(MODEL, weights=matrix)


def test_a_wide_shift_is_a_cut():
    data = gaussian(Y, COV)
    cut = data.mc.fit(EXP, weights=weights.SVDCut(drop=2))
    shifted = [data.mc.fit(EXP, weights=weights.EigenmodeShift(modes=2, width=w)) for w in (1, 1e4)]
    assert_same(shifted[1], cut, ("value", "error", "chi2"))
    assert abs(shifted[0].chi2 - cut.chi2) > 1e-6


def test_shrink_chooses_its_factor():
    data = chains(40)
    r = np.corrcoef(data.values.T)[np.triu_indices(8, 1)]
    fit = data.mc.fit(EXP, weights=weights.Shrink(), S=0, calibrate=False)
    assert_allclose(fit.shrinkage, ((1 - r**2) ** 2).sum() / 40 / (r @ r))
    given = weights.Shrink(float(fit.shrinkage))
    assert_same(fit, data.mc.fit(EXP, weights=given, S=0, calibrate=False))
    assert gaussian(Y, COV).mc.fit(EXP, weights=weights.Shrink()).shrinkage == 0


def test_blocks_of_variables_are_separate_correlated_fits():
    data = xr.Dataset({"a": chains(), "b": chains() + chains(seed=2)})
    keywords = {"S": 0, "calibrate": False}
    models = {"a": EXP, "b": "B*exp(-F*t)"}
    joint = data.mc.fit(models, weights=weights.Blocks("variable"), **keywords)
    apart = [data[k].mc.fit(model, weights="correlated", **keywords) for k, model in models.items()]
    assert_allclose(joint.error, np.hstack([fit.error for fit in apart]))
    assert_allclose(joint.chi2, apart[0].chi2 + apart[1].chi2)


@pytest.mark.parametrize("kind", ["uncorrelated", "correlated", weights.SVDFloor(0.1)], ids=str)
@pytest.mark.parametrize("factor", [np.full(8, 1e-20), np.where(T == 3, 1e12, 1.0)])
def test_scale_invariance(kind, factor):
    data = chains(400, tau=1)
    scaled = (data * along(factor, t=T)).assign_coords(factor=("t", factor))
    assert_same(scaled.mc.fit("factor*" + EXP, weights=kind), data.mc.fit(EXP, weights=kind))


def test_a_tiny_amplitude():
    fit, tiny = chains().mc.fit(EXP), (1e-15 * chains()).mc.fit(EXP)
    assert_allclose([tiny.value, tiny.error], np.array([fit.value, fit.error]) * [1e-15, 1])


def experiment():
    return xf.gaussian(
        along(Y, t=T), 0.05, additive={"tilt": 0.01 * T}, multiplicative={"norm": 0.1}, name="e"
    )


def t0_covariance(t0):
    return 0.05**2 * np.eye(8) + 0.01**2 * np.outer(T, T) + 0.1**2 * np.outer(t0, t0)


def test_t0_given():
    t0 = 2 * np.exp(-0.3 * T)
    fit = experiment().mc.fit(EXP, weights="correlated", t0=along(t0, t=T))
    assert_same(fit, gaussian(Y, t0_covariance(t0)).mc.fit(EXP, weights="correlated"))


def test_t0_iterated_is_a_fixed_point():
    fit = experiment().mc.fit(EXP, weights="correlated", t0=True, where="t > 1")
    twin = gaussian(Y, t0_covariance(fit.best_fit.values))
    assert_same(fit, twin.mc.fit(EXP, weights="correlated", where="t > 1"), rtol=1e-6)
    again = experiment().mc.fit(EXP, weights="correlated", t0=fit, where="t > 1")
    assert_same(fit, again, rtol=1e-6)


def test_t0_cures_the_bias_of_dagostini():
    data = xf.gaussian(along([8.0, 8.5], i=[0, 1]), [0.16, 0.17], multiplicative={"norm": 0.1})
    assert_allclose(data.mc.fit("c", weights="correlated").value, 7.87, atol=0.005)
    mean = np.average([8.0, 8.5], weights=[0.16**-2, 0.17**-2])
    assert_allclose(data.mc.fit("c", weights="correlated", t0=True).value, mean)


def test_nuisance_parameters_are_those_of_an_explicit_fit():
    prior = {"E": "0.30(2)"}
    fit = experiment().mc.fit(EXP, weights="correlated", priors=prior, where="t > 1")
    plain = xf.gaussian(along(Y, t=T), 0.05).assign_coords(y=("t", Y))
    prior |= {"tilt": "0(1)", "norm": "0(1)"}
    twin = plain.mc.fit(EXP + " + 0.01*tilt*t + 0.1*norm*y", priors=prior, where="t > 1")
    assert_same(fit, twin.isel(param=[0, 1]))
    own = twin.sel(param=["tilt", "norm"])
    assert_allclose(fit.nuisance, own.value, rtol=1e-6)
    linear = experiment().mc.fit("a + b/t", weights="correlated")
    explicit = plain.mc.fit("a + b/t + 0.01*p*t + 0.1*q*y", priors={"p": "0(1)", "q": "0(1)"})
    assert_allclose(linear.nuisance_error, explicit.error[2:])
    held = experiment().mc.fit("a + b/t", fixed=linear.mc.params.mc.value)
    assert_allclose(held.nuisance_error, experiment().mc.compare(linear.best_fit).nuisance_error)
    assert_allclose(fit.shifted_fit[1:], twin.best_fit[1:])
    assert_allclose((fit.pull**2).sum() + fit.systematic_penalty + fit.chi2_prior, fit.chi2)


def test_chains_and_systematics_share_a_budget():
    data = xf.gaussian(chains(ensemble="A").mc.mean(), multiplicative={"norm": 0.1}, name="e")
    fit = data.mc.fit(EXP, weights="correlated", t0=True, S=0)
    budget = fit.mc.params.A.mc.budget().error
    alone = chains().mc.fit(EXP, weights="correlated", S=0)
    assert_allclose(budget.sel(source=["A", "e:norm"]), [alone.error[0], 0.1 * fit.value[0]], 0.01)
