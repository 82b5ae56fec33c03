"""Builds the figure and the report of a probability of failure."""

import pandas as pd
from matplotlib.figure import Figure

from dcto_torch.digits import percent
from dcto_torch.errors import InputError, require_choice
from dcto_torch.problem.goals import describe
from dcto_torch.reporting.canvas import Chart, Panel, figure_of
from dcto_torch.reporting.page import Block, Headed, Section
from dcto_torch.reporting.tail_plots import InputShares, TailCurve
from dcto_torch.studies import recipe
from dcto_torch.studies.calibration import charts
from dcto_torch.studies.calibration.report import calibration_sections
from dcto_torch.studies.calibration.wording import answer
from dcto_torch.studies.reliability import wording
from dcto_torch.studies.reliability.record import ReliabilityRecord
from dcto_torch.studies.report import Report, best_steps
from dcto_torch.words import in_words

_INTERVAL = {"mean": "probability of breaking it", "lower": "90% interval, from", "upper": "to"}
_ADVICE = "Compare the upper end of the interval with the risk that you can accept."


def plot(record: ReliabilityRecord, kind: str, by: str | None = None) -> Figure:
    require_choice("kind", kind, ["reliability", *charts.KINDS])
    if kind != "reliability":
        return charts.plot(record.calibration, kind, by)
    if by is not None:
        raise InputError('by is only for the "fit" plot.')
    return figure_of(reliability_chart(record))


def reliability_chart(record: ReliabilityRecord) -> Chart:
    estimate = record.estimate
    panels: list[Panel] = [
        TailCurve(tail, limit.limit, limit.sign, f"Limit: {name} {describe(limit)}")
        for (name, limit), tail in zip(record.asked.limits, estimate.tails, strict=True)
    ]
    caption = (
        "The curve is the probability that a part passes each value, so where it meets the limit it is the "
        "probability of failure. The band is how well that is known."
    )
    if estimate.shares:
        panels.append(InputShares(estimate.shares))
        caption += " The bars show what sets a failing part apart from a usual one."
    return Chart(panels, caption)


def reliability_report(record: ReliabilityRecord) -> Report:
    estimate, spec = record.estimate, record.calibration.fit.spec
    blocks: list[Block] = [reliability_chart(record), Headed(estimate.by_limit, _INTERVAL)]
    if estimate.point:
        values = pd.Series(spec.reading.named(estimate.point), dtype=object, name="at the likeliest failure")
        shares = record.sensitivity()["share"].map(percent).rename("share in failure")
        blocks.append(pd.concat([shares, values], axis=1).rename_axis("input"))
    blocks.append(wording.sampling(record))
    asked = {"limits": recipe.code(record.asked.limits), "inputs": recipe.code(record.asked.inputs)}
    asked["reliability"] = f"ess={record.settings.ess}, seed={record.settings.seed}"
    sections = calibration_sections(record.calibration, None, asked, answer(record.calibration))
    return Report(
        f"Reliability of {in_words(dict.fromkeys(name for name, _ in record.asked.limits), 4)}",
        wording.answer(record),
        _ADVICE,
        record.verdict(),
        [Section("The probability of failure", blocks), *sections],
        record.versions,
        best_steps(record.calibration.fit, record.question, "the probability"),
    )
