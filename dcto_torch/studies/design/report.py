"""Builds the report of a design."""

import pandas as pd

from dcto_torch.design.specification import DesignSpecification
from dcto_torch.design.yields import STATISTICS
from dcto_torch.digits import percent
from dcto_torch.problem.goals import describe
from dcto_torch.problem.specification import Specification
from dcto_torch.reporting.page import Block, Section
from dcto_torch.studies import recipe
from dcto_torch.studies.calibration.report import calibration_sections
from dcto_torch.studies.design import wording
from dcto_torch.studies.design.chart import design_chart
from dcto_torch.studies.design.record import DesignRecord
from dcto_torch.studies.report import Report
from dcto_torch.words import in_words


def design_report(design: DesignRecord) -> Report:
    optimum = design.optimum.quantile([0.05, 0.5, 0.95]).T
    optimum.columns = ["optimum, 5%", "optimum, median", "optimum, 95%"]
    optimum.insert(0, "recommended", pd.Series(design.recommended))
    spec = design.calibration.fit.spec
    if named := [name for name in optimum.index if name in spec.reading.categories]:
        optimum = optimum.astype(object)
        optimum.loc[named] = "–"
        optimum["recommended"] = pd.Series(spec.reading.named(design.recommended), dtype=object)
    averaged = ", averaged over the control settings" * (len(design.design_spec.at) > 1)
    blocks: list[Block] = [
        design_chart(design),
        optimum.rename_axis("design variable"),
        f"What to expect from the recommended design{averaged}: each output with its 90% interval, and the "
        "probability that its goal is met.",
        design.shown(),
    ]
    if not design.yields.empty:
        blocks += [
            "The share of single parts that keep each limit, with its 90% interval.",
            design.yields[STATISTICS].map(percent),
            "What each source of scatter or uncertainty costs: how much more room the limit would have "
            "without it.",
            design.yields.drop(columns=STATISTICS).T.rename_axis("source"),
        ]
    asked = asked_for(spec, design.design_spec) | recipe.call("dcto", design.settings)
    sampled = None if design.made is None else design.made.sampled.summary()
    sections = calibration_sections(design.calibration, sampled, asked)
    title, sections = (
        f"Design of {in_words(design.recommended, 4)}",
        [Section("The design", blocks), *sections],
    )
    return Report(title, wording.answer(design), design.verdict(), sections, design.versions)


def asked_for(spec: Specification, design_spec: DesignSpecification) -> dict[str, str]:
    goals = "; ".join(f"{name} {describe(goal)}: {recipe.code(goal)}" for name, goal in design_spec.goals)
    settings = "; ".join(
        f"{name} = {recipe.code(column.tolist())}"
        for name, column in spec.reading.named(design_spec.at).items()
        if len(column)
    )
    return {"goals": goals, **({"at": settings} if settings else {}), "gap": recipe.code(design_spec.gap)}
