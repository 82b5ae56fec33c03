"""The emulator of a table of runs: a GPyTorch model, conditioned on them once."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import pandas as pd
from torch import Tensor

from dcto_torch.gp.model import BatchGP
from dcto_torch.gp.points import Points
from dcto_torch.gp.process import Process
from dcto_torch.gp.regression import Regression
from dcto_torch.gp.sparse import MOST_EXACT_RUNS, conditioned
from dcto_torch.models.emulator.form import Form
from dcto_torch.models.emulator.scatter import Variances
from dcto_torch.models.emulator.training import LeftOut, Replicates


@dataclass(frozen=True)
class GPEmulator:
    """A `SimulatorModel`. `gp` owns the hyperparameters, and holds the `runs` as its scaled training data.

    A target is NaN where its run lacks that output. A random simulator has a `scatter`, and then the
    training data are the averages of its `replicates`.
    """

    form: Form
    gp: BatchGP
    runs: pd.DataFrame
    scatter: Variances | None = None
    replicates: Replicates | None = None

    basis: ClassVar[None] = None
    variance_limits: ClassVar[None] = None

    @property
    def gp_emulator(self) -> "GPEmulator":
        return self

    @cached_property
    def regression(self) -> Regression:
        return conditioned(self.gp)

    @property
    def source(self) -> Process:
        return self.regression.process

    @property
    def run_count(self) -> int:
        return len(self.gp.data[0])

    @property
    def description(self) -> str:
        if self.replicates is None:
            return f"an emulator of {self.run_count:,} runs ({self.form})"
        runs = len(self.replicates.setting_of_run)
        return (
            f"an emulator of a random simulator's mean and scatter, from {runs:,} runs at "
            f"{self.run_count:,} settings ({self.form})"
        )

    @property
    def approximations(self) -> list[str]:
        runs, chosen = self.run_count, self._point_count
        note = f"The emulator takes in all {runs:,} runs through {chosen:,} inducing points (FITC)."
        return [note] * (runs > MOST_EXACT_RUNS)

    def footprint(self, points: int, covariance: bool = True) -> int:
        return len(self.gp.train_targets) * (
            self._point_count * points if covariance else self._point_count + points
        )

    def left_out(self) -> LeftOut:
        return LeftOut(self.runs, *self.by_run())

    def by_run(self) -> tuple[Tensor, Tensor, Tensor | None]:
        """Cross-validates in closed form, with the hyperparameters as fitted to all the runs."""
        errors, variances, runs = self.regression.errors, self.regression.variances, self.replicates
        if runs is None or self.scatter is None:
            return errors, variances, None
        # A whole setting is left out, and each of its runs is predicted.
        scatter, own = self.scatter.variance(Points.of(runs.settings)), runs.setting_of_run
        of_mean = (variances - scatter / runs.counts).clamp(min=0)
        return runs.about(runs.means - errors), (of_mean + scatter)[:, own], scatter[:, own]

    @property
    def _point_count(self) -> int:
        assert self.source.conditioning is not None
        return self.source.conditioning.points.count
