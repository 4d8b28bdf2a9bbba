"""Why the correlated fit of B_K misses its data: §3 and §4 of Yoon, Jang, Jung and Lee.

Four points from 671 configurations are fitted with three parameters, and each fit is taken apart
along the eigenvectors of the covariance. Prints Tables 3 to 8 beside the paper's residuals. With
--figure, draws the counterpart of Figures 1 to 5, and the residuals mode by mode.

The paper prints neither its data nor its chiral logarithms. The data here are rebuilt from its
eq. 14 and Tables 3 and 11, and the model is the three-dimensional plane that Table 4 implies,
in an arbitrary basis. So Table 4 is input, and Tables 5 to 8 are predictions.
"""

import argparse

import numpy as np
import pandas as pd
import xarray as xr

import xcorrfit as xf

N = 671
MASSES = [0.005, 0.010, 0.015, 0.020]
B_K = [0.5878297746654373, 0.5833683410080043, 0.5845916558487811, 0.5882911923854801]
COVARIANCE = 1e-6 * np.array(
    [
        [14.153918103099366, 6.6107560673619044, 3.974832636437704, 2.742400326083345],
        [6.6107560673619044, 3.918405550166047, 2.7080287224236507, 2.0457345093154565],
        [3.974832636437704, 2.7080287224236507, 2.051835121355656, 1.650158732727259],
        [2.742400326083345, 2.0457345093154565, 1.650158732727259, 1.3867402253789334],
    ]
)
FUNCTIONS = {
    "F0": [0.5805041446798258, 0.5814462086447489, 0.5838691648566705, 0.587952611295554],
    "F1": [0.6663828672050034, 0.6354827692876541, 0.3695760987827195, -0.12453526184450192],
    "F2": [-0.675631107687242, 0.3695760987827196, 0.6252948248165532, 0.12626359566990053],
    "F3": [0.22766595887357133, -0.12453526184450192, 0.1262635956699005, 0.9574532281714896],
}
MODEL = "F0 + c1*F1 + c2*F2 + c3*F3"
# For each method: the weights, the paper's table, and 10⁵ δ as it prints them.
METHODS = {
    "full covariance": ("correlated", 4, "722(270) 240(90) 32.8(123) 0.969(362)"),
    "diagonal": ("uncorrelated", 5, "38.0(142) 42.6(159) 52.3(195) 48.5(181)"),
    "cutoff": (xf.weights.SVDCut(drop=1), 6, "0(0) 0(0) 0(0) 82.1(307)"),
    "modified covariance": (xf.weights.Modified(1), 7, "289(108) 103(38) 48.9(182) 30.9(116)"),
    "eigenmode shift": (
        xf.weights.EigenmodeShift(modes=1, width=0.006),
        8,
        "1.88(70) 0.624(233) 0.0855(319) 81.9(306)",
    ),
}


def data():
    coords = {"am_x": MASSES} | {name: ("am_x", values) for name, values in FUNCTIONS.items()}
    return xf.gaussian(xr.DataArray(B_K, coords, "am_x", name="B_K"), cov=COVARIANCE, name="C3")


def fit_all(y):
    return {name: y.mc.fit(MODEL, weights=weights) for name, (weights, _, _) in METHODS.items()}


def by_mode(y, fit):
    """b, β and δ of eq. 21 to 23 as observables. ``fit.mc.modes(y)`` has them without errors."""
    vectors, model = y.mc.eigenmodes().eigenvector, fit.mc.predict()
    b = xr.dot(model, vectors, dim="am_x")
    delta = abs(xr.dot(y - model, vectors, dim="am_x"))
    return xr.Dataset({"b": b, "beta": b**2 / (b**2).sum("mode"), "1e5 delta": 1e5 * delta})


def statistical(observables):
    """With the errors of the data alone, like the paper's jackknife, which leaves out the prior.

    What the cutoff method fits exactly is rounded to 0.
    """
    error = observables.mc.budget().sel(stat="error", source="C3", drop=True)
    return xf.gaussian(observables.mc.value.round(9), error.round(9))


def show(title, rows):
    table = pd.DataFrame(list(rows.values()), rows, [f"v{i}" for i in (1, 2, 3, 4)])
    print(f"\n{title}\n{table.to_string()}")


def texts(observables):
    return {name: [format(item) for item in row.data] for name, row in observables.items()}


def draw(y, fits, path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(2, 3, figsize=(11, 6), layout="constrained")
    *panels, last = axes.flat
    for axis, marker, (name, fit) in zip(panels, "os^vx", fits.items(), strict=True):
        fit.mc.plot("am_x", ax=axis, residuals=False, title=name, add_legend=bool(fit.dof))
        axis.set_yticks([0.58, 0.585, 0.59])
        axis.set(xlabel="$am_x$", ylabel="$B_K$", xticks=MASSES, ylim=(0.577, 0.594))
        delta = abs(fit.mc.modes(y).residual)
        last.semilogy(delta.where(delta > 1e-12), f"{marker}-", fillstyle="none", label=name)
    last.plot(np.sqrt(y.mc.eigenmodes().eigenvalue), "k:", label=r"error $\sqrt{\lambda_i}$")
    last.set(title="residuals by eigenmode", ylabel=r"$\delta_i$", ylim=(3e-7, 1))
    last.set_xticks(range(4), [f"$v_{i}$" for i in (1, 2, 3, 4)])
    last.legend(ncols=2, fontsize="x-small", frameon=False, columnspacing=1)
    figure.savefig(path, dpi=150)
    plt.close(figure)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", metavar="FILE", help="draw the five fits into this file")
    options = parser.parse_args(arguments)

    y = data()
    modes = y.mc.eigenmodes(n_samples=N)
    names = {"eigenvalue": "lambda", "overlap": "a", "overlap_fraction": "alpha"}
    rows = {new: xf.gaussian(modes[old], modes[f"{old}_error"]) for old, new in names.items()}
    show(f"Table 3: the data; the condition number is {modes.condition_number:.0f}", texts(rows))

    fits = fit_all(y)
    for name, (_, number, printed) in METHODS.items():
        fit = fits[name]
        quality = (
            f"chi2 = {fit.chi2:.2g}, expected {fit.chi2_expected:.2g}, "
            f"p = {fit.p_value:.2g} (naive {fit.p_value_naive:.2g})"
        )
        title = f"Table {number}: {name}; {quality if fit.dof else 'no degree of freedom is left'}"
        show(title, texts(statistical(by_mode(y, fit))) | {"in the paper": printed.split()})

    shift, t2 = fits["eigenmode shift"], fits["full covariance"].mc.hotelling(N)
    eta = xf.gaussian(shift.eta.item(), shift.eta_error.item())
    print(f"\neta = {eta.data}; paper: -0.00082(31), with the opposite sign of v4")
    print(
        f"T2 = {t2.t2:.1f} +- {t2.t2_variance**0.5:.1f} with p = {t2.p_value:.2g} and "
        f"non-centrality {t2.noncentrality:.1f}; paper: 7.2 +- 5.2 and 6.2"
    )
    if options.figure:
        draw(y, fits, options.figure)


if __name__ == "__main__":
    main()
