"""All that a `Design` holds."""

from dataclasses import dataclass, field

import pandas as pd

from dcto_torch.findings import Finding
from dcto_torch.studies.calibration.record import CalibrationRecord
from dcto_torch.studies.design.specification import DesignSpecification
from dcto_torch.studies.draws import Draws, convergence_findings
from dcto_torch.studies.provenance import installed_versions
from dcto_torch.studies.settings import Settings


@dataclass(frozen=True)
class DesignRecord:
    """`given` holds the calibration draw that each of the `sampled` designs was drawn for.

    `findings` are the design's own. `Design` describes the three members that it shows, and `Yields` the
    `yields`.
    """

    calibration: CalibrationRecord
    design_spec: DesignSpecification
    settings: Settings
    sampled: Draws
    given: Draws
    recommended: dict[str, float]
    optimum: pd.DataFrame
    expected: pd.DataFrame
    yields: pd.DataFrame
    findings: list[Finding]
    sampler: str | None
    doubt: str | None
    versions: dict[str, str] = field(default_factory=installed_versions)

    def verdict(self) -> list[Finding]:
        advice = "Calibrate with a larger ess, or give the targets a larger variance with Gap(variance=...)."
        own = convergence_findings(self.sampled.summary(), self.settings.ess, self.doubt, advice)
        return list(dict.fromkeys([*own, *self.findings, *self.calibration.findings]))
