"""`ParetoBands` as plain data."""

from typing import Any

from dcto_torch.studies.pareto.result import ParetoBands
from dcto_torch.studies.pareto.sweep import Sweep
from dcto_torch.studies.saving import calibration
from dcto_torch.studies.saving.design import pack_brief, unpack_brief
from dcto_torch.studies.saving.fit import pack_settings, unpack_settings
from dcto_torch.studies.saving.plain import pack_findings, unpack_findings
from dcto_torch.studies.saving.supplies import Supplies

_TABLES = ("table", "front", "front_draws")


def pack(bands: ParetoBands) -> dict[str, Any]:
    sweep = bands._sweep
    return {
        **{name: getattr(bands, name) for name in _TABLES},
        "findings": pack_findings(bands._findings),
        "sweep": {"output": sweep.output, "levels": sweep.levels, "sign": sweep.sign},
        "brief": pack_brief(bands._brief),
        "settings": pack_settings(bands._settings),
        "calibration": calibration.pack(bands.calibration),
    }


def unpack(packed: dict[str, Any], supplies: Supplies) -> ParetoBands:
    return ParetoBands(
        calibration.unpack(packed["calibration"], supplies),
        unpack_brief(packed["brief"], supplies),
        Sweep(**packed["sweep"]),
        unpack_settings(packed["settings"], supplies.device),
        **{name: packed[name] for name in _TABLES},
        findings=unpack_findings(packed["findings"]),
    )
