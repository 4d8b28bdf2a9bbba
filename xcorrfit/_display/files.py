"""The plot and the report of a fit as files."""

from __future__ import annotations

import base64
import io
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

from xcorrfit._display.canvas import matplotlib
from xcorrfit._display.fit_plots import fit_plot
from xcorrfit._display.fit_report import report, title_of
from xcorrfit._display.slices import batch_dims, batch_size
from xcorrfit._errors import FileFormatError, suggestion
from xcorrfit._fitting import stored
from xcorrfit._io.atomic import atomic_path, write_text
from xcorrfit._io.text import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_FACETS = 16
_MOST_ROWS = 200
_DOTS_PER_INCH = 200
_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>
body{{font:15px/1.4 system-ui,sans-serif;color:#1a1a1a;background:#fff;max-width:70em;
 margin:2em auto;padding:0 1em}}
.xcorrfit-report>strong{{font-size:1.4em}}
img{{max-width:100%;margin-top:1em}}
pre{{background:#f4f4f4;padding:1em;overflow-x:auto}}
</style>
</head>
<body>
{report}
<img alt="The data, the fitted model and the residuals" src="data:image/svg+xml;base64,{image}">
{extra}</body>
</html>
"""


def figure_of(fit: Any) -> Figure:
    """The plot of a fit, unknown to pyplot. Of a long batch it shows the first fits."""
    fit = stored.checked_fit(fit, "A plot")
    count = batch_size(fit)
    room = max(1, _MOST_FACETS // max(len(own["variables"]) for own in stored.specifications(fit)))
    for dim in reversed(batch_dims(fit)):
        fit = fit.isel({dim: slice(room)})
        room = max(1, room // max(1, fit.sizes[dim]))
    figure = matplotlib("figure").Figure()
    fit_plot(fit, None, None, True, False, {"fig": figure})
    if batch_size(fit) < count:
        figure.suptitle(f"{batch_size(fit)} of {count} fits")
    return figure


def save_figure(fit: Any, path: PathLike) -> None:
    """Write the plot of a fit atomically, in the format that the suffix of `path` names."""
    known = matplotlib("backend_bases").FigureCanvasBase.get_supported_filetypes()
    if (suffix := Path(path).suffix.lower().lstrip(".")) not in known:
        cure = suggestion(suffix, known) if suffix else "End it in .pdf, .png or .svg."
        raise FileFormatError(f"The name {str(path)!r} is not that of an image. {cure}")
    figure = figure_of(fit)
    with atomic_path(path) as temporary:
        figure.savefig(temporary, format=suffix, dpi=_DOTS_PER_INCH)


def save_page(fit: Any, path: PathLike, extra: str | None = None) -> None:
    """Write one self-contained HTML page atomically: the report, the plot and the text `extra`."""
    tables, image = report(fit, _MOST_ROWS), io.BytesIO()
    figure_of(fit).savefig(image, format="svg", metadata={"Date": None})
    page = _PAGE.format(
        title=escape(title_of(fit)),
        report=tables._repr_html_(),
        image=base64.b64encode(image.getvalue()).decode(),
        extra=f"<pre>{escape(extra)}</pre>\n" if extra else "",
    )
    write_text(page, path)
