"""Solves for the designs of a fit: draws its sample paths, and searches them under every limit."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import pandas as pd
from torch import Tensor

from dcto_torch import clock
from dcto_torch.design.decision import Decision, Found
from dcto_torch.design.density import DesignPosterior
from dcto_torch.design.drawing import conditional_of, paths_of
from dcto_torch.design.exchange import Shortfalls, exchange
from dcto_torch.design.specification import DesignSpecification
from dcto_torch.inference.settings import Settings
from dcto_torch.models.fit import PREDICTION_DRAWS, Fit

# A time budget never cuts the paths below this many, since a limit's quantile needs some to go on.
_FEWEST_PATHS = 16
# The trial that times the paths looks at this many designs, so that it takes little of the budget itself.
_TRIAL_DESIGNS = 8


@dataclass(frozen=True)
class Solution:
    """Holds the designs that were `found`, with the `decision` that chose them.

    `design_spec` includes the settings that the exchange method added. `worst` has a row for each limit of
    each design that is to be built.
    """

    design_spec: DesignSpecification
    decision: Decision
    found: Found
    worst: pd.DataFrame


@dataclass
class Solver:
    """Searches for designs on `count` sample paths of a fit. The same settings give the same paths."""

    fit: Fit
    settings: Settings
    count: int = PREDICTION_DRAWS
    _latest: tuple[DesignSpecification, Decision] | None = field(default=None, init=False, repr=False)

    @classmethod
    def in_time(cls, fit: Fit, settings: Settings, design_spec: DesignSpecification) -> "Solver":
        """Returns a solver with as many paths as a third of the time left allows.

        Drawing paths and the first look over them cannot be cut short, so a small trial times them.
        """
        if math.isinf(left := clock.seconds_left()):
            return cls(fit, settings)
        space, began = design_spec.space(fit.spec, settings.device), time.monotonic()
        trial, drawn = paths_of(fit, space, settings, _FEWEST_PATHS), time.monotonic()
        trial.outcomes(trial.candidates[:_TRIAL_DESIGNS])
        looking = (time.monotonic() - drawn) * max(len(trial.candidates) / _TRIAL_DESIGNS, 1)
        seconds = (drawn - began + looking) / _FEWEST_PATHS
        count = max(int(left / 3 / max(seconds, 1e-9)), _FEWEST_PATHS)
        if count < PREDICTION_DRAWS:
            clock.cut_short()
        return cls(fit, settings, min(count, PREDICTION_DRAWS))

    def decision(self, design_spec: DesignSpecification) -> Decision:
        """Draws the paths and places the targets, unless it did so last for the same `design_spec`.

        A σ_d² with a prior is taken at the prior's middle.
        """
        if self._latest is None or self._latest[0] is not design_spec:
            space = design_spec.space(self.fit.spec, self.settings.device)
            paths = paths_of(self.fit, space, self.settings, self.count)
            objective = paths.objective(design_spec.goals)
            posterior = DesignPosterior(self.fit.compiled, space, objective, design_spec.gap)
            self._latest = design_spec, Decision(paths, objective, posterior.typical_variances())
        return self._latest[1]

    def without_exact_margins(self, solution: Solution) -> Solution:
        """Judges the limits of a `solution`, now and in a further search, by the searched paths alone."""
        decision = replace(solution.decision, paths=replace(solution.decision.paths, mixtures=None))
        self._latest = solution.design_spec, decision
        return replace(solution, decision=decision)

    def recommend(self, design_spec: DesignSpecification, variances: Tensor | None = None) -> Solution:
        """Finds the design of least expected loss that keeps the limits, then the best of other basins."""

        def search(decision: Decision, _: DesignSpecification) -> Found:
            return decision.local_optima(self.settings.generator("recommendation"))

        return self.solve(design_spec, search, variances, built=1)

    def solve(
        self,
        design_spec: DesignSpecification,
        search: Callable[[Decision, DesignSpecification], Found],
        variances: Tensor | None = None,
        built: int | None = None,
    ) -> Solution:
        """Repeats the `search` until its first `built` designs, or all, keep the limits at every setting.

        `variances` take the place of the prior's σ_d².
        """

        def solve(
            asked: DesignSpecification, shortfalls: Shortfalls
        ) -> tuple[tuple[Decision, Found], Tensor]:
            decision = replace(self.decision(asked), shortfalls=shortfalls)
            if variances is not None:
                decision = replace(decision, variances=variances)
            found = search(decision, asked)
            return (decision, found), decision.paths.space.physical(found.designs[:built])

        conditional = conditional_of(self.fit, self.settings)
        exchanged = exchange(design_spec, conditional, solve, self.settings.generator("worst"))
        return Solution(exchanged.design_spec, *exchanged.solution, exchanged.worst)
