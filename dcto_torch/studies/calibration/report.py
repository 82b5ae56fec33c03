"""The report of a calibration, whose sections every later result shows too."""

import pandas as pd

from dcto_torch.diagnostics import emulator_share
from dcto_torch.diagnostics.convergence import criteria_in_words
from dcto_torch.diagnostics.sensitivity import sensitivity
from dcto_torch.reporting.page import Section
from dcto_torch.studies import recipe
from dcto_torch.studies.calibration import charts, curves, specimen_charts, wording
from dcto_torch.studies.calibration.record import CalibrationRecord, PosteriorRecord
from dcto_torch.studies.report import Report
from dcto_torch.words import in_words


def calibration_report(record: CalibrationRecord) -> Report:
    title = f"Calibration of {in_words(record.fit.spec.outputs, 4)}"
    return Report(
        title, wording.answer(record), record.findings, calibration_sections(record), record.versions
    )


def calibration_sections(
    record: CalibrationRecord, sampled: pd.DataFrame | None = None, asked: dict[str, str] | None = None
) -> list[Section]:
    """Returns the sections of a calibration's report.

    `sampled` summarises any further draws that were made, and `asked` says how.
    """
    fit, spec, summary = record.fit, record.fit.spec, record.summary()
    constants = summary.loc[
        [
            name
            for name in (*spec.calibration, *(each for each in summary.index if each.startswith("spread[")))
            if name in summary.index
        ],
        "mean":"q95",
    ]
    repeat = recipe.of_problem(spec) | recipe.call("calibrate", fit.settings) | (asked or {})
    return [
        Section("Prior against posterior", [charts.parameters(record), constants]),
        *experiment_sections(record),
        convergence_section(record, sampled),
        Section("To repeat this", [recipe.variables(spec), repeat]),
    ]


def experiment_sections(record: CalibrationRecord) -> list[Section]:
    """Returns the sections on one experiment's fit, emulator, sensitivity and cross-validation."""
    spec, checked, indices = record.fit.spec, record.validation, sensitivity(record.fit, curves.LEVEL)
    fitted = "The fit, with and without the discrepancy" if spec.biased else "The fit"
    outliers = ["These runs disagree with the rest.", checked.outliers.reset_index(drop=True)]
    return [
        *[Section("The population", [specimen_charts.population(record)])]
        * bool(spec.per_group and spec.groups),
        Section("The model" if spec.measurements is None else fitted, [charts.fit_to_data(record)]),
        *_emulator(record),
        Section("Sensitivity", [charts.sobol_indices(record, indices), indices[["first", "total"]].round(3)]),
        Section(
            "Cross-validation",
            [
                charts.validation(record),
                checked.scores,
                specimen_charts.residuals(record),
                *outliers * (not checked.outliers.empty),
            ],
        ),
    ]


def convergence_section(record: PosteriorRecord, sampled: pd.DataFrame | None = None) -> Section:
    table = _with_tail_ess(pd.concat([sampled, record.summary()]), record)
    return Section("Convergence", [_how_drawn(record), charts.chains(record), table])


def _emulator(record: CalibrationRecord) -> list[Section]:
    if (fit := record.fit).spec.runs is None:
        return []
    shares = emulator_share.by_name(fit, emulator_share.shares_of(fit)).to_frame().round(3)
    meaning = (
        "The share of each parameter's variance, and of each output's over the ranges, that an exact "
        "emulator would remove. More runs cut that part, and more measurements the rest."
    )
    return [Section("The emulator's share of the uncertainty", [charts.settling(record), meaning, shares])]


def _how_drawn(record: PosteriorRecord) -> str:
    fit = record.fit
    if fit.estimate is not None:
        return f"The calibration is a MAP estimate. Its spread is that of {fit.count:,} refits."
    if fit.convergence is None:
        return "The calibration had no uncertain parameter to sample."
    chains = f"The calibration has {fit.chains} chains of {fit.count // fit.chains:,} draws."
    return f"{chains} {criteria_in_words(fit.convergence, fit.settings.ess)}"


def _with_tail_ess(table: pd.DataFrame, record: PosteriorRecord) -> pd.DataFrame:
    tails = record.fit.draws.diagnostics()["tail_ess"]
    return table if tails.isna().all() else table.assign(tail_ess=tails)
