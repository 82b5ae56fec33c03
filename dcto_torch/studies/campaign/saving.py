"""A `Campaign` as plain data."""

from dataclasses import replace
from typing import Any

import torch

from dcto_torch.active.experiments.log import ExperimentLog
from dcto_torch.active.experiments.state import CampaignState
from dcto_torch.inference.smc.particles import Particles
from dcto_torch.models.emulator.protocol import SimulatorModel
from dcto_torch.studies.calibration import witness
from dcto_torch.studies.design.saving import pack_design_spec, unpack_design_spec
from dcto_torch.studies.provenance import installed_versions
from dcto_torch.studies.saving.emulator import pack_emulator, unpack_emulator
from dcto_torch.studies.saving.options import pack_option, unpack_option
from dcto_torch.studies.saving.plain import as_array, as_tensor
from dcto_torch.studies.saving.problem import pack_problem, unpack_problem
from dcto_torch.studies.saving.sampling import pack_settings, unpack_settings
from dcto_torch.studies.saving.supplies import Supplies
from dcto_torch.version import __version__

_TABLES = ("told", "pending", "failed")


def pack(state: CampaignState, simulator_model: SimulatorModel | None) -> dict[str, Any]:
    return {
        **{name: getattr(state.log, name) for name in _TABLES},
        "reasons": state.log.reasons,
        "problem": pack_problem(state.log.start),
        "witness": witness.of_simulator(state.log.start),
        "kernel witness": witness.of_kernel(state.log.start),
        "emulator": pack_emulator(simulator_model),
        "brief": pack_design_spec(state.design_spec),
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
    witness.require_same_simulator(start, packed["witness"], supplies)
    witness.require_same_kernel(start, packed.get("kernel witness"), supplies)
    settings = unpack_settings(packed["settings"], supplies.device)
    design_spec = unpack_design_spec(packed["brief"], supplies)
    state = CampaignState(
        ExperimentLog(start, **{name: packed[name] for name in _TABLES}, reasons=packed["reasons"]),
        replace(design_spec, found=None if packed["at_given"] else design_spec.at.iloc[:0]),
        unpack_option(packed["rule"], supplies),
        settings,
        packed["asks"],
        packed["population"] and _unpack_population(packed["population"], settings.device),
        packed.get("gains", ()),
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
        "release": __version__,
    }


def _unpack_population(packed: dict[str, Any], device: torch.device) -> Particles:
    # Another release may have other priors. A count that never matches has the particles weighed and moved.
    rows = packed["rows"] if packed["release"] == __version__ else -1
    return Particles(as_tensor(packed["positions"], device), as_tensor(packed["log_density"], device), rows)
