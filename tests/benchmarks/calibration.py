"""How often p < 0.05, and how often errors cover the truth, in fits of a true straight line.

Run ``python tests/benchmarks/calibration.py``; it prints the tables of docs/calibration.md.
"""

import argparse
import sys
import warnings
from typing import NamedTuple

import numpy as np
import xarray as xr

import xcorrfit as xf

POINTS = 19
TRUTH = {"a": 1.0, "b": 0.5}
X = np.linspace(0, 1, POINTS)
AT_ONCE = 100  # data sets in one batch


def line(trials):
    values = np.tile(TRUTH["a"] + TRUTH["b"] * X, (trials, 1))
    return xr.DataArray(values, {"x": X, "third": ("x", np.arange(POINTS) % 3)}, ("trial", "x"))


def chains(n, tau):
    def make(trials, rng):
        return xf.simulate.correlated(line(trials), n, tau, correlation=0.9, dim="x", rng=rng)

    return make


def three_ensembles(trials, rng):
    """Every third point comes from the same ensemble."""
    parts = [
        xf.simulate.correlated(
            line(trials)[:, k::3], n, tau, correlation=0.9, dim="x", ensemble=f"E{k}", rng=rng
        ).mc.mean()
        for k, (n, tau) in enumerate([(500, 1), (1000, 2), (2000, 4)])
    ]
    return xr.concat([part.drop_vars("ensemble") for part in parts], "x").sortby("x")


SCENARIOS = {
    "independent, N = 100": chains(100, 0),
    "τ = 4, N = 500": chains(500, 4),
    "τ = 4, N = 2000": chains(2000, 4),
    "τ from 0 to 6": chains(2000, np.linspace(6, 0, POINTS)),
    "one slow mode": chains(2000, 10.0 * (np.arange(POINTS) == 4)),
    "three ensembles": three_ensembles,
}
WEIGHTS = {
    "uncorrelated": "uncorrelated",
    "fixed": xr.DataArray(1000 / (0.1 + X), {"x": X}),
    "correlated": "correlated",
    "SVDCut": xf.weights.SVDCut(drop=6),
    "SVDFloor": xf.weights.SVDFloor(0.02),
    "Modified": xf.weights.Modified(),
    "EigenmodeShift": xf.weights.EigenmodeShift(width=0.01),
    "Shrink": xf.weights.Shrink(),
    "Blocks": xf.weights.Blocks("third"),
}


class Rates(NamedTuple):
    """Each is a percentage of the data sets."""

    rejected: float
    asymptotic: float
    naive: float
    covered: float
    warned: float


def measure(scenario, weights, trials, seed=0, **options):
    """Every kind of weights sees the same data sets."""
    rng, counts = np.random.default_rng([seed, list(SCENARIOS).index(scenario)]), np.zeros(5)
    for start in range(0, trials, AT_ONCE):
        data = SCENARIOS[scenario](min(AT_ONCE, trials - start), rng)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xf.XcorrfitWarning)  # counted from `warnings`
            fit = data.mc.fit("a + b*x", TRUTH, weights=WEIGHTS[weights], **options)
        miss = abs(fit.value - xr.DataArray(list(TRUTH.values()), {"param": list(TRUTH)}))
        counts += [
            *(
                (fit[name] < 0.05).sum()
                for name in ("p_value", "p_value_asymptotic", "p_value_naive")
            ),
            (miss < fit.error).mean("param").sum(),
            (fit.warnings != "").sum(),
        ]
    return Rates(*(100 * counts / trials))


def table(title, found, cell):
    scenarios = list(dict.fromkeys(scenario for _, scenario in found))
    print(f"\n{title}\n\n| Weights | {' | '.join(scenarios)} |\n|---{'|---' * len(scenarios)}|")
    for weights in dict.fromkeys(weights for weights, _ in found):
        print(f"| {weights} | {' | '.join(cell(found[weights, s]) for s in scenarios)} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--weights", nargs="+", choices=WEIGHTS, default=list(WEIGHTS))
    parser.add_argument("--scenarios", nargs="+", choices=SCENARIOS, default=list(SCENARIOS))
    arguments = parser.parse_args()
    found = {}
    for weights in arguments.weights:
        for scenario in arguments.scenarios:
            found[weights, scenario] = measure(scenario, weights, arguments.trials, arguments.seed)
            print(weights, scenario, np.round(found[weights, scenario], 1), file=sys.stderr)
    table(
        "Rejected at 5%: `p_value` (`p_value_asymptotic`, `p_value_naive`)",
        found,
        lambda r: f"**{r.rejected:.1f}** ({r.asymptotic:.1f}, {r.naive:.1f})",
    )
    table("Errors cover the truth (warned)", found, lambda r: f"{r.covered:.1f} ({r.warned:.0f})")


if __name__ == "__main__":
    main()
