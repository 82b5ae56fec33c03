"""Computes the expected loss of designs, and picks the alternatives for the knowledge gradient.

It works from each draw's mean and variance, which are exact and cheaper than whole functions. A derived
quantity, a transform and the share of parts are taken as linear in the outputs, within a draw.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import ndtri

from dcto_torch.design.density import DesignPosterior
from dcto_torch.design.evolution import ranking
from dcto_torch.design.objective import Objective, make_objective
from dcto_torch.design.parts import Parts
from dcto_torch.design.paths import NOWHERE_FINITE
from dcto_torch.design.space import DesignSpace
from dcto_torch.errors import InputError
from dcto_torch.gp.randomness import normal
from dcto_torch.gp.sizing import chunk_size
from dcto_torch.inference.parameters import count_of
from dcto_torch.models.conditional import Conditional, Conditioned
from dcto_torch.models.physical import physical_outcomes
from dcto_torch.problem.options import Gap

# The distant alternatives that are kept, and the basins that are descended to find the best. Every
# alternative adds its rows to the covariance of every candidate experiment.
_RIVALS, _BASINS = 22, 3
# In shares of the ranges. The best design's next move may be of any size, so the cloud has all sizes.
_CLOUD_STEPS, _TOLERANCE = (0.001, 0.2), 3e-4
# In shares of the ranges, for each design variable: how far apart rivals lie, so that they do not all crowd
# into one basin.
_APART = 0.05


class Rows(NamedTuple):
    """Holds the quantities' `means` and `sds`, `designs x draws x rows x settings`.

    `at` is reality at the designs. `slopes` has a further axis before the settings, for the outputs that the
    goals depend on.
    """

    at: Conditioned
    means: Tensor
    sds: Tensor
    slopes: Tensor


class Evaluated(NamedTuple):
    """Holds, by design, its place in the cube, its expected loss with the sd, and the quantities' moments."""

    cube: Tensor
    loss: Tensor
    loss_sd: Tensor
    means: Tensor
    sds: Tensor

    def taken(self, index: Tensor) -> "Evaluated":
        return Evaluated(*(each[index] for each in self))

    def joined(self, *others: "Evaluated") -> "Evaluated":
        return Evaluated(*map(torch.cat, zip(self, *others, strict=True)))


@dataclass(frozen=True)
class ExpectedLoss:
    """Evaluates designs by their expected loss, from the moments of each draw.

    A design is a point of the cube that `DesignSpace.drawn` takes, so it keeps the constraints.
    """

    conditional: Conditional
    space: DesignSpace
    gap: Gap

    @cached_property
    def outputs(self) -> list[int]:
        """Returns the places of the outputs that the goals depend on."""
        quantities = self.space.quantities
        rows = [quantities.row_of(name, goal) for name, goal in self.space.goals]
        return sorted({k for row in rows for k in quantities.outputs_behind(row)}) or [0]

    @property
    def objective(self) -> Objective:
        return self._surveyed[0].objective

    def loss(self, outcomes: Tensor, objective: Objective | None = None) -> Tensor:
        return _loss(objective or self.objective, self._variances, outcomes)

    def physical(self, cube: Tensor) -> Tensor:
        return self.space.drawn(cube)[0]

    def pieces(self, cube: Tensor, further: int = 0) -> tuple[Tensor, ...]:
        """Splits designs into pieces that fit in memory, if each needs `further` numbers for each draw."""
        numbers = (self.conditional.compiled.footprint(len(self.space.at)) // 4 + further) * self._draws
        return cube.split(chunk_size(numbers // 4, cube.device, 1))

    def rows(self, cube: Tensor) -> Rows:
        space, conditional, designs = self.space, self.conditional, self.physical(cube).unsqueeze(1)
        at = conditional.locate(space.sites(designs))
        sds, path = (
            conditional.variance(at).sqrt(),
            conditional.expectation(smooth=True) if self._has_parts else None,
        )

        inputs = conditional.parts[0].embed(space.sites(designs))

        def outcomes(offsets: Tensor) -> Tensor:
            if path is None:
                return space.quantities.extended(
                    physical_outcomes(space.spec, at.mean + offsets), designs, inputs
                )
            return Parts(space, conditional, lambda sites: path(sites) + offsets, self._draws).outcomes(
                designs
            )

        steps = self._steps
        means = outcomes(steps.new_zeros(()))
        slopes = [(outcomes(steps[k, :, None]) - means) / steps[k, k] for k in self.outputs]
        stacked = torch.stack(slopes, -2).nan_to_num(0.0, 0.0, 0.0)
        return Rows(at, means, (stacked * sds[:, :, None, self.outputs]).norm(dim=-2), stacked)

    def evaluate(self, cube: Tensor) -> Evaluated:
        """Evaluates those of the designs that can be built and simulated."""
        return self._sound(self._summary(self._surveyed[0], cube, *self._moments(cube)))

    def assured_excess(self, seen: Evaluated) -> Tensor:
        """Returns the excess that each limit keeps to with its probability, `designs x limits`."""
        objective = self.objective
        margins = ndtri(objective.probabilities).unsqueeze(-1) * objective.at_limits(seen.sds)
        return (objective.excesses(seen.means) + margins).amax(-1)

    @property
    def survey(self) -> Evaluated:
        return self._surveyed[1]

    def alternatives(self, measured: Tensor, generator: torch.Generator) -> Evaluated:
        """Returns the best design, a cloud about it, and distant rivals.

        `measured` holds some physical designs to try.
        """
        space, seen, size = self.space, self.survey, self.space.dimensions
        if len(measured):
            seen = seen.joined(self.evaluate(space.cube_of(space.fractions_of(measured))))
        seen = seen.joined(self.evaluate(self._descended(seen)))
        best = seen.taken(self._order(seen)[:1])
        steps = normal((7 + 4 * min(size, 6), size), generator)
        steps = steps / steps.norm(dim=-1, keepdim=True) * size**0.5
        steps = steps * _geometric(*_CLOUD_STEPS, len(steps), steps).unsqueeze(-1)
        cloud = self.evaluate((best.cube + torch.cat([steps, -steps])).clamp(0, 1))
        every = best.joined(cloud, self._rivals(seen, best))
        designs = self.physical(every.cube)
        return every.taken(~(designs.unsqueeze(1) == designs).all(-1).tril(-1).any(-1))

    def _descended(self, seen: Evaluated) -> Tensor:
        """Returns the local optima that the best of those `seen` lead to."""

        def measures(each: Evaluated) -> Tensor:
            linear = self.space.excesses(self.physical(each.cube)) - 1e-9
            return torch.cat([each.loss.unsqueeze(-1), linear, self.assured_excess(each)], -1).unsqueeze(1)

        def measure(points: Tensor) -> Tensor:
            return measures(self._summary(self._surveyed[0], points[:, 0], *self._moments(points[:, 0])))

        search = self.space.search(measure, _TOLERANCE, len(self.objective.limited))
        return search.descend(seen.cube.unsqueeze(1), measures(seen), _BASINS).points[:, 0]

    def _sound(self, seen: Evaluated) -> Evaluated:
        is_finite = seen.loss.isfinite() & seen.sds.flatten(1).isfinite().all(1)
        return seen.taken(is_finite & (self.space.violation(self.physical(seen.cube)) <= 1e-9))

    def _order(self, seen: Evaluated) -> Tensor:
        return ranking(seen.loss, self.assured_excess(seen).clamp(min=0).sum(-1))

    def _rivals(self, seen: Evaluated, best: Evaluated) -> Evaluated:
        """Picks well separated designs with the greatest expected improvement on the `best`."""
        objective = self.objective
        luck = ((seen.loss - best.loss) / (seen.loss_sd + 1e-12)).clamp(min=0)
        if objective.limited:
            breaking = objective.excesses(seen.means) / (objective.at_limits(seen.sds) + 1e-12)
            luck = luck.hypot((breaking.amax((-2, -1)) + 0.5).clamp(min=0))
        # About minus the log of the expected improvement. By luck alone, all would lie beside the best.
        luck = luck.square() / 2 + (luck * (1.25 + luck)).log1p() - (seen.loss_sd + 1e-12).log()
        close, chosen = torch.cdist(seen.cube, seen.cube) < _APART * self.space.dimensions, list[int]()
        barred = torch.zeros_like(luck, dtype=torch.bool)
        for index in ranking(seen.loss, luck).tolist():
            if len(chosen) < _RIVALS and not barred[index]:
                chosen.append(index)
                barred |= close[index]
        return seen.taken(luck.new_tensor(chosen).long())

    @cached_property
    def _surveyed(self) -> tuple[DesignPosterior, Evaluated]:
        space = self.space
        cube = space.cube_of(space.candidates[:, 0])
        means, sds = self._moments(cube)
        if not (finite := means.flatten(1).isfinite().all(1)).any():
            raise InputError(NOWHERE_FINITE)
        errors = ndtri(torch.linspace(0.02, 0.98, self._draws, dtype=cube.dtype, device=cube.device))
        objective = make_objective(
            space.quantities, space.goals, (means + errors[:, None, None] * sds)[finite]
        )
        posterior = DesignPosterior(self.conditional.compiled, space, objective, self.gap)
        if not len((survey := self._sound(self._summary(posterior, cube, means, sds))).cube):
            space.require_buildable(space.candidates[finite, 0])
        return posterior, survey

    def _moments(self, cube: Tensor) -> tuple[Tensor, Tensor]:
        means, sds = zip(*(self.rows(piece)[1:3] for piece in self.pieces(cube)), strict=True)
        return torch.cat(means), torch.cat(sds)

    def _summary(self, posterior: DesignPosterior, cube: Tensor, means: Tensor, sds: Tensor) -> Evaluated:
        # One sd either way is exact for a loss that is quadratic.
        losses = _loss(
            posterior.objective, posterior.typical_variances(), torch.stack([means - sds, means + sds])
        )
        spread, loss = torch.std_mean(losses, (0, 2), correction=0)
        variance, mean = torch.var_mean(means, 1, correction=0)
        loss = loss - self.space.log_prior(self.physical(cube))
        return Evaluated(cube, loss, spread, mean, (variance + sds.square().mean(1)).sqrt())

    @cached_property
    def _steps(self) -> Tensor:
        """Returns a typical sd of each output, on a diagonal."""
        space = self.space
        some = space.physical(space.candidates[:: len(space.candidates) // 3 + 1])
        sds = self.conditional.marginal(space.sites(some))[1].sqrt().movedim(-2, 0).flatten(1)
        return torch.diag(sds.nanmedian(-1).values.nan_to_num(0.0) + 1e-6)

    @cached_property
    def _variances(self) -> Tensor:
        return self._surveyed[0].typical_variances()

    @property
    def _draws(self) -> int:
        return count_of(self.conditional.values)

    @property
    def _has_parts(self) -> bool:
        return self.space.quantities.parts_differ or bool(self.space.quantities.tails)


def _loss(objective: Objective, variances: Tensor, outcomes: Tensor) -> Tensor:
    """Returns the loss of the aims or, if there are none, the greatest excess of a limit.

    With only limits to keep, the best design is the one that keeps them by the widest margin.
    """
    return (
        objective.loss(outcomes, variances)
        if objective.aimed
        else objective.excesses(outcomes).amax((-2, -1))
    )


def _geometric(first: float, last: float, count: int, like: Tensor) -> Tensor:
    return last * (first / last) ** torch.linspace(0, 1, count, dtype=like.dtype, device=like.device).flip(0)
