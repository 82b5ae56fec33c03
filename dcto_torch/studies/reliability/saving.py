"""Converts a `Reliability` to plain data and back."""

from typing import Any

from dcto_torch.design.reliability.estimate import Estimate
from dcto_torch.design.reliability.specification import ReliabilitySpecification
from dcto_torch.studies.calibration import saving as calibration
from dcto_torch.studies.reliability.record import ReliabilityRecord
from dcto_torch.studies.saving.options import pack_option, unpack_option
from dcto_torch.studies.saving.plain import pack_findings, unpack_findings
from dcto_torch.studies.saving.sampling import pack_draws, pack_settings, unpack_draws, unpack_settings
from dcto_torch.studies.saving.supplies import Supplies


def pack(record: ReliabilityRecord) -> dict[str, Any]:
    return {
        "calibration": calibration.pack(record.calibration),
        "limits": pack_option(record.asked.limits),
        "inputs": pack_option(record.asked.inputs),
        "settings": pack_settings(record.settings),
        "estimate": vars(record.estimate) | {"draws": pack_draws(record.estimate.draws)},
        "findings": pack_findings(record.findings),
        "versions": record.versions,
    }


def unpack(packed: dict[str, Any], supplies: Supplies) -> ReliabilityRecord:
    limits, inputs = (unpack_option(packed[name], supplies) for name in ("limits", "inputs"))
    return ReliabilityRecord(
        calibration.unpack(packed["calibration"], supplies),
        ReliabilitySpecification(list(limits), inputs),
        unpack_settings(packed["settings"], supplies.device),
        Estimate(**packed["estimate"] | {"draws": unpack_draws(packed["estimate"]["draws"])}),
        unpack_findings(packed["findings"]),
        packed["versions"],
    )
