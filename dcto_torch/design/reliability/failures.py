"""Samples the parts that fail, for many functions of a posterior at once."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from dcto_torch.design.reliability.service import PartsInService, Service, numbers_for
from dcto_torch.design.reliability.settings import service_of
from dcto_torch.design.reliability.specification import ReliabilitySpecification
from dcto_torch.inference.parameters import select
from dcto_torch.inference.rare_events import Regions, WeightedSample, regions_of
from dcto_torch.models.conditional import Conditional
from dcto_torch.models.fit import Fit

LEAST_CHANCE = 1e-12
"""Where the search for failures gives up."""

ROUGH = 0.08
"""The effort for an estimate that only steers runs or measurements."""

# In numbers, for all the functions at all the parts: a few seconds.
_WORK = 1.5e9
# What a call of the simulator costs in the same units, if it takes one point or one curve at a time.
_SINGLE_CALL, _SOLVE = 2_000, 100_000
# The bounds on the functions and the parts, which are otherwise so many for each function.
_FUNCTIONS, _PARTS, _PARTS_FOR_EACH = (64, 2_000), (256, 2**17), 4
# For the ends of a 90% interval.
_ENOUGH_FUNCTIONS = 200
# Parts are enough once their error is this share of the functions' spread. It is kept between those shares of
# the probability.
_OF_THE_SPREAD, _ERRORS = 0.15, (0.005, 0.02)
# Functions whose failures are sought, their particles in all, and the fewest for one. Each particle is
# evaluated on them all, so fewer are taken where that is dear.
_GUIDES, _PARTICLES, _FEWEST_PARTICLES = 8, 2_048, 64
# Functions that are drawn at once. Each holds a factor of the measurements' covariance.
_AT_ONCE = 250


@dataclass(frozen=True)
class FailingParts:
    """Holds the `regions` where a few `guides` fail, and one `sample` of parts for that many `functions`."""

    fit: Fit
    guides: PartsInService
    regions: Regions
    sample: WeightedSample
    functions: int

    @classmethod
    def of(
        cls, fit: Fit, asked: ReliabilitySpecification, generator: torch.Generator, effort: float = 1.0
    ) -> "FailingParts":
        """Spends that share of the usual `effort`."""
        spec = fit.spec
        most = fit.count if spec.is_exact else _FUNCTIONS[1]
        service = service_of(asked, few := Conditional(fit.compiled, fit.evenly(min(most, 2))), generator)
        call = (_SOLVE if spec.has_curve else _SINGLE_CALL * len(service.at)) * spec.is_called_singly
        cells = (
            effort
            * _WORK
            / (
                numbers_for(few, service)
                + call * (1 + len(spec.calibration) * fit.compiled.reality.uses_slopes)
            )
        )
        usual = min(_within(math.sqrt(cells / _PARTS_FOR_EACH), _FUNCTIONS), most)
        draws = min(usual // _FUNCTIONS[0] + 1, _GUIDES, most)
        guides = PartsInService.drawn(service, Conditional(fit.compiled, fit.evenly(draws)), generator)
        if not any(guides.sources):
            alike = service.origin.new_zeros(1, guides.dimensions)
            regions, sample = Regions(alike, None, alike[0, :1]), WeightedSample(alike, alike[0, :1] + 1)
            return cls(fit, guides, regions, sample, min(_within(cells, _FUNCTIONS), most))

        def severity(normals: Tensor) -> Tensor:
            return guides.excesses(normals).flatten(1)

        particles = min(_PARTICLES, _within(cells / usual, _PARTS) // 2)
        each = max(particles // draws // len(asked.limits), _FEWEST_PARTICLES)
        regions = regions_of(severity, guides.dimensions, each, LEAST_CHANCE, generator, goal=0.0)
        # Where the functions agree, it is the parts that limit the accuracy.
        trial = regions.sample(particles, generator)
        fails = are_broken(guides.excesses(trial.normals)).any(-1)
        chances = trial.chance(fails)
        spread, error = (
            float((each / chances.mean()).nan_to_num(1.0))
            for each in (chances.std(correction=0), trial.error(fails).mean())
        )
        functions = min(max(int(2 * spread * usual), _ENOUGH_FUNCTIONS), usual)
        needed = particles * (error / min(max(_OF_THE_SPREAD * spread, _ERRORS[0]), _ERRORS[1])) ** 2
        count = 2 ** round(math.log2(_within(min(max(needed, particles), cells / functions), _PARTS)))
        return cls(fit, guides, regions, regions.sample(count, generator), functions)

    @property
    def service(self) -> Service:
        return self.guides.space

    def batches(self, generator: torch.Generator) -> Iterator[PartsInService]:
        """Yields the functions, in batches that each span the draws."""
        values, count = self.fit.evenly(self.functions), math.ceil(self.functions / _AT_ONCE)
        for first in range(count):
            conditional = Conditional(self.fit.compiled, select(values, slice(first, None, count)))
            yield PartsInService.drawn(self.service, conditional, generator)


def are_broken(excesses: Tensor) -> Tensor:
    """A part that the simulator fails for breaks every limit."""
    return ~(excesses <= 0)


def _within(count: float, bounds: tuple[int, int]) -> int:
    return min(max(int(count), bounds[0]), bounds[1])
