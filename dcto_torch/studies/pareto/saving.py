"""Converts `ParetoBands` to plain data and back."""

from typing import Any

from dcto_torch.design.pareto.sweep import Sweep
from dcto_torch.studies.calibration import saving as calibration
from dcto_torch.studies.design.saving import pack_design_spec, unpack_design_spec
from dcto_torch.studies.pareto.record import ParetoRecord
from dcto_torch.studies.saving.plain import pack_findings, unpack_findings
from dcto_torch.studies.saving.sampling import pack_settings, unpack_settings
from dcto_torch.studies.saving.supplies import Supplies

_TABLES = ("table", "front", "front_draws")


def pack(bands: ParetoRecord) -> dict[str, Any]:
    sweep = bands.sweep
    return {
        **{name: getattr(bands, name) for name in _TABLES},
        "worst_settings": bands.worst_settings,
        "findings": pack_findings(bands.findings),
        "sweep": {"output": sweep.output, "levels": sweep.levels, "sign": sweep.sign},
        "specification": pack_design_spec(bands.design_spec),
        "settings": pack_settings(bands.settings),
        "calibration": calibration.pack(bands.calibration),
        "versions": bands.versions,
    }


def unpack(packed: dict[str, Any], supplies: Supplies) -> ParetoRecord:
    return ParetoRecord(
        calibration.unpack(packed["calibration"], supplies),
        unpack_design_spec(packed["specification"], supplies),
        Sweep(**packed["sweep"]),
        unpack_settings(packed["settings"], supplies.device),
        **{name: packed[name] for name in _TABLES},
        worst_settings=packed["worst_settings"],
        findings=unpack_findings(packed["findings"]),
        versions=packed["versions"],
    )
