"""Chooses the model of the simulator that a problem calls for."""

import torch

from dcto_torch.imports import importing
from dcto_torch.models.emulator.basis_emulator import BasisEmulator
from dcto_torch.models.emulator.function import CalledDirectly
from dcto_torch.models.emulator.level_fitting import fit_levels
from dcto_torch.models.emulator.protocol import SimulatorModel
from dcto_torch.models.emulator.runs import GPEmulator
from dcto_torch.models.emulator.selection import fit_emulator
from dcto_torch.models.emulator.stochastic import fit_correlations, fit_random_emulator
from dcto_torch.models.emulator.training import Replicates, hidden_by, training_data
from dcto_torch.problem.curve import remembering
from dcto_torch.problem.specification import Specification


def simulator_model_for(spec: Specification, device: torch.device) -> SimulatorModel:
    """Wraps the problem's function or BoTorch model, or fits an emulator to its runs."""
    if spec.model is not None:
        with importing():
            from dcto_torch.models.emulator.given import GivenEmulator

        return GivenEmulator.of(spec, device)
    if spec.simulator is not None:
        return CalledDirectly(remembering(spec.simulator), spec.output_scaling, device)
    assert spec.runs is not None
    if spec.fidelity is not None:
        basis, levels = fit_levels(spec, device)
        return levels if basis is None else BasisEmulator(spec, basis, levels)
    basis, inputs, outputs, _ = training_data(spec, device)
    names, interactions = spec.columns(spec.run_inputs), hidden_by(spec, inputs, outputs)
    if not spec.is_stochastic:
        emulator = GPEmulator(*fit_emulator(spec.emulator, names, inputs, outputs, interactions), spec.runs)
        return emulator if basis is None else BasisEmulator(spec, basis, emulator)
    runs = Replicates.of(inputs, outputs)
    form, gp, variances = fit_random_emulator(spec.emulator, names, runs, interactions)
    emulator = GPEmulator(form, gp, spec.runs, variances, runs)
    return (
        emulator
        if basis is None
        else BasisEmulator(spec, basis, emulator, fit_correlations(runs, gp, variances))
    )
