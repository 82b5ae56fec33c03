"""Checks that the measurements suit the runs' units, and errors of one size."""

import pandas as pd
import torch

from dcto_torch.diagnostics.subject import CalibrationSubject
from dcto_torch.digits import span
from dcto_torch.findings import Finding
from dcto_torch.models.prediction import predict
from dcto_torch.problem.specification import Specification

# The median of a positive output, as a share of its standard deviation. A log-normal of sd 1.1 has this.
_SKEWED = 0.35
# Settings at which the intervals are looked at: enough for a tenth of them to be three.
_PROBE_SITES = 32
# The share of those at which an interval must pass zero. At fewer, only a corner of the ranges is affected.
_OFTEN_NEGATIVE = 0.1
# In spreads. An interval that passes zero by less is as good as one that ends there.
_BELOW_ZERO = 1e-3
# How many times larger or smaller than any run the measurements are, if their units differ. The usual slips
# are factors of 100 or 1,000, and a bias is seldom so large.
_OTHER_UNITS = 10


def units_differ(subject: CalibrationSubject) -> list[Finding]:
    """Finds the outputs that seem to be in other units in the measurements than in the runs."""
    return other_units(subject.spec)


def other_units(spec: Specification) -> list[Finding]:
    """Compares the sizes of the measurements and the runs, which needs no fit.

    A function is not judged, since a sample of its priors may miss much that it can give.
    """
    if spec.runs is None or spec.measurements is None or spec.expensive is not None:
        return []
    findings = []
    for name in spec.outputs:
        runs, measured = spec.runs[name].abs(), spec.measurements[name].abs()
        if (
            0 < _OTHER_UNITS * measured.max() < runs.min()
            or 0 < _OTHER_UNITS * runs.max() < measured.median()
        ):
            spans = [span(each[name].min(), each[name].max()) for each in (spec.measurements, spec.runs)]
            message = (
                f"{name} is {spans[0]} in the measurements, and {spans[1]} in the runs. Check that both are "
                "in the same units. A spreadsheet holds a cell that shows 54% as 0.54. If they are, no run "
                "comes near reality: widen the ranges, and run again."
            )
            findings.append(Finding("units-differ", message))
    return findings


def skewed_outputs(subject: CalibrationSubject) -> list[Finding]:
    """Finds positive outputs whose few large values set the errors allowed for their many small ones."""
    fit, spec = subject.fit, subject.spec
    simulated = _simulated(spec)
    known = pd.concat([simulated, spec.measurements])[list(spec.outputs)]
    names = [
        name
        for name in spec.outputs
        if spec.scale_of(name).is_linear
        and known[name].min() >= 0
        and 0 < simulated[name].median() < _SKEWED * simulated[name].std()
    ]
    if not names:
        return []
    sites = pd.DataFrame(spec.sample(spec.sites)[:_PROBE_SITES].numpy(), columns=list(spec.sites))
    # A bias can grow with the simulator, but a learned noise has one size.
    is_learned = all(noise.sd is None and noise.column is None for noise in spec.noise)
    of = "measurement" if is_learned and spec.measurements is not None else "reality"
    predicted, findings = predict(fit, sites, of, 0.9), []
    for name in names:
        if (
            share := (predicted[f"{name}_lower"] < -_BELOW_ZERO * spec.spread(name)).mean()
        ) >= _OFTEN_NEGATIVE:
            are_whole = spec.is_measured(name) and bool(
                (known[name].iloc[len(simulated) :].dropna() % 1 == 0).all()
            )
            remedy = (
                "Its measurements are counts: give Problem(noise=Counts())."
                if are_whole
                else 'Model its logarithm, with Problem(transform="log").'
                if known[name].min() > 0
                else 'It reaches zero, so model its square root, with Problem(transform="sqrt").'
            )
            message = (
                f"{name} is never negative, and half its simulated values are below "
                f"{simulated[name].median():.3g} while the largest is {simulated[name].max():.3g}. The model "
                f"allows errors of one size throughout, so its 90% interval passes zero at {share:.0%} of "
                f"the settings, and goals on small values cannot be judged. {remedy}"
            )
            findings.append(Finding("skewed-output", message))
    return findings


def _simulated(spec: Specification) -> pd.DataFrame:
    if spec.simulator is None:
        assert spec.runs is not None
        return spec.runs[list(spec.outputs)]
    with torch.no_grad():
        values = spec.simulator(spec.input_scaling.scale(spec.sample(spec.inputs)))
    return pd.DataFrame(values[values.isfinite().all(-1)].numpy(), columns=list(spec.outputs))
