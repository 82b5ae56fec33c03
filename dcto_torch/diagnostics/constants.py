"""Checks what the posterior says about the constants."""

import math
from typing import Any

import numpy as np
import pandas as pd
import torch

from dcto_torch.diagnostics.subject import PosteriorSubject
from dcto_torch.digits import within
from dcto_torch.findings import Finding
from dcto_torch.models.fit import PosteriorSample
from dcto_torch.models.parameters import tied_names
from dcto_torch.problem.specification import Specification
from dcto_torch.problem.variables import Variable
from dcto_torch.words import in_words

# A constant is not identified if its 90% interval is more than this share of its prior's: the measurements
# have then not even halved it.
_NOT_NARROWED = 0.5
# The share of a constant's rank variance that the others must explain. It is a variance inflation factor of
# 5, the usual mark of collinearity.
_CONFOUNDED = 0.8
# Constants that trade off are not worth a note if each interval is under this share of its prior's anyway.
_STILL_WIDE = 0.15


def not_identified(subject: PosteriorSubject) -> list[Finding]:
    """Finds the constants whose posterior is nearly as wide as their prior."""
    narrowing = _narrowing(subject)
    wide = narrowing[narrowing > _NOT_NARROWED]
    if wide.empty:
        return []
    shares = in_words(f"{name} ({min(ratio, 1):.0%})" for name, ratio in wide.items())
    cause = (
        "There are no measurements to learn from."
        if not subject.fit.compiled.measured
        else "The output hardly depends on it, or the bias or another constant can stand in for it."
    )
    message = (
        f"The 90% interval keeps much of the width that it had before the measurements for {shares}. "
        f"{cause} Predictions and designs "
        "allow for this, but do not quote the estimate as measured. To learn it, measure where it matters "
        "most: next_experiments(n) says where."
    )
    return [Finding("not-identified", message)]


def confounded(subject: PosteriorSubject) -> list[Finding]:
    """Finds the constants that trade off, by the variance inflation factors of their draws' ranks."""
    fit = subject.fit
    # Those with a joint prior or a constraint were meant to go together.
    names = [
        variable.name for variable in scalar_constants(fit.spec) if variable.name not in tied_names(fit.spec)
    ]
    ranks = fit.draws.frame()[names].rank()
    ranks = ranks.loc[:, ranks.std() > 0]
    if ranks.shape[1] < 2 or len(ranks) < 10 * ranks.shape[1]:
        return []
    precision = np.linalg.inv(ranks.corr() + 1e-9 * np.eye(ranks.shape[1]))
    tied = [
        name for name, p in zip(ranks.columns, np.diag(precision), strict=True) if 1 - 1 / p > _CONFOUNDED
    ]
    if len(tied) < 2 or _narrowing(subject)[tied].max() < _STILL_WIDE:
        return []
    message = (
        f"{in_words(tied)} trade off against each other: the measurements pin down a combination of them, "
        "not each one. Predictions are sound, but the separate estimates rest on the priors. Fix one at a "
        "known value, give it a tighter prior, or measure an output that tells them apart."
    )
    return [Finding("confounded", message)]


def on_bound(subject: PosteriorSubject) -> list[Finding]:
    """Finds the constants whose posterior is cut off by an end of their range."""
    narrowing = _narrowing(subject)
    # A posterior about as wide as its prior leans on one bound or the other by chance.
    learned = [v for v in scalar_constants(subject.spec) if narrowing.get(v.name, 1) <= _NOT_NARROWED]
    return [finding for variable in learned for finding in _on_bound(subject.fit, variable)]


def _on_bound(fit: PosteriorSample, variable: Variable) -> list[Finding]:
    """Tests both bounds of one constant.

    A posterior that a bound cuts off has its median within about one of its own widths of that bound.
    """
    if variable.joint is not None or variable.periodic is not None:
        return []
    first, median, last = _own_scale(variable, fit.draws.frame()[variable.name].quantile([0.16, 0.5, 0.84]))
    outer, width = (
        _own_scale(variable, _prior_quantiles(fit.spec, variable, 0.2, 0.8)),
        np.ptp(_own_scale(variable, [variable.low, variable.high])),
    )
    is_emulated = any(each.spec.simulated_at is not None for each, _ in fit.compiled.experiments)
    findings = []
    for side, bound, near in zip(
        ("lower", "upper"), variable.bounds, (median < outer[0], median > outer[1]), strict=True
    ):
        distance = abs(median - _own_scale(variable, bound))
        if near and (
            distance < 0.65 * (last - first) or (distance < 1e-3 * width and _pulled_to(fit, variable, bound))
        ):
            message = (
                f"{variable.name} piles up against its {side} bound, "
                f"{within(bound, variable.high - variable.low)}. The true value may lie beyond it, and then "
                "the interval is wrong and the other parameters make up for it. Widen the "
                f"range{', with runs to cover it' * is_emulated}, unless the "
                "bound is physical."
            )
            findings.append(Finding("on-bound", message))
    return findings


def _pulled_to(fit: PosteriorSample, variable: Variable, bound: float) -> bool:
    """True if the likelihood is about as high at the bound as at the estimate.

    On a wide range, an estimate can be near a bound without being held there.
    """
    values = fit.central()
    moved = values["calibration"].clone()
    names = [name for name in fit.spec.calibration if name not in fit.compiled.fields]
    place, end = names.index(variable.name), fit.spec.scale_of(variable.name).scale(bound)
    # Not quite all the way, since a simulator may fail on the bound itself.
    moved[:, place] += 0.99 * (end - moved[:, place])
    with torch.no_grad():
        here, there = (
            fit.compiled.unaveraged.log_likelihood(values | each) for each in ({}, {"calibration": moved})
        )
    return bool(there > here - 1)


def scalar_constants(spec: Specification) -> list[Variable]:
    """Returns the calibration parameters that are one number each, and are not held."""
    return [v for v in spec.select(spec.calibration) if v.varying is None and v.high > v.low]


def _prior_quantiles(spec: Specification, variable: Variable, *shares: float) -> list[float]:
    """Returns quantiles of the prior as its constraints leave it."""
    if variable.name in tied_names(spec) and variable.joint is None:
        return np.quantile(
            spec.sample(spec.calibration)[:, spec.calibration.index(variable.name)], shares
        ).tolist()
    return variable.prior.quantiles(torch.tensor(shares, dtype=torch.float64, device="cpu")).tolist()


def _own_scale(variable: Variable, values: Any) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(values) if variable.is_log else np.asarray(values)


def _narrowing(subject: PosteriorSubject) -> pd.Series:
    """Returns the width of each calibration parameter's 90% interval, as a share of its prior's.

    A varying one counts where it is narrowest.
    """
    fit, summary = subject.fit, subject.summary
    ratios: dict[str, float] = {}
    for label, name in fit.compiled.calibration_labels.items():
        variable = fit.spec.variables[name]
        prior = _prior_quantiles(fit.spec, variable, 0.05, 0.95)
        if prior[1] > prior[0] and not variable.is_held:
            widths = np.diff(_own_scale(variable, [summary.loc[label, ["q05", "q95"]].tolist(), prior]))[:, 0]
            ratios[name] = min(widths[0] / widths[1], ratios.get(name, math.inf))
    return pd.Series(ratios, dtype=float)
