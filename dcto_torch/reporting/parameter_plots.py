"""Plots the parameters: prior against posterior, and the chains behind them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from dcto_torch.reporting.canvas import BLUE, GREEN, GREY, INK, ORANGE, Keys, label_decades, literal

_CHAIN_COLOURS = (BLUE, ORANGE, GREEN, "#cc79a7")
# A panel is only some 400 points wide, so more draws of a chain would only enlarge the file.
_MOST_STEPS = 400


@dataclass(frozen=True)
class Histogram:
    """Plots a histogram of one parameter's `draws`.

    `prior` holds its prior's quantiles, indexed by their probabilities. With an `estimate`, the draws are
    refits around it. With `log`, the axis and the densities are of decades.
    """

    name: str
    draws: np.ndarray
    prior: pd.Series | None = None
    estimate: float | None = None
    log: bool = False

    def draw(self, axes: Axes) -> Keys:
        if self.log:
            prior, estimate = (
                None if each is None else np.log10(each) for each in (self.prior, self.estimate)
            )
            keys = Histogram(self.name, np.log10(self.draws), prior, estimate).draw(axes)
            label_decades(axes)
            return keys
        return self._evenly(axes)

    def _evenly(self, axes: Axes) -> Keys:
        keys: Keys = {}
        # A heavy tail would squeeze everything else into one bar.
        low, high = np.quantile(self.draws, [0.002, 0.99 if self.prior is None else 0.998])
        label = "posterior" if self.estimate is None else "refits"
        if high - low > 1e-12 * abs(high):
            counts, edges = np.histogram(self.draws, min(round(len(self.draws) ** 0.5), 30), (low, high))
            density = counts / len(self.draws) / np.diff(edges)
            keys[label] = axes.stairs(density, edges, fill=True, color=BLUE, alpha=0.4, linewidth=0)
            ends = np.quantile(self.draws, [0.05, 0.95])
            keys["90% interval"] = axes.plot(ends, [0, 0], color=BLUE, lw=4, clip_on=False, zorder=3)[0]
        else:
            axes.axvline(low, color=BLUE, linewidth=2)
        if self.prior is not None and (np.diff(self.prior) > 0).all():
            edges = self.prior.to_numpy()
            places = [edges[0], *(edges[1:] + edges[:-1]) / 2, edges[-1]]
            heights = np.pad(np.diff(self.prior.index) / np.diff(edges), 1, "edge")
            keys["prior"] = axes.plot(places, heights, color=INK, linewidth=1.2)[0]
            if high > low and np.ptp(edges) > 25 * (high - low):
                axes.set_xlim(low - (high - low), high + (high - low))
                axes.set_title("Zoomed in: the prior is far wider", loc="left", size=9)
        if self.estimate is not None:
            keys["estimate"] = axes.axvline(self.estimate, color=ORANGE, linewidth=1.5)
        axes.set(xlabel=literal(self.name), yticks=[], ylim=(0, None))
        axes.locator_params(axis="x", nbins=4)
        axes.spines["left"].set_visible(False)
        return keys


@dataclass(frozen=True)
class Intervals:
    """One constant's median and 90% interval: from each experiment `alone`, and from them all `together`."""

    name: str
    alone: Mapping[str, pd.Series]
    together: pd.Series
    log: bool = False

    def draw(self, axes: Axes) -> Keys:
        keys: Keys = {}
        for row, draws in enumerate([*self.alone.values(), self.together]):
            low, middle, high = np.quantile(np.log10(draws) if self.log else draws, [0.05, 0.5, 0.95])
            colour, label = (GREY, "one experiment alone") if row < len(self.alone) else (BLUE, "together")
            (line,) = axes.plot([low, high], [row, row], color=colour, linewidth=3)
            keys[f"{label}: median and 90% interval"] = line, axes.plot(middle, row, "o", color=colour)[0]
        axes.set_yticks(range(len(self.alone) + 1), [*(literal(name, 14) for name in self.alone), "together"])
        axes.set(xlabel=literal(self.name), ylim=(len(self.alone) + 0.6, -0.6))
        axes.locator_params(axis="x", nbins=4)
        if self.log:
            label_decades(axes)
        return keys


@dataclass(frozen=True)
class VaryingParameter:
    """Plots a constant that varies along a control.

    `curve` has `mean`, `lower` and `upper` along `variable`. `prior` is the prior's 90% interval.
    """

    name: str
    variable: str
    curve: pd.DataFrame
    prior: tuple[float, float]
    dates: bool = False

    def draw(self, axes: Axes) -> Keys:
        x = pd.to_datetime(self.curve.index, unit="D") if self.dates else self.curve.index
        band = axes.fill_between(x, self.curve["lower"], self.curve["upper"], color=BLUE, alpha=0.18, lw=0)
        (line,) = axes.plot(x, self.curve["mean"], color=BLUE, linewidth=2)
        ends = [axes.axhline(end, color=GREY, linestyle=":") for end in self.prior]
        axes.set(xlabel=literal(self.variable), ylabel=literal(self.name, 28))
        if self.dates:
            axes.tick_params(axis="x", labelrotation=30)
        return {"mean, with its 90% band": (band, line), "the prior's 90% interval": ends[0]}


@dataclass(frozen=True)
class Trace:
    """Plots the first few of one parameter's `chains x draws`."""

    name: str
    chains: np.ndarray

    def draw(self, axes: Axes) -> Keys:
        steps = np.arange(0, self.chains.shape[1], -(-self.chains.shape[1] // _MOST_STEPS))
        for chain, colour in zip(self.chains, _CHAIN_COLOURS, strict=False):
            axes.plot(steps + 1, chain[steps], color=colour, linewidth=0.7, alpha=0.8)
        axes.set_xlabel("draw")
        axes.set_title(literal(self.name, 42), loc="right", fontsize=9.5)
        return {}
