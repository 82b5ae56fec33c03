"""Searches for the control settings at which a design comes nearest to breaking each limit."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import ndtri

from dcto_torch.design.levels import level_units
from dcto_torch.design.parts import FEW, GROUP_BIAS, Parts
from dcto_torch.design.polish import polish
from dcto_torch.design.search import SHARED_TOLERANCE, Search
from dcto_torch.design.space import DesignSpace
from dcto_torch.gp.randomness import normal
from dcto_torch.gp.sizing import sites_at_once
from dcto_torch.inference.parameters import count_of, select
from dcto_torch.models.conditional import Conditional
from dcto_torch.problem.goals import Limit

# A case is one drawn function, or for a share one part on one function. Each has its own worst setting, and a
# limit's margin is set by the worst cases: here the worst 8 of 32 functions, or of 256 parts in all.
_FUNCTIONS, _SINGLE_PARTS, _WORST_CASES = 32, 256, 8
# In sds: how far out the worst 8 of 256 parts lie. For a higher share they are spread wider.
_REACH_OF_PARTS = 1.9
# A shortfall is negligible below a share of the cases' sd: one point of a probability of 90%, or 3% of the
# parts that break a high share. Where all cases agree, it is negligible below a share of the limit's scale.
_OF_THE_UNCERTAINTY, _OF_THE_SCATTER, _OF_THE_SCALE = 0.05, 0.01, 1e-5
# Settings are added until the shortfall is this much of what is negligible, so that fresh cases pass too.
_FOR_FRESH_CASES = 0.3
# Local searches for each case. A response with several peaks needs more than one, and each costs as much
# again.
_BASINS = 4
# Functions times settings, in the first look over the controls. Its cost goes by that product, so fewer
# functions get more settings.
_FIRST_LOOK = 2**14

Excesses = Callable[[Tensor], list[Tensor]]
"""Maps physical settings to each limit's signed value, `designs x cases x settings`."""


class Worst(NamedTuple):
    """Holds, by design and limit, the worst `settings` and the `shortfalls` of the space's own from them.

    A shortfall is standardised, and zero if negligible. `missing` has, by the places of a design and a limit,
    the settings that would make it so.
    """

    settings: Tensor
    shortfalls: Tensor
    missing: dict[tuple[int, int], Tensor]


class Cases(NamedTuple):
    """Holds parts to average over, and single ones that reach as far as the shares ask, on the same paths."""

    averages: Parts
    singles: Parts


@dataclass(frozen=True)
class WorstSettings:
    """Finds where each limit of a design is worst.

    A limit that has an `at` is looked at there alone. Any other is searched over the whole range.
    """

    conditional: Conditional
    space: DesignSpace

    def at(self, designs: Tensor, generator: torch.Generator) -> Worst:
        """Finds the worst settings of `designs x d` physical designs, on fresh cases."""
        return self._searched(self._fresh_cases(generator), designs, generator)

    def typical(self, designs: Tensor, generator: torch.Generator) -> Tensor:
        """Finds the worst settings of the nominal part, on one mean function.

        That is quick for many designs.
        """
        conditional = Conditional(self.conditional.compiled, select(self.conditional.values, slice(1)))
        parts = Parts(self.space, conditional, conditional.expectation(smooth=True), 1, held=(GROUP_BIAS,))
        nominal = parts.of(designs.new_zeros(1, parts.shared_dimensions))
        return self._searched(Cases(nominal, nominal), designs, generator).settings

    def _fresh_cases(self, generator: torch.Generator) -> Cases:
        space, values = self.space, self.conditional.values
        chosen = torch.randperm(count_of(values), generator=generator, device=generator.device)[:_FUNCTIONS]
        conditional = Conditional(self.conditional.compiled, select(values, chosen))
        count = len(chosen) if len(chosen) > 1 or space.spec.is_exact else _FUNCTIONS
        # A group's own bias is smooth, and its correlation over a dense set of settings would be costly.
        parts = Parts(space, conditional, conditional.draw(generator, count, True), count, held=(GROUP_BIAS,))
        if not (dimensions := parts.shared_dimensions):
            return Cases(*[parts.of(space.at.new_zeros(1, 0))] * 2)
        half = normal((FEW // 2, dimensions), generator)
        highest = half.new_tensor(max([0.5, *(tail.share for tail in space.quantities.tails)]))
        singles = normal((math.ceil(_SINGLE_PARTS / count), dimensions), generator)
        return Cases(
            parts.of(torch.cat([half, -half])),
            parts.of(singles * (ndtri(highest) / _REACH_OF_PARTS).clamp(min=1)),
        )

    def _searched(self, cases: Cases, designs: Tensor, generator: torch.Generator) -> Worst:
        space, functions = self.space, cases.averages.functions
        worst, shortfalls, missing = list[Tensor](), [], {}
        for piece in designs.split(_FUNCTIONS // functions):
            own, settings = self._excesses(cases, piece, space), space.at[:0]
            found = [each[..., :0] for each in own]
            if any(self._are_searched):
                settings, found = self._over_the_range(partial(self._at, cases, piece), functions, generator)
            for j, design in enumerate(piece):
                every = torch.cat([space.settings_at(design), settings])
                for place, (known, further) in enumerate(zip(own, found, strict=True)):
                    best, shortfall, added = self._judged(place, known[j], further[j])
                    if added:
                        missing[len(worst) // len(own), place] = every[added]
                    worst.append(every[best])
                    shortfalls.append(shortfall)
        shape = len(designs), len(self._limits)
        return Worst(
            torch.stack(worst).unflatten(0, shape), designs.new_tensor(shortfalls).view(shape), missing
        )

    def _at(self, cases: Cases, designs: Tensor, settings: Tensor) -> list[Tensor]:
        """Evaluates the `Excesses`, a few settings at a time."""
        numbers = len(designs) * cases.averages.functions * self.conditional.compiled.footprint(1)
        pieces = [
            self._excesses(cases, designs, replace(self.space, at=some, settings={}, splines=()))
            for some in settings.split(sites_at_once(numbers // 4, settings.device))
        ]
        return [torch.cat(each, -1) for each in zip(*pieces, strict=True)]

    def _excesses(self, cases: Cases, designs: Tensor, space: DesignSpace) -> list[Tensor]:
        """Returns each limit's signed value, `designs x cases x settings`.

        A setting at which the simulator fails would rule a design out, so it counts least of all.
        """
        by_part = {
            is_share: replace(cases.singles if is_share else cases.averages, space=space).without_noise(
                designs[:, None]
            )
            for is_share in {limit.share is not None for _, limit in self._limits}
        }
        are_finite = torch.stack([each.isfinite().all(-2).all(0).all(1) for each in by_part.values()]).all(0)
        excesses = []
        for name, limit in self._limits:
            values = limit.sign * by_part[limit.share is not None][..., space.quantities.names.index(name), :]
            values = values.mean(0) if limit.share is None else values.transpose(0, 1).flatten(1, 2)
            excesses.append(values.where(are_finite.unsqueeze(1), -math.inf))
        return excesses

    def _over_the_range(
        self, excesses: Excesses, functions: int, generator: torch.Generator
    ) -> tuple[Tensor, list[Tensor]]:
        """Returns settings that span the range, then each worst case's peak; and the excesses there."""
        controls = self.space.control_range
        seeds = controls.seeds(_FIRST_LOOK // functions)
        seen = excesses(settings := controls.physical(seeds))
        places = [place for place, is_searched in enumerate(self._are_searched) if is_searched]
        cases = [_worst_cases(seen[place].amax(-1), 1).indices.unsqueeze(-1) for place in places]

        def of_cases(values: list[Tensor]) -> Tensor:
            pairs = zip(places, cases, strict=True)
            return torch.cat([values[place].take_along_dim(own, 1).flatten(0, 1) for place, own in pairs])

        heights = of_cases(seen)
        if not (varies := heights.amax(-1) > heights.nan_to_num(neginf=math.inf).amin(-1)).any():
            return settings, seen

        def measure(points: Tensor) -> Tensor:
            values = of_cases(excesses(controls.physical(points.flatten(0, 1))))[varies]
            return -values.unflatten(-1, points.shape[:2]).diagonal(0, 0, 2).unsqueeze(-1)

        search, losses = Search(measure, [], controls.counts, SHARED_TOLERANCE), -heights[varies].T[..., None]
        if controls.lists_all(seeds):
            ends = search.descend(seeds.unsqueeze(1), losses, _BASINS).points
        else:
            ends = search.best(seeds.unsqueeze(1), losses, _BASINS, generator)
        negligible = min(self._tolerance(place, tops) for place in places for tops in seen[place].amax(-1))
        peaks = controls.physical(polish(search, ends[0], _FOR_FRESH_CASES * negligible).points)
        return torch.cat([settings, peaks]), [
            torch.cat(pair, -1) for pair in zip(seen, excesses(peaks), strict=True)
        ]

    def _judged(self, place: int, known: Tensor, further: Tensor) -> tuple[int, float, list[int]]:
        """Returns the place of a limit's worst setting, its shortfall, and the places of the settings to add.

        The values are `cases x settings`, at the space's settings and at `further` ones.
        """
        own = self.space.quantities.settings_of(self._limits[place][1])
        values = torch.full_like(known, -math.inf)
        values[:, own] = known[:, own]
        values = torch.cat([values, further], -1) if self._are_searched[place] else values
        tops, reached = values.amax(-1), known[:, own].amax(-1, keepdim=True)
        true, tolerance = float(_level(tops)), self._tolerance(place, tops)
        best, shortfall, added = int(_level(values).argmax()), true - float(_level(reached)), list[int]()
        if not tolerance < shortfall < math.inf:
            return best, 0.0, added
        while _level(reached) < true - _FOR_FRESH_CASES * tolerance and len(added) < _WORST_CASES:
            with_each = values.maximum(reached)
            added.append(int(_level(with_each).argmax()))
            reached = with_each[:, added[-1:]]
        return best, shortfall, added

    def _tolerance(self, place: int, tops: Tensor) -> float:
        """Returns the shortfall that is negligible for a limit, from each case's greatest value."""
        name, limit = self._limits[place]
        scale = self.space.spec.physical_scale(name)
        unit = level_units(scale, scale.scale(tops.new_tensor(limit.limit)))
        share = _OF_THE_UNCERTAINTY if limit.share is None else _OF_THE_SCATTER
        return float(_OF_THE_SCALE * unit + share * tops.std(correction=0).nan_to_num(0.0))

    @cached_property
    def _limits(self) -> list[tuple[str, Limit]]:
        return [(name, goal) for name, goal in self.space.goals if isinstance(goal, Limit)]

    @cached_property
    def _are_searched(self) -> list[bool]:
        quantities, spec = self.space.quantities, self.space.spec
        return [
            quantities.spans_controls(goal) and spec.varies_in_service(name) for name, goal in self._limits
        ]


def _worst_cases(values: Tensor, axis: int) -> torch.return_types.topk:
    return values.topk(min(_WORST_CASES, values.shape[axis]), axis)


def _level(values: Tensor) -> Tensor:
    """Returns the mean of the worst cases, along the first axis."""
    return _worst_cases(values, 0).values.mean(0)
