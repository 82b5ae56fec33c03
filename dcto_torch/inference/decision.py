"""Which design to build, and where the true optimum lies, from whole functions drawn from the calibration."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from dcto_torch.errors import InputError
from dcto_torch.inference.density import chunk_size
from dcto_torch.inference.evolution import candidates_over
from dcto_torch.inference.refinement import Measure
from dcto_torch.inference.search import LEVEL, LIMIT, LINEAR, Search
from dcto_torch.models.conditional import Conditional
from dcto_torch.models.design_space import DesignSpace
from dcto_torch.models.process import Path
from dcto_torch.models.randomness import normal
from dcto_torch.models.wishes import Wishes

SHARED_TOLERANCE, OWN_TOLERANCE = 1e-4, 1e-3
"""Of a range: how closely to find a design that all functions share, and each function's own."""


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
        # A design that the functions share needs far less memory, and many of them share the fixed cost of a call.
        size = min(chunk_size(numbers // 50, 2), 1024 if self.count == 1 else 32)
        pieces = self.space.physical(fractions).split(
            size if fractions.shape[1] == 1 else 2 * chunk_size(numbers, 1)
        )
        with torch.no_grad():
            return torch.cat([self.path(self.space.sites(piece)) for piece in pieces])

    @cached_property
    def candidates(self) -> Tensor:
        """Designs that span the space, `designs x 1 x d`."""
        return candidates_over(self.space.dimensions, self.space.at.device)

    @cached_property
    def survey(self) -> Tensor:
        """The outcomes at the `candidates`."""
        return self.outcomes(self.candidates)

    @cached_property
    def reachable(self) -> Tensor:
        """The part of the `survey` that can be built and simulated."""
        finite = self.survey.isfinite().all(-1).all(-1).all(-1)
        if not finite.any():
            raise InputError("The simulator gives NaN or infinity at every design, at some control setting.")
        allowed = finite & (self.space.violation(self.space.physical(self.candidates[:, 0])) == 0)
        return self.survey[allowed if allowed.any() else finite]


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
        return search.best(futures.candidates, measures, 8, generator, thorough=True)[:, 0]

    def optima(self, known: Tensor, generator: torch.Generator) -> Tensor:
        """The best design of each function, `functions x d`. `known` is one good design, or several."""
        futures, known = self.futures, known.reshape(-1, 1, known.shape[-1])
        search = self.search(lambda points: self.own(points, futures.outcomes(points)), OWN_TOLERANCE)
        seeds = torch.cat([known, futures.candidates])
        measures = self.own(seeds, torch.cat([futures.outcomes(known), futures.survey]))
        return search.best(seeds, measures, 3, generator)[0]

    def search(self, measure: Measure, tolerance: float, levels: int = 0) -> Search:
        """For a `measure` that gives what `expected` or `own` does, then that many excesses over a level."""
        space = self.futures.space
        linear = space.excesses(self.futures.candidates[0, 0]).shape[-1]
        constraints = [LINEAR] * linear + [LIMIT] * len(self.wishes.limited) + [LEVEL] * levels
        return Search(measure, constraints, space.continuous, tolerance)

    def expected(self, fractions: Tensor, outcomes: Tensor) -> Tensor:
        """The loss, then each constraint's excess, `designs x 1 x (1 + m)`, of designs that every function shares."""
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
