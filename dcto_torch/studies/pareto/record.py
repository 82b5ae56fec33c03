"""Defines all that `ParetoBands` hold."""

from dataclasses import dataclass, field

import pandas as pd

from dcto_torch.active.planning.answers import Answer, of_predictions
from dcto_torch.active.planning.plans import Planner
from dcto_torch.design.pareto.sweep import Sweep
from dcto_torch.design.specification import DesignSpecification
from dcto_torch.findings import Finding
from dcto_torch.inference.settings import Settings
from dcto_torch.problem.goals import Limit
from dcto_torch.studies.calibration.record import CalibrationRecord
from dcto_torch.studies.provenance import installed_versions
from dcto_torch.tables import read_table


@dataclass(frozen=True)
class ParetoRecord:
    """Holds a sweep's results, for its wording, report and archive.

    `findings` are the sweep's own. `ParetoBands` describes the four tables.
    """

    calibration: CalibrationRecord
    design_spec: DesignSpecification
    sweep: Sweep
    settings: Settings
    table: pd.DataFrame
    front: pd.DataFrame
    front_draws: pd.DataFrame
    worst_settings: pd.DataFrame
    findings: list[Finding]
    versions: dict[str, str] = field(default_factory=installed_versions)

    def verdict(self) -> list[Finding]:
        return [*self.findings, *self.calibration.findings]

    def question(self, planner: Planner) -> Answer:
        """Returns the predictions for each level's design."""
        spec = self.calibration.fit.spec
        designs = spec.reading.complete(
            read_table(self.table[list(spec.design)].dropna(), "table"), spec.design
        )
        return of_predictions(planner.own, designs.merge(self.design_spec.settings(spec), how="cross"))

    def pushed(self) -> list[str]:
        goals = self.sweep.others(self.design_spec).goals
        return [name for name, goal in goals if not isinstance(goal, Limit)]
