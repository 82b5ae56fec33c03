"""Decides which design to build, and where the true optimum lies, from sample paths of the posterior."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from dcto_torch.design.evolution import ranking
from dcto_torch.design.margins import Tried, least_broken, try_near_misses, with_exact_margins
from dcto_torch.design.objective import Objective
from dcto_torch.design.paths import PosteriorPaths
from dcto_torch.design.polish import Polished, polish
from dcto_torch.design.search import (
    LIMIT,
    OWN_TOLERANCE,
    SHARED_TOLERANCE,
    Search,
)
from dcto_torch.design.sqp import Measure

# In fractions of the ranges. Two optima that are nearer than this are taken as one, and polished once.
_SAME_BASIN = 0.05
# The least sd that a standardised excess is given, so that rounding alone never counts as a breach.
_ROUNDING = 1e-9
# Where nothing else is uncertain, this share of the search's own error sets how closely a margin is met.
_OF_THE_ERROR = 0.2
# A gain below this share of the loss's posterior sd could never be noticed, so it is not searched for.
_NEGLIGIBLE = 1e-3
# The functions' own optima are not resolved if the middle half of them lie within this many tolerances.
_UNRESOLVED = 5
# A limit's excess counts as Gaussian if that moves its quantile by less than this many sds, at that share of
# the candidates. It is four times the error of a quantile of 200 functions.
_NEARLY_NORMAL, _MOST_CANDIDATES = 0.5, 0.95


class Found(NamedTuple):
    """Holds the `designs x d` fractions that a search found.

    `unconverged` says that polishing was still finding better ones when it had to stop.
    """

    designs: Tensor
    unconverged: bool


@dataclass(frozen=True)
class Decision:
    """Poses the choice of a design: least expected loss over the paths, under chance constraints.

    `variances` is σ_d² for each aim. `shortfalls` gives, for physical designs, how much worse each limit is
    between the settings than at them.
    """

    paths: PosteriorPaths
    objective: Objective
    variances: Tensor
    shortfalls: Callable[[Tensor], Tensor] | None = None

    def recommended(self, generator: torch.Generator) -> Tensor:
        """Returns the design of least expected loss among those that keep each limit with its probability."""
        return self.local_optima(generator).designs[0]

    def local_optima(self, generator: torch.Generator) -> Found:
        """Returns the recommended design, then the best of other basins."""
        paths = self.paths

        def measure(points: Tensor) -> Tensor:
            shared = points.flatten(0, 1).unsqueeze(1)
            return self.expected(shared, paths.outcomes(shared)).reshape(*points.shape[:2], -1)

        search, seen = self.search(measure, SHARED_TOLERANCE), self.expected(paths.candidates, paths.survey)
        found = _apart(search.best(paths.candidates, seen, 8, generator, thorough=True)[:, 0])
        best = self.polished(search, found[:1])
        if best.improved.any() and len(found) > 1:
            # The search was too coarse to rank its basins.
            found = torch.cat([best.points, self.polished(search, found[1:]).points])
            found = found[ranking(*search.scores(measure(found.unsqueeze(1))))[:, 0]]
            best = self.polished(search, found[:1])
        design = self.corrected(search, best.points, seen, generator)
        paths.space.require_buildable(design)
        return Found(_apart(torch.cat([design, found[1:]])), bool(best.unconverged.any()))

    def polished(self, search: Search, designs: Tensor) -> Polished:
        """Polishes `problems x d` designs that all the functions share, at every scale."""
        return polish(search, designs, self._negligible(designs), self.paths.space.landmarks)

    def corrected(self, search: Search, designs: Tensor, seen: Tensor, generator: torch.Generator) -> Tensor:
        """Moves designs until their limits hold by the exact margins.

        `seen` holds the measures at the candidates.
        """
        paths, objective = self.paths, self.objective
        if not self.has_exact_margins and self.shortfalls is None:
            return designs
        first, negligible = 1 + search.constraints.index(LIMIT), self._negligible(designs)

        def solve(shifts: Tensor, starts: Tensor) -> Tensor:
            shifted = search.shifted(shifts)
            if any(count > 1 for count in search.counts):
                starts = shifted.best(paths.candidates, seen + shifts, 4, generator, thorough=True)[0]
            return polish(shifted, starts, negligible).points

        outcomes = paths.outcomes(designs.unsqueeze(1))
        errors = (self.assured_excess(designs) - objective.assured_excess(outcomes)).abs().nan_to_num(0.0)
        # A known formula has no uncertainty, and the two ways of working it out may differ only by rounding.
        sds = objective.excesses(outcomes).amax(-1).std(1, correction=0)
        sds = sds.maximum(_OF_THE_ERROR * errors.clamp(max=1)).clamp(min=_ROUNDING)
        tried = Tried(search, slice(first, first + len(objective.limited)), self.assured_excess, sds)
        if not search.free:
            try_near_misses(tried, paths.candidates, seen)
        designs = with_exact_margins(tried, designs, solve)
        return least_broken(tried) if len(designs) == 1 else designs

    @property
    def has_exact_margins(self) -> bool:
        """True if the mixtures know a limit's margin better than the functions and parts of the search do."""
        paths = self.paths
        is_sampled = not paths.certain or bool(paths.space.quantities.tails)
        return paths.mixtures is not None and bool(self.objective.limited) and is_sampled

    def assured_excess(self, designs: Tensor) -> Tensor:
        """Returns `Objective.assured_excess` of each design, `designs x limits`, exactly if it can."""
        paths = self.paths
        if paths.mixtures is not None and self.has_exact_margins:
            excess = paths.mixtures.assured_excess(self.objective, designs)
        else:
            excess = self.objective.assured_excess(paths.outcomes(designs.unsqueeze(1)))
        return excess if self.shortfalls is None else excess + self.shortfalls(paths.space.physical(designs))

    def optima(self, known: Tensor, generator: torch.Generator) -> Tensor:
        """Finds the best design of each function, `functions x d`: Thompson samples of the optimum.

        `known` holds one good design or more.
        """
        paths, known = self.paths, known.reshape(-1, 1, known.shape[-1])
        if paths.certain:
            return known[0].repeat(paths.count, 1)
        search = self.search(lambda points: self.own(points, paths.outcomes(points)), OWN_TOLERANCE)
        seeds = torch.cat([known, paths.candidates])
        measures = self.own(seeds, torch.cat([paths.outcomes(known), paths.survey]))
        found = search.best(seeds, measures, 3, generator)[0]
        low, high = found.quantile(found.new_tensor([0.25, 0.75]), dim=0)[:, search.free]
        if ((high - low < _UNRESOLVED * OWN_TOLERANCE) & (high > 0) & (low < 1)).any():
            return polish(search, found, self._negligible(known[0])).points
        return found

    def least_excess(self, limit: int, generator: torch.Generator) -> float:
        """Finds how far one limit must be passed when no other goal counts.

        It is not above zero if the limit can be kept.
        """
        every = self.shortfalls
        own = None if every is None else lambda designs: every(designs)[:, [limit]]
        alone = Decision(self.paths, self.objective.only_limits([limit]), self.variances[:0], own)
        return float(alone.assured_excess(alone.recommended(generator)[None]))

    def search(self, measure: Measure, tolerance: float, levels: int = 0) -> Search:
        """Sets up the search of a `measure` like `expected` or `own`, with any excesses over `levels`."""
        return self.paths.space.search(measure, tolerance, len(self.objective.limited), levels)

    def expected(self, fractions: Tensor, outcomes: Tensor) -> Tensor:
        """Returns the expected loss, then each excess, `designs x 1 x (1 + m)`, of shared designs."""
        loss = self.objective.loss(outcomes, self.variances).mean(1, keepdim=True)
        excess = self.objective.assured_excess(outcomes)
        if self.has_exact_margins and self.paths.space.counts.count(0) > 1:
            excess = self.objective.normal_excess(outcomes)[0].where(self._are_normal, excess)
        return self._measures(fractions, loss, excess.unsqueeze(1))

    def own(self, fractions: Tensor, outcomes: Tensor) -> Tensor:
        """Returns the loss and the excesses of each function alone, `designs x functions x (1 + m)`."""
        loss = self.objective.loss(outcomes, self.variances)
        return self._measures(fractions, loss, self.objective.excesses(outcomes).amax(-1))

    def expected_scores(self, fractions: Tensor, outcomes: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the loss and the total violation, `designs x 1`, of designs that every function shares."""
        search = self.search(lambda points: self.expected(points, outcomes), SHARED_TOLERANCE)
        return search.scores(search.measure(fractions))

    @cached_property
    def _are_normal(self) -> Tensor:
        """Marks the limits that a search may judge by their moments, until the exact margins correct it.

        A sampled quantile has a kink wherever two functions cross. With two continuous variables or more, a
        search follows the limit, and each kink would be a local optimum.
        """
        normal, sds = self.objective.normal_excess(self.paths.survey)
        gaps = (normal - self.objective.assured_excess(self.paths.survey)).abs() / sds.clamp(min=_ROUNDING)
        return gaps.nanquantile(_MOST_CANDIDATES, 0) < _NEARLY_NORMAL

    def _negligible(self, designs: Tensor) -> float:
        shared = designs.unsqueeze(1)
        losses = self.own(shared, self.paths.outcomes(shared))[..., 0]
        return _NEGLIGIBLE * float(losses.std(1, correction=0).nan_to_num(0.0, 0.0).min())

    def _measures(self, fractions: Tensor, loss: Tensor, excess: Tensor) -> Tensor:
        space = self.paths.space
        design = space.physical(fractions)
        if not self.objective.aimed:
            # With only limits to keep, the best design is the one that keeps them by the widest margin.
            loss = 100 * excess.amax(-1)
        loss = loss - space.log_prior(design)
        return torch.cat([loss.unsqueeze(-1), space.excesses(design).expand(*loss.shape, -1), excess], dim=-1)


def _apart(designs: Tensor) -> Tensor:
    """Returns the first design of each basin."""
    return designs[~(torch.cdist(designs, designs) < _SAME_BASIN).tril(-1).any(-1)]
