"""The figures and the report of a calibration of several experiments."""

from collections.abc import Callable

from matplotlib.figure import Figure

from dcto_torch.errors import InputError, require_choice
from dcto_torch.reporting.canvas import Chart, Titled, figure_of
from dcto_torch.reporting.page import Headed, Section
from dcto_torch.reporting.parameter_plots import Intervals
from dcto_torch.studies import recipe
from dcto_torch.studies.calibration import charts, glossary, report, wording
from dcto_torch.studies.calibration.joint_record import JointRecord
from dcto_torch.studies.calibration.record import CalibrationRecord
from dcto_torch.studies.report import TO_REPEAT, Report
from dcto_torch.words import in_words

# More panels than this make a figure too tall to read.
_MOST_PANELS = 48


def experiments(record: JointRecord) -> Chart:
    """Draws each constant's interval from each experiment alone, and from them all."""
    frames = {name: each.frame() for name, each in record.alone.items() if each is not None}
    joint, panels = record.fit.draws.frame(), []
    for label, name in record.fit.compiled.calibration_labels.items():
        variable, own = (
            record.fit.spec.variables[name],
            {key: each[label] for key, each in frames.items() if label in each},
        )
        if own and variable.low < variable.high:
            panels.append(Intervals(label, own, joint[label], variable.is_log))
    caption = "The intervals should overlap. The narrowest shows which experiment pins a constant down."
    return Chart(panels[:_MOST_PANELS], caption)


def plot(record: JointRecord, kind: str) -> Figure:
    require_choice("kind", kind, [*charts.KINDS, "experiments"])
    of_whole: dict[str, Callable[[JointRecord], Chart]] = {
        "calibration": _overview,
        "parameters": charts.parameters,
        "chains": charts.chains,
        "experiments": experiments,
    }
    chart = of_whole[kind](record) if kind in of_whole else _of_each(record, charts.KINDS[kind][0])
    if not chart.panels:
        reason = (
            charts.KINDS[kind][1]
            if kind in charts.KINDS
            else "has no constant that two measured experiments share"
        )
        raise InputError(f'There is no "{kind}" plot, because this calibration {reason}. Try another kind.')
    return figure_of(chart)


def joint_report(record: JointRecord) -> Report:
    alone = Headed(record.alone_and_together(), report.SUMMARY)
    sections = [
        Section("Terms", [glossary.terms([part.spec for part in record.parts.values()])]),
        Section("The constants", report.constant_blocks(record)),
        Section("What each experiment says alone", [experiments(record), alone] * bool(record.alone)),
    ]
    for name in record.parts:
        own = report.experiment_sections(record.record_of(name))
        sections += [Section(f"{name}: {each.title[0].lower()}{each.title[1:]}", each.blocks) for each in own]
    repeat = [
        block
        for name, part in record.parts.items()
        for block in (f'The problem "{name}":', recipe.variables(part.spec), recipe.of_problem(part.spec))
    ]
    sections += [
        report.convergence_section(record),
        Section(TO_REPEAT, [*repeat, recipe.call("calibrate", record.fit.settings)]),
    ]
    title = f"Calibration to {in_words(record.parts, 4)}"
    return Report(
        title,
        wording.joint_answer(record),
        report.ADVICE,
        record.findings,
        sections,
        record.versions,
        report.usual_steps(record),
    )


def _overview(record: JointRecord) -> Chart:
    return Chart([*charts.parameters(record).panels, *_of_each(record, charts.fit_to_data).panels])


def _of_each(record: JointRecord, make: Callable[[CalibrationRecord], Chart]) -> Chart:
    most = max(_MOST_PANELS // len(record.parts), 1)
    return Chart(
        [Titled(name, panel) for name in record.parts for panel in make(record.record_of(name)).panels[:most]]
    )
