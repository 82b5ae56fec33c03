"""A report as data, and writing it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from dcto_torch.active.planning.plans import MEASUREMENT, OWN_COLUMNS, RUN, Planner
from dcto_torch.digits import percent
from dcto_torch.errors import InputError
from dcto_torch.findings import Finding
from dcto_torch.models.fit import PosteriorSample
from dcto_torch.reporting.page import Block, Headed, Section, page
from dcto_torch.storage.atomic import PathLike, checked_path, replacing
from dcto_torch.studies.advice import advice_for
from dcto_torch.studies.planning import Question

TO_REPEAT = "To repeat this"
"""The title of the section that states the study."""

_STEPS = 3


@dataclass(frozen=True)
class Report:
    """Its `answer` opens with the decision. The `advice` says what to do with that, if it may be used.

    It ends with the best `steps` to take next.
    """

    title: str
    answer: list[str]
    advice: str
    findings: list[Finding]
    sections: list[Section]
    versions: dict[str, str]
    steps: Sequence[Block]


def write_report(make: Callable[[], Report], path: PathLike) -> None:
    if (suffix := checked_path(path).suffix).lower() in (".pdf", ".docx", ".png", ".xlsx"):
        raise InputError(
            f"A report is HTML, so its name cannot end in {suffix}. Give one that ends in .html; a browser "
            "can print it to PDF."
        )
    # Opened first, so that a bad path is known before the figures are drawn.
    with replacing(path) as file:
        report = make()
        sections = [
            *report.sections,
            Section("Versions", [report.versions]),
            Section("The best next steps", report.steps),
        ]
        steps = advice_for(report.findings, report.advice)
        file.write(
            page(report.title, report.answer, steps, report.findings, sections).encode("utf-8", "replace")
        )


def best_steps(fit: PosteriorSample, question: Question, what: str) -> list[Block]:
    """Plans a few steps that would pin down `what`. A report knows no costs, so it takes them to be alike."""
    planner = Planner.of(fit)
    levels = [
        model.spec.fidelity.levels
        for model, _ in planner.outlook.posterior.experiments
        if model.spec.fidelity
    ]
    costs = dict.fromkeys([RUN, MEASUREMENT, *(name for each in levels for name in each)], 1.0)
    if (table := planner.steps(question(planner), costs, _STEPS, is_choosy=False)).empty:
        return [f"No run or measurement would tell more of {what}."]
    meaning = (
        f"These would tell most about {what}, if each cost the same. The last column is the share of the "
        "variance that a step should remove. To weigh real costs, use next_steps(costs, budget)."
    )
    table = (
        table.drop(columns="cost").assign(gain=table["gain"].map(percent)).dropna(axis="columns", how="all")
    )
    headings = {f"{name}_": name for name in OWN_COLUMNS} | {"gain": "variance removed"}
    return [meaning, Headed(table.rename(lambda j: j + 1).rename_axis("step"), headings)]
