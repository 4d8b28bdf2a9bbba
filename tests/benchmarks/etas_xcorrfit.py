"""The three-state fit of the η_s correlator. As a script, it reads the file that is named."""

import sys

import numpy as np

import xcorrfit as xf

ENERGIES = ["exp(l0)", "(exp(l0) + exp(l1))", "(exp(l0) + exp(l1) + exp(l2))"]
MODEL = " + ".join(f"a{n}^2*(exp(-{e}*t) + exp(-{e}*(64 - t)))" for n, e in enumerate(ENERGIES))
START = {"a0": 0.2, "a1": 0.2, "a2": 0.2, "l0": -0.9, "l1": -0.7, "l2": -0.7}
PRIORS = {name: (0, 1) if name[0] == "a" else (np.log(0.5), 1) for name in START}


def fit(folded, **keywords):
    return folded.mc.fit(
        MODEL, START, priors=PRIORS, where="t >= 5", weights="correlated", S=0, **keywords
    )


if __name__ == "__main__":
    found = fit(xf.open_dataset(sys.argv[1]).etas.mc.fold()).sel(param="l0")
    print(float(found.value), float(found.error), float(found.chi2), float(found.p_value))
