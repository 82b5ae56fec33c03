"""Holds the checks that a design and a sweep have in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import pandas as pd
from torch import Tensor

from dcto_torch.design.solver import Solution
from dcto_torch.diagnostics.extrapolation import beyond_measurements, beyond_runs
from dcto_torch.digits import number
from dcto_torch.findings import Finding
from dcto_torch.gp.randomness import generator_for
from dcto_torch.problem.goals import describe


@dataclass(frozen=True)
class SolutionSubject(ABC):
    """Holds a solution whose designs are to be checked. A message calls one of them by `what`."""

    solution: Solution
    what: ClassVar[str]

    @property
    @abstractmethod
    def designs(self) -> Tensor:
        """Returns the designs that are to be built, as `designs x d` fractions."""


def search_unconverged(subject: SolutionSubject) -> list[Finding]:
    """Finds that the polishing of the search's answer never came to rest."""
    message = (
        "The check of the design was still finding better ones nearby when it had to stop, so the optimum "
        "lies further on. The output may be rough or noisy there, or the ranges far wider than they need be. "
        "Narrow them about the design shown, and try again."
    )
    return [Finding("not-converged", message)] * subject.solution.found.unconverged


def infeasible(subject: SolutionSubject) -> list[Finding]:
    """Finds the limits that the designs break. Nothing outranks a limit, so no design keeps them all."""
    decision, designs, limits = (
        subject.solution.decision,
        subject.designs,
        subject.solution.design_spec.limits,
    )
    paths, spec = decision.paths, decision.paths.space.spec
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
                group = " or ".join(spec.levels)
                advice += f" A further {group} says more of their spread than further rows of these do."
        findings.append(Finding("infeasible", f"{fact} {advice}"))
    return findings


def design_extrapolates(subject: SolutionSubject) -> list[Finding]:
    """Finds that a design, or a setting at which it is judged, lies outside the runs or the measurements."""
    solution, space, what = subject.solution, subject.solution.decision.paths.space, subject.what
    spec = space.spec
    design = pd.DataFrame(space.physical(subject.designs).cpu().numpy(), columns=list(spec.design))
    settings = pd.concat([solution.design_spec.settings(spec), solution.worst], ignore_index=True)
    findings = beyond_runs(spec, design, f"{what} lies")
    findings += beyond_runs(spec, settings, "The control settings of the goals lie")
    if not findings and spec.controls:
        findings = beyond_runs(
            spec, design.merge(settings, how="cross"), f"{what}, at the goals' settings, lies"
        )
    return findings + beyond_measurements(spec, design, f"{what} lies")
