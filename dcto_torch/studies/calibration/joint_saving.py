"""A calibration of several experiments as plain data."""

from dataclasses import replace
from typing import Any

from dcto_torch.errors import naming
from dcto_torch.models.fit import PosteriorSample
from dcto_torch.models.joint import joined
from dcto_torch.studies.calibration.joint_record import JointRecord
from dcto_torch.studies.calibration.saving import pack_model, pack_sample, unpack_model, unpack_sample
from dcto_torch.studies.saving.plain import pack_findings, unpack_findings
from dcto_torch.studies.saving.sampling import pack_draws, unpack_draws
from dcto_torch.studies.saving.supplies import Supplies


def pack(record: JointRecord) -> dict[str, Any]:
    return {
        "experiments": {
            name: pack_model(part) | {"findings": pack_findings(record.own_findings[name])}
            for name, part in record.parts.items()
        },
        "joint": pack_sample(record.fit),
        "alone": {name: each and pack_draws(each) for name, each in record.alone.items()},
        "findings": pack_findings(record.shared_findings),
        "versions": record.versions,
    }


def unpack(packed: dict[str, Any], supplies: Supplies) -> JointRecord:
    parts, findings = {}, {}
    for name, each in packed["experiments"].items():
        advice = (
            f'For several experiments, an argument may be a dict by their names, as in {{"{name}": ...}}.'
        )
        with naming(name, advice):
            parts[name], changes = unpack_model(each, supplies.of_experiment(name, packed["experiments"]))
        findings[name] = [*changes, *unpack_findings(each["findings"])]
    joint = joined({name: part.compiled for name, part in parts.items()})
    whole = unpack_sample(PosteriorSample, packed["joint"], joint, supplies)
    return JointRecord(
        whole,
        packed["versions"],
        unpack_findings(packed["findings"]),
        parts={name: replace(part, whole=whole) for name, part in parts.items()},
        alone={name: each and unpack_draws(each) for name, each in packed["alone"].items()},
        saved_own_findings=findings,
    )
