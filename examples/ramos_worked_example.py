"""The worked example of Ramos §5: a fit to data from six ensembles, one of them slow.

Prints the counterparts of Tables 1 and 4 to 6, and the check of §5.1. The paper does not give its
random numbers, so the estimates agree with its own only within their statistical scatter. So
the fit is repeated with exact errors, and with the estimates in the paper's Table 4, which give its
Tables 5 and 6. With --figure, draws Figure 4.
"""

import argparse
import warnings

import numpy as np
import xarray as xr

import xcorrfit as xf

N = 2000
X = xr.DataArray([1.0, 2.0, 3.0, 4.0, 5.0], coords={"ensemble": ["1", "2", "3", "4", "5"]})
TRUE_N, TRUE_M, TRUE_Z = 1.0, 0.4, 1.2
SETTINGS = {"tau_exp": {"Z": 100}, "n_sigma": 1.5}
BIN_SIZES = (10, 25, 50)
TABLE_6 = {
    "n": [35.08, 0.62, 1.29, 0.68, 22.07, 40.27],
    "m": [9.40, 22.98, 14.35, 0.04, 53.19, 0.04],
    "I": [21.36, 11.89, 4.32, 0.72, 0.70, 61.01],
}


def model(x, n, m):
    return np.log(n + x) + np.sin(m * x)


def primaries():
    """Table 3: the true value, τ and λ of each ensemble."""
    table = xr.Dataset(
        {"value": model(X, TRUE_N, TRUE_M) / TRUE_Z, "tau": 2 * X, "coupling": 1.0 + 0 * X}
    )
    slow = xr.Dataset({"value": TRUE_Z, "tau": 100.0, "coupling": 0.1}).expand_dims(ensemble=["Z"])
    table = xr.concat([table, slow], "ensemble")
    errors = [
        xf.simulate.exact_error(N, *row)
        for row in zip(table.tau.values, table.coupling.values, strict=True)
    ]
    return table.assign(error=("ensemble", errors))


def simulate(rng):
    rng = np.random.default_rng(rng)
    chains = [
        xf.simulate.chain(N, row.tau, mean=row.value, coupling=row.coupling, ensemble=name, rng=rng)
        for name, row in primaries().to_dataframe().iterrows()
    ]
    return xr.concat(chains, "ensemble")


def data_points(means):
    """y = Z ỹ of eq. 5.1."""
    return means.sel(ensemble="Z", drop=True) * means.sel(ensemble=X.ensemble)


def chi2(p, y, sigma):
    return (((model(X, **p) - y) / sigma) ** 2).sum("ensemble")


def fit(y, sigma):
    """n, m and I of eq. 5.3, by one minimisation and its Hessian (§4.2)."""
    p = xf.minimize(chi2, {"n": 1.0, "m": 0.5}, y, sigma)
    return p.assign(I=model(1.5, p.n, p.m))


def gradient_descent(y, sigma):
    """Algorithm 1 with every operation on observables, and a larger step to save time."""
    x, y, weight = X.values, y.data, sigma.values**-2
    n, m = 1.0, 0.5
    for _ in range(10_000):
        pull = 2 * weight * (model(x, n, m) - y)
        slopes = np.sum(pull / (n + x)), np.sum(pull * x * np.cos(m * x))
        n, m = n - 3e-3 * slopes[0], m - 2e-4 * slopes[1]
        if abs(slopes[0]) < 1e-12 and abs(slopes[1]) < 1e-11:
            return xr.Dataset({"n": xr.Variable((), n), "m": xr.Variable((), m)})
    raise RuntimeError("The gradient descent did not converge.")


def budget(result):
    """Table 6, in per cent."""
    fraction = result.mc.budget().sel(stat="fraction", drop=True).to_dataarray("quantity")
    return 100 * fraction.sortby("source")


def with_errors(values, errors):
    """Independent Gaussian inputs in the place of the six ensembles."""
    inputs = [
        xf.gaussian(value, error, name=name)
        for name, value, error in zip(primaries().ensemble.values, values, errors, strict=True)
    ]
    y = data_points(xr.concat(inputs, primaries().ensemble))
    return fit(y, y.mc.error())


def from_paper():
    """The fit to the estimates that the paper prints in Table 4."""
    return with_errors(
        [0.881, 1.448, 1.981, 2.206, 2.309, 1.1878], [0.050, 0.047, 0.091, 0.11, 0.096, 0.040]
    )


def binned(samples, size):
    return samples.mc.bin(size).mc.configure(S=0).mc.mean()


def hidden_slow_mode(n, rng):
    """Table 1: x and y decorrelate quickly, but their ratio does not."""
    coupling = xr.DataArray(
        [[1.08, 0.08, 0.05, 0.0], [1.0, 0.15, 0.0, 0.05]], dims=("name", "mode")
    )
    mean = xr.DataArray([2.0, 1.86], coords={"name": ["x", "y"]})
    samples = xf.simulate.chain(n, [4, 100, 2, 3], mean=mean, coupling=coupling, rng=rng)
    means = samples.to_dataset("name").mc.mean()
    # A window of several times the slowest mode, which the automatic one would miss for x and y.
    return means.assign(z=means.x / means.y).mc.summary(window=600)


def draw(quantity, path):
    import matplotlib.pyplot as plt

    shares = quantity.mc.budget().fraction.sortby("source")
    figure, axes = plt.subplots(
        3, 2, sharex=True, sharey=True, figsize=(9, 7), layout="constrained"
    )
    for axis, share in zip(axes.flat, shares, strict=True):
        history = quantity.mc.history(ensemble=share.source.item()) + quantity.mc.value
        axis.plot(history.time, history, linewidth=0.5)
        axis.set_title(f"ensemble {share.source.item()}: {share.item():.1%} of the variance")
    figure.supxlabel("Monte Carlo time")
    figure.supylabel(r"$\bar I + \delta_I(t)$")
    figure.savefig(path)
    plt.close(figure)


def show(title, columns):
    """Print observables side by side."""
    table = xr.Dataset(
        {name: c.copy(data=[format(item) for item in c.data]) for name, c in columns.items()}
    )
    print(f"\n{title}\n{table.reset_coords(drop=True).to_dataframe().to_string()}")


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", metavar="FILE", help="draw Figure 4 into this file")
    options = parser.parse_args(arguments)
    # By design, Z is only 20 autocorrelation times long, and xcorrfit warns of that at each step.
    warnings.filterwarnings("ignore", ".*ensemble 'Z'.*too short", xf.AutocorrelationWarning)

    taus = hidden_slow_mode(1_000_000, rng=1).sel(stat=["tau_int", "tau_int_error"])
    print(f"Table 1: a million samples (exact: 4.5, 6.1, 56.1)\n{taus.to_dataframe().round(1)}")

    samples = simulate(rng=1)
    means = {"Gamma method": samples.mc.mean().mc.configure(**SETTINGS)}
    means |= {f"bins of {size}": binned(samples, size) for size in BIN_SIZES}
    exact = xf.gaussian(primaries().value, primaries().error)
    show("Table 4: the primary observables", means | {"exact": exact})

    y = data_points(means["Gamma method"])
    sigma = y.mc.error()
    fits = {name: fit(data_points(mean), sigma) for name, mean in means.items()}
    fits["exact"] = with_errors(primaries().value.values, primaries().error.values)
    fits["paper's Table 4"] = from_paper()
    show("Table 5: the derived ones", {k: p.to_dataarray("quantity") for k, p in fits.items()})

    for name in ("Gamma method", "exact", "paper's Table 4"):
        print(f"\nTable 6: per cent of the variance, {name}")
        print(budget(fits[name]).to_pandas().round(2))
    printed = budget(fits["exact"]).copy(data=list(TABLE_6.values()))
    print(f"\nTable 6 as the paper prints it\n{printed.to_pandas()}")

    print("\nSection 5.1: through every step of a gradient descent, and through the Hessian")
    descent = gradient_descent(y, sigma)
    for name in descent:
        for way, p in (("gradient", descent), ("Hessian", fits["Gamma method"])):
            print(f"{way:9}{name} = {p[name].mc.value:.15f} +- {p[name].mc.error():.15f}")
    if options.figure:
        draw(fits["Gamma method"].I, options.figure)


if __name__ == "__main__":
    main()
