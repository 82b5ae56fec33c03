"""The score for finding the best design, under each of a campaign's rules."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dcto_torch.active.experiments.knowledge_gradient import MOST_PENDING, DesignRanking
from dcto_torch.active.experiments.placing import Placer, control_candidates
from dcto_torch.active.experiments.strategy import Situation
from dcto_torch.active.planning.candidates import designs_holding
from dcto_torch.design.decision import Decision
from dcto_torch.design.density import DesignPosterior
from dcto_torch.design.exchange import Shortfalls, exchange
from dcto_torch.design.paths import PosteriorPaths
from dcto_torch.design.space import DesignSpace
from dcto_torch.design.specification import DesignSpecification
from dcto_torch.gp.randomness import uniform
from dcto_torch.imports import importing
from dcto_torch.inference.cut import resampled_start
from dcto_torch.inference.parameters import Values, count_of, select
from dcto_torch.inference.population import settle
from dcto_torch.models.compiled import CompiledModel
from dcto_torch.models.conditional import Conditional

RULES = ("knowledge", "posterior", "optimum")
# Random designs to fall back on: enough that a list of a few hundred values has each of them drawn.
_ANYWHERE = 2048
# Draws of a design, however few are asked for. They move as one population, which must be able to mix.
_LEAST_DRAWS = 32


@dataclass(frozen=True)
class DesignScore:
    """Spreads the controls, and takes each design by the `rule`: one of `RULES`, or an acquisition."""

    design_spec: DesignSpecification
    rule: str | Callable[..., Any]

    def __call__(self, situation: Situation) -> "_ScoredDesigns":
        return _ScoredDesigns(self, situation)


class _ScoredDesigns:
    """Chooses the experiments of one ask. Whatever the rule, its `gain` is the knowledge gradient's."""

    def __init__(self, score: DesignScore, situation: Situation) -> None:
        history, compiled, values = situation.history, situation.compiled, situation.values
        at = score.design_spec.settings(history.start) if score.design_spec.found is None else None
        placer = Placer(
            history, control_candidates(history, at, situation.generator), held=situation.conditions.held
        )
        generator = situation.settings.generator(f"gain {len(history.rows())}")

        def solve(design_spec: DesignSpecification, _: Shortfalls) -> tuple[DesignRanking, Tensor]:
            space = design_spec.space(compiled.spec, compiled.device)
            knowledge = DesignRanking(compiled, values, space, design_spec.gap, placer, generator)
            return knowledge, knowledge.best

        found = exchange(score.design_spec, Conditional(compiled, values), solve, generator, is_rough=True)
        self._rule, self._situation, self._placer = score.rule, situation, placer
        self._design_spec, self._knowledge = found.design_spec, found.solution
        self._first = self._knowledge.ranked(placer)
        self.gain = self._first.gain

    def choose(self, count: int) -> Iterator[list[float]]:
        compiled, values, placer = self._situation.compiled, self._situation.values, self._placer
        picked = torch.arange(max(2 * count, _LEAST_DRAWS), device=compiled.device) % count_of(values)
        draws = _DesignDraws(compiled, select(values, picked), self._design_spec, self._situation.generator)
        for _ in range(count):
            if (settings := placer.place(self._offers(draws, placer))) is None:
                return
            yield settings
            shared = {
                name: settings[placer.history.names.index(name)] for name in self._situation.conditions.same
            }
            placer = replace(placer, chosen=(*placer.chosen, settings), held={**placer.held, **shared})

    def _offers(self, draws: "_DesignDraws", placer: Placer) -> Iterator[np.ndarray]:
        """Yields the rule's designs, and then others, in case all of those are taken."""
        rule, used = self._rule, len(placer.chosen)
        if callable(rule):
            yield draws.acquired(rule, placer)
        elif rule == "optimum":
            yield draws.optima[used:]
        elif rule == "knowledge" and len(placer.pending) <= MOST_PENDING:
            yield (self._knowledge.ranked(placer) if used else self._first).designs
        yield draws.posterior_draws[used:]
        yield draws.anywhere(placer.held)


@dataclass(frozen=True)
class _DesignDraws:
    """Draws physical designs, `designs x variables`: one for each posterior draw in `values`."""

    compiled: CompiledModel
    values: Values
    design_spec: DesignSpecification
    generator: torch.Generator

    def acquired(self, rule: Callable[..., Any], placer: Placer) -> np.ndarray:
        # BoTorch takes longer to import than many asks take to answer. It, and what it loads on first use,
        # add warning filters, which are the user's to set.
        with importing():
            from dcto_torch.active.experiments.acquisition import best_designs

            found = best_designs(rule, self.conditional, self.design_spec, self.space, placer, self.generator)
        return self._buildable(found)

    def anywhere(self, held: Mapping[str, float]) -> np.ndarray:
        cube = uniform((_ANYWHERE, self.space.dimensions), self.generator)
        return self._buildable(designs_holding(self.compiled.spec, held, cube))

    @cached_property
    def space(self) -> DesignSpace:
        return self.design_spec.space(self.compiled.spec, self.compiled.device)

    @cached_property
    def conditional(self) -> Conditional:
        return Conditional(self.compiled, self.values)

    @cached_property
    def posterior_draws(self) -> np.ndarray:
        """Draws of θ_d from the DCTO posterior."""
        posterior, typical = self._posterior, self._posterior.coordinates_of(self._promising)
        target = posterior.chainwise(self.values, typical)
        start = resampled_start(target, typical.expand(count_of(self.values), -1), self.generator)
        values, _ = posterior.parameters.unpack(settle(target, start, self.generator).position)
        return self._buildable(self.space.drawn(values["design"])[0])

    @cached_property
    def optima(self) -> np.ndarray:
        """Draws of where the true optimum lies: Thompson sampling."""
        return self._buildable(self.space.physical(self._decision.optima(self._promising, self.generator)))

    @cached_property
    def _paths(self) -> PosteriorPaths:
        return PosteriorPaths.drawn(self.conditional, self.space, count_of(self.values), self.generator)

    @cached_property
    def _posterior(self) -> DesignPosterior:
        objective = self._paths.objective(self.design_spec.goals)
        return DesignPosterior(self.compiled, self.space, objective, self.design_spec.gap)

    @cached_property
    def _decision(self) -> Decision:
        return Decision(self._paths, self._posterior.objective, self._posterior.typical_variances())

    @cached_property
    def _promising(self) -> Tensor:
        """A good design to start from. The survey's best will do, unless the constraints rule it out."""
        paths = self._paths
        loss, violation = self._decision.expected_scores(paths.candidates, paths.survey)
        best = paths.candidates[loss.where(violation == violation.min(), torch.inf).argmin(), 0]
        if self.space.violation(self.space.physical(best)) > 0:
            return self._decision.recommended(self.generator)
        return best

    def _buildable(self, designs: Tensor) -> np.ndarray:
        return designs[self.space.violation(designs) == 0].cpu().numpy()
