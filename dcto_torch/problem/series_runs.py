"""Runs that are series, each on its own times and perhaps with gaps, brought onto one set of times.

Within its own span a run is interpolated. What lies beyond is predicted from the rest of its curve, as the
complete runs show how; and only where that works on those runs, left out one at a time.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline, PchipInterpolator
from torch import Tensor

from dcto_torch.problem.scaling import warped
from dcto_torch.problem.warps import LINEAR, WARPS

# The basis keeps at most 20 vectors, which these many times resolve well.
_MOST_TIMES = 1_000
# A gap in a run is interpolated if it holds no more than this share of the times, or one of them.
_SHORT_GAP = 0.03
# In standard deviations of an output: the largest error, over all times, that filling in may add to a run.
_TOLERABLE = 0.01
# The runs that must reach a time for it to be kept.
_FEWEST_COMPLETE = 5
# The times are cut back to the measured ones in preference to losing more than this share of the runs.
MOST_LOST = 0.15


def on_common_times(
    frame: pd.DataFrame,
    settings: Sequence[str],
    series: str,
    outputs: Sequence[str],
    needed: Sequence[str],
    measured: np.ndarray | None,
    warps: Mapping[str, str],
) -> tuple[pd.DataFrame, pd.Index]:
    """Returns rows at the same times in every run, each output whole or wholly empty; and the rows left out.

    The `needed` outputs must be right at the `measured` times. A row that was made here has a number of its
    own.
    """
    # A time that no run reports, such as a warm-up day, is not a failure of any run.
    frame = frame[frame[list(needed)].notna().groupby(frame[series]).transform("any").ne(False).all(axis=1)]
    placed = frame.dropna(subset=[*settings, series])
    has_values = placed[list(outputs)].notna().any(axis=1).groupby([placed[name] for name in settings])
    runs = [each for _, each in placed[has_values.transform("any").astype(bool)].groupby(list(settings))]
    if not runs:
        return frame[:0], frame.index
    times = common_times([each[series].unique() for each in runs], measured)
    are_whole = [
        not pd.isna(each.to_numpy()).any() and np.array_equal(np.unique(each[series]), times) for each in runs
    ]
    if all(are_whole):
        return (whole := pd.concat(runs)), frame.index.difference(whole.index)
    ways = [WARPS[warps.get(name, LINEAR)] for name in outputs]

    def curves_of(run: pd.DataFrame, is_whole: bool) -> list[np.ndarray]:
        pairs = zip(outputs, ways, strict=True)
        if is_whole and len(run) == len(times):
            return [
                warped(run[name].to_numpy()[run[series].to_numpy().argsort()], way.forward)
                for name, way in pairs
            ]
        return [_resampled(run, series, name, times, way.forward) for name, way in pairs]

    values = np.array(list(map(curves_of, runs, are_whole)))
    is_needed, span = np.isin(outputs, needed), _span(times, measured)
    # With too few runs at a time, nothing there can be emulated or filled in.
    counts = np.isfinite(values[:, is_needed]).sum(0)
    shown = (counts >= np.minimum(_FEWEST_COMPLETE, (counts.max(1, keepdims=True) + 1) // 2)).all(0)
    filled, kept = _filled(values[..., shown], is_needed)
    if kept.mean() < 1 - MOST_LOST and (shown & span).any():
        covering = np.isfinite(values[:, is_needed][..., shown & span]).all((1, 2))
        shorter = shown & (span | np.isfinite(values[covering][:, is_needed]).all((0, 1)))
        if (other := _filled(values[..., shorter], is_needed))[1].sum() > kept.sum():
            shown, (filled, kept) = shorter, other
    tables, unused = [], int(frame.index.max()) + 1
    for run, curves in zip(
        [each for each, keep in zip(runs, kept, strict=True) if keep], filled[kept], strict=True
    ):
        own = dict(zip(run[series].tolist()[::-1], run.index[::-1], strict=True))
        rows = [own.get(time, unused + step) for step, time in enumerate(times[shown].tolist())]
        columns = {
            name: warped(curve, way.inverse) for name, curve, way in zip(outputs, curves, ways, strict=True)
        }
        tables.append(
            pd.DataFrame(
                {**{name: run[name].iloc[0] for name in settings}, series: times[shown], **columns}, rows
            )
        )
        unused += len(rows)
    used = [run.index for run, keep in zip(runs, kept, strict=True) if keep]
    if not tables:
        return frame[:0], frame.index
    return pd.concat(tables)[frame.columns], frame.index.difference(np.concatenate(used))


def common_times(each: list[np.ndarray], measured: np.ndarray | None) -> np.ndarray:
    """Returns the runs' own times, if they share most of them.

    Otherwise the times are as dense as theirs, and include the measured ones.
    """
    every, counts = np.unique(pooled := np.concatenate(each), return_counts=True)
    usual = int(np.median([len(times) for times in each]))
    shared = every[counts >= min(max(2, len(each) / 4), len(each))]
    if len(shared) >= 0.8 * usual:
        return shared
    ends = np.quantile([(times.min(), times.max()) for times in each], [0.25, 0.5, 0.75], axis=0).ravel()
    count = min(2 * usual, _MOST_TIMES // 2)
    times = np.r_[
        np.quantile(pooled, np.linspace(0, 1, count), method="nearest"),
        np.linspace(every[0], every[-1], count),
        ends,
    ]
    inside = (
        every[:0]
        if measured is None
        else np.unique(measured[(measured >= every[0]) & (measured <= every[-1])])
    )
    return np.unique(np.r_[times, inside if len(inside) <= _MOST_TIMES else []])


def _span(times: np.ndarray, measured: np.ndarray | None) -> np.ndarray:
    """Marks the times that it takes to bracket the measured ones. With none measured, that is all of them."""
    if measured is None:
        return np.ones(len(times), dtype=bool)
    first, last = np.searchsorted(times, measured.min(), "right") - 1, np.searchsorted(times, measured.max())
    return (np.arange(len(times)) >= first) & (np.arange(len(times)) <= last)


def _resampled(
    run: pd.DataFrame, series: str, output: str, times: np.ndarray, forward: Callable[[Tensor], Tensor]
) -> np.ndarray:
    """Interpolates a run. It is NaN beyond the run's own times, and across a long stretch of empty cells."""
    own = run.groupby(series)[output].mean()
    known, values = own.dropna(), np.full(len(times), np.nan)
    if len(known) < 2:
        return values
    heights = warped(known.to_numpy(), forward)
    safe, smooth = (
        kind(known.index, heights, extrapolate=False)(times) for kind in (PchipInterpolator, CubicSpline)
    )
    # A spline is far nearer on a smooth curve, but rings beside a corner, where the two then differ.
    values = smooth if np.nanmax(np.abs(smooth - safe), initial=0) <= 0.02 * np.ptp(heights) else safe
    stretch = np.searchsorted(known.index, times)
    empty = np.bincount(np.searchsorted(known.index, own.index[own.isna()]), minlength=len(known) + 1)
    return np.where(
        (empty[stretch] > max(_SHORT_GAP * len(own), 1)) & ~np.isin(times, known.index), np.nan, values
    )


def _filled(values: np.ndarray, is_needed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the `runs x outputs x times` values with their gaps filled, and which runs can be trusted so.

    An output that a run has nothing of is no gap, and stays empty.
    """
    flat = values.reshape(len(values), -1).copy()
    complete, absent = np.isfinite(flat).all(1), np.isnan(values).all(-1)
    kept = (np.isfinite(values).all(-1) | absent).all(1) & ~absent.all(1)
    if complete.sum() < _FEWEST_COMPLETE or not flat.size:
        return values, kept
    known = flat[complete]
    sizes = np.repeat(values[complete].std(axis=(0, 2)) + 1e-300, values.shape[-1])
    middle = known.mean(0)
    centred = (known - middle) / sizes
    for index in np.flatnonzero(~kept & ~absent.all(1)):
        seen, counts = np.isfinite(flat[index]), np.repeat(is_needed & ~absent[index], values.shape[-1])
        own = ((flat[index] - middle) / sizes)[seen]
        # Ridge regression of the missing cells on the others, with the ridge that predicts best.
        spectrum, axes = np.linalg.eigh(centred[:, seen] @ centred[:, seen].T + seen.sum())
        fits = []
        for ridge in spectrum[-1] * 10.0 ** np.arange(-13, -1):
            precision = axes / (spectrum.clip(min=0) + ridge) @ axes.T
            weights = precision @ centred[:, ~seen]
            errors = np.mean((weights / precision.diagonal()[:, None]) ** 2, axis=0)
            fits.append(
                (errors.sum(), errors[counts[~seen]].sum(), (centred[:, seen] @ own + seen.sum()) @ weights)
            )
        _, error, guess = min(fits, key=lambda each: each[0])
        flat[index, ~seen] = middle[~seen] + sizes[~seen] * guess
        kept[index] = np.sqrt(error / max(counts.sum(), 1)) <= _TOLERABLE
    return np.where(absent[..., None], np.nan, flat.reshape(values.shape)), kept
