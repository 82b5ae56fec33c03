"""Converts a calibration to plain data and back.

It stores the parameters' values, which keep their meaning if a default prior changes.
"""

from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dcto_torch.active.focus.spending import Spending, WaveSummary
from dcto_torch.inference.parameters import count_of
from dcto_torch.models.compiler import compile_problem
from dcto_torch.models.emulator.choice import simulator_model_for
from dcto_torch.models.fit import Fit, Saved
from dcto_torch.problem.specification import Specification
from dcto_torch.studies.calibration.record import CalibrationRecord
from dcto_torch.studies.saving import reference
from dcto_torch.studies.saving.emulator import pack_emulator, unpack_emulator
from dcto_torch.studies.saving.plain import (
    as_array,
    as_arrays,
    as_tensor,
    as_tensors,
    pack_findings,
    unpack_findings,
)
from dcto_torch.studies.saving.problem import pack_problem, unpack_problem
from dcto_torch.studies.saving.sampling import pack_draws, pack_settings, unpack_draws, unpack_settings
from dcto_torch.studies.saving.supplies import Supplies


def pack(record: CalibrationRecord) -> dict[str, Any]:
    return {
        "problem": pack_problem(record.fit.spec),
        "fit": _pack_fit(record.fit),
        "findings": pack_findings(record.findings),
        "reference_predictions": reference.predictions(record.fit),
        "versions": record.versions,
    }


def unpack(packed: dict[str, Any], supplies: Supplies) -> CalibrationRecord:
    spec = unpack_problem(packed["problem"], supplies)
    with torch.no_grad():
        fit = _unpack_fit(packed["fit"], spec, supplies)
    changes = reference.check_predictions(fit, packed["reference_predictions"], supplies)
    return CalibrationRecord(fit, packed["versions"], [*changes, *unpack_findings(packed["findings"])])


def _pack_fit(fit: Fit) -> dict[str, Any]:
    estimate = None
    if fit.estimate is not None:
        estimate = {"values": as_arrays(fit.central()), "coordinates": as_array(fit.estimate)}
    return {
        "settings": pack_settings(fit.settings),
        "emulator": pack_emulator(fit.compiled.simulator_model),
        "values": as_arrays(fit.values),
        "coordinates": as_array(fit.coordinates),
        "chains": fit.chains,
        "sampler": fit.sampler,
        "doubt": fit.doubt,
        "sampled": fit.convergence is not None,
        "draws": pack_draws(fit.draws),
        "estimate": estimate,
        "spending": fit.spending and asdict(fit.spending),
    }


def _unpack_fit(packed: dict[str, Any], spec: Specification, supplies: Supplies) -> Fit:
    settings = unpack_settings(packed["settings"], supplies.device)
    where, estimate = settings.device, packed["estimate"]
    stored, spending = packed["emulator"], packed["spending"]
    simulator_model = (
        unpack_emulator(stored, spec, where, supplies) if stored else simulator_model_for(spec, where)
    )
    compiled = compile_problem(spec, simulator_model, where, full=settings.method == "full")
    values, draws = as_tensors(packed["values"], where), unpack_draws(packed["draws"])

    sizes = {name: len(group) for name, group in compiled.parameters.groups.items()}
    if supplies.used and sizes != {name: value.shape[-1] for name, value in values.items()}:
        raise supplies.other_form("has other hyperparameters, or priors on others,")

    def start(coordinates: np.ndarray) -> Tensor:
        """Returns the coordinates, or the priors' centre if they no longer fit. They only start a search."""
        shape = (*coordinates.shape[:-1], compiled.parameters.dimensions)
        return as_tensor(coordinates if coordinates.shape == shape else np.zeros(shape), where)

    if count_of(values) != len(packed["coordinates"]):
        raise ValueError("the draws differ in number")
    return Fit(
        compiled,
        settings,
        values,
        start(packed["coordinates"]),
        packed["chains"],
        convergence=draws.convergence if packed["sampled"] else None,
        estimate=estimate and start(estimate["coordinates"]),
        sampler=packed["sampler"],
        doubt=packed["doubt"],
        spending=spending and Spending(**spending | {"waves": [WaveSummary(**w) for w in spending["waves"]]}),
        saved=Saved(draws, estimate and as_tensors(estimate["values"], where)),
    )
