"""Draws the rare parts that decide a high share, which a plain sample would never reach."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from dcto_torch.design.parts import Parts
from dcto_torch.design.quantities import Tail
from dcto_torch.design.tails import weighted_level
from dcto_torch.gp.randomness import generator_for
from dcto_torch.inference.parameters import count_of, select
from dcto_torch.inference.rare_events import WeightedSample, regions_of
from dcto_torch.models.conditional import Conditional

# The draws of the calibration whose worst parts are sought. Each has its own sizes of the noise and the
# spreads.
_DRAWS = 4
# The sample's size over that of `Parts.many`. Its error is common to all the functions, so it must be small.
_LARGER = 2
# Particles for all the cases together, over the size of `Parts.many`; and the fewest for each.
_PARTICLES, _FEWEST_PARTICLES = 0.25, 64


@dataclass(frozen=True)
class ImportanceSample:
    """Holds the `parts` of a weighted `sample`."""

    parts: Parts
    sample: WeightedSample

    def worst(self, design: Tensor, tails: Sequence[Tail]) -> list[Tensor]:
        """Returns, for each tail, its sign times each part's value at its worst setting.

        Each is `parts x ... x functions`.
        """
        worst = self.parts.worst(design.unsqueeze(-2), tails)
        return [each.expand(self.parts.count, *each.shape[1:]) for each in worst]

    def levels(self, design: Tensor, tails: Sequence[Tail]) -> list[Tensor]:
        """Returns for each tail, by function, the quantile of `worst` at the tail's share."""
        pairs = zip(tails, self.worst(design, tails), strict=True)
        return [weighted_level(worst, self.sample.weights, tail.share) for tail, worst in pairs]


def importance_sample(parts: Parts, design: Tensor, tails: Sequence[Tail]) -> ImportanceSample:
    """Draws a sample that resolves each of the `tails` at one physical `design`."""
    values, generator = parts.conditional.values, generator_for(0, "importance", design.device)
    few = Conditional(
        parts.conditional.compiled, select(values, slice(None, None, math.ceil(count_of(values) / _DRAWS)))
    )
    draws = count_of(few.values)
    guides = replace(parts, conditional=few, path=few.expectation(smooth=True), functions=draws)
    shares = design.new_tensor([tail.share for tail in tails]).repeat_interleave(draws)

    def severity(normals: Tensor) -> Tensor:
        worst = torch.cat(
            [each.expand(len(normals), draws) for each in guides.of(normals).worst(design[None], tails)], -1
        )
        return worst.where(shares > 0.5, -worst)

    count = max(int(_PARTICLES * parts.count) // len(shares), _FEWEST_PARTICLES)
    regions = regions_of(severity, parts.dimensions, count, shares.minimum(1 - shares), generator)
    sample = regions.sample(_LARGER * parts.count, generator_for(0, "importance sample", design.device))
    return ImportanceSample(parts.of(sample.normals), sample)
