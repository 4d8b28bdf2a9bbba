"""Reading back what a plot shows."""

import io
import re
from html import unescape

import numpy as np


def bars(container):
    """x, y and the vertical error of points with error bars."""
    x, y = (np.asarray(own, float) for own in container.lines[0].get_data())
    segments = container.lines[2][-1].get_segments()
    return x, y, np.array([np.ptp(s[:, 1]) / 2 if len(s) else np.nan for s in segments])


def line(ax, gid):
    (found,) = [own for own in ax.lines if own.get_gid() == gid]
    return tuple(np.asarray(own, float) for own in found.get_data())


def curves(ax):
    """The full lines."""
    return [own.get_data() for own in ax.lines if own.get_linestyle() == "-"]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def rendered(figure):
    """The pieces of plain text in the finished picture. A formula is not among them."""
    import matplotlib

    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(file := io.StringIO(), format="svg")
    return [unescape(text) for text in re.findall(r"<text[^>]*>([^<]+)</text>", file.getvalue())]
