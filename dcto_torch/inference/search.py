"""The best point of each of many constrained problems in the unit cube.

A quick descent from every basin settles a smooth problem. Evolution takes on listed values, and whatever the
descent leaves unsettled: steps, holes, and constraints that cannot be met.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from dcto_torch.inference.evolution import evolve, ranking
from dcto_torch.inference.refinement import Measure, refine


class Firmness(NamedTuple):
    """How a kind of constraint gives way to the others.

    `weight` counts in ranking points and `compliance` in descending. Evolution cannot follow a thin band, so
    before a descent it is allowed some `slack`.
    """

    weight: float
    compliance: float
    slack: float = 0.0


# A linear constraint is a matter of fact, a limit one of safety and a level one of curiosity.
LINEAR, LIMIT, LEVEL = Firmness(1e12, 1e-10), Firmness(1e4, 1e-8), Firmness(1.0, 1e-6, 0.03)

# When choosing starts: the share of the loss's spread that one unit of excess is worth.
_PENALTY = 4.0


@dataclass(frozen=True)
class Search:
    """`measure` gives a loss, then an excess for each of the `constraints`. Only `free` coordinates are continuous."""

    measure: Measure
    constraints: list[Firmness]
    free: list[int]
    tolerance: float

    def best(
        self, seeds: Tensor, measures: Tensor, starts: int, generator: torch.Generator, thorough: bool = False
    ) -> Tensor:
        """The best point of each problem, then other local optima: `points x problems x d`.

        `seeds` are `candidates x 1 x d`, with their `measures`. At most `starts` basins are followed.
        """
        if not self.free:
            return self._evolved(seeds, measures, generator, thorough).unsqueeze(0)
        if len(self.free) < seeds.shape[-1]:
            # Evolution only has to choose the listed values.
            rough = replace(self, tolerance=1e-2)._evolved(seeds, measures, generator, thorough, relaxed=True)
            ends, values, settled = self.descend(seeds, measures, starts, rough)
        else:
            ends, values, settled = self.descend(seeds, measures, starts)
        if settled.all():
            return ends
        pool = torch.cat([ends, seeds.expand(-1, ends.shape[1], -1)])
        evolved = self._evolved(pool, torch.cat([values, measures]), generator, thorough, settled=settled)
        return torch.cat([ends[0].where(settled.unsqueeze(-1), evolved).unsqueeze(0), ends[1:]])

    def descend(
        self, seeds: Tensor, measures: Tensor, starts: int, extra: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The ends of descents, best first; their measures; and in which problems the best is settled."""
        shared, seeds = seeds[:, 0], seeds.expand(-1, measures.shape[1], -1)
        first = ranking(*self.scores(measures))[:1, :, None]
        ends, values = seeds.take_along_dim(first, 0), measures.take_along_dim(first, 0)
        if not self.free:
            return ends, values, torch.ones_like(first[0, :, 0], dtype=torch.bool)
        scales = torch.nn.functional.pad(_spread(measures[..., 0]), (0, len(self.constraints)), value=1.0)
        merit = measures[..., 0] / scales[:, 0] + _PENALTY * measures[..., 1:].clamp(min=0).sum(-1)
        chosen = shared[_basins(shared, merit.nan_to_num(math.inf, math.inf, math.inf), starts)]
        found, scaled, settled = refine(
            lambda points: self.measure(points) / scales,
            chosen if extra is None else torch.cat([chosen, extra.unsqueeze(0)]),
            self.free,
            seeds.new_tensor([each.compliance for each in self.constraints]),
            self.tolerance,
        )
        ends, values = torch.cat([found, ends]), torch.cat([scaled * scales, values])
        loss, violation = self.scores(values)
        order = ranking(loss, violation).unsqueeze(-1)
        # A seed may sit nearer to a constraint than a descent goes, and so win by a hair.
        matched = loss[:-1] <= loss.gather(0, order[:1, :, 0]) + 1e-3 * scales[:, 0]
        return ends.take_along_dim(order, 0), values.take_along_dim(order, 0), (settled & matched).any(0)

    def scores(self, measures: Tensor, relaxed: bool = False) -> tuple[Tensor, Tensor]:
        """The loss and the total violation. Both are infinite where anything is undefined."""
        weights = measures.new_tensor([each.weight for each in self.constraints])
        slack = measures.new_tensor([each.slack * relaxed for each in self.constraints])
        violation = ((measures[..., 1:] - slack).clamp(min=0) * weights).sum(-1)
        undefined = ~measures.isfinite().all(-1)
        return measures[..., 0].masked_fill(undefined, math.inf), violation.masked_fill(undefined, math.inf)

    def _evolved(
        self,
        seeds: Tensor,
        measures: Tensor,
        generator: torch.Generator,
        thorough: bool,
        relaxed: bool = False,
        settled: Tensor | None = None,
    ) -> Tensor:
        def objective(points: Tensor) -> tuple[Tensor, Tensor]:
            return self.scores(self.measure(points), relaxed)

        scores = self.scores(measures, relaxed)
        return evolve(objective, seeds, generator, self.tolerance, scores, thorough, settled)


def _spread(loss: Tensor) -> Tensor:
    """How far a typical seed's loss lies above the least, `problems x 1`."""
    loss = loss.masked_fill(~loss.isfinite(), math.nan)
    least, middle, most = loss.nanquantile(loss.new_tensor([0.0, 0.5, 1.0]), dim=0)
    spread = torch.maximum(middle - least, 1e-3 * (most - least))
    return spread.where(spread > 0, 1.0).unsqueeze(-1)


def _basins(seeds: Tensor, merit: Tensor, most: int) -> Tensor:
    """For each problem, the best seeds that beat all their neighbours (Törn and Viitanen 1992), by index."""
    neighbours = torch.cdist(seeds, seeds).argsort(dim=1, stable=True)[:, : min(2 * seeds.shape[1] + 1, 9)]
    ranks = merit.argsort(dim=0, stable=True).argsort(dim=0)
    lowest = ((ranks <= ranks[neighbours].amin(1)) & merit.isfinite()) | (ranks == 0)
    order = ranks.masked_fill(~lowest, len(seeds)).argsort(dim=0, stable=True)
    order = order[: min(int(lowest.sum(0).max()), most)]
    return order.where(lowest.gather(0, order), order[:1])
