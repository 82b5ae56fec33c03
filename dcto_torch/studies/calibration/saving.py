"""Converts a calibration to plain data and back.

It stores the parameters' values, which keep their meaning if a default prior changes.
"""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dcto_torch.active.focus.spending import Spending, WaveSummary
from dcto_torch.findings import Finding
from dcto_torch.inference.parameters import count_of
from dcto_torch.models.compiled import Posterior
from dcto_torch.models.compiler import compile_problem
from dcto_torch.models.emulator.choice import simulator_model_for
from dcto_torch.models.fit import Fit, PosteriorSample, Sample, Saved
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
    return pack_model(record.fit) | {"findings": pack_findings(record.findings), "versions": record.versions}


def unpack(packed: dict[str, Any], supplies: Supplies) -> CalibrationRecord:
    fit, changes = unpack_model(packed, supplies)
    return CalibrationRecord(fit, packed["versions"], [*changes, *unpack_findings(packed["findings"])])


def pack_model(fit: Fit) -> dict[str, Any]:
    """Returns one experiment's problem, emulator and draws."""
    own = {
        "emulator": pack_emulator(fit.compiled.simulator_model),
        "spending": fit.spending and asdict(fit.spending),
        "shared_with": fit.shared_with,
    }
    return {
        "problem": pack_problem(fit.spec),
        "fit": pack_sample(fit) | own,
        "reference_predictions": reference.predictions(fit),
    }


def unpack_model(packed: dict[str, Any], supplies: Supplies) -> tuple[Fit, list[Finding]]:
    """Rebuilds one experiment's fit, with a finding if it now predicts otherwise."""
    spec, own = unpack_problem(packed["problem"], supplies), packed["fit"]
    settings = unpack_settings(own["settings"], supplies.device)
    where, stored = settings.device, own["emulator"]
    with torch.no_grad():
        model = unpack_emulator(stored, spec, where, supplies) if stored else simulator_model_for(spec, where)
        fit = unpack_sample(
            Fit, own, compile_problem(spec, model, where, settings.method == "full"), supplies
        )
    fit = replace(
        fit, spending=own["spending"] and _unpack_spending(own["spending"]), shared_with=own["shared_with"]
    )
    return fit, reference.check_predictions(fit, packed["reference_predictions"], supplies)


def pack_sample(fit: PosteriorSample) -> dict[str, Any]:
    estimate = None
    if fit.estimate is not None:
        estimate = {"values": as_arrays(fit.central()), "coordinates": as_array(fit.estimate)}
    return {
        "settings": pack_settings(fit.settings),
        "values": as_arrays(fit.values),
        "coordinates": as_array(fit.coordinates),
        "chains": fit.chains,
        "sampler": fit.sampler,
        "caveat": fit.caveat,
        "sampled": fit.convergence is not None,
        "draws": pack_draws(fit.draws),
        "estimate": estimate,
    }


def unpack_sample(
    kind: type[Sample], packed: dict[str, Any], compiled: Posterior, supplies: Supplies
) -> Sample:
    where, estimate = compiled.device, packed["estimate"]
    values, draws = as_tensors(packed["values"], where), unpack_draws(packed["draws"])

    sizes = {name: len(group) for name, group in compiled.parameters.groups.items() if group}
    if supplies.used and sizes != {name: value.shape[-1] for name, value in values.items() if value.numel()}:
        raise supplies.other_form("has other hyperparameters, or priors on others,")

    def start(coordinates: np.ndarray) -> Tensor:
        """Returns the coordinates, or the priors' centre if they no longer fit. They only start a search."""
        shape = (*coordinates.shape[:-1], compiled.parameters.dimensions)
        return as_tensor(coordinates if coordinates.shape == shape else np.zeros(shape), where)

    if count_of(values) != len(packed["coordinates"]):
        raise ValueError("the draws differ in number")
    return kind(
        compiled,
        unpack_settings(packed["settings"], where),
        values,
        start(packed["coordinates"]),
        packed["chains"],
        convergence=draws.convergence if packed["sampled"] else None,
        estimate=estimate and start(estimate["coordinates"]),
        sampler=packed["sampler"],
        caveat=packed["caveat"],
        saved=Saved(draws, estimate and as_tensors(estimate["values"], where)),
    )


def _unpack_spending(packed: Any) -> Spending:
    return Spending(**packed | {"waves": [WaveSummary(**each) for each in packed["waves"]]})
