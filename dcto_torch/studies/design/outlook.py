"""What to expect from the recommended design."""

import math
from dataclasses import dataclass

import pandas as pd
import torch
from torch import Tensor

from dcto_torch.design.decision import Decision
from dcto_torch.problem.goals import Extreme, Goal, Limit, Target, describe
from dcto_torch.problem.specification import Specification
from dcto_torch.studies.design.specification import DesignSpecification

# In standard deviations of the simulator's output: how near counts as meeting an aim.
_TOLERANCE = 0.1


@dataclass(frozen=True)
class Outlook:
    """Outcomes in physical units, `functions x outputs x settings`.

    `outcomes` are at the `recommended` design, and `at_best` at each function's own optimum. `assured` is
    the standardised excess of each limit there, and `margins` how far beyond the functions' own that lies.
    """

    decision: Decision
    recommended: Tensor
    outcomes: Tensor
    at_best: Tensor
    assured: Tensor
    margins: Tensor

    @classmethod
    def of(cls, decision: Decision, recommended: Tensor, optima: Tensor) -> "Outlook":
        paths = decision.paths
        both = paths.outcomes(torch.stack([recommended.expand_as(optima), optima]))
        outcomes, at_best = paths.space.spec.physical_scaling.unscale(both.mT).mT
        assured = decision.assured_excess(recommended[None])[0]
        margins = assured - decision.objective.assured_excess(both[0])
        return cls(decision, recommended, outcomes, at_best, assured, margins)

    @property
    def spec(self) -> Specification:
        return self.decision.paths.space.spec

    def of_output(self, name: str) -> Tensor:
        return self.outcomes[:, self.spec.outputs.index(name)]

    def reach(self, name: str) -> tuple[float, float]:
        """The least and the greatest expected average that any design gives."""
        index, paths = self.spec.outputs.index(name), self.decision.paths
        ends = torch.cat([paths.reaching(index, sign) for sign in (1, -1)])
        low, high = self.spec.physical_scaling.unscale_to_show(ends.mean((1, 3)))[:, index].tolist()
        here = float(self.of_output(name).mean())
        return min(low, here), max(high, here)

    def met(self, name: str, goal: Goal, margin: float = 0.0) -> Tensor:
        """In which functions the goal is met. `Minimize` and `Maximize` are met near its own optimum."""
        values, near = self.of_output(name), tolerance(self.spec, name, goal)
        if isinstance(goal, Limit):
            scale = self.spec.physical_scale(name)
            excess = goal.sign * (values - goal.limit) + scale.unscale_difference(margin)
            return (excess <= scale.rounding(goal.limit)).all(-1)
        if isinstance(goal, Extreme):
            regret = goal.sign * (values - self.at_best[:, self.spec.outputs.index(name)]).mean(-1)
            return regret <= near
        return miss(values, goal) <= near

    def worst(self, name: str, goals: list[Goal]) -> float:
        """The value that the output's tightest limit is judged by; NaN if it has no limit."""
        objective, index = self.decision.objective, self.spec.outputs.index(name)
        every = zip(objective.limited, self.assured.tolist(), strict=True)
        excesses = [excess for output, excess in every if output == index]
        if not excesses:
            return math.nan
        limit = [goal for goal in goals if isinstance(goal, Limit)][excesses.index(max(excesses))]
        return limit.limit + limit.sign * self.spec.physical_scale(name).unscale_difference(max(excesses))

    def table(self, design_spec: DesignSpecification) -> pd.DataFrame:
        """By output: its goal, its average over the control settings with a 90% interval, and P(met)."""
        limits = [(name, goal) for name, goal in design_spec.goals if isinstance(goal, Limit)]
        rows, margins = {}, dict[tuple[str, Goal], float](zip(limits, self.margins.tolist(), strict=True))
        for name in self.spec.outputs:
            goals = [goal for output, goal in design_spec.goals if output == name]
            averages = self.of_output(name).mean(-1)
            lower, upper = averages.quantile(averages.new_tensor([0.05, 0.95])).tolist()
            met = (
                torch.stack([self.met(name, goal, margins.get((name, goal), 0.0)) for goal in goals])
                .all(0)
                .double()
                .mean()
                if goals
                else math.nan
            )
            rows[name] = [
                " and ".join(map(describe, goals)),
                float(averages.mean()),
                lower,
                upper,
                self.worst(name, goals),
                float(met),
            ]
        columns = ["goal", "mean", "lower", "upper", "worst", "probability"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("output")


def tolerance(spec: Specification, name: str, goal: Goal) -> float:
    given = goal.tolerance if isinstance(goal, Target) else None
    return given or _TOLERANCE * spec.physical_spread(name)


def miss(values: Tensor, goal: Target) -> Tensor:
    """Over the last axis: the average's distance from one value, or the root mean square from several."""
    gaps = values - values.new_tensor(goal.value)
    return gaps.mean(-1).abs() if isinstance(goal.value, float) else gaps.square().mean(-1).sqrt()
