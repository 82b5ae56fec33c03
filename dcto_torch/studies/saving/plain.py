"""Small parts that every kind of result has."""

from collections.abc import Iterable

from dcto_torch.findings import Finding


def pack_findings(findings: Iterable[Finding]) -> list[dict[str, str]]:
    return [{"code": finding.code, "message": finding.message} for finding in findings]


def unpack_findings(packed: list[dict[str, str]]) -> list[Finding]:
    return [Finding(finding["code"], finding["message"]) for finding in packed]
