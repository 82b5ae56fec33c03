"""Which design to build, and where the true optimum lies, from whole functions drawn from the calibration."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from dcto_torch.errors import InputError
from dcto_torch.inference.density import chunk_size
from dcto_torch.inference.evolution import candidates_over, evolve
from dcto_torch.models.conditional import Conditional
from dcto_torch.models.design_space import DesignSpace
from dcto_torch.models.process import Path
from dcto_torch.models.randomness import normal
from dcto_torch.models.wishes import Wishes

# A linear constraint is a matter of fact and a limit one of degree, so the first always outweighs the second.
_HARD = 1e9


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
        pieces = self.space.physical(fractions).split(2 * chunk_size(self.count * self.footprint, 1))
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
        futures = self.futures

        def objective(fractions: Tensor) -> tuple[Tensor, Tensor]:
            return self.expected_scores(fractions, futures.outcomes(fractions))

        scores = self.expected_scores(futures.candidates, futures.survey)
        return evolve(objective, futures.candidates, generator, 2e-4, scores, thorough=True)[0]

    def optima(self, recommended: Tensor, generator: torch.Generator) -> Tensor:
        """The best design of each function, `functions x d`."""
        futures, seed = self.futures, recommended.reshape(1, 1, -1)

        def objective(fractions: Tensor) -> tuple[Tensor, Tensor]:
            return self._own_scores(fractions, futures.outcomes(fractions))

        seeds = torch.cat([futures.candidates, seed])
        scores = self._own_scores(seeds, torch.cat([futures.survey, futures.outcomes(seed)]))
        return evolve(objective, seeds, generator, 5e-3, scores)

    def expected_scores(self, fractions: Tensor, outcomes: Tensor) -> tuple[Tensor, Tensor]:
        """The loss and violation, `designs x 1`, of designs that every function shares."""
        loss = self.wishes.loss(outcomes, self.variances).mean(1, keepdim=True)
        return self._scores(fractions, loss, self.wishes.assured_excess(outcomes).unsqueeze(1))

    def _own_scores(self, fractions: Tensor, outcomes: Tensor) -> tuple[Tensor, Tensor]:
        loss = self.wishes.loss(outcomes, self.variances)
        return self._scores(fractions, loss, self.wishes.excesses(outcomes).amax(-1))

    def _scores(self, fractions: Tensor, loss: Tensor, excess: Tensor) -> tuple[Tensor, Tensor]:
        space = self.futures.space
        design = space.physical(fractions)
        if not self.wishes.aimed:
            # With only limits to keep, the best design is the one that keeps them by the widest margin.
            loss = 100 * excess.amax(-1)
        loss = loss - space.log_prior(design)
        violation = excess.clamp(min=0).sum(-1) + _HARD * space.violation(design)
        violation = violation.masked_fill(~loss.isfinite(), math.inf)
        return loss.nan_to_num(math.inf, math.inf, math.inf), violation.nan_to_num(math.inf, math.inf)


def _footprint(conditional: Conditional, space: DesignSpace) -> int:
    """The numbers that one function needs at one design."""
    reality = conditional.reality
    return reality.footprint(1) + len(reality.problem.outputs) * (64 + 4 * len(space.at))
