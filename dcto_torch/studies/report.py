"""A report as data, and writing it."""

from collections.abc import Callable
from dataclasses import dataclass

from dcto_torch.errors import InputError
from dcto_torch.findings import Finding
from dcto_torch.reporting.page import Section, page
from dcto_torch.storage.atomic import PathLike, checked_path, replacing
from dcto_torch.studies.advice import next_steps

TO_REPEAT = "To repeat this"
"""The title of the section that states the study."""


@dataclass(frozen=True)
class Report:
    """Its `answer` opens with the decision. The `advice` says what to do with that, if it may be used."""

    title: str
    answer: list[str]
    advice: str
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
        steps = next_steps(report.findings, report.advice)
        file.write(
            page(report.title, report.answer, steps, report.findings, sections).encode("utf-8", "replace")
        )
