"""Findings on what was learned of a population of groups."""

import pandas as pd
import torch

from dcto_torch.diagnostics.extrapolation import beyond_runs
from dcto_torch.diagnostics.subject import CalibrationSubject
from dcto_torch.findings import Finding
from dcto_torch.inference.parameters import Parameter
from dcto_torch.models.groups.levels import GroupLevel
from dcto_torch.words import in_words

# With fewer, the 90% interval of a spread spans a factor of seven or more.
_FEWEST_GROUPS = 4
# The share of its prior that lies below a spread's median, from which the prior is holding it back.
_STRAINED = 0.99


def group_findings(subject: CalibrationSubject) -> list[Finding]:
    """Checks each level of groups, and then whether their constants lie within the runs."""
    fit, spec = subject.fit, subject.spec
    if spec.measurements is None or (population := fit.compiled.population) is None:
        return []
    summary, findings = fit.draws.summary(), []
    for level in population.levels:
        learned = [
            each for each in fit.compiled.parameters.groups[level.key("spread")] if each.prior is not None
        ]
        findings += _too_few(level, bool(learned)) + _strained(level, learned, summary)
    medians = {
        name: summary.loc[[f"{name}[{each}]" for each in spec.groups], "q50"].to_numpy()
        for name in spec.per_group
    }
    return findings + beyond_runs(spec, pd.DataFrame(medians), f"The constants of some {spec.group} lie")


def _too_few(level: GroupLevel, learns_spread: bool) -> list[Finding]:
    """Finds a level whose spread cannot be learned.

    It has too few members, or too little in each to tell it from what lies within them.
    """
    spec, count, is_learned = level.spec, len(level.members), learns_spread or level.has_bias
    if count < _FEWEST_GROUPS and is_learned:
        message = (
            f"Only {count} value{'s' * (count > 1)} of {level.name} {'were' if count > 1 else 'was'} "
            "measured, which is too few to learn how much one differs from the next. The measured ones are "
            "predicted soundly, but the population, a new one and any share of parts rest on the priors. "
            "Measure more of them, or state what you know with PerGroup(prior, spread=)."
        )
        return [Finding("not-identified", message)]
    if level.name != spec.group:
        inner = spec.levels[level.depth + 1]
        message = (
            f"Each {level.name} has one {inner}, so their differences cannot be told apart. Their sum is "
            f"known, and the split rests on the priors. Measure a second {inner} of some, or drop a level."
        )
        return [Finding("confounded", message)] * (
            is_learned and len(spec.nesting.paths[level.depth + 1]) == count
        )
    assert spec.measurements is not None
    message = (
        f"Each {level.name} was measured once, so its own difference can hardly be told from the noise. "
        "Their sum is known, and the split rests on the priors. Measure some twice, or give noise_sd."
    )
    is_confounded = len(spec.measurements) == count and any(noise.sd is None for noise in spec.noise)
    return [Finding("confounded", message)] * is_confounded


def _strained(level: GroupLevel, spreads: list[Parameter], summary: pd.DataFrame) -> list[Finding]:
    share = torch.tensor(_STRAINED, dtype=torch.float64, device="cpu")
    strained = [
        str(p.label) for p in spreads if p.prior and summary.loc[p.label, "q50"] > p.prior.quantiles(share)
    ]
    if not strained:
        return []
    message = (
        f"{in_words(strained)} came out beyond {_STRAINED:.0%} of the prior, which is holding it back, "
        f"so a new {level.name} may differ by more than is predicted. Give PerGroup a wider spread=, or "
        "look for a control that explains the differences."
    )
    return [Finding("on-bound", message)]
