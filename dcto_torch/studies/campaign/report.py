"""The report of a campaign: that of its result, with its experiments."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dcto_torch.active.experiments.design_score import DesignScore
from dcto_torch.active.experiments.history import Experiments
from dcto_torch.reporting.canvas import Chart, Panel
from dcto_torch.reporting.page import Section
from dcto_torch.reporting.progress_plots import Gains, InTurn
from dcto_torch.studies import recipe
from dcto_torch.studies.campaign.saving import Strategy
from dcto_torch.studies.campaign.wording import gain_in_words, gain_is_in
from dcto_torch.studies.report import Report
from dcto_torch.studies.result import Result, report_of

# With the panel of gains, they fill a grid of twelve.
_MOST_VARIABLES = 11


def campaign_report(history: Experiments, strategy: Strategy, result: Result) -> Report:
    report, score, gain = report_of(result), strategy.score, strategy.gain(history)
    named, settings = history.start.reading.named, {"calls of ask": str(history.asks)}
    settings |= {"rule": recipe.code(score.rule)} if isinstance(score, DesignScore) else {}
    progress = _progress(history, gain_is_in(score.design_spec), gain, getattr(result, "recommended", {}))
    experiments = [
        Section("Progress", [gain_in_words(score.design_spec, gain), progress]),
        Section("The campaign's measurements", [named(history.rows()), settings]),
        Section("Pending experiments", [named(history.settings(history.pending))]),
        Section("Failed experiments", [history.failure_table()]),
    ]
    return replace(report, sections=[report.sections[0], *experiments, *report.sections[1:]])


def _progress(history: Experiments, what: str, gain: float, recommended: Mapping[str, Any]) -> Chart:
    spec, measured = history.start, history.measured()
    if measured.empty:
        return Chart([])
    gains = dict(history.gains) | {len(measured): gain}
    panels: list[Panel] = [Gains(what, np.array(list(gains)), np.array(list(gains.values())))]
    panels += [
        InTurn(
            v.name,
            measured[v.name].to_numpy(),
            v.categories.index(recommended[v.name]) if v.categories else recommended[v.name],
            v.is_log,
            v.categories,
        )
        for v in spec.select(list(recommended)[:_MOST_VARIABLES])
    ]
    return Chart(
        panels, "Stop when the gain has stayed below what an experiment costs. A surprise can raise it again."
    )
