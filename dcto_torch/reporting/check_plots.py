"""Draws the checks of a model: its predictions against the data, and which inputs it heeds."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from dcto_torch.reporting.canvas import BLUE, GREY, INK, ORANGE, Keys, literal
from dcto_torch.reporting.slices import MANY_POINTS

# As many inputs as a panel has room to name.
_MOST_BARS = 12
# More labels of outlying runs than this would overlap.
_MOST_LABELS = 5


@dataclass(frozen=True)
class Parity:
    """Plots predicted against observed values.

    `table` has `observed`, `mean`, `lower` and `upper`, and perhaps `simulator` and `outlying`, by row.
    """

    output: str
    source: str
    table: pd.DataFrame
    label: str

    def draw(self, axes: Axes) -> Keys:
        table = self.table
        few, many = len(table) <= 150, len(table) > MANY_POINTS
        x, size = table["observed"], 4.5 if few else 2
        bars = axes.vlines(
            x, table["lower"], table["upper"], BLUE, alpha=0.4 if few else 0.1, rasterized=many
        )
        (dots,) = axes.plot(x, table["mean"], "o", color=BLUE, markersize=size, rasterized=many)
        keys: Keys = {self.label: (bars, dots)}
        if "simulator" in table:
            keys["simulator alone, point by point"] = axes.plot(
                x, table["simulator"], "x", color=GREY, markersize=size + 1, zorder=1.9, rasterized=many
            )[0]
        if "outlying" in table and not (odd := table[table["outlying"]]).empty:
            keys["outlying run"] = axes.plot(odd["observed"], odd["mean"], "o", color=ORANGE)[0]
            for row, point in odd.head(_MOST_LABELS).iterrows():
                where = point["observed"], point["mean"]
                axes.annotate(f"row {row}", where, (0, 7), textcoords="offset points", ha="center", size=9)
        ends = [x.min(), x.max()]
        keys["perfect agreement"] = axes.plot(ends, ends, ":", color=INK, linewidth=1, zorder=1)[0]
        axes.set(xlabel=literal(f"{self.output}, {self.source}"), ylabel="predicted")
        return keys


@dataclass(frozen=True)
class Shares:
    """Plots one output's Sobol indices: `first`, `total`, `total_lower` and `total_upper`, by input."""

    output: str
    table: pd.DataFrame

    def draw(self, axes: Axes) -> Keys:
        table = self.table.sort_values("total").tail(_MOST_BARS)
        places = np.arange(len(table))
        total = axes.barh(places, table["total"], 0.7, color=BLUE, alpha=0.3, linewidth=0)
        first = axes.barh(places, table["first"], 0.4, color=BLUE, linewidth=0)
        axes.hlines(places, table["total_lower"], table["total_upper"], INK, linewidth=1)
        axes.set_yticks(places, [literal(name, 20, 2 if len(table) <= 6 else 1) for name in table.index])
        axes.set(xlim=(0, 1.02), xlabel=literal(f"share of the variance of {self.output}", 34))
        if len(table) < len(self.table):
            axes.set_title(f"The largest {len(table)} of {len(self.table)}", loc="left", fontsize=9.5)
        return {"by itself": first[0], "with its interactions": total[0]}
