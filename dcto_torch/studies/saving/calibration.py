"""A `Calibration` as plain data."""

from typing import Any

import torch

from dcto_torch.studies.calibration.result import Calibration
from dcto_torch.studies.provenance import remember_versions, versions_of
from dcto_torch.studies.saving import witness
from dcto_torch.studies.saving.fit import pack_fit, unpack_fit
from dcto_torch.studies.saving.plain import pack_findings, unpack_findings
from dcto_torch.studies.saving.problem import pack_problem, unpack_problem
from dcto_torch.studies.saving.supplies import Supplies


def pack(calibration: Calibration) -> dict[str, Any]:
    return {
        "problem": pack_problem(calibration.problem),
        "fit": pack_fit(calibration._fit),
        "findings": pack_findings(calibration.verdict()),
        "witness": witness.of_fit(calibration._fit),
        "versions": versions_of(calibration),
    }


def unpack(packed: dict[str, Any], supplies: Supplies) -> Calibration:
    problem = unpack_problem(packed["problem"], supplies)
    with torch.no_grad():
        fit = unpack_fit(packed["fit"], problem, supplies.device)
    calibration = Calibration(fit)
    # The verdict is the one that was given, whatever a later release would say.
    saved = unpack_findings(packed["findings"])
    calibration._findings = [*witness.changes(fit, packed["witness"], supplies), *saved]
    remember_versions(calibration, packed["versions"])
    return calibration
