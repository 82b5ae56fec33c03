"""Plots a posterior as the simulator's runs are added."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from dcto_torch.reporting.canvas import BLUE, GREEN, ORANGE, Keys, literal

# A log axis needs a floor, and a share below this matters to nobody.
_LEAST_SHARE = 1e-4


@dataclass(frozen=True)
class Settling:
    """Plots one parameter's 5%, 50% and 95% `quantiles`, `3 x waves`, after that many `runs`."""

    name: str
    runs: np.ndarray
    quantiles: np.ndarray
    log: bool = False

    def draw(self, axes: Axes) -> Keys:
        low, median, high = self.quantiles
        band = axes.fill_between(self.runs, low, high, color=BLUE, alpha=0.18, lw=0)
        axes.vlines(self.runs, low, high, color=BLUE, alpha=0.3, lw=1)
        (line,) = axes.plot(self.runs, median, "o-", color=BLUE, linewidth=1.5, markersize=4)
        axes.set(xlabel="runs", ylabel=literal(self.name, 28))
        if self.log and high.max() > 10 * low.min():
            axes.set_yscale("log")
        return {"median, with its 90% interval": (band, line)}


@dataclass(frozen=True)
class EmulatorShare:
    """Plots the emulator's largest share of any variance after that many `runs`, by what it is of."""

    runs: np.ndarray
    shares: dict[str, np.ndarray]

    def draw(self, axes: Axes) -> Keys:
        keys: Keys = {}
        for (label, shares), colour in zip(self.shares.items(), (ORANGE, GREEN), strict=False):
            (keys[label],) = axes.plot(self.runs, shares.clip(_LEAST_SHARE), "o-", color=colour, markersize=4)
        axes.set(xlabel="runs", ylabel="the emulator's share", yscale="log", ylim=(0.7 * _LEAST_SHARE, 1.4))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
        return keys
