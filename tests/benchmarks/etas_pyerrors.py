"""The fit of etas_xcorrfit.py, in pyerrors."""

import sys

import autograd.numpy as anp
import numpy as np
import pyerrors as pe

START = [0.2, 0.2, 0.2, -0.9, -0.7, -0.7]
PRIORS = ["0.0(1.0)"] * 3 + ["-0.693147181(1.000000000)"] * 3


def model(p, t):
    energy, total = 0, 0
    for n in range(3):
        energy = energy + anp.exp(p[3 + n])
        total = total + p[n] ** 2 * (anp.exp(-energy * t) + anp.exp(-energy * (64 - t)))
    return total


def fit(folded):
    """The fit of samples (configuration, t), for t from 0 to 32."""
    y = [pe.Obs([chain], ["A"]) for chain in folded.T[5:]]
    for obs in y:
        obs.gamma_method(S=0)
    found = pe.least_squares(
        np.arange(5, 33), y, model, PRIORS, initial_guess=START, correlated_fit=True, silent=True
    )
    found.gamma_method(S=0)
    return found


if __name__ == "__main__":
    samples = np.loadtxt(sys.argv[1], usecols=range(1, 65))
    found = fit((samples[:, :33] + samples[:, -np.arange(33)]) / 2)
    print(found[3].value, found[3].dvalue, found.chisquare, found.p_value)
