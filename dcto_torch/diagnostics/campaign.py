"""The findings of a campaign, beside those of its design."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dcto_torch.active.experiments.history import Experiments
from dcto_torch.active.experiments.placing import Placer
from dcto_torch.diagnostics.checks import Check
from dcto_torch.findings import Finding


@dataclass(frozen=True)
class CampaignSubject:
    history: Experiments
    recommended: Mapping[str, float] | None


def failed_experiments(subject: CampaignSubject) -> list[Finding]:
    """Finds experiments that gave no result, and says whether the recommended design lies among them."""
    history, design = subject.history, subject.recommended
    if not history.failures:
        return []
    *settings, (_, reason) = history.failure_table().iloc[-1].items()
    where = ", ".join(f"{name}={x if isinstance(x, str) else format(x, '.7g')}" for name, x in settings)
    risk = (
        "so it may be wrong there"
        if design is None
        else "and the design that it recommends lies among them"
        if Placer(history, pd.DataFrame()).near_failure(np.array([list(design.values())])).item()
        else "so it may recommend a design that fails too"
    )
    message = (
        f"Experiments with no result: {len(history.failures)}. The last, at {where}, {reason}. "
        f"The model learns nothing from failures, {risk}. Look at "
        "Campaign.failures, and narrow the ranges if they gather in one region."
    )
    return [Finding("experiments-failed", message)]


CHECKS: list[Check[CampaignSubject]] = [failed_experiments]
