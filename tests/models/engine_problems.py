"""Least-squares problems on bare arrays, for the tests of the model engine."""

from dataclasses import dataclass, field, replace

import numpy as np

from xcorrfit.models._expression import names
from xcorrfit.models._parser import parse
from xcorrfit.models._program import SolverOptions, Term, Whitening, build_program


def term(function, parameters, n=1, **inputs):
    """A term in which each of `parameters` is the entry of theta at its place in that list."""
    function = parse(function) if isinstance(function, str) else function
    used = parameters if callable(function) else set(names(function))
    indices = {name: np.array([[k]]) for k, name in enumerate(parameters) if name in used}
    inputs = {name: np.atleast_2d(np.asarray(x, float)) for name, x in inputs.items()}
    return Term(function, next((x.shape[1] for x in inputs.values()), n), inputs, indices)


def priors(count):
    """The term whose outputs are the parameters themselves."""
    return Term(parse("p"), count, {}, {"p": np.arange(count)[None]})


@dataclass
class Problem:
    terms: list
    start: object
    observed: object
    diagonal: object = 1.0
    dense: object = None
    lower: object = -np.inf
    upper: object = np.inf
    penalty: Term | None = None
    n_free: int | None = None
    priors: slice = field(default_factory=lambda: slice(0, 0))

    def solve(self, **options):
        start, observed = (np.atleast_2d(np.asarray(x, float)) for x in (self.start, self.observed))
        free = start.shape[1] if self.n_free is None else self.n_free
        dense = np.zeros((1, 0, 0)) if self.dense is None else np.array(self.dense, ndmin=3)
        diagonal = self.diagonal * np.ones((1, observed.shape[1] - dense.shape[2]))
        whitening = Whitening(dense, diagonal, (), self.priors)
        bounds = (bound * np.ones((1, free)) for bound in (self.lower, self.upper))
        program = build_program(self.terms, start.shape[1], self.penalty)
        return program.minimize(start, free, observed, whitening, *bounds, SolverOptions(**options))

    def but(self, **changes):
        return replace(self, **changes)


def _whitener(samples, floor=0.0):
    covariance = np.cov(samples.T) / len(samples)
    error = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(error, error))
    return (vectors / np.sqrt(np.maximum(values, floor * values[-1]))).T / error


def _folded(samples):
    t = np.arange(5, 33)
    return t, (samples[:, t] + samples[:, -t]) / 2


def etas(reference, states, picks=None):
    """The reference case ``etas``; with `picks`, one fit for each row of configuration numbers."""
    t, samples = _folded(np.loadtxt(reference / "data" / "etas.data", usecols=range(1, 65)))
    sets = [samples] if picks is None else samples[picks]
    parameters = [f"{letter}{n}" for letter in "al" for n in range(states)]
    energies = ["+".join(f"exp(l{k})" for k in range(n + 1)) for n in range(states)]
    text = "+".join(f"a{n}^2*(exp(-({E})*t) + exp(-({E})*(64-t)))" for n, E in enumerate(energies))
    centres = [0] * states + [np.log(0.5)] * states
    return Problem(
        [term(text, parameters, t=t), priors(2 * states)],
        [0.2] * states + [-0.9] + [-0.7] * (states - 1),
        [[*one.mean(axis=0), *centres] for one in sets],
        dense=[_whitener(one) for one in sets],
    )


def etas_ds(reference, states=4):
    """The reference case ``etas_Ds``, started from its priors, and its parameters' names."""
    import h5py

    with h5py.File(reference / "data" / "etas-Ds.h5") as file:
        data = {name: file[name][()] for name in file}
    each, prior = range(states), {}
    towers = {"e": (0.3, 0.4, 0.2), "d": (0.3, 1.2, 0.2), "o": (0.1, 1.5, 0.4)}
    for tower, (amplitude, ground, width) in towers.items():
        prior |= {f"a{tower}{n}": (np.log(amplitude), 1) for n in each}
        prior |= {f"l{tower}{n}": (np.log(0.5), 1) for n in each}
        prior[f"l{tower}0"] = np.log(ground), width / ground
    prior |= {f"V{tower}{i}{j}": (0, 1) for tower in "do" for i in each for j in each}

    def state(tower, n, t):
        energy = "+".join(f"exp(l{tower}{k})" for k in range(n + 1))
        return f"{f'(-alt({t}))*' if tower == 'o' else ''}exp(a{tower}{n})*exp(-({energy})*({t}))"

    def two_point(towers):
        return "+".join(
            f"exp(a{x}{n})*({state(x, n, 't')} + {state(x, n, '64-t')})"
            for x in towers
            for n in each
        )

    three_point = "+".join(
        f"{state('e', i, 't')}*("
        + "+".join(f"V{x}{i}{j}*({state(x, j, 'T-t')})" for x in "do" for j in each)
        + ")"
        for i in each
    )
    terms, columns = [], []
    for name, towers in (("etas", "e"), ("Ds", "do")):
        t, samples = _folded(data[name])
        terms.append(term(two_point(towers), list(prior), t=t))
        columns.append(samples)
    for extent in (15, 16):
        t = np.arange(5, extent - 4)
        terms.append(term(three_point, list(prior), t=t, T=np.full(len(t), extent)))
        columns.append(data[f"3ptT{extent}"][:, t])
    samples, (centres, widths) = np.hstack(columns), np.transpose(list(prior.values()))
    observed, dense = [*samples.mean(axis=0), *centres], _whitener(samples, 8e-5)
    return Problem([*terms, priors(len(prior))], centres, observed, 1 / widths, dense), list(prior)
