"""The report of a study, for a reader who knows its file and not the Python API."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from dcto_torch.cli.study.file import Study
from dcto_torch.cli.wording import for_the_shell, reworded
from dcto_torch.reporting.page import Block, Section
from dcto_torch.studies.report import TO_REPEAT, Report, write_report
from dcto_torch.studies.result import Result, report_of

# The other facts of a study are Python's arguments.
_PLAIN_FACTS = ("outputs", "runs", "measurements")


def write_study_report(study: Study, result: Result, path: Path) -> None:
    write_report(lambda: _for_study(study, report_of(result)), path)


def _for_study(study: Study, report: Report) -> Report:
    """Rewords a report. The study file is only named, since it may hold an account or an address."""
    how = f'Run "dcto run {study.path.name}". Its seed is {study.seed}.'
    sections = [
        Section(TO_REPEAT, [how, *map(_without_python, each.blocks)]) if each.title == TO_REPEAT else each
        for each in report.sections
    ]
    steps = [for_the_shell(each) if isinstance(each, str) else each for each in report.steps]
    answer = list(map(for_the_shell, report.answer))
    return replace(report, answer=answer, findings=reworded(report.findings), sections=sections, steps=steps)


def _without_python(block: Block) -> Block:
    if isinstance(block, dict):
        return {name: block[name] for name in _PLAIN_FACTS if name in block}
    return block.drop(columns="given as") if isinstance(block, pd.DataFrame) else block
