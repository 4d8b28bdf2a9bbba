"""Judging uncorrelated fits by their p-value: the free scalar field of Bruno–Sommer §4.

Simulates ten replicas of 4000 measurements on 160 × 40 at am = 0.075, checks the correlators
against eq. 4.3 and 4.6, and fits one exponential to the connected φ²φ² correlator of each replica.
Prints the data of Figures 2 to 4 and every replica's energy. With --figure, draws Figures 1 to 4.
"""

import argparse

import free_scalar_simulation as scalar
import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

import xcorrfit as xf

MODEL = "A*exp(-E*t)"
T_MIN, SPAN = pd.Index(range(2, 17, 2), name="t_min"), 18
WINDOWS = pd.Index([0, 2, 4, 6, 9, 12, 16, 20, 25, 30, 40, 50], name="w")
RATIOS = xr.DataArray(pd.Index(np.arange(81) / 20, name="ratio"))
RANGES = pd.Index([4, 22], name="t_min")  # of Figure 3; both end at t = 26
ACCEPTABLE, LATE = 0.05, 12
LABELS = {
    "G_phiphi": r"$G_{\phi\phi}$",
    "G_phi2phi2": r"$G_{\phi^2\phi^2}$",
    "connected": r"$G^\mathrm{conn}_{\phi^2\phi^2}$",
}


def lattice(samples):
    return {"shape": (samples.attrs["T"], samples.L), "mass": samples.mass}


def connected(samples):
    """The connected correlator as observables, for each ensemble."""
    means = samples[["G_phi2phi2", "phi2"]].sel(t=slice(T_MIN[-1] + SPAN)).mc.mean()
    return means.G_phi2phi2 - samples.L * means.phi2**2


def one_by_one(samples):
    """Ensembles are analysed separately, while replicas are averaged."""
    return connected(samples.rename(replica="ensemble"))


def exact_parameters(samples):
    """The term of eq. 4.6 with both particles at rest."""
    omega = scalar.energy(mass=samples.mass)
    return {"A": 2 / samples.L / (2 * np.sinh(omega)) ** 2, "E": 2 * omega}


def correlators(samples):
    """The means of all replicas, each with its exact values as the coordinate ``exact``."""
    found = {"connected": connected(samples)}
    t, own = found["connected"].t, lattice(samples)
    found |= samples[["G_phiphi", "G_phi2phi2"]].sel(t=t).mc.mean()
    exact = {
        "G_phiphi": scalar.exact_phiphi(t, **own),
        "G_phi2phi2": scalar.exact_phi2phi2(t, **own),
        "connected": scalar.exact_phi2phi2(t, connected=True, **own),
    }
    return {name: found[name].assign_coords(exact=values) for name, values in exact.items()}


def agreement(correlator):
    """With its only parameter fixed, a fit tests the data against the exact values."""
    return correlator.mc.fit("r*exact", fixed={"r": 1})


def p_value_at(fit, chi2):
    """Q of eq. 2.18 for the ν of `fit`, had the observed value been `chi2`."""
    chi2 = chi2.broadcast_like(fit.chi2)
    return fit.assign(chi2=chi2).mc.sampled_p_value(20_000, rng=1).p_value


def figure_2(c):
    """⟨χ²⟩ and Q for 4 ≤ t ≤ 22 against the summation window, with one set of weights for all."""
    c = c.sel(t=slice(4, 22))
    weights = 1 / (c.mc.error() ** 2).mean("ensemble")
    automatic = c.mc.fit(MODEL, weights=weights, calibrate=False)
    observed = automatic.chi2_expected * RATIOS.sel(ratio=[0.5, 1, 2, 3])
    fits = (c.mc.fit(MODEL, weights=weights, window=w, calibrate=False) for w in WINDOWS)
    rows = [xr.Dataset({"E_f": fit.chi2_expected, "Q": p_value_at(fit, observed)}) for fit in fits]
    return xr.concat(rows, WINDOWS).assign(w_opt=automatic.source_window.squeeze("mc_source"))


def exact_phiphi(samples):
    """G_φφ with the covariance of independent measurements, eq. 4.8."""
    t = xr.DataArray(np.arange(27), {"t": np.arange(27)})
    g, t_2 = lambda t: scalar.exact_phiphi(t, **lattice(samples)), t.rename(t="t_2")
    cov = (g(t) * g(t_2) + g(abs(t - t_2)) * g(0)) / samples.sizes["time"]
    return xf.gaussian(g(t), cov=cov)


def figure_3(c):
    """Q against χ²/⟨χ²⟩ for an uncorrelated fit, and by eq. 4.10 for a correlated one."""
    fit = c.mc.fit(MODEL, where=(c.t >= xr.DataArray(RANGES)) & (c.t <= 26), calibrate=False)
    uncorrelated = p_value_at(fit, RATIOS * fit.chi2_expected)
    correlated = xr.apply_ufunc(stats.chi2.sf, RATIOS * fit.dof, fit.dof)
    return xr.Dataset({"uncorrelated": uncorrelated, "correlated": correlated})


def figure_4(samples):
    """Fits from t_min to t_min + 18, to each replica.

    One replica is too short to give its own covariance. The paper takes it from a further chain
    that is ten times as long; here all the other replicas supply it.
    """
    c, names = one_by_one(samples), samples.replica.values
    others = [connected(samples.drop_sel(replica=r)).mc.cov("t", "window") for r in names]
    cov = xr.concat(others, c.ensemble) * (len(names) - 1)  # for the length of one replica
    found = {"uncorrelated": [], "correlated": []}
    for t_min in T_MIN:
        t = slice(t_min, t_min + SPAN)
        own = cov.sel(t=t, t_2=t)
        for name, weights in zip(
            found, ("uncorrelated", own.copy(data=np.linalg.inv(own))), strict=True
        ):
            fit = c.sel(t=t).mc.fit(MODEL, weights=weights)
            found[name].append(fit[["value", "error", "chi2", "chi2_expected", "p_value"]])
    return xr.concat([xr.concat(own, T_MIN) for own in found.values()], pd.Index(found, name="fit"))


def first_acceptable(scan, exact):
    """For each replica the fit with the smallest t_min whose p-value is acceptable (§4.4).

    An acceptable p-value does not show that the excited states have died out, so the energy from
    a later window stands beside it.
    """
    good = scan.p_value > ACCEPTABLE
    chosen = scan.isel(t_min=good.argmax("t_min")).reset_coords("t_min").where(good.any("t_min"))
    e, a = chosen.sel(param="E", drop=True), chosen.sel(param="A", drop=True)
    late = scan.sel(t_min=LATE, param="E")
    return pd.DataFrame(
        {
            "t_min": chosen.t_min.to_series().astype("Int64"),
            "p": chosen.p_value,
            "aE": texts(xf.gaussian(e.value, e.error)),
            "exact": f"{exact['E']:.3f}",
            "pull": (e.value - exact["E"]) / e.error,
            "A/exact": texts(xf.gaussian(a.value, a.error) / exact["A"]),
            f"aE from {LATE}": texts(xf.gaussian(late.value, late.error)),
        },
        pd.Index(scan.ensemble, name="replica"),
    )


def over_replicas(figures):
    """The mean over the replicas, with their scatter as the error, as in the paper."""
    return figures.mean("ensemble"), figures.std("ensemble", ddof=1)


def texts(observables):
    return [format(item) for item in observables.data]


def show(title, table):
    print(f"\n{title}\n{table.to_string(float_format='{:.3f}'.format)}")


def draw_figure_2(axes, windows):
    mean, scatter = over_replicas(windows)
    style = {"fmt": "o-", "markersize": 3, "linewidth": 1, "capsize": 2}
    axes[0].errorbar(WINDOWS, mean.E_f, scatter.E_f, **style)
    axes[0].set(title=r"Fig. 2: $4 \leq t/a \leq 22$", ylabel="$E_f(w)$", ylim=(0, None))
    for ratio in windows.ratio.values:
        q, error = mean.Q.sel(ratio=ratio), scatter.Q.sel(ratio=ratio)
        axes[1].errorbar(WINDOWS, q, error, label=f"{ratio:g}", **style)
    axes[1].set(title="Fig. 2: the p-value", ylabel="$Q$", ylim=(0, 0.9))
    axes[1].legend(title=r"$\chi^2_\mathrm{obs}/E_f(w_\mathrm{opt})$", ncols=4, columnspacing=0.8)
    for axis in axes:
        line = axis.axvline(mean.w_opt, color="gray", linestyle=":", label=r"mean $w_\mathrm{opt}$")
        axis.set_xlabel("window $w$")
    axes[0].legend(handles=[line], loc="lower right")


def draw_figure_3(axis, curves, title):
    mean, scatter = over_replicas(curves) if "ensemble" in curves.dims else (curves, 0 * curves)
    for t_min, color in zip(RANGES, ("C0", "C1"), strict=True):
        own, width = mean.sel(t_min=t_min), scatter.uncorrelated.sel(t_min=t_min)
        q, label = own.uncorrelated, rf"$t_\mathrm{{min}}/a$ = {t_min}, "
        axis.plot(RATIOS, q, color=color, label=label + "uncorrelated")
        axis.fill_between(RATIOS, q - width, q + width, color=color, alpha=0.3, linewidth=0)
        axis.plot(RATIOS, own.correlated, "--", color=color, label=label + "correlated")
    axis.axhline(ACCEPTABLE, color="gray", linestyle=":")
    axis.set(title=title, xlabel=r"$\chi^2_\mathrm{obs}/\langle\chi^2\rangle$", ylabel="$Q$")
    axis.set(xlim=(0, 4), ylim=(0, 1))
    axis.legend()


def draw_figure_4(axes, scan, exact):
    """The first replica with its errors, and all the others as thin lines."""
    for name, color, marker, shift in (
        ("uncorrelated", "C0", "o", -0.12),
        ("correlated", "C1", "x", 0.12),
    ):
        own = scan.sel(fit=name)
        panels = [own[["value", "error"]].sel(param=p) / exact[p] for p in ("E", "A")]
        panels.append(xr.Dataset({"value": own.p_value, "error": np.nan * own.p_value}))
        for axis, panel in zip(axes, panels, strict=True):
            first, rest = panel.isel(ensemble=0), panel.value.isel(ensemble=slice(1, None))
            axis.plot(T_MIN, rest.transpose("t_min", ...), color=color, alpha=0.25, linewidth=0.7)
            axis.errorbar(
                T_MIN + shift,
                first.value,
                first.error,
                fmt=marker,
                color=color,
                markersize=4,
                linewidth=1,
                label=name,
            )
    for axis, level, label, limits in zip(
        axes,
        (1, 1, ACCEPTABLE),
        (r"$m_\mathrm{fit}/E_\mathrm{exact}$", r"$A_\mathrm{fit}/A_\mathrm{exact}$", "$Q$"),
        ((0.45, 1.55), (0.2, 2.2), (-0.03, 1.03)),
        strict=True,
    ):
        axis.axhline(level, color="black", linestyle=":", linewidth=1)
        axis.set(xlabel=r"$t_\mathrm{min}/a$", ylabel=label, ylim=limits)
    axes[0].legend(loc="lower left")
    axes[1].set_title("Fig. 4: the first replica (points) and all others (lines)")


def draw(samples, windows, curves, scan, path):
    import matplotlib.pyplot as plt

    with plt.rc_context({"legend.frameon": False, "legend.fontsize": "small"}):
        figure, axes = plt.subplots(3, 3, figsize=(12.5, 10), layout="constrained")
        samples.phi2.mc.plot.tau_int(ax=axes[0, 0], title=r"Fig. 1: $\langle\phi^2\rangle$")
        draw_figure_2(axes[0, 1:], windows)
        axis = axes[1, 0]
        for c in correlators(samples).values():
            c.mc.plot("t", ax=axis, markersize=3, yscale="log")
            axis.plot(c.t, c.exact, "k", linewidth=0.7)
        axis.legend(axis.containers, LABELS.values(), loc="lower left")
        axis.set(title="all replicas, and eq. 4.3 and 4.6", xlabel="$t/a$", ylabel="$G(t)$")
        draw_figure_3(axes[1, 1], curves["connected"], f"Fig. 3: {LABELS['connected']}")
        draw_figure_3(
            axes[1, 2], curves["G_phiphi"], f"Fig. 3: {LABELS['G_phiphi']}, exact covariance"
        )
        draw_figure_4(axes[2], scan, exact_parameters(samples))
        figure.savefig(path, dpi=150)
    plt.close(figure)


def report(samples, path=None):
    """Print the whole analysis, and draw it into `path`."""
    print(
        f"Acceptance: HMC {samples.hmc_acceptance.mean():.2f}, Metropolis "
        f"{samples.metropolis_acceptance.mean():.2f}; tau_int of phi2: "
        f"{samples.phi2.mc.summary().tau_int:.1f}"
    )
    for name, c in correlators(samples).items():
        own = c.sel(t=[0, 4, 8, 16, 26])
        table = pd.DataFrame({"simulated": texts(own), "exact": own.exact}, own.indexes["t"])
        show(f"{name}: over all t, p = {agreement(c).p_value:.2f} against the exact one", table.T)

    half = one_by_one(samples.isel(time=slice(samples.sizes["time"] // 2)))
    windows = figure_2(half)
    mean, scatter = over_replicas(windows)
    table = mean.Q.transpose("w", ...).to_pandas().add_prefix("Q at ").rename_axis(columns=None)
    table.insert(0, "E_f", texts(xf.gaussian(mean.E_f, scatter.E_f)))
    show(f"Figure 2: Q at multiples of <chi2>; the automatic window is {mean.w_opt:.0f}", table)

    curves = {"connected": figure_3(half), "G_phiphi": figure_3(exact_phiphi(samples))}
    for name, own in curves.items():
        own = own.mean("ensemble") if "ensemble" in own.dims else own
        table = own.sel(ratio=[0.5, 1, 1.5, 2, 3, 4]).to_dataframe(["ratio", "t_min"]).unstack()
        show(f"Figure 3: Q against chi2/<chi2>, {name}", table)

    scan, exact = figure_4(samples), exact_parameters(samples)
    for name in scan.fit.values:
        own = scan.sel(fit=name, drop=True)
        first = own.isel(ensemble=0)
        table = first[["chi2", "chi2_expected", "p_value"]].to_dataframe().drop(columns="ensemble")
        for p in ("A", "E"):
            ratio = xf.gaussian(first.value, first.error).sel(param=p) / exact[p]
            table.insert(0, f"{p}/exact", texts(ratio))
        table["acceptable replicas"] = (own.p_value > ACCEPTABLE).sum("ensemble")
        show(f"Figure 4: {name} fits to the first replica", table)
        show(f"The first acceptable {name} fit of every replica", first_acceptable(own, exact))
    if path:
        draw(samples, windows, curves, scan, path)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicas", type=int, default=10)
    parser.add_argument("--measurements", type=int, default=4000, help="in each replica")
    parser.add_argument("--length", type=int, default=scalar.SHAPE[1], help="L/a, an even number")
    parser.add_argument("--figure", metavar="FILE", help="draw Figures 1 to 4 into this file")
    options = parser.parse_args(arguments)
    if options.replicas < 2:
        parser.error("The correlated fits need at least two replicas.")

    shape = scalar.SHAPE[0], options.length
    report(
        scalar.simulate(options.replicas, options.measurements, shape=shape, rng=1), options.figure
    )


if __name__ == "__main__":
    main()
