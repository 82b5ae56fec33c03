"""An `Inversion` as plain data. It holds every run, so it needs no simulator to load."""

from dataclasses import fields
from typing import Any

from dcto_torch.studies.inversion.result import Inversion
from dcto_torch.studies.saving.plain import pack_findings, unpack_findings
from dcto_torch.studies.saving.supplies import Supplies


def pack(inversion: Inversion) -> dict[str, Any]:
    members = {field.name: getattr(inversion, field.name) for field in fields(inversion)}
    members["findings"] = pack_findings(members.pop("_findings"))
    return {"members": members}


def unpack(packed: dict[str, Any], supplies: Supplies) -> Inversion:
    members = dict(packed["members"])
    findings = tuple(unpack_findings(members.pop("findings")))
    return Inversion(**members, _findings=findings)
