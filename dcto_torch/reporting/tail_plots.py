"""Plots of a probability of failure: the tail of a quantity, and the inputs that matter."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from dcto_torch.reporting.canvas import BLUE, ORANGE, Keys, literal

# Decades that show below the probability at the limit, and the least that is ever shown.
_DECADES, _FLOOR = 3, 1e-13
_MOST_BARS = 10


@dataclass(frozen=True)
class TailCurve:
    """`curve` has the `mean`, `lower` and `upper` probability of passing each value, towards the `limit`.

    `sign` is 1 where the quantity must stay below it.
    """

    curve: pd.DataFrame
    limit: float
    sign: int
    title: str

    def draw(self, axes: Axes) -> Keys:
        curve, values = self.curve.clip(lower=_FLOOR / 10), self.curve.index
        band = axes.fill_between(values, curve["lower"], curve["upper"], color=BLUE, alpha=0.18, lw=0)
        (line,) = axes.plot(values, curve["mean"], color=BLUE, linewidth=2)
        limit = axes.axvline(self.limit, color=ORANGE, linewidth=1.5)
        there = curve["mean"].iloc[np.abs(values - self.limit).argmin()]
        axes.set(yscale="log", ylim=(max(there / 10**_DECADES, _FLOOR), 1.5), xlabel=literal(values.name))
        axes.set_ylabel(f"probability of lying {'above' if self.sign > 0 else 'below'}")
        axes.set_title(literal(self.title, 44, 2), loc="left", size=9.5)
        return {"mean, with its 90% band": (band, line), "limit": limit}


@dataclass(frozen=True)
class InputShares:
    """A bar for each of the largest `shares`, which come first."""

    shares: Mapping[str, float]

    def draw(self, axes: Axes) -> Keys:
        names = list(self.shares)[:_MOST_BARS]
        axes.barh(range(len(names)), [self.shares[name] for name in names], color=BLUE, height=0.6)
        axes.set_yticks(range(len(names)), [literal(name, 18, 2) for name in names])
        axes.set(xlabel="share in failure", xlim=(0, 1), ylim=(max(len(names), 3) - 0.4, -0.6))
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        axes.set_title("Which inputs matter", loc="left", size=9.5)
        return {}
