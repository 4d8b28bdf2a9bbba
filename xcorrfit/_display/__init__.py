"""Text, HTML, plots and the notebook panel.

For the layers above:

- ``report(fit)`` is a `Report`: `str` gives aligned text, ``_repr_html_()`` an HTML fragment.
- ``save_figure(fit, path)`` writes the plot of a fit, in the format of the file's suffix.
- ``save_page(fit, path, extra=None)`` writes one self-contained HTML page with the report and the
  plot; `extra` is further text, shown preformatted.

Both writes are atomic, need no screen and leave pyplot alone. So does every ``.mc.plot`` kind that
is given ``fig=matplotlib.figure.Figure()``. Only drawing imports matplotlib.
"""

from xcorrfit._display.document import Report
from xcorrfit._display.files import save_figure, save_page
from xcorrfit._display.fit_report import report

__all__ = ["Report", "report", "save_figure", "save_page"]
