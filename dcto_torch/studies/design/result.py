"""Defines the result of `dcto`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from dcto_torch.findings import Finding
from dcto_torch.imports import importing
from dcto_torch.models.prediction import sites_in
from dcto_torch.studies import planning
from dcto_torch.studies.arviz_export import draws_to_arviz
from dcto_torch.studies.calibration.result import Calibration
from dcto_torch.studies.calibration.wording import sampled_by
from dcto_torch.studies.design import saving, wording
from dcto_torch.studies.design.record import DesignRecord
from dcto_torch.studies.result import Result
from dcto_torch.tables import TableLike, read_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from dcto_torch.studies.report import Report


class Design(Result):
    """The settings to build, and what to expect from them.

    Attributes:
        recommended: the design of least expected loss that keeps the limits.
        optimum: draws of where the true optimum lies. They gather as measurements arrive.
        expected: by output, its `goal`, the `mean` and 90% interval (`lower`, `upper`) of its average over
            the control settings at the recommended design, and the `probability` that the goal is met.
            For a limit, `worst` is the value at the worst setting that is not passed with its probability,
            `share` the expected share of single parts that keep it, and `share_lower` that share's 10%
            quantile.
        worst_settings: by limit, the control setting at which the design comes nearest to breaking it.
        calibration: the `Calibration` that the design rests on.

    Examples:
        >>> problem = dt.Problem(design={"d": (0, 2)}, outputs="y", simulator=lambda d: (d - 1) ** 2)
        >>> round(dt.dcto(problem, {"y": dt.Minimize()}, seed=0).recommended["d"], 2)
        1.0
    """

    def __init__(self, record: DesignRecord, calibration: Calibration | None = None) -> None:
        self._record, self.calibration = record, calibration or Calibration(record.calibration)
        self._reading, self.expected = record.calibration.fit.spec.reading, record.expected
        self.recommended, self.optimum = (
            self._reading.named(record.recommended),
            self._reading.named(record.optimum),
        )
        self.worst_settings = self._reading.named(record.worst_settings)

    @property
    def seed(self) -> int:
        """Returns the seed that repeats this result."""
        return self._record.settings.seed

    @property
    def sampler(self) -> str | None:
        """Names what moved the `draws`: "hmc", "smc", "jumps" if those sufficed, or a Pyro kernel."""
        return self._record.draws().sampler

    @property
    def draws(self) -> pd.DataFrame:
        """Returns the DCTO posterior: each row is a design, beside the calibration draw that it is for.

        Its width is set by the gap's variance as well as the data. `optimum` says where the best design is.
        With an emulator of many runs it is sampled when first asked for, and `verdict` judges it after that.
        """
        made = self._record.draws()
        return self._reading.named(made.sampled.frame()).join(made.given.frame())

    def summary(self) -> pd.DataFrame:
        """Returns a row for each parameter: `mean sd q05 q50 q95 ess r_hat`.

        Those of θ_c are the calibration's. A category has only the last two.
        """
        own = self._record.draws().sampled.summary()
        own.loc[own.index.isin(self._reading.categories), "mean":"q95"] = float("nan")
        return pd.concat([own, self._constants()])

    def verdict(self) -> list[Finding]:
        return self._record.verdict()

    def predict(
        self, table: TableLike | None = None, of: str = "reality", level: float = 0.9
    ) -> pd.DataFrame:
        """Predicts as `Calibration.predict` does, for a part built exactly to the recommended design.

        Args:
            table: settings of the controls, and perhaps a group. By default, those at which the goals apply.
            of: "reality", "simulator", "discrepancy" or "measurement".
            level: the probability between the lower and upper values.
        """
        spec = self._record.calibration.fit.spec
        if table is None:
            settings = self._record.settings_shown() if spec.controls else pd.DataFrame(index=[0])
        else:
            settings = sites_in(spec, read_table(table, "points"), of, spec.controls).reset_index(drop=True)
        settings = self._reading.named(settings)
        predicted = self.calibration.predict(settings.assign(**self.recommended), of, level)
        shown = pd.concat([settings, predicted], axis=1)
        if isinstance(table, pd.DataFrame) and len(table) == len(shown):
            shown.index = table.index
        shown.attrs = predicted.attrs
        return shown

    def next_steps(self, costs: Mapping[str, float], budget: float) -> pd.DataFrame:
        """Returns the steps that would settle the design most, as `Calibration.next_steps` does."""
        return planning.next_steps(self._record.calibration.fit, self._record.question, costs, budget)

    def plot(self, kind: str | None = None, by: str | None = None) -> "Figure":
        """Plots each goal's output along each design variable, or else one `kind` of `Calibration.plot`."""
        with importing():
            from dcto_torch.studies.design.chart import plot

        return self._marked(plot(self._record, "design" if kind is None else kind, by))

    def to_arviz(self) -> Any:
        """Returns the draws by chain: an `InferenceData` on ArviZ 0.x, and a `DataTree` on 1.x."""
        made = self._record.draws()
        return draws_to_arviz(self._record.calibration.fit.spec, [made.sampled, made.given], self.seed)

    def _constants(self) -> pd.DataFrame:
        return self.calibration.summary().loc[list(self._record.calibration.fit.compiled.calibration_labels)]

    def _report(self) -> "Report":
        with importing():
            from dcto_torch.studies.design.report import design_report

        return design_report(self._record)

    def _saved(self) -> tuple[str, dict[str, Any]]:
        return "design", saving.pack(self._record)

    def _answer(self) -> list[str]:
        record, fit = self._record, self._record.calibration.fit
        method = " ".join([*wording.basis_of(record), *sampled_by(fit), *wording.sampled_by(record)])
        return [*wording.answer(record), method, wording.key(fit.spec, record.design_spec)]

    def _tables(self) -> list[pd.DataFrame]:
        # The design's own rows describe `draws`. Printed here, they would read as a second recommendation.
        return [self._record.shown(), self._constants()]
