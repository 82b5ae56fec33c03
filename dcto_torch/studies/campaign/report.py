"""The report of a campaign: that of its design, with its experiments."""

from dataclasses import replace

from dcto_torch.reporting.page import Section
from dcto_torch.studies import recipe
from dcto_torch.studies.campaign.state import CampaignState
from dcto_torch.studies.design.record import DesignRecord
from dcto_torch.studies.design.report import design_report
from dcto_torch.studies.report import Report


def campaign_report(state: CampaignState, design: DesignRecord) -> Report:
    report, settings = (
        design_report(design),
        {"rule": recipe.code(state.rule), "calls of ask": str(state.asks)},
    )
    experiments = [
        Section("The campaign's measurements", [state.log.start.reading.named(state.log.rows()), settings]),
        Section("Pending experiments", [state.log.start.reading.named(state.log.pending)]),
        Section("Failed experiments", [state.log.failures()]),
    ]
    return replace(report, sections=[report.sections[0], *experiments, *report.sections[1:]])
