"""Which design to build, and where the true optimum lies, from whole functions drawn from the calibration."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from dcto_torch.design.objective import Objective
from dcto_torch.design.paths import PosteriorPaths
from dcto_torch.design.search import (
    LEVEL,
    LIMIT,
    LINEAR,
    OWN_TOLERANCE,
    SHARED_TOLERANCE,
    Search,
)
from dcto_torch.design.sqp import Measure

_SAME_BASIN = 0.05


@dataclass(frozen=True)
class Decision:
    """The goals over the posterior paths. `variances` is σ_d² for each aim."""

    paths: PosteriorPaths
    objective: Objective
    variances: Tensor

    def recommended(self, generator: torch.Generator) -> Tensor:
        """The design of least expected loss among those that keep each limit with its probability."""
        return self.contenders(generator)[0]

    def contenders(self, generator: torch.Generator) -> Tensor:
        """The recommended design, then the best of other basins: `designs x d`."""
        paths = self.paths
        search = self.search(lambda points: self.expected(points, paths.outcomes(points)), SHARED_TOLERANCE)
        measures = self.expected(paths.candidates, paths.survey)
        found = search.best(paths.candidates, measures, 8, generator, thorough=True)[:, 0]
        paths.space.require_buildable(found[0])
        return found[~(torch.cdist(found, found) < _SAME_BASIN).tril(-1).any(-1)]

    def optima(self, known: Tensor, generator: torch.Generator) -> Tensor:
        """The best design of each function, `functions x d`. `known` holds one good design or more."""
        paths, known = self.paths, known.reshape(-1, 1, known.shape[-1])
        if paths.certain:
            return known[0].repeat(paths.count, 1)
        search = self.search(lambda points: self.own(points, paths.outcomes(points)), OWN_TOLERANCE)
        seeds = torch.cat([known, paths.candidates])
        measures = self.own(seeds, torch.cat([paths.outcomes(known), paths.survey]))
        return search.best(seeds, measures, 3, generator)[0]

    def least_excess(self, limit: int, generator: torch.Generator) -> float:
        """How far one limit must be passed when no other goal counts; not above zero if it can be kept."""
        alone = replace(self, objective=self.objective.only_limit(limit), variances=self.variances[:0])
        outcomes = self.paths.outcomes(alone.recommended(generator).reshape(1, 1, -1))
        return float(alone.objective.assured_excess(outcomes))

    def search(self, measure: Measure, tolerance: float, levels: int = 0) -> Search:
        """For a `measure` that gives what `expected` or `own` does, then that many excesses over a level."""
        space = self.paths.space
        linear = space.excesses(self.paths.candidates[0, 0]).shape[-1]
        constraints = [LINEAR] * linear + [LIMIT] * len(self.objective.limited) + [LEVEL] * levels
        return Search(measure, constraints, space.counts, tolerance)

    def expected(self, fractions: Tensor, outcomes: Tensor) -> Tensor:
        """The loss, then each constraint's excess, `designs x 1 x (1 + m)`, of shared designs."""
        loss = self.objective.loss(outcomes, self.variances).mean(1, keepdim=True)
        return self._measures(fractions, loss, self.objective.assured_excess(outcomes).unsqueeze(1))

    def own(self, fractions: Tensor, outcomes: Tensor) -> Tensor:
        """The same for each function alone, `designs x functions x (1 + m)`."""
        loss = self.objective.loss(outcomes, self.variances)
        return self._measures(fractions, loss, self.objective.excesses(outcomes).amax(-1))

    def expected_scores(self, fractions: Tensor, outcomes: Tensor) -> tuple[Tensor, Tensor]:
        """The loss and the total violation, `designs x 1`, of designs that every function shares."""
        search = self.search(lambda points: self.expected(points, outcomes), SHARED_TOLERANCE)
        return search.scores(search.measure(fractions))

    def _measures(self, fractions: Tensor, loss: Tensor, excess: Tensor) -> Tensor:
        space = self.paths.space
        design = space.physical(fractions)
        if not self.objective.aimed:
            # With only limits to keep, the best design is the one that keeps them by the widest margin.
            loss = 100 * excess.amax(-1)
        loss = loss - space.log_prior(design)
        return torch.cat([loss.unsqueeze(-1), space.excesses(design).expand(*loss.shape, -1), excess], dim=-1)
