import numpy as np
import pytest
from models.engine_problems import Problem, etas, etas_ds, term
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

from xcorrfit._errors import XcorrfitError
from xcorrfit._kernels import solver
from xcorrfit.models._program import STATUS, SolverOptions

T = np.arange(20.0)
MODELS = {"tape": "A*exp(-E*t)", "callable": lambda t, A, E: A * np.exp(-E * t)}
engines = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


def decay(model=MODELS["tape"], fits=1):
    observed = 2 * np.exp(-0.3 * T) + 0.01 * np.random.default_rng(0).normal(size=(fits, 20))
    return Problem([term(model, ["A", "E"], t=T)], [1.0, 1.0], observed, 100.0)


def profile(observed, E):
    """The best amplitude of `decay` at the energy E, and its χ²."""
    shape = np.exp(-E * T)
    A = shape @ observed / (shape @ shape)
    return A, 1e4 * np.sum((observed - A * shape) ** 2)


@engines
def test_the_minimum_is_found_to_rounding(model):
    problem = decay(model)
    y = problem.observed[0]

    def slope(E):
        return (y - profile(y, E)[0] * np.exp(-E * T)) @ (T * np.exp(-E * T))

    E = optimize.brentq(slope, 0.1, 1, xtol=1e-16)
    found = problem.solve()
    assert STATUS[found.status[0]] == "converged"
    assert_allclose(
        [*found.theta[0], found.chi2[0]], [profile(y, E)[0], E, profile(y, E)[1]], 1e-11
    )


@pytest.mark.parametrize(
    ("k", "m", "n", "p"), [(7, 7, 7, 3), (4, 9, 11, 3), (9, 5, 6, 2), (0, 0, 5, 5)]
)
def test_linear_fits_are_generalised_least_squares(k, m, n, p):
    _check_linear(k, m, n, p)


def test_large_products_go_through_blas():
    _check_linear(501, 501, 1502, 61)


def _check_linear(k, m, n, p):
    rng = np.random.default_rng(n)
    design, y = rng.normal(size=(p, n)), rng.normal(size=(2, n))
    dense, diagonal = rng.normal(size=(2, k, m)), rng.uniform(1, 2, (2, n - m))
    text, inputs = "+".join(f"c{j}*x{j}" for j in range(p)), {f"x{j}": design[j] for j in range(p)}
    made = term(text, [f"c{j}" for j in range(p)], **inputs)
    found = Problem([made], np.zeros(p), y, diagonal, dense).solve()
    assert not found.status.any()
    for fit in range(2):
        rows = np.vstack([design, y[fit]]).T
        white = np.vstack([dense[fit] @ rows[:m], diagonal[fit, :, None] * rows[m:]])
        best = np.linalg.lstsq(white[:, :-1], white[:, -1])[0]
        assert_allclose(found.theta[fit], best, 1e-9)
        assert_allclose(found.chi2[fit], np.sum((white @ [*best, -1]) ** 2), 1e-9, 1e-18)


@engines
@pytest.mark.parametrize(
    ("lower", "upper", "E"), [(0.35, 9, 0.35), (0, 0.25, 0.25), (0.4, 0.4, 0.4)]
)
def test_an_active_bound_is_met_exactly(model, lower, upper, E):
    problem = decay(model).but(lower=[-np.inf, lower], upper=[np.inf, upper])
    found = problem.solve()
    assert (found.status[0], found.theta[0, 1]) == (0, E)
    assert_allclose([found.theta[0, 0], found.chi2[0]], profile(problem.observed[0], E), 1e-10)


@engines
def test_a_start_on_an_idle_bound_leaves_it(model):
    found = decay(model).but(lower=[1, 0], upper=[5, 1]).solve()
    assert_allclose(found.theta, decay().solve().theta, 1e-10)


def test_random_boxes_agree_with_bounded_linear_least_squares():
    rng = np.random.default_rng(3)
    x, y = np.linspace(0, 1, 9), rng.normal(size=(100, 9))
    lower, upper = -rng.uniform(0, 3, (100, 4)), rng.uniform(0, 3, (100, 4))
    cubic = term("a + b*x + c*x^2 + d*x^3", list("abcd"), x=x)
    found = Problem([cubic], np.zeros(4), y, lower=lower, upper=upper).solve()
    design = np.vander(x, 4, increasing=True)
    best = [
        optimize.lsq_linear(design, row, box, "bvls").x
        for row, *box in zip(y, lower, upper, strict=True)
    ]
    assert not found.status.any()
    assert_allclose(found.theta, best, atol=1e-9)


@engines
def test_parameters_beyond_the_free_ones_stay(model):
    problem = decay(model).but(start=[1, 0.31], n_free=1)
    assert_allclose(problem.solve().theta[0], [profile(problem.observed[0], 0.31)[0], 0.31], 1e-12)
    nothing = problem.but(n_free=0).solve()
    assert (nothing.status[0], *nothing.theta[0]) == (0, 1, 0.31)


@engines
@pytest.mark.parametrize("offset", [0, -1000])
def test_a_quadratic_penalty_acts_like_a_prior(model, offset):
    problem = decay(model)
    penalised = problem.but(penalty=term(f"((E - 0.28)/0.002)^2 + {offset}", ["A", "E"])).solve()
    terms, observed = [*problem.terms, term("E", ["A", "E"])], [*problem.observed[0], 0.28]
    prior = Problem(terms, [1, 1], observed, [100] * 20 + [500]).solve()
    assert penalised.status[0] == 0
    assert_allclose(penalised.theta, prior.theta, 1e-9)
    assert_allclose(penalised.chi2, prior.chi2 + offset, 1e-10)


@engines
@pytest.mark.parametrize("scale", [1e-15, 1e-10, 1e-5, 1e12])
def test_units_do_not_matter(model, scale):
    plain = decay(model)
    scaled = plain.but(start=[scale, 1], observed=plain.observed * scale, diagonal=100 / scale)
    found, wanted = scaled.solve(), plain.solve()
    assert found.status[0] == 0
    assert_allclose(found.theta, wanted.theta * [scale, 1], 1e-10)
    light = plain.but(diagonal=100 * scale).solve()
    assert_allclose(light.theta, wanted.theta, 1e-10)


def test_an_amplitude_fifteen_orders_below_its_start():
    plain = decay()
    found = plain.but(observed=plain.observed * 1e-15, diagonal=1e17).solve()
    assert found.status[0] == 0
    assert_allclose(found.theta, plain.solve().theta * [1e-15, 1], 1e-9)


@engines
@pytest.mark.parametrize("dense", [False, True])
def test_failures_leave_their_batch_intact(model, dense):
    problem = decay(model, 6).but(start=np.ones((6, 2)))
    problem = problem.but(dense=100 * np.tri(20)) if dense else problem
    wanted = problem.solve()
    problem.observed[1, 3], problem.start[3, 1], problem.start[4, 0] = np.nan, -1e3, np.nan
    found = problem.solve()
    assert_array_equal(found.status, np.array([0, 1, 0, 1, 1, 0]) * solver.BAD_START)
    for got, expected in zip(found, wanted, strict=True):
        assert_array_equal(got[[0, 2, 5]], expected[[0, 2, 5]])


@engines
@pytest.mark.parametrize("dense", [False, True])
def test_points_without_weight_may_be_nan(model, dense):
    problem, kept = decay(model), T != 5
    wanted = problem.but(
        terms=[term(model, ["A", "E"], t=T[kept])], observed=problem.observed[:, kept]
    )
    holed = Problem(
        [term(model, ["A", "E"], t=np.where(kept, T, np.nan))],
        problem.start,
        np.where(kept, problem.observed, np.nan),
        **({"dense": np.diag(100.0 * kept)} if dense else {"diagonal": 100.0 * kept}),
    )
    assert_allclose(holed.solve().theta, wanted.solve().theta, 1e-10)


def test_each_failure_has_its_status():
    def status(text, start, y, **options):
        return Problem([term(text, ["a"], n=2)], [start], y).solve(**options).status[0]

    assert status("log(a)", -1, [1, 2]) == solver.BAD_START
    assert status("sqrt(a)", 0, [1, 2]) == solver.BAD_SLOPE
    assert status("exp(a)", 9, [1, 2], max_iterations=2) == solver.EXHAUSTED
    assert status("exp(-a)", 0, [-1, -2]) == solver.RUNAWAY
    assert status("floor(a)", 0.5, [3, 4]) == solver.STALLED


def test_steps_out_of_the_domain_are_taken_back():
    found = Problem([term("log(a)", ["a"], n=2)], [100.0], [-6, -8]).solve()
    assert (found.status[0], found.theta.item()) == (0, pytest.approx(np.exp(-7), 1e-12))


def test_a_saddle_is_left():
    found = decay("A^2*exp(-E*t)").but(start=[0, 0.5]).solve()
    assert_allclose(found.theta ** [2, 1], decay().solve().theta, 1e-9)


def test_degenerate_parameters_reach_the_lowest_chi2():
    plain = decay()
    found = plain.but(terms=[term("A*B*exp(-E*t)", list("ABE"), t=T)], start=[1, 1, 1]).solve()
    assert found.status[0] == 0
    assert_allclose(found.chi2, plain.solve().chi2, 1e-10)


@pytest.mark.parametrize("options", [{}, {"second_derivatives": True}, {"damping": 1e9}])
def test_rosenbrocks_valley(options):
    terms = [term("10*(b - a^2)", ["a", "b"]), term("a", ["a", "b"])]
    found = Problem(terms, [-1.2, 1], [0, 1]).solve(**options)
    assert found.status[0] == 0
    assert_allclose(found.theta, 1, 1e-12)


def test_three_close_exponentials_without_noise():
    t, truth = np.linspace(0, 1.15, 24), np.array([0.0951, 1, 0.8607, 3, 1.5576, 5])
    y = truth[::2] @ np.exp(-np.outer(truth[1::2], t))
    made = term("a*exp(-b*t) + c*exp(-d*t) + e*exp(-f*t)", list("abcdef"), t=t)
    found = Problem([made], [1.2, 0.3, 5.6, 5.5, 6.5, 7.6], y).solve()
    assert found.status[0] == 0
    assert_allclose(found.theta[0], truth, 1e-8)


@pytest.mark.parametrize("states", [2, 3])
def test_etas(reference, expected, states):
    wanted, found = expected["etas"]["results"][f"{states} states"], etas(reference, states).solve()
    values, errors = (np.array(list(wanted[k].values())) for k in ("value", "error_gauss_newton"))
    assert found.status[0] == 0
    assert_allclose((found.theta[0] - values) / errors, 0, atol=1e-3)
    assert_allclose(found.chi2, wanted["chi2"], 1e-6)


def test_all_bootstrap_fits_of_etas_converge(reference):
    found = etas(reference, 3, np.random.default_rng(0).integers(225, size=(300, 225))).solve()
    assert not found.status.any()
    assert np.median(np.exp(found.theta[:, 3])) == pytest.approx(0.41623, abs=6e-5)


def test_etas_ds_from_its_priors(reference):
    pytest.importorskip("h5py")
    problem, parameters = etas_ds(reference)
    found = problem.solve()
    best = dict(zip(parameters, found.theta[0], strict=True))
    assert found.status[0] == 0
    assert np.exp(best["le0"]) == pytest.approx(0.41618, abs=6e-5)
    assert np.exp(best["ld0"]) == pytest.approx(1.20165, abs=8e-5)
    assert best["Vd00"] == pytest.approx(0.76716, abs=4e-4)


def test_damping_by_the_priors_shortens_the_way_to_the_same_minimum(reference):
    pytest.importorskip("h5py")
    problem, parameters = etas_ds(reference)
    rows = len(problem.observed)
    plain = problem.solve()
    damped = problem.but(priors=slice(rows - len(parameters), rows)).solve()
    assert_allclose(damped.chi2, plain.chi2, 1e-9)
    assert damped.iterations[0] < plain.iterations[0] / 3


def test_numbers_depend_neither_on_threads_nor_on_the_batch(monkeypatch):
    problem, results = decay(fits=3000), []
    for threads in "1", "2", "5":
        monkeypatch.setenv("XCORRFIT_NUM_THREADS", threads)
        results.append(np.column_stack(problem.solve()))
    assert_array_equal(results[1:], results[:2])
    alone = problem.but(observed=problem.observed[1234]).solve()
    assert_array_equal(np.column_stack(alone)[0], results[0][1234])


@pytest.mark.parametrize(
    "options",
    [
        {"max_iterations": 1.5},
        {"tolerance": -1},
        {"damping": 0},
        {"damping_factor": 1},
        {"second_derivatives": 1},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(XcorrfitError, match=f"{next(iter(options))} must be"):
        SolverOptions(**options)
