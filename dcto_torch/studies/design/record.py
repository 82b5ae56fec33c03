"""Defines all that a `Design` holds."""

import math
from dataclasses import dataclass, field

import pandas as pd

from dcto_torch.active.planning.answers import Answer, of_design
from dcto_torch.active.planning.plans import Planner
from dcto_torch.design.sampling import DesignDraws, sample_later
from dcto_torch.design.specification import DesignSpecification
from dcto_torch.design.yields import sources
from dcto_torch.diagnostics.design import draws_not_converged
from dcto_torch.findings import Finding
from dcto_torch.inference.settings import Settings
from dcto_torch.problem.goals import Extreme
from dcto_torch.studies.calibration.record import CalibrationRecord
from dcto_torch.studies.provenance import installed_versions


@dataclass(frozen=True)
class DesignRecord:
    """Holds a design's results, for its wording, chart, report and archive.

    `made` holds the draws, unless they wait to be asked for. `fractions` is where they start. `findings` are
    the design's own. `Design` describes the four members that it shows, and `Yields` the `yields`.
    """

    calibration: CalibrationRecord
    design_spec: DesignSpecification
    settings: Settings
    made: DesignDraws | None
    fractions: list[float]
    recommended: dict[str, float]
    optimum: pd.DataFrame
    expected: pd.DataFrame
    yields: pd.DataFrame
    worst_settings: pd.DataFrame
    findings: list[Finding]
    versions: dict[str, str] = field(default_factory=installed_versions)

    def draws(self) -> DesignDraws:
        if (made := self.made) is None:
            made = sample_later(self.calibration.fit, self.design_spec, self.fractions, self.settings)
            object.__setattr__(self, "made", made)
        return made

    def settings_shown(self) -> pd.DataFrame:
        """Returns the settings at which the goals apply, with each limit's worst."""
        given = self.design_spec.settings(self.calibration.fit.spec)
        return pd.concat([given, self.worst_settings]).drop_duplicates(ignore_index=True)

    def shown(self) -> pd.DataFrame:
        """Returns `expected`, without the columns that would tell a reader nothing.

        Where parts are all alike, their share only repeats the probability. What is only pushed has no mark
        to meet, so the probability of coming near its optimum would read as a failure.
        """
        spec, table = self.calibration.fit.spec, self.expected.copy()
        table.loc[
            [name for name, goal in self.design_spec.goals if isinstance(goal, Extreme)], "probability"
        ] = math.nan
        table = table.dropna(axis="columns", how="all")
        differ = any(sources(spec, name) for name, _ in self.design_spec.limits)
        return table if differ else table.drop(columns=["share", "share_lower"], errors="ignore")

    def question(self, planner: Planner) -> Answer:
        """Returns what decides between the recommended design and those that may be the true optimum."""
        designs = pd.concat([pd.DataFrame([self.recommended]), self.optimum])
        return of_design(planner.outlook, planner.own, self.design_spec, designs)

    def verdict(self) -> list[Finding]:
        own = draws_not_converged(self.made, self.settings.ess)
        return list(dict.fromkeys([*own, *self.findings, *self.calibration.findings]))
