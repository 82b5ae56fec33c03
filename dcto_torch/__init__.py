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

__all__ = [
    "Above",
    "Below",
    "Calibration",
    "Campaign",
    "Choice",
    "Design",
    "Discrepancy",
    "Emulator",
    "Finding",
    "Gap",
    "InputError",
    "Integer",
    "Inversion",
    "Inverter",
    "Linear",
    "Maximize",
    "Minimize",
    "ParetoBands",
    "Problem",
    "Sheet",
    "Target",
    "Varying",
    "calibrate",
    "compare",
    "dcto",
    "invert",
    "load",
    "pareto",
    "simulate",
]

if TYPE_CHECKING:
    from dcto_torch.problem.goals import Above, Below, Maximize, Minimize, Target
    from dcto_torch.problem.options import Discrepancy, Emulator, Gap
    from dcto_torch.problem.problem import Problem
    from dcto_torch.problem.tables import Sheet
    from dcto_torch.problem.variables import Choice, Integer, Linear, Varying
    from dcto_torch.simulation.simulate import simulate
    from dcto_torch.studies.calibration.calibrate import calibrate
    from dcto_torch.studies.calibration.compare import compare
    from dcto_torch.studies.calibration.result import Calibration
    from dcto_torch.studies.campaign.campaign import Campaign
    from dcto_torch.studies.design.dcto import dcto
    from dcto_torch.studies.design.result import Design
    from dcto_torch.studies.inversion.invert import invert
    from dcto_torch.studies.inversion.inverter import Inverter
    from dcto_torch.studies.inversion.result import Inversion
    from dcto_torch.studies.pareto.pareto import pareto
    from dcto_torch.studies.pareto.result import ParetoBands
    from dcto_torch.studies.saving import load
else:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        # Several dependencies add warning filters as they load. Those are the user's to set.
        with warnings.catch_warnings():
            return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
