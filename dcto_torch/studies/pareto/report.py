"""Builds the report of a sweep."""

from dcto_torch.reporting.canvas import Chart
from dcto_torch.reporting.page import Block, Headed, Section
from dcto_torch.reporting.pareto_plots import AlongFront
from dcto_torch.studies import recipe
from dcto_torch.studies.calibration.report import calibration_sections
from dcto_torch.studies.design.chart import MOST_PANELS
from dcto_torch.studies.design.report import INTERVAL, asked_for
from dcto_torch.studies.pareto.record import ParetoRecord
from dcto_torch.studies.pareto.wording import answer
from dcto_torch.studies.report import Report, best_steps
from dcto_torch.words import in_words


def pareto_report(bands: ParetoRecord) -> Report:
    swept, spec = bands.sweep.output, bands.calibration.fit.spec
    panels = [AlongFront(swept, name, bands.table, bands.front) for name in bands.pushed()]
    panels += [AlongFront(swept, name, bands.table) for name in spec.design[:MOST_PANELS]]
    blocks: list[Block] = [
        Chart(
            panels, "Each output is its average over the control settings." * (len(bands.design_spec.at) > 1)
        ),
        "The design to build at each level:",
        bands.table[[bands.sweep.column, *spec.design]],
    ]
    for name in (*spec.outputs, *spec.derived):
        columns = [bands.sweep.column, *(f"{name}_{part}" for part in ("mean", "lower", "upper"))]
        expected = bands.table[columns].set_axis([columns[0], "mean", "lower", "upper"], axis=1)
        blocks += [
            f"What to expect of {name} from each design, with its 90% interval:",
            Headed(expected, INTERVAL),
        ]
    asked = asked_for(bands.calibration.fit.spec, bands.design_spec) | {
        "sweep": recipe.code({swept: bands.sweep.levels})
    }
    asked |= {"pareto": f"seed={bands.settings.seed}"}
    title = f"{in_words(bands.pushed(), 4)} against {swept}"
    sections = [Section("The front", blocks), *calibration_sections(bands.calibration, None, asked)]
    advice = "Choose a level from the front, build its design, and confirm it by a measurement."
    return Report(
        f"Trading {title}",
        answer(bands),
        advice,
        bands.verdict(),
        sections,
        bands.versions,
        best_steps(bands.calibration.fit, bands.question, "the front"),
    )
