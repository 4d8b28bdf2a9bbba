"""The HTML of the panel. Every text is escaped here."""

from __future__ import annotations

from html import escape

import numpy as np
import xarray as xr

from xcorrfit._display.panel.session import Messages
from xcorrfit._display.slices import POOR_P_VALUE, chi2_text, p_text
from xcorrfit._observable.notation import with_error

STYLE = """<style>
.xcorrfit-panel{max-width:1250px;padding:6px;border:1px solid #8885;border-radius:4px}
.xcorrfit-panel .xcorrfit-report{line-height:1.35}
.xcorrfit-panel .widget-checkbox{align-items:center;margin-left:8px}
.xcorrfit-panel .xcorrfit-text{line-height:1.45;overflow-wrap:anywhere}
.xcorrfit-panel .xcorrfit-error,.xcorrfit-panel .xcorrfit-warning,.xcorrfit-panel .xcorrfit-note{
 border-left:3px solid #0072b2;background:#0072b214;padding:.3em .7em;margin:2px 0;
 white-space:pre-wrap}
.xcorrfit-panel .xcorrfit-warning{border-color:#e69f00;background:#e69f001f}
.xcorrfit-panel .xcorrfit-error{border-color:#d32f2f;background:#d32f2f1a;font-family:monospace}
.xcorrfit-panel .xcorrfit-bad input,.xcorrfit-panel .xcorrfit-bad textarea{
 border-color:#d32f2f!important;background:#d32f2f1a!important}
.xcorrfit-panel .xcorrfit-poor{color:#d32f2f}
.xcorrfit-panel .xcorrfit-faint{opacity:.65}
.xcorrfit-panel .xcorrfit-stale{opacity:.2}
.xcorrfit-panel .xcorrfit-cell{white-space:nowrap;font-variant-numeric:tabular-nums}
.xcorrfit-panel .xcorrfit-code{font:13px/1.45 monospace;white-space:pre-wrap;user-select:all}
.xcorrfit-panel .widget-text input,.xcorrfit-panel textarea{padding-left:5px;padding-right:2px}
.xcorrfit-panel input::placeholder,.xcorrfit-panel textarea::placeholder{opacity:.55}
</style>"""


def _block(html: str, kind: str) -> str:
    # The last two classes keep MathJax from reading a pair of $ as a formula.
    return f'<div class="xcorrfit-{kind} tex2jax_ignore mathjax_ignore">{html}</div>'


def text(content: str, kind: str = "text") -> str:
    return _block(escape(content), kind) if content else ""


def title(name: str, data: xr.DataArray | xr.Dataset) -> str:
    sizes = ", ".join(f"{dim}: {size}" for dim, size in data.sizes.items())
    faint = f'<span class="xcorrfit-faint">({escape(sizes)})</span>'
    return _block(f"<b>{escape(name)}</b> {faint}", "text")


def messages(*found: Messages) -> str:
    parts = [
        *(text(own.error, "error") for own in found),
        *(text(f"Warning: {line}", "warning") for own in found for line in own.warnings),
        *(text(own.note, "note") for own in found),
    ]
    return _block("".join(dict.fromkeys(parts)), "text") if any(parts) else ""


def quality(fit: xr.Dataset) -> str:
    """χ² and the p-value in one line."""
    if (count := fit["chi2"].size) > 1:
        failed, poor = int((~fit["converged"]).sum()), int((fit["p_value"] < POOR_P_VALUE).sum())
        return text(f"{count} fits: {failed} failed, {poor} with p < {POOR_P_VALUE}. See Report.")
    chi2, expected, dof, points, p = (
        fit[name].item() for name in ("chi2", "chi2_expected", "dof", "n_points", "p_value")
    )
    verdict = "no p-value" if np.isnan(p) else f"p = {p_text(p)}".replace("= <", "< ")
    look = ' class="xcorrfit-poor"' * (p < POOR_P_VALUE)
    return _block(
        f"<b{look}>{escape(verdict)}</b> &emsp; χ² = {chi2_text(chi2)}, expected "
        f"{chi2_text(expected)} &emsp; {points} points, {dof} dof",
        "text",
    )


def by_parameter(fit: xr.Dataset | None, name: str) -> dict[str, float]:
    """A variable of a single fit."""
    if fit is None or name not in fit or fit["chi2"].size > 1:
        return {}
    return dict(zip(fit["param"].values, fit[name].values.reshape(-1).tolist(), strict=True))


def results(fit: xr.Dataset | None, error: str) -> dict[str, str]:
    values, errors = by_parameter(fit, "value"), by_parameter(fit, error)
    return {name: text(with_error(values[name], own), "cell") for name, own in errors.items()}
