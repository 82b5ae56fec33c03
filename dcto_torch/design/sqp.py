"""Solves many small constrained problems in the unit cube by sequential quadratic programming (SQP).

Slopes are taken by differences, so it serves for NumPy simulators and quantiles alike.
"""

from collections.abc import Callable

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from dcto_torch import clock
from dcto_torch.design.evolution import IDLE
from dcto_torch.gp.algebra import identity_like, inverse_root, times

Measure = Callable[[Tensor], Tensor]
"""Maps `candidates x problems x d` to `... x (1 + m)`: a loss, then excesses to keep below zero."""

# The step of a forward difference. It is well above √ε, as a simulator may give far fewer digits than a
# float64 holds, and below the search's tolerances.
_DIFFERENCE = 1e-5
# In fractions of the ranges. With no curvature known yet, it is short enough to stay in the start's own
# basin.
_FIRST_STEP = 0.15
# Steps aim this far inside each constraint, so that curvature does not leave the last one just outside.
_MARGIN = 2e-5
# The cube's faces give way less than any constraint. At zero, the dual's least squares would be singular.
_WALL_COMPLIANCE = 1e-12
# A descent that stops on a steeper slope than this was stopped by a kink or by noise.
_LEVEL_GROUND = 0.2


def sqp(
    measure: Measure, starts: Tensor, free: list[int], compliance: Tensor, tolerance: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Descends from `starts x problems x d` along the `free` coordinates, by SQP in a trust region.

    The loss should be of order one. Where constraints cannot all hold, each gives way in proportion to its
    `compliance`. Returns the ends, their measures, and which are settled: feasible, stationary, and reached
    over ground that was neither flat nor undefined.
    """
    position = starts.clone()
    value, slopes = _with_slopes(measure, position, free)
    steepness = slopes[..., 0, :].norm(dim=-1)
    curvature = (steepness / _FIRST_STEP).clamp(min=1e-3)[..., None, None] * identity_like(slopes)
    radius, moving = torch.full_like(steepness, 2 * _FIRST_STEP), _defined(value, slopes)
    sound = moving & (steepness > 0)
    multipliers = torch.zeros_like(value[..., 1:])
    for _ in range(30 + 6 * len(free)):
        here = position[..., free]
        low, high = (-here).clamp(min=-radius.unsqueeze(-1)), (1 - here).clamp(max=radius.unsqueeze(-1))
        step = torch.zeros_like(here)
        step[moving], multipliers[moving] = _quadratic_steps(
            curvature[moving], value[moving], slopes[moving], low[moving], high[moving], compliance
        )
        length, feasible = step.abs().amax(-1), (value[..., 1:] <= 0).all(-1)
        moving &= length > torch.where(feasible, tolerance, 1e-8)
        clock.check()
        if not moving.any() or clock.expired():
            break
        trial, rows = position.clone(), moving.any(-1)
        trial[..., free] = _on_faces(here + step)
        trial[~moving] = IDLE
        new_value, new_slopes = value.clone(), slopes.clone()
        new_value[rows], new_slopes[rows] = _with_slopes(measure, trial[rows], free)
        defined = _defined(new_value, new_slopes)
        sound &= defined | ~moving
        change = _lagrangian(new_slopes - slopes, multipliers)
        curvature = _updated(curvature, step, change).where((moving & defined)[..., None, None], curvature)
        better = moving & defined & (_merit(new_value, multipliers) < _merit(value, multipliers))
        position[better], value[better], slopes[better] = trial[better], new_value[better], new_slopes[better]
        radius = torch.where(better, torch.maximum(radius, 2.5 * length), length / 2.5)
    here = position[..., free]
    downhill = (here - _lagrangian(slopes, multipliers)).clamp(0, 1) - here
    stationary = downhill.abs().amax(-1) < _LEVEL_GROUND
    return position, value, sound & stationary & ~moving & (value[..., 1:] <= 0).all(-1)


def _lagrangian(slopes: Tensor, multipliers: Tensor) -> Tensor:
    return times(slopes.mT, torch.nn.functional.pad(multipliers, (1, 0), value=1.0))


def _with_slopes(measure: Measure, position: Tensor, free: list[int]) -> tuple[Tensor, Tensor]:
    """Returns the measures, and their `... x (1 + m) x free` slopes by differences towards the middle."""
    steps = torch.copysign(torch.full_like(position, _DIFFERENCE), 0.5 - position)
    points = torch.cat([position[None], position + identity_like(position)[free][:, None, None] * steps])
    values = measure(points.flatten(0, 1)).unflatten(0, points.shape[:2])
    return values[0].clone(), (values[1:] - values[0]).movedim(0, -1) / steps[..., free].unsqueeze(-2)


def _defined(value: Tensor, slopes: Tensor) -> Tensor:
    return value.isfinite().all(-1) & slopes.isfinite().all(-1).all(-1)


def _on_faces(position: Tensor) -> Tensor:
    """Snaps points to a face of the cube, since a step lands on one only to within rounding."""
    return position.masked_fill(position < 1e-8, 0.0).masked_fill(position > 1 - 1e-8, 1.0)


def _merit(value: Tensor, multipliers: Tensor) -> Tensor:
    return value[..., 0] + ((1.5 * multipliers + 1e-2) * (value[..., 1:] + _MARGIN / 2).clamp(min=0)).sum(-1)


def _quadratic_steps(
    curvature: Tensor, value: Tensor, slopes: Tensor, low: Tensor, high: Tensor, compliance: Tensor
) -> tuple[Tensor, Tensor]:
    """Minimises gᵀp + pᵀBp / 2 + Σ max(c + A p, 0)² / (2 compliance), for p between `low` and `high`.

    The dual of this is a non-negative least-squares problem in the multipliers. Returns p and those of c.
    """
    walls = identity_like(low).expand(len(low), -1, -1)
    rows = torch.cat([slopes[:, 1:], walls, -walls], dim=1)
    excess = torch.cat([value[:, 1:] + _MARGIN, -high, low], dim=1)
    give = torch.nn.functional.pad(compliance, (0, 2 * low.shape[1]), value=_WALL_COMPLIANCE).sqrt()
    root = inverse_root(curvature)
    pulls, slope = root @ rows.mT, times(root, slopes[:, 0])
    multipliers = torch.zeros_like(excess)
    if (blocked := (excess > times(pulls.mT, slope)).any(-1)).any():
        matrices = torch.cat([pulls[blocked], give.diag().expand(int(blocked.sum()), -1, -1)], dim=1)
        sides = torch.cat([-slope, excess / give], dim=1)[blocked]
        pairs = zip(matrices.nan_to_num().cpu().numpy(), sides.nan_to_num().cpu().numpy(), strict=True)
        solved = [nnls(matrix, side, maxiter=100 * len(give))[0] for matrix, side in pairs]
        multipliers[blocked] = low.new_tensor(np.array(solved))
    step = -times(root.mT, slope + times(pulls, multipliers)).nan_to_num()
    # A wall that pushes back is touched, whatever digits the sum above has lost.
    held, above, below = multipliers.split([len(compliance), low.shape[1], low.shape[1]], dim=1)
    return high.where(above > 0, low.where(below > 0, step.clamp(low, high))), held


def _updated(curvature: Tensor, step: Tensor, change: Tensor) -> Tensor:
    """Applies Powell's (1978) damped BFGS update, which keeps the curvature positive definite."""
    pushed = times(curvature, step)
    expected, seen = (step * pushed).sum(-1, keepdim=True), (step * change).sum(-1, keepdim=True)
    change = pushed.lerp(change, torch.where(seen < 0.2 * expected, 0.8 * expected / (expected - seen), 1.0))
    gained = change.unsqueeze(-1) * (change / (step * change).sum(-1, keepdim=True)).unsqueeze(-2)
    updated = curvature + gained - pushed.unsqueeze(-1) * (pushed / expected).unsqueeze(-2)
    floor = 1e-9 * updated.diagonal(dim1=-2, dim2=-1).sum(-1) + 1e-6
    return updated + floor[..., None, None] * identity_like(updated)
