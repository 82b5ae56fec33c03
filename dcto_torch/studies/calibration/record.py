"""All that a `Calibration` holds. Its charts, its report and the designs that rest on it work from this."""

from dataclasses import dataclass, field
from functools import cached_property

import pandas as pd
import torch

from dcto_torch.diagnostics.calibration import calibration_findings
from dcto_torch.diagnostics.cross_validation import CrossValidation, validate_measurements, validate_runs
from dcto_torch.findings import Finding
from dcto_torch.models.best_fit import best_fit
from dcto_torch.models.evidence import log_evidence
from dcto_torch.models.fit import Fit, PosteriorSample
from dcto_torch.studies.calibration.bias_wording import bias_in_words
from dcto_torch.studies.provenance import installed_versions

# The share of a calibrated interval below which the best fit's is worth giving, even about the same value.
_NARROWER = 0.5


@dataclass(frozen=True)
class PosteriorRecord:
    """A loaded result has the `saved_findings` that it was given, whatever a later release would say."""

    fit: PosteriorSample
    versions: dict[str, str] = field(default_factory=installed_versions)
    saved_findings: list[Finding] | None = None

    @property
    def joint(self) -> PosteriorSample:
        """The sample of the whole posterior."""
        return self.fit

    @cached_property
    def log_evidence(self) -> float:
        return log_evidence(self.joint)

    @cached_property
    def best_fit(self) -> pd.DataFrame:
        """The summary of the constants that fit best over the measured settings."""
        return best_fit(self.fit).summary()

    @cached_property
    def best_fit_differs(self) -> bool:
        """True if the best fit tells a reader something that the calibrated constants do not."""
        fit, models = self.fit, [model for model, _ in self.fit.compiled.experiments if model.measured]
        if (
            fit.caveat is not None
            or not fit.spec.calibration
            or not any(m.biases or m.spec.has_memory for m in models)
        ):
            return False
        best, ours = self.best_fit, self.summary().loc[self.best_fit.index]
        is_narrower = best["q95"] - best["q05"] < _NARROWER * (ours["q95"] - ours["q05"])
        return bool((is_narrower | ~ours["q50"].between(best["q05"], best["q95"])).any())

    @property
    def log_likelihood(self) -> float:
        """That of the measurements at a MAP estimate, in physical units."""
        model, values = self.fit.compiled.unaveraged, self.fit.central()
        with torch.no_grad():
            terms = [float(block.log_likelihoods(values).sum()) for block in model.measured]
        return sum(terms) + model.log_unit_jacobian

    def summary(self) -> pd.DataFrame:
        fit, summary = self.fit, self.fit.draws.summary()
        if fit.estimate is not None:
            summary["mean"] = [float(value) for value in fit.compiled.report(fit.central()).values()]
        return summary


@dataclass(frozen=True)
class CalibrationRecord(PosteriorRecord):
    """The record of one experiment."""

    fit: Fit

    @property
    def joint(self) -> PosteriorSample:
        return self.fit.joint

    @cached_property
    def findings(self) -> list[Finding]:
        return calibration_findings(self.fit) if self.saved_findings is None else self.saved_findings

    @cached_property
    def bias(self) -> list[str]:
        """What was learned of it, in words. Draws that are no posterior have nothing to say."""
        return [] if self.fit.caveat is not None else bias_in_words(self.fit)

    @cached_property
    def validation(self) -> CrossValidation:
        return CrossValidation(validate_runs(self.fit), validate_measurements(self.fit))

    def without_single_groups(self, summary: pd.DataFrame) -> pd.DataFrame:
        """Leaves out the rows of single groups, which would bury the rest."""
        spec = self.fit.spec
        return summary.drop(
            [f"{name}[{group}]" for name in spec.per_group for names in spec.nesting.names for group in names]
        )
