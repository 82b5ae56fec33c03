"""Checks the simulator's bias, and how well the model fits the measurements."""

import math
from dataclasses import replace

import pandas as pd
import torch
from scipy.stats import norm
from torch import Tensor

from dcto_torch.diagnostics.cross_validation import covers_too_little
from dcto_torch.diagnostics.subject import CalibrationSubject
from dcto_torch.findings import NOTE, Finding
from dcto_torch.gp.points import Points
from dcto_torch.inference.parameters import Values
from dcto_torch.models.best_fit import best_fit_values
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
# Of the best fit, whose middle alone is needed here.
_BEST_FIT_DRAWS = 5


def thinned_measurements(fit: Fit, most: int) -> pd.DataFrame:
    """Returns up to `most` rows from all over the measurements."""
    assert fit.spec.measurements is not None
    return fit.spec.measurements.iloc[fit.spec.thinned_rows(most)]


def ignored_in(fit: Fit) -> dict[str, float]:
    """Returns the probability of ignoring the simulator, for each output where that is favoured."""
    return {name: chance for name, chance in fit.chances_of_ignoring.items() if chance > _MISLEADS}


def misleads_throughout(fit: Fit) -> bool:
    """True if no measured output is left to teach the constants."""
    ignored, spec = ignored_in(fit), fit.spec
    if not ignored or spec.measurements is None:
        return False
    return all(name in ignored for name in filter(spec.is_measured, spec.outputs))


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


def bias_sizes(fit: Fit) -> dict[str, float]:
    """Returns each measured output's root mean square bias, after any transform."""
    spec, sites = fit.spec, thinned_measurements(fit, _MOST_SITES_CHECKED)[list(fit.spec.sites)]
    with torch.no_grad():
        biases = torch.cat([means.mean(0) for _, means, _ in components(fit, sites, "discrepancy")], dim=-1)
    sizes = spec.output_scaling.unscale_difference(biases.square().mean(-1).sqrt())
    return {
        name: size for name, size in zip(spec.outputs, sizes.tolist(), strict=True) if spec.is_measured(name)
    }


def large_discrepancy(subject: CalibrationSubject) -> list[Finding]:
    """Finds the outputs whose bias is a large share of their spread, and says if the estimates need it."""
    fit, spec = subject.fit, subject.spec
    if not spec.biased:
        return []
    findings = []
    for output, size in bias_sizes(fit).items():
        if output not in ignored_in(fit) and size > _LARGE_DISCREPANCY * spec.spread(output):
            message = (
                f"At the measurements the simulator is off in {spec.modelled_name(output)} by {size:.2g} "
                f"(root mean square), {size / spec.spread(output):.0%} of the output's variation. "
                "Predictions correct for this bias near the measurements, and less and less away from them. "
                "Check the units, look for missing physics, and confirm a design by measuring it."
            )
            findings.append(Finding("large-discrepancy", message))
    if (unfit := _unfit_without_bias(fit)) is None:
        return findings
    if not findings:
        return [Finding("large-discrepancy", unfit, NOTE)]
    return [*findings[:-1], replace(findings[-1], message=f"{findings[-1].message} {unfit}")]


def _unfit_without_bias(fit: Fit) -> str | None:
    """Says so if the simulator alone fits much worse at the estimates than at its best-fitting constants.

    The constants are estimated to go with the bias, but users copy them into the simulator.
    """
    spec, central = fit.spec, fit.central()
    # With groups, the typical constants are not meant to fit any one of them.
    if not spec.calibration or ignored_in(fit) or spec.groups_differ:
        return None
    draws = best_fit_values(fit, count=_BEST_FIT_DRAWS)
    best = central | {
        name: draws[name].median(0, keepdim=True).values for name in fit.compiled.constant_groups
    }
    (ours, sizes), (least, _) = _misses(fit, central), _misses(fit, best)
    if not ours.norm() > _WORSE * least.norm() or (ours - least).max() < _NOTICEABLY:
        return None
    sds = fit.evenly(PREDICTION_DRAWS)["calibration"].std(0, correction=0)
    if (
        (best["calibration"] - central["calibration"]).abs() <= sds
    ).all() and ours.max() < _LARGE_DISCREPANCY:
        # Even an exact simulator fits a little worse at a posterior's mean, and the interval says so.
        return None
    k = int((ours - least).argmax())
    here, there = (
        spec.scale_of(spec.outputs[k]).unscale_difference(float(each[k] * sizes[k])) for each in (ours, least)
    )
    return (
        "The calibrated constants go with the bias, and are unfit to use without it. With them the simulator "
        f"alone misses the measurements of {spec.modelled_name(spec.outputs[k])} by {here:.3g} (root mean "
        f"square), and with the best fit by {there:.3g}. To run "
        "the simulator alone, use the constants of best_fit()."
    )


def _misses(fit: Fit, values: Values) -> tuple[Tensor, Tensor]:
    """Returns the simulator's root mean square miss of each output, over its measurements' sd; and that."""
    seen = fit.compiled.observations
    assert seen is not None
    is_plain = seen.observed if seen.shape is None else seen.observed & (seen.shape.sides == 0)
    measured = seen.values.masked_fill(~is_plain, math.nan)
    with torch.no_grad():
        simulated = fit.compiled.response(values).mean(Points.of(seen.sites))[0]
    misses = seen.row_residuals(simulated).masked_fill(~is_plain, math.nan).square().nanmean(-1).sqrt()
    sizes = (measured - measured.nanmean(-1, keepdim=True)).square().nanmean(-1).sqrt()
    return (misses / sizes).nan_to_num(0.0, 0.0), sizes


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
