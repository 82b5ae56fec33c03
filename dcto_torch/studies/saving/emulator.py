"""A fitted emulator as plain data: its form, the raw parameters of its GPyTorch model, and any basis.

A focused one has its patches and gates instead.
"""

from typing import Any

import torch
from torch import Tensor

from dcto_torch.gp.coverage import Interaction
from dcto_torch.gp.model import BatchGP
from dcto_torch.gp.modules import raw_parameters
from dcto_torch.gp.separable import RationalQuadratic, Separable
from dcto_torch.models.emulator.focused import Blend, FocusedEmulator, Gate
from dcto_torch.models.emulator.form import Form
from dcto_torch.models.emulator.patch import Patch
from dcto_torch.models.emulator.protocol import SimulatorModel
from dcto_torch.models.emulator.runs import GPEmulator
from dcto_torch.models.emulator.series import SeriesEmulator
from dcto_torch.models.emulator.time_basis import TimeBasis
from dcto_torch.models.emulator.training import Curves, training_data
from dcto_torch.problem.specification import Specification
from dcto_torch.studies.saving.plain import as_array, as_arrays, as_tensor, as_tensors
from dcto_torch.studies.saving.supplies import Supplies

_BASIS_TENSORS = ("times", "centre", "loadings", "leftover")


def pack_emulator(simulator_model: SimulatorModel | None) -> dict[str, Any] | None:
    """Returns None where nothing was fitted. A kernel or a mean of the user's own has no name."""
    if isinstance(simulator_model, FocusedEmulator):
        gates = [as_arrays(vars(gate)) for gate in simulator_model.source.gates]
        patches, limits = simulator_model.source.patches, simulator_model.variance_limits
        return {
            "patches": list(map(_pack_patch, patches)),
            "gates": gates,
            "variance_limits": None if limits is None else as_array(limits),
        }
    if simulator_model is None or (emulator := simulator_model.gp_emulator) is None:
        return None
    if simulator_model.basis is None:
        return _pack_gp(emulator)
    # The hyperparameters belong to this basis, and not to one that is computed again.
    basis = {name: getattr(simulator_model.basis, name) for name in _BASIS_TENSORS}
    basis |= dict(zip(("inputs", "coefficients"), emulator.gp.data, strict=True))
    return _pack_gp(emulator) | {"basis": as_arrays(basis)}


def unpack_emulator(
    packed: dict[str, Any], spec: Specification, device: torch.device, supplies: Supplies
) -> SimulatorModel:
    assert spec.runs is not None
    if "patches" in packed:
        runs = Curves.of(spec, device)
        patches = [_unpack_patch(as_tensors(each, device), runs) for each in packed["patches"]]
        gates, limits = (
            [Gate(**as_tensors(each, device)) for each in packed["gates"]],
            packed["variance_limits"],
        )
        return FocusedEmulator(
            spec, Blend(patches, gates), None if limits is None else as_tensor(limits, device)
        )
    kernel, mean = (packed[name] or getattr(spec.emulator, name) for name in ("kernel", "mean"))
    interactions = tuple(Interaction(*each) for each in packed["interactions"])
    form = Form(kernel, mean, packed["power"], spec.columns(spec.timeless_inputs), interactions)
    if spec.series is None:
        blank = form.model(*training_data(spec, device)[1:])
        return GPEmulator(form, _unpack_gp(packed, blank, supplies), spec.runs)
    basis = as_tensors(packed["basis"], device)
    gp = _unpack_gp(packed, form.model(basis.pop("inputs"), basis.pop("coefficients")), supplies)
    return SeriesEmulator(
        spec, TimeBasis(spec.column_of(spec.series), **basis), GPEmulator(form, gp, spec.runs)
    )


def _pack_gp(emulator: GPEmulator) -> dict[str, Any]:
    form = emulator.form
    kernel, mean = (part if isinstance(part, str) else None for part in (form.kernel, form.mean))
    return {
        "kernel": kernel,
        "mean": mean,
        "power": form.power,
        "interactions": list(map(list, form.interactions)),
        "parameters": as_arrays(raw_parameters(emulator.gp)),
    }


def _unpack_gp(packed: dict[str, Any], blank: BatchGP, supplies: Supplies) -> BatchGP:
    device = blank.nugget.device
    raw = as_tensors(packed["parameters"], device)
    if {name: each.shape for name, each in blank.named_parameters()} != {n: v.shape for n, v in raw.items()}:
        if not supplies.used:
            raise ValueError("the emulator's parameters do not suit its form")
        raise supplies.other_form("has other hyperparameters")
    return blank.with_raw(raw)


def _pack_patch(patch: Patch) -> dict[str, Any]:
    own = {"rows": patch.rows, "centre": patch.centre, "whitening": patch.whitening}
    return as_arrays(own | vars(patch.gp.correlation) | {"inflation": patch.gp.inflation})


def _unpack_patch(parts: dict[str, Tensor], runs: Curves) -> Patch:
    rows, centre, whitening, inflation = map(parts.pop, ("rows", "centre", "whitening", "inflation"))
    points, curves = (runs.settings[rows.long()] - centre) @ whitening, runs.values[:, rows.long()]
    return Patch(
        runs, rows.long(), centre, whitening, Separable(RationalQuadratic(**parts), points, curves, inflation)
    )
