"""Lists every check of a calibration, in the order of its findings.

To add a finding, write a function from a `CalibrationSubject` to a list of findings, and name it in a list.
"""

from collections.abc import Iterable, Mapping

from dcto_torch import clock
from dcto_torch.diagnostics import bias, constants, measurements, ranges
from dcto_torch.diagnostics.checks import Check, run_checks, unless
from dcto_torch.diagnostics.convergence import convergence_findings
from dcto_torch.diagnostics.disagreement import experiments_disagree
from dcto_torch.diagnostics.emulator import emulator_findings
from dcto_torch.diagnostics.emulator_share import run_findings, runs_cut_short
from dcto_torch.diagnostics.extrapolation import calibration_extrapolates
from dcto_torch.diagnostics.groups import group_findings
from dcto_torch.diagnostics.levels import level_findings
from dcto_torch.diagnostics.orthogonality import outputs_disagree
from dcto_torch.diagnostics.outliers import outlying_measurements
from dcto_torch.diagnostics.running_totals import running_totals
from dcto_torch.diagnostics.subject import CalibrationSubject, PosteriorSubject
from dcto_torch.findings import Finding
from dcto_torch.inference.draws import Draws
from dcto_torch.models.fit import Fit, PosteriorSample

_CALLED_SINGLY = (
    "The simulator is called for one set of constants at a time. One that takes arrays, as with "
    "Curve(vectorized=True), is often tens of times quicker; a slow one belongs in Expensive."
)


def not_converged(subject: PosteriorSubject) -> list[Finding]:
    """Finds that the sampler stopped short of the ESS or the R-hat that was asked for."""
    fit = subject.fit
    advice = "Raise max_draws, and look at the other findings: confounded parameters slow the sampler most."
    findings = convergence_findings(fit.draws, fit.settings.ess, fit.caveat, advice)
    if fit.caveat == clock.TIME and any(each.spec.is_called_singly for each, _ in fit.compiled.experiments):
        return [Finding(each.code, f"{each.message} {_CALLED_SINGLY}") for each in findings]
    return findings


def found_on_reading(subject: CalibrationSubject) -> list[Finding]:
    """Returns what was found when the problem's tables were read, such as dropped rows."""
    return list(subject.spec.findings)


def _nothing_is_measured(subject: CalibrationSubject) -> bool:
    return not subject.fit.compiled.measured


def _no_constant_is_learned(subject: CalibrationSubject) -> bool:
    return bias.misleads_throughout(subject.fit)


DATA_CHECKS: list[Check[CalibrationSubject]] = [
    found_on_reading,
    measurements.units_differ,
    outlying_measurements,
    running_totals,
    measurements.skewed_outputs,
    # The emulator is judged against the measurements' spread, which other units make meaningless.
    unless(measurements.units_differ, emulator_findings),
    level_findings,
    runs_cut_short,
    run_findings,
    calibration_extrapolates,
    ranges.never_varied,
    ranges.wide_ranges,
    group_findings,
    bias.simulator_misleads,
]
"""These judge one experiment's tables, ranges and simulator."""

CONSTANT_CHECKS: list[Check[PosteriorSubject]] = [
    constants.not_identified,
    constants.confounded,
    constants.on_bound,
]
"""These judge the posterior of the constants, whichever experiments share them."""

BIAS_CHECKS: list[Check[CalibrationSubject]] = [
    unless(_nothing_is_measured, check)
    for check in (bias.large_discrepancy, bias.low_coverage, outputs_disagree)
]
"""These judge how well one experiment's model fits its measurements."""

CHECKS: list[Check[CalibrationSubject]] = [
    not_converged,
    *DATA_CHECKS,
    *(unless(_no_constant_is_learned, check) for check in CONSTANT_CHECKS),
    *BIAS_CHECKS,
]

# Where the draws are not a posterior, any fault that the other checks showed would be theirs, not the
# model's.
_NEED_NO_POSTERIOR = (not_converged, found_on_reading, measurements.units_differ, runs_cut_short)


def calibration_findings(fit: Fit, checks: Iterable[Check[CalibrationSubject]] = CHECKS) -> list[Finding]:
    """Runs those of the `checks` that the fit's draws allow."""
    subject = CalibrationSubject(fit)
    return run_checks((c for c in checks if subject.has_posterior or c in _NEED_NO_POSTERIOR), subject)


def experiment_findings(part: Fit) -> list[Finding]:
    """Runs the checks of one experiment among several."""
    return calibration_findings(part, [*DATA_CHECKS, *BIAS_CHECKS])


def shared_findings(whole: PosteriorSample, alone: Mapping[str, Draws | None]) -> list[Finding]:
    """Runs the checks of what several experiments share.

    `alone` holds the draws that each gives by itself.
    """
    subject = PosteriorSubject(whole)
    if not subject.has_posterior:
        return not_converged(subject)
    return [
        *not_converged(subject),
        *experiments_disagree(whole, alone),
        *run_checks(CONSTANT_CHECKS, subject),
    ]
