"""The result of `dcto`."""

import pandas as pd

from dcto_torch.findings import Finding
from dcto_torch.studies.calibration.result import Calibration
from dcto_torch.studies.design import wording
from dcto_torch.studies.design.brief import Brief
from dcto_torch.studies.draws import Draws, convergence_findings
from dcto_torch.studies.result import Result
from dcto_torch.studies.settings import Settings


class Design(Result):
    """The settings to build, and what to expect from them.

    Attributes:
        recommended: the design of least expected loss that keeps the limits.
        optimum: draws of where the true optimum lies. They gather as measurements arrive.
        expected: by output, its `goal`, the `mean` and 90% interval (`lower`, `upper`) of its average over
            the control settings at the recommended design, and the `probability` that the goal is met.
            For a limit, `worst` is the value at the worst setting that is not passed with its probability.
        calibration: the `Calibration` that the design rests on.
    """

    def __init__(
        self,
        calibration: Calibration,
        brief: Brief,
        settings: Settings,
        sampled: Draws,
        given: Draws,
        recommended: dict[str, float],
        optimum: pd.DataFrame,
        expected: pd.DataFrame,
        findings: list[Finding],
    ) -> None:
        self.calibration, self.recommended, self.optimum, self.expected = (
            calibration,
            recommended,
            optimum,
            expected,
        )
        # `given` holds the calibration draw that each of the `sampled` designs was drawn for.
        self._brief, self._settings, self._sampled, self._given = brief, settings, sampled, given
        self._findings = findings

    @property
    def seed(self) -> int:
        """The seed that repeats this result."""
        return self._settings.seed

    @property
    def draws(self) -> pd.DataFrame:
        """The DCTO posterior: each row is a design, beside the calibration draw that it was drawn for.

        Its width is set by the gap's variance as well as the data. `optimum` says where the best design is.
        """
        return self._sampled.frame().join(self._given.frame())

    def summary(self) -> pd.DataFrame:
        """By parameter: `mean sd q05 q50 q95 ess r_hat`. The rows of θ_c are the calibration's."""
        return pd.concat([self._sampled.summary(), self.calibration.summary().loc[list(self._given.names)]])

    def verdict(self) -> list[Finding]:
        advice = "Calibrate with a larger ess, or give the targets a larger variance with Gap(variance=...)."
        own = convergence_findings(self._sampled.summary(), self._settings.ess, advice)
        return [*own, *self._findings, *self.calibration.verdict()]

    def _answer(self) -> list[str]:
        problem = self.calibration.problem
        headline = [wording.recommendation(problem, self.recommended, self._findings)]
        if self._settings.method == "two-step":
            headline += [
                "The two-step method takes the calibration as certain, so its intervals are too narrow."
            ]
        elif all(finding.code != "infeasible" for finding in self._findings):
            headline += [wording.whereabouts(self.optimum)]
        edges = wording.edges(problem, self.recommended)
        return [" ".join(headline), *edges, *self.calibration._basis(), wording.key(problem, self._brief)]

    def _tables(self) -> list[pd.DataFrame]:
        # The design's own rows describe `draws`. Printed here, they would read as a second recommendation.
        return [self.expected.dropna(axis="columns", how="all"), self.summary().drop(list(self.recommended))]
