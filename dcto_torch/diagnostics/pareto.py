"""Lists every check of a sweep, beyond those of its calibration."""

from dataclasses import dataclass

import pandas as pd
from torch import Tensor

from dcto_torch.design.levels import level_units
from dcto_torch.design.pareto.sweep import Sweep
from dcto_torch.diagnostics.checks import Check
from dcto_torch.diagnostics.solutions import (
    SolutionSubject,
    design_extrapolates,
    infeasible,
    search_unconverged,
)
from dcto_torch.digits import number
from dcto_torch.findings import Finding
from dcto_torch.words import in_words

# In standard deviations of the swept output: how near counts as being at a level. It is far wider than the
# band that the search holds, so only a level that is out of reach misses it.
_NEAR = 0.01


@dataclass(frozen=True)
class SweepSubject(SolutionSubject):
    """Holds the design for each level of a sweep. `table` has what is expected of them."""

    sweep: Sweep
    table: pd.DataFrame
    what = "A design of the sweep"

    @property
    def designs(self) -> Tensor:
        return self.solution.found.designs


def unreachable_levels(subject: SweepSubject) -> list[Finding]:
    """Finds the levels at which no design holds the swept output."""
    decision, sweep, table = subject.solution.decision, subject.sweep, subject.table
    space, name = decision.paths.space, sweep.output
    reached, levels = table[f"{name}_mean"], table[sweep.column]
    scale = space.spec.physical_scale(name)
    units = level_units(scale, scale.scale(space.at.new_tensor(sweep.levels)))
    misses = (reached - levels) / scale.unscale_difference(units.cpu().numpy()).clip(
        max=space.spec.physical_spread(name)
    )
    missed = (sweep.sign * misses if sweep.sign else misses.abs()) > _NEAR
    if not missed.any():
        return []
    pairs = [
        f"{a:.12g} (the nearest is {number(b, a)})"
        for a, b in zip(levels[missed], reached[missed], strict=True)
    ]
    advice = "Move the level, or widen the design ranges"
    advice += ", or relax the limits." if decision.objective.limited or space.region else "."
    if any(space.counts) and not sweep.sign:
        advice += (
            f" With listed values, give {name} Minimize() or Maximize(): a design may then beat its level."
        )
    message = (
        f"No design holds {name} at {in_words(pairs)}. Such a row shows the design that comes nearest, so "
        f"read its {name}_mean and not its level. {advice}"
    )
    return [Finding("target-unreachable", message)]


CHECKS: list[Check[SweepSubject]] = [search_unconverged, infeasible, unreachable_levels, design_extrapolates]
