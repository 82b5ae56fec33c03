"""The reasons to doubt a calibration."""

import math
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.stats import norm

from dcto_torch import clock
from dcto_torch.diagnostics.bias import (
    large_discrepancy,
    misleads_throughout,
    simulator_misleads,
    unfit_alone,
)
from dcto_torch.diagnostics.convergence import convergence_findings
from dcto_torch.diagnostics.cross_validation import CrossValidation, validate_measurements, validate_runs
from dcto_torch.diagnostics.emulator import covers_too_little, emulator_findings
from dcto_torch.diagnostics.emulator_share import cut_short, run_findings
from dcto_torch.diagnostics.extrapolation import beyond_runs, controls_never_measured
from dcto_torch.diagnostics.groups import group_findings
from dcto_torch.diagnostics.measurements import other_units, outlying_measurements, skewed_outputs
from dcto_torch.diagnostics.orthogonality import orthogonality_findings
from dcto_torch.diagnostics.outliers import stray_measurements
from dcto_torch.diagnostics.running_totals import running_totals
from dcto_torch.digits import within
from dcto_torch.findings import Finding
from dcto_torch.models.fit import Fit
from dcto_torch.models.parameters import tied_names
from dcto_torch.models.posterior import log_likelihood
from dcto_torch.problem.specification import Specification
from dcto_torch.problem.variables import Variable
from dcto_torch.words import in_words

# The posterior's 90% interval, as a share of the prior's.
_NOT_NARROWED = 0.5
_STILL_WIDE = 0.15
# The share of a parameter's rank variance that the other parameters explain.
_CONFOUNDED = 0.8
# The ratio of the ends of a plain range that calls for Log; and if the emulator has chosen a logarithm.
_WIDE, _WIDE_IF_LOGGED = 1e3, 1e2
_CALLED_SINGLY = (
    "The simulator is called for one set of constants at a time. One that takes arrays, as with "
    "Curve(vectorized=True), is often tens of times quicker; a slow one belongs in Expensive."
)


def calibration_findings(fit: Fit) -> list[Finding]:
    advice = "Raise max_draws, and look at the other findings: confounded parameters slow the sampler most."
    summary = fit.draws.summary()
    first, units = convergence_findings(summary, fit.settings.ess, fit.doubt, advice), other_units(fit.spec)
    if fit.doubt == clock.TIME and fit.spec.is_called_singly:
        first = [Finding(each.code, f"{each.message} {_CALLED_SINGLY}") for each in first]
    first += [*fit.spec.findings, *units]
    if fit.doubt is not None and summary["ess"].max() == 0:
        # The draws are not a posterior, so any fault that they showed would be theirs and not the model's.
        return first + (cut_short(fit.spending) if fit.spending else [])
    validation = CrossValidation(validate_runs(fit), validate_measurements(fit, refit=False))
    far = stray_measurements(fit)
    return [
        *first,
        *far.values(),
        *outlying_measurements(fit.spec, validation.measurements.loc[lambda rows: ~rows["output"].isin(far)]),
        *running_totals(fit),
        *skewed_outputs(fit),
        # The emulator is judged against the measurements' spread, which other units make meaningless.
        *([] if units else emulator_findings(fit, validation)),
        *run_findings(fit),
        *_extrapolation(fit),
        *_never_varied(fit.spec),
        *_wide_ranges(fit.spec),
        *group_findings(fit),
        *simulator_misleads(fit),
        *([] if misleads_throughout(fit) else _of_constants(fit)),
        *large_discrepancy(fit),
        *unfit_alone(fit),
        *_misfit(fit, validation),
        *orthogonality_findings(fit),
    ]


def _of_constants(fit: Fit) -> list[Finding]:
    narrowing = _narrowing(fit)
    # A posterior about as wide as its prior leans on one bound or the other by chance.
    learned = [variable for variable in _constants(fit) if narrowing.get(variable.name, 1) <= _NOT_NARROWED]
    bounded = [finding for variable in learned for finding in _on_bound(fit, variable)]
    return [*_not_identified(fit, narrowing), *_confounded(fit, narrowing), *bounded]


def _constants(fit: Fit) -> list[Variable]:
    return [v for v in fit.spec.select(fit.spec.calibration) if v.varying is None and v.high > v.low]


def _prior_quantiles(spec: Specification, variable: Variable, *shares: float) -> list[float]:
    """Of the prior as its constraints leave it."""
    if variable.name in tied_names(spec) and variable.joint is None:
        return np.quantile(
            spec.sample(spec.calibration)[:, spec.calibration.index(variable.name)], shares
        ).tolist()
    return variable.prior.quantiles(torch.tensor(shares, dtype=torch.float64, device="cpu")).tolist()


def _own_scale(variable: Variable, values: Any) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(values) if variable.is_log else np.asarray(values)


def _narrowing(fit: Fit) -> pd.Series:
    """For each calibration parameter, its interval over its prior's.

    A varying one counts where it is narrowest.
    """
    summary = fit.draws.summary()
    ratios: dict[str, float] = {}
    for label, name in fit.compiled.calibration_labels.items():
        variable = fit.spec.variables[name]
        prior = _prior_quantiles(fit.spec, variable, 0.05, 0.95)
        if prior[1] > prior[0] and not variable.is_held:
            widths = np.diff(_own_scale(variable, [summary.loc[label, ["q05", "q95"]].tolist(), prior]))[:, 0]
            ratios[name] = min(widths[0] / widths[1], ratios.get(name, math.inf))
    return pd.Series(ratios, dtype=float)


def _never_varied(spec: Specification) -> list[Finding]:
    findings = []
    for name in spec.calibration + spec.design:
        variable, runs = spec.variables[name], spec.simulated_at
        if (
            runs is not None
            and not variable.is_held
            and runs[name].nunique() == 1
            and variable.levels != (runs[name].iloc[0],)
        ):
            lost = "no measurement can tell its value" if name in spec.calibration else "it cannot be chosen"
            message = (
                f"{name} is {_one(spec, name, runs[name].iloc[0])} in every run, so the emulator does not "
                f"know what it does, and {lost}. What is reported for it was not learned. Add runs that vary "
                "it, or leave it out if it is known."
            )
            findings.append(Finding("not-identified", message))
    return findings


def _one(spec: Specification, name: str, value: float) -> str:
    categories = spec.variables[name].categories
    return f"{value:.7g}" if categories is None else categories[int(value)]


def _wide_ranges(spec: Specification) -> list[Finding]:
    """A function is searched on every scale anyway, so there only a prior's range matters."""
    findings = []
    for role in ("calibration",) if spec.runs is None else ("calibration", "design", "controls"):
        for variable in spec.select(list(spec.arguments[role])):
            name, low, high = variable.name, variable.low, variable.high
            is_plain = variable.distribution is None and variable.levels is None and not variable.is_log
            is_logged, is_stated = not spec.scale_of(name).is_linear, spec.arguments[role][name] is not None
            least = _WIDE_IF_LOGGED if is_logged else _WIDE if is_stated else math.inf
            if is_plain and name != spec.series and low > 0 and high >= least * low:
                what = "its prior" if role == "calibration" else "its settings"
                logged = " The emulator does better on its logarithm, and has taken that." * is_logged
                message = (
                    f"The range of {name} spans {math.log10(high / low):.0f} decades, and is taken evenly: "
                    f"nine tenths of {what} lie above {high / 10:.2g}.{logged} If every decade is as likely "
                    f"as the next, write Log({low:.3g}, {high:.3g})."
                )
                findings.append(Finding("wide-range", message))
    return findings


def _not_identified(fit: Fit, narrowing: pd.Series) -> list[Finding]:
    wide = narrowing[narrowing > _NOT_NARROWED]
    if wide.empty:
        return []
    shares = in_words(f"{name} ({min(ratio, 1):.0%})" for name, ratio in wide.items())
    cause = (
        "There are no measurements to learn from."
        if fit.spec.measurements is None
        else "The output hardly depends on it, or the bias can stand in for it."
    )
    message = (
        f"The 90% interval keeps much of the prior's width for {shares}. {cause} Predictions and designs "
        "allow for this, but do not quote the estimate as measured. To learn it, measure where it matters "
        "most: sensitivity() shows what it moves."
    )
    return [Finding("not-identified", message)]


def _confounded(fit: Fit, narrowing: pd.Series) -> list[Finding]:
    # Those with a joint prior or a constraint were meant to go together.
    names = [variable.name for variable in _constants(fit) if variable.name not in tied_names(fit.spec)]
    ranks = fit.draws.frame()[names].rank()
    ranks = ranks.loc[:, ranks.std() > 0]
    if ranks.shape[1] < 2 or len(ranks) < 10 * ranks.shape[1]:
        return []
    precision = np.linalg.inv(ranks.corr() + 1e-9 * np.eye(ranks.shape[1]))
    tied = [
        name for name, p in zip(ranks.columns, np.diag(precision), strict=True) if 1 - 1 / p > _CONFOUNDED
    ]
    if len(tied) < 2 or narrowing[tied].max() < _STILL_WIDE:
        return []
    message = (
        f"{in_words(tied)} trade off against each other: the measurements pin down a combination of them, "
        "not each one. Predictions are sound, but the separate estimates rest on the priors. Fix one at a "
        "known value, give it a tighter prior, or measure an output that tells them apart."
    )
    return [Finding("confounded", message)]


def _on_bound(fit: Fit, variable: Variable) -> list[Finding]:
    """A posterior that a bound cuts off has its median within about one of its own widths of that bound."""
    if variable.joint is not None or variable.periodic is not None:
        return []
    first, median, last = _own_scale(variable, fit.draws.frame()[variable.name].quantile([0.16, 0.5, 0.84]))
    outer, width = (
        _own_scale(variable, _prior_quantiles(fit.spec, variable, 0.2, 0.8)),
        np.ptp(_own_scale(variable, [variable.low, variable.high])),
    )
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
                f"range{'' if fit.spec.simulated_at is None else ', with runs to cover it'}, unless the "
                "bound is physical."
            )
            findings.append(Finding("on-bound", message))
    return findings


def _pulled_to(fit: Fit, variable: Variable, bound: float) -> bool:
    """Whether the measurements like the bound as well as the estimate. On a wide range, much is near it."""
    values = fit.central()
    moved = values["calibration"].clone()
    names = [name for name in fit.spec.calibration if name not in fit.compiled.fields]
    place, end = names.index(variable.name), fit.spec.scale_of(variable.name).scale(bound)
    # Not quite all the way, since a simulator may fail on the bound itself.
    moved[:, place] += 0.99 * (end - moved[:, place])
    with torch.no_grad():
        here, there = (log_likelihood(fit.compiled, values | each) for each in ({}, {"calibration": moved}))
    return bool(there > here - 1)


def _extrapolation(fit: Fit) -> list[Finding]:
    spec, findings = fit.spec, []
    if spec.measurements is not None:
        findings += beyond_runs(spec, spec.measurements[list(spec.sites)], "The measurements lie")
        findings += controls_never_measured(spec)
    draws = fit.draws.frame()[[variable.name for variable in _constants(fit)]]
    for variable in (each for each in _constants(fit) if each.periodic is not None):
        draws[variable.name] = variable.low + (draws[variable.name] - variable.low) % (
            variable.high - variable.low
        )
    findings += beyond_runs(spec, draws.quantile([0.1, 0.9]), "Much of the posterior lies", jointly=False)
    if findings or draws.empty or spec.measurements is None:
        return findings
    # The draw nearest to the medians, since with several modes or a ridge the medians may belong to none.
    typical = draws.iloc[(draws.rank(pct=True) - 0.5).abs().max(axis=1).argmin()]
    at = spec.measurements[list(spec.sites)].assign(**typical)
    return beyond_runs(spec, at, "The measurements, at the estimated constants, lie")


def _misfit(fit: Fit, validation: CrossValidation) -> list[Finding]:
    findings = []
    for output, table in validation.measurements.groupby("output", sort=False):
        coverage = float((table["z"].abs() < norm.ppf(0.95)).mean())
        if covers_too_little(coverage, len(table)):
            remedy = "" if fit.spec.biased else " turn the discrepancy on, or"
            message = (
                f"Only {coverage:.0%} of the measurements of {output} fall in their 90% leave-one-out "
                "intervals. They differ from the model by more than it allows, so every interval is too "
                f"narrow. To mend it,{remedy} raise noise_sd or leave it to be learned."
            )
            findings.append(Finding("large-discrepancy", message))
    return findings
