"""The runs as an emulator's training data."""

from dataclasses import dataclass

import torch
from torch import Tensor

from dcto_torch.gp.algebra import add_diagonal
from dcto_torch.models.emulator.time_basis import TimeBasis, decompose
from dcto_torch.problem.specification import Specification

_MOST_NEIGHBOURS = 500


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
    def of(cls, spec: Specification, device: torch.device) -> "Curves":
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
        settings, run = inputs[:, others].unique(dim=0, return_inverse=True)
        times, step = inputs[:, column].unique(return_inverse=True)
        place, cells = run * len(times) + step, len(settings) * len(times)
        # Repeats of a run are averaged.
        totals = outputs.new_zeros(len(outputs), cells).index_add_(1, place, outputs)
        values = (totals / torch.bincount(place, minlength=cells)).reshape(len(outputs), len(settings), -1)
        return cls(settings, times, values, column, run, step)


def training_data(spec: Specification, device: torch.device) -> tuple[TimeBasis | None, Tensor, Tensor]:
    """Any basis, the scaled inputs and the standardised outputs. For series, those are its coefficients."""
    assert spec.runs is not None
    if spec.series is not None:
        runs = Curves.of(spec, device)
        basis, coefficients = decompose(
            runs.times, runs.values, spec.column_of(spec.series), spec.emulator.basis
        )
        return basis, runs.settings, coefficients
    inputs, outputs = spec.input_tensor(spec.runs, spec.inputs, device), spec.output_tensor(spec.runs, device)
    return None, inputs, torch.stack([_with_stand_ins(inputs, values) for values in outputs])


def unknown_cells(spec: Specification, device: torch.device) -> Tensor | None:
    """`outputs x runs`: where a run has no value. None if there is no such cell."""
    assert spec.runs is not None
    unknown = spec.output_tensor(spec.runs, device).isnan()
    return unknown if unknown.any() else None


def _with_stand_ins(inputs: Tensor, values: Tensor) -> Tensor:
    """Smooth guesses for the empty cells, which serve only to fit the hyperparameters."""
    if not (empty := values.isnan()).any():
        return values
    known = (~empty).nonzero()[:_MOST_NEIGHBOURS, 0]
    kernel = torch.exp(-torch.cdist(inputs, inputs[known]).square() * 2 / inputs.shape[-1])
    weights = torch.linalg.solve(add_diagonal(kernel[known], values.new_tensor(1e-6)), values[known])
    return (kernel @ weights).where(empty, values)
