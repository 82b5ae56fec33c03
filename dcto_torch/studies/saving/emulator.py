"""A fitted emulator as plain data: its form, the raw parameters of its GPyTorch model, and any basis.

A focused one has its patches and gates instead.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from dcto_torch.gp.coverage import Interaction
from dcto_torch.gp.model import BatchGP
from dcto_torch.gp.modules import raw_parameters
from dcto_torch.gp.separable import RationalQuadratic, Separable
from dcto_torch.models.emulator.basis import Basis
from dcto_torch.models.emulator.basis_emulator import BasisEmulator
from dcto_torch.models.emulator.focused import Blend, FocusedEmulator, Gate
from dcto_torch.models.emulator.form import Form
from dcto_torch.models.emulator.levels import LevelRuns, LevelsEmulator, Step
from dcto_torch.models.emulator.patch import Patch
from dcto_torch.models.emulator.protocol import SimulatorModel
from dcto_torch.models.emulator.runs import GPEmulator
from dcto_torch.models.emulator.scatter import Correlations, Variances
from dcto_torch.models.emulator.stochastic import LOG_VARIANCE
from dcto_torch.models.emulator.training import Replicates, Snapshots, axis_columns, training_data
from dcto_torch.problem.mesh import Mesh
from dcto_torch.problem.specification import Specification
from dcto_torch.studies.saving.plain import as_array, as_arrays, as_tensor, as_tensors
from dcto_torch.studies.saving.supplies import Supplies

_BASIS_TENSORS = ("centre", "loadings", "leftover")
_LEVEL_TENSORS = ("loadings", "centres", "nuggets", "helps")
_SCATTER_TENSORS = ("centre", "width", "highest")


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
    if isinstance(simulator_model, GPEmulator):
        return _pack_gp(simulator_model)
    if isinstance(simulator_model, LevelsEmulator):
        return _pack_levels(simulator_model)
    if not isinstance(simulator_model, BasisEmulator):
        return None
    # The hyperparameters belong to this basis, and not to one that is computed again.
    inner, correlations = simulator_model.coefficients, simulator_model.correlations
    arrays = {name: getattr(simulator_model.basis, name) for name in _BASIS_TENSORS}
    if isinstance(inner, GPEmulator):
        arrays |= dict(zip(("inputs", "coefficients"), inner.gp.data, strict=True))
    mesh = [as_array(each.nodes) for each in simulator_model.basis.mesh.factors]
    return (pack_emulator(inner) or {}) | {
        "basis": as_arrays(arrays) | {"mesh": mesh},
        "correlations": correlations and as_arrays(vars(correlations)),
    }


def unpack_emulator(
    packed: dict[str, Any], spec: Specification, device: torch.device, supplies: Supplies
) -> SimulatorModel:
    assert spec.runs is not None
    if "patches" in packed:
        runs = Snapshots.of(spec, device)
        patches = [_unpack_patch(as_tensors(each, device), runs) for each in packed["patches"]]
        gates, limits = (
            [Gate(**as_tensors(each, device)) for each in packed["gates"]],
            packed["variance_limits"],
        )
        return FocusedEmulator(
            spec, Blend(patches, gates), None if limits is None else as_tensor(limits, device)
        )
    stored = dict(packed.get("basis", {}))
    mesh = Mesh.of_factors([as_tensor(each, device) for each in stored.pop("mesh", ())], bool(spec.series))
    arrays = as_tensors(stored, device)
    emulator: GPEmulator | LevelsEmulator
    if "steps" in packed:
        emulator = _unpack_levels(packed, spec, device, supplies)
    else:
        data = (
            (arrays.pop("inputs"), arrays.pop("coefficients")) if arrays else training_data(spec, device)[1:3]
        )
        form = _unpack_form(packed, spec)
        emulator = GPEmulator(form, _unpack_gp(packed, form.model(*data), supplies), spec.runs)
        emulator = _with_scatter(emulator, packed["scatter"], supplies) if packed["scatter"] else emulator
    if not arrays:
        return emulator
    correlations = packed["correlations"] and Correlations(**as_tensors(packed["correlations"], device))
    return BasisEmulator(spec, Basis(axis_columns(spec), mesh, **arrays), emulator, correlations)


def _pack_gp(emulator: GPEmulator) -> dict[str, Any]:
    return _pack_form(emulator.form, emulator.gp) | {"scatter": _pack_scatter(emulator)}


def _pack_form(form: Form, gp: BatchGP) -> dict[str, Any]:
    kernel, mean = (part if isinstance(part, str) else None for part in (form.kernel, form.mean))
    return {
        "kernel": kernel,
        "mean": mean,
        "power": form.power,
        "interactions": list(map(list, form.interactions)),
        "parameters": as_arrays(raw_parameters(gp)),
    }


def _unpack_form(packed: dict[str, Any], spec: Specification) -> Form:
    kernel, mean = (packed[name] or getattr(spec.emulator, name) for name in ("kernel", "mean"))
    interactions = tuple(Interaction(*each) for each in packed["interactions"])
    return Form(kernel, mean, packed["power"], spec.columns(spec.run_inputs), interactions)


def _pack_levels(emulator: LevelsEmulator) -> dict[str, Any]:
    return {
        "steps": [_pack_form(form, gp) | {"first": first} for form, gp, first in emulator.steps],
        "levels": as_arrays({name: getattr(emulator, name) for name in _LEVEL_TENSORS}),
        "runs": as_arrays(dict(zip(("inputs", "outputs", "levels", "places"), emulator.runs, strict=True))),
    }


def _unpack_levels(
    packed: dict[str, Any], spec: Specification, device: torch.device, supplies: Supplies
) -> LevelsEmulator:
    runs, arrays = LevelRuns(**as_tensors(packed["runs"], device)), as_tensors(packed["levels"], device)
    runs, steps = runs._replace(levels=runs.levels.long(), places=runs.places.long()), []
    for each in packed["steps"]:
        form = _unpack_form(each, spec)
        steps.append(
            Step(form, _unpack_gp(each, form.model(runs.inputs, runs.outputs), supplies), each["first"])
        )
    return LevelsEmulator(spec, tuple(steps), **arrays | {"helps": arrays["helps"] > 0}, runs=runs)


def _pack_scatter(emulator: GPEmulator) -> dict[str, Any] | None:
    if (scatter := emulator.scatter) is None or (runs := emulator.replicates) is None:
        return None
    arrays = {name: getattr(scatter, name) for name in _SCATTER_TENSORS} | vars(runs)
    arrays |= {"logs": scatter.gp.data[1], "of_logs": scatter.gp.variances, "of_means": emulator.gp.variances}
    return {"arrays": as_arrays(arrays), "parameters": as_arrays(raw_parameters(scatter.gp))}


def _with_scatter(emulator: GPEmulator, packed: dict[str, Any], supplies: Supplies) -> GPEmulator:
    """Returns the emulator of a random simulator, whose training data are the averages of its replicates."""
    arrays = as_tensors(packed["arrays"], emulator.gp.nugget.device)
    runs = Replicates(arrays["settings"], arrays["setting_of_run"].long(), arrays["values"])
    form = Form(str(LOG_VARIANCE.kernel), str(LOG_VARIANCE.mean), LOG_VARIANCE.power, emulator.form.inputs)
    logs = _unpack_gp(packed, form.model(runs.settings, arrays["logs"], arrays["of_logs"]), supplies)
    gp = emulator.gp.with_raw({}, runs.settings, runs.means, arrays["of_means"])
    return replace(
        emulator, gp=gp, scatter=Variances(logs, *map(arrays.__getitem__, _SCATTER_TENSORS)), replicates=runs
    )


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


def _unpack_patch(parts: dict[str, Tensor], runs: Snapshots) -> Patch:
    rows, centre, whitening, inflation = map(parts.pop, ("rows", "centre", "whitening", "inflation"))
    points, curves = (runs.settings[rows.long()] - centre) @ whitening, runs.values[:, rows.long()]
    return Patch(
        runs, rows.long(), centre, whitening, Separable(RationalQuadratic(**parts), points, curves, inflation)
    )
