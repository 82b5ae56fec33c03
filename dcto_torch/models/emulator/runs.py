"""The emulator of a table of runs: a GPyTorch model, conditioned on them once."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import pandas as pd

from dcto_torch.gp.model import BatchGP
from dcto_torch.gp.process import Process
from dcto_torch.gp.regression import Regression, regress
from dcto_torch.gp.sparse import regress_through_inducing_points
from dcto_torch.models.emulator.form import Form
from dcto_torch.models.emulator.training import LeftOut

# An exact GP's variance costs the square of the runs at each point. Beyond this, FITC caps that cost.
MOST_EXACT_RUNS = 2_000


@dataclass(frozen=True)
class GPEmulator:
    """A `SimulatorModel`. `gp` owns the hyperparameters, and holds the `runs` as its scaled training data.

    A target is NaN where its run lacks that output.
    """

    form: Form
    gp: BatchGP
    runs: pd.DataFrame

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
        return f"an emulator of {self.run_count:,} runs ({self.form})"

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
        """Cross-validates in closed form, with the hyperparameters as fitted to all the runs."""
        return LeftOut(self.runs, self.regression.errors, self.regression.variances)

    @property
    def _point_count(self) -> int:
        assert self.source.conditioning is not None
        return self.source.conditioning.points.count


def conditioned(gp: BatchGP) -> Regression:
    """Conditions a GP on its training data: exactly, or by FITC if there are too many runs for that."""
    inputs, outputs = gp.data
    solve = regress if len(inputs) <= MOST_EXACT_RUNS else regress_through_inducing_points
    return solve(gp.prior(inputs.shape[-1]), inputs, outputs)
