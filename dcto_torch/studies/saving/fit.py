"""A `Fit` as plain data. It stores values, which keep their meaning if a default prior changes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dcto_torch.inference.convergence import Convergence
from dcto_torch.models.emulator import EmulatorSettings, condition_on_runs
from dcto_torch.models.layout import Values, count_of
from dcto_torch.models.reality import Reality
from dcto_torch.models.series import SeriesLayout
from dcto_torch.models.simulator import Emulated, emulate
from dcto_torch.problem.problem import Problem
from dcto_torch.studies.calibration.fit import Fit
from dcto_torch.studies.draws import Draws
from dcto_torch.studies.saving.plain import as_array, as_tensor
from dcto_torch.studies.settings import Device, Settings, usable_device

_EMULATOR_WORDS, _EMULATOR_TENSORS = ("kernel", "mean", "power"), ("variance", "roughness", "nugget")
_BASIS_TENSORS = ("times", "centre", "loadings", "leftover")


@dataclass(frozen=True)
class RestoredFit(Fit):
    """A fit whose MAP estimate does not depend on what its coordinates mean today."""

    estimated: Values | None = None

    def central(self) -> Values:
        return super().central() if self.estimated is None else self.estimated


def pack_fit(fit: Fit) -> dict[str, Any]:
    estimate = None
    if fit.estimate is not None:
        estimate = {"values": _arrays(fit.central()), "coordinates": as_array(fit.estimate)}
    return {
        "settings": pack_settings(fit.settings),
        "emulator": fit.reality.emulated and pack_emulator(fit.reality.emulated),
        "values": _arrays(fit.values),
        "coordinates": as_array(fit.coordinates),
        "chains": fit.chains,
        "sampled": fit.convergence is not None,
        "draws": pack_draws(fit.draws),
        "estimate": estimate,
    }


def unpack_fit(packed: dict[str, Any], problem: Problem, device: Device) -> Fit:
    settings = unpack_settings(packed["settings"], device)
    where, estimate = settings.device, packed["estimate"]
    emulated = packed["emulator"] and unpack_emulator(packed["emulator"], problem, where)
    reality = Reality(problem, emulated, where, full=settings.method == "full")
    values, draws = _tensors(packed["values"], where), unpack_draws(packed["draws"])

    def start(coordinates: np.ndarray) -> Tensor:
        """Coordinates only start a later search, so the priors' centre will do if they no longer fit."""
        shape = (*coordinates.shape[:-1], reality.layout.dimensions)
        return as_tensor(coordinates if coordinates.shape == shape else np.zeros(shape), where)

    if count_of(values) != len(packed["coordinates"]):
        raise ValueError("the draws differ in number")
    fit = RestoredFit(
        reality,
        settings,
        values,
        start(packed["coordinates"]),
        packed["chains"],
        convergence=draws.convergence if packed["sampled"] else None,
        estimate=estimate and start(estimate["coordinates"]),
        estimated=estimate and _tensors(estimate["values"], where),
    )
    vars(fit)["draws"] = draws
    return fit


def pack_settings(settings: Settings) -> dict[str, Any]:
    return {
        "method": settings.method,
        "seed": settings.seed,
        "ess": settings.ess,
        "options": settings.options,
    }


def unpack_settings(packed: dict[str, Any], device: Device) -> Settings:
    return Settings(packed["method"], packed["seed"], packed["ess"], usable_device(device), packed["options"])


def pack_draws(draws: Draws) -> dict[str, Any]:
    diagnostics = {"ess": draws.convergence.ess, "r_hat": draws.convergence.r_hat}
    return {"names": list(draws.names), "values": draws.values, **diagnostics}


def unpack_draws(packed: dict[str, Any]) -> Draws:
    return Draws(tuple(packed["names"]), packed["values"], Convergence(packed["ess"], packed["r_hat"]))


def pack_emulator(emulated: Emulated) -> dict[str, Any]:
    settings, layout = emulated.emulation.settings, emulated.layout
    packed = {name: getattr(settings, name) for name in _EMULATOR_WORDS}
    packed |= {name: as_array(getattr(settings, name)) for name in _EMULATOR_TENSORS}
    if layout is not None:
        # The hyperparameters belong to this basis, and not to one that is computed again.
        packed["basis"] = {name: as_array(getattr(layout, name)) for name in _BASIS_TENSORS}
        packed["basis"] |= _arrays({"inputs": emulated.inputs, "coefficients": emulated.outputs})
    return packed


def unpack_emulator(packed: dict[str, Any], problem: Problem, device: torch.device) -> Emulated | None:
    tensors = _tensors({name: packed[name] for name in _EMULATOR_TENSORS}, device)
    settings = EmulatorSettings(packed["kernel"], packed["mean"], packed["power"], **tensors)
    if "basis" not in packed:
        return emulate(problem, device, settings)
    basis = _tensors(packed["basis"], device)
    inputs, outputs = basis.pop("inputs"), basis.pop("coefficients")
    layout = SeriesLayout(problem._inputs.index(str(problem._series)), **basis)
    return Emulated(condition_on_runs(settings, inputs, outputs), inputs, outputs, layout)


def _arrays(values: Values) -> dict[str, np.ndarray]:
    return {name: as_array(tensor) for name, tensor in values.items()}


def _tensors(arrays: dict[str, np.ndarray], device: torch.device) -> Values:
    return {name: as_tensor(array, device) for name, array in arrays.items()}
