"""All that a `Calibration` holds. Its charts, its report and the designs that rest on it work from this."""

from dataclasses import dataclass, field
from functools import cached_property

import pandas as pd

from dcto_torch.diagnostics.calibration import calibration_findings
from dcto_torch.diagnostics.cross_validation import CrossValidation, validate_measurements, validate_runs
from dcto_torch.findings import Finding
from dcto_torch.models.evidence import log_evidence
from dcto_torch.models.fit import Fit, PosteriorSample
from dcto_torch.studies.calibration.bias_wording import bias_in_words
from dcto_torch.studies.provenance import installed_versions


@dataclass(frozen=True)
class PosteriorRecord:
    """A loaded result has the `saved_findings` that it was given, whatever a later release would say."""

    fit: PosteriorSample
    versions: dict[str, str] = field(default_factory=installed_versions)
    saved_findings: list[Finding] | None = None

    @property
    def joint(self) -> PosteriorSample:
        """The sample of the whole posterior."""
        return self.fit

    @cached_property
    def log_evidence(self) -> float:
        return log_evidence(self.joint)

    def summary(self) -> pd.DataFrame:
        fit, summary = self.fit, self.fit.draws.summary()
        if fit.estimate is not None:
            summary["mean"] = [float(value) for value in fit.compiled.report(fit.central()).values()]
        return summary


@dataclass(frozen=True)
class CalibrationRecord(PosteriorRecord):
    """The record of one experiment."""

    fit: Fit

    @property
    def joint(self) -> PosteriorSample:
        return self.fit.joint

    @cached_property
    def findings(self) -> list[Finding]:
        return calibration_findings(self.fit) if self.saved_findings is None else self.saved_findings

    @cached_property
    def bias(self) -> list[str]:
        """What was learned of it, in words. Draws that are no posterior have nothing to say."""
        return [] if self.fit.caveat is not None else bias_in_words(self.fit)

    @cached_property
    def validation(self) -> CrossValidation:
        return CrossValidation(validate_runs(self.fit), validate_measurements(self.fit))

    def without_single_groups(self, summary: pd.DataFrame) -> pd.DataFrame:
        """Leaves out the rows of single groups, which would bury the rest."""
        spec = self.fit.spec
        return summary.drop(
            [f"{name}[{group}]" for name in spec.per_group for names in spec.nesting.names for group in names]
        )
