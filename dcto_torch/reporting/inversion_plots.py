"""Draws the plots of an inversion."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dcto_torch.reporting.canvas import BLUE, GREEN, GREY, INK, ORANGE, literal

PANELS = ("fit", "knots", "elbow", "progress")
# Each output takes two panels, and a figure of more is too long to read.
_MOST_OUTPUTS = 6
_STAGE_COLOURS = (BLUE, "#e69f00", GREEN, "#cc79a7", "#56b4e9")


def inversion_figure(
    fit: pd.DataFrame, knots: pd.DataFrame, runs: pd.DataFrame, panels: Sequence[str] = PANELS
) -> Figure:
    """Draws the chosen panels, two to a row.

    `fit` has `target` and `best` by time, `knots` has `time`, `error` and `used` in order of choice, and
    `runs` has `rmse` (NaN if the run failed) and `stage` in order of asking.
    """
    drawers: list[Callable[[Axes], None]] = []
    for panel in panels:
        if panel in ("elbow", "progress"):
            drawers.append(
                partial(_elbow, knots=knots) if panel == "elbow" else partial(_progress, runs=runs)
            )
            continue
        for name, own, marks in _by_output(fit, knots):
            drawers.append(
                partial(_fit, fit=own, name=name)
                if panel == "fit"
                else partial(_knots, target=own["target"], knots=marks, name=name)
            )
    columns = min(len(drawers), 2)
    rows = -(-len(drawers) // columns)
    figure = Figure(figsize=(5.6 * columns, 3.7 * rows), layout="constrained")
    for place, draw in enumerate(drawers, 1):
        axes = figure.add_subplot(rows, columns, place)
        axes.spines[["top", "right"]].set_visible(False)
        draw(axes)
    return figure


def _by_output(fit: pd.DataFrame, knots: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame, pd.DataFrame]]:
    """Yields each output's name, fit and knots.

    With several outputs, a time is a pair: the output, and the time proper.
    """
    if fit.index.nlevels == 1:
        yield "", fit, knots
        return
    for name in fit.index.unique(0)[:_MOST_OUTPUTS]:
        own = knots[[output == name for output, _ in knots["time"]]]
        yield name, fit.loc[name], own.assign(time=[time for _, time in own["time"]])


def _fit(axes: Axes, fit: pd.DataFrame, name: str) -> None:
    times = _time_axis(axes, fit.index)
    axes.plot(times, fit["target"], ".", color=INK, markersize=4 if len(fit) < 500 else 2, label="target")
    axes.plot(*_broken_at_gaps(times, fit["best"]), color=ORANGE, linewidth=1.1, label="best run")
    axes.set_ylabel(literal(name))
    axes.set_title("Fit", loc="left")
    axes.legend(frameon=False)


def _knots(axes: Axes, target: pd.Series, knots: pd.DataFrame, name: str) -> None:
    times = _time_axis(axes, target.index)
    axes.set_ylabel(literal(name))
    axes.plot(*_broken_at_gaps(times, target), color=INK, linewidth=0.9)
    places = target.index.get_indexer(knots["time"])
    for rank, place, used in zip(knots.index + 1, places, knots["used"], strict=True):
        axes.axvline(times[place], color=BLUE if used else GREY, linewidth=1, linestyle="-" if used else ":")
        if used:
            # Staggered, as knots often lie close together.
            height = 0.97 - 0.08 * ((rank - 1) % 5)
            box = {"facecolor": "white", "edgecolor": BLUE, "boxstyle": "round,pad=0.15"}
            axes.text(
                times[place],
                height,
                str(rank),
                transform=axes.get_xaxis_transform(),
                ha="center",
                va="top",
                bbox=box,
            )
    axes.set_title("Knots on the target, numbered up to the elbow", loc="left")


def _elbow(axes: Axes, knots: pd.DataFrame) -> None:
    errors, count = knots["error"].to_numpy(), int(knots["used"].sum())
    axes.plot(np.arange(1, len(errors) + 1), errors, "o-", color=INK, markersize=4)
    axes.axvline(count, color=BLUE, linewidth=1)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="knots", ylabel="mean squared error of the spline")
    axes.set_title(f"Elbow at {count}", loc="left")


def _progress(axes: Axes, runs: pd.DataFrame) -> None:
    numbers, rmse = np.arange(1, len(runs) + 1), runs["rmse"].to_numpy()
    if (rmse > 0).any() and np.nanmax(rmse) > 20 * np.nanmin(rmse):
        axes.set_yscale("log")
        # An exact match has no place on a log scale: show it below the rest.
        rmse = np.maximum(rmse, rmse[rmse > 0].min() / 10)
    axes.step(numbers, np.fmin.accumulate(rmse), where="post", color=INK, linewidth=1, label="best so far")
    for order, stage in enumerate(runs["stage"].unique()):
        colour = _STAGE_COLOURS[(order - 1) % len(_STAGE_COLOURS)] if order else GREY
        chosen = (runs["stage"] == stage).to_numpy()
        axes.plot(numbers[chosen], rmse[chosen], "o", color=colour, markersize=3.5, label=literal(stage))
    if (failed := numbers[np.isnan(rmse)]).size:
        heights = np.full(len(failed), 0.98)
        axes.plot(failed, heights, "x", color=ORANGE, transform=axes.get_xaxis_transform(), label="failed")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="runs made", ylabel="RMSE")
    axes.set_title("Progress", loc="left")
    axes.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), handlelength=1)


def _time_axis(axes: Axes, index: pd.Index) -> np.ndarray:
    """Labels the axis, and returns the times in a form that it can plot."""
    name = str(index.name or "time")
    if isinstance(index, pd.DatetimeIndex):
        times = index.tz_localize(None).to_numpy()
        locator = AutoDateLocator(minticks=3, maxticks=8)
        axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    elif isinstance(index, pd.TimedeltaIndex):
        times, name = index.total_seconds().to_numpy(), f"{name} (s)"
    elif pd.api.types.is_numeric_dtype(index.dtype):
        times = index.to_numpy()
    else:
        times, every = np.arange(len(index)), -(-len(index) // 8)
        axes.set_xticks(times[::every], [literal(label) for label in index[::every]])
    axes.set_xlabel(literal(name))
    return times


def _broken_at_gaps(times: np.ndarray, values: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Inserts NaN at long gaps, since a line across one would show values that nobody has."""
    steps = np.diff(times).astype(float)
    gaps = np.flatnonzero(steps > 10 * np.quantile(steps, 0.9)) + 1 if len(steps) else np.array([], dtype=int)
    return np.insert(times, gaps, times[gaps]), np.insert(values.to_numpy(), gaps, np.nan)
