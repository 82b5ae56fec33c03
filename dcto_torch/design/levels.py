"""Finds the best design with one output held at each of several levels: the ε-constraint method."""

from dataclasses import dataclass

import torch
from torch import Tensor

from dcto_torch.design.decision import Decision, Found
from dcto_torch.design.polish import polish
from dcto_torch.design.search import OWN_TOLERANCE, SHARED_TOLERANCE
from dcto_torch.problem.scaling import Scale

# In `level_units`: how far from its level an output may be held. A search cannot follow a band of no width.
_BAND = 1e-4
# Designs to a call, which bounds the memory of their outcomes when there are many levels.
_AT_ONCE = 64
# A level that is nearer to zero than one part in this many of the output's sd is held in proportion to its
# own size.
_SMALL_LEVEL = 10.0


@dataclass(frozen=True)
class Levels:
    """Poses the `decision` with one `output`'s average over the settings held at standardised `values`.

    `sides` holds 1 to keep it no higher than its level, -1 to keep it no lower, or both.
    """

    decision: Decision
    output: int
    values: Tensor
    sides: tuple[int, ...]

    def shared(self, generator: torch.Generator) -> Found:
        """Finds at each level of the expected output the design of least expected loss: `levels x d`."""
        decision, paths = self.decision, self.decision.paths

        def summaries(designs: Tensor, outcomes: Tensor) -> Tensor:
            held = paths.space.quantities.average(outcomes[:, :, self.output]).mean(1)[:, None, None]
            return torch.cat([decision.expected(designs, outcomes), held], dim=-1)

        def measures(summary: Tensor) -> Tensor:
            return self._with_levels(summary[..., :-1], summary[..., -1] - self.values)

        def measure(points: Tensor) -> Tensor:
            # Levels that have finished wait at one point, and neighbours often start from the same ones.
            distinct, places = points.unsqueeze(-2).flatten(0, 1).unique(dim=0, return_inverse=True)
            summary = torch.cat(
                [summaries(piece, paths.outcomes(piece)) for piece in distinct.split(_AT_ONCE)]
            )
            return measures(summary[places].reshape(*points.shape[:2], -1))

        search = decision.search(measure, SHARED_TOLERANCE, len(self.sides))
        seen = measures(summaries(paths.candidates, paths.survey))
        found = search.best(paths.candidates, seen, 4, generator, thorough=True)[0]
        checked = decision.polished(search, found)
        found = decision.corrected(search, checked.points, seen, generator)
        paths.space.require_buildable(found)
        return Found(found, bool(checked.unconverged.any()))

    def own(self, known: Tensor) -> tuple[Tensor, Tensor]:
        """Finds each function's best design, `levels x functions x d`, and whether it reaches the level.

        With so many problems, each gets one descent, from the best of the candidates and the `known` designs.
        """
        decision, paths = self.decision, self.decision.paths

        def measures(points: Tensor, outcomes: Tensor) -> Tensor:
            own = decision.own(points, outcomes)
            return self._with_levels(
                own, paths.space.quantities.average(outcomes[..., self.output, :]) - self.values[:, None]
            ).flatten(1, 2)

        def measure(points: Tensor) -> Tensor:
            points = points.unflatten(1, (len(self.values), paths.count))
            return measures(points, paths.outcomes(points.flatten(0, 1)).unflatten(0, points.shape[:2]))

        seeds = torch.cat([known.unsqueeze(1), paths.candidates])
        outcomes = torch.cat([paths.outcomes(known.unsqueeze(1)), paths.survey])
        search = decision.search(measure, OWN_TOLERANCE, len(self.sides))
        ends, values, _ = search.descend(seeds, measures(seeds.unsqueeze(1), outcomes.unsqueeze(1)), 1)
        shape = (len(self.values), paths.count)
        return ends[0].unflatten(0, shape), (values[0, :, 1:] <= 10 * _BAND).all(-1).reshape(shape)

    def _with_levels(self, measures: Tensor, misses: Tensor) -> Tensor:
        units = level_units(self.decision.paths.space.quantities.scaling.column(self.output), self.values)
        relative = misses / units.reshape(-1, *[1] * (misses.dim() - 2))
        excess = relative.unsqueeze(-1) * misses.new_tensor(self.sides) - _BAND * (len(self.sides) - 1)
        return torch.cat([measures.expand(*misses.shape, -1), excess], dim=-1)


def level_units(scale: Scale, values: Tensor) -> Tensor:
    """Returns the unit of each standardised level's miss: one, or less if the level lies very near zero."""
    zero = scale.zero
    sizes = _SMALL_LEVEL * (values - zero).abs()
    return sizes.clamp(max=1.0).masked_fill(sizes <= 1e-12 * abs(zero), 1.0)


def extreme(decision: Decision, output: int, sign: int, generator: torch.Generator) -> Tensor:
    """Finds the design that keeps the limits and makes `sign` times the expected `output` least."""
    paths = decision.paths

    def measures(points: Tensor, outcomes: Tensor) -> Tensor:
        expected = decision.expected(points, outcomes)
        held = sign * paths.space.quantities.average(outcomes[:, :, output]).mean(1)[:, None, None]
        return torch.cat(
            [held.masked_fill(~expected[..., :1].isfinite(), torch.nan), expected[..., 1:]], dim=-1
        )

    search = decision.search(lambda points: measures(points, paths.outcomes(points)), SHARED_TOLERANCE)
    found = search.best(paths.candidates, measures(paths.candidates, paths.survey), 4, generator)[0]
    return polish(search, found, landmarks=paths.space.landmarks).points[0]
