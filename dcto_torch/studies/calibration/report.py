"""The report of a calibration, whose sections every later result shows too."""

from collections.abc import Sequence

import pandas as pd

from dcto_torch.active.planning.plans import Planner
from dcto_torch.diagnostics import emulator_share
from dcto_torch.diagnostics.convergence import criteria_in_words
from dcto_torch.diagnostics.sensitivity import sensitivity
from dcto_torch.digits import percent
from dcto_torch.reporting.page import Block, Headed, Section
from dcto_torch.studies import recipe
from dcto_torch.studies.calibration import charts, curves, field_charts, glossary, specimen_charts, wording
from dcto_torch.studies.calibration.record import CalibrationRecord, PosteriorRecord
from dcto_torch.studies.report import TO_REPEAT, Report, best_steps
from dcto_torch.words import in_words

ADVICE = (
    "Use the result near the measured settings. Before you rely on it elsewhere, check it against a new "
    "measurement there."
)
SUMMARY = {"sd": "standard deviation", "q50": "median", "q05": "90% interval, from", "q95": "to"}
"""The headings of a summary."""

_SCORES = {
    "count": "values",
    "rmse": "error (root mean square)",
    "coverage": "held by their 90% intervals",
}
_ERRORS = {
    "runs": "The error of the runs is the emulator's, as a stand-in for the simulator.",
    "measurements": "The error of the measurements is the whole model's, so it includes their own noise.",
}


def calibration_report(record: CalibrationRecord) -> Report:
    title, answer = f"Calibration of {in_words(record.fit.spec.outputs, 4)}", wording.answer(record)
    return Report(
        title,
        answer,
        ADVICE,
        record.findings,
        calibration_sections(record),
        record.versions,
        usual_steps(record),
    )


def usual_steps(record: PosteriorRecord) -> list[Block]:
    spec = record.fit.spec
    has_constants = any(v.low < v.high for v in spec.select(spec.calibration))
    return best_steps(
        record.fit, Planner.usual_answer, "the constants" if has_constants else "the predictions"
    )


def calibration_sections(
    record: CalibrationRecord,
    sampled: pd.DataFrame | None = None,
    asked: dict[str, str] | None = None,
    learned: Sequence[str] = (),
    how_sampled: Sequence[str] = (),
) -> list[Section]:
    """Returns the sections of a calibration's report.

    For a result that rests on one, `learned` is the calibration's own answer. `sampled` summarises further
    draws, of which `how_sampled` speaks, and `asked` holds the arguments of that call.
    """
    fit, spec = record.fit, record.fit.spec
    repeat = recipe.of_problem(spec) | recipe.call("calibrate", fit.settings) | (asked or {})
    return [
        Section("What this rests on", [*wording.basis(fit), glossary.terms([spec])]),
        Section("The constants", [*learned, *constant_blocks(record)]),
        *experiment_sections(record),
        convergence_section(record, sampled, how_sampled),
        Section(TO_REPEAT, [recipe.variables(spec), repeat]),
    ]


def constant_blocks(record: PosteriorRecord) -> list[Block]:
    """Returns the figure and the table of the constants, and the best fit if that differs."""
    summary, fit = record.summary(), record.fit
    spreads = [label for label in summary.index if label.startswith("spread[")]
    headings = SUMMARY | ({} if fit.estimate is None else {"mean": "estimate"})

    def table(rows: pd.DataFrame, headings: dict[str, str]) -> Headed:
        return Headed(rows[["mean", "sd", "q50", "q05", "q95"]].rename_axis("constant"), headings)

    names = [name for name in (*fit.spec.calibration, *spreads) if name in summary.index]
    blocks: list[Block] = [
        charts.parameters(record),
        table(summary.loc[names], headings),
        glossary.rows(spreads),
    ]
    if record.best_fit_differs:
        best = (
            "The best fit: the constants with which the simulator alone comes nearest to reality at the "
            "measured settings."
        )
        blocks += [best, table(record.best_fit, SUMMARY)]
    return blocks


def experiment_sections(record: CalibrationRecord) -> list[Section]:
    """Returns the sections on one experiment's fit, emulator, sensitivity and cross-validation."""
    spec, indices = record.fit.spec, sensitivity(record.fit, curves.LEVEL)
    shares = Headed(
        indices[["first", "total"]].map("{:.0%}".format),
        {"first": "by itself", "total": "with its interactions"},
    )
    return [
        *[Section("The population", [specimen_charts.population(record)])]
        * bool(spec.per_group and spec.groups),
        Section("The model" if spec.measurements is None else "The fit", [charts.fit_to_data(record)]),
        *[Section("The field", [field_charts.maps(record)])] * bool(spec.field),
        _cross_validation(record),
        *_emulator(record),
        Section("Sensitivity", [charts.sobol_indices(record, indices), shares]),
    ]


def convergence_section(
    record: PosteriorRecord, sampled: pd.DataFrame | None = None, how_sampled: Sequence[str] = ()
) -> Section:
    table = _with_tail_ess(pd.concat([sampled, record.summary()]), record).dropna(axis="columns", how="all")
    how = " ".join(
        [
            "This section is for a statistician.",
            *wording.sampled_by(record.fit),
            *how_sampled,
            _how_drawn(record),
        ]
    )
    headings = {"q05": "5% point", "q50": "median", "q95": "95% point"}
    return Section(
        "Convergence", [how, charts.chains(record), Headed(table, headings), glossary.rows(table.index)]
    )


def _cross_validation(record: CalibrationRecord) -> Section:
    checked = record.validation
    scores = checked.scores[list(_SCORES)]
    errors = " ".join(_ERRORS[name] for name in scores.index.unique("table"))
    outliers = ["These runs disagree with the rest.", checked.outliers.reset_index(drop=True)]
    blocks = [charts.validation(record), errors, Headed(scores, _SCORES), specimen_charts.residuals(record)]
    return Section("Cross-validation", [*blocks, *outliers * (not checked.outliers.empty)])


def _emulator(record: CalibrationRecord) -> list[Section]:
    if (fit := record.fit).spec.runs is None:
        return []
    shares = emulator_share.by_name(fit, emulator_share.shares_of(fit)).round(2).map(percent)
    meaning = (
        "The share of each constant's variance, and of each output's over the ranges, that an exact "
        "emulator would remove. More runs cut that part, and more measurements the rest."
    )
    table = shares.rename_axis("constant or output").to_frame("the emulator's share")
    return [Section("The emulator's share of the uncertainty", [meaning, table, charts.settling(record)])]


def _how_drawn(record: PosteriorRecord) -> str:
    fit = record.fit
    if fit.estimate is not None:
        return (
            "The calibration is a MAP estimate, the most probable values. Its intervals come from "
            f"{fit.count:,} refits."
        )
    if fit.convergence is None:
        return "The calibration had no uncertain parameter to sample."
    chains = f"The calibration has {fit.chains} chains of {fit.count // fit.chains:,} draws."
    return f"{chains} {criteria_in_words(fit.convergence, fit.settings.ess)}"


def _with_tail_ess(table: pd.DataFrame, record: PosteriorRecord) -> pd.DataFrame:
    tails = record.fit.draws.diagnostics()["tail_ess"]
    return table if tails.isna().all() else table.assign(tail_ess=tails)
