"""Defines the result of `pareto`."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from dcto_torch.findings import Finding
from dcto_torch.imports import importing
from dcto_torch.studies.arviz_export import draws_to_arviz
from dcto_torch.studies.calibration.result import Calibration
from dcto_torch.studies.calibration.wording import basis
from dcto_torch.studies.pareto import saving, wording
from dcto_torch.studies.pareto.record import ParetoRecord
from dcto_torch.studies.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from dcto_torch.studies.report import Report


class ParetoBands(Result):
    """What each level of one output allows of the others. Outputs are averages over the control settings.

    Attributes:
        table: a row for each level: `<swept output>_level`, the design to build, and each output's `_mean`,
            `_sd` and 90% interval (`_lower`, `_upper`) at that design.
        front: the same columns, without a design, for where the true front lies, on an even grid of levels
            from one of its ends to the other. `probability` is the chance that the level can be reached.
        front_draws: the undominated designs and their outputs, indexed by the `draw` of reality.
        worst_settings: by level and limit, the control setting at which that design comes nearest to breaking
            it.
        calibration: the `Calibration` that the designs rest on.

    Examples:
        >>> problem = dt.Problem(
        ...     design={"d": (0, 1)}, outputs=["cost", "sag"], simulator=lambda d: {"cost": d, "sag": 1 - d}
        ... )
        >>> bands = dt.pareto(problem, {"cost": dt.Minimize()}, {"sag": [0.5]}, seed=0)
        >>> bands.table["cost_mean"].round(2).tolist()
        [0.5]
    """

    def __init__(self, record: ParetoRecord, calibration: Calibration | None = None) -> None:
        self._record, self.calibration = record, calibration or Calibration(record.calibration)
        named = record.calibration.fit.spec.reading.named
        self.table, self.front, self.front_draws = (
            named(record.table),
            record.front,
            named(record.front_draws),
        )
        self.worst_settings = named(record.worst_settings)

    @property
    def seed(self) -> int:
        """Returns the seed that repeats this result."""
        return self._record.settings.seed

    def verdict(self) -> list[Finding]:
        return self._record.verdict()

    def plot(self, kind: str | None = None) -> "Figure":
        """Plots each pushed output and each design variable against the swept output, with the front's band.

        A `kind` gives that plot of the calibration instead.
        """
        if kind is not None:
            return self.calibration.plot(kind)
        with importing():
            from dcto_torch.reporting.canvas import displayable
            from dcto_torch.reporting.pareto_plots import pareto_figure

        record, design = self._record, self.calibration.problem.design
        return displayable(
            pareto_figure(self.table, self.front, record.sweep.output, record.pushed(), design)
        )

    def to_arviz(self) -> Any:
        """Returns the calibration's draws: an `InferenceData` on ArviZ 0.x, and a `DataTree` on 1.x."""
        fit = self._record.calibration.fit
        return draws_to_arviz(fit.spec, [fit.draws], self.seed)

    def _report(self) -> "Report":
        with importing():
            from dcto_torch.studies.pareto.report import pareto_report

        return pareto_report(self._record)

    def _saved(self) -> tuple[str, dict[str, Any]]:
        return "pareto", saving.pack(self._record)

    def _answer(self) -> list[str]:
        return [*wording.answer(self._record), *basis(self._record.calibration.fit)]

    def _tables(self) -> list[pd.DataFrame]:
        outputs = [self._record.sweep.output, *self._record.pushed()]
        shown = [f"{name}_{part}" for name in outputs for part in ("mean", "lower", "upper")]
        columns = [self._record.sweep.column, *self.calibration.problem.design, *shown]
        return [self.table[columns]]
