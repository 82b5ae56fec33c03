"""An inversion driven by ask and tell."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import torch

from dcto_torch import limits
from dcto_torch.active.matching.box import Box
from dcto_torch.active.matching.contours import history_matching, msce
from dcto_torch.active.matching.knots import choose_knots
from dcto_torch.active.matching.log import RunLog
from dcto_torch.active.matching.observed import Transform, WrongForm
from dcto_torch.active.matching.several import observe_all, times_of
from dcto_torch.active.matching.state import History, Plan, Suggestion
from dcto_torch.active.matching.whole_series import whole_series
from dcto_torch.errors import InputError, require_choice
from dcto_torch.inference.settings import Device, usable_device
from dcto_torch.problem import checks
from dcto_torch.simulation.designs import space_filling
from dcto_torch.simulation.journal import Journal, JournalPath, Request
from dcto_torch.simulation.outcome import Outcome, outcome_of
from dcto_torch.simulation.progress import progress_bar
from dcto_torch.simulation.running import Runner
from dcto_torch.studies.inversion.result import Inversion
from dcto_torch.studies.inversion.summary import summarise

METHODS: dict[str, Callable[[History, int], Suggestion]] = {
    "auto": whole_series,
    "msce": msce,
    "history-matching": history_matching,
}


class Inverter:
    """`invert` for a simulator that Python cannot call: `ask` for runs, make them, and `tell` each series.

    The arguments are those of `invert`. With a `journal`, a new `Inverter` carries on from the last.

    Examples:
        >>> import numpy as np
        >>> def decay(rate):
        ...     return np.exp(-rate * np.arange(5))
        >>> search = dt.Inverter({"rate": (0, 1)}, decay(0.3), budget=12)
        >>> for run, inputs in search.ask(3).iterrows():
        ...     search.tell(run, decay(**inputs))
    """

    def __init__(
        self,
        variables: Mapping[str, Any],
        target: Any,
        budget: int,
        initial: int | None = None,
        method: str = "auto",
        journal: JournalPath = None,
        *,
        weights: Any = None,
        transform: str | Transform | Mapping[str, str | Transform] | None = None,
        warmup_until: Any = None,
        output: str | Sequence[str] | None = None,
        noise_sd: float | Mapping[str, float] | None = None,
        tolerance: float | None = None,
        cutoff: float = 3.0,
        constraints: Any = None,
        seed: int | None = 0,
        device: Device = None,
        _runner: Runner | None = None,
    ) -> None:
        require_choice("method", method, METHODS)
        box = Box.of(variables, constraints)
        count = len(box.moved)
        budget = checks.whole(budget, f"With {count} variables, budget", count + 2)
        initial = _initial_runs(initial, budget, count)
        observed, self._noise_sd = observe_all(target, weights, transform, warmup_until, output, noise_sd)
        cutoff, place = checks.positive(cutoff, "cutoff"), usable_device(device)
        self._method = method
        # By default a study stops only at a match that is exact but for rounding.
        exact = max(1e-13 * observed.scale, 1e-15 * float(np.abs(observed.values).max()))
        self._tolerance = exact if tolerance is None else checks.positive(tolerance, "tolerance")
        self._knots = choose_knots(times_of(observed), observed.values)
        study = {
            "call": "invert",
            "variables": list(box.bounds.items()),
            "target": observed.digest,
            "method": method,
        }
        record = Journal(journal, study, seed, _runner)
        if _runner is not None:
            record.reopen_outage()
        self._log = RunLog(box, observed, record)
        self._plan = Plan(budget, initial, self._knots.chosen, cutoff, self._log.journal.seed, place, {})
        self._exhausted = False

    @property
    def pending(self) -> pd.DataFrame:
        """The runs that were asked for and not yet told, indexed by number."""
        return self._log.inputs(self._log.journal.pending)

    @property
    def done(self) -> bool:
        """Whether nothing is pending and nothing more will be asked for."""
        return not self._log.journal.pending and self._has_finished_asking(self._history())

    def ask(self, n: int = 1) -> pd.DataFrame:
        """`n` new runs, indexed by number. There are fewer at the end, or when results are needed first."""
        n = checks.whole(n, "n", 1)
        requests: list[Request] = []
        while len(requests) < n and (more := self._next(n - len(requests))):
            requests += more
        return self._log.inputs(requests)

    def tell(self, run: int | Mapping[str, float] | pd.Series, series: Any) -> None:
        """Record a run's series, or None if it failed.

        `run` is its number, or its inputs by name. Inputs that were not asked for make a new run, which
        counts against the budget.
        """
        outcome = Outcome(failure="was told as failed") if series is None else outcome_of(series)
        if isinstance(fault := self._log.fault_in(outcome), WrongForm):
            raise InputError(
                f"The run {fault}. Nothing was recorded: tell it again, or tell None if it failed."
            )
        number = self._log.waiting(int(run)) if isinstance(run, Integral) else self._log.made_at(run)
        self._log.tell(number, outcome)
        self._exhausted = False

    def result(self) -> Inversion:
        """The answer from the runs told so far."""
        self._log.require_success()
        return summarise(
            self._log, self._history(), self._knots, self._method, self._noise_sd, self._tolerance
        )

    def _run(self, runner: Runner, batch: int, progress: bool | None) -> None:
        """Ask, run and tell until the end, or until the executor breaks."""
        journal = self._log.journal
        with journal.locked(), progress_bar(progress, "Inverting", self._plan.budget) as bar:
            bar.update(len(journal.outcomes))
            # A batch is finished before the next is chosen, so the order in which runs end does not matter.
            while requests := journal.pending or self._next(self._batch_size(batch)):
                with closing(runner.record(journal, requests)) as results:
                    for count, (run, outcome) in enumerate(results, 1):
                        self._log.compare(run, outcome)
                        self._log.require_right_form()
                        bar.update()
                        is_idle = runner.executor is None or count == len(requests)
                        if journal.ends_in_streak and is_idle and self._history().remaining > 0:
                            good = next((journal.requests[each].inputs for each in self._log.residuals), None)
                            if good is not None:
                                runner.require_working(journal, good)
                if any(journal.outcomes[request.run].interrupted for request in requests):
                    return

    def _batch_size(self, batch: int) -> int:
        undesigned = self._plan.initial - len(self._log.journal.requests)
        return undesigned if undesigned > 0 else batch

    def _history(self) -> History:
        return self._log.history(replace(self._plan, budget=self._plan.budget - self._log.journal.checks))

    def _has_finished_asking(self, history: History) -> bool:
        limit = (self._tolerance / self._log.observed.scale) ** 2
        return self._exhausted or history.remaining <= 0 or bool((history.distances <= limit).any())

    def _next(self, n: int) -> list[Request]:
        """Up to `n` runs from one step of the method, already in the journal."""
        history = self._history()
        if self._has_finished_asking(history):
            return []
        n, made = min(n, history.remaining), len(history.points)
        if made < self._plan.initial:
            proposal = Suggestion(self._design[made : made + n], "initial")
        elif len(history.residuals) > history.dimensions:
            with torch.no_grad():
                proposal = METHODS[self._method](history, n)
            self._exhausted = not len(proposal.points) and not history.pending
        else:
            # Too few runs have succeeded to emulate: go on filling the space.
            if not history.pending:
                self._log.require_success()
            proposal = Suggestion(history.generator.random((n, history.dimensions)), "initial")
        return self._log.ask(proposal)

    @cached_property
    def _design(self) -> np.ndarray:
        kind = "maximin" if self._method == "history-matching" else "maxpro"
        return space_filling(self._plan.initial, len(self._log.box.moved), kind=kind, seed=self._plan.seed)


def _initial_runs(initial: int | None, budget: int, dimensions: int) -> int:
    limits.require_within("runs", budget, limits.MAX_RUNS)
    if initial is None:
        return max(dimensions + 1, min(10 * dimensions, budget // 3))
    initial = checks.whole(initial, f"With {dimensions} variables, initial", dimensions + 1)
    if initial > budget:
        raise InputError(f"initial is {initial}, but the budget of {budget} includes those runs. Lower it.")
    return initial
