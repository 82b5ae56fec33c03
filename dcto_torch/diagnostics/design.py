"""The reasons to doubt a design, beyond those of its calibration."""

import numpy as np
import pandas as pd
from torch import Tensor

from dcto_torch import clock
from dcto_torch.design.decision import Decision
from dcto_torch.design.outlook import Outlook, miss, tolerance
from dcto_torch.design.specification import DesignSpecification
from dcto_torch.diagnostics.extrapolation import beyond, beyond_runs
from dcto_torch.digits import number
from dcto_torch.findings import Finding
from dcto_torch.gp.randomness import generator_for
from dcto_torch.problem.goals import Extreme, Target, describe
from dcto_torch.problem.specification import Specification
from dcto_torch.words import in_words


def design_findings(outlook: Outlook, design_spec: DesignSpecification, worst: pd.DataFrame) -> list[Finding]:
    findings = infeasible(outlook.decision, design_spec, outlook.recommended)
    for name, goal in design_spec.goals:
        if isinstance(goal, Target):
            findings += _unreachable(outlook, name, goal, alone=len(design_spec.goals) == 1)
        elif isinstance(goal, Extreme):
            findings += _too_easy(outlook, name, goal)
    spec, space = outlook.spec, outlook.decision.paths.space
    design = pd.DataFrame([space.physical(outlook.recommended).tolist()], columns=list(spec.design))
    return findings + extrapolation(spec, design_spec, design, worst, "The recommended design")


def infeasible(decision: Decision, design_spec: DesignSpecification, designs: Tensor) -> list[Finding]:
    """The limits that the best `designs` break. Nothing outranks a limit, so no design keeps them all."""
    paths, spec = decision.paths, decision.paths.space.spec
    limits = design_spec.limits
    designs = designs.reshape(-1, designs.shape[-1])
    outcomes, findings = paths.outcomes(designs.unsqueeze(1)), []
    for place, excess in enumerate(decision.assured_excess(designs).amax(0).tolist()):
        name, goal = limits[place]
        scale = spec.physical_scale(name)
        if excess <= (rounding := scale.scale_difference(scale.rounding(goal.limit))):
            continue
        least = excess
        if len(limits) > 1:
            least = decision.least_excess(place, generator_for(0, "limit", designs.device))
        values = (
            scale.unscale_to_show(scale.scale(goal.limit) + goal.sign * each) for each in (least, excess)
        )
        nearest, shown = (number(value, goal.limit) for value in values)
        wish = f"No design keeps {name} {describe(goal)} with probability {100 * goal.probability:g}%"
        if least <= rounding:
            fact = f"{wish} together with the other limits. The design shown is a compromise, at {shown}."
        elif nearest == shown:
            fact = f"{wish}. The nearest value that can be reached is {nearest}, by the design shown."
        else:
            fact = (
                f"{wish}. The nearest value that can be reached is {nearest}. The design shown gives "
                f"{shown}, because the other limits pull against it."
            )
        advice = "Relax a limit or its probability, or widen the design ranges."
        advice += " A lower share, or less scatter between parts, would help too." * (goal.share is not None)
        if (decision.objective.excesses(outcomes.mean(1))[:, place] <= 0).all():
            advice = (
                "That design is expected to keep the limit, but the model is too unsure of it. Measure near "
                "it, or ask for a lower probability."
            )
            if spec.groups_differ:
                advice += f" A further {spec.group} says more of their spread than further rows of these do."
        findings.append(Finding("infeasible", f"{fact} {advice}"))
    return findings


def _unreachable(outlook: Outlook, name: str, goal: Target, alone: bool) -> list[Finding]:
    expected, near = outlook.values(name, goal).mean(0), tolerance(outlook.spec, name, goal)
    if (distance := float(miss(expected, goal))) <= near:
        return []
    low, high = outlook.reach(name, goal)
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


def _too_easy(outlook: Outlook, name: str, goal: Extreme) -> list[Finding]:
    if goal.target is None:
        return []
    best = outlook.reach(name, goal)[goal.sign < 0]
    if goal.sign * (best - goal.target) > 0:
        return []
    message = (
        f"The target of {number(goal.target, best)} for {name} can be passed: a design reaches "
        f"{number(best, goal.target)}. The draws gather where the target is met, not where the output is "
        "best. Move the target further, or leave it to be placed."
    )
    return [Finding("target-too-easy", message)]


def extrapolation(
    spec: Specification,
    design_spec: DesignSpecification,
    design: pd.DataFrame,
    worst: pd.DataFrame,
    what: str,
) -> list[Finding]:
    """For some designs at the settings of the goals, and at those where the limits are `worst`."""
    settings = pd.concat([design_spec.settings(spec), worst], ignore_index=True)
    findings = beyond_runs(spec, design, f"{what} lies")
    findings += beyond_runs(spec, settings, "The control settings of the goals lie")
    if not findings and spec.controls:
        findings = beyond_runs(
            spec, design.merge(settings, how="cross"), f"{what}, at the goals' settings, lies"
        )
    if (
        spec.measurements is not None
        and (outside := beyond(spec, design, spec.measurements, 0.25).any()).any()
    ):
        message = (
            f"{what} lies well outside the measurements in {in_words(outside.index[outside])}. "
            "Nothing has checked the simulator there, so its bias is a guess. Measure near this design "
            "before relying on it."
        )
        findings.append(Finding("extrapolation", message))
    return findings


def hurried(cause: str | None) -> list[Finding]:
    """The finding that a search for the design was cut short."""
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


def unchecked(doubtful: bool) -> list[Finding]:
    """The finding that the check of a search's answer never came to rest."""
    message = (
        "The check of the design was still finding better ones nearby when it had to stop, so the optimum "
        "lies further on. The output may be rough or noisy there, or the ranges far wider than they need be. "
        "Narrow them about the design shown, and try again."
    )
    return [Finding("not-converged", message)] * doubtful
