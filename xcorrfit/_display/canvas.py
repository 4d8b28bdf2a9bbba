"""Where each curve goes: the figure, its facets, colours, titles and legends.

Every kind of plot makes a list of `Item`, each with its labels, and a function that draws one.
The keywords `hue`, `col` and `row` then mean the same for all kinds.
"""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from types import ModuleType
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypedDict, TypeVar

import numpy as np

from xcorrfit._display.slices import VARIABLE, Place, place_text
from xcorrfit._display.text import as_given, escaped, literal
from xcorrfit._errors import DataError, LimitError, listing, suggestion
from xcorrfit._io.optional import require
from xcorrfit._observable.settings import SETTING_NAMES, Settings

if TYPE_CHECKING:
    from matplotlib.axes import Axes

T = TypeVar("T")
MOST_FACETS = 64
_MOST_IN_LEGEND = 16
_MOST_INSIDE = 7
_MARKERS = "osD^v<>ph*"


class Style(TypedDict, total=False):
    """The keywords of matplotlib that change the look of the data."""

    color: Any
    marker: Any
    markersize: float
    markerfacecolor: Any
    linestyle: Any
    linewidth: float
    capsize: float
    alpha: float
    zorder: float


class PlotOptions(Style, total=False):
    """The keywords that all kinds of plot share."""

    hue: Hashable
    col: Hashable
    row: Hashable
    col_wrap: int
    sharex: bool
    sharey: bool
    ax: Any
    fig: Any
    figsize: tuple[float, float]
    xscale: str
    yscale: str
    xlim: tuple[float | None, float | None]
    ylim: tuple[float | None, float | None]
    xlabel: str
    ylabel: str
    title: str
    label: str
    add_legend: bool


class AnalysisOptions(PlotOptions, Settings, total=False):
    """The keywords of a plot that analyses data."""


def matplotlib(module: str = "") -> ModuleType:
    library = require("matplotlib", "Plotting", "plot")
    return require(f"matplotlib.{module}", "Plotting", "plot") if module else library


def split_options(given: Mapping[str, Any], settings: bool = False) -> tuple[dict, dict]:
    """The keywords of the plot, and those of the Γ-method if it takes any."""
    matplotlib()
    known = [*PlotOptions.__annotations__, *(SETTING_NAMES if settings else ())]
    for name in (name for name in given if name not in known):
        raise TypeError(f"Unknown keyword {name!r}. {suggestion(name, known)}")
    options = {k: v for k, v in given.items() if k not in SETTING_NAMES and v is not None}
    return options, {k: v for k, v in given.items() if k in SETTING_NAMES}


@dataclass
class Item(Generic[T]):
    """One curve: its labels, and what to draw."""

    at: Place
    data: T


@dataclass
class Pen:
    """How to draw one item.

    `name` tells it from the others in its facet, if there are any, and is ready for matplotlib.
    """

    axes: list[Axes]
    style: dict[str, Any]
    name: str
    number: int
    count: int
    offset: float  # sets items with the same abscissa side by side, in units of its step
    legend: dict[str, Any] = field(default_factory=dict)

    @property
    def ax(self) -> Axes:
        return self.axes[0]

    @property
    def color(self) -> Any:
        return self.style["color"]

    @property
    def accent(self) -> Any:
        """The colour of what is derived from the data."""
        return self.color if self.count > 1 else "C3"

    @property
    def line_style(self) -> dict[str, Any]:
        return {k: v for k, v in self.style.items() if not k.startswith(("marker", "cap"))}

    def explain(self, handle: Any, text: str) -> None:
        """Add an entry to the legend, unless it has one with this text."""
        if text:
            self.legend.setdefault(text, handle)

    def named(self, text: str) -> str:
        """`text`, which may hold a formula, after the name of the item."""
        return f"{self.name}: {text}" if self.name else text

    def set_ylabel(self, text: str) -> None:
        """Items that share a facet leave its label blank unless they agree."""
        self.ax.set_ylabel(text if not self.number or self.ax.get_ylabel() == text else "")


class Kind(NamedTuple):
    """`hue` are the dimensions that share a facet by default; None forbids any to.

    `heights` are those of the stacked panels of a facet, and `size` is a lone facet's in inches.
    """

    hue: Sequence[Hashable] | None = ()
    heights: Sequence[float] = (1,)
    size: tuple[float, float] = (5.6, 3.8)
    labels_variable: bool = False  # whether an axis names the variable, so that no title need
    legend_outside: bool = False
    overlay: bool = False  # whether to draw into pyplot's current axes


def _key(at: Place, dims: Iterable[Hashable]) -> tuple:
    return tuple(at.get(dim) for dim in dims)


class _Layout:
    """The items of each facet, by row and column."""

    def __init__(self, items: Sequence[Item], kind: Kind, options: Mapping[str, Any]) -> None:
        dims = list(dict.fromkeys(dim for item in items for dim in item.at))
        chosen = {role: options[role] for role in ("hue", "col", "row") if role in options}
        for role, dim in chosen.items():
            if dim not in dims:
                cure = suggestion(dim, dims) if dims else "There is only one curve."
                raise DataError(f"{role}={dim!r} is not a dimension left to draw along. {cure}")
        if len(set(chosen.values())) < len(chosen):
            raise DataError(f"{listing(chosen)} need different dimensions.")
        if "hue" in chosen and kind.hue is None:
            raise DataError("This kind of plot has no hue. Use col= or row=.")
        varying = [d for d in dims if len({item.at.get(d) for item in items}) > 1]
        rest = [dim for dim in varying if dim not in chosen.values()]
        self.hue = [chosen["hue"]] if "hue" in chosen else []
        self.hue += [dim for dim in rest if dim in (kind.hue or ())]
        rest = [dim for dim in rest if dim not in self.hue]
        rows, cols = ([chosen[role]] if role in chosen else [] for role in ("row", "col"))
        (rows if cols and not rows else cols).extend(rest)
        self.titled = [
            d for d in dims if d not in self.hue and not (d == VARIABLE and kind.labels_variable)
        ]
        self.faceted = rows + cols
        down, across = (list(dict.fromkeys(_key(i.at, own) for i in items)) for own in (rows, cols))
        wrap = self._wrap(options.get("col_wrap"), len(across), bool(rows), "col" in chosen)
        self.facets: dict[tuple[int, int], list[Item]] = {}
        for item in items:
            down_by, column = divmod(across.index(_key(item.at, cols)), wrap)
            cell = down.index(_key(item.at, rows)) + down_by, column
            self.facets.setdefault(cell, []).append(item)
        self.shape = len(down) * math.ceil(len(across) / wrap), wrap
        self.hues = list(dict.fromkeys(_key(item.at, self.hue) for item in items))
        if len(self.facets) > MOST_FACETS:
            raise LimitError(
                f"There would be {len(self.facets)} facets along {listing(self.faceted)}; the "
                f"limit is {MOST_FACETS}. Choose some with .sel or .isel."
            )

    @staticmethod
    def _wrap(given: Any, count: int, has_rows: bool, asked: bool) -> int:
        if given is None:
            return count if has_rows or count <= (4 if asked else 3) else math.ceil(count**0.5)
        if has_rows or not isinstance(given, int | np.integer) or given < 1:
            raise DataError(
                f"col_wrap={given!r} needs a positive integer, and facets without rows."
            )
        return min(int(given), count)


def _given_axes(layout: _Layout, kind: Kind, ax: Any) -> list[list[Axes]]:
    axes, count = list(np.ravel(np.array(ax, dtype=object))), len(layout.facets)
    if len(axes) == count * len(kind.heights):
        return [axes[i : i + len(kind.heights)] for i in range(0, len(axes), len(kind.heights))]
    if len(axes) == count:
        return [[own] for own in axes]
    along = f" along {listing(layout.faceted)}" if layout.faceted else ""
    raise DataError(
        f"ax= holds {len(axes)} axes, but there are {count} facets{along}. "
        "Select one, overlay them with hue=, or give axes for each."
    )


def _new_axes(layout: _Layout, kind: Kind, options: Mapping[str, Any]) -> list[list[Axes]]:
    (rows, columns), figure = layout.shape, options.get("fig")
    shrink = 1 if len(layout.facets) == 1 else 0.8 if max(rows, columns) < 3 else 0.68
    size = options.get("figsize", (kind.size[0] * shrink * columns, kind.size[1] * shrink * rows))
    if figure is None:
        pyplot = matplotlib("pyplot")
        if kind.overlay and shrink == 1 and "figsize" not in options and pyplot.get_fignums():
            return [[pyplot.gca()]]
        figure = pyplot.figure(figsize=size, layout="constrained")
    elif figure.figure is figure:  # not a subfigure
        if figure.get_layout_engine() is None:
            figure.set_layout_engine("constrained")
        default = tuple(matplotlib().rcParams["figure.figsize"])
        if "figsize" in options or tuple(figure.get_size_inches()) == default:
            figure.set_size_inches(size)
    grid, stacks = figure.add_gridspec(rows, columns), []
    for cell in layout.facets:
        panels = grid[cell].subgridspec(len(kind.heights), 1, height_ratios=kind.heights, hspace=0)
        stacks.append(list(panels.subplots(sharex=True, squeeze=False)[:, 0]))
    return stacks


def _looks(count: int, first: int) -> list[dict[str, Any]]:
    """Colours from the user's cycle, or from a colour map where that would repeat."""
    library = matplotlib()
    colors = library.rcParams["axes.prop_cycle"].by_key().get("color", ["black"])
    if count > len(colors):
        colors = [tuple(c) for c in library.colormaps["viridis"](np.linspace(0, 0.9, count))]
    return [
        {"color": colors[i % len(colors)], "marker": _MARKERS[i % len(_MARKERS)]}
        for i in range(first, first + count)
    ]


def _labelled(ax: Axes, entries: Mapping[str, Any]) -> dict[str, Any]:
    """Label the artists, for a legend of the user's own. Returns the earlier entries as well."""
    earlier = {label: h for h, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    for text, handle in entries.items():
        (handle[-1] if type(handle) is tuple else handle).set_label(text)
    return {**earlier, **entries}


def _legend(ax: Axes, entries: Mapping[str, Any], outside: bool) -> None:
    shown = list(entries.items())
    if len(shown) > _MOST_IN_LEGEND:  # evenly spaced entries stand for a range of colours
        shown = [shown[i] for i in np.linspace(0, len(shown) - 1, _MOST_IN_LEGEND // 2, dtype=int)]
    legend = ax.legend(
        [handle for _, handle in shown],
        ["."] * len(shown),
        fontsize="small",
        edgecolor="none",
        framealpha=0.7,
        loc="upper left" if outside else "best",
        bbox_to_anchor=(1, 1) if outside else None,
    )
    # Set afterwards, since matplotlib may hide a label that starts with an underscore.
    for text, (label, _) in zip(legend.get_texts(), shown, strict=True):
        text.set_text(label)


def _legends(found: Mapping[tuple[int, int], tuple[Axes, dict[str, Any]]], outside: bool) -> None:
    """One legend beside all facets, or else each different one within its facet."""
    distinct = {tuple(own): (ax, own) for ax, own in reversed(list(found.values()))}
    if outside or (len(distinct) == 1 and len(next(iter(distinct))) > _MOST_INSIDE):
        corner = min(found, key=lambda cell: (-cell[1], cell[0]))
        merged = {text: handle for _, own in found.values() for text, handle in own.items()}
        _legend(found[corner][0], merged, outside=True)
    else:
        for ax, own in distinct.values():
            _legend(ax, own, outside=False)


def _share(stacks: Sequence[list[Axes]], name: str) -> None:
    """Give all facets the limits that hold every one of them."""
    limits = np.array([getattr(stack[0], f"get_{name}lim")() for stack in stacks])
    ends = sorted((limits.min(), limits.max()), reverse=bool(limits[0, 0] > limits[0, 1]))
    for stack in stacks:
        stack[0].set(**{f"{name}lim": ends})


def draw(
    items: Sequence[Item[T]],
    one: Callable[[Pen, T], None],
    kind: Kind,
    options: Mapping[str, Any],
    finish: Callable[[list[Axes], list[T]], None] | None = None,
) -> Any:
    """Draw each item with `one`, and `finish` each facet. Returns the axes, squeezed."""
    if not items:
        raise DataError("There is nothing to draw: the selection is empty, or all of it is NaN.")
    if "ax" in options and ("fig" in options or "figsize" in options):
        raise DataError("ax= goes with neither fig= nor figsize=.")
    layout = _Layout(items, kind, options)
    given = "ax" in options
    stacks = _given_axes(layout, kind, options["ax"]) if given else _new_axes(layout, kind, options)
    style = {name: options[name] for name in Style.__annotations__ if name in options}
    label = as_given(options.get("label", ""))
    found = np.full((*layout.shape, len(stacks[0])), None, object)
    legends: dict[tuple[int, int], tuple[Axes, dict[str, Any]]] = {}
    for (cell, own), axes in zip(layout.facets.items(), stacks, strict=True):
        found[cell], ax, entries = axes, axes[0], {}  # type: ignore[var-annotated]
        looks = _looks(len(layout.hues), len(ax.containers))
        for number, item in enumerate(own):
            name = ", ".join(filter(None, [label, escaped(place_text(item.at, layout.hue))]))
            hue = layout.hues.index(_key(item.at, layout.hue))
            offset = (hue - (len(looks) - 1) / 2) * min(0.12, 0.6 / len(looks))
            one(Pen(axes, looks[hue] | style, name, number, len(own), offset, entries), item.data)
        if finish is not None:
            finish(axes, [item.data for item in own])
        if title := place_text(own[0].at, layout.titled):
            ax.set_title(literal(textwrap.fill(title, 50)), fontsize="medium")
        ax.set(**{k: options[k] for k in ("xscale", "yscale", "ylabel") if k in options})
        ax.set(**{k: options[k] for k in ("xlim", "ylim") if k in options})
        axes[-1].set(**{k: options[k] for k in ("xlabel",) if k in options})
        if entries:
            legends[cell] = ax, _labelled(ax, entries)
    if legends and options.get("add_legend", True):
        _legends(legends, kind.legend_outside)
    for name in (name for name in "xy" if options.get(f"share{name}")):
        _share(stacks, name)
    if "title" in options:
        top = stacks[0][0]
        (top.set_title if len(stacks) == 1 else top.figure.suptitle)(options["title"])
    return found.item() if found.size == 1 else found.squeeze()
