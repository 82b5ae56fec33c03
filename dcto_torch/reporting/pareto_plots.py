"""Draws the plots of a sweep."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dcto_torch.reporting.canvas import BLUE, ORANGE, Keys, literal

# Four rows of three: a figure of more is too small to read on a page.
_MOST_PANELS = 12


@dataclass(frozen=True)
class AlongFront:
    """Plots the output or design variable `name` against the `swept` output.

    A design variable has no `front`.
    """

    swept: str
    name: str
    table: pd.DataFrame
    front: pd.DataFrame | None = None

    def draw(self, axes: Axes) -> Keys:
        table = self.table.sort_values(f"{self.swept}_mean")
        if self.front is None:
            axes.plot(table[f"{self.swept}_mean"], table[self.name], "o:", color=ORANGE, markersize=5, lw=1)
        else:
            _draw_front(axes, table, self.front, self.swept, self.name)
        axes.set(xlabel=literal(self.swept), ylabel=literal(self.name, 28))
        handles, labels = axes.get_legend_handles_labels()
        return dict(zip(labels, handles, strict=True))


def pareto_figure(
    table: pd.DataFrame, front: pd.DataFrame, swept: str, pushed: Sequence[str], design: Sequence[str]
) -> Figure:
    """Plots each `pushed` output, then each `design` variable, against the `swept` output.

    `table` has a column for each design variable. It and `front` have `<output>_mean`, `_lower` and `_upper`.
    """
    names = [*pushed, *design]
    shown = names[:_MOST_PANELS]
    columns = 2 if len(shown) in (2, 4) else 3
    rows = -(-len(shown) // columns)
    figure = Figure(figsize=(4.6 * columns, 3.3 * rows + 0.4), layout="constrained")
    for place, name in enumerate(shown):
        axes = figure.add_subplot(rows, columns, place + 1, sharex=figure.axes[0] if place else None)
        AlongFront(swept, name, table, front if place < len(pushed) else None).draw(axes)
        axes.spines[["top", "right"]].set_visible(False)
        # These panels are wider than a report's, so the names need no wrapping.
        axes.set_xlabel(swept, parse_math=False)
        axes.set_ylabel(name, parse_math=False)
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    if len(shown) < len(names):
        figure.suptitle(f"The first {len(shown)} of {len(names)} outputs and design variables")
    return figure


def _draw_front(axes: Axes, table: pd.DataFrame, front: pd.DataFrame, swept: str, name: str) -> None:
    across = front[f"{swept}_mean"]
    axes.fill_between(
        across, front[f"{name}_lower"], front[f"{name}_upper"], color=BLUE, alpha=0.2, linewidth=0
    )
    axes.plot(across, front[f"{name}_mean"], color=BLUE, linewidth=1.3, label="the front, with its 90% band")
    x, y = table[f"{swept}_mean"], table[f"{name}_mean"]
    axes.hlines(y, table[f"{swept}_lower"], table[f"{swept}_upper"], color=ORANGE, linewidth=1)
    axes.vlines(x, table[f"{name}_lower"], table[f"{name}_upper"], color=ORANGE, linewidth=1)
    axes.plot(x, y, "o", color=ORANGE, markersize=5, label="designs, with 90% intervals")
