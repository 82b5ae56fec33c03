"""The reasons to doubt a design, beyond those of its calibration."""

import numpy as np
import pandas as pd

from dcto_torch.findings import Finding
from dcto_torch.problem.goals import Extreme, Limit, Target, describe
from dcto_torch.problem.problem import Problem
from dcto_torch.studies.design.brief import Brief
from dcto_torch.studies.design.outlook import Outlook, miss
from dcto_torch.studies.draws import in_words
from dcto_torch.studies.extrapolation import beyond, beyond_runs


def design_findings(outlook: Outlook, brief: Brief) -> list[Finding]:
    findings = infeasible(outlook, brief)
    for name, goal in brief.goals:
        if isinstance(goal, Target):
            findings += _unreachable(outlook, name, goal, alone=len(brief.goals) == 1)
        elif isinstance(goal, Extreme):
            findings += _too_easy(outlook, name, goal)
    problem, space = outlook.problem, outlook.decision.futures.space
    design = pd.DataFrame([space.physical(outlook.recommended).tolist()], columns=list(problem.design))
    return findings + extrapolation(problem, brief, design, "The recommended design")


def infeasible(outlook: Outlook, brief: Brief) -> list[Finding]:
    futures, problem = outlook.decision.futures, outlook.problem
    if futures.space.violation(futures.space.physical(outlook.recommended)) > 0:
        message = (
            "No design was found that meets the linear constraints, so the one shown breaks them. The listed or "
            "whole values may leave no room: relax a constraint, or allow more values."
        )
        return [Finding("infeasible", message)]
    limits = [(name, goal) for name, goal in brief.goals if isinstance(goal, Limit)]
    excesses = outlook.decision.wishes.assured_excess(
        futures.outcomes(outlook.recommended.reshape(1, 1, -1))[0]
    )
    findings = []
    for (name, goal), excess in zip(limits, excesses.tolist(), strict=True):
        if excess > 1e-9:
            nearest = (
                goal.limit + goal.sign * excess * problem._output_scaling.width[problem.outputs.index(name)]
            )
            others = " together with the other limits" if len(limits) > 1 else ""
            message = (
                f"No design keeps {name} {describe(goal)} with probability {goal.probability:.0%}{others}. The "
                f"nearest value that can be reached is {nearest:.4g}, and the design shown is the one that comes "
                "nearest. Relax the limit or its probability, or widen the design ranges."
            )
            findings.append(Finding("infeasible", message))
    return findings


def _unreachable(outlook: Outlook, name: str, goal: Target, alone: bool) -> list[Finding]:
    expected, tolerance = outlook.of_output(name).mean(0), outlook.tolerance(name, goal)
    if (distance := float(miss(expected, goal))) <= tolerance:
        return []
    low, high = outlook.reach(name)
    wanted = float(np.mean(goal.value))
    if not low - tolerance <= wanted <= high + tolerance:
        cause = f"The designs give from {low:.4g} to {high:.4g} on average. Widen their ranges, or move the target."
    elif alone:
        cause = "No one design suits all the control settings and priors. Relax the target, or ask at fewer settings."
    else:
        cause = "The other goals pull against it. Raise its priority, or relax one of them."
    message = f"{name} cannot be held {describe(goal)}: the design shown is expected to miss by {distance:.3g}. {cause}"
    return [Finding("target-unreachable", message)]


def _too_easy(outlook: Outlook, name: str, goal: Extreme) -> list[Finding]:
    best = outlook.reach(name)[goal.sign < 0]
    if goal.target is None or goal.sign * (best - goal.target) > 0:
        return []
    message = (
        f"The target of {goal.target:.4g} for {name} can be passed: a design reaches {best:.4g}. The draws gather "
        "where the target is met, not where the output is best. Move the target further, or leave it to be placed."
    )
    return [Finding("target-too-easy", message)]


def extrapolation(problem: Problem, brief: Brief, design: pd.DataFrame, what: str) -> list[Finding]:
    findings = beyond_runs(problem, design, f"{what} lies")
    findings += beyond_runs(problem, brief.at, "The control settings of the goals lie")
    if (
        problem.measurements is not None
        and (outside := beyond(design, problem.measurements, 0.25).any()).any()
    ):
        message = (
            f"{what} lies well outside the measurements in {in_words(outside.index[outside])}. "
            "Nothing has checked the simulator there, so its bias is a guess. Measure near this design before "
            "relying on it."
        )
        findings.append(Finding("extrapolation", message))
    return findings
