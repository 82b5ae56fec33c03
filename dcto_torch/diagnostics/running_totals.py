"""Finds measurements that are running totals, whose every error stays in all that follow.

It is a Bayes factor between two accounts of a curve that never falls. In both, its steps follow the
simulator's and a smooth bias. In one each step has an error of its own, and in the other each value has.
"""

import math
from functools import partial

import numpy as np
import pandas as pd
from scipy.linalg import null_space, orth
from scipy.ndimage import uniform_filter1d
from scipy.special import gammaln, log_ndtr, logsumexp

from dcto_torch.diagnostics.subject import CalibrationSubject
from dcto_torch.findings import Finding
from dcto_torch.models.fit import Fit
from dcto_torch.models.prediction import predict
from dcto_torch.problem.repeats import resolution

# Fewer steps leave next to nothing once the trend's four terms are taken out. The cost is cubic in the steps,
# and this many decide the matter.
_FEWEST_STEPS, _MOST_STEPS = 7, 200
# A step's usual size is the mean of so many about it, and at least this share of the mean of all. The floor
# keeps a run of zeros from claiming to have no error.
_NEIGHBOURS, _LEAST_STEP = 7, 0.01
# Totals of a few hundred a period are rougher than this. A curve that is smoother may have any fine shape.
_ROUGH = 0.1
# In steps of the gauge: the roughness that rounding alone gives a straight line.
_ROUNDING = 2
# Chance gives such odds on under 1% of rising curves with independent errors. Totals of 30 periods reach them
# in about three cases of four.
_ODDS = 30
# The variances that an error might have, from a hundredth of a step's size to ten times it.
_DECADES = 6
# The bias's lengthscale, as a share of the record, and its variances over the errors'. Half are next to none.
_LENGTHSCALE, _RATIOS = 0.35, 10.0 ** np.arange(-8, 7)


def running_totals(subject: CalibrationSubject) -> list[Finding]:
    """Finds the outputs that are running totals along the series, or along the only control.

    An output whose errors have a stated correlation is not judged.
    """
    fit, spec = subject.fit, subject.spec
    time = spec.series or (spec.controls[0] if len(spec.controls) == 1 else None)
    if spec.measurements is None or time is None:
        return []
    others, findings = [name for name in (*spec.sites, *spec.levels) if name != time], []
    for output, noise in zip(spec.outputs, spec.noise, strict=True):
        rows = (
            spec.measurements[spec.measurements[time] != spec.steady].dropna(subset=output).sort_values(time)
        )
        curves = [each for _, each in rows.groupby(others)] if others else [rows]
        curves = [each for each in curves if len(each) > _FEWEST_STEPS and each[time].is_unique]
        if noise.covariance is not None or not all(each[output].is_monotonic_increasing for each in curves):
            continue
        if sum(_log_odds(fit, each.head(_MOST_STEPS), time, output) for each in curves) > math.log(_ODDS):
            message = (
                f"{output} never falls as {time} grows, and each of its errors stays in every later value, "
                "so it looks like a running total. The model counts each error many times over, and its "
                "intervals are too narrow. Give the amount of each period instead, in the simulator too."
            ) + " Those are counts: state them so, with noise=Counts()." * (
                not noise.counts and bool((rows[output] % 1 == 0).all())
            )
            findings.append(Finding("running-total", message))
    return findings


def _log_odds(fit: Fit, curve: pd.DataFrame, time: str, output: str) -> float:
    simulated = predict(fit, curve, "simulator", 0.9)[f"{output}_mean"]
    return log_odds_of_a_total(*(each.to_numpy() for each in (curve[time], curve[output], simulated)))


def log_odds_of_a_total(times: np.ndarray, values: np.ndarray, simulated: np.ndarray) -> float:
    """Returns the log Bayes factor in favour of a running total, for `values` that never fall.

    Steps that are too few or too smooth give no evidence.
    """
    steps, lags = np.diff(values), np.diff(times)
    usual = uniform_filter1d(steps / lags, _NEIGHBOURS, mode="nearest").clip(min=0) * lags
    usual = usual + _LEAST_STEP * steps.mean()
    least = np.maximum(_ROUGH * usual[1:-1], _ROUNDING * resolution(values))
    if np.count_nonzero(steps) < _FEWEST_STEPS or np.median(np.abs(np.diff(steps, 2)) / least) <= 1:
        return 0.0
    # A sharp turn that the simulator has a period early or late is its bias, and no error of one step.
    own = np.pad(np.nan_to_num(np.diff(simulated)) / steps.mean(), 1, mode="edge")
    trend = orth(np.stack([lags / lags.mean(), own[:-2], own[1:-1], own[2:]], -1), 1e-6)
    evidence = partial(_log_evidence, steps, trend, lags, usual)
    # Errors may be of one size, or grow as those of counts do, or as shares.
    of_steps = [lags * (usual / lags) ** power for power in (0, 1, 2)]
    heights = np.abs(values) + _LEAST_STEP * steps[steps > 0].min()
    of_values = [heights**0, heights, heights**2, np.r_[usual[0], usual]]
    differences = np.diff(np.eye(len(values)), axis=0)
    against = [evidence(differences * each @ differences.T) for each in of_values]
    # A step of a total cannot be negative, so its Gaussian is cut off at zero.
    sds = [np.sqrt(np.mean((steps - usual) ** 2 / each) * each) for each in of_steps]
    cut = [log_ndtr(usual / each)[steps > 0].sum() for each in sds]
    in_favour = [evidence(np.diag(each)) - mass for each, mass in zip(of_steps, cut, strict=True)]
    if (values == values.round()).all():
        # Counts say how large their errors are. The size of any other is spread over `_DECADES`.
        in_favour.append(evidence(np.diag(usual), usual.mean()) - log_ndtr(usual**0.5)[steps > 0].sum())
    return float(logsumexp(in_favour, b=1 / len(in_favour)) - logsumexp(against, b=1 / len(against)))


def _log_evidence(
    steps: np.ndarray,
    trend: np.ndarray,
    lags: np.ndarray,
    usual: np.ndarray,
    errors: np.ndarray,
    variance: float | None = None,
) -> float:
    """Returns the restricted (REML) log evidence of the steps, for `errors` of that shape.

    The `trend`, and the errors' mean `variance` if it is unknown, are integrated out.
    """
    # The contrasts that no trend can move (Patterson and Thompson 1971), made independent.
    contrasts = null_space(trend.T).T
    factor = np.linalg.cholesky(contrasts @ errors @ contrasts.T / errors.diagonal().mean())
    whitener, places, terms = np.linalg.solve(factor, contrasts), np.cumsum(lags) / lags.sum(), []
    for shape in (lags / lags.mean(), usual / usual.mean()):
        smooth = np.outer(shape, shape) * np.exp(
            -(np.subtract.outer(places, places) ** 2) / (2 * _LENGTHSCALE**2)
        )
        sizes, axes = np.linalg.eigh(whitener @ smooth @ whitener.T)
        precisions = 1 / (1 + np.outer(_RATIOS, sizes.clip(min=0)))
        squares = (precisions @ (axes.T @ whitener @ steps) ** 2).clip(min=1e-300)
        half = len(sizes) / 2
        if variance is None:
            fit = gammaln(half) - half * np.log(squares / 2) - math.log(_DECADES * math.log(10))
        else:
            fit = -half * math.log(variance) - squares / 2 / variance
        terms.append(np.log(precisions).sum(1) / 2 + fit)
    return float(logsumexp(terms) - np.log(factor.diagonal()).sum())
