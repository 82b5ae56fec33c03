"""Calibrate a simulator, learn its bias and choose a design, with the uncertainty carried through.

The examples begin from `import dcto_torch as dt`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dcto_torch.errors import InputError
from dcto_torch.findings import Finding
from dcto_torch.imports import importing as _importing
from dcto_torch.version import __version__ as __version__

# Names load on first use, so that the command line can answer without importing torch.
_HOMES = {
    "Problem": "problem.problem",
    **dict.fromkeys(["Choice", "Integer", "Linear", "Log", "PerGroup", "Varying"], "problem.forms"),
    "Curve": "problem.curve",
    "Expensive": "problem.expensive",
    "Fidelity": "problem.fidelity",
    "Noise": "problem.noise",
    "Counts": "problem.counts",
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
    "reliability": "studies.reliability.reliability",
    "Reliability": "studies.reliability.result",
    "load": "studies.loading",
    "Sheet": "tables",
    "simulate": "simulation.simulate",
    "Program": "simulation.programs.program",
    "Read": "simulation.programs.read",
    "FMU": "simulation.fmu",
    "invert": "studies.inversion.invert",
    "Inversion": "studies.inversion.result",
    "Inverter": "studies.inversion.inverter",
}

__all__ = [
    "FMU",
    "Above",
    "Below",
    "Calibration",
    "Campaign",
    "Choice",
    "Counts",
    "Curve",
    "Design",
    "Discrepancy",
    "Emulator",
    "Expensive",
    "Fidelity",
    "Finding",
    "Gap",
    "InputError",
    "Integer",
    "Inversion",
    "Inverter",
    "Linear",
    "Log",
    "Maximize",
    "Minimize",
    "Noise",
    "ParetoBands",
    "PerGroup",
    "Problem",
    "Program",
    "Read",
    "Reliability",
    "Sheet",
    "Target",
    "Varying",
    "calibrate",
    "compare",
    "dcto",
    "invert",
    "load",
    "pareto",
    "reliability",
    "simulate",
]

if TYPE_CHECKING:
    from dcto_torch.problem.counts import Counts
    from dcto_torch.problem.curve import Curve
    from dcto_torch.problem.expensive import Expensive
    from dcto_torch.problem.fidelity import Fidelity
    from dcto_torch.problem.forms import Choice, Integer, Linear, Log, PerGroup, Varying
    from dcto_torch.problem.goals import Above, Below, Maximize, Minimize, Target
    from dcto_torch.problem.noise import Noise
    from dcto_torch.problem.options import Discrepancy, Emulator, Gap
    from dcto_torch.problem.problem import Problem
    from dcto_torch.simulation.fmu import FMU
    from dcto_torch.simulation.programs.program import Program
    from dcto_torch.simulation.programs.read import Read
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
    from dcto_torch.studies.loading import load
    from dcto_torch.studies.pareto.pareto import pareto
    from dcto_torch.studies.pareto.result import ParetoBands
    from dcto_torch.studies.reliability.reliability import reliability
    from dcto_torch.studies.reliability.result import Reliability
    from dcto_torch.tables import Sheet
else:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        with _importing():
            return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
