"""How far a fit can be trusted: scans, the distribution of χ², its expectation, and resamples."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from xcorrfit._display import marks
from xcorrfit._display.canvas import Item, Kind, Pen, draw, split_options
from xcorrfit._display.fit_plots import p_formula
from xcorrfit._display.slices import (
    POOR_P_VALUE,
    VARIABLE,
    Label,
    batch_dims,
    chi2_text,
    p_text,
    parameter_slices,
    scalar_place,
    single_fits,
    slices,
)
from xcorrfit._display.text import literal
from xcorrfit._errors import DataError, listing, suggestion
from xcorrfit._fitting import averaging, stored
from xcorrfit._observable.analysis import errors_of
from xcorrfit._observable.notation import with_error
from xcorrfit._statistics.p_values import tail_probability
from xcorrfit._statistics.roles import DEFAULT_ENSEMBLE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EXPECTED = r"$\langle\chi^2\rangle$"
_STEPS = 300


class Scan(NamedTuple):
    name: str
    table: xr.Dataset
    dim: Hashable


def _same_data(fit: xr.Dataset, dim: Hashable) -> bool:
    """Whether the fits along `dim` differ only in window or model, and so can be averaged."""
    names = {v["prefix"] + "data" for own in stored.specifications(fit) for v in own["variables"]}
    varying = (fit[name] for name in names if dim in fit[name].dims)
    return not any((abs(data - data.max(dim)) > 1e-9 * abs(data)).any() for data in varying)


def _scanned(fit: xr.Dataset, dim: Hashable, options: Mapping[str, Any]) -> Hashable:
    dims = batch_dims(fit)
    if not dims:
        raise DataError("A scan needs a batch of fits, such as one with where=data.t >= t_min.")
    if dim is not None and dim not in dims:
        raise DataError(f"The fits do not differ along {dim!r}. {suggestion(dim, dims)}")
    free = [own for own in dims if own not in [options.get(role) for role in ("hue", "col", "row")]]
    found = [dim] if dim is not None else [own for own in free if _same_data(fit, own)] or free
    if len(found) != 1:
        raise DataError(f"Say along which of {listing(dims)} to scan, as in scan({dims[0]!r}).")
    return found[0]


def _average(averages: xr.Dataset, fit: xr.Dataset, label: str) -> dict[str, Any]:
    name, at = stored.layout(fit).get(label, (label, {}))
    own = averages[name].sel(at, drop=True)
    return {"average": (own.dims, own.data.value), "average_error": (own.dims, errors_of(own.data))}


def _scan(pen: Pen, scan: Scan) -> None:
    table, x = scan.table, marks.positions(pen.ax, scan.table[scan.dim])
    x = x + pen.offset * (np.diff(np.unique(x)).min() if len(np.unique(x)) > 1 else 1)
    p_value, value, error = (table[name].values for name in ("p_value", "value", "error"))
    poor, hollow = p_value < POOR_P_VALUE, {"markerfacecolor": "none"}
    for chosen, look, text in (
        (~poor, {}, pen.name),
        (poor, hollow, f"$p$ < {POOR_P_VALUE}"),
    ):
        if chosen.any():
            drawn = marks.points(pen.ax, x[chosen], value[chosen], error[chosen], pen.style | look)
            pen.explain(drawn, text if pen.count == 1 or not look else "")
            for ax in pen.axes[1:]:
                marks.points(ax, x[chosen], p_value[chosen], None, pen.style | look)
    pen.set_ylabel(literal(scan.name))
    if "average" in table:
        average = float(table["average"]), float(table["average_error"])
        handle = marks.level(pen.ax, *average, pen.accent)
        pen.legend.pop(pen.name, None)
        pen.explain(handle, pen.named(f"average {with_error(*average)}"))
        for ax in pen.axes[1:]:
            ax.vlines(x, 0, table["weight"].values, color=pen.accent, alpha=0.4, linewidth=4)


def _finish_scan(axes: list[Axes], scans: list[Scan]) -> None:
    """Show the acceptable fits, rather than those that miss by far or know nothing."""
    p_value, y, error = (
        np.concatenate([scan.table[name].values for scan in scans])
        for name in ("p_value", "value", "error")
    )
    good = ~(p_value < POOR_P_VALUE) & np.isfinite(y + error)
    averaged = "average" in scans[0].table
    if averaged and good.sum() > 1:
        good &= error <= 5 * np.median(error[good])
        automatic = axes[0].get_ylim()
        marks.limit(axes[0], (y - error)[good], (y + error)[good], 0.6)
        axes[0].set_ylim(*np.clip(axes[0].get_ylim(), *automatic))
        for container in axes[0].containers:
            line = container.lines[0]  # type: ignore[attr-defined]
            across, up = (np.asarray(a, float) for a in line.get_data())
            marks.beyond(axes[0], across, up, line.get_color())
    for ax in axes[1:]:
        label = "$p$, weight" if averaged else "$p$"
        ax.set(ylim=(-0.08, 1.08), yticks=[0, 0.5, 1], ylabel=label, xlabel=axes[0].get_xlabel())
        axes[0].set_xlabel("")


def scan(fit: Any, dim: Hashable, param: Any, given: Mapping[str, Any]) -> Any:
    options, fit = split_options(given)[0], stored.checked_fit(fit, "A scan")
    dim, items = _scanned(fit, dim, options), []
    others = [own for own in batch_dims(fit) if own != dim]
    averages = averaging.average(fit, dim) if _same_data(fit, dim) else None
    for name, own in parameter_slices(fit, param):
        table, label = own[["value", "error", "p_value"]], name[VARIABLE].text
        if averages is not None:
            weight = averaging.aic_weights(
                fit.assign(aic=fit["aic"].where(own["value"].notnull().variable)), dim
            )
            table = table.assign(_average(averages, fit, label) | {"weight": weight.variable})
        for at, line in slices(table, others):
            if line["value"].notnull().any():
                items.append(Item({**name, **scalar_place(fit), **at}, Scan(label, line, dim)))
    hue = [own for own in others if _same_data(fit, own)]
    return draw(items, _scan, Kind(hue, (3, 1), (5.6, 4.4), True), options, _finish_scan)


def _chi2(pen: Pen, fit: xr.Dataset) -> None:
    from scipy.special import chdtrc

    eigenvalues, ax = fit["nu_eigenvalues"].values, pen.ax
    chi2, dof, mean = float(fit["chi2"]), float(fit["dof"]), np.nansum(eigenvalues)
    reach = mean + 4.5 * np.sqrt(2 * np.nansum(eigenvalues**2))
    reach = max(reach, 1.1 * chi2) if chi2 < 4 * reach else reach
    edges = np.linspace(0, reach, _STEPS + 1)
    x, step = (edges[1:] + edges[:-1]) / 2, edges[1]
    density = -np.diff(tail_probability(eigenvalues, edges)) / step
    (curve,) = ax.plot(x, density, gid="density", **pen.line_style)
    expected = f"{_EXPECTED} = {chi2_text(float(fit['chi2_expected']))}"
    pen.explain(curve, pen.named(f"expected, {expected}"))
    naive = -np.diff(chdtrc(dof, edges)) / step if dof > 0 else density
    if pen.count == 1 and naive.sum() * step > 0.05 and not np.allclose(naive, density, 1e-3, 1e-6):
        (curve,) = ax.plot(x, naive, linestyle=":", gid="naive", **marks.GUIDE)
        curve.set_linewidth(1.2)
        pen.explain(curve, rf"$\chi^2$ distribution, {dof:.0f} dof")
    observed = ax.axvline(chi2, color=pen.accent, linewidth=1.2, gid="observed")
    pen.explain(
        observed,
        pen.named(f"observed, {chi2_text(chi2)}" + (" (off scale)" if chi2 > reach else "")),
    )
    tail = np.r_[chi2, x[x > chi2]]
    area = ax.fill_between(
        tail, np.interp(tail, x, density), color=pen.color, alpha=0.25, linewidth=0
    )
    asymptotic, p_value = float(fit["p_value_asymptotic"]), float(fit["p_value"])
    text = p_formula(asymptotic)
    if p_text(p_value) != p_text(asymptotic):
        text += f" ({p_text(p_value)} calibrated)"
    pen.explain(area, pen.named(text))
    right, top = (ax.get_xlim()[1], ax.get_ylim()[1]) if pen.number else (0, 0)
    # With one or two modes the density has no peak, but grows towards zero.
    limits = {"xlim": (0, max(right, reach)), "ylim": (0, max(top, 1.3 * density[3:].max()))}
    ax.set(xlabel=r"$\chi^2$", ylabel="probability density", **limits)


def chi2(fit: Any, given: Mapping[str, Any]) -> Any:
    options, fit = split_options(given)[0], stored.checked_fit(fit, "This plot")
    items = [
        Item({**scalar_place(fit), **at}, one)
        for at, one, _ in single_fits(fit)
        if np.isfinite(one["p_value_asymptotic"])
    ]
    if not items:
        raise DataError("There is no distribution of χ²: the fit failed, or has no p-value.")
    return draw(items, _chi2, Kind(), options)


def _expected(pen: Pen, share: xr.Dataset) -> None:
    window, trace, error = (float(share[f"source_{n}"]) for n in ("window", "trace", "trace_error"))
    look: dict[str, Any] = {"linewidth": 1, "markersize": 3, "marker": "o"} | pen.line_style
    pen.ax.plot(share["scan_window"].values, share["scan_trace"].values, gid="scan", **look)
    chosen = {"color": pen.accent, "marker": "s", "markersize": 5, "zorder": 4}
    handle = marks.points(pen.ax, [window], [trace], [error], chosen)
    pen.explain(handle, pen.named(f"{with_error(trace, error)} at $W$ = {window:g}"))
    if pen.count == 1:
        marks.level(pen.ax, trace, error, pen.accent)
    whole = np.isclose(trace, float(share["chi2_expected"]))
    pen.ax.set(xlabel="window $W$", ylabel=_EXPECTED if whole else f"contribution to {_EXPECTED}")
    marks.whole_ticks(pen.ax)


def chi2_expected(fit: Any, given: Mapping[str, Any]) -> Any:
    options, fit, items = split_options(given)[0], stored.checked_fit(fit, "This plot"), []
    for at, one, _ in single_fits(fit) if "scan_trace" in fit else ():
        for _, share in slices(one, one["source_name"].dims):
            if share["scan_trace"].notnull().any():
                name = str(share["source_name"].item())
                known = (DEFAULT_ENSEMBLE, *(label.text for label in at.values()))
                source = Label(0, "" if name in known else name)
                items.append(Item({**scalar_place(fit), **at, "source": source}, share))
    if not items:
        raise DataError(
            "The expected χ² of this fit has no window: its data are not autocorrelated chains, "
            "or it failed."
        )
    return draw(items, _expected, Kind(["source"]), options)


def _resampled(pen: Pen, own: tuple[str, xr.Dataset, str], bins: Any) -> None:
    (name, fit, scheme), ax = own, pen.ax
    value, error, spread = (float(fit[key]) for key in ("value", "error", "resampled_error"))
    samples, text = fit["resampled"].values, scheme.lower()
    samples = samples[np.isfinite(samples)]
    if scheme == "Jackknife" and samples.std() > 0:
        samples, text = (
            value + (samples - samples.mean()) * spread / samples.std(),
            "jackknife, rescaled",
        )
    bins = int(np.clip(len(samples) ** 0.5, 5, 40)) if bins is None else bins
    heights, edges = np.histogram(samples, bins, density=True)
    bars = ax.stairs(heights, edges, fill=True, color=pen.color, alpha=0.45)
    pen.explain(bars, pen.named(f"{text}: {with_error(value, spread)}"))
    if 0 < error < np.inf:
        z = np.linspace(-3.5, 3.5, 141)
        density = np.exp(-(z**2) / 2) / (error * np.sqrt(2 * np.pi))
        (curve,) = ax.plot(value + z * error, density, color=pen.accent, linewidth=1.2)
        pen.explain(curve, pen.named(f"propagated: {with_error(value, error)}"))
    for end in np.ravel(fit["resampled_interval"]):
        line = ax.axvline(end, 0, 0.7, linestyle="--", **marks.GUIDE)
        pen.explain(line, "68% interval")
    ax.set(xlabel=literal(name), ylabel="probability density", ymargin=0.45)
    ax.locator_params(axis="x", nbins=4)


def resampled(fit: Any, param: Any, bins: Any, given: Mapping[str, Any]) -> Any:
    options, fit = split_options(given)[0], stored.checked_fit(fit, "This plot")
    if "resampled" not in fit:
        raise DataError("This fit has no resamples. Fit with resample=xf.resampling.Bootstrap(n).")
    items = []
    for at, one, specification in single_fits(fit):
        scheme = (specification["resample"] or "").partition("(")[0]
        for name, own in parameter_slices(one, param):
            if own["resampled"].notnull().any():
                items.append(
                    Item({**name, **scalar_place(fit), **at}, (name[VARIABLE].text, own, scheme))
                )
    kind = Kind(labels_variable=True)
    return draw(items, lambda pen, own: _resampled(pen, own, bins), kind, options)
