"""Defines a finding: a reason not to rely on an answer."""

from collections.abc import Iterable
from dataclasses import dataclass

SEVERITIES = ERROR, WARNING, NOTE = "error", "warning", "note"

# For a finding that does not give its own. Any other code is a warning.
_SEVERITY_OF = dict.fromkeys(
    ("not-converged", "infeasible", "model-changed", "running-total", "poor-emulator", "units-differ"), ERROR
) | dict.fromkeys(
    (
        "rows-dropped",
        "repeated-measurements",
        "experiments-failed",
        "wide-range",
        "target-too-easy",
        "confounded",
        "no-failure-found",
        "nothing-to-gain",
    ),
    NOTE,
)


@dataclass(frozen=True)
class Finding:
    """One entry of a verdict.

    Args:
        code: it is stable, for programs.
        message: what was seen, why it matters and what to do.
        severity: an "error" means that the answer is likely to be wrong. A "warning" limits its use, and a
            "note" informs. By default it is the usual one of the code.

    Examples:
        >>> dt.Finding("not-converged", "The time ran out.").severity
        'error'
    """

    code: str
    message: str
    severity: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "severity", self.severity or _SEVERITY_OF.get(self.code, WARNING))

    def __str__(self) -> str:
        return f"[{self.code}] {self.message}"


def gravest_first(findings: Iterable[Finding]) -> list[Finding]:
    return sorted(findings, key=lambda finding: SEVERITIES.index(finding.severity))
