"""The result of `calibrate`."""

import warnings
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd
import torch
from torch import Tensor

from dcto_torch.errors import require_choice
from dcto_torch.findings import Finding
from dcto_torch.models.discrepancy import discrepancy_process
from dcto_torch.models.process import Process
from dcto_torch.problem import checks
from dcto_torch.problem.data import complete_columns
from dcto_torch.problem.problem import Problem
from dcto_torch.problem.tables import TableLike, read_table
from dcto_torch.studies.calibration import prediction
from dcto_torch.studies.calibration.cross_validation import (
    CrossValidation,
    validate_measurements,
    validate_runs,
)
from dcto_torch.studies.calibration.fit import Fit
from dcto_torch.studies.calibration.sensitivity import sensitivity
from dcto_torch.studies.calibration.verdict import calibration_findings
from dcto_torch.studies.draws import in_words
from dcto_torch.studies.extrapolation import beyond_runs
from dcto_torch.studies.result import Result

if TYPE_CHECKING:
    from gpytorch.models import ExactGP

    from dcto_torch.models.botorch_model import CalibratedModel


class Calibration(Result):
    """What the measurements say of the calibration parameters, the simulator's bias and the noise."""

    def __init__(self, fit: Fit) -> None:
        self._fit = fit

    def __getstate__(self) -> dict[str, object]:
        """Without the BoTorch model, which cannot be pickled and is made again on first use."""
        return {name: value for name, value in vars(self).items() if name != "model"}

    @property
    def problem(self) -> Problem:
        return self._fit.problem

    @property
    def seed(self) -> int:
        """The seed that repeats this result."""
        return self._fit.settings.seed

    @property
    def draws(self) -> pd.DataFrame:
        """A column for each parameter, in physical units. For a MAP fit the rows are its refits."""
        return self._fit.draws.frame()

    @property
    def approximations(self) -> list[str]:
        """A sentence for each approximation that the size of the problem called for."""
        return self._fit.reality.approximations

    @cached_property
    def model(self) -> "CalibratedModel":
        """Reality as a BoTorch model over the controls, then the design variables, in physical units."""
        # BoTorch takes longer to import than a small calibration takes to run.
        with warnings.catch_warnings():
            from dcto_torch.models.botorch_model import CalibratedModel
        return CalibratedModel(self._fit.predictive)

    @property
    def emulator(self) -> "ExactGP | None":
        """The emulator as a GPyTorch exact GP with a batch of outputs; None for a simulator called directly.

        It takes controls, design and calibration inputs, scaled to the span of the runs, and gives outputs
        standardised over the runs.
        """
        emulated = self._fit.reality.emulated
        return emulated and _exact_gp(emulated.emulation.settings.prior(), emulated.inputs, emulated.outputs)

    @property
    def discrepancy(self) -> "ExactGP | None":
        """The prior of the bias as a GPyTorch exact GP, with a batch of hyperparameter draws by outputs.

        It works on the emulator's scale. For the bias given the measurements, use
        `predict(of="discrepancy")`.
        """
        if not self.problem._biased:
            return None
        return _exact_gp(discrepancy_process(self.problem._discrepancy, self._fit.predictive.values))

    @property
    def bounds(self) -> Tensor:
        """The `2 x d` ranges of the inputs of `model`."""
        ranges = [(v.low, v.high) for v in self.problem._select(self.problem._sites)]
        return (
            torch.tensor(ranges, dtype=torch.float64, device=self._fit.settings.device)
            .reshape(-1, 2)
            .T.contiguous()
        )

    def summary(self) -> pd.DataFrame:
        """By parameter: `mean sd q05 q50 q95 ess r_hat`. For a MAP fit, `mean` is the estimate."""
        summary = self._fit.draws.summary()
        if self._fit.estimate is not None:
            summary["mean"] = [
                float(value) for value in self._fit.reality.report(self._fit.central()).values()
            ]
        return summary

    def verdict(self) -> list[Finding]:
        return list(self._findings)

    def predict(
        self, table: TableLike | None = None, of: str = "reality", level: float = 0.9
    ) -> pd.DataFrame:
        """`<output>_mean`, `_sd`, `_lower` and `_upper` at each row of controls and design variables.

        Args:
            table: the settings. A problem with no controls and no design variables needs none.
            of: "reality"; its two parts, "simulator" and "discrepancy"; or "measurement", which adds the
                noise.
            level: the probability between the lower and upper values.

        A row that is an extrapolation gives a warning, and a finding in the frame's `attrs["findings"]`.
        """
        require_choice("of", of, prediction.KINDS)
        level, problem = checks.probability(level, "level"), self.problem
        if table is None and not problem._sites:
            predicted = prediction.predict(self._fit, pd.DataFrame(index=[0]), of, level)
            predicted.attrs["findings"] = []
            return predicted
        read = read_table(table, "points")
        noise = [n.column for n in problem._noise if of == "measurement" and n.column and read.has(n.column)]
        sites = complete_columns(read, list(dict.fromkeys([*problem._sites, *noise])), problem._series)
        predicted = prediction.predict(self._fit, sites, of, level)
        if isinstance(table, pd.DataFrame) and len(table) == len(predicted):
            predicted.index = table.index
        predicted.attrs["findings"] = beyond_runs(
            problem, sites[list(problem._sites)], "Some of the points lie"
        )
        for finding in predicted.attrs["findings"]:
            warnings.warn(str(finding), stacklevel=2)
        return predicted

    def cross_validate(self) -> CrossValidation:
        """Leave-one-out tables for the runs and the measurements, with their scores and any outlying runs."""
        return self._validation

    def sensitivity(self, level: float = 0.9) -> pd.DataFrame:
        """The simulator's `first`-order and `total` Sobol indices, with intervals, by output and input."""
        return sensitivity(self._fit, checks.probability(level, "level"))

    @cached_property
    def _findings(self) -> list[Finding]:
        return calibration_findings(self._fit)

    @cached_property
    def _validation(self) -> CrossValidation:
        return CrossValidation(validate_runs(self._fit), validate_measurements(self._fit))

    def _answer(self) -> list[str]:
        summary = self.summary()
        constants = [name for name in self.problem.calibration if name in summary.index]
        estimates = [
            f"{name} is {row['mean']:.4g} (90% interval {row['q05']:.4g} to {row['q95']:.4g})"
            for name, row in summary.loc[constants].iterrows()
        ]
        doubt = " Do not quote these before reading the findings below." * bool(self._findings)
        if self.problem._biased and self.problem.measurements is not None and not doubt:
            doubt = " Any bias that looks like a change in a constant is counted in its estimate."
        return [f"Calibrated: {in_words(estimates)}.{doubt}"] * bool(estimates) + self._basis()

    def _basis(self) -> list[str]:
        """What the answer rests on."""
        problem, emulated = self.problem, self._fit.reality.emulated
        source = "the simulator, called directly"
        if emulated is not None:
            form = emulated.emulation.settings
            source = f"an emulator of {len(emulated.inputs):,} runs ({form.kernel} kernel, {form.mean} mean)"
        if problem.measurements is not None:
            bias = "with" if problem._biased else "without"
            count = len(problem.measurements)
            sentence = (
                f"It rests on {count:,} measurement{'s' * (count > 1)} and {source}, {bias} a discrepancy."
            )
        elif problem._biased:
            sentence = f"It rests on {source}. With no measurements, the bias is known only by its prior."
        else:
            sentence = f"It rests on {source}. With no measurements, it takes the simulator on trust."
        return [" ".join([sentence, *self.approximations])]

    def _tables(self) -> list[pd.DataFrame]:
        return [self.summary()]


def _exact_gp(process: Process, *data: Tensor) -> "ExactGP":
    with warnings.catch_warnings():
        from dcto_torch.models.exact_gps import ExactProcess
    return ExactProcess(process, *data)
