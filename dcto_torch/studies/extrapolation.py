"""The finding that an answer leans on a region with no data."""

import pandas as pd

from dcto_torch.findings import Finding
from dcto_torch.problem.problem import Problem
from dcto_torch.studies.draws import in_words


def beyond(points: pd.DataFrame, data: pd.DataFrame, margin: float) -> pd.DataFrame:
    """Which `points` lie outside the span of `data`, by more than `margin` of it and the usual gap between
    rows.
    """
    data = data[list(points.columns)]
    low, high = data.min(), data.max()
    slack = (high - low) * max(margin, min(2 / len(data), 0.15)) + 1e-9 * high.abs()
    return points.lt(low - slack) | points.gt(high + slack)


def beyond_runs(problem: Problem, points: pd.DataFrame, what: str) -> list[Finding]:
    """`points` has columns named for inputs, and `what` says what they are."""
    if problem.runs is None:
        return []
    outside = beyond(points, problem.runs, 0.05).any()
    if problem._series in points:
        # Past its times a series is held at its last value, with no added doubt, so there is no margin.
        first, last = problem.runs[problem._series].agg(["min", "max"])
        rounding = 1e-6 * (last - first)
        outside[problem._series] = (
            not points[problem._series].between(first - rounding, last + rounding).all()
        )
    if not outside.any():
        return []
    details = [
        f"{name} (reaching {_farthest(points[name], problem.runs[name]):.4g}, where the runs span "
        f"{problem.runs[name].min():.4g} to {problem.runs[name].max():.4g})"
        for name in outside.index[outside]
    ]
    message = (
        f"{what} outside the simulator's runs in {in_words(details)}. There the emulator is guessing, and "
        "its own error estimate may be too small. Add runs that cover it, or narrow the range."
    )
    return [Finding("extrapolation", message)]


def _farthest(points: pd.Series, data: pd.Series) -> float:
    return float(points.iloc[(points - (data.min() + data.max()) / 2).abs().argmax()])
