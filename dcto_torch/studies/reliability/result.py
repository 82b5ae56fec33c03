"""Defines the result of `reliability`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from dcto_torch.design.reliability.estimate import PROBABILITY
from dcto_torch.findings import Finding
from dcto_torch.imports import importing
from dcto_torch.studies import planning
from dcto_torch.studies.arviz_export import draws_to_arviz
from dcto_torch.studies.calibration.result import Calibration
from dcto_torch.studies.reliability import saving, wording
from dcto_torch.studies.reliability.record import ReliabilityRecord
from dcto_torch.studies.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from dcto_torch.studies.report import Report


class Reliability(Result):
    """The probability that a part in service breaks a limit, and how well that is known.

    Attributes:
        probability: its posterior mean. If no failure was found, it is an upper bound.
        failure_point: the inputs of the likeliest part that fails, or None if none was found.
        by_limit: each limit's own probability: its `mean`, and its 90% interval from `lower` to `upper`.
        uncertainty: the shares of the interval's variance that come from the "emulator", from what the
            "measurements" leave unknown, and from "Monte Carlo" error.
        calibration: the `Calibration` that it rests on.

    Examples:
        >>> problem = dt.Problem(controls={"load": (0, 10)}, outputs="y", simulator=lambda load: 2 * load)
        >>> risk = dt.reliability(problem, {"y": dt.Below(19)}, {"load": (0, 10)}, seed=0)
        >>> round(risk.probability, 3), round(risk.failure_point["load"], 2)
        (0.05, 9.5)
    """

    def __init__(self, record: ReliabilityRecord, calibration: Calibration | None = None) -> None:
        self._record, self.calibration = record, calibration or Calibration(record.calibration)
        estimate, reading = record.estimate, record.calibration.fit.spec.reading
        self.probability, self.by_limit = estimate.probability, estimate.by_limit
        self.failure_point = estimate.point and reading.named(estimate.point)
        self.uncertainty = record.uncertainty()

    @property
    def seed(self) -> int:
        """Returns the seed that repeats this result."""
        return self._record.settings.seed

    @property
    def draws(self) -> pd.DataFrame:
        """Returns a row for each function that reality may be: its `probability`, beside its constants."""
        return self._record.estimate.draws.frame()

    def summary(self) -> pd.DataFrame:
        """Returns the row `probability`, and then the calibration's constants: `mean sd q05 q50 q95`."""
        constants = self.calibration.summary().loc[
            list(self._record.calibration.fit.compiled.calibration_labels)
        ]
        return pd.concat([self._record.estimate.draws.summary().loc[[PROBABILITY]], constants])

    def sensitivity(self) -> pd.DataFrame:
        """Returns the `share` that each source of difference between parts has in failure, largest first."""
        return self._record.sensitivity()

    def verdict(self) -> list[Finding]:
        return self._record.verdict()

    def next_steps(self, costs: Mapping[str, float], budget: float) -> pd.DataFrame:
        """Returns the steps that would narrow the interval most, as `Calibration.next_steps` does."""
        return planning.next_steps(self._record.calibration.fit, self._record.question, costs, budget)

    def plot(self, kind: str | None = None, by: str | None = None) -> "Figure":
        """Plots each limit's tail and the inputs that matter, or else one `kind` of `Calibration.plot`."""
        with importing():
            from dcto_torch.studies.reliability.report import plot

        return self._marked(plot(self._record, "reliability" if kind is None else kind, by))

    def to_arviz(self) -> Any:
        """Returns the draws as one chain: an `InferenceData` on ArviZ 0.x, and a `DataTree` on 1.x."""
        return draws_to_arviz(self._record.calibration.fit.spec, [self._record.estimate.draws], self.seed)

    def _report(self) -> "Report":
        with importing():
            from dcto_torch.studies.reliability.report import reliability_report

        return reliability_report(self._record)

    def _saved(self) -> tuple[str, dict[str, Any]]:
        return "reliability", saving.pack(self._record)

    def _answer(self) -> list[str]:
        return [*wording.answer(self._record), wording.basis_of(self._record)]

    def _tables(self) -> list[pd.DataFrame]:
        tables = [self.summary().loc[:, "mean":"q95"], self.by_limit, self.sensitivity()]
        return [table for table in tables if len(table) > 1]
