"""Plots a campaign as it goes."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from dcto_torch.reporting.canvas import BLUE, ORANGE, Keys, literal


@dataclass(frozen=True)
class Gains:
    """Plots what one more experiment was expected to gain in `what`, after that many `experiments`."""

    what: str
    experiments: np.ndarray
    gains: np.ndarray

    def draw(self, axes: Axes) -> Keys:
        top = self.gains.max()
        (line,) = axes.plot(self.experiments, self.gains.clip(1e-6 * top), "o-", color=BLUE, markersize=4)
        axes.set(xlabel="experiments", ylabel=literal(f"gain in {self.what}", 32))
        axes.set_yscale("log" if top > 0 else "linear")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        return {"expected gain of one more": line}


@dataclass(frozen=True)
class InTurn:
    """Plots one design variable, in each experiment in turn, and where it is `recommended`."""

    name: str
    values: np.ndarray
    recommended: float
    log: bool = False
    categories: tuple[str, ...] | None = None

    def draw(self, axes: Axes) -> Keys:
        (points,) = axes.plot(np.arange(len(self.values)) + 1, self.values, "o", color="0.25", markersize=4)
        line = axes.axhline(self.recommended, color=ORANGE, linewidth=1.5)
        axes.set(xlabel="experiment", ylabel=literal(self.name, 28), yscale="log" if self.log else "linear")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        if self.categories:
            axes.set_yticks(range(len(self.categories)), [literal(each, 16) for each in self.categories])
        return {"measured": points, "recommended": line}
