"""Defines all that a `Reliability` holds."""

from dataclasses import dataclass, field

import pandas as pd

from dcto_torch.active.planning.answers import Answer, of_failure
from dcto_torch.active.planning.plans import Planner
from dcto_torch.design.reliability.estimate import Estimate
from dcto_torch.design.reliability.failures import ROUGH, FailingParts
from dcto_torch.design.reliability.specification import ReliabilitySpecification
from dcto_torch.findings import Finding
from dcto_torch.inference.settings import Settings
from dcto_torch.studies.calibration.record import CalibrationRecord
from dcto_torch.studies.provenance import installed_versions


@dataclass(frozen=True)
class ReliabilityRecord:
    """Holds what was `asked` and the `estimate`, for the wording, chart, report and archive."""

    calibration: CalibrationRecord
    asked: ReliabilitySpecification
    settings: Settings
    estimate: Estimate
    findings: list[Finding]
    versions: dict[str, str] = field(default_factory=installed_versions)

    def verdict(self) -> list[Finding]:
        return list(dict.fromkeys([*self.findings, *self.calibration.findings]))

    def question(self, planner: Planner) -> Answer:
        """Returns the margin that the probability moves with."""
        failures = FailingParts.of(self.calibration.fit, self.asked, planner.generator, ROUGH)
        return of_failure(planner.outlook, planner.own, failures, planner.generator)

    def uncertainty(self) -> pd.Series:
        variances = pd.Series(self.estimate.uncertainty, name="share").rename_axis("source")
        return variances / (variances.sum() or 1.0)

    def sensitivity(self) -> pd.DataFrame:
        return pd.Series(self.estimate.shares, dtype=float).rename_axis("input").to_frame("share")
