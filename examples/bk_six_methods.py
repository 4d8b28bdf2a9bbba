"""Six ways to fit strongly correlated data: App. C of the B_K paper (Yoon, Jang, Jung and Lee).

A parabola is fitted to 1000 samples of 1/(1 − x) at seven points, whose covariance has random
eigenvectors and eigenvalues that span four decades. Prints the counterpart of Table C.12, and the
difference of two fits as a systematic error (§4.5). The paper does not give its random numbers, and
what a method loses depends on the eigenvectors, so the comparison is repeated for many of them.
With --figure, draws Figure C.8.
"""

import argparse

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import ortho_group

import xcorrfit as xf

N = 1000
X = xr.DataArray(np.linspace(0, 0.2, 7), dims="x")
EIGENVALUES = 10 ** (-2 / 3 * np.arange(7))
PARABOLA = "c1 + c2*x + c3*x**2"
METHODS = {
    "full covariance": {"weights": "correlated"},
    "diagonal": {"weights": "uncorrelated"},
    "cutoff": {"weights": xf.weights.SVDCut(drop=2)},
    "modified covariance": {"weights": xf.weights.Modified(cut=1)},
    "Bayesian": {
        "model": f"{PARABOLA} + c4*x**3",
        "priors": {"c4": xf.gaussian("0(1)", name="prior on c4")},
        "weights": "correlated",
    },
    "eigenmode shift": {"weights": xf.weights.EigenmodeShift(modes=2, width=0.001)},
}


def truth(x):
    return 1 / (1 - x)


def simulate(rng, ensemble="A"):
    """Independent samples by eq. C.1 to C.3."""
    rng = np.random.default_rng(rng)
    vectors = ortho_group.rvs(X.size, random_state=rng)
    noise = rng.multivariate_normal(np.zeros(X.size), (vectors * EIGENVALUES) @ vectors.T, N)
    y = xr.DataArray(noise, {"x": X, "ensemble": ensemble}, ("time", "x")) + truth(X)
    return y.rename("y")


def fit_all(y):
    # S=0 says that the samples are independent, as the paper assumes.
    return {name: y.mc.fit(**{"model": PARABOLA} | own, S=0) for name, own in METHODS.items()}


def table_c12(fits):
    rows = {
        name: {key: format(value.data) for key, value in fit.mc.params.items()}
        | {key: f"{fit[key]:.2f}" for key in ("chi2", "chi2_expected", "p_value", "p_value_naive")}
        | {"dof": int(fit.dof)}
        for name, fit in fits.items()
    }
    return pd.DataFrame(list(rows.values()), rows, list(rows["Bayesian"])).fillna("")


def with_fit_systematic(fits, x):
    """The Bayesian fit at `x`, with its distance from the eigenmode shift as one more error."""
    central, other = (fits[name].mc.predict(x=x) for name in ("Bayesian", "eigenmode shift"))
    difference = central - other
    return difference, xf.gaussian(central, additive={"method": difference.mc.value}, name="fit")


def repeated(n, rng):
    """For `n` covariances: the error of c1 over that of the full covariance, and rejections."""
    streams = np.random.default_rng(rng).spawn(n)
    fits = fit_all(xr.concat([simulate(s, k) for k, s in enumerate(streams)], "ensemble"))
    columns = ["error", "p_value", "p_value_naive"]
    found = xr.concat(
        [fit[columns].sel(param="c1", drop=True) for fit in fits.values()],
        pd.Index(fits, name="fit"),
    )
    ratio = found.error / found.error.sel(fit="full covariance", drop=True)
    return xr.Dataset(
        {
            "median error ratio": ratio.median("ensemble"),
            "largest": ratio.max("ensemble"),
            "p_value < 0.05": (found.p_value < 0.05).mean("ensemble"),
            "p_value_naive < 0.05": (found.p_value_naive < 0.05).mean("ensemble"),
        }
    ).to_dataframe()


def draw(y, fits, path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(
        2, 3, figsize=(11, 6), sharex=True, sharey=True, layout="constrained"
    )
    x = np.linspace(-0.01, 0.21)
    for axis, (name, fit) in zip(axes.flat, fits.items(), strict=True):
        axis.plot(x, truth(x), "k:", linewidth=1, label="$1/(1 - x)$")
        fit.mc.plot(ax=axis, residuals=False, title=name, xlim=x[[0, -1]], ylim=(0.97, 1.31))
        axis.set(xlabel="$x$", ylabel="$y$")
        axis.label_outer()
    figure.savefig(path, dpi=150)
    plt.close(figure)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=200, help="the number of covariances")
    parser.add_argument("--figure", metavar="FILE", help="draw Figure C.8 into this file")
    options = parser.parse_args(arguments)

    y = simulate(rng=1)
    fits = fit_all(y)
    print(f"Table C.12 (the series has c1 = c2 = ... = 1)\n{table_c12(fits).to_string()}")
    shift = fits["eigenmode shift"]
    print(f"The shifts are eta = {xf.gaussian(shift.eta, shift.eta_error).data}")

    difference, result = with_fit_systematic(fits, x=0.3)
    print(f"\nExtrapolated to x = 0.3, where the truth is {truth(0.3):.3f}")
    print(f"Bayesian minus eigenmode shift: {difference.data}")
    print(f"Bayesian, with that as a systematic error: {result.data}")
    print(result.mc.budget().to_dataframe()[["error", "fraction"]].round(4))

    print(f"\n{options.repeats} other covariances: errors of c1 relative to the full covariance")
    print(repeated(options.repeats, rng=2).round(2).to_string())
    if options.figure:
        draw(y, fits, options.figure)


if __name__ == "__main__":
    main()
