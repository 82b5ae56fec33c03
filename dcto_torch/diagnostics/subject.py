"""Defines what the checks of a calibration are given."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from dcto_torch.diagnostics.cross_validation import CrossValidation, validate_measurements, validate_runs
from dcto_torch.models.fit import Fit, PosteriorSample
from dcto_torch.problem.specification import Specification


@dataclass(frozen=True)
class PosteriorSubject:
    """Holds the draws of one experiment or of several, and computes once what several checks need."""

    fit: PosteriorSample

    @property
    def spec(self) -> Specification:
        return self.fit.spec

    @cached_property
    def summary(self) -> pd.DataFrame:
        return self.fit.draws.summary()

    @property
    def has_posterior(self) -> bool:
        """True unless the sampler was stopped before its search had reached the posterior."""
        return self.fit.caveat is None or self.summary["ess"].max() != 0


@dataclass(frozen=True)
class CalibrationSubject(PosteriorSubject):
    """Holds the fit of one experiment."""

    fit: Fit

    @cached_property
    def validation(self) -> CrossValidation:
        return CrossValidation(validate_runs(self.fit), validate_measurements(self.fit, refit=False))
