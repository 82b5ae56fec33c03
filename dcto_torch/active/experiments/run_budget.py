"""How a campaign spends an `Expensive` simulator's budget.

Experiments yet to come may move the posterior anywhere, so the runs behind the asks must span the ranges.
Only a result has a posterior to aim at, and the rest of the budget waits for that.
"""

from functools import partial

import pandas as pd
import torch

from dcto_torch.active.expensive import opened, safeguarded, with_runs
from dcto_torch.active.focus.pilot import Pilot
from dcto_torch.active.focus.purpose import Purpose
from dcto_torch.active.focus.spending import Spending
from dcto_torch.active.history import Suggestion
from dcto_torch.active.loop import EXHAUSTED, spend
from dcto_torch.active.runs import Runs
from dcto_torch.active.waves import (
    show_runs,
    spread_over,
    spread_over_levels,
    too_few_runs,
    waves_for,
)
from dcto_torch.problem.expensive import FEWEST_RUNS
from dcto_torch.problem.specification import Specification
from dcto_torch.problem.specifying import respecify

# The share of the budget that spans the ranges. Nothing says beforehand which of the two needs more.
_SPANNING = 0.5
# For each input, in a first wave that shows whether the simulator works at all.
_TRIAL_RUNS = 10


class RunBudget:
    """Makes the runs that span the ranges at once, and the others for each result."""

    def __init__(self, spec: Specification, seed: int) -> None:
        assert spec.expensive is not None
        self._spec, budget = spec, spec.expensive.budget
        given = spec.run_count
        spanning = min(max(round(_SPANNING * (budget + given)), 2 * FEWEST_RUNS) - given, budget)
        # With levels, one wave takes its share of the budget, or more if the best level needs that.
        spanning = spanning if spec.fidelity is None else budget
        with safeguarded(spec) as guarded:
            self._runs, self._runner = opened(guarded, seed)
            spend(self._runs, self, self._runner, spanning, partial(show_runs, budget))
            if given + len(self._runs.results) < FEWEST_RUNS:
                raise too_few_runs(self._runs)
        if spec.expensive.journal is None:
            # The temporary journal is gone. From now on the campaign holds the runs through any error.
            self._runs.journal.path = None

    @property
    def problem(self) -> Specification:
        """The problem as it was stated, with the runs so far in place of the simulator."""
        return with_runs(self._spec, [rows for _, rows in sorted(self._runs.results.items())])

    def suggest(self, history: Runs[pd.DataFrame], most: int) -> Suggestion | str:
        if history.failures and not history.results:
            raise too_few_runs(history)
        if self._spec.fidelity is not None:
            points = spread_over_levels(self._spec, _SPANNING * most, most, history)
            return Suggestion(points, "wave 1") if len(points) and not history.requests else EXHAUSTED
        count = most if history.results else min(most, _TRIAL_RUNS * len(history.names))
        points = spread_over(self._spec, count, history)
        return Suggestion(points, f"wave {len(history.batches) + 1}") if len(points) else EXHAUSTED

    def focus(
        self, measured: Specification, device: torch.device, purpose: Purpose | None
    ) -> tuple[Pilot, Spending]:
        """Spends what is needed of the rest about the posterior, given the measurements of `measured`."""
        spec = respecify(measured, runs=self._spec.arguments["runs"], simulator=self._spec.expensive)
        return waves_for(spec, device, purpose).spend(self._runs, self._runner)
