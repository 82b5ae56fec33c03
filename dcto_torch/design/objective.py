"""Goals as tensors on the models' scale, and the loss that they define.

Outcomes are standardised values of reality, without any transform: `... x outputs x control settings`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.special import ndtri

from dcto_torch.problem.goals import Extreme, Goal, Limit, Target
from dcto_torch.problem.specification import Specification

# In output standard deviations: how far past the best reachable value a target is placed.
_BEYOND = 0.2


@dataclass(frozen=True)
class Objective:
    """The aims (`Minimize`, `Maximize`, `Target`) and the limits (`Below`, `Above`).

    `aimed` and `limited` index the outputs. `targets` is y_t, `aims x settings`. A sign is 1 where less is
    better, -1 where more is, and 0 for a `Target`.
    """

    aimed: list[int]
    targets: Tensor
    signs: Tensor
    priorities: Tensor
    limited: list[int]
    limits: Tensor
    limit_signs: Tensor
    probabilities: Tensor

    def loss(self, outcomes: Tensor, variances: Tensor) -> Tensor:
        """Minus the log likelihood of the targets, for a gap of the given `variances`, one for each aim.

        `Minimize` and `Maximize` count the average over the settings, and never mind passing their target.
        With nothing to trade against, their loss is linear, so the best design is that of the best mean.
        """
        misses = outcomes[..., self.aimed, :] - self.targets
        if len(self.aimed) == 1:
            # The target would add only a constant, beside which a small output loses its digits.
            pushed = 2 * _BEYOND * self.signs * outcomes[..., self.aimed, :].mean(-1)
        else:
            pushed = (self.signs * misses.mean(-1)).clamp(min=0).square()
        squares = misses.square().mean(-1).where(self.signs == 0, pushed)
        return (squares * self.priorities / variances).sum(-1) * outcomes.shape[-1] / 2

    def excesses(self, outcomes: Tensor) -> Tensor:
        """How far each limit is passed, `... x limits x settings`; negative where it holds."""
        return self.limit_signs.unsqueeze(-1) * (outcomes[..., self.limited, :] - self.limits.unsqueeze(-1))

    def assured_excess(self, outcomes: Tensor) -> Tensor:
        """The excess that each limit keeps to with its probability, over the axis before the outputs.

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

    def only_limit(self, place: int) -> "Objective":
        """One of the limits, with no other goal."""
        one = slice(place, place + 1)
        aims = self.targets[:0], self.signs[:0], self.priorities[:0]
        limit = self.limits[one], self.limit_signs[one], self.probabilities[one]
        return Objective([], *aims, self.limited[one], *limit)


def make_objective(spec: Specification, goals: Sequence[tuple[str, Goal]], survey: Tensor) -> Objective:
    """Targets are placed by the outcomes in `survey`, `designs x draws x outputs x settings`."""
    aims = [(spec.outputs.index(name), goal) for name, goal in goals if not isinstance(goal, Limit)]
    limits = [(spec.outputs.index(name), goal) for name, goal in goals if isinstance(goal, Limit)]
    targets = [_target(spec, index, goal, survey[:, :, index]) for index, goal in aims]
    return Objective(
        aimed=[index for index, _ in aims],
        targets=torch.stack(targets) if aims else survey.new_zeros(0, survey.shape[-1]),
        signs=survey.new_tensor([goal.sign if isinstance(goal, Extreme) else 0 for _, goal in aims]),
        priorities=survey.new_tensor([goal.priority for _, goal in aims]),
        limited=[index for index, _ in limits],
        limits=survey.new_tensor([float(_standardised(spec, k, goal.limit, survey)) for k, goal in limits]),
        limit_signs=survey.new_tensor([goal.sign for _, goal in limits]),
        probabilities=survey.new_tensor([goal.probability for _, goal in limits]),
    )


def _standardised(spec: Specification, index: int, physical: float | Sequence[float], like: Tensor) -> Tensor:
    return spec.physical_scaling.column(index).scale(like.new_tensor(physical).reshape(-1))


def _target(spec: Specification, index: int, goal: Extreme | Target, survey: Tensor) -> Tensor:
    settings = survey.shape[-1]
    given = goal.value if isinstance(goal, Target) else goal.target
    if given is not None:
        return _standardised(spec, index, given, survey).expand(settings)
    assert isinstance(goal, Extreme)
    spread, centre = torch.std_mean(goal.sign * survey, dim=1, correction=0)
    best = centre.nan_to_num(torch.inf).argmin(0, keepdim=True)
    return goal.sign * ((centre - 2 * spread).gather(0, best)[0] - _BEYOND)
