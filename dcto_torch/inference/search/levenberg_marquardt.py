"""Levenberg–Marquardt for many least-squares problems at once, with slopes by differences."""

from typing import Protocol

import torch
from torch import Tensor

from dcto_torch.gp.algebra import identity_like, times

# In prior sds, for a slope: about the cube root of the precision, which leaves room for a solver's noise.
_STEP = 1e-5
# Most starts end long before. One that has not is in a thin valley.
_ITERATIONS = 60
# In log density: a smaller gain ends a search. So does one this many times too small to catch a rival.
_GAIN, _PATIENCE = 1e-3, 40
# In prior sds. Further out a range's coordinate is flat, and a long step would be stranded there.
_LONGEST_STEP = 1.0


class SumOfSquares(Protocol):
    """A loss that is a function of residuals, plus `pull` / 2 times the squared distance from a centre."""

    @property
    def pull(self) -> float: ...

    def residuals(self, positions: Tensor, which: Tensor) -> Tensor:
        """Returns `... x starts x outputs x rows` at `... x starts x parameters`, for the starts `which`."""

    def losses_of(self, residuals: Tensor) -> Tensor:
        """Returns minus the log likelihood of each start."""

    def scales(self, residuals: Tensor) -> Tensor:
        """Returns the factors on the residuals with which half their squares have the loss's gradient."""


def levenberg_marquardt(
    problem: SumOfSquares, starts: Tensor, centres: Tensor, are_rivals: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Returns the ends, their losses and their Gauss–Newton Hessians.

    If the starts `are_rivals`, one stops when it cannot catch the best.
    """

    def loss_at(positions: Tensor, residuals: Tensor, which: Tensor) -> Tensor:
        pulled = problem.pull * (positions - centres[which]).square().sum(-1) / 2
        return (problem.losses_of(residuals) + pulled).nan_to_num(torch.inf, torch.inf)

    position, identity, every = (
        starts.clone(),
        identity_like(starts),
        torch.arange(len(starts), device=starts.device),
    )
    residuals = problem.residuals(position, every)
    loss, damping = loss_at(position, residuals, every), torch.full_like(position[:, 0], 1e-2)
    hessians, gradients = identity.repeat(len(position), 1, 1), torch.zeros_like(position)
    active = moved = every[loss.isfinite()]
    for _ in range(_ITERATIONS):
        if not len(active):
            break
        if len(moved):
            hessian, gradient = _linearised(problem, position[moved], residuals[moved], moved)
            hessians[moved] = hessian + problem.pull * identity
            gradients[moved] = gradient + problem.pull * (position - centres)[moved]
        hessian = hessians[active]
        damped = hessian + torch.diag_embed(damping[active, None] * hessian.diagonal(dim1=-2, dim2=-1))
        step = torch.linalg.solve_ex(damped, -gradients[active]).result.nan_to_num(0.0, 0.0, 0.0)
        trial = position[active] + step / (step.abs().amax(-1, keepdim=True) / _LONGEST_STEP).clamp(min=1)
        tried = problem.residuals(trial, active)
        gain = loss[active] - loss_at(trial, tried, active)
        better = gain > 0
        moved = active[better]
        position[moved], residuals[moved] = trial[better], tried[better]
        loss[moved] -= gain[better]
        damping[active] *= torch.where(better, 0.15, 6.0)
        behind = (loss[active] - loss.min()) * are_rivals
        slow = gain < (behind / (_PATIENCE * _ITERATIONS)).clamp(min=_GAIN)
        done = torch.where(better, slow & (damping[active] < 1e-4), damping[active] > 1e4)
        if not are_rivals:
            # Each is at its own minimum once the undamped step promises next to nothing.
            newton = torch.linalg.solve_ex(hessian, gradients[active]).result
            done |= (newton * gradients[active]).sum(-1) / 2 < _GAIN
        active, moved = active[~done], active[better & ~done]
    return position, loss, hessians


def _linearised(
    problem: SumOfSquares, position: Tensor, residuals: Tensor, which: Tensor
) -> tuple[Tensor, Tensor]:
    """Returns the Gauss–Newton Hessian of the residuals' loss, and its gradient."""
    scales = problem.scales(residuals)
    changes = problem.residuals(position + _STEP * identity_like(position).unsqueeze(1), which) - residuals
    slopes = (
        (changes * scales / _STEP).flatten(2).transpose(0, 1).nan_to_num(0.0, 0.0, 0.0).clamp(-1e100, 1e100)
    )
    return slopes @ slopes.mT, times(slopes, (residuals * scales).flatten(1))
