"""Converts a `Design` to plain data and back."""

from dataclasses import asdict
from typing import Any

from dcto_torch.design.sampling import DesignDraws
from dcto_torch.design.setting_splines import SettingSpline
from dcto_torch.design.specification import DesignSpecification
from dcto_torch.studies.calibration import saving as calibration
from dcto_torch.studies.design.record import DesignRecord
from dcto_torch.studies.saving.options import pack_option, unpack_option
from dcto_torch.studies.saving.plain import pack_findings, unpack_findings
from dcto_torch.studies.saving.sampling import pack_draws, pack_settings, unpack_draws, unpack_settings
from dcto_torch.studies.saving.supplies import Supplies


def pack(design: DesignRecord) -> dict[str, Any]:
    return {
        "recommended": design.recommended,
        "expected": design.expected,
        "yields": design.yields,
        "worst_settings": design.worst_settings,
        "optimum": design.optimum,
        "findings": pack_findings(design.findings),
        "specification": pack_design_spec(design.design_spec),
        "settings": pack_settings(design.settings),
        "fractions": design.fractions,
        **({} if design.made is None else _pack_draws(design.made)),
        "calibration": calibration.pack(design.calibration),
        "versions": design.versions,
    }


def unpack(packed: dict[str, Any], supplies: Supplies) -> DesignRecord:
    return DesignRecord(
        calibration.unpack(packed["calibration"], supplies),
        unpack_design_spec(packed["specification"], supplies),
        unpack_settings(packed["settings"], supplies.device),
        made=_unpack_draws(packed) if "sampled" in packed else None,
        fractions=packed["fractions"],
        recommended=packed["recommended"],
        optimum=packed["optimum"],
        expected=packed["expected"],
        yields=packed["yields"],
        worst_settings=packed["worst_settings"],
        findings=unpack_findings(packed["findings"]),
        versions=packed["versions"],
    )


def _pack_draws(made: DesignDraws) -> dict[str, Any]:
    return {
        "sampled": pack_draws(made.sampled),
        "given": pack_draws(made.given),
        "sampler": made.sampler,
        "caveat": made.caveat,
    }


def _unpack_draws(packed: dict[str, Any]) -> DesignDraws:
    sampled, given = (unpack_draws(packed[name]) for name in ("sampled", "given"))
    return DesignDraws(sampled, given, packed["sampler"], packed["caveat"])


def pack_design_spec(design_spec: DesignSpecification) -> dict[str, Any]:
    return {
        "goals": pack_option(design_spec.goals),
        "at": design_spec.at,
        "found": design_spec.found,
        "splines": list(map(asdict, design_spec.splines)),
        "gap": pack_option(design_spec.gap, "gap"),
    }


def unpack_design_spec(packed: dict[str, Any], supplies: Supplies) -> DesignSpecification:
    goals, gap = (unpack_option(packed[name], supplies) for name in ("goals", "gap"))
    splines = tuple(SettingSpline(**each) for each in packed["splines"])
    return DesignSpecification(list(goals), packed["at"], gap, packed["found"], splines)
