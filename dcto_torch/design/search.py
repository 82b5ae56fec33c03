"""Finds the best point of each of many constrained problems in the unit cube.

A quick descent from every basin settles a smooth problem. Evolution takes on listed values, and whatever the
descent leaves unsettled: steps, holes, and constraints that cannot be met.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from scipy.spatial import KDTree
from torch import Tensor

from dcto_torch import clock
from dcto_torch.design.evolution import differential_evolution, ranking
from dcto_torch.design.fractions import centred
from dcto_torch.design.sqp import Measure, sqp


class ConstraintKind(NamedTuple):
    """Says how a kind of constraint gives way to the others.

    `weight` counts in ranking points and `compliance` in descending. Evolution cannot follow a thin band, so
    before a descent it is allowed some `slack`.
    """

    weight: float
    compliance: float
    slack: float = 0.0


# A linear constraint is a matter of fact, a limit one of safety and a level one of curiosity.
LINEAR, LIMIT, LEVEL = ConstraintKind(1e12, 1e-10), ConstraintKind(1e4, 1e-8), ConstraintKind(1.0, 1e-6, 0.03)

SHARED_TOLERANCE, OWN_TOLERANCE = 1e-4, 1e-3
"""Of a range: how closely to find a design that all functions share, and each function's own."""

MOST_ENUMERATED = 512
"""With no more points than this, the seeds must hold them all."""

# When choosing starts, one unit of excess counts as this many of the loss's spreads. So a seed that just
# breaks a limit may still start a descent, as optima often lie on one.
_PENALTY = 4.0
# With more local optima than this, the best seed among them, there are probably more between the seeds.
_RUGGED = 3
# That is, unless this many descents from different basins of the seeds ended at the best.
_CONFIRMED = 4
# Each hop is a descent from every neighbouring listed value. Evolution has chosen those values already, so
# few should be needed.
_MOST_HOPS = 8


class Ends(NamedTuple):
    """Holds where descents ended, best first: `ends x problems x ...`.

    `settled` says which bests to trust.
    """

    points: Tensor
    measures: Tensor
    settled: Tensor


@dataclass(frozen=True)
class Search:
    """Searches by multistart SQP, and by differential evolution where that will not do.

    `measure` gives a loss, then an excess for each of the `constraints`. `counts` holds the number of values
    that each coordinate can take, or 0 if it is continuous.
    """

    measure: Measure
    constraints: list[ConstraintKind]
    counts: list[int]
    tolerance: float

    def best(
        self, seeds: Tensor, measures: Tensor, starts: int, generator: torch.Generator, thorough: bool = False
    ) -> Tensor:
        """Finds the best point of each problem, then other local optima: `points x problems x d`.

        `seeds` are `candidates x 1 x d`, with their `measures`. At most `starts` basins are followed.
        """
        ends = self.descend(seeds, measures, starts)
        if 0 < math.prod(self.counts) <= MOST_ENUMERATED or clock.expired():
            return ends.points
        listed = max(self.counts) > 1
        rugged = _is_rugged(ends.measures, measures) | listed
        if not self.free or (thorough and rugged.any()):
            # Evolution only has to choose the listed values, or the basin.
            coarse = replace(self, tolerance=1e-2)
            rough = coarse._evolved(seeds, measures, generator, thorough, bool(self.free), ~rugged)
            ends = self._improved(ends, rough.where(rugged.unsqueeze(-1), ends.points[0])[None], measures)
        if listed:
            ends = self._hopped(ends, measures)
        if not self.free or ends.settled.all():
            return ends.points
        pool = torch.cat([ends.points, seeds.expand(-1, measures.shape[1], -1)])
        evolved = self._evolved(
            pool, torch.cat([ends.measures, measures]), generator, thorough, False, ends.settled
        )
        return torch.cat([ends.points[0].where(ends.settled.unsqueeze(-1), evolved)[None], ends.points[1:]])

    def descend(self, seeds: Tensor, measures: Tensor, starts: int) -> Ends:
        """Descends from each of the best basins, which is the quick part of `best`."""
        first = ranking(*self.scores(measures))[:1, :, None]
        points = seeds.expand(-1, measures.shape[1], -1).take_along_dim(first, 0)
        ends = Ends(points, measures.take_along_dim(first, 0), torch.zeros_like(first[0, :, 0]).bool())
        if not self.free or clock.expired():
            return ends
        return self._improved(ends, seeds[:, 0][_basins(seeds[:, 0], measures, starts)], measures)

    def shifted(self, shifts: Tensor) -> "Search":
        """Returns the search with a constant added to each measure of each problem."""
        return replace(self, measure=lambda points: self.measure(points) + shifts)

    @property
    def free(self) -> list[int]:
        """Returns the continuous coordinates."""
        return [index for index, count in enumerate(self.counts) if not count]

    def _improved(self, ends: Ends, starts: Tensor, seen: Tensor) -> Ends:
        """Adds descents from `starts`. The measures `seen` at the seeds give the loss its scale."""
        scales = torch.nn.functional.pad(_spread(seen), (0, len(self.constraints)), value=1.0)
        if self.free:
            compliance = starts.new_tensor([each.compliance for each in self.constraints])
            found, scaled, settled = sqp(
                lambda points: self.measure(points) / scales, starts, self.free, compliance, self.tolerance
            )
            values = scaled * scales
        else:
            found, values, settled = starts, self.measure(starts), torch.zeros_like(starts[..., 0]).bool()
        points, values = (
            torch.cat([ends.points[:1], found, ends.points[1:]]),
            torch.cat([ends.measures[:1], values, ends.measures[1:]]),
        )
        loss, violation = self.scores(values)
        order = ranking(loss, violation).unsqueeze(-1)
        # Another point may sit nearer to a constraint than a descent goes, and so win by a hair.
        matched = loss[: 1 + len(found)] <= loss.gather(0, order[:1, :, 0]) + 1e-3 * scales[:, 0]
        settled = (torch.cat([ends.settled.unsqueeze(0), settled]) & matched).any(0)
        return Ends(points.take_along_dim(order, 0), values.take_along_dim(order, 0), settled)

    def _hopped(self, ends: Ends, seen: Tensor) -> Ends:
        """Tries the next listed value on either side, with the continuous ones retuned, while that helps."""
        listed = [index for index, count in enumerate(self.counts) if count > 1]
        hops = torch.diag(1 / seen.new_tensor(self.counts).clamp(min=1))[listed].unsqueeze(1)
        for _ in range(_MOST_HOPS):
            here = centred(ends.points[0], self.counts)
            ends = self._improved(ends, (here + torch.cat([hops, -hops])).clamp(0, 1), seen)
            if torch.equal(centred(ends.points[0], self.counts)[:, listed], here[:, listed]):
                break
        return ends

    def scores(self, measures: Tensor, relaxed: bool = False) -> tuple[Tensor, Tensor]:
        """Returns the loss and the total violation. Both are infinite where anything is undefined."""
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
        relaxed: bool,
        settled: Tensor,
    ) -> Tensor:
        def fitness(points: Tensor) -> tuple[Tensor, Tensor]:
            return self.scores(self.measure(points), relaxed)

        scores = self.scores(measures, relaxed)
        tolerances = seeds.new_tensor([1 / count if count else self.tolerance for count in self.counts])
        return differential_evolution(fitness, seeds, generator, tolerances, scores, thorough, settled)


def _spread(measures: Tensor) -> Tensor:
    """Returns how far a typical seed's loss lies above the least, `problems x 1`."""
    loss = measures[..., 0].where(measures[..., 0].isfinite(), math.nan)
    least, middle, most = loss.nanquantile(loss.new_tensor([0.0, 0.5, 1.0]), dim=0)
    spread = torch.maximum(middle - least, 1e-3 * (most - least))
    return spread.where(spread > 0, 1.0).unsqueeze(-1)


def _is_rugged(measures: Tensor, seen: Tensor) -> Tensor:
    """Judges each problem by its feasible losses, on the scale `seen` at the seeds."""
    losses = measures[..., 0].where((measures[..., 1:] <= 0).all(-1), math.nan).sort(0).values
    gaps, resolution = losses.diff(dim=0), 1e-3 * _spread(seen)[:, 0]
    # Losses that are equal to the last digit may come of one start.
    at_best = 1 + ((gaps > 0) & (losses[1:] - losses[0] <= resolution)).sum(0)
    return (1 + (gaps > resolution).sum(0) > _RUGGED) & (at_best < _CONFIRMED)


def _basins(seeds: Tensor, measures: Tensor, most: int) -> Tensor:
    """Picks starts by topographical global optimisation (Törn and Viitanen 1992).

    Returns for each problem the places of the best seeds that beat all their neighbours.
    """
    # A search that can afford many starts looks for narrower basins.
    count = min(2 * seeds.shape[1] + 1, 9) if most > 3 else min(5 * seeds.shape[1], 24)
    places = seeds.cpu().numpy()
    nearest = KDTree(places).query(places, range(1, min(count, len(seeds)) + 1))[1]
    neighbours = torch.as_tensor(nearest, device=seeds.device)
    merit = measures[..., 0] / _spread(measures)[:, 0] + _PENALTY * measures[..., 1:].clamp(min=0).sum(-1)
    merit = merit.nan_to_num(math.inf, math.inf, math.inf)
    ranks = merit.argsort(dim=0, stable=True).argsort(dim=0)
    lowest = ((ranks <= ranks[neighbours].amin(1)) & merit.isfinite()) | (ranks == 0)
    order = ranks.masked_fill(~lowest, len(seeds)).argsort(dim=0, stable=True)
    order = order[: min(int(lowest.sum(0).max()), most)]
    return order.where(lowest.gather(0, order), order[:1])
