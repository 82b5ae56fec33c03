"""The findings on a simulator's levels of fidelity."""

from dcto_torch.diagnostics.subject import CalibrationSubject
from dcto_torch.findings import WARNING, Finding
from dcto_torch.models.emulator.basis_emulator import levels_of
from dcto_torch.models.emulator.levels import FEWEST_ALONE
from dcto_torch.words import in_words


def level_findings(subject: CalibrationSubject) -> list[Finding]:
    """Finds the levels whose runs were of no use, and a best level with too few runs to check."""
    spec, emulator = subject.spec, levels_of(subject.fit.compiled.simulator_model)
    if emulator is None or spec.fidelity is None or spec.runs is None:
        return []
    column, levels, findings = spec.fidelity.column, spec.fidelity.levels, []
    counts = spec.runs.drop_duplicates(list(spec.run_columns))[column].value_counts()
    for place, (level, helps) in enumerate(zip(levels, emulator.helps.tolist(), strict=True)):
        if place not in counts or all(helps):
            continue
        outputs = in_words(name for name, is_helped in zip(spec.outputs, helps, strict=True) if not is_helped)
        why = (
            "They are too few for an emulator"
            if counts[place] < FEWEST_ALONE
            else "They do not help to predict the better runs, as if they were unrelated"
        )
        message = (
            f'The runs at {column} = "{level}" were not used for {outputs}. {why}, so the answer rests on '
            "the better ones alone. Check that the level models the same thing, or spend no more on it."
        )
        findings.append(Finding("fidelity-unrelated", message))
    if (count := counts[len(levels) - 1]) < FEWEST_ALONE:
        message = (
            f'There {"is 1 run" if count == 1 else f"are {count} runs"} at {column} = "{levels[-1]}", so '
            "nothing checks how its difference from the rougher runs changes over the ranges. The intervals "
            f"rest on a guess at that. Make at least {FEWEST_ALONE}."
        )
        findings.append(Finding("poor-emulator", message, WARNING))
    return findings
