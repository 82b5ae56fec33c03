"""The runs as an emulator's training data."""

from dataclasses import dataclass

import pandas as pd
import torch
from torch import Tensor

from dcto_torch.gp.coverage import Interaction, unseen_interactions
from dcto_torch.models.emulator.time_basis import TimeBasis, decompose
from dcto_torch.problem.replicates import seed_column
from dcto_torch.problem.specification import Specification


@dataclass(frozen=True)
class Curves:
    """The runs as `outputs x runs x times` standardised `values`, at scaled `settings` that lack the time.

    The `times` fill input `column`. Without a series there is one time, and no column.
    """

    settings: Tensor
    times: Tensor
    values: Tensor
    column: int | None
    run_of_row: Tensor
    step_of_row: Tensor

    @classmethod
    def of(cls, spec: Specification, device: torch.device, apart: bool = False) -> "Curves":
        """Collects the runs. Series at one setting are averaged, unless replicates are kept `apart`."""
        assert spec.runs is not None
        inputs, outputs = (
            spec.input_tensor(spec.runs, spec.inputs, device),
            spec.output_tensor(spec.runs, device),
        )
        if spec.series is None:
            rows = torch.arange(len(inputs), device=device)
            return cls(inputs, inputs.new_zeros(1), outputs.unsqueeze(-1), None, rows, torch.zeros_like(rows))
        column = spec.column_of(spec.series)
        others = [j for j in range(inputs.shape[-1]) if j != column]
        seeds = [seed_column(spec.inputs + spec.outputs)] * (apart and spec.is_stochastic)
        keys = torch.cat([inputs[:, others], inputs.new_tensor(spec.runs[seeds].to_numpy(float))], -1)
        settings, run = keys.unique(dim=0, return_inverse=True)
        settings = settings[:, : len(others)]
        times, step = inputs[:, column].unique(return_inverse=True)
        place, cells = run * len(times) + step, len(settings) * len(times)
        totals, counts = (
            outputs.new_zeros(len(outputs), cells).index_add_(1, place, each)
            for each in (outputs.nan_to_num(0.0), outputs.isfinite().to(outputs))
        )
        values = (totals / counts).reshape(len(outputs), len(settings), -1)
        return cls(settings, times, values, column, run, step)


@dataclass(frozen=True)
class Replicates:
    """Runs by their distinct `settings`. `values` is `outputs x runs`, with NaN where a run lacks one."""

    settings: Tensor
    setting_of_run: Tensor
    values: Tensor

    @classmethod
    def of(cls, inputs: Tensor, values: Tensor) -> "Replicates":
        settings, setting_of_run = inputs.unique(dim=0, return_inverse=True)
        return cls(settings, setting_of_run, values)

    def totals(self, by_run: Tensor) -> Tensor:
        zeros = by_run.new_zeros(len(by_run), len(self.settings))
        return zeros.index_add(1, self.setting_of_run, by_run.nan_to_num(0.0))

    @property
    def counts(self) -> Tensor:
        return self.totals(self.values.isfinite().to(self.values))

    @property
    def means(self) -> Tensor:
        return self.totals(self.values) / self.counts

    def about(self, centres: Tensor) -> Tensor:
        """Returns each run less the centre of its setting."""
        return self.values - centres[:, self.setting_of_run]


@dataclass(frozen=True)
class LeftOut:
    """Each row of `runs` predicted from the others: standardised errors and variances, `outputs x rows`.

    Of those variances, the `scatter` is a random simulator's own.
    """

    runs: pd.DataFrame
    errors: Tensor
    variances: Tensor
    scatter: Tensor | None = None


def training_data(spec: Specification, device: torch.device) -> tuple[TimeBasis | None, Tensor, Tensor]:
    """Returns any basis, the scaled inputs, and the standardised outputs or the basis's coefficients.

    Those are NaN where a run lacks that output.
    """
    assert spec.runs is not None
    if spec.series is not None:
        runs = Curves.of(spec, device, apart=True)
        basis, coefficients = decompose(
            runs.times, runs.values, spec.column_of(spec.series), spec.emulator.basis
        )
        return basis, runs.settings, coefficients
    return None, spec.input_tensor(spec.runs, spec.inputs, device), spec.output_tensor(spec.runs, device)


def hidden_by(spec: Specification, inputs: Tensor, outputs: Tensor) -> tuple[Interaction, ...]:
    """Finds the interactions that the runs of some output cannot show."""
    owners = spec.scaling_of(spec.timeless_inputs).owners
    found = {
        each[:2]: each
        for known in outputs.isfinite().unique(dim=0)
        for each in unseen_interactions(inputs[known].cpu().numpy(), owners)
    }
    return tuple(found.values())
