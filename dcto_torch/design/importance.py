"""Draws the rare parts that decide a high share, by importance sampling.

A plain sample of parts ends long before one in ten thousand. So most of these are drawn about the design
points, the likeliest parts that lie so far out (Wu, Millwater and Cruse 1990), and weighted back.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.special import ndtri

from dcto_torch.design.parts import Parts
from dcto_torch.design.quantities import Tail
from dcto_torch.design.tails import weighted_level
from dcto_torch.gp.randomness import generator_for, normal
from dcto_torch.inference.parameters import count_of, select
from dcto_torch.models.conditional import Conditional
from dcto_torch.problem.variables import sobol

# For each tail. Parts fail in several ways: on both sides of an optimum, or by the noise at any one setting.
_DESIGN_POINTS = 48
# They start from the worst of this many parts, on a few draws of the calibration. A linear tail takes one
# step.
_STARTS, _DRAWS, _STEPS = 256, 8, 4
# The share of the sample that stays plain, which bounds every weight (Hesterberg 1995).
_PLAIN = 0.25
# The sample's size over that of `Parts.many`. Its error is common to all the functions, so it must be small.
_LARGER = 2
# Only so many leading coordinates are Sobol points. In more dimensions those are no better than random ones.
_QUASI_RANDOM = 48


@dataclass(frozen=True)
class ImportanceSample:
    """Holds parts, each with the probability that it stands for."""

    parts: Parts
    weights: Tensor

    def worst(self, design: Tensor, tails: Sequence[Tail]) -> list[Tensor]:
        """Returns, for each tail, its sign times each part's value at its worst setting.

        Each is `parts x ... x functions`.
        """
        worst = self.parts.worst(design.unsqueeze(-2), tails)
        return [each.expand(len(self.weights), *each.shape[1:]) for each in worst]

    def levels(self, design: Tensor, tails: Sequence[Tail]) -> list[Tensor]:
        """Returns for each tail, by function, the quantile of `worst` at the tail's share."""
        pairs = zip(tails, self.worst(design, tails), strict=True)
        return [weighted_level(worst, self.weights, tail.share) for tail, worst in pairs]

    def share_of(self, chosen: Tensor) -> Tensor:
        """Returns by function the share of parts that are `chosen`, summed where they are rare."""
        inside, outside = self.weights @ chosen.double(), self.weights @ (~chosen).double()
        return inside.where(inside < outside, 1 - outside)


def importance_sample(parts: Parts, design: Tensor, tails: Sequence[Tail]) -> ImportanceSample:
    """Draws a sample that resolves each of the `tails` at one physical `design`."""
    count, device = _LARGER * parts.count, design.device
    centres = torch.cat([_design_points(parts, design, tail) for tail in tails])
    each = math.ceil((1 - _PLAIN) * count / len(centres))
    shifts = centres.repeat_interleave(each, 0)
    leading = min(parts.dimensions, _QUASI_RANDOM)
    along, spread = ndtri(sobol(count + len(centres), 1 + leading, device)).split([1, leading], -1)
    rest = normal((len(spread), parts.dimensions - leading), generator_for(0, "importance", device))
    shifted, plain = torch.cat([spread, rest], -1).tensor_split([len(shifts)])
    # What matters most is how far a part lies along its shift, so that coordinate is the most even of all.
    directions = torch.nn.functional.normalize(shifts, dim=-1)
    shifted = shifted + directions * (along[: len(shifts)] - (shifted * directions).sum(-1, keepdim=True))
    normals = torch.cat([shifted + shifts, plain])
    ratios = (normals @ centres.T - centres.square().sum(-1) / 2).exp()
    return ImportanceSample(parts.of(normals), 1 / (len(plain) + each * ratios.sum(-1)))


def _design_points(parts: Parts, design: Tensor, tail: Tail) -> Tensor:
    """Finds locally worst parts by the advanced mean value method (Wu, Millwater and Cruse 1990).

    They are standard normal coordinates, as many sds out as the share.
    """
    values = parts.conditional.values
    conditional = Conditional(
        parts.conditional.compiled, select(values, slice(None, None, math.ceil(count_of(values) / _DRAWS)))
    )
    draws, radius = count_of(conditional.values), float(ndtri(design.new_tensor(tail.share)))
    guides = replace(
        parts, conditional=conditional, path=conditional.expectation(smooth=True), functions=draws
    )

    def severity(normals: Tensor) -> Tensor:
        (worst,) = guides.of(normals).worst(design[None], [tail])
        return math.copysign(1, radius) * worst.expand(len(normals), draws)

    starts = normal((_STARTS, parts.dimensions), generator_for(0, "design points", design.device))
    # Each function has its own worst parts, since it has its own sizes of the noise and the spreads.
    chosen = severity(starts).nan_to_num(-math.inf).topk(_DESIGN_POINTS // draws, 0).indices
    points = starts[chosen.flatten()]
    owners = torch.arange(draws, device=design.device).expand_as(chosen).reshape(-1, 1)
    best, heights = torch.zeros_like(points), torch.full_like(points[:, 0], -math.inf)
    for step in range(_STEPS + 1):
        with torch.enable_grad():
            reached = severity(points.requires_grad_()).gather(1, owners)[:, 0]
            if not reached.requires_grad:
                break
            (slopes,) = torch.autograd.grad(reached.sum(), points, materialize_grads=True)
        # The steps can swing about a curved tail, so each keeps its best. A start is not yet on the sphere.
        better = (reached > heights) & (step > 0)
        best[better], heights[better] = points[better].detach(), reached[better].detach()
        points = abs(radius) * torch.nn.functional.normalize(
            slopes.nan_to_num(0.0, 0.0, 0.0), dim=-1, eps=1e-300
        )
    return best
