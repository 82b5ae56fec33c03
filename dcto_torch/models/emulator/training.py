"""The runs as an emulator's training data."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from dcto_torch.gp.coverage import Interaction, unseen_interactions
from dcto_torch.models.emulator.basis import Basis, decompose
from dcto_torch.problem.mesh import Mesh
from dcto_torch.problem.replicates import seed_column
from dcto_torch.problem.specification import Specification


@dataclass(frozen=True)
class Snapshots:
    """The runs as `outputs x runs x nodes` standardised `values`, at scaled `settings` that lack the axes.

    The `mesh` is over those `columns` of the inputs. With no axes it has one node. `levels` holds each run's
    fidelity. Each row of the problem's runs is at one run and one node.
    """

    settings: Tensor
    levels: Tensor
    mesh: Mesh
    values: Tensor
    columns: tuple[int, ...]
    run_of_row: Tensor
    node_of_row: Tensor

    @classmethod
    def of(cls, spec: Specification, device: torch.device, apart: bool = False) -> "Snapshots":
        """Collects the runs. Series and fields at one setting are averaged, unless kept `apart`."""
        assert spec.runs is not None
        settings, columns = spec.input_tensor(spec.runs, spec.run_inputs, device), axis_columns(spec)
        levels = settings.new_tensor(
            spec.runs[list(spec.run_columns[len(spec.run_inputs) :])].to_numpy(float)
        )
        if not columns:
            rows, values = torch.arange(len(settings), device=device), spec.output_tensor(spec.runs, device)
            return cls(settings, levels.sum(-1).long(), Mesh(), values.unsqueeze(-1), (), rows, 0 * rows)
        seeds = [seed_column(spec.inputs + spec.outputs)] * (apart and spec.is_stochastic)
        keys = torch.cat(
            [settings, levels.sum(-1, True), settings.new_tensor(spec.runs[seeds].to_numpy(float))], -1
        )
        keys, run = keys.unique(dim=0, return_inverse=True)
        mesh, values, node = (_of_series if spec.fields is None else _of_fields)(spec, run, len(keys))
        count = settings.shape[-1]
        return cls(keys[:, :count], keys[:, count].long(), mesh, values, columns, run, node)


def axis_columns(spec: Specification) -> tuple[int, ...]:
    return tuple(map(spec.column_of, spec.axes))


def _of_series(spec: Specification, run: Tensor, runs: int) -> tuple[Mesh, Tensor, Tensor]:
    assert spec.runs is not None
    times, step = spec.input_tensor(spec.runs, spec.axes, run.device)[:, 0].unique(return_inverse=True)
    values = _averaged(spec.output_tensor(spec.runs, run.device), run * len(times) + step, runs * len(times))
    return Mesh.of_times(times), values.unflatten(1, (runs, -1)), step


def _of_fields(spec: Specification, run: Tensor, runs: int) -> tuple[Mesh, Tensor, Tensor]:
    assert spec.runs is not None and spec.fields is not None
    own, node = spec.fields.places(spec.runs.index)
    kept, first = np.unique(own, return_index=True)
    physical = torch.from_numpy(spec.fields.values)
    values = physical.new_empty((len(physical), runs, physical.shape[-1]), device=run.device)
    # A run at a time, so that a large mesh is never held more than twice.
    for number in range(runs):
        alike = physical[:, kept[(run[first] == number).cpu().numpy()]].to(run.device)
        values[:, number] = spec.output_scaling.scale(alike.movedim(0, -1)).nanmean(0).T
    mesh = spec.fields.mesh.mapped(lambda x, span: spec.scaling_of(spec.axes[span]).scale(x.to(run.device)))
    return mesh, values, run.new_tensor(node)


def _averaged(values: Tensor, places: Tensor, count: int) -> Tensor:
    """Averages along the second axis the `values` that have one of the `places`, and are not NaN."""
    totals, counts = (
        values.new_zeros(len(values), count, *values.shape[2:]).index_add_(1, places, each)
        for each in (values.nan_to_num(0.0), values.isfinite().to(values))
    )
    return totals.div_(counts)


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


class Training(NamedTuple):
    """Scaled `inputs`, and the standardised `outputs` or else the coefficients of a `basis`.

    Those are NaN where a run lacks that output. `levels` holds each run's fidelity.
    """

    basis: Basis | None
    inputs: Tensor
    outputs: Tensor
    levels: Tensor


def training_data(spec: Specification, device: torch.device, lowest: int = 0) -> Training:
    """Returns the runs as a GP takes them. Those below the `lowest` level are NaN."""
    runs = Snapshots.of(spec, device, apart=True)
    values = runs.values.masked_fill_((runs.levels < lowest).unsqueeze(-1), torch.nan)
    if not spec.axes:
        return Training(None, runs.settings, values[..., 0], runs.levels)
    basis, coefficients = decompose(
        runs.columns, runs.mesh, values, runs.levels, spec.emulator.basis, spec.measurements is not None
    )
    return Training(basis, runs.settings, coefficients, runs.levels)


def hidden_by(spec: Specification, inputs: Tensor, outputs: Tensor) -> tuple[Interaction, ...]:
    """Finds the interactions that the runs of some output cannot show."""
    owners = spec.scaling_of(spec.run_inputs).owners
    found = {
        each[:2]: each
        for known in outputs.isfinite().unique(dim=0)
        for each in unseen_interactions(inputs[known].cpu().numpy(), owners)
    }
    return tuple(found.values())
