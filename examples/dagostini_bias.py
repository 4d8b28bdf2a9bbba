"""D'Agostini's bias, its cure by the t0 prescription, and the χ² of Monte Carlo replicas.

A normalisation error that is taken relative to the data pulls a fit down, even below all points,
and the more so the more points there are. Taken relative to the prediction (t0), it does not.
The script also draws replicas of a spectrum with additive and multiplicative systematics, and
compares their χ² with the χ² distribution. With --figure, draws all three.
"""

import argparse

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

import xcorrfit as xf

ERROR, NORMALISATION = 0.02, 0.1
SIZES = (2, 5, 10, 20, 35, 50)
PRESCRIPTIONS = {"relative to the data": False, "t0": True}


def fit_constant(values, error):
    """Both prescriptions. ``t0=True`` repeats the fit with its own prediction until it settles."""
    data = xf.gaussian(values, error, multiplicative={"normalisation": NORMALISATION})
    return {
        name: data.mc.fit("k", over="point", weights="correlated", t0=t0)
        for name, t0 in PRESCRIPTIONS.items()
    }


def two_points():
    """The example of D'Agostini, Nucl. Instrum. Meth. A 346 (1994) 306."""
    values = xr.DataArray([8.0, 8.5], {"point": [1, 2]})
    return fit_constant(values, ERROR * values)


def experiments(size, n, rng):
    """`n` experiments, each of `size` measurements of 1 with one unknown normalisation."""
    scale = xr.DataArray(rng.normal(1, NORMALISATION, n), dims="experiment")
    return scale + xr.DataArray(rng.normal(0, ERROR, (n, size)), dims=("experiment", "point"))


def bias(sizes, n, rng):
    """The mean fitted constant, and how often its error covers the truth, against the size."""
    rng, rows = np.random.default_rng(rng), {}
    for size in sizes:
        for name, fit in fit_constant(experiments(size, n, rng), ERROR).items():
            k = fit.sel(param="k")
            rows[name, size] = {
                "mean": float(k.value.mean()),
                "error": float(k.value.std(ddof=1)) / np.sqrt(n),
                "coverage": float((abs(k.value - 1) < k.error).mean()),
                "expected": 1.0 if PRESCRIPTIONS[name] else expected_mean(size),
            }
    table = pd.DataFrame.from_dict(rows, orient="index")
    return table.rename_axis(["normalisation error", "points"]).sort_index()


def expected_mean(size):
    """The biased fit is the mean of the points over 1 + NORMALISATION² × their χ² about it."""
    return stats.chi2(size - 1).expect(lambda chi2: 1 / (1 + NORMALISATION**2 * chi2))


def spectrum(size=30):
    """A falling spectrum whose systematics are larger than its statistical errors."""
    z = xr.DataArray(np.linspace(0.1, 0.9, size), dims="z")
    values = (20 * (1 - z) ** 2 / np.sqrt(z)).assign_coords(z=z)
    return xf.gaussian(
        values,
        error=0.02 * np.sqrt(values),
        additive={"background": 0.3 * np.exp(-4 * values.z)},
        multiplicative={"luminosity": 0.03, "energy scale": 0.1 * (values.z - 0.4)},
    )


def replica_chi2(data, n, rng):
    return data.mc.compare(data.mc.draw(n, rng=rng)).chi2


def draw(fits, table, chi2, dof, path):
    import matplotlib.pyplot as plt

    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
    first = next(iter(fits.values()))
    left.errorbar(first.point, first["data"], ERROR * first["data"], fmt="ko", capsize=2)
    left.set(xticks=[1, 2], xlim=(0.5, 2.5), ylim=(7.3, 8.9), xlabel="point", ylabel="value")
    left.set_title("two points with a common 10% error")
    for (name, fit), color in zip(fits.items(), ("C3", "C0"), strict=True):
        k, own = fit.mc.params.k, table.loc[name]
        left.axhline(k.mc.value, color=color, label=f"{name}: $k$ = {k.data}")
        middle.errorbar(own.index, own["mean"], own.error, fmt="o", color=color, label=name)
        middle.plot(own.index, own.expected, color=color, linewidth=1)
    middle.set(
        xlabel="number of points",
        ylabel="mean fitted $k$ / true $k$",
        title="simulated experiments, and the exact mean",
    )
    right.hist(chi2, 50, density=True, color="C0", alpha=0.5, label=f"{chi2.size} replicas")
    x = np.linspace(0, float(chi2.max()), 200)
    right.plot(x, stats.chi2.pdf(x, dof), "k", label=rf"$\chi^2$ distribution, {dof} dof")
    right.set(xlabel=r"$\chi^2$", ylabel="probability density", title="replicas of a spectrum")
    right.set_ylim(top=1.25 * right.get_ylim()[1])
    for axis, place in ((left, "lower left"), (middle, "lower left"), (right, "upper right")):
        axis.legend(loc=place, frameon=False)
    figure.savefig(path, dpi=150)
    plt.close(figure)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--experiments", type=int, default=1000, help="for each number of points")
    parser.add_argument("--figure", metavar="FILE", help="draw the results into this file")
    options = parser.parse_args(arguments)

    fits = two_points()
    print("A constant through 8.0 and 8.5, each with a 2% error, and a common one of 10%")
    for name, fit in fits.items():
        print(f"{name:21} k = {fit.mc.params.k.data}, chi2 = {fit.chi2:.2f}")

    table = bias(SIZES, options.experiments, rng=1)
    print(f"\nThe fitted constant in {options.experiments} experiments; the truth is 1")
    print(table.round(3))

    data = spectrum()
    chi2, dof = replica_chi2(data, 10_000, rng=1), data.size
    print(
        f"\nThe chi2 of {chi2.size} replicas of {dof} points has the mean {chi2.mean():.1f} "
        f"(exact {dof}) and the variance {chi2.var():.1f} (exact {2 * dof}).\n"
        f"Kolmogorov-Smirnov test: p = {stats.kstest(chi2, stats.chi2(dof).cdf).pvalue:.2f}"
    )
    if options.figure:
        draw(fits, table, chi2, dof, options.figure)


if __name__ == "__main__":
    main()
