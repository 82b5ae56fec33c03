"""Predicts the performance of the recommended design."""

import math
from dataclasses import dataclass
from functools import cached_property

import pandas as pd
import torch
from torch import Tensor

from dcto_torch.design.decision import Decision
from dcto_torch.design.quantities import Quantities
from dcto_torch.design.specification import DesignSpecification
from dcto_torch.problem.goals import Extreme, Goal, Limit, Target, describe
from dcto_torch.problem.specification import Specification

# In standard deviations of the simulator's output: how near counts as meeting an aim that has no tolerance of
# its own. It is the sd of the default gap.
_TOLERANCE = 0.1


@dataclass(frozen=True)
class Performance:
    """Holds a design's outcomes in physical units, `functions x rows x settings`.

    `outcomes` are at the `recommended` design, and `at_best` at each function's own optimum. `assured` is the
    standardised excess of each limit there, and `margins` how far beyond the functions' own that lies.
    `excesses` are those of each function, `functions x limits`.
    """

    decision: Decision
    recommended: Tensor
    outcomes: Tensor
    at_best: Tensor
    assured: Tensor
    margins: Tensor
    excesses: Tensor

    @classmethod
    def of(cls, decision: Decision, recommended: Tensor, optima: Tensor) -> "Performance":
        paths = decision.paths
        both = paths.outcomes(torch.stack([recommended.expand_as(optima), optima]))
        outcomes, at_best = paths.space.quantities.scaling.unscale(both.mT).mT
        assured = decision.assured_excess(recommended[None])[0]
        margins = assured - decision.objective.assured_excess(both[0])
        return cls(
            decision,
            recommended,
            outcomes,
            at_best,
            assured,
            margins,
            decision.objective.excesses(both[0]).amax(-1),
        )

    @property
    def spec(self) -> Specification:
        return self.decision.paths.space.spec

    @property
    def quantities(self) -> Quantities:
        return self.decision.paths.space.quantities

    @cached_property
    def roundings(self) -> Tensor:
        """Returns for each limit the standardised excess that is only rounding."""
        objective, scaling = self.decision.objective, self.quantities.scaling
        pairs = [
            (scaling.column(row), limit)
            for row, limit in zip(objective.limited, objective.limits.tolist(), strict=True)
        ]
        return self.margins.new_tensor(
            [scale.scale_difference(scale.rounding(scale.unscale(limit))) for scale, limit in pairs]
        )

    def values(self, name: str, goal: Goal | None) -> Tensor:
        """Returns a quantity of the average part, `functions x settings`, at the goal's settings."""
        return self.quantities.within(self.outcomes[:, self.quantities.names.index(name)], goal)

    def reach(self, name: str, goal: Goal) -> tuple[float, float]:
        """Returns the least and the greatest expected average that any design gives."""
        index, paths = self.quantities.names.index(name), self.decision.paths
        ends = torch.cat([paths.reaching(index, sign, goal=goal) for sign in (1, -1)])
        low, high = self.quantities.scaling.unscale_to_show(self.quantities.average(ends, goal).mean(1))[
            :, index
        ].tolist()
        here = float(self.values(name, goal).mean())
        return min(low, here), max(high, here)

    def keeps(self, place: int) -> Tensor:
        """Returns whether a limit holds, in each function."""
        return self.excesses[:, place] + self.margins[place] <= self.roundings[place]

    def meets(self, name: str, aim: Extreme | Target) -> Tensor:
        """Returns whether an aim is met, in each function.

        `Minimize` and `Maximize` are met near each function's own optimum.
        """
        values, near = self.values(name, aim), tolerance(self.spec, name, aim)
        if isinstance(aim, Target):
            return miss(values, aim) <= near
        best = self.quantities.within(self.at_best[:, self.quantities.names.index(name)], aim)
        return aim.sign * (values - best).mean(-1) <= near

    def table(self, design_spec: DesignSpecification) -> pd.DataFrame:
        """Tabulates each quantity's goal, its average over the settings with a 90% interval, and P(met)."""
        rows, limits = {}, design_spec.limits
        for name in self.quantities.names:
            goals = [goal for own, goal in design_spec.goals if own == name]
            aims = [goal for goal in goals if not isinstance(goal, Limit)]
            places = [place for place, (own, _) in enumerate(limits) if own == name]
            # The settings of its first aim, or those that its only goal was given.
            given = [goal for goal in goals if goal.at is not None and len(goals) == 1]
            averages = self.values(name, next(iter(aims or given), None)).mean(-1)
            met = [*map(self.keeps, places), *(self.meets(name, aim) for aim in aims)]
            tightest = max(places, key=lambda place: float(self.assured[place]), default=None)
            rows[name] = [
                " and ".join(map(describe, goals)),
                float(averages.mean()),
                *averages.quantile(averages.new_tensor([0.05, 0.95])).tolist(),
                math.nan if tightest is None else self._judged(*limits[tightest], tightest),
                float(torch.stack(met).all(0).double().mean()) if met else math.nan,
            ]
        columns = ["goal", "mean", "lower", "upper", "worst", "probability"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("output")

    def _judged(self, name: str, limit: Limit, place: int) -> float:
        """Returns the value that a limit is judged by."""
        return limit.limit + limit.sign * self.spec.physical_scale(name).unscale_difference(
            float(self.assured[place])
        )


def tolerance(spec: Specification, name: str, goal: Goal) -> float:
    given = goal.tolerance if isinstance(goal, Target) else None
    return given or _TOLERANCE * spec.physical_spread(name)


def miss(values: Tensor, goal: Target) -> Tensor:
    """Returns the distance from a target, over the last axis.

    That is the average's distance from one value, or the root mean square from several.
    """
    gaps = values - values.new_tensor(goal.value)
    return gaps.mean(-1).abs() if isinstance(goal.value, float) else gaps.square().mean(-1).sqrt()
