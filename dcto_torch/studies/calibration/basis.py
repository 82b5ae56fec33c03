"""The calibration that a further verb builds on: one that was given, or one that is made for it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from dcto_torch.active.focus.pilot import Pilot
from dcto_torch.active.focus.purpose import Wanted
from dcto_torch.errors import InputError
from dcto_torch.inference.settings import Settings
from dcto_torch.problem.problem import Problem, specification_of
from dcto_torch.problem.specification import Specification
from dcto_torch.studies.calibration.calibrate import fitted
from dcto_torch.studies.calibration.record import CalibrationRecord
from dcto_torch.studies.calibration.result import Calibration, record_of


def specified_by(given: Problem | Calibration) -> Specification:
    if not isinstance(given, Problem | Calibration):
        raise InputError(f"Give a Problem or a Calibration to build on, not {type(given).__name__}.")
    return specification_of(given) if isinstance(given, Problem) else record_of(given).fit.spec


def calibrated(
    given: Problem | Calibration,
    spec: Specification,
    purpose: Callable[[Settings, Pilot], Wanted] | None,
    settings: Settings,
) -> tuple[Calibration, Settings]:
    """Returns the calibration to build on, and the settings moved to its device.

    If it is made now, the `purpose` has a say in any runs.
    """
    if isinstance(given, Problem):
        modular = replace(settings, method="modular")
        fit = fitted(spec, modular, purpose and partial(purpose, modular))
        given = Calibration(CalibrationRecord(fit), given)
    return given, replace(settings, device=record_of(given).fit.settings.device)
