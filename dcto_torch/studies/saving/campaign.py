"""A `Campaign` as plain data."""

from typing import Any

import torch

from dcto_torch import __version__
from dcto_torch.studies.campaign.campaign import Campaign, CampaignState
from dcto_torch.studies.campaign.ledger import Ledger
from dcto_torch.studies.campaign.population import Population
from dcto_torch.studies.saving import witness
from dcto_torch.studies.saving.design import pack_brief, unpack_brief
from dcto_torch.studies.saving.fit import pack_emulator, pack_settings, unpack_emulator, unpack_settings
from dcto_torch.studies.saving.options import pack_option, unpack_option
from dcto_torch.studies.saving.plain import as_array, as_tensor
from dcto_torch.studies.saving.problem import pack_problem, unpack_problem
from dcto_torch.studies.saving.supplies import Supplies

_TABLES = ("told", "pending", "failed")


def pack(campaign: Campaign) -> dict[str, Any]:
    state = campaign._state
    # An emulator that no step has needed yet is not fitted just to be saved.
    emulated = vars(campaign).get("_emulated")
    return {
        **{name: getattr(state.ledger, name) for name in _TABLES},
        "reasons": state.ledger.reasons,
        "problem": pack_problem(state.ledger.start),
        "witness": witness.of_simulator(state.ledger.start),
        "emulator": emulated and pack_emulator(emulated),
        "brief": pack_brief(state.brief),
        "at_given": state.at_given,
        "rule": pack_option(state.rule, "rule"),
        "settings": pack_settings(state.settings),
        "asks": state.asks,
        "population": state.population and _pack_population(state.population),
    }


def unpack(packed: dict[str, Any], supplies: Supplies) -> Campaign:
    start = unpack_problem(packed["problem"], supplies)
    witness.require_same_simulator(start, packed["witness"], supplies)
    settings = unpack_settings(packed["settings"], supplies.device)
    state = CampaignState(
        Ledger(start, **{name: packed[name] for name in _TABLES}, reasons=packed["reasons"]),
        unpack_brief(packed["brief"], supplies),
        packed["at_given"],
        unpack_option(packed["rule"], supplies),
        settings,
        packed["asks"],
        packed["population"] and _unpack_population(packed["population"], settings.device),
    )
    with torch.no_grad():
        emulated = packed["emulator"] and unpack_emulator(packed["emulator"], start, settings.device)
    return Campaign._of(state, emulated)


def _pack_population(population: Population) -> dict[str, Any]:
    return {
        "positions": as_array(population.positions),
        "log_density": as_array(population.log_density),
        "rows": population.rows,
        "release": __version__,
    }


def _unpack_population(packed: dict[str, Any], device: torch.device) -> Population:
    # Another release may have other priors. A count that never matches has the particles weighed and moved.
    rows = packed["rows"] if packed["release"] == __version__ else -1
    return Population(as_tensor(packed["positions"], device), as_tensor(packed["log_density"], device), rows)
