"""The designs that are worth measuring, given some draws of the calibration."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from dcto_torch.active.experiments.knowledge_gradient import MOST_PENDING, Valued
from dcto_torch.active.experiments.placing import Bench
from dcto_torch.design.decision import Decision
from dcto_torch.design.density import DesignPosterior
from dcto_torch.design.paths import PosteriorPaths
from dcto_torch.design.space import DesignSpace
from dcto_torch.design.specification import DesignSpecification
from dcto_torch.gp.randomness import uniform
from dcto_torch.imports import importing
from dcto_torch.inference.cut import resampled_start
from dcto_torch.inference.parameters import Values, count_of
from dcto_torch.inference.population import settle
from dcto_torch.models.compiled import CompiledModel
from dcto_torch.models.conditional import Conditional

RULES = ("knowledge", "posterior", "optimum")
_ANYWHERE = 2048


@dataclass(frozen=True)
class Wanted:
    """Designs come as `designs x variables`, in physical units, one for each draw in `values`."""

    compiled: CompiledModel
    values: Values
    design_spec: DesignSpecification
    generator: torch.Generator

    def experiment(
        self, rule: str | Callable[..., Any], bench: Bench, used: int, valued: Callable[[], Valued]
    ) -> pd.DataFrame:
        """The next experiment of a batch that has `used` so far."""
        if rule == "knowledge":
            best = [valued().designs] if len(bench.log.pending) <= MOST_PENDING else []
            return bench.place(chain(best, self._offers("posterior", used)))
        if isinstance(rule, str):
            return bench.place(self._offers(rule, used))
        # BoTorch takes longer to import than many asks take to answer. It, and what it loads on first use,
        # add warning filters, which are the user's to set.
        with importing():
            from dcto_torch.active.experiments.acquisition import best_designs

            found = best_designs(rule, self.conditional, self.design_spec, self.space, bench, self.generator)
        return bench.place(chain([self._buildable(found)], self._offers("posterior", used)))

    def _offers(self, rule: str, used: int) -> Iterator[np.ndarray]:
        """The rule's draws, without the first `used`; then others, in case all of those are taken."""
        if rule == "optimum":
            yield self.optima[used:]
        yield self.posterior_draws[used:]
        yield self._buildable(
            self.space.drawn(uniform((_ANYWHERE, self.space.dimensions), self.generator))[0]
        )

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
