"""Builds the report of a design."""

import pandas as pd

from dcto_torch.design.specification import DesignSpecification
from dcto_torch.design.yields import STATISTICS
from dcto_torch.digits import percent
from dcto_torch.problem.goals import describe
from dcto_torch.problem.specification import Specification
from dcto_torch.reporting.page import Block, Headed, Section
from dcto_torch.studies import recipe
from dcto_torch.studies.calibration.report import calibration_sections
from dcto_torch.studies.calibration.wording import answer
from dcto_torch.studies.design import wording
from dcto_torch.studies.design.chart import design_chart
from dcto_torch.studies.design.record import DesignRecord
from dcto_torch.studies.report import Report, best_steps
from dcto_torch.words import in_words

INTERVAL = {"mean": "expected", "lower": "90% interval, from", "upper": "to"}
"""The headings of a prediction."""

_EXPECTED = INTERVAL | {
    "probability": "probability that the goal is met",
    "share": "share of single parts that keep it",
    "share_lower": "that share at least, with 90% probability",
}
_DRAWS = "Its rows below describe every design that comes near the goals, and are not the recommendation."
_OPTIMUM = {
    "optimum, median": "true optimum, median",
    "optimum, 5%": "90% interval, from",
    "optimum, 95%": "to",
}


def design_report(design: DesignRecord) -> Report:
    optimum = design.optimum.quantile([0.5, 0.05, 0.95]).T.set_axis(list(_OPTIMUM), axis=1)
    optimum.insert(0, "recommended", pd.Series(design.recommended))
    spec = design.calibration.fit.spec
    if named := [name for name in optimum.index if name in spec.reading.categories]:
        optimum = optimum.astype(object)
        optimum.loc[named] = "–"
        optimum["recommended"] = pd.Series(spec.reading.named(design.recommended), dtype=object)
    blocks: list[Block] = [
        design_chart(design),
        Headed(optimum.rename_axis("design variable"), _OPTIMUM),
        f"What to expect from the recommended design. {wording.key(spec, design.design_spec)}",
        Headed(design.shown(), _EXPECTED),
    ]
    if not design.yields.empty:
        blocks += [
            "The share of single parts that keep each limit.",
            Headed(design.yields[STATISTICS].map(percent), INTERVAL | {"share": "expected share"}),
            "The room that single parts would gain under each limit without each source of "
            "scatter or uncertainty, in the limit's own units.",
            design.yields.drop(columns=STATISTICS).T.rename_axis("source"),
        ]
    asked = asked_for(spec, design.design_spec) | recipe.call("dcto", design.settings)
    sampled = None if design.made is None else design.made.sampled.summary()
    constants = calibration_sections(
        design.calibration,
        sampled,
        asked,
        answer(design.calibration),
        [*wording.sampled_by(design), *[_DRAWS] * (sampled is not None)],
    )
    advice = "Build the recommended design, and confirm it by a measurement."
    title, sections = (
        f"Design of {in_words(design.recommended, 4)}",
        [Section("The design", blocks), *constants],
    )
    return Report(
        title,
        wording.answer(design),
        advice,
        design.verdict(),
        sections,
        design.versions,
        best_steps(design.calibration.fit, design.question, "the choice of design"),
    )


def asked_for(spec: Specification, design_spec: DesignSpecification) -> dict[str, str]:
    goals = "; ".join(f"{name} {describe(goal)}: {recipe.code(goal)}" for name, goal in design_spec.goals)
    settings = "; ".join(
        f"{name} = {recipe.code(column.tolist())}"
        for name, column in spec.reading.named(design_spec.at).items()
        if len(column)
    )
    return {"goals": goals, **({"at": settings} if settings else {}), "gap": recipe.code(design_spec.gap)}
