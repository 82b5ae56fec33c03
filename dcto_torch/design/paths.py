"""Evaluates sample paths of the posterior over a design space."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from dcto_torch.design.margins import Mixtures
from dcto_torch.design.objective import Objective, make_objective
from dcto_torch.design.parts import Parts
from dcto_torch.design.polish import polish
from dcto_torch.design.search import OWN_TOLERANCE
from dcto_torch.design.space import DesignSpace
from dcto_torch.errors import InputError
from dcto_torch.gp.randomness import generator_for
from dcto_torch.gp.sizing import chunk_size, sites_at_once
from dcto_torch.inference.parameters import count_of
from dcto_torch.models.conditional import Conditional
from dcto_torch.problem.goals import Extreme, Goal, Limit

NOWHERE_FINITE = (
    "At every design the simulator gives NaN or infinity for some control setting or some plausible value of "
    "the calibration parameters. Narrow their ranges, or mend the simulator."
)
# A design that keeps the limits with this probability may turn out to be allowed.
_LEAST_CHANCE = 0.02
# In output standard deviations: how closely the best value must be known, to place a target beyond it. It is
# a twentieth of the distance by which the target is placed beyond.
_NEAR_ENOUGH = 0.01
# When each function has its own designs, this many of them repay the fixed cost of a call.
_ENOUGH_FOR_A_CALL = 12
# Roughly how many designs one search evaluates. It sizes the sample of parts.
_DESIGNS_SEARCHED = 256


@dataclass(frozen=True)
class PosteriorPaths:
    """Holds `count` functions that reality may turn out to be, over a design space.

    A measured setting knows more of its nugget than the settings beside it do. Only listed values can make
    use of that: to a search along a range it would be a spike. The `mixtures` set the margins of limits.
    """

    space: DesignSpace
    parts: Parts
    count: int
    mixtures: Mixtures | None = None

    @classmethod
    def drawn(
        cls, conditional: Conditional, space: DesignSpace, count: int, generator: torch.Generator
    ) -> "PosteriorPaths":
        if space.spec.is_exact and count_of(conditional.values) == 1:
            return replace(cls.expected(conditional, space), count=count)
        path = conditional.draw(generator, count, smooth=not all(space.counts))
        return cls(space, Parts(space, conditional, path, count), count)

    @classmethod
    def expected(cls, conditional: Conditional, space: DesignSpace) -> "PosteriorPaths":
        """Returns one function, the mean, for a single set of parameters."""
        return cls(
            space,
            Parts(space, conditional, conditional.expectation(smooth=not all(space.counts)), 1).many(
                _DESIGNS_SEARCHED
            ),
            1,
        )

    def outcomes(self, fractions: Tensor) -> Tensor:
        """Evaluates `designs x (functions or 1) x d` fractions.

        The result is `designs x functions x rows x settings`.
        """
        return self.at_designs(self.space.physical(fractions))

    def at_designs(self, physical: Tensor) -> Tensor:
        compiled, spec = self.parts.conditional.compiled, self.space.spec
        numbers = self.count * (compiled.footprint(1) + len(spec.outputs) * (64 + 4 * len(self.space.at)))
        numbers *= 1 + 2 * len(spec.scatter)
        # A design that the functions share needs far less memory, so many can share the cost of a call.
        size = min(chunk_size(numbers // 200, physical.device, 2), 1024 if self.count == 1 else 128)
        if physical.shape[1] > 1:
            repaying = min(sites_at_once(numbers // 2, physical.device), _ENOUGH_FOR_A_CALL)
            size = max(2 * chunk_size(numbers, physical.device, 1), repaying)
        pieces = physical.split(size)
        with torch.no_grad():
            return torch.cat([self.parts.outcomes(piece) for piece in pieces]).expand(-1, self.count, -1, -1)

    @property
    def candidates(self) -> Tensor:
        return self.space.candidates

    @cached_property
    def survey(self) -> Tensor:
        """Returns the outcomes at the `candidates`."""
        return self.outcomes(self.candidates)

    @cached_property
    def certain(self) -> bool:
        """True if the functions are all one, as when a simulator is called directly and taken on trust."""
        return bool(torch.isclose(self.survey, self.survey[:, :1], rtol=0, atol=0, equal_nan=True).all())

    @cached_property
    def reachable(self) -> Tensor:
        """Returns the part of the `survey` that can be built and simulated."""
        finite = self.survey.isfinite().all(-1).all(-1).all(-1)
        if not finite.any():
            raise InputError(NOWHERE_FINITE)
        allowed = finite & (self.space.violation(self.space.physical(self.candidates[:, 0])) == 0)
        return self.survey[allowed if allowed.any() else finite]

    def reaching(
        self,
        output: int,
        sign: int,
        limits: Objective | None = None,
        negligible: float = 0.0,
        goal: Goal | None = None,
    ) -> Tensor:
        """Returns the outcomes at the one design where `sign` times an output's expected average is least.

        With several design variables, the best of the `candidates` falls far short of this. The design keeps
        any `limits`, or comes nearest to them. A gain that is `negligible` is not pursued. The average is
        over the settings of the `goal`.
        """
        space = self.space

        def measures(points: Tensor, outcomes: Tensor) -> Tensor:
            average = sign * space.quantities.average(outcomes[:, :, output], goal).mean(1)
            average = average.where(outcomes.flatten(1).isfinite().all(1), torch.nan)
            excess = [] if limits is None else [limits.assured_excess(outcomes).unsqueeze(1)]
            return torch.cat(
                [average[:, None, None], space.excesses(space.physical(points)), *excess], dim=-1
            )

        seen, limited = measures(self.candidates, self.survey), 0 if limits is None else len(limits.limited)
        search = space.search(lambda points: measures(points, self.outcomes(points)), OWN_TOLERANCE, limited)
        if any(space.counts):
            # The result belongs to the functions, so it takes no seed from the caller.
            found = search.best(self.candidates, seen, 1, generator_for(0, "reach", seen.device))[0]
        else:
            found = search.descend(self.candidates, seen, 1).points[0]
        if not negligible or space.landmarks is not None:
            found = polish(search, found, negligible, space.landmarks).points
        return self.outcomes(found[None])

    def objective(self, goals: Sequence[tuple[str, Goal]]) -> Objective:
        """Builds the objective, with each target that is ours to place just beyond what the limits may allow.

        A target much further off would draw the design to wherever reality is least known.
        """
        quantities, reachable = self.space.quantities, self.reachable
        lenient = [
            (name, replace(goal, probability=_LEAST_CHANCE))
            for name, goal in goals
            if isinstance(goal, Limit)
        ]
        limits = make_objective(quantities, lenient, reachable)
        reachable = reachable[(limits.assured_excess(reachable) <= 0).all(-1)]
        extremes = [
            self.reaching(quantities.row_of(name, goal), goal.sign, limits, _NEAR_ENOUGH, goal)
            for name, goal in goals
            if isinstance(goal, Extreme) and goal.target is None
        ]
        return make_objective(quantities, goals, torch.cat([reachable, *extremes]))
