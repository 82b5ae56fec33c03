"""The reasons to doubt a sweep, beyond those of its calibration."""

import pandas as pd
from torch import Tensor

from dcto_torch.findings import Finding
from dcto_torch.inference.decision import Decision
from dcto_torch.problem.goals import Limit, describe
from dcto_torch.studies.design.brief import Brief
from dcto_torch.studies.design.verdict import extrapolation
from dcto_torch.studies.draws import in_words
from dcto_torch.studies.pareto.sweep import Sweep

# In standard deviations of the swept output: how near counts as being at a level.
_NEAR = 0.01


def sweep_findings(
    decision: Decision, brief: Brief, sweep: Sweep, solved: Tensor, outcomes: Tensor, table: pd.DataFrame
) -> list[Finding]:
    problem = decision.futures.space.problem
    return [
        *_infeasible(decision, brief, solved, outcomes),
        *_unreachable(decision, sweep, table),
        *extrapolation(problem, brief, table[list(problem.design)], "A design of the sweep"),
    ]


def _infeasible(decision: Decision, brief: Brief, solved: Tensor, outcomes: Tensor) -> list[Finding]:
    """A level gives way before a limit does, so a limit that is broken cannot be kept at any level."""
    space = decision.futures.space
    if (space.violation(space.physical(solved)) > 0).any():
        message = (
            "No design was found that meets the linear constraints, so those shown break them. The listed or "
            "whole values may leave no room: relax a constraint, or allow more values."
        )
        return [Finding("infeasible", message)]
    limits = [(name, goal) for name, goal in brief.goals if isinstance(goal, Limit)]
    findings = []
    for (name, goal), excess in zip(limits, decision.wishes.assured_excess(outcomes).amax(0), strict=True):
        if excess > 1e-9:
            width = space.problem._output_scaling.width[space.problem.outputs.index(name)]
            message = (
                f"No design keeps {name} {describe(goal)} with probability {goal.probability:.0%}"
                f"{' together with the other limits' * (len(limits) > 1)}. The nearest value that can be reached "
                f"is {goal.limit + goal.sign * float(excess) * width:.4g}, and the rows show the design that comes "
                "nearest. Relax the limit or its probability, or widen the design ranges."
            )
            findings.append(Finding("infeasible", message))
    return findings


def _unreachable(decision: Decision, sweep: Sweep, table: pd.DataFrame) -> list[Finding]:
    space, name = decision.futures.space, sweep.output
    reached, levels = table[f"{name}_mean"], table[sweep.column]
    misses = (reached - levels) / space.problem._output_scaling.width[space.problem.outputs.index(name)]
    missed = (sweep.sign * misses if sweep.sign else misses.abs()) > _NEAR
    if not missed.any():
        return []
    pairs = [f"{a:g} (the nearest is {b:.4g})" for a, b in zip(levels[missed], reached[missed], strict=True)]
    advice = "Move the level, or widen the design ranges"
    advice += ", or relax the limits." if decision.wishes.limited or space.problem._constraints else "."
    if len(space.continuous) < space.dimensions and not sweep.sign:
        advice += (
            f" With listed values, give {name} Minimize() or Maximize(): a design may then beat its level."
        )
    message = (
        f"No design holds {name} at {in_words(pairs)}. Such a row shows the design that comes nearest, so read "
        f"its {name}_mean and not its level. {advice}"
    )
    return [Finding("target-unreachable", message)]
