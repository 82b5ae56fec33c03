"""A `Campaign` as plain data."""

from dataclasses import replace
from typing import Any

import torch

from dcto_torch.active.experiments.log import ExperimentLog
from dcto_torch.active.experiments.state import CampaignState
from dcto_torch.inference.smc.particles import Particles
from dcto_torch.models.emulator.protocol import SimulatorModel
from dcto_torch.studies.design.saving import pack_design_spec, unpack_design_spec
from dcto_torch.studies.provenance import installed_versions
from dcto_torch.studies.saving import reference
from dcto_torch.studies.saving.emulator import pack_emulator, unpack_emulator
from dcto_torch.studies.saving.options import pack_option, unpack_option
from dcto_torch.studies.saving.plain import as_array, as_tensor
from dcto_torch.studies.saving.problem import pack_problem, unpack_problem
from dcto_torch.studies.saving.sampling import pack_settings, unpack_settings
from dcto_torch.studies.saving.supplies import Supplies

_TABLES = ("told", "pending", "failed")


def pack(state: CampaignState, simulator_model: SimulatorModel | None) -> dict[str, Any]:
    return {
        **{name: getattr(state.log, name) for name in _TABLES},
        "reasons": state.log.reasons,
        "problem": pack_problem(state.log.start),
        "reference_outputs": reference.simulator_outputs(state.log.start),
        "reference_kernel": reference.kernel_matrix(state.log.start),
        "emulator": pack_emulator(simulator_model),
        "specification": pack_design_spec(state.design_spec),
        "at_given": state.design_spec.found is None,
        "rule": pack_option(state.rule, "rule"),
        "settings": pack_settings(state.settings),
        "asks": state.asks,
        "gains": state.gains,
        "population": state.population and _pack_population(state.population),
        # A campaign goes on under the versions that are installed.
        "versions": installed_versions(),
    }


def unpack(packed: dict[str, Any], supplies: Supplies) -> tuple[CampaignState, SimulatorModel | None]:
    start = unpack_problem(packed["problem"], supplies)
    reference.require_same_simulator(start, packed["reference_outputs"], supplies)
    reference.require_same_kernel(start, packed["reference_kernel"], supplies)
    settings = unpack_settings(packed["settings"], supplies.device)
    design_spec = unpack_design_spec(packed["specification"], supplies)
    state = CampaignState(
        ExperimentLog(start, **{name: packed[name] for name in _TABLES}, reasons=packed["reasons"]),
        replace(design_spec, found=None if packed["at_given"] else design_spec.at.iloc[:0]),
        unpack_option(packed["rule"], supplies),
        settings,
        packed["asks"],
        packed["population"] and _unpack_population(packed["population"], settings.device),
        packed["gains"],
    )
    with torch.no_grad():
        simulator_model = packed["emulator"] and unpack_emulator(
            packed["emulator"], start, settings.device, supplies
        )
    return state, simulator_model


def _pack_population(population: Particles) -> dict[str, Any]:
    return {
        "positions": as_array(population.positions),
        "log_density": as_array(population.log_density),
        "rows": population.rows,
    }


def _unpack_population(packed: dict[str, Any], device: torch.device) -> Particles:
    positions, log_density = (as_tensor(packed[name], device) for name in ("positions", "log_density"))
    return Particles(positions, log_density, packed["rows"])
