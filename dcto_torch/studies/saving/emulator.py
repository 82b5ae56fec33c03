"""A fitted emulator as plain data."""

from typing import Any

import torch

from dcto_torch.gp.regression import EmulatorSettings, condition_on_runs
from dcto_torch.models.emulator.runs import Emulated, emulate
from dcto_torch.models.emulator.series import TimeBasis
from dcto_torch.problem.specification import Specification
from dcto_torch.studies.saving.plain import as_array, as_arrays, as_tensors

_EMULATOR_WORDS, _EMULATOR_TENSORS = ("kernel", "mean", "power"), ("variance", "roughness", "nugget")
_BASIS_TENSORS = ("times", "centre", "loadings", "leftover")


def pack_emulator(emulated: Emulated) -> dict[str, Any]:
    settings, basis = emulated.emulation.settings, emulated.basis
    packed = {name: getattr(settings, name) for name in _EMULATOR_WORDS}
    packed |= {name: as_array(getattr(settings, name)) for name in _EMULATOR_TENSORS}
    if basis is not None:
        # The hyperparameters belong to this basis, and not to one that is computed again.
        packed["basis"] = {name: as_array(getattr(basis, name)) for name in _BASIS_TENSORS}
        packed["basis"] |= as_arrays({"inputs": emulated.inputs, "coefficients": emulated.outputs})
    return packed


def unpack_emulator(packed: dict[str, Any], spec: Specification, device: torch.device) -> Emulated | None:
    tensors = as_tensors({name: packed[name] for name in _EMULATOR_TENSORS}, device)
    settings = EmulatorSettings(packed["kernel"], packed["mean"], packed["power"], **tensors)
    if "basis" not in packed:
        return emulate(spec, device, settings)
    stored = as_tensors(packed["basis"], device)
    inputs, outputs = stored.pop("inputs"), stored.pop("coefficients")
    basis = TimeBasis(spec.inputs.index(str(spec.series)), **stored)
    return Emulated(condition_on_runs(settings, inputs, outputs), inputs, outputs, basis)
