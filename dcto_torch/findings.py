"""Defines a finding: a reason not to rely on an answer."""

from collections.abc import Iterable
from dataclasses import dataclass

SEVERITIES = ERROR, WARNING, NOTE = "error", "warning", "note"

# Any other code is a warning.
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
    ),
    NOTE,
)


@dataclass(frozen=True)
class Finding:
    """One entry of a verdict.

    Args:
        code: it is stable, for programs.
        message: what was seen, why it matters and what to do.

    Examples:
        >>> dt.Finding("not-converged", "The time ran out.").severity
        'error'
    """

    code: str
    message: str

    @property
    def severity(self) -> str:
        """Says how grave the finding is.

        An "error" means: do not use this answer. A "warning" limits its use, and a "note" informs.
        """
        return _SEVERITY_OF.get(self.code, WARNING)

    def __str__(self) -> str:
        return f"[{self.code}] {self.message}"


def gravest_first(findings: Iterable[Finding]) -> list[Finding]:
    return sorted(findings, key=lambda finding: SEVERITIES.index(finding.severity))
