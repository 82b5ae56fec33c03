"""Lists every check of a probability of failure, beyond those of its calibration."""

import math
from dataclasses import dataclass

import pandas as pd

from dcto_torch.design.reliability.estimate import EMULATOR, Estimate
from dcto_torch.diagnostics.checks import Check
from dcto_torch.diagnostics.emulator_share import more_runs
from dcto_torch.diagnostics.extrapolation import beyond_measurements, beyond_runs
from dcto_torch.digits import chance, percent
from dcto_torch.findings import Finding
from dcto_torch.models.fit import Fit

# A mean of fewer functions than this says more of their chance than of the posterior.
_FEWEST_EFFECTIVE = 5
# As shares of the probability: an error that a reader would mind, and failed runs that are worth a word.
_ROUGH, _MISSING = 0.25, 0.01
# Of the variance. Twice the measurements remove at most half of the rest, and twice the runs most of this.
_DOMINANT = 1 / 3
# In the reliability index: about a fifth of a probability of one in a thousand.
_NOTICEABLE = 0.06


@dataclass(frozen=True)
class ReliabilitySubject:
    fit: Fit
    estimate: Estimate


def none_found(subject: ReliabilitySubject) -> list[Finding]:
    """Finds that the probability is only a bound."""
    message = (
        f"No part that fails was found, so {chance(subject.estimate.probability)} is an upper bound, and not "
        "an estimate. A search can miss a failure that nothing near it leads to. If some were expected, "
        "check the limits' sides and units."
    )
    return [] if subject.estimate.is_found else [Finding("no-failure-found", message)]


def imprecise(subject: ReliabilitySubject) -> list[Finding]:
    """Finds that the mean rests on a few functions, or on a few parts."""
    estimate = subject.estimate
    if estimate.effective < min(_FEWEST_EFFECTIVE, estimate.functions / 10):
        message = (
            f"Nearly all of the mean comes from about {estimate.effective:.0f} of the {estimate.functions:,} "
            "drawn functions, since failure is far likelier under those than under the rest. So the mean "
            "may be several times too low or too high. The interval holds. More measurements would narrow "
            "both."
        )
        return [Finding("rare-draws", message)]
    if (
        estimate.error**2 - 1 / estimate.effective + 1 / estimate.functions < _ROUGH**2
        or not estimate.is_found
    ):
        return []
    message = (
        f"The Monte Carlo error is {percent(estimate.error)} of the probability, since few of the "
        f"{estimate.parts:,} sampled parts fail. They fail in very many ways, or in a very narrow one. The "
        "interval allows for that error. A simulator that takes arrays is given more parts."
    )
    return [Finding("not-converged", message)]


def simulator_fails(subject: ReliabilitySubject) -> list[Finding]:
    """Finds that parts count as failures only because the simulator gave no number for them."""
    message = (
        f"For {percent(min(subject.estimate.missing, 1))} of the failures the simulator gives NaN, which "
        "counts as breaking every limit. If such parts cannot be real, give their inputs distributions that "
        "end before them."
    )
    return [Finding("simulator-failed", message)] * (subject.estimate.missing > _MISSING)


def emulator_dominates(subject: ReliabilitySubject) -> list[Finding]:
    """Finds that the emulator's error makes much of an interval that is not tight."""
    variances = subject.estimate.uncertainty
    if variances[EMULATOR] < max(_DOMINANT * sum(variances.values()), _NOTICEABLE**2):
        return []
    share = variances[EMULATOR] / math.fsum(variances.values())
    message = (
        f"The emulator's own error makes {percent(share)} of the uncertainty about the probability. The "
        f"interval allows for it. {more_runs(subject.fit)}"
    )
    return [Finding("emulator-dominates", message)]


def failure_extrapolates(subject: ReliabilitySubject) -> list[Finding]:
    """Finds that the likeliest failure lies outside the runs or the measurements."""
    if (point := subject.estimate.point) is None:
        return []
    spec, table, what = subject.fit.spec, pd.DataFrame([point]), "The likeliest failure lies"
    return beyond_runs(spec, table, what) + beyond_measurements(spec, table[list(spec.design)], what)


CHECKS: list[Check[ReliabilitySubject]] = [
    none_found,
    imprecise,
    simulator_fails,
    emulator_dominates,
    failure_extrapolates,
]
