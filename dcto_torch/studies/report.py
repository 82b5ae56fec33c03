"""A report as data, and writing it."""

from collections.abc import Callable
from dataclasses import dataclass

from dcto_torch.errors import InputError
from dcto_torch.findings import Finding
from dcto_torch.reporting.page import Section, page
from dcto_torch.storage.atomic import PathLike, checked_path, replacing


@dataclass(frozen=True)
class Report:
    title: str
    answer: list[str]
    findings: list[Finding]
    sections: list[Section]
    versions: dict[str, str]


def write_report(make: Callable[[], Report], path: PathLike) -> None:
    if (suffix := checked_path(path).suffix).lower() in (".pdf", ".docx", ".png", ".xlsx"):
        raise InputError(
            f"A report is HTML, so its name cannot end in {suffix}. Give one that ends in .html; a browser "
            "can print it to PDF."
        )
    # Opened first, so that a bad path is known before the figures are drawn.
    with replacing(path) as file:
        report = make()
        sections = [*report.sections, Section("Versions", [report.versions])]
        file.write(page(report.title, report.answer, report.findings, sections).encode("utf-8", "replace"))
