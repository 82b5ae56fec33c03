"""From what the user stated to the model that every later step works on."""

import torch

from dcto_torch.models.compiled import CompiledModel
from dcto_torch.models.emulator.protocol import SimulatorModel
from dcto_torch.problem.specification import Specification


def compile_problem(
    spec: Specification, simulator_model: SimulatorModel, device: torch.device, full: bool = False
) -> CompiledModel:
    """With `full`, the hyperparameters of an emulator are among the parameters."""
    return CompiledModel(spec, simulator_model, device, full)
