"""The strategy for matching a series: a space-filling design, and then the steps of one method."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from dcto_torch.active.history import Suggestion
from dcto_torch.active.loop import EXHAUSTED
from dcto_torch.active.matching.contours import history_matching, msce
from dcto_torch.active.matching.state import Plan, SearchState
from dcto_torch.active.matching.whole_series import whole_series
from dcto_torch.active.runs import Runs
from dcto_torch.errors import InputError
from dcto_torch.simulation.designs import space_filling


@dataclass(frozen=True)
class Method:
    """Pairs a `step`, which suggests points of the unit cube, with the kind of `design` that comes first."""

    step: Callable[[SearchState, int], Suggestion]
    design: str = "maxpro"


METHODS = {
    "auto": Method(whole_series),
    "msce": Method(msce),
    "history-matching": Method(history_matching, "maximin"),
}


@dataclass
class Matching:
    """Suggests the initial design all at once, and later runs in batches of at most `batch`."""

    plan: Plan
    method: Method
    batch: int | None = None
    _design: np.ndarray | None = None

    def suggest(self, history: Runs[np.ndarray], most: int) -> Suggestion | str:
        state = SearchState(self.plan, history)
        if (reason := state.reason_to_stop) is not None:
            return reason
        with torch.no_grad():
            points, stage, _ = self._step(state, min(most, state.remaining))
        return Suggestion(self.plan.box.physical(points), stage) if len(points) else EXHAUSTED

    def _step(self, state: SearchState, most: int) -> Suggestion:
        if (made := len(state.points)) < self.plan.initial:
            if self._design is None:
                size, seed = (self.plan.initial, state.dimensions), state.runs.journal.seed
                self._design = space_filling(*size, kind=self.method.design, seed=seed)
            return Suggestion(self._design[made : made + most], "initial")
        most = min(most, self.batch or most)
        if len(state.residuals) > state.dimensions:
            return self.method.step(state, most)
        # Too few runs have succeeded to emulate: go on filling the space.
        if not state.pending:
            require_success(state.runs)
        return Suggestion(state.generator.random((most, state.dimensions)), "initial")


def require_success(runs: Runs[np.ndarray]) -> None:
    if runs.results:
        return
    if not runs.failures:
        raise InputError(f"No run has been told yet, so there is no result.{runs.first_failure()}")
    raise InputError(f"Every run so far has failed, {len(runs.failures)} in all.{runs.first_failure()}")
