"""Lists every check of a design, beyond those of its calibration."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from dcto_torch import clock
from dcto_torch.design.performance import Performance, miss, tolerance
from dcto_torch.design.sampling import DesignDraws
from dcto_torch.design.yields import LimitYield, Yields, in_percent, sources
from dcto_torch.diagnostics.checks import Check
from dcto_torch.diagnostics.convergence import convergence_findings
from dcto_torch.diagnostics.solutions import (
    SolutionSubject,
    design_extrapolates,
    infeasible,
    search_unconverged,
)
from dcto_torch.digits import number
from dcto_torch.findings import Finding
from dcto_torch.problem.goals import Extreme, Target, describe
from dcto_torch.problem.specification import Specification


@dataclass(frozen=True)
class DesignSubject(SolutionSubject):
    """Holds a recommended design, with what is expected of it."""

    performance: Performance
    yields: Yields
    what = "The recommended design"

    @property
    def designs(self) -> Tensor:
        return self.performance.recommended[None]


def misplaced_targets(subject: DesignSubject) -> list[Finding]:
    """Finds each `Target` that cannot be met, and each target of a `Minimize` or `Maximize` that can."""
    goals, findings = subject.solution.design_spec.goals, []
    for name, goal in goals:
        if isinstance(goal, Target):
            findings += _unreachable(subject.performance, name, goal, alone=len(goals) == 1)
        elif isinstance(goal, Extreme):
            findings += _too_easy(subject.performance, name, goal)
    return findings


def scatter_breaks_limits(subject: DesignSubject) -> list[Finding]:
    """Finds the limits that the average part keeps, but many single parts break."""
    on_averages = [each for each in subject.yields.by_limit if each.limit.share is None]
    return [_broken_by_scatter(subject.performance.spec, each) for each in on_averages]


CHECKS: list[Check[DesignSubject]] = [
    search_unconverged,
    infeasible,
    misplaced_targets,
    design_extrapolates,
    scatter_breaks_limits,
]


def search_cut_short(cause: str | None) -> list[Finding]:
    """Reports that the work was cut short, which is known only after the `CHECKS` have run."""
    if cause is None:
        return []
    why, remedy = (
        ("time ran short", "Raise max_seconds") if cause == clock.TIME else ("Ctrl-C came", "Let it finish")
    )
    message = (
        f"The search for the design was cut short, because {why}. A better design may exist, a limit's "
        f"margin is rough, and the true optimum is less well known than it looks. {remedy}."
    )
    return [Finding("not-converged", message)]


def draws_not_converged(made: DesignDraws | None, ess: int) -> list[Finding]:
    """Judges the draws of the design, which may be made long after the `CHECKS` have run."""
    advice = "Calibrate with a larger ess, or give the targets a larger variance with Gap(variance=...)."
    return [] if made is None else convergence_findings(made.sampled, ess, made.caveat, advice)


def _unreachable(performance: Performance, name: str, goal: Target, alone: bool) -> list[Finding]:
    expected, near = performance.values(name, goal).mean(0), tolerance(performance.spec, name, goal)
    if (distance := float(miss(expected, goal))) <= near:
        return []
    low, high = performance.reach(name, goal)
    wanted = float(np.mean(goal.value))
    if not low - near <= wanted <= high + near:
        cause = (
            f"The designs give from {number(low, high, wanted)} to {number(high, low, wanted)} on "
            "average. Widen their ranges, or move the target."
        )
    elif alone:
        cause = "No one design suits all the control settings and priors. Relax it, or ask at fewer settings."
    else:
        cause = "The other goals pull against it. Raise its priority, or relax one of them."
    message = (
        f"{name} cannot be held {describe(goal)}: the design shown is expected to miss by "
        f"{distance:.3g}. {cause}"
    )
    return [Finding("target-unreachable", message)]


def _too_easy(performance: Performance, name: str, goal: Extreme) -> list[Finding]:
    if goal.target is None:
        return []
    best = performance.reach(name, goal)[goal.sign < 0]
    if goal.sign * (best - goal.target) > 0:
        return []
    message = (
        f"The target of {number(goal.target, best)} for {name} can be passed: a design reaches "
        f"{number(best, goal.target)}. The draws gather where the target is met, not where the output is "
        "best. Move the target further, or leave it to be placed."
    )
    return [Finding("target-too-easy", message)]


def _broken_by_scatter(spec: Specification, of_limit: LimitYield) -> Finding:
    name, limit, numbers, costs = of_limit
    share, interval = in_percent(*(1 - numbers[j] for j in (0, 2, 1)))
    cause = max(sources(spec, name), key=costs.__getitem__)
    message = (
        f"The average part keeps {name} {describe(limit)}, but {share} of single parts are expected to break "
        f"that limit ({interval}), mostly through {cause}. To ask it of single parts, write "
        f"{type(limit).__name__}({limit.limit:.12g}, share=0.95)."
    )
    if "the noise" in costs:
        message += " If the noise is only the instrument's, say so with noise=Noise(gauge=True)."
    return Finding("scatter-breaks-limit", message)
