"""An inversion driven by ask and tell."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from dcto_torch import limits
from dcto_torch.active.loop import spend
from dcto_torch.active.matching.box import Box
from dcto_torch.active.matching.knots import choose_knots
from dcto_torch.active.matching.observed import Observed, Transform
from dcto_torch.active.matching.several import Several, observe_all, times_of
from dcto_torch.active.matching.state import Plan, SearchState
from dcto_torch.active.matching.strategy import METHODS, Matching, require_success
from dcto_torch.active.runs import Runs, Unusable, WrongForm
from dcto_torch.errors import InputError, require_choice
from dcto_torch.inference.settings import Device, usable_device
from dcto_torch.problem import checks
from dcto_torch.simulation.journal import Journal, JournalPath
from dcto_torch.simulation.outcome import Outcome, outcome_of
from dcto_torch.simulation.progress import progress_bar
from dcto_torch.simulation.running import Runner
from dcto_torch.studies.inversion.result import Inversion
from dcto_torch.studies.inversion.summary import summarise

# Inputs told within this share of their ranges of a pending run are that run, rounded.
_ROUNDING = 2e-3
# Runs that do not line up with the target, before the search stops. One alone may be a solver that gave up.
_PATIENCE = 3


class Inverter:
    """Inverts a simulator that Python cannot call: `ask` for runs, make them, and `tell` each series.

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
        # By default a study stops only at a match that is exact but for rounding.
        exact = max(1e-13 * observed.scale, 1e-15 * float(np.abs(observed.values).max()))
        tolerance = exact if tolerance is None else checks.positive(tolerance, "tolerance")
        knots = choose_knots(times_of(observed), observed.values)
        self._plan = Plan(box, observed, budget, initial, knots, cutoff, tolerance, place)
        self._method, self._strategy = method, Matching(self._plan, METHODS[method])
        study = {
            "call": "invert",
            "variables": list(box.bounds.items()),
            "target": observed.digest,
            "method": method,
        }
        record = Journal(journal, study, seed, _runner)
        if _runner is not None:
            record.reopen_outage()
        self._runs = Runs(list(box.bounds), record, lambda _, each: _residuals(observed, each), _PATIENCE)
        self._is_exhausted = False

    @property
    def pending(self) -> pd.DataFrame:
        """The runs that were asked for and not yet told, indexed by number."""
        return self._runs.table(self._runs.pending)

    @property
    def done(self) -> bool:
        """Whether nothing is pending and nothing more will be asked for."""
        state = SearchState(self._plan, self._runs)
        return not state.pending and (self._is_exhausted or state.reason_to_stop is not None)

    def ask(self, n: int = 1) -> pd.DataFrame:
        """Returns `n` new runs, by number. There are fewer at the end, or when results are needed first."""
        n, asked = checks.whole(n, "n", 1), list[int]()
        while len(asked) < n and not self._is_exhausted:
            if isinstance(suggestion := self._strategy.suggest(self._runs, n - len(asked)), str):
                self._is_exhausted = not self._runs.pending
                break
            asked += self._runs.ask(suggestion)
        return self._runs.table(asked)

    def tell(self, run: int | Mapping[str, float] | pd.Series, series: Any) -> None:
        """Records a run's series, or None if it failed.

        `run` is its number, or its inputs by name. Inputs that were not asked for make a new run, which
        counts against the budget.
        """
        outcome = Outcome(failure="was told as failed") if series is None else outcome_of(series)
        try:
            _residuals(self._plan.observed, outcome)
        except Unusable as fault:
            if isinstance(fault, WrongForm):
                advice = "Nothing was recorded: tell it again, or tell None if it failed."
                raise InputError(f"The run {fault}. {advice}") from None
        self._runs.tell(self._waiting(int(run)) if isinstance(run, Integral) else self._made_at(run), outcome)
        self._is_exhausted = False

    def result(self) -> Inversion:
        """Returns the answer from the runs told so far."""
        require_success(self._runs)
        return summarise(SearchState(self._plan, self._runs), self._method, self._noise_sd)

    def _run(self, runner: Runner, batch: int, progress: bool | None) -> None:
        strategy, budget = replace(self._strategy, batch=batch), self._plan.budget
        with progress_bar(progress, "Inverting", budget) as bar:
            spend(self._runs, strategy, runner, budget, lambda spent: bar.update(spent - bar.n))

    def _waiting(self, run: int) -> int:
        """Returns `run`, if it can take a result: it is pending, or it failed."""
        if run in self._runs.results:
            raise InputError(f"Run {run} has already been told.")
        if run not in self._runs.requests:
            raise InputError(f"Run {run} was never asked for. The pending runs are {self._runs.pending}.")
        return run

    def _made_at(self, inputs: Any) -> int:
        """Returns the number of the pending run with these inputs, or of a new one. They are kept as told."""
        runs, box = self._runs, self._plan.box
        if not hasattr(inputs, "keys") or any(name not in inputs for name in runs.names):
            raise InputError(f"Name a run by its number, or by a dict of its inputs {runs.names}.")
        values = [checks.finite(inputs[name], f'The input "{name}"') for name in runs.names]
        for (name, (low, high)), value in zip(box.bounds.items(), values, strict=True):
            if not low <= value <= high:
                raise InputError(f'The input "{name}" is {value:g}, outside its range ({low:g}, {high:g}).')
        (request,) = runs.numbered(np.array([values]), "given")
        gaps = np.abs(box.unit(runs.points(runs.pending)) - box.unit(np.array(values))).max(axis=1)
        if len(gaps) and gaps.min() < _ROUNDING:
            request = replace(runs.requests[runs.pending[gaps.argmin()]], inputs=values)
        if request != runs.requests.get(request.run):
            runs.journal.ask([request])
        return request.run


def _residuals(observed: Observed | Several, outcome: Outcome) -> np.ndarray:
    return observed.residuals(observed.at_target_times(observed.series_of(outcome)))


def _initial_runs(initial: int | None, budget: int, dimensions: int) -> int:
    limits.require_within("runs", budget, limits.MAX_RUNS)
    if initial is None:
        return max(dimensions + 1, min(10 * dimensions, budget // 3))
    initial = checks.whole(initial, f"With {dimensions} variables, initial", dimensions + 1)
    if initial > budget:
        raise InputError(f"initial is {initial}, but the budget of {budget} includes those runs. Lower it.")
    return initial
