"""Start values must lead a plain least-squares solver to the right minimum."""

import numpy as np
import pytest
from scipy.optimize import least_squares

from xcorrfit.models import from_qmbf, polynomial, three_point, two_point
from xcorrfit.models._expression import evaluate
from xcorrfit.models._parser import parse
from xcorrfit.models._qmbf import CLASSES

MATRIX = ("sink", "source")


def predictions(model, sizes, params, inputs):
    return [evaluate(parse(text), {**params, **inputs}) for _, text in model._components(sizes)]


def fitted(model, sizes, inputs, means, whiten, errors, known=None):
    """The parameters and χ² that Levenberg–Marquardt reaches from the model's own guess."""
    points = [(inputs, y, e) for y, e in zip(means, errors, strict=True)]
    guess = model._guess(sizes, points, known)
    assert tuple(guess) == model._parameters(sizes)
    formulas, target = [parse(text) for _, text in model._components(sizes)], np.ravel(means)

    def residuals(columns):
        env = {**dict(zip(guess, columns[..., None], strict=True)), **inputs}
        return (np.concatenate([evaluate(f, env) for f in formulas], axis=-1) - target) @ whiten.T

    def jacobian(x):
        return residuals(x[:, None] + 1e-100j * np.eye(len(x))).imag.T * 1e100

    start = np.array(list(guess.values()))
    found = least_squares(residuals, start, jacobian, method="lm", x_scale="jac", max_nfev=500)
    return dict(zip(guess, found.x, strict=True)), 2 * found.cost


def correlated_fit(model, sizes, inputs, samples):
    """`samples` are by (configuration, component, point)."""
    cov = np.cov(samples.reshape(len(samples), -1).T) / len(samples)
    errors = np.sqrt(np.diag(cov)).reshape(samples.shape[1:])
    whiten = np.linalg.inv(np.linalg.cholesky(cov))
    return fitted(model, sizes, inputs, samples.mean(axis=0), whiten, errors)


def synthetic(found, rng):
    counts = {key: 1 if key.startswith("m") else 2 for key in found.count_keys}
    model = from_qmbf(found.code, period=32 if found.has("BC") else None, **counts)
    sizes = model._example_sizes()
    truth = {n: rng.uniform(0.5, 1.5) * rng.choice([-1, 1]) for n in model._parameters(sizes)}
    truth |= {name: value * 1e-3 for name, value in truth.items() if name.startswith("C")}
    for tower in model._towers():
        truth |= tower.parameter_values(np.cumsum(rng.uniform(0.25, 0.6, len(tower))))
    inputs = {"t": np.arange(1.0, 21)}
    if found.has("threept"):
        t, T = np.array([(t, T) for T in (8, 11, 14) for t in range(1, T)], dtype=float).T
        inputs = {"t": t, "T": T}
    exact = np.array(predictions(model, sizes, truth, inputs))
    errors = 1e-3 * (abs(exact) + np.exp(-0.4 * inputs.get("T", inputs["t"])))
    return model, sizes, inputs, exact + errors * rng.normal(size=exact.shape), errors, exact


@pytest.mark.parametrize("found", CLASSES, ids=lambda found: found.name)
def test_every_class_converges_from_its_guess(found):
    model, sizes, inputs, y, errors, exact = synthetic(found, np.random.default_rng(found.code))
    _, chi2 = fitted(model, sizes, inputs, y, np.diag(1 / errors.ravel()), errors)
    assert chi2 <= np.sum(((y - exact) / errors) ** 2)


@pytest.mark.parametrize(("scale", "unit"), [(1e-15, 1), (-1e20, 1), (1, 0.05), (1, 100)])
def test_the_guess_does_not_depend_on_units(scale, unit):
    t = np.arange(2.0, 20)
    y = 3 * (np.exp(-0.3 * t) + 2 * np.exp(-0.9 * t)) * scale
    guess = two_point(2)._guess({}, [({"t": t * unit}, y, 1e-4 * abs(y))])
    expected = [0.3 / unit, 0.6 / unit, 3 * scale, 2]
    np.testing.assert_allclose(list(guess.values()), expected, rtol=0.02)


def test_known_energies_fix_the_amplitude_of_a_single_separation():
    t = np.arange(2.0, 14)
    y = 0.7 * np.exp(-0.4 * t - 1.2 * (16 - t))
    model = three_point(log_energies=True).rename(E="M")
    guess = model._guess({}, [({"t": t, "T": 16.0}, y, 1e-3 * y)], {"M": np.log(1.2)})
    np.testing.assert_allclose(list(guess.values()), [np.log(0.4), np.log(1.2), 0.7], rtol=1e-3)


@pytest.mark.parametrize(
    "model",
    [
        two_point(3, oscillating=2, period=16, squared=True, log_energies=True, constant=True),
        two_point(2, matrix=MATRIX),
        two_point(2, matrix=MATRIX, form="nonsymmetric"),
        three_point(2, 2, oscillating=(1, 1)),
        polynomial(3, x="t"),
    ],
    ids=repr,
)
@pytest.mark.parametrize(
    ("y", "error"),
    [
        ([], 1),
        ([1], 1),
        ([0, 0, 0], 0),
        ([np.nan] * 3, 1),
        ([1, -3, 2, 9], np.nan),
        ([1, 9, 81], 1e-9),
    ],
)
def test_hopeless_data_still_give_finite_values(model, y, error):
    sizes = model._example_sizes()
    point = ({"t": np.arange(len(y), dtype=float), "T": 8.0}, np.array(y), np.full(len(y), error))
    guess = model._guess(sizes, [point] * len(model._components(sizes)))
    assert np.isfinite(list(guess.values())).all()


def test_the_guess_of_a_polynomial_is_its_weighted_fit():
    rng = np.random.default_rng(1)
    x, y, errors = 1e-4 * np.arange(8.0), rng.normal(size=8), rng.uniform(0.5, 2, 8)
    guess = polynomial(2)._guess({}, [({"x": x}, y, errors)])
    np.testing.assert_allclose(list(guess.values()), np.polyfit(x, y, 2, w=1 / errors)[::-1])


def read_h5(path, keys):
    with pytest.importorskip("h5py").File(path) as file:
        return np.stack([file[key][:] for key in keys], axis=1)


@pytest.mark.parametrize(
    ("key", "model", "first", "mass"),
    [
        ("etas", two_point(1, period=64), 14, 0.4162),
        ("etas", two_point(2, period=64), 5, 0.4162),
        ("etas", two_point(3, period=64, squared=True, log_energies=True), 3, 0.4162),
        ("Ds", two_point(2, oscillating=1, period=64), 8, 1.2017),
        ("Ds", two_point(3, oscillating=2, period=64, squared=True, log_energies=True), 3, 1.2017),
    ],
    ids=repr,
)
def test_published_masses(reference, key, model, first, mass):
    samples = read_h5(reference / "data" / "etas-Ds.h5", [key])
    t = np.arange(first, 33)
    folded = (samples[..., t] + samples[..., 64 - t]) / 2
    params, chi2 = correlated_fit(model, {}, {"t": t}, folded)
    assert chi2 < 2 * len(t)
    assert model.energies(params).min() == pytest.approx(mass, abs=5e-4)


@pytest.mark.parametrize(("n", "first"), [(3, 6), (5, 3)])
def test_a_matrix_of_smeared_correlators(reference, n, first):
    keys = [f"1s0.{a}{b}" for a in "lgde" for b in "lgde"]
    samples = read_h5(reference / "data" / "etab.h5", keys).reshape(-1, 4, 4, 23)
    upper = ((samples + samples.swapaxes(1, 2)) / 2)[:, *np.triu_indices(4), first - 1 :]
    errors = upper.std(axis=0, ddof=1) / np.sqrt(len(upper))
    model = two_point(n, matrix=MATRIX, triangular=True, log_energies=True)
    sizes, inputs = dict.fromkeys(MATRIX, 4), {"t": np.arange(first, 24)}
    whiten = np.diag(1 / errors.ravel())
    params, chi2 = fitted(model, sizes, inputs, upper.mean(axis=0), whiten, errors)
    assert chi2 < errors.size
    assert model.energies(params)[0] == pytest.approx(0.2562, abs=1e-3)
