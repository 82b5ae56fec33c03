"""The runs of an inversion: the journal's records, compared with the target and placed in the unit cube."""

from typing import Any

import numpy as np
import pandas as pd

from dcto_torch.active.matching.box import Box
from dcto_torch.active.matching.observed import Observed, Unusable, WrongForm
from dcto_torch.active.matching.several import Several
from dcto_torch.active.matching.state import History, Plan, Suggestion
from dcto_torch.errors import InputError
from dcto_torch.problem import checks
from dcto_torch.simulation.journal import Journal, Request
from dcto_torch.simulation.outcome import Outcome

# Inputs told within this share of their ranges of a pending run are that run, rounded.
_ROUNDING = 2e-3


class RunLog:
    """By run: `series` as returned, `residuals` if it succeeded, and its entry in `faults` if not."""

    def __init__(self, box: Box, observed: Observed | Several, journal: Journal) -> None:
        self.box, self.bounds, self.observed, self.journal = box, box.bounds, observed, journal
        self.series: dict[int, pd.Series] = {}
        self.residuals: dict[int, np.ndarray] = {}
        self.faults: dict[int, Unusable] = {}
        for run, outcome in journal.outcomes.items():
            self.compare(run, outcome)

    def inputs(self, requests: list[Request]) -> pd.DataFrame:
        index = pd.Index([request.run for request in requests], name="run", dtype=int)
        return pd.DataFrame([request.inputs for request in requests], index, list(self.bounds), dtype=float)

    def history(self, plan: Plan) -> History:
        requests = list(self.journal.requests.values())
        stages = np.array([request.stage for request in requests], dtype=object)
        return History(plan, self._unit(requests), stages, dict(self.residuals), sorted(self.faults))

    def ask(self, proposal: Suggestion) -> list[Request]:
        numbered = enumerate(self.box.physical(proposal.points).tolist(), len(self.journal.requests))
        requests = [Request(run, inputs, proposal.stage) for run, inputs in numbered]
        self.journal.ask(requests)
        return requests

    def tell(self, run: int, outcome: Outcome) -> None:
        self.journal.tell(run, outcome)
        self.compare(run, outcome)

    def fault_in(self, outcome: Outcome) -> Unusable | None:
        try:
            self.observed.at_target_times(self.observed.series_of(outcome))
        except Unusable as fault:
            return fault
        return None

    def waiting(self, run: int) -> int:
        """`run`, if it can take a result: it is pending, or it failed."""
        if run in self.residuals:
            raise InputError(f"Run {run} has already been told.")
        if run not in self.journal.requests:
            pending = [request.run for request in self.journal.pending]
            raise InputError(f"Run {run} was never asked for. The pending runs are {pending}.")
        return run

    def made_at(self, inputs: Any) -> int:
        """The number of the pending run with these inputs, or of a new one. They are recorded as told."""
        if not hasattr(inputs, "keys") or any(name not in inputs for name in self.bounds):
            raise InputError(f"Name a run by its number, or by a dict of its inputs {list(self.bounds)}.")
        values = [checks.finite(inputs[name], f'The input "{name}"') for name in self.bounds]
        for (name, (low, high)), value in zip(self.bounds.items(), values, strict=True):
            if not low <= value <= high:
                raise InputError(f'The input "{name}" is {value:g}, outside its range ({low:g}, {high:g}).')
        request, pending = Request(len(self.journal.requests), values, "given"), self.journal.pending
        gaps = np.abs(self._unit(pending) - self._unit([request])).max(axis=1)
        if len(gaps) and gaps.min() < _ROUNDING:
            request = Request(pending[gaps.argmin()].run, values, pending[gaps.argmin()].stage)
        if request != self.journal.requests.get(request.run):
            self.journal.ask([request])
        return request.run

    def require_success(self) -> None:
        if self.residuals:
            return
        if not self.faults:
            raise InputError("No run has been told yet, so there is no result.")
        first = min(self.faults)
        recorded = self.journal.path is not None and not self.journal.outcomes[first].interrupted
        advice = " Once that is put right, call again, or tell them again." if recorded else ""
        raise InputError(
            f"Every run so far has failed, {len(self.faults)} in all. The first {self.faults[first]}.{advice}"
        )

    def require_right_form(self) -> None:
        """Stop before a whole design is spent on series that cannot be compared with the target."""
        if sum(isinstance(fault, WrongForm) for fault in self.faults.values()) >= 3:
            self.require_success()

    def _unit(self, requests: list[Request]) -> np.ndarray:
        return self.box.unit(np.array([request.inputs for request in requests]))

    def compare(self, run: int, outcome: Outcome) -> None:
        self.faults.pop(run, None)
        try:
            self.series[run] = self.observed.series_of(outcome)
            self.residuals[run] = self.observed.residuals(self.observed.at_target_times(self.series[run]))
        except Unusable as fault:
            self.faults[run] = fault.with_traceback(None)
