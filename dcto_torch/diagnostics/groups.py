"""The reasons to doubt what was learned of a population."""

import pandas as pd
import torch

from dcto_torch.diagnostics.extrapolation import beyond_runs
from dcto_torch.diagnostics.subject import CalibrationSubject
from dcto_torch.findings import Finding
from dcto_torch.words import in_words

_FEWEST_GROUPS = 4
# The share of its prior that lies below a spread's median, from which the prior is holding it back.
_STRAINED = 0.99


def group_findings(subject: CalibrationSubject) -> list[Finding]:
    fit, spec = subject.fit, subject.spec
    if spec.measurements is None or not spec.groups_differ:
        return []
    learned = [each for each in fit.compiled.parameters.groups["group_spread"] if each.prior is not None]
    summary, findings = fit.draws.summary(), []
    if (count := len(spec.groups)) < _FEWEST_GROUPS and (learned or spec.has_group_bias):
        message = (
            f"Only {count} value{'s' * (count > 1)} of {spec.group} {'were' if count > 1 else 'was'} "
            "measured, which is too few to learn how much one differs from the next. The measured ones are "
            "predicted soundly, but the population, a new one and any share of parts rest on the priors. "
            "Measure more of them, or state what you know with PerGroup(prior, spread=)."
        )
        findings.append(Finding("not-identified", message))
    elif spec.measurements[spec.group].is_unique and any(noise.sd is None for noise in spec.noise):
        message = (
            f"Each {spec.group} was measured once, so its own difference can hardly be told from the noise. "
            "Their sum is known, and the split rests on the priors. Measure some twice, or give noise_sd."
        )
        findings.append(Finding("confounded", message))
    level = torch.tensor(_STRAINED, dtype=torch.float64, device="cpu")
    if strained := [
        str(p.label) for p in learned if p.prior and summary.loc[p.label, "q50"] > p.prior.quantiles(level)
    ]:
        message = (
            f"{in_words(strained)} came out beyond {_STRAINED:.0%} of the prior, which is holding it back, "
            f"so a new {spec.group} may differ by more than is predicted. Give PerGroup a wider spread=, or "
            "look for a control that explains the differences."
        )
        findings.append(Finding("on-bound", message))
    medians = {
        name: summary.loc[[f"{name}[{each}]" for each in spec.groups], "q50"].to_numpy()
        for name in spec.per_group
    }
    return findings + beyond_runs(spec, pd.DataFrame(medians), f"The constants of some {spec.group} lie")
