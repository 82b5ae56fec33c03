"""The report of a campaign: that of its design, with its experiments."""

from dataclasses import replace

import numpy as np

from dcto_torch.active.experiments.design_score import DesignScore
from dcto_torch.active.experiments.history import Experiments
from dcto_torch.active.experiments.strategy import Experimenting
from dcto_torch.reporting.canvas import Chart, Panel
from dcto_torch.reporting.page import Section
from dcto_torch.reporting.progress_plots import Gains, InTurn
from dcto_torch.studies import recipe
from dcto_torch.studies.campaign.wording import gain_in_words, gain_is_in
from dcto_torch.studies.design.record import DesignRecord
from dcto_torch.studies.design.report import design_report
from dcto_torch.studies.report import Report

# With the panel of gains, they fill a grid of twelve.
_MOST_VARIABLES = 11


def campaign_report(
    history: Experiments, strategy: Experimenting[DesignScore], design: DesignRecord
) -> Report:
    report, score, gain = design_report(design), strategy.score, strategy.gain(history)
    named, settings = (
        history.start.reading.named,
        {"rule": recipe.code(score.rule), "calls of ask": str(history.asks)},
    )
    experiments = [
        Section("Progress", [gain_in_words(score.design_spec, gain), _progress(history, design, gain)]),
        Section("The campaign's measurements", [named(history.rows()), settings]),
        Section("Pending experiments", [named(history.settings(history.pending))]),
        Section("Failed experiments", [history.failure_table()]),
    ]
    return replace(report, sections=[report.sections[0], *experiments, *report.sections[1:]])


def _progress(history: Experiments, design: DesignRecord, gain: float) -> Chart:
    spec, measured = history.start, history.measured()
    if measured.empty:
        return Chart([])
    gains = dict(history.gains) | {len(measured): gain}
    panels: list[Panel] = [
        Gains(gain_is_in(design.design_spec), np.array(list(gains)), np.array(list(gains.values())))
    ]
    panels += [
        InTurn(v.name, measured[v.name].to_numpy(), design.recommended[v.name], v.is_log, v.categories)
        for v in spec.select(spec.design[:_MOST_VARIABLES])
    ]
    return Chart(
        panels, "Stop when the gain has stayed below what an experiment costs. A surprise can raise it again."
    )
