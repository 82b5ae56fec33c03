"""Checks the ranges of the inputs."""

import math

from dcto_torch.diagnostics.subject import CalibrationSubject
from dcto_torch.findings import Finding
from dcto_torch.problem.experiments import RunSpan
from dcto_torch.problem.specification import Specification

# The ratio of the ends of a plain range that calls for Log. Over three decades an even prior gives the lowest
# one under 1% of its mass. Two will do where the emulator has also chosen a logarithm, which is evidence too.
_WIDE, _WIDE_IF_LOGGED = 1e3, 1e2


def never_varied(subject: CalibrationSubject) -> list[Finding]:
    """Finds the constants and design variables that have one value in every run."""
    spec, findings = subject.spec, []
    for name in spec.calibration + spec.design:
        variable, runs = spec.variables[name], spec.simulated_at
        if (
            runs is not None
            and name not in spec.reading.held
            and runs[name].nunique() == 1
            and variable.levels != (runs[name].iloc[0],)
        ):
            lost = "no measurement can tell its value" if name in spec.calibration else "it cannot be chosen"
            message = (
                f"{name} is {_shown(spec, name, runs[name].iloc[0])} in every run, so the emulator does not "
                f"know what it does, and {lost}. What is reported for it was not learned. Add runs that vary "
                "it, or leave it out if it is known."
            )
            findings.append(Finding("not-identified", message))
    return findings


def _shown(spec: Specification, name: str, value: float) -> str:
    categories = spec.variables[name].categories
    return f"{value:.7g}" if categories is None else categories[int(value)]


def wide_ranges(subject: CalibrationSubject) -> list[Finding]:
    """Finds the ranges that span decades but are taken evenly."""
    spec, findings = subject.spec, []
    # A function is searched on every scale anyway, so there only a prior's range matters.
    for role in ("calibration",) if spec.runs is None else ("calibration", "design", "controls"):
        for variable in spec.select(list(spec.arguments[role])):
            name, low, high = variable.name, variable.low, variable.high
            is_plain = variable.distribution is None and variable.levels is None and not variable.is_log
            is_logged = not spec.scale_of(name).is_linear
            is_stated = not isinstance(spec.arguments[role][name], RunSpan | None)
            least = _WIDE_IF_LOGGED if is_logged else _WIDE if is_stated else math.inf
            if is_plain and name not in spec.axes and low > 0 and high >= least * low:
                what = "its prior" if role == "calibration" else "its settings"
                logged = " The emulator does better on its logarithm, and has taken that." * is_logged
                message = (
                    f"The range of {name} spans {math.log10(high / low):.0f} decades, and is taken evenly: "
                    f"nine tenths of {what} lie above {high / 10:.2g}.{logged} If every decade is as likely "
                    f"as the next, write Log({low:.3g}, {high:.3g})."
                )
                findings.append(Finding("wide-range", message))
    return findings
