"""The findings on the emulator."""

from contextlib import suppress

import torch

from dcto_torch.diagnostics.cross_validation import CrossValidation, covers_too_little, model_errors
from dcto_torch.diagnostics.emulator_share import dominance, more_runs
from dcto_torch.diagnostics.jumps import jump_findings
from dcto_torch.diagnostics.outliers import gross_outliers_in_runs
from dcto_torch.diagnostics.subject import CalibrationSubject
from dcto_torch.errors import InputError
from dcto_torch.findings import ERROR, WARNING, Finding
from dcto_torch.gp.points import Points
from dcto_torch.models.fit import Fit
from dcto_torch.problem.data import list_rows
from dcto_torch.tables.table import name_key
from dcto_torch.words import in_words

# Errors, in spreads of the output. Below the first they are too small to mention. From the second they blur
# an answer, and spoil it if the emulator does not admit to them. From the third it hardly beats the average.
_NEGLIGIBLE, _POOR_EMULATOR, _USELESS = 0.02, 0.3, 0.75


def emulator_findings(subject: CalibrationSubject) -> list[Finding]:
    """Finds what is wrong with the emulator, or else that its error is what limits the answer."""
    return _faults(subject) or dominance(subject.fit)


def _faults(subject: CalibrationSubject) -> list[Finding]:
    fit, validation = subject.fit, subject.validation
    # A random simulator's rare runs and rough averages are no faults.
    explained = {} if fit.spec.is_stochastic else gross_outliers_in_runs(fit, validation.runs)
    outliers = validation.outliers.loc[lambda rows: ~rows["output"].isin(explained)]
    sound = [name for name in fit.spec.outputs if name not in (*explained, *outliers["output"])]
    explained |= jump_findings(fit, [] if fit.spec.is_stochastic else sound)
    findings = list(explained.values())
    if not outliers.empty:
        worst = outliers.loc[outliers["z"].abs().idxmax()]
        message = (
            f"In the runs, {list_rows(outliers['row'].unique())} "
            f"disagree{'s' * (outliers['row'].nunique() == 1)} with all the others: {worst['output']} is "
            f"{worst['observed']:.4g} in row {worst['row']}, where they predict {worst['predicted']:.4g}. A "
            "faulty run bends the emulator near it. Check it, and if it failed, empty its output cell."
        )
        findings.append(Finding("poor-emulator", message, WARNING))
    for output in fit.spec.outputs:
        if output not in (*explained, *outliers["output"]) and ("runs", output) in validation.scores.index:
            findings += _inaccurate(fit, validation, output)
    return findings if len(validation.runs) else _unsure(fit)


def _inaccurate(fit: Fit, validation: CrossValidation, output: str) -> list[Finding]:
    """Judges the emulator of one output by its errors at runs that were left out."""
    count, _, coverage, _ = validation.scores.loc["runs", output]
    rmse = (model_errors(validation.runs[validation.runs["output"] == output]) ** 2).mean() ** 0.5
    if fit.spec.is_stochastic:
        rmse = max(rmse**2 - _scatter(fit, output), 0.0) ** 0.5
    share, is_too_sure = rmse / fit.spec.spread(output), covers_too_little(coverage, int(count))
    if share < _NEGLIGIBLE:
        return []
    if forgotten := _forgotten_inputs(fit, validation, output):
        message = (
            f"The emulator's errors in {output} follow {in_words(forgotten)}, which the runs have but "
            "the problem does not name. A forgotten input is treated as noise, and blurs every answer. "
            "If it is one, add it to controls, calibration or design."
        )
        return [Finding("poor-emulator", message, WARNING)]
    # Runs that were placed for one answer need not predict elsewhere, so long as the emulator admits it.
    is_aimed = fit.spending is not None and fit.spending.is_for_one_answer
    if (share < _POOR_EMULATOR or is_aimed) and not is_too_sure:
        return []
    if is_too_sure:
        effect = "So the answer's intervals may be too narrow."
    elif share > _USELESS:
        effect = "That is hardly better than their average, so the answer owes little to the simulator."
    else:
        effect = "The answer's intervals allow for this error, and are the wider for it."
    message = (
        f"The emulator misses runs of {fit.spec.modelled_name(output)} that it was not shown by {rmse:.2g} "
        f"(root mean square), {share:.0%} of their variation. Its 90% intervals hold {coverage:.0%} of them. "
        f"{effect} {more_runs(fit)} It may also help to narrow the ranges, or to emulate a smoother form of "
        'the output, such as its logarithm by transform="log".'
    )
    is_wrong = share > (_POOR_EMULATOR if is_too_sure else _USELESS)
    return [Finding("poor-emulator", message, ERROR if is_wrong else WARNING)]


def _scatter(fit: Fit, output: str) -> float:
    """Returns the mean variance of a random simulator's runs, in the output's units after any transform."""
    left = fit.compiled.simulator_model.left_out()
    assert left is not None and left.scatter is not None
    return float(left.scatter[fit.spec.outputs.index(output)].nanmean()) / fit.spec.scale_of(
        output
    ).scale_variance(1.0)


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
            findings.append(Finding("poor-emulator", message, ERROR if sd > _USELESS else WARNING))
    return findings


def _forgotten_inputs(fit: Fit, validation: CrossValidation, output: str) -> list[str]:
    """Returns the columns of the runs that have no role, and explain what the emulator cannot."""
    spec, errors = fit.spec, validation.runs[validation.runs["output"] == output].set_index("row")["z"]
    table, used = (
        spec.arguments["runs"],
        {name_key(name) for name in spec.inputs + spec.outputs + spec.run_columns},
    )
    # Four standard errors of a rank correlation, so that chance does not name a column.
    forgotten, strong = [], max(0.6, 4 / len(errors) ** 0.5)
    for name in [] if table is None else table.columns:
        if name_key(name) not in used and not spec.axes:
            with suppress(InputError):
                column = table.numbers([name])[name].reindex(errors.index)
                if column.nunique() > 1 and abs(errors.corr(column, "spearman")) > strong:
                    forgotten.append(f'"{name}"')
    return forgotten
