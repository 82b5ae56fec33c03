"""The plot of a sweep."""

from collections.abc import Sequence

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dcto_torch.reporting.canvas import BLUE, ORANGE

_MOST_PANELS = 12


def pareto_figure(
    table: pd.DataFrame, front: pd.DataFrame, swept: str, pushed: Sequence[str], design: Sequence[str]
) -> Figure:
    """Each `pushed` output, then each `design` variable, against the `swept` output.

    `table` has a column for each design variable. It and `front` have `<output>_mean`, `_lower` and `_upper`.
    """
    names = [*pushed, *design]
    shown = names[:_MOST_PANELS]
    columns = 2 if len(shown) in (2, 4) else 3
    rows = -(-len(shown) // columns)
    figure = Figure(figsize=(4.6 * columns, 3.3 * rows + 0.4), layout="constrained")
    table = table.sort_values(f"{swept}_mean")
    for place, name in enumerate(shown):
        axes = figure.add_subplot(rows, columns, place + 1, sharex=figure.axes[0] if place else None)
        if place < len(pushed):
            trade(axes, table, front, swept, name)
        else:
            axes.plot(table[f"{swept}_mean"], table[name], "o:", color=ORANGE, markersize=5, linewidth=1)
        axes.spines[["top", "right"]].set_visible(False)
        axes.set_xlabel(swept, parse_math=False)
        axes.set_ylabel(name, parse_math=False)
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    if len(shown) < len(names):
        figure.suptitle(f"The first {len(shown)} of {len(names)} outputs and design variables")
    return figure


def trade(axes: Axes, table: pd.DataFrame, front: pd.DataFrame, swept: str, name: str) -> None:
    across = front[f"{swept}_mean"]
    axes.fill_between(
        across, front[f"{name}_lower"], front[f"{name}_upper"], color=BLUE, alpha=0.2, linewidth=0
    )
    axes.plot(across, front[f"{name}_mean"], color=BLUE, linewidth=1.3, label="the front, with its 90% band")
    x, y = table[f"{swept}_mean"], table[f"{name}_mean"]
    axes.hlines(y, table[f"{swept}_lower"], table[f"{swept}_upper"], color=ORANGE, linewidth=1)
    axes.vlines(x, table[f"{name}_lower"], table[f"{name}_upper"], color=ORANGE, linewidth=1)
    axes.plot(x, y, "o", color=ORANGE, markersize=5, label="designs, with 90% intervals")
