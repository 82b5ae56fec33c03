"""A `Calibration` as plain data, with a few predictions by which to know the model again."""

from typing import Any

import numpy as np
import torch

from dcto_torch.errors import InputError
from dcto_torch.findings import Finding
from dcto_torch.models.conditional import Conditional
from dcto_torch.models.kernels import Points
from dcto_torch.models.tensors import scaling_of
from dcto_torch.studies.calibration.fit import Fit
from dcto_torch.studies.calibration.result import Calibration
from dcto_torch.studies.provenance import remember_versions, versions_of
from dcto_torch.studies.saving.fit import pack_fit, unpack_fit
from dcto_torch.studies.saving.plain import pack_findings, unpack_findings
from dcto_torch.studies.saving.problem import pack_problem, unpack_problem
from dcto_torch.studies.saving.supplies import Supplies

_SITES, _DRAWS = 16, 4
# In standard deviations of the output. Another machine's rounding stays far below the first.
_NOTICEABLE, _ANOTHER_MODEL = 1e-3, 0.05


def pack(calibration: Calibration) -> dict[str, Any]:
    fit, problem = calibration._fit, calibration.problem
    sites = problem._sample(problem._sites)[:_SITES].numpy()
    draws = np.unique(np.arange(_DRAWS) * fit.count // _DRAWS)
    return {
        "problem": pack_problem(problem),
        "fit": pack_fit(fit),
        "findings": pack_findings(calibration.verdict()),
        "witness": {"sites": sites, "draws": draws, "moments": _moments(fit, sites, draws)},
        "versions": versions_of(calibration),
    }


def unpack(packed: dict[str, Any], supplies: Supplies) -> Calibration:
    with torch.no_grad():
        fit = unpack_fit(packed["fit"], unpack_problem(packed["problem"], supplies), supplies.device)
    calibration = Calibration(fit)
    # The verdict is the one that was given, whatever a later release would say.
    calibration._findings = [
        *_changes(fit, packed["witness"], supplies),
        *unpack_findings(packed["findings"]),
    ]
    remember_versions(calibration, packed["versions"])
    return calibration


def _moments(fit: Fit, sites: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Standardised: the simulator's mean, and reality's mean and sd, each `draws x outputs x sites`."""
    physical = torch.as_tensor(sites, dtype=torch.float64, device=fit.settings.device)
    points = Points.of(scaling_of(fit.problem, fit.problem._sites).scale(physical))
    with torch.no_grad():
        conditional = Conditional(fit.reality, {name: v[draws.tolist()] for name, v in fit.values.items()})
        mean, variance = conditional.marginal(points)
        return (
            torch.stack([conditional.marginal(points, "simulator")[0], mean, variance.sqrt()]).cpu().numpy()
        )


def _changes(fit: Fit, witness: dict[str, np.ndarray], supplies: Supplies) -> list[Finding]:
    then, now = witness["moments"], _moments(fit, witness["sites"], witness["draws"])
    both = np.isfinite(then) & np.isfinite(now)
    gap = float(np.abs(now[both] - then[both]).max(initial=0.0))
    if (np.isfinite(then) & ~both).any():
        gap = np.inf
    if gap <= _NOTICEABLE:
        return []
    seen = (
        f"predictions differ from those saved in {supplies.archive} by up to {gap:.2g} of the output's spread"
    )
    passed = " and ".join(supplies.used)
    if passed and gap > _ANOTHER_MODEL:
        raise InputError(
            f"With the {passed} passed to load, {seen}. Pass what the result was made with, or calibrate again."
        )
    cause = f"The {passed} passed to load may have changed" if passed else "A library may have changed"
    message = (
        f"The {seen}. {cause}, and the draws belong to the model as it was. Calibrate again if a difference of "
        "that size matters."
    )
    return [Finding("model-changed", message)]
