"""All that `ParetoBands` hold."""

from dataclasses import dataclass, field

import pandas as pd

from dcto_torch.design.specification import DesignSpecification
from dcto_torch.digits import number
from dcto_torch.findings import Finding
from dcto_torch.inference.settings import Settings
from dcto_torch.problem.goals import Limit, describe
from dcto_torch.studies.calibration.record import CalibrationRecord
from dcto_torch.studies.calibration.wording import basis
from dcto_torch.studies.design.wording import worst_in_words
from dcto_torch.studies.pareto.sweep import Sweep
from dcto_torch.studies.provenance import installed_versions
from dcto_torch.words import in_words


@dataclass(frozen=True)
class ParetoRecord:
    """`findings` are the sweep's own. `ParetoBands` describes the four tables."""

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

    def pushed(self) -> list[str]:
        goals = self.sweep.others(self.design_spec).goals
        return [name for name, goal in goals if not isinstance(goal, Limit)]

    def answer(self) -> list[str]:
        sweep, levels = self.sweep, self.front[self.sweep.column]
        wanted = [f"{name} {describe(goal)}" for name, goal in sweep.others(self.design_spec).goals]
        held = ("at", "at or below", "at or above")[sweep.sign]
        low, high = number(levels.min(), levels.max()), number(levels.max(), levels.min())
        span = f"runs from {sweep.output} = {low} to {high}"
        if low == high:
            span = f"is a single point, at {sweep.output} = {low}: nothing is traded"
        sentence = f"With {sweep.output} held {held} each level, the goals are {in_words(wanted)}."
        worst = worst_in_words(self.calibration.fit.spec, self.design_spec, self.worst_settings)
        return [f"{sentence} The whole front {span}.", *worst, *basis(self.calibration.fit)]
