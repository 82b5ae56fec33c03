"""Calibrate a simulator, learn its bias and choose a design, with the uncertainty carried through."""

import warnings
from importlib import import_module
from typing import TYPE_CHECKING, Any

from dcto_torch.errors import InputError
from dcto_torch.findings import Finding

__version__ = "0.1.0"

# Names load on first use, so that the command line can answer without importing torch.
_HOMES = {
    "Problem": "problem.problem",
    **dict.fromkeys(["Choice", "Integer", "Linear", "Varying"], "problem.variables"),
    **dict.fromkeys(["Discrepancy", "Emulator", "Gap"], "problem.options"),
    **dict.fromkeys(["Above", "Below", "Maximize", "Minimize", "Target"], "problem.goals"),
    "calibrate": "studies.calibration.calibrate",
    "Calibration": "studies.calibration.result",
    "compare": "studies.calibration.compare",
    "dcto": "studies.design.dcto",
    "Design": "studies.design.result",
    "Campaign": "studies.campaign.campaign",
    "pareto": "studies.pareto.pareto",
    "ParetoBands": "studies.pareto.result",
    "load": "studies.saving",
    "Sheet": "problem.tables",
    "simulate": "simulation.simulate",
    "invert": "studies.inversion.invert",
    "Inversion": "studies.inversion.result",
    "Inverter": "studies.inversion.inverter",
}

__all__ = ["Finding", "InputError", *_HOMES]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        # Several dependencies add warning filters as they load. Those are the user's to set.
        with warnings.catch_warnings():
            return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
