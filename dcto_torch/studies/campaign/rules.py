"""The designs that are worth measuring, given some draws of the calibration."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from dcto_torch.inference.cut import resampled_start
from dcto_torch.inference.decision import Decision, Futures
from dcto_torch.inference.design import DesignPosterior
from dcto_torch.models.conditional import Conditional
from dcto_torch.models.design_space import DesignSpace
from dcto_torch.models.layout import Values, count_of
from dcto_torch.models.randomness import uniform
from dcto_torch.models.reality import Reality
from dcto_torch.studies.campaign.placing import Bench
from dcto_torch.studies.campaign.population import settle
from dcto_torch.studies.design.brief import Brief

RULES = ("posterior", "optimum")
_ANYWHERE = 2048


@dataclass(frozen=True)
class Wanted:
    """Designs come as `designs x variables`, in physical units, one for each draw in `values`."""

    reality: Reality
    values: Values
    brief: Brief
    generator: torch.Generator

    def experiment(self, rule: str | Callable[..., Any], bench: Bench, used: int) -> pd.DataFrame:
        """The next experiment of a batch that has `used` so far."""
        if isinstance(rule, str):
            return bench.place(self._offers(rule, used))
        # BoTorch takes longer to import than many asks take to answer. It, and what it loads on first use,
        # add warning filters, which are the user's to set.
        with warnings.catch_warnings():
            from dcto_torch.studies.campaign.acquiring import best_designs

            best = best_designs(rule, self.conditional, self.brief, self.space, bench, self.generator)
        return bench.place(chain([self._buildable(best)], self._offers("posterior", used)))

    def _offers(self, rule: str, used: int) -> Iterator[np.ndarray]:
        """The rule's draws, without the first `used`; then others, in case all of those are taken."""
        if rule == "optimum":
            yield self.optima[used:]
        yield self.posterior_draws[used:]
        fractions = uniform((_ANYWHERE, self.space.dimensions), self.generator)
        yield self._buildable(self.space.physical(fractions))

    @cached_property
    def space(self) -> DesignSpace:
        return self.brief.space(self.reality.problem, self.reality.device)

    @cached_property
    def conditional(self) -> Conditional:
        return Conditional(self.reality, self.values)

    @cached_property
    def posterior_draws(self) -> np.ndarray:
        """Draws of θ_d from the DCTO posterior."""
        posterior, typical = self._posterior, self._posterior.coordinates_of(self._promising)
        target = posterior.chainwise(self.values, typical)
        start = resampled_start(target, typical.expand(count_of(self.values), -1), self.generator)
        values, _ = posterior.layout.unpack(settle(target, start, self.generator).position)
        return self._buildable(self.space.physical(values["design"]))

    @cached_property
    def optima(self) -> np.ndarray:
        """Draws of where the true optimum lies: Thompson sampling."""
        return self._buildable(self.space.physical(self._decision.optima(self._promising, self.generator)))

    @cached_property
    def _futures(self) -> Futures:
        return Futures.drawn(self.conditional, self.space, count_of(self.values), self.generator)

    @cached_property
    def _posterior(self) -> DesignPosterior:
        wishes = self._futures.wishes(self.brief.goals)
        return DesignPosterior(self.reality, self.space, wishes, self.brief.gap)

    @cached_property
    def _decision(self) -> Decision:
        return Decision(self._futures, self._posterior.wishes, self._posterior.typical_variances())

    @cached_property
    def _promising(self) -> Tensor:
        """A good design to start from. The survey's best will do, unless the constraints rule it out."""
        futures = self._futures
        loss, violation = self._decision.expected_scores(futures.candidates, futures.survey)
        best = futures.candidates[loss.where(violation == violation.min(), torch.inf).argmin(), 0]
        if self.space.violation(self.space.physical(best)) > 0:
            return self._decision.recommended(self.generator)
        return best

    def _buildable(self, designs: Tensor) -> np.ndarray:
        return designs[self.space.violation(designs) == 0].cpu().numpy()
