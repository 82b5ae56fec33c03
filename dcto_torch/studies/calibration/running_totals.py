"""The finding that the measurements are running totals, whose every error stays in all that follow."""

import math

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.stats import norm

from dcto_torch.findings import Finding
from dcto_torch.problem.specification import Specification

_FEWEST_STEPS = 7
# Steps that scatter by less than this share of their size belong to a smooth curve.
_ROUGH = 0.1
# Counts scatter by the root of their mean, and rounding by far less.
_COUNTS = 0.67
_BY_CHANCE = 0.03


def running_totals(spec: Specification) -> list[Finding]:
    """The measurements must run along the series, or along the only control. Stated correlations stand."""
    time = spec.series or (spec.controls[0] if len(spec.controls) == 1 else None)
    if spec.measurements is None or time is None:
        return []
    others, findings = [name for name in (*spec.sites, spec.group) if name not in (time, None)], []
    for output, noise in zip(spec.outputs, spec.noise, strict=True):
        rows = spec.measurements.dropna(subset=output).sort_values(time)
        curves = [each for _, each in rows.groupby(others)] if others else [rows]
        curves = [each for each in curves if len(each) > _FEWEST_STEPS and each[time].is_unique]
        if noise.covariance is not None or not all(each[output].is_monotonic_increasing for each in curves):
            continue
        if 2 * sum(_accumulates(each[time].to_numpy(), each[output].to_numpy()) for each in curves) > len(
            curves
        ):
            message = (
                f"{output} never falls as {time} grows, though its steps are irregular, so it looks like a "
                "running total. Each error then stays in every later value. The model counts it many times "
                "over, and its intervals are too narrow. Give the amount of each period instead, in the "
                "simulator too."
            )
            findings.append(Finding("running-total", message))
    return findings


def _accumulates(times: np.ndarray, values: np.ndarray) -> bool:
    """Whether a curve that never falls is too rough to be a smooth one with independent errors."""
    steps, lags = np.diff(values), np.diff(times)
    if np.count_nonzero(steps) < _FEWEST_STEPS:
        return False
    # A smooth trend hardly moves a step from the mean rate of its two neighbours.
    rates = steps / lags
    usual = (uniform_filter1d(rates, 5, mode="nearest") * lags)[1:-1]
    misses = ((rates[1:-1] - (rates[2:] + rates[:-2]) / 2) * lags[1:-1])[usual > 0] / math.sqrt(1.5)
    usual = usual[usual > 0]
    if len(usual) < _FEWEST_STEPS - 2 or not misses.any():
        return False
    # The curvature of a smooth curve keeps its sign from step to step.
    if (np.sign(misses[1:]) == np.sign(misses[:-1])).mean() > 0.6:
        return False
    if (values == values.round()).all() and steps.max() > 2 and np.mean(misses**2 / usual) > _COUNTS**2:
        return True
    scatter = np.sqrt(uniform_filter1d(misses**2, 9, mode="reflect").clip(min=1e-300))
    if np.median(scatter / usual) < _ROUGH:
        return False
    # Independent errors of that size would have made it fall somewhere, or made each step undo the last.
    if norm.logcdf(usual / scatter).sum() < math.log(_BY_CHANCE):
        return True
    place = np.linspace(-1, 1, len(rates))
    trend = np.polynomial.Chebyshev.fit(place, np.sqrt(rates), min(len(rates) // 6, 6))(place)
    own = (np.sqrt(rates) - trend) / np.sqrt(
        uniform_filter1d((np.sqrt(rates) - trend) ** 2, 9).clip(min=1e-300)
    )
    return bool(-0.5 + 2.6 / math.sqrt(len(own)) < own[1:] @ own[:-1] / (own @ own) < 0.3)
