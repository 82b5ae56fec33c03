"""Which design to build, and where the true optimum lies, from whole functions drawn from the calibration."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from dcto_torch.errors import InputError
from dcto_torch.inference.density import chunk_size
from dcto_torch.inference.evolution import candidates_over
from dcto_torch.inference.refinement import Measure
from dcto_torch.inference.search import LEVEL, LIMIT, LINEAR, MOST_ENUMERATED, Search
from dcto_torch.models.conditional import Conditional
from dcto_torch.models.design_space import DesignSpace
from dcto_torch.models.process import Path
from dcto_torch.models.randomness import generator_for, normal
from dcto_torch.models.wishes import Wishes, make_wishes
from dcto_torch.problem.goals import Extreme, Goal, Limit

SHARED_TOLERANCE, OWN_TOLERANCE = 1e-4, 1e-3
"""Of a range: how closely to find a design that all functions share, and each function's own."""

_SAME_BASIN = 0.05
# A design that keeps the limits with this probability may turn out to be allowed.
_HOPE = 0.02


@dataclass(frozen=True)
class Futures:
    """What reality may turn out to be: `count` functions over a design space."""

    space: DesignSpace
    path: Path
    count: int
    footprint: int

    @classmethod
    def drawn(
        cls, conditional: Conditional, space: DesignSpace, count: int, generator: torch.Generator
    ) -> "Futures":
        """The nugget is a doubt about each design, so every function carries one draw of it as an offset."""
        path, nugget = conditional.draw(generator, count), conditional.nugget
        offsets = (nugget.sqrt() * normal((count, nugget.shape[-1]), generator)).unsqueeze(-1)
        return cls(space, lambda sites: path(sites) + offsets, count, _footprint(conditional, space))

    @classmethod
    def expected(cls, conditional: Conditional, space: DesignSpace) -> "Futures":
        """One function, the mean, for a single set of parameters."""
        return cls(space, conditional.expectation(), 1, _footprint(conditional, space))

    def outcomes(self, fractions: Tensor) -> Tensor:
        """`designs x functions x outputs x settings`, for `designs x (functions or 1) x d` fractions."""
        numbers = self.count * self.footprint
        # A design that the functions share needs far less memory, so many can share the cost of a call.
        size = min(chunk_size(numbers // 50, 2), 1024 if self.count == 1 else 32)
        pieces = self.space.physical(fractions).split(
            size if fractions.shape[1] == 1 else 2 * chunk_size(numbers, 1)
        )
        with torch.no_grad():
            return torch.cat([self.path(self.space.sites(piece)) for piece in pieces])

    @cached_property
    def candidates(self) -> Tensor:
        """Designs that span the space, `designs x 1 x d`."""
        counts, at = self.space.counts, self.space.at
        if not 0 < math.prod(counts) <= MOST_ENUMERATED:
            return candidates_over(len(counts), at.device)
        centres = [at.new_tensor([(index + 0.5) / count for index in range(count)]) for count in counts]
        return torch.cartesian_prod(*centres).reshape(-1, 1, len(counts))

    @cached_property
    def survey(self) -> Tensor:
        """The outcomes at the `candidates`."""
        return self.outcomes(self.candidates)

    @cached_property
    def certain(self) -> bool:
        """Whether the functions are all one, as when a simulator is called directly and taken on trust."""
        return bool(torch.isclose(self.survey, self.survey[:, :1], rtol=0, atol=0, equal_nan=True).all())

    @cached_property
    def reachable(self) -> Tensor:
        """The part of the `survey` that can be built and simulated."""
        finite = self.survey.isfinite().all(-1).all(-1).all(-1)
        if not finite.any():
            raise InputError(
                "At every design the simulator gives NaN or infinity for some control setting or some "
                "plausible value of the calibration parameters. Narrow their ranges, or mend the simulator."
            )
        allowed = finite & (self.space.violation(self.space.physical(self.candidates[:, 0])) == 0)
        return self.survey[allowed if allowed.any() else finite]

    def reaching(self, output: int, sign: int, limits: Wishes | None = None) -> Tensor:
        """The outcomes at the one design where `sign` times an output's expected average is least.

        With several design variables, the best of the `candidates` falls far short of this. The design keeps
        any `limits`, or comes nearest to them.
        """
        space = self.space

        def measures(points: Tensor, outcomes: Tensor) -> Tensor:
            average = sign * outcomes[:, :, output].mean((1, 2))
            average = average.where(outcomes.flatten(1).isfinite().all(1), torch.nan)
            excess = [] if limits is None else [limits.assured_excess(outcomes).unsqueeze(1)]
            return torch.cat(
                [average[:, None, None], space.excesses(space.physical(points)), *excess], dim=-1
            )

        seen, limited = measures(self.candidates, self.survey), 0 if limits is None else len(limits.limited)
        search = Search(
            lambda points: measures(points, self.outcomes(points)),
            [LINEAR] * (seen.shape[-1] - 1 - limited) + [LIMIT] * limited,
            space.counts,
            OWN_TOLERANCE,
        )
        if any(space.counts):
            # The result belongs to the functions, so it takes no seed from the caller.
            return self.outcomes(
                search.best(self.candidates, seen, 1, generator_for(0, "reach", seen.device))[:1]
            )
        return self.outcomes(search.descend(self.candidates, seen, 1).points[:1])

    def wishes(self, goals: Sequence[tuple[str, Goal]]) -> Wishes:
        """The goals, with each target that is ours to place put just beyond what the limits may allow.

        A target much further off would draw the design to wherever reality is least known.
        """
        problem, reachable = self.space.problem, self.reachable
        hopes = [(name, replace(goal, probability=_HOPE)) for name, goal in goals if isinstance(goal, Limit)]
        limits = make_wishes(problem, hopes, reachable)
        reachable = reachable[(limits.assured_excess(reachable) <= 0).all(-1)]
        extremes = [
            self.reaching(problem.outputs.index(name), goal.sign, limits)
            for name, goal in goals
            if isinstance(goal, Extreme) and goal.target is None
        ]
        return make_wishes(problem, goals, torch.cat([reachable, *extremes]))


@dataclass(frozen=True)
class Decision:
    """The goals over the futures. `variances` is σ_d² for each aim."""

    futures: Futures
    wishes: Wishes
    variances: Tensor

    def recommended(self, generator: torch.Generator) -> Tensor:
        """The design of least expected loss among those that keep each limit with its probability."""
        return self.contenders(generator)[0]

    def contenders(self, generator: torch.Generator) -> Tensor:
        """The recommended design, then the best of other basins: `designs x d`."""
        futures = self.futures
        search = self.search(lambda points: self.expected(points, futures.outcomes(points)), SHARED_TOLERANCE)
        measures = self.expected(futures.candidates, futures.survey)
        found = search.best(futures.candidates, measures, 8, generator, thorough=True)[:, 0]
        futures.space.require_buildable(found[0])
        return found[~(torch.cdist(found, found) < _SAME_BASIN).tril(-1).any(-1)]

    def optima(self, known: Tensor, generator: torch.Generator) -> Tensor:
        """The best design of each function, `functions x d`. `known` holds one good design or more."""
        futures, known = self.futures, known.reshape(-1, 1, known.shape[-1])
        if futures.certain:
            return known[0].repeat(futures.count, 1)
        search = self.search(lambda points: self.own(points, futures.outcomes(points)), OWN_TOLERANCE)
        seeds = torch.cat([known, futures.candidates])
        measures = self.own(seeds, torch.cat([futures.outcomes(known), futures.survey]))
        return search.best(seeds, measures, 3, generator)[0]

    def least_excess(self, limit: int, generator: torch.Generator) -> float:
        """How far one limit must be passed when no other goal counts; not above zero if it can be kept."""
        alone = replace(self, wishes=self.wishes.only_limit(limit), variances=self.variances[:0])
        outcomes = self.futures.outcomes(alone.recommended(generator).reshape(1, 1, -1))
        return float(alone.wishes.assured_excess(outcomes))

    def search(self, measure: Measure, tolerance: float, levels: int = 0) -> Search:
        """For a `measure` that gives what `expected` or `own` does, then that many excesses over a level."""
        space = self.futures.space
        linear = space.excesses(self.futures.candidates[0, 0]).shape[-1]
        constraints = [LINEAR] * linear + [LIMIT] * len(self.wishes.limited) + [LEVEL] * levels
        return Search(measure, constraints, space.counts, tolerance)

    def expected(self, fractions: Tensor, outcomes: Tensor) -> Tensor:
        """The loss, then each constraint's excess, `designs x 1 x (1 + m)`, of shared designs."""
        loss = self.wishes.loss(outcomes, self.variances).mean(1, keepdim=True)
        return self._measures(fractions, loss, self.wishes.assured_excess(outcomes).unsqueeze(1))

    def own(self, fractions: Tensor, outcomes: Tensor) -> Tensor:
        """The same for each function alone, `designs x functions x (1 + m)`."""
        loss = self.wishes.loss(outcomes, self.variances)
        return self._measures(fractions, loss, self.wishes.excesses(outcomes).amax(-1))

    def expected_scores(self, fractions: Tensor, outcomes: Tensor) -> tuple[Tensor, Tensor]:
        """The loss and the total violation, `designs x 1`, of designs that every function shares."""
        search = self.search(lambda points: self.expected(points, outcomes), SHARED_TOLERANCE)
        return search.scores(search.measure(fractions))

    def _measures(self, fractions: Tensor, loss: Tensor, excess: Tensor) -> Tensor:
        space = self.futures.space
        design = space.physical(fractions)
        if not self.wishes.aimed:
            # With only limits to keep, the best design is the one that keeps them by the widest margin.
            loss = 100 * excess.amax(-1)
        loss = loss - space.log_prior(design)
        return torch.cat([loss.unsqueeze(-1), space.excesses(design).expand(*loss.shape, -1), excess], dim=-1)


def _footprint(conditional: Conditional, space: DesignSpace) -> int:
    """The numbers that one function needs at one design."""
    reality = conditional.reality
    return reality.footprint(1) + len(reality.problem.outputs) * (64 + 4 * len(space.at))
