"""A `Campaign` as plain data."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from dcto_torch.active.experiments.constants_score import ConstantsScore
from dcto_torch.active.experiments.design_score import DesignScore
from dcto_torch.active.experiments.history import Experiments
from dcto_torch.active.experiments.strategy import Experimenting
from dcto_torch.inference.smc.particles import Particles
from dcto_torch.studies.design.saving import pack_design_spec, unpack_design_spec
from dcto_torch.studies.provenance import installed_versions
from dcto_torch.studies.saving import reference
from dcto_torch.studies.saving.emulator import pack_emulator, unpack_emulator
from dcto_torch.studies.saving.options import pack_option, unpack_option
from dcto_torch.studies.saving.plain import as_array, as_tensor
from dcto_torch.studies.saving.problem import pack_problem, unpack_problem
from dcto_torch.studies.saving.sampling import pack_settings, unpack_settings
from dcto_torch.studies.saving.supplies import Supplies

Strategy = Experimenting[DesignScore | ConstantsScore]


def pack(history: Experiments, strategy: Strategy) -> dict[str, Any]:
    """Packs a campaign. An emulator that no step has needed yet is not fitted just to be saved."""
    start, score = history.start, strategy.score
    return history.to_plain() | {
        "problem": pack_problem(start),
        "reference_outputs": reference.simulator_outputs(start),
        "reference_kernel": reference.kernel_matrix(start),
        "emulator": pack_emulator(strategy.simulator_model),
        **_pack_score(score),
        "settings": pack_settings(strategy.settings),
        "population": strategy.particles and _pack_population(strategy.particles),
        # A campaign goes on under the versions that are installed.
        "versions": installed_versions(),
    }


def unpack(packed: dict[str, Any], supplies: Supplies, folder: Path) -> tuple[Experiments, Strategy]:
    """Restores a campaign. Its archive lay in `folder`, from which its journal is found."""
    start = unpack_problem(packed["problem"], supplies)
    reference.require_same_simulator(start, packed["reference_outputs"], supplies)
    reference.require_same_kernel(start, packed["reference_kernel"], supplies)
    settings = unpack_settings(packed["settings"], supplies.device)
    score = _unpack_score(packed, supplies)
    with torch.no_grad():
        emulator = packed["emulator"] and unpack_emulator(
            packed["emulator"], start, settings.device, supplies
        )
    particles = packed["population"] and _unpack_population(packed["population"], settings.device)
    history = Experiments(start, packed)
    if bookmark := packed["journal"]:
        history = history.with_journal(bookmark, folder)
    return history, Experimenting(score, settings, emulator, particles)


def _pack_score(score: DesignScore | ConstantsScore) -> dict[str, Any]:
    if isinstance(score, ConstantsScore):
        return {"specification": None, "at": score.at}
    return {
        "specification": pack_design_spec(score.design_spec),
        "at_given": score.design_spec.found is None,
        "rule": pack_option(score.rule, "rule"),
    }


def _unpack_score(packed: dict[str, Any], supplies: Supplies) -> DesignScore | ConstantsScore:
    if packed["specification"] is None:
        return ConstantsScore(packed["at"])
    design_spec = unpack_design_spec(packed["specification"], supplies)
    design_spec = replace(design_spec, found=None if packed["at_given"] else design_spec.at.iloc[:0])
    return DesignScore(design_spec, unpack_option(packed["rule"], supplies))


def _pack_population(population: Particles) -> dict[str, Any]:
    return {
        "positions": as_array(population.positions),
        "log_density": as_array(population.log_density),
        "rows": population.rows,
    }


def _unpack_population(packed: dict[str, Any], device: torch.device) -> Particles:
    positions, log_density = (as_tensor(packed[name], device) for name in ("positions", "log_density"))
    return Particles(positions, log_density, packed["rows"])
