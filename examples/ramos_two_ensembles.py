"""The example of Ramos App. B: z = sin x / (cos y + 1), with x and y from different ensembles.

x has four replicas of unequal length and a slow mode, for which a tail is attached. The paper
does not give its random numbers, so the exact results stand beside the estimates. With --figure,
draws Figure 5.
"""

import argparse

import numpy as np

import xcorrfit as xf

CHAINS = {
    "1": {"n": [1000, 30, 3070, 900], "tau": [1, 3, 12, 75], "coupling": [1.0, 0.7, 0.4, 0.4]},
    "2": {"n": 2500, "tau": [2, 4, 6, 8], "coupling": [2.3, 0.4, 0.2, 0.9]},
}
MEANS = {"1": 0.3, "2": 1.3}


def derived(x, y):
    return np.sin(x) / (np.cos(y) + 1)


def estimated(rng):
    rng = np.random.default_rng(rng)
    x, y = (xf.simulate.chain(**CHAINS[k], mean=MEANS[k], ensemble=k, rng=rng) for k in CHAINS)
    return derived(x.mc.configure(tau_exp=75, n_sigma=1).mc.mean(), y.mc.configure(S=3).mc.mean())


def exact():
    return derived(
        *(xf.gaussian(MEANS[k], xf.simulate.exact_error(**CHAINS[k]), name=k) for k in CHAINS)
    )


def draw(z, path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(2, 3, figsize=(12, 6), layout="constrained")
    budget = z.mc.budget()
    for (left, middle, right), name in zip(axes, CHAINS, strict=True):
        own, start = budget.sel(source=name), 0
        history = z.mc.history(ensemble=name) + z.mc.value
        for replica in np.atleast_2d(history):
            measured = replica[~np.isnan(replica)]
            left.plot(start + np.arange(len(measured)), measured, linewidth=0.4)
            start += len(measured)
        left.set(title=f"ensemble {name}", xlabel="Monte Carlo time", ylabel=r"$\bar z + \delta_z$")
        curves = z.mc.autocorrelation(ensemble=name, max_lag=3 * own.window.item())
        for axis, key, label in (
            (middle, "rho", r"$\rho$"),
            (right, "tau_int", r"$\tau_\mathrm{int}$"),
        ):
            value, error = curves[key], curves[f"{key}_error"]
            axis.plot(curves.lag, value)
            axis.fill_between(curves.lag, value - error, value + error, alpha=0.3)
            axis.axvline(own.window.item(), color="gray", linestyle=":", label="window")
            axis.set(xlabel="lag", ylabel=label)
        middle.axhline(0, color="black", linewidth=0.5)
        right.axhline(own.tau_int.item(), color="C1", label="estimate")
        right.legend(loc="lower right")
    figure.savefig(path)
    plt.close(figure)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", metavar="FILE", help="draw Figure 5 into this file")
    options = parser.parse_args(arguments)

    z, truth = estimated(rng=1), exact()
    print(f"z = {z.data}, exact {truth.data}")
    for name, chain in CHAINS.items():
        own, true = (item.mc.budget().sel(source=name) for item in (z, truth))
        tau_int = xf.simulate.exact_tau_int(chain["tau"], chain["coupling"])
        print(
            f"ensemble {name}: {own.fraction:6.1%} of the variance (exact {true.fraction:5.1%}), "
            f"tau_int {own.tau_int:.1f} +- {own.tau_int_error:.1f} (exact {tau_int:.1f})"
        )
    if options.figure:
        draw(z, options.figure)


if __name__ == "__main__":
    main()
