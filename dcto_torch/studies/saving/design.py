"""A `Design` as plain data."""

from typing import Any

from dcto_torch.studies.design.brief import Brief
from dcto_torch.studies.design.result import Design
from dcto_torch.studies.saving import calibration
from dcto_torch.studies.saving.fit import pack_draws, pack_settings, unpack_draws, unpack_settings
from dcto_torch.studies.saving.options import pack_option, unpack_option
from dcto_torch.studies.saving.plain import pack_findings, unpack_findings
from dcto_torch.studies.saving.supplies import Supplies


def pack(design: Design) -> dict[str, Any]:
    return {
        "recommended": design.recommended,
        "expected": design.expected,
        "optimum": design.optimum,
        "findings": pack_findings(design._findings),
        "brief": pack_brief(design._brief),
        "settings": pack_settings(design._settings),
        "sampled": pack_draws(design._sampled),
        "given": pack_draws(design._given),
        "calibration": calibration.pack(design.calibration),
    }


def unpack(packed: dict[str, Any], supplies: Supplies) -> Design:
    return Design(
        calibration.unpack(packed["calibration"], supplies),
        unpack_brief(packed["brief"], supplies),
        unpack_settings(packed["settings"], supplies.device),
        sampled=unpack_draws(packed["sampled"]),
        given=unpack_draws(packed["given"]),
        recommended=packed["recommended"],
        optimum=packed["optimum"],
        expected=packed["expected"],
        findings=unpack_findings(packed["findings"]),
    )


def pack_brief(brief: Brief) -> dict[str, Any]:
    return {"goals": pack_option(brief.goals), "at": brief.at, "gap": pack_option(brief.gap, "gap")}


def unpack_brief(packed: dict[str, Any], supplies: Supplies) -> Brief:
    goals, gap = (unpack_option(packed[name], supplies) for name in ("goals", "gap"))
    return Brief(list(goals), packed["at"], gap)
