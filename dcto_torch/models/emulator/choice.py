"""The belief that a problem calls for."""

import torch

from dcto_torch.imports import importing
from dcto_torch.models.emulator.belief import Belief
from dcto_torch.models.emulator.function import CalledDirectly
from dcto_torch.models.emulator.runs import GPEmulator
from dcto_torch.models.emulator.selection import fit_emulator
from dcto_torch.models.emulator.series import SeriesEmulator
from dcto_torch.models.emulator.time_basis import decompose
from dcto_torch.problem.specification import Specification


def believe(spec: Specification, device: torch.device) -> Belief:
    """A table of runs has its emulator fitted now."""
    if spec.model is not None:
        with importing():
            from dcto_torch.models.emulator.given import GivenEmulator

        return GivenEmulator.of(spec, device)
    if spec.simulator is not None:
        return CalledDirectly(spec.simulator, spec.output_scaling, device)
    assert spec.runs is not None
    inputs, outputs = spec.input_tensor(spec.runs, spec.inputs, device), spec.output_tensor(spec.runs, device)
    if spec.series is None:
        return GPEmulator(*fit_emulator(spec.emulator, spec.inputs, inputs, outputs), spec.runs)
    basis, inputs, outputs = decompose(inputs, outputs, spec.inputs.index(spec.series), spec.emulator.basis)
    fitted = fit_emulator(spec.emulator, spec.timeless_inputs, inputs, outputs)
    return SeriesEmulator(spec, basis, GPEmulator(*fitted, spec.runs))
