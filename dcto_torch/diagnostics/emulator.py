"""The findings on the emulator."""

from contextlib import suppress

import torch

from dcto_torch.diagnostics.cross_validation import CrossValidation, covers_too_little, model_errors
from dcto_torch.diagnostics.jumps import jump_findings
from dcto_torch.diagnostics.outliers import gross_outliers_in_runs
from dcto_torch.diagnostics.subject import CalibrationSubject
from dcto_torch.errors import InputError
from dcto_torch.findings import Finding
from dcto_torch.gp.points import Points
from dcto_torch.models.fit import Fit
from dcto_torch.problem.data import list_rows
from dcto_torch.tables.table import name_key
from dcto_torch.words import in_words

# In standard deviations of the simulator's output.
_POOR_EMULATOR = 0.3


def emulator_findings(subject: CalibrationSubject) -> list[Finding]:
    fit, validation = subject.fit, subject.validation
    explained = gross_outliers_in_runs(fit, validation.runs)
    outliers = validation.outliers.loc[lambda rows: ~rows["output"].isin(explained)]
    explained |= jump_findings(
        fit, [name for name in fit.spec.outputs if name not in (*explained, *outliers["output"])]
    )
    findings = list(explained.values())
    if not outliers.empty:
        worst = outliers.loc[outliers["z"].abs().idxmax()]
        message = (
            f"In the runs, {list_rows(outliers['row'].unique())} "
            f"disagree{'s' * (outliers['row'].nunique() == 1)} with all the others: {worst['output']} is "
            f"{worst['observed']:.4g} in row {worst['row']}, where they predict {worst['predicted']:.4g}. A "
            "faulty run bends the emulator near it. Check it, and if it failed, empty its output cell."
        )
        findings.append(Finding("poor-emulator", message))
    scores = validation.scores
    for output in fit.spec.outputs:
        width = fit.spec.spread(output)
        if output in explained or ("runs", output) not in scores.index:
            continue
        count, _, coverage, _ = scores.loc["runs", output]
        rmse = (model_errors(validation.runs[validation.runs["output"] == output]) ** 2).mean() ** 0.5
        if rmse > 0.02 * width and (forgotten := _forgotten_inputs(fit, validation, output)):
            message = (
                f"The emulator's errors in {output} follow {in_words(forgotten)}, which the runs have but "
                "the problem does not name. A forgotten input is treated as noise, and blurs every answer. "
                "If it is one, add it to controls, calibration or design."
            )
            findings.append(Finding("poor-emulator", message))
        elif rmse > _POOR_EMULATOR * width or (
            rmse > 0.02 * width and covers_too_little(coverage, int(count))
        ):
            message = (
                f"The emulator predicts left-out runs of {fit.spec.modelled_name(output)} with an error of "
                f"{rmse:.3g}, {rmse / width:.0%} of the output's spread, and its 90% intervals hold "
                f"{coverage:.0%} of them. That error blurs or biases every answer. Add runs, narrow the "
                "ranges, or emulate a "
                'smoother form of the output, such as its logarithm by transform="log".'
            )
            findings.append(Finding("poor-emulator", message))
    return findings if len(validation.runs) else _unsure(fit)


def _unsure(fit: Fit) -> list[Finding]:
    """Judges a user's model that shows no runs to leave out by its own variance over the ranges."""
    spec, source = fit.spec, fit.compiled.simulator_model.source
    if spec.model is None:
        return []
    points = Points.of(spec.input_scaling.scale(spec.sample(spec.inputs)).to(fit.settings.device))
    with torch.no_grad():
        sds = (source.variance(source.locate(points)).mean(-1) + source.nugget).sqrt()
    findings = []
    for output, sd in zip(spec.outputs, sds.tolist(), strict=True):
        if sd > _POOR_EMULATOR:
            message = (
                f"Over the ranges, the emulator's own standard deviation for {output} is {sd:.0%} of the "
                "spread of its mean. That blurs every answer. Check that the model was fitted, and that it "
                f"takes {in_words(spec.inputs)} in that order and in physical units. If so, add runs or "
                "narrow the ranges."
            )
            findings.append(Finding("poor-emulator", message))
    return findings


def _forgotten_inputs(fit: Fit, validation: CrossValidation, output: str) -> list[str]:
    """Returns the columns of the runs that have no role, and explain what the emulator cannot."""
    spec, errors = fit.spec, validation.runs[validation.runs["output"] == output].set_index("row")["z"]
    table, used = spec.arguments["runs"], {name_key(name) for name in spec.inputs + spec.outputs}
    # Four standard errors of a rank correlation, so that chance does not name a column.
    forgotten, strong = [], max(0.6, 4 / len(errors) ** 0.5)
    for name in [] if table is None else table.columns:
        if name_key(name) not in used and spec.series is None:
            with suppress(InputError):
                column = table.numbers([name])[name].reindex(errors.index)
                if column.nunique() > 1 and abs(errors.corr(column, "spearman")) > strong:
                    forgotten.append(f'"{name}"')
    return forgotten
