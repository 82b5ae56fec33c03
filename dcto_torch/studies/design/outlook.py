"""What to expect from the recommended design."""

import math
from dataclasses import dataclass

import pandas as pd
import torch
from torch import Tensor

from dcto_torch.inference.decision import Decision
from dcto_torch.problem.goals import Extreme, Goal, Limit, Target, describe
from dcto_torch.problem.problem import Problem
from dcto_torch.studies.design.brief import Brief

# In standard deviations of the simulator's output: how near counts as meeting an aim.
_TOLERANCE = 0.1


@dataclass(frozen=True)
class Outlook:
    """Outcomes in physical units, `functions x outputs x settings`.

    `outcomes` are at the `recommended` design, and `at_best` at each function's own optimum.
    """

    decision: Decision
    recommended: Tensor
    outcomes: Tensor
    at_best: Tensor

    @classmethod
    def of(cls, decision: Decision, recommended: Tensor, optima: Tensor) -> "Outlook":
        futures = decision.futures
        both = futures.outcomes(torch.stack([recommended.expand_as(optima), optima]))
        return cls(decision, recommended, *futures.space.problem._output_scaling.unscale(both.mT).mT)

    @property
    def problem(self) -> Problem:
        return self.decision.futures.space.problem

    def of_output(self, name: str) -> Tensor:
        return self.outcomes[:, self.problem.outputs.index(name)]

    def reach(self, name: str) -> tuple[float, float]:
        """The least and the greatest expected average that any design gives."""
        index, futures = self.problem.outputs.index(name), self.decision.futures
        ends = torch.cat([futures.reaching(index, sign) for sign in (1, -1)])
        low, high = self.problem._output_scaling.unscale(ends.mean((1, 3)))[:, index].tolist()
        here = float(self.of_output(name).mean())
        return min(low, here), max(high, here)

    def met(self, name: str, goal: Goal) -> Tensor:
        """In which functions the goal is met. `Minimize` and `Maximize` are met near its own optimum."""
        values, near = self.of_output(name), tolerance(self.problem, name, goal)
        if isinstance(goal, Limit):
            return (goal.sign * (values - goal.limit) <= 1e-9 * near).all(-1)
        if isinstance(goal, Extreme):
            regret = goal.sign * (values - self.at_best[:, self.problem.outputs.index(name)]).mean(-1)
            return regret <= near
        return miss(values, goal) <= near

    def worst(self, name: str, goals: list[Goal]) -> float:
        """The value that the output's tightest limit is judged by; NaN if it has no limit."""
        wishes, index = self.decision.wishes, self.problem.outputs.index(name)
        scaled = self.problem._output_scaling.scale(self.outcomes.mT).mT
        every = zip(wishes.limited, wishes.assured_excess(scaled).tolist(), strict=True)
        excesses = [excess for output, excess in every if output == index]
        if not excesses:
            return math.nan
        limit = [goal for goal in goals if isinstance(goal, Limit)][excesses.index(max(excesses))]
        return limit.limit + limit.sign * max(excesses) * self.problem._output_scaling.width[index]

    def table(self, brief: Brief) -> pd.DataFrame:
        """By output: its goal, its average over the control settings with a 90% interval, and P(met)."""
        rows = {}
        for name in self.problem.outputs:
            goals = [goal for output, goal in brief.goals if output == name]
            averages = self.of_output(name).mean(-1)
            lower, upper = averages.quantile(averages.new_tensor([0.05, 0.95])).tolist()
            met = (
                torch.stack([self.met(name, goal) for goal in goals]).all(0).double().mean()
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


def tolerance(problem: Problem, name: str, goal: Goal) -> float:
    given = goal.tolerance if isinstance(goal, Target) else None
    return given or _TOLERANCE * problem._output_scaling.width[problem.outputs.index(name)]


def miss(values: Tensor, goal: Target) -> Tensor:
    """Over the last axis: the average's distance from one value, or the root mean square from several."""
    gaps = values - values.new_tensor(goal.value)
    return gaps.mean(-1).abs() if isinstance(goal.value, float) else gaps.square().mean(-1).sqrt()
