"""The simulator as a `Source`: a function called directly, or an emulator of its runs."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from dcto_torch.gp.points import Points
from dcto_torch.gp.process import Known, Source
from dcto_torch.gp.regression import Emulation, EmulatorSettings, condition_on_runs
from dcto_torch.models.emulator.selection import fit_emulator
from dcto_torch.models.emulator.series import SeriesEmulator, TimeBasis, decompose
from dcto_torch.problem.specification import Specification


@dataclass(frozen=True)
class Emulated:
    """An emulator, with the scaled runs that it was conditioned on. For series these are the coefficients."""

    emulation: Emulation
    inputs: Tensor
    outputs: Tensor
    basis: TimeBasis | None

    @property
    def source(self) -> Source:
        process = self.emulation.process
        return process if self.basis is None else SeriesEmulator(self.basis, process)


def emulate(
    spec: Specification,
    device: torch.device,
    settings: EmulatorSettings | None = None,
    tick: Callable[[], object] = lambda: None,
) -> Emulated | None:
    """The emulator of the problem's runs, if it has any. It is fitted unless `settings` are given."""
    if spec.runs is None:
        return None
    inputs = spec.input_tensor(spec.runs, spec.inputs, device)
    outputs, basis = spec.output_tensor(spec.runs, device), None
    if spec.series is not None:
        column = spec.inputs.index(spec.series)
        basis, inputs, outputs = decompose(inputs, outputs, column, spec.emulator.basis)
    settings = settings or fit_emulator(spec.emulator, inputs, outputs, tick)
    return Emulated(condition_on_runs(settings, inputs, outputs), inputs, outputs, basis)


def called_directly(spec: Specification, device: torch.device) -> Known:
    function = spec.simulator
    assert function is not None

    def standardised(points: Points) -> Tensor:
        return spec.output_scaling.scale(function(*points.blocks)).mT

    return Known(standardised, torch.zeros(len(spec.outputs), dtype=torch.float64, device=device))
