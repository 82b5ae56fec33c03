"""The runs as an emulator's training data."""

import torch
from torch import Tensor

from dcto_torch.gp.algebra import add_diagonal
from dcto_torch.models.emulator.time_basis import TimeBasis, decompose
from dcto_torch.problem.specification import Specification

_MOST_NEIGHBOURS = 500


def training_data(spec: Specification, device: torch.device) -> tuple[TimeBasis | None, Tensor, Tensor]:
    """Any basis, the scaled inputs and the standardised outputs. For series, those are its coefficients."""
    assert spec.runs is not None
    inputs, outputs = spec.input_tensor(spec.runs, spec.inputs, device), spec.output_tensor(spec.runs, device)
    if spec.series is not None:
        return decompose(inputs, outputs, spec.column_of(spec.series), spec.emulator.basis)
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
