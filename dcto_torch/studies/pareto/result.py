"""The result of `pareto`."""

from typing import TYPE_CHECKING

import pandas as pd

from dcto_torch.findings import Finding
from dcto_torch.problem.goals import Limit, describe
from dcto_torch.studies.calibration.result import Calibration
from dcto_torch.studies.design.brief import Brief
from dcto_torch.studies.draws import in_words
from dcto_torch.studies.pareto.sweep import Sweep
from dcto_torch.studies.result import Result
from dcto_torch.studies.settings import Settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ParetoBands(Result):
    """What each level of one output allows of the others. Outputs are averages over the control settings.

    Attributes:
        table: a row for each level: `<swept output>_level`, the design to build, and each output's `_mean`,
            `_sd` and 90% interval (`_lower`, `_upper`) at that design.
        front: the same columns, without a design, for where the true front lies, on an even grid of levels
            from one of its ends to the other. `probability` is the chance that the level can be reached.
        front_draws: the undominated designs and their outputs, indexed by the `draw` of reality.
        calibration: the `Calibration` that the designs rest on.
    """

    def __init__(
        self,
        calibration: Calibration,
        brief: Brief,
        sweep: Sweep,
        settings: Settings,
        table: pd.DataFrame,
        front: pd.DataFrame,
        front_draws: pd.DataFrame,
        findings: list[Finding],
    ) -> None:
        self.calibration, self.table, self.front, self.front_draws = calibration, table, front, front_draws
        self._brief, self._sweep, self._settings, self._findings = brief, sweep, settings, findings

    @property
    def seed(self) -> int:
        """The seed that repeats this result."""
        return self._settings.seed

    def verdict(self) -> list[Finding]:
        return [*self._findings, *self.calibration.verdict()]

    def plot(self, kind: str | None = None) -> "Figure":
        """Each pushed output and each design variable against the swept output, with the front's band.

        A `kind` gives that plot of the calibration instead.
        """
        if kind is not None:
            return super().plot(kind)
        from dcto_torch.reporting.canvas import displayable
        from dcto_torch.reporting.pareto_plots import pareto_figure

        design = self.calibration.problem.design
        return displayable(pareto_figure(self.table, self.front, self._sweep.output, self._pushed(), design))

    def _pushed(self) -> list[str]:
        goals = self._sweep.others(self._brief).goals
        return [name for name, goal in goals if not isinstance(goal, Limit)]

    def _answer(self) -> list[str]:
        sweep, levels = self._sweep, self.front[self._sweep.column]
        wishes = [f"{name} {describe(goal)}" for name, goal in sweep.others(self._brief).goals]
        held = ("at", "at or below", "at or above")[sweep.sign]
        low, high = f"{levels.min():.4g}", f"{levels.max():.4g}"
        span = f"runs from {sweep.output} = {low} to {high}"
        if low == high:
            span = f"is a single point, at {sweep.output} = {low}: nothing is traded"
        sentence = f"With {sweep.output} held {held} each level, the goals are {in_words(wishes)}."
        return [f"{sentence} The whole front {span}.", *self.calibration._basis()]

    def _tables(self) -> list[pd.DataFrame]:
        outputs = [self._sweep.output, *self._pushed()]
        shown = [f"{name}_{part}" for name in outputs for part in ("mean", "lower", "upper")]
        columns = [self._sweep.column, *self.calibration.problem.design, *shown]
        return [self.table[columns]]
