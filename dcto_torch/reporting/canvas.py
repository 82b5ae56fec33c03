"""Lays out panels in figures. Only `show` touches pyplot."""

import io
import math
import re
import textwrap
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

from dcto_torch.reporting.fonts import supply_missing_glyphs

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
INK, BLUE, ORANGE, GREEN, GREY = "#222222", "#0072b2", "#d55e00", "#009e73", "#8a8a8a"
# In inches, for a report: small enough for panels to stand side by side, with labels that can still be read.
PANEL_SIZE = (4.2, 3.1)
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")

Keys = dict[str, Artist | tuple[Artist, ...]]
"""What a panel adds to the legend, by label."""


class Panel(Protocol):
    def draw(self, axes: Axes) -> Keys: ...


@dataclass(frozen=True)
class Titled:
    """A `panel` whose title begins with that `title`."""

    title: str
    panel: Panel

    def draw(self, axes: Axes) -> Keys:
        keys, own = self.panel.draw(axes), axes.get_title("left")
        axes.set_title(
            literal(self.title) + f": {own[:1].lower()}{own[1:]}" * bool(own), loc="left", size=9.5
        )
        return keys


@dataclass(frozen=True)
class Chart:
    """Holds panels that share a legend. With `columns`, they form a table of that width."""

    panels: Sequence[Panel]
    caption: str = ""
    columns: int | None = None


class Picture(Figure):
    """A figure that a notebook shows even though pyplot never set the notebook up."""

    def show(self, warn: bool = True) -> None:
        """Opens a window. Only pyplot can, so it is handed the figure now."""
        from matplotlib import pyplot

        if self.canvas.manager is None:
            manager = pyplot.figure(figsize=tuple(self.get_size_inches()), dpi=self.dpi).canvas.manager
            assert manager is not None
            manager.canvas.figure = self
            self.set_canvas(manager.canvas)
        pyplot.show()

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=110)
        return image.getvalue()


def displayable(figure: Figure) -> Figure:
    """Makes any figure show in a notebook, in fonts that have its characters."""
    if type(figure) is Figure:
        figure.__class__ = Picture
    supply_missing_glyphs(figure)
    return figure


def figure_of(chart: Chart) -> Figure:
    count = len(chart.panels)
    columns = chart.columns if chart.columns and 1 < chart.columns <= 4 else _columns_for(count)
    rows = math.ceil(count / columns)
    width, height = (7.6, 4.6) if count == 1 else (4.8, 3.5) if count <= 4 else (3.9, 2.9)
    figure = Picture(figsize=(width * columns, height * rows + 0.5), layout="constrained")
    keys: Keys = {}
    for place, panel in enumerate(chart.panels, 1):
        keys |= draw_panel(figure.add_subplot(rows, columns, place), panel)
    add_legend(figure, keys, 3 if columns == 1 else columns + 1, "outside lower center")
    return displayable(figure)


def draw_panel(axes: Axes, panel: Panel) -> Keys:
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)
    axes.tick_params(color=GREY, labelsize=9)
    axes.locator_params(nbins=6)
    # A constant output has no range, which Matplotlib widens by itself but also warns of.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Attempting to set identical")
        return panel.draw(axes)


def add_legend(figure: Figure, keys: Keys, columns: int, place: Any) -> None:
    if keys:
        handles: list[Any] = list(keys.values())
        figure.legend(handles, list(keys), loc=place, ncols=columns, frameon=False, fontsize=9)


def literal(name: object, width: int = 36, lines: int = 3) -> str:
    """Wraps the user's text, in a form that Matplotlib does not read as mathematics."""
    text = _UNPRINTABLE.sub(" ", str(name))
    if len(text) > width:
        text = textwrap.fill(text, width, max_lines=lines, placeholder="…")
    return text.replace("$", r"\$")


def _columns_for(count: int) -> int:
    return count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4


def label_decades(axes: Axes) -> None:
    """Marks a horizontal axis that holds common logarithms with the values themselves."""
    low, high = 10.0 ** np.array(axes.get_xlim())
    locator = (
        LogLocator(numticks=6)
        if high > 100 * low
        else LogLocator(subs=(1, 2, 5))
        if high > 5 * low
        else MaxNLocator(4)
    )
    marks = [mark for mark in locator.tick_values(low, high) if low <= mark <= high]
    axes.set_xticks(np.log10(marks), [f"{mark:.6g}" for mark in marks])
