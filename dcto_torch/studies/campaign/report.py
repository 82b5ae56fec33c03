"""The report of a campaign: that of its design, with its experiments."""

from dataclasses import replace

import numpy as np

from dcto_torch.active.experiments.state import CampaignState
from dcto_torch.reporting.canvas import Chart, Panel
from dcto_torch.reporting.page import Section
from dcto_torch.reporting.progress_plots import Gains, InTurn
from dcto_torch.studies import recipe
from dcto_torch.studies.campaign.wording import gain_in_words, gain_is_in
from dcto_torch.studies.design.record import DesignRecord
from dcto_torch.studies.design.report import design_report
from dcto_torch.studies.report import Report

_MOST_VARIABLES = 11


def campaign_report(state: CampaignState, design: DesignRecord, gain: float) -> Report:
    report, settings = (
        design_report(design),
        {"rule": recipe.code(state.rule), "calls of ask": str(state.asks)},
    )
    experiments = [
        Section("Progress", [gain_in_words(state.design_spec, gain), _progress(state, design, gain)]),
        Section("The campaign's measurements", [state.log.start.reading.named(state.log.rows()), settings]),
        Section("Pending experiments", [state.log.start.reading.named(state.log.pending)]),
        Section("Failed experiments", [state.log.failures()]),
    ]
    return replace(report, sections=[report.sections[0], *experiments, *report.sections[1:]])


def _progress(state: CampaignState, design: DesignRecord, gain: float) -> Chart:
    spec, measured = state.log.start, state.log.measured()
    if measured.empty:
        return Chart([])
    gains = dict(state.gains) | {len(measured): gain}
    panels: list[Panel] = [
        Gains(gain_is_in(state.design_spec), np.array(list(gains)), np.array(list(gains.values())))
    ]
    panels += [
        InTurn(v.name, measured[v.name].to_numpy(), design.recommended[v.name], v.is_log, v.categories)
        for v in spec.select(spec.design[:_MOST_VARIABLES])
    ]
    return Chart(
        panels, "Stop when the gain has stayed below what an experiment costs. A surprise can raise it again."
    )
