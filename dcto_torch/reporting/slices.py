"""Plots an output along one variable: its band, the data, and what a design makes of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from dcto_torch.digits import within
from dcto_torch.reporting.canvas import BLUE, GREEN, GREY, INK, ORANGE, Keys, label_decades, literal

# Past this, markers are drawn as an image, which keeps a vector file small.
MANY_POINTS = 1_000
# The share of a panel's height that the optimum's histogram takes. It is enough to read, and leaves the curve
# most of the panel.
_STRIP = 0.14
# More listed values than this are joined up. Their bars would otherwise run into each other.
_MOST_SEPARATE = 25
# An output that is modelled by its logarithm is drawn so too, from this ratio of its ends. Below it, an even
# axis still shows the small values.
_WIDE = 30


@dataclass(frozen=True)
class Chosen:
    """Holds what a design adds to a slice. `limits` holds (limit, 1 for below or -1 for above)."""

    recommended: float
    expected: float
    optimum: np.ndarray
    target: float | None = None
    limits: list[tuple[float, int]] = field(default_factory=list)
    forbidden: np.ndarray | None = None
    label: str = "recommended"
    text: str = ""


@dataclass(frozen=True)
class Slice:
    """Plots one output along one variable.

    `curve` has `mean`, `lower`, `upper` and perhaps `simulator`, indexed by the variable.

    `points` are measurements, indexed likewise. With `dates`, the variable is in days since 1970. With
    `listed`, it takes only the values in the index. The panel spans `least_height` or more of the output, so
    that a flat curve looks flat. `names` are those of a category's values, and `sides` marks censored
    `points`.
    """

    variable: str
    output: str
    curve: pd.DataFrame
    title: str = ""
    points: pd.Series | None = None
    moved: bool = False
    dates: bool = False
    listed: bool = False
    calibrated: bool = False
    least_height: float = 0.0
    label: str = "reality"
    choice: Chosen | None = None
    names: Sequence[str] | None = None
    sides: np.ndarray | None = None
    log_x: bool = False
    log_y: bool = False

    def draw(self, axes: Axes) -> Keys:
        if self.log_x and not self.listed:
            keys = self._by_decades().draw(axes)
            label_decades(axes)
            return keys
        # A design's strip and shading are laid out on an even scale.
        if (
            self.log_y
            and self.choice is None
            and self.curve["upper"].max() > _WIDE * self.curve["lower"].min() > 0
        ):
            axes.set_yscale("log")
            return replace(self, log_y=False, least_height=0.0).draw(axes)
        keys = self._model(axes) | self._measurements(axes) | self._censored(axes)
        if 0 <= axes.dataLim.height < self.least_height:
            middle, x = axes.dataLim.intervaly.mean(), axes.dataLim.x0
            axes.update_datalim([(x, middle + side * self.least_height / 2) for side in (-1, 1)])
        if self.choice is not None:
            keys |= self._goals(axes, self.choice) | self._recommendation(axes, self.choice)
        if self.dates:
            locator = AutoDateLocator(minticks=3, maxticks=6)
            axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
        elif self.names is not None:
            labels = [literal(self.names[int(value)], 14) for value in self.curve.index]
            axes.set_xticks(
                self.curve.index,
                labels,
                rotation=0 if len(labels) <= 4 else 45,
                ha="center" if len(labels) <= 4 else "right",
            )
        elif self.listed and len(self.curve) <= 8:
            axes.set_xticks(self.curve.index, [f"{value:.6g}" for value in self.curve.index])
        elif self.listed:
            axes.xaxis.set_major_locator(MaxNLocator(6, integer=bool((self.curve.index % 1 == 0).all())))
        wide = axes.bbox.width / axes.figure.dpi > 5
        axes.set(xlabel=literal(self.variable), ylabel=literal(self.output, 28))
        axes.set_title(literal(self.title, 80 if wide else 42), loc="left", fontsize=11 if wide else 9.5)
        return keys

    def _by_decades(self) -> "Slice":
        """Returns the same slice over the variable's common logarithm."""
        curve, points = (
            None if each is None else each.set_axis(np.log10(each.index))
            for each in (self.curve, self.points)
        )
        choice = self.choice and replace(
            self.choice,
            recommended=np.log10(self.choice.recommended),
            optimum=np.log10(self.choice.optimum),
            text=within(self.choice.recommended, float(np.ptp(self.curve.index)) / 10),
        )
        return replace(self, curve=curve, points=points, choice=choice, log_x=False)

    def _censored(self, axes: Axes) -> Keys:
        keys: Keys = {}
        for side, marker, label in ((-1, "v", "measured as below this"), (1, "^", "measured as above this")):
            if (
                self.points is not None
                and self.sides is not None
                and len(cut := self.points[self.sides == side])
            ):
                keys[label] = axes.plot(
                    self._x(cut.index),
                    cut,
                    marker,
                    color="white",
                    markeredgecolor=INK,
                    markersize=5.5,
                    zorder=3,
                )[0]
        return keys

    def _x(self, values: pd.Index) -> np.ndarray:
        return (pd.to_datetime(values, unit="D") if self.dates else values).to_numpy()

    def _model(self, axes: Axes) -> Keys:
        x, curve = self._x(self.curve.index), self.curve
        separate = len(x) <= (_MOST_SEPARATE if self.listed else 1)
        if separate:
            band: object = axes.vlines(x, curve["lower"], curve["upper"], BLUE, alpha=0.3, linewidth=6)
            (line,) = axes.plot(x, curve["mean"], "o", color=BLUE, markersize=4, zorder=3.1)
        else:
            band = axes.fill_between(x, curve["lower"], curve["upper"], color=BLUE, alpha=0.18, linewidth=0)
            (line,) = axes.plot(x, curve["mean"], color=BLUE, linewidth=2 if len(x) < 150 else 1)
        keys: Keys = {f"{self.label}, with its 90% band": (band, line)}  # type: ignore[dict-item]
        if "simulator" in curve:
            style = "x" if separate else "--"
            keys["calibrated " * self.calibrated + "simulator alone"] = axes.plot(
                x, curve["simulator"], style, color=GREY, linewidth=1.5 if len(x) < 150 else 0.9, zorder=1.9
            )[0]
        return keys

    def _measurements(self, axes: Axes) -> Keys:
        points = self.points if self.sides is None or self.points is None else self.points[self.sides == 0]
        if points is None or points.empty:
            return {}
        few = len(points) <= 60
        (dots,) = axes.plot(
            self._x(points.index),
            points,
            "o",
            # Hollow, because a moved measurement is no check of this slice.
            color="white" if self.moved and few else INK,
            markersize=5.5 if few else 2,
            markeredgecolor=INK if self.moved else "white",
            markeredgewidth=0.6 if few else 0,
            alpha=1 if few else 0.6,
            zorder=3 if few else 1.8,
            rasterized=len(points) > MANY_POINTS,
        )
        return {"measured elsewhere, moved to this slice" if self.moved else "measurements": dots}

    def _goals(self, axes: Axes, choice: Chosen) -> Keys:
        keys: Keys = {}
        for level, label in [(choice.target, "target"), *((limit, "limit") for limit, _ in choice.limits)]:
            if level is not None:
                keys[label] = axes.axhline(level, color=GREEN, linewidth=1.3, zorder=1.5)
                keys[label].set(linestyle="-" if label == "target" else "-.")  # type: ignore[union-attr]
                axes.update_datalim([(choice.recommended, level)])
        axes.autoscale_view()
        low, high = axes.get_ylim()
        low -= (high - low) * _STRIP
        shade: dict[str, Any] = {"color": GREY, "alpha": 0.12, "linewidth": 0, "zorder": 0}
        for limit, sign in choice.limits:
            keys["ruled out"] = axes.axhspan(limit, high if sign > 0 else low, **shade)
        if choice.forbidden is not None and choice.forbidden.any():
            x = self.curve.index.to_numpy()
            # Each value stands for the stretch that is nearer to it than to its neighbours.
            edges = np.concatenate([x[:1] - np.ptp(x), (x[1:] + x[:-1]) / 2, x[-1:] + np.ptp(x)])
            tops = np.where(choice.forbidden, high, low)
            keys["ruled out"] = axes.stairs(tops, edges, baseline=low, fill=True, **shade)
        axes.set_ylim(low, high)
        return keys

    def _recommendation(self, axes: Axes, choice: Chosen) -> Keys:
        x = self.curve.index.to_numpy()
        span = float(np.ptp(x)) or 1.0
        if self.listed and len(x) <= _MOST_SEPARATE:
            places, counts = np.unique(choice.optimum, return_counts=True)
            width = 0.4 * np.diff(x).min(initial=span)
        else:
            width = max(float(np.ptp(choice.optimum)) / 24, span / 100)
            offsets = np.round((choice.optimum - choice.recommended) / width)
            cells, counts = np.unique(offsets, return_counts=True)
            places = choice.recommended + cells * width
        low, high = axes.get_ylim()
        heights = _STRIP * (high - low) * counts / counts.max()
        bars = axes.bar(places, heights, width, bottom=low, color=ORANGE, alpha=0.4, linewidth=0)
        where = choice.recommended
        axes.plot([where, where], [low, choice.expected], color=ORANGE, linewidth=1.3)
        mark = {"marker": "D", "color": ORANGE, "markersize": 7, "markeredgecolor": "white", "linestyle": ""}
        axes.add_line(Line2D([where], [choice.expected], zorder=4, **mark))  # type: ignore[arg-type]
        left = where > x[0] + 0.7 * span
        height = low + 1.05 * _STRIP * (high - low)
        crowded = choice.expected < height + 0.1 * (high - low)
        axes.annotate(
            choice.text
            or (within(where, span / 10) if self.names is None else literal(self.names[int(where)], 14)),
            (where, choice.expected if crowded else height),
            xytext=(-6 if left else 6, -15 if crowded else 2),
            textcoords="offset points",
            ha="right" if left else "left",
            color=ORANGE,
            fontweight="bold",
            bbox={"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1},
        )
        axes.set_xlim(x[0] - 0.04 * span - width / 2, x[-1] + 0.04 * span + width / 2)
        return {choice.label: axes.lines[-1], "where the true optimum may lie": bars[0]}
