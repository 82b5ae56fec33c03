"""A `Design` as plain data."""

from typing import Any

import pandas as pd

from dcto_torch.studies.calibration import saving as calibration
from dcto_torch.studies.design.record import DesignRecord
from dcto_torch.studies.design.specification import DesignSpecification
from dcto_torch.studies.saving.options import pack_option, unpack_option
from dcto_torch.studies.saving.plain import pack_findings, unpack_findings
from dcto_torch.studies.saving.sampling import pack_draws, pack_settings, unpack_draws, unpack_settings
from dcto_torch.studies.saving.supplies import Supplies


def pack(design: DesignRecord) -> dict[str, Any]:
    return {
        "recommended": design.recommended,
        "expected": design.expected,
        "yields": design.yields,
        "optimum": design.optimum,
        "findings": pack_findings(design.findings),
        "brief": pack_design_spec(design.design_spec),
        "settings": pack_settings(design.settings),
        "sampled": pack_draws(design.sampled),
        "sampler": design.sampler,
        "doubt": design.doubt,
        "given": pack_draws(design.given),
        "calibration": calibration.pack(design.calibration),
        "versions": design.versions,
    }


def unpack(packed: dict[str, Any], supplies: Supplies) -> DesignRecord:
    return DesignRecord(
        calibration.unpack(packed["calibration"], supplies),
        unpack_design_spec(packed["brief"], supplies),
        unpack_settings(packed["settings"], supplies.device),
        sampled=unpack_draws(packed["sampled"]),
        given=unpack_draws(packed["given"]),
        recommended=packed["recommended"],
        optimum=packed["optimum"],
        expected=packed["expected"],
        yields=packed.get("yields", pd.DataFrame()),
        findings=unpack_findings(packed["findings"]),
        sampler=packed.get("sampler"),
        doubt=packed.get("doubt"),
        versions=packed["versions"],
    )


def pack_design_spec(design_spec: DesignSpecification) -> dict[str, Any]:
    return {
        "goals": pack_option(design_spec.goals),
        "at": design_spec.at,
        "gap": pack_option(design_spec.gap, "gap"),
    }


def unpack_design_spec(packed: dict[str, Any], supplies: Supplies) -> DesignSpecification:
    goals, gap = (unpack_option(packed[name], supplies) for name in ("goals", "gap"))
    return DesignSpecification(list(goals), packed["at"], gap)
