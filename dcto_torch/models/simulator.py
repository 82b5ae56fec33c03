"""The simulator as a `Source`: a function called directly, or an emulator of its runs."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from dcto_torch.models.emulator import Emulation, EmulatorSettings, condition_on_runs
from dcto_torch.models.emulator_fit import fit_emulator
from dcto_torch.models.kernels import Points
from dcto_torch.models.process import Known, Source
from dcto_torch.models.series import SeriesEmulator, SeriesLayout, decompose
from dcto_torch.models.tensors import input_tensor, output_tensor
from dcto_torch.problem.problem import Problem


@dataclass(frozen=True)
class Emulated:
    """An emulator, with the scaled runs that it was conditioned on. For series these are the coefficients."""

    emulation: Emulation
    inputs: Tensor
    outputs: Tensor
    layout: SeriesLayout | None

    @property
    def source(self) -> Source:
        process = self.emulation.process
        return process if self.layout is None else SeriesEmulator(self.layout, process)


def emulate(
    problem: Problem,
    device: torch.device,
    settings: EmulatorSettings | None = None,
    tick: Callable[[], object] = lambda: None,
) -> Emulated | None:
    """The emulator of the problem's runs, if it has any. It is fitted unless `settings` are given."""
    if problem.runs is None:
        return None
    inputs = input_tensor(problem, problem.runs, problem._inputs, device)
    outputs, layout = output_tensor(problem, problem.runs, device), None
    if problem._series is not None:
        column = problem._inputs.index(problem._series)
        layout, inputs, outputs = decompose(inputs, outputs, column, problem._emulator.basis)
    settings = settings or fit_emulator(problem._emulator, inputs, outputs, tick)
    return Emulated(condition_on_runs(settings, inputs, outputs), inputs, outputs, layout)


def called_directly(problem: Problem, device: torch.device) -> Known:
    function = problem._simulator
    assert function is not None

    def standardised(points: Points) -> Tensor:
        return problem._output_scaling.scale(function(*points.blocks)).mT

    return Known(standardised, torch.zeros(len(problem.outputs), dtype=torch.float64, device=device))
