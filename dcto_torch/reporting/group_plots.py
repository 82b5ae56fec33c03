"""Specimens side by side, their population, and what a fit leaves over."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from dcto_torch.reporting.canvas import BLUE, GREY, INK, ORANGE, Keys, label_decades, literal
from dcto_torch.reporting.slices import MANY_POINTS, Slice

# More would overlap on the axis.
_MOST_NAMES = 20
# In standard deviations: the central 90%.
_REACH = 1.645


@dataclass(frozen=True)
class Overlay:
    """Several slices along one variable, in one panel."""

    slices: Sequence[Slice]

    def draw(self, axes: Axes) -> Keys:
        return {label: key for each in self.slices for label, key in each.draw(axes).items()}


@dataclass(frozen=True)
class Members:
    """One parameter's `q05`, `q50` and `q95`: for each group by name, the `median`, and a `new` group."""

    name: str
    group: str
    table: pd.DataFrame
    median: Sequence[float]
    new: Sequence[float]
    log: bool

    def draw(self, axes: Axes) -> Keys:
        shown = np.log10 if self.log else np.asarray
        table, few = self.table.sort_values("q50"), len(self.table) <= _MOST_NAMES
        places, (low, middle, high) = np.arange(len(table)), shown(table[["q05", "q50", "q95"]].to_numpy().T)
        keys: Keys = {
            "a new one, 90%": axes.axvspan(*shown(self.new)[[0, 2]], color=ORANGE, alpha=0.12, lw=0),
            "the population's median, 90%": axes.axvspan(
                *shown(self.median)[[0, 2]], color=ORANGE, alpha=0.4, lw=0
            ),
        }
        bars = axes.hlines(places, low, high, BLUE, alpha=0.6, linewidth=1.5 if few else 0.6)
        keys["each measured one, 90%"] = (
            bars,
            axes.plot(middle, places, "o", color=BLUE, markersize=4 if few else 1.5)[0],
        )
        axes.set_yticks(
            places if few else [], [literal(name, 22, 1) for name in table.index] if few else [], size=8
        )
        axes.set(xlabel=literal(self.name), ylabel=literal(self.group))
        if self.log:
            label_decades(axes)
        return keys


@dataclass(frozen=True)
class Residuals:
    """Standardised errors `z` against `x`, which holds numbers or names."""

    output: str
    variable: str
    x: pd.Series
    z: np.ndarray

    def draw(self, axes: Axes) -> Keys:
        x, few = self.x.to_numpy(), len(self.z) <= 150
        if isinstance(self.x.dtype, pd.CategoricalDtype):
            x, names = self.x.cat.codes.to_numpy(), [literal(name, 14, 1) for name in self.x.cat.categories]
            names = names if len(names) <= _MOST_NAMES else []
            axes.set_xticks(range(len(names)), names, rotation=90 if sum(map(len, names)) > 30 else 0)
        band = axes.axhspan(-_REACH, _REACH, color=GREY, alpha=0.15, linewidth=0)
        axes.axhline(0, color=INK, linewidth=0.8)
        (dots,) = axes.plot(
            x,
            self.z,
            "o",
            color=BLUE,
            markersize=4 if few else 1.5,
            alpha=0.7,
            rasterized=len(x) > MANY_POINTS,
        )
        axes.set(xlabel=literal(self.variable), ylabel=literal(f"error in {self.output}, in sds", 28))
        return {"measured less predicted from the others": dots, "where 90% should lie": band}
