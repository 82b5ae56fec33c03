"""Turns goals into tensors on the models' scale, and defines their loss.

Outcomes are the rows of `Quantities`, `... x rows x control settings`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.special import ndtri

from dcto_torch.design.quantities import Quantities
from dcto_torch.problem.goals import Extreme, Goal, Limit, Target

# In output standard deviations: how far past the best reachable value a target is placed. One that can be
# passed holds the design back, and one much further off draws it to wherever reality is least known.
_BEYOND = 0.2


@dataclass(frozen=True)
class Objective:
    """Holds the aims (`Minimize`, `Maximize`, `Target`) and the limits (`Below`, `Above`).

    `aimed` and `limited` index the rows. `targets` is y_t, `aims x settings`. A sign is 1 where less is
    better, -1 where more is, and 0 for a `Target`. `aimed_at` is one at each aim's own settings, and else
    zero. `limited_at` lists each limit's settings, with repeats to fill its row.
    """

    aimed: list[int]
    targets: Tensor
    signs: Tensor
    priorities: Tensor
    limited: list[int]
    limits: Tensor
    limit_signs: Tensor
    probabilities: Tensor
    aimed_at: Tensor
    limited_at: Tensor

    def loss(self, outcomes: Tensor, variances: Tensor) -> Tensor:
        """Returns minus the log likelihood of the targets, for a gap of those `variances`, one for each aim.

        `Minimize` and `Maximize` count the average over the settings, and never mind passing their target.
        With nothing to trade against, their loss is linear, so the best design is that of the best mean.
        """
        misses = outcomes[..., self.aimed, :] - self.targets
        if len(self.aimed) == 1:
            # The target would add only a constant, beside which a small output loses its digits.
            pushed = 2 * _BEYOND * self.signs * self.average(outcomes[..., self.aimed, :])
        else:
            pushed = (self.signs * self.average(misses)).clamp(min=0).square()
        squares = self.average(misses.square()).where(self.signs == 0, pushed)
        return (squares * self.priorities / variances * self.aimed_at.sum(-1)).sum(-1) / 2

    def average(self, by_aim: Tensor) -> Tensor:
        """Averages over each aim's settings."""
        return (by_aim * self.aimed_at).sum(-1) / self.aimed_at.sum(-1)

    def at_limits(self, outcomes: Tensor) -> Tensor:
        """Returns each limit's row at its own settings, `... x limits x settings`."""
        return outcomes[..., self.limited_at.new_tensor(self.limited).unsqueeze(-1), self.limited_at]

    def excesses(self, outcomes: Tensor) -> Tensor:
        """Returns how far each limit is passed, `... x limits x settings`; negative where it holds."""
        return self.limit_signs.unsqueeze(-1) * (self.at_limits(outcomes) - self.limits.unsqueeze(-1))

    def assured_excess(self, outcomes: Tensor) -> Tensor:
        """Returns the quantile of each limit's excess at its probability, over the axis before the rows.

        The k-th of n draws tops a new one with probability k / (n + 1). Past the last, the tail is Gaussian.
        """
        worst = self.excesses(outcomes).amax(-1).sort(dim=-2).values
        count = worst.shape[-2]
        places = (self.probabilities * (count + 1)).ceil().long().clamp(1, count) - 1
        further = ndtri(self.probabilities) - ndtri(worst.new_tensor(count / (count + 1)))
        assured = worst.gather(-2, places.expand(*worst.shape[:-2], 1, -1)).squeeze(-2)
        if not (further > 0).any():
            return assured
        return assured + further.clamp(min=0) * worst.std(-2, correction=0)

    def normal_excess(self, outcomes: Tensor) -> tuple[Tensor, Tensor]:
        """Returns `assured_excess` as if the excesses were Gaussian, and their sds."""
        sds, means = torch.std_mean(self.excesses(outcomes).amax(-1), -2, correction=0)
        return means + ndtri(self.probabilities) * sds, sds

    def only_limits(self, places: list[int]) -> "Objective":
        """Returns an objective of some of the limits, with no other goal."""
        aims = self.targets[:0], self.signs[:0], self.priorities[:0]
        limits = self.limits[places], self.limit_signs[places], self.probabilities[places]
        limited = [self.limited[place] for place in places]
        return Objective([], *aims, limited, *limits, self.aimed_at[:0], self.limited_at[places])


def make_objective(quantities: Quantities, goals: Sequence[tuple[str, Goal]], survey: Tensor) -> Objective:
    """Builds the objective of the `goals`.

    Targets are placed by the outcomes in `survey`, `designs x draws x rows x settings`.
    """
    aims = [(quantities.row_of(name, goal), goal) for name, goal in goals if not isinstance(goal, Limit)]
    limits = [(quantities.row_of(name, goal), goal) for name, goal in goals if isinstance(goal, Limit)]
    targets, every = (
        [_target(quantities, row, goal, survey[:, :, row]) for row, goal in aims],
        range(survey.shape[-1]),
    )
    aimed_at = [[j in quantities.settings_of(goal) for j in every] for _, goal in aims]
    limited_at = [
        [own[j % len(own)] for j in every] for own in (quantities.settings_of(goal) for _, goal in limits)
    ]
    return Objective(
        aimed=[row for row, _ in aims],
        targets=torch.stack(targets) if aims else survey.new_zeros(0, len(every)),
        signs=survey.new_tensor([goal.sign if isinstance(goal, Extreme) else 0 for _, goal in aims]),
        priorities=survey.new_tensor([goal.priority for _, goal in aims]),
        limited=[row for row, _ in limits],
        limits=survey.new_tensor([quantities.scaling.column(row).scale(goal.limit) for row, goal in limits]),
        limit_signs=survey.new_tensor([goal.sign for _, goal in limits]),
        probabilities=survey.new_tensor([goal.probability for _, goal in limits]),
        aimed_at=survey.new_tensor(aimed_at).reshape(-1, len(every)),
        limited_at=survey.new_tensor(limited_at).reshape(-1, len(every)).long(),
    )


def _target(quantities: Quantities, row: int, goal: Extreme | Target, survey: Tensor) -> Tensor:
    given = goal.value if isinstance(goal, Target) else goal.target
    if given is not None:
        targets = survey.new_zeros(survey.shape[-1])
        quantities.within(targets, goal).copy_(quantities.scaling.column(row).scale(survey.new_tensor(given)))
        return targets
    assert isinstance(goal, Extreme)
    spread, centre = torch.std_mean(goal.sign * survey, dim=1, correction=0)
    best = centre.nan_to_num(torch.inf).argmin(0, keepdim=True)
    return goal.sign * ((centre - 2 * spread).gather(0, best)[0] - _BEYOND)
