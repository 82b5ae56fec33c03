"""Checks the simulator's bias, and how well the model fits the measurements."""

import math

import pandas as pd
import torch
from scipy.stats import norm

from dcto_torch.diagnostics.best_fit import best_fit
from dcto_torch.diagnostics.cross_validation import covers_too_little
from dcto_torch.diagnostics.subject import CalibrationSubject
from dcto_torch.findings import Finding
from dcto_torch.models.fit import PREDICTION_DRAWS, Fit
from dcto_torch.models.prediction import components
from dcto_torch.words import in_words

# The posterior probability of ignoring the simulator from which it is said to mislead: twice its prior's.
_MISLEADS = 2 / 3
# In spreads of the output. From about here the bias rivals the effects that the simulator is there to
# explain.
_LARGE_DISCREPANCY = 1 / 3
# A root mean square needs no more sites than this, and each costs a prediction for every draw.
_MOST_SITES_CHECKED = 100
# The constants are unfit alone if they miss by this many times what others do, and by this many more of the
# measurements' own standard deviation.
_WORSE, _NOTICEABLY = 1.5, 0.15


def thinned_measurements(fit: Fit, most: int) -> pd.DataFrame:
    """Returns evenly spaced rows of the measurements, `most` at most."""
    assert fit.spec.measurements is not None
    return fit.spec.measurements.iloc[:: math.ceil(len(fit.spec.measurements) / most)]


def ignored_in(fit: Fit) -> dict[str, float]:
    """Returns the probability of ignoring the simulator, for each output where that is favoured."""
    return {name: chance for name, chance in fit.chances_of_ignoring.items() if chance > _MISLEADS}


def misleads_throughout(fit: Fit) -> bool:
    """True if no measured output is left to teach the constants."""
    ignored, measured = ignored_in(fit), fit.spec.measurements
    if not ignored or measured is None:
        return False
    return all(name in ignored or measured[name].isna().all() for name in fit.spec.outputs)


def simulator_misleads(subject: CalibrationSubject) -> list[Finding]:
    """Finds the outputs whose measurements favour a model that ignores the simulator."""
    fit = subject.fit
    if not (ignored := ignored_in(fit)):
        return []
    listed = in_words(f"{name} (probability {min(share, 0.99):.0%})" for name, share in ignored.items())
    learned = "were not learned" if misleads_throughout(fit) else "rest on the other outputs"
    message = (
        f"The simulator explains next to nothing of {listed}, or gets its direction wrong. Predictions and "
        "designs allow for that, but hold only near the measurements."
        + f" The calibration parameters {learned}." * bool(fit.spec.calibration)
        + " Check the simulator's signs, units and inputs, and that its ranges hold the true constants."
    )
    return [Finding("simulator-misleads", message)]


def large_discrepancy(subject: CalibrationSubject) -> list[Finding]:
    """Finds the outputs whose bias at the measurements is a large share of their spread."""
    fit, spec = subject.fit, subject.spec
    if not spec.biased:
        return []
    findings = []
    sites = thinned_measurements(fit, _MOST_SITES_CHECKED)[list(spec.sites)]
    with torch.no_grad():
        biases = torch.cat([means.mean(0) for _, means, _ in components(fit, sites, "discrepancy")], dim=-1)
    for output, bias in zip(spec.outputs, biases, strict=True):
        if output in ignored_in(fit):
            continue
        if (size := float(bias.square().mean().sqrt())) > _LARGE_DISCREPANCY * spec.scaled_spread(output):
            physical = spec.scale_of(output).unscale_difference(size)
            message = (
                f"At the measurements the simulator is off in {spec.modelled_name(output)} by {physical:.3g} "
                f"(root mean square), {physical / spec.spread(output):.0%} of the output's spread. The "
                "correction holds near the measurements and fades away from them, and the calibration "
                "parameters may be absorbing part of it. Check the units, look for missing physics, and "
                "confirm a design by measuring it."
            )
            findings.append(Finding("large-discrepancy", message))
    return findings


def unfit_without_bias(subject: CalibrationSubject) -> list[Finding]:
    """Finds that the simulator alone fits much worse at the estimates than at its least-squares constants.

    The constants are estimated to go with the bias, but users copy them into the simulator.
    """
    fit, spec = subject.fit, subject.spec
    if not spec.biased or spec.orthogonal or ignored_in(fit):
        return []
    # The simulator alone must be a function of one free number for each constant.
    if fit.compiled.fields or spec.ties or spec.groups_differ:
        return []
    if (best := best_fit(fit, thinned_measurements(fit, 2 * _MOST_SITES_CHECKED))) is None:
        return []
    moves, ours, least, sizes = best
    if ours.norm() < _WORSE * least.norm() or (ours - least).max() < _NOTICEABLY:
        return []
    sds = fit.evenly(PREDICTION_DRAWS)["calibration"].std(0, correction=0)
    if (moves.abs() <= sds).all() and ours.max() < _LARGE_DISCREPANCY:
        # Even an exact simulator fits a little worse at a posterior's mean, and the interval says so.
        return []
    k = int((ours - least).argmax())
    here, there = (
        spec.scale_of(spec.outputs[k]).unscale_difference(float(each[k] * sizes[k])) for each in (ours, least)
    )
    message = (
        "The constants go with the discrepancy, and are unfit to use without it. At their estimates the "
        f"simulator alone misses the measurements of {spec.modelled_name(spec.outputs[k])} by {here:.3g} "
        f"(root mean square), where other values would miss by {there:.3g}. Predictions and designs made "
        "here are sound. For constants to put into the simulator, calibrate with "
        "Discrepancy(orthogonal=True)."
    )
    return [Finding("large-discrepancy", message)]


def low_coverage(subject: CalibrationSubject) -> list[Finding]:
    """Finds the outputs whose measurements too often fall outside their leave-one-out intervals."""
    findings = []
    for output, table in subject.validation.measurements.groupby("output", sort=False):
        coverage = float((table["z"].abs() < norm.ppf(0.95)).mean())
        if covers_too_little(coverage, len(table)):
            remedy = "" if subject.spec.bias_of(str(output)) else " turn the discrepancy on, or"
            message = (
                f"Only {coverage:.0%} of the measurements of {output} fall in their 90% leave-one-out "
                "intervals. They differ from the model by more than it allows, so every interval is too "
                f"narrow. To mend it,{remedy} raise noise_sd or leave it to be learned."
            )
            findings.append(Finding("large-discrepancy", message))
    return findings
