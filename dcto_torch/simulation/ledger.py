"""The runs of an `Expensive` simulator: every call is counted, and kept in the journal as it ends."""

import inspect
import os
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dcto_torch import clock
from dcto_torch.errors import InputError, suggestion
from dcto_torch.problem.curve import Curve
from dcto_torch.problem.scaling import warped
from dcto_torch.problem.specification import Specification
from dcto_torch.problem.warps import WARPS
from dcto_torch.simulation.external import External
from dcto_torch.simulation.journal import Journal, Request
from dcto_torch.simulation.outcome import UNNAMED, Outcome
from dcto_torch.simulation.run_table import unused
from dcto_torch.simulation.running import Runner
from dcto_torch.tables.table import name_key

_TIMES_IN_A_RANGE = 50


class Ledger:
    """A journal holds plain runs, so it serves another budget, other priors and other measurements too."""

    def __init__(self, spec: Specification, seed: int) -> None:
        assert spec.expensive is not None
        self.spec, self.budget, self.names = spec, spec.expensive.budget, list(spec.timeless_inputs)
        given = spec.expensive
        function = _callable(spec, given.function)
        self._runner = Runner(function, self.names, given.executor, given.timeout, self._named)
        categories = {name: list(each) for name, each in spec.reading.categories.items()}
        study = {"call": "calibrate", "variables": self.names, "categories": categories}
        self._journal = Journal(given.journal, study, seed, self._runner, any_seed=True)
        self._journal.reopen_outage()
        # The seed is that of the call which began the journal.
        self.seed, self.locked = self._journal.seed, self._journal.locked
        self._waves = list(dict.fromkeys(request.stage for request in self._journal.requests.values()))
        self._runs: set[int] = set()
        self._rows: dict[int, pd.DataFrame] = {}
        self.faults: dict[int, str] = {}

    @property
    def calls(self) -> int:
        return len(self._made)

    @property
    def _made(self) -> list[int]:
        ended = sorted((*self._rows, *self.faults))
        return [run for run in ended if not self._journal.outcomes[run].interrupted]

    @property
    def left(self) -> int:
        return max(self.budget - len(self._runs) - self._journal.checks, 0)

    @property
    def has_earlier_waves(self) -> bool:
        return bool(self._waves)

    @property
    def broken(self) -> str | None:
        """Why the executor did not make some runs."""
        return next((each.failure for each in self._journal.outcomes.values() if each.interrupted), None)

    @property
    def points(self) -> np.ndarray:
        """Of the runs that were made, in order."""
        inputs = [self._journal.requests[run].inputs for run in self._made]
        return np.array(inputs).reshape(-1, len(self.names))

    def table(self) -> list[pd.DataFrame]:
        """The rows of each run that gave every output."""
        return [self._rows[run] for run in sorted(self._rows)]

    def failures(self) -> list[dict[str, Any]]:
        """The inputs of each run that failed, with the reason."""
        named = {run: self._named(self._journal.requests[run].inputs) for run in sorted(self.faults)}
        reason = unused("failure", [*self.spec.inputs, *self.spec.outputs])
        return [dict(zip(self.names, named[run], strict=True)) | {reason: self.faults[run]} for run in named]

    def replay(self) -> None:
        """Take the journal's next wave, and make those of its runs that never ended."""
        stage = self._waves.pop(0)
        self._make([each for each in self._journal.requests.values() if each.stage == stage])

    def take_the_rest(self) -> None:
        """Whatever else the journal holds finished, with no further call."""
        self._waves = []
        for request in self._journal.requests.values():
            if request.run in self._journal.outcomes and request.run not in self._runs:
                self._runs.add(request.run)
                self._read(request)

    def run(self, points: np.ndarray) -> None:
        known = self._journal.requests
        stage = f"wave {len({each.stage for each in known.values()}) + 1}"
        self._make([Request(run, each, stage) for run, each in enumerate(points.tolist(), len(known))])

    def _make(self, requests: list[Request]) -> None:
        ended = [each for each in requests if each.run in self._journal.outcomes]
        waiting = [each for each in requests if each not in ended][: max(self.left - len(ended), 0)]
        self._runs |= {each.run for each in (*ended, *waiting)}
        for request in ended:
            self._read(request)
        clock.stage(f"running the simulator, {self.calls} of {self.budget}")
        with closing(self._runner.record(self._journal, waiting)) as results:
            for count, (run, _) in enumerate(results, 1):
                self._read(self._journal.requests[run])
                clock.stage(f"running the simulator, {self.calls} of {self.budget}")
                clock.check()
                # An executor's other runs are under way, and are worth waiting for.
                is_idle = self._runner.executor is None or count == len(waiting)
                if self.left and is_idle and self._journal.ends_in_streak:
                    good = next(iter(self._rows.values()), self.spec.runs)
                    if good is not None:
                        self._runner.require_working(self._journal, good[self.names].iloc[0].tolist())

    def _named(self, inputs: list[float]) -> list[Any]:
        categories = self.spec.reading.categories
        pairs = zip(self.names, inputs, strict=True)
        return [categories[name][round(x)] if name in categories else x for name, x in pairs]

    def _read(self, request: Request) -> None:
        """A simulator that gives the wrong things is stopped at its first run."""
        outcome, spec = self._journal.outcomes[request.run], self.spec
        try:
            columns = _columns(spec, outcome)
        except InputError as fault:
            if not outcome.failure and not self._rows:
                raise
            self.faults[request.run] = outcome.failure or f"went wrong: {fault}".rstrip(".")
            return
        for name, warp in spec.reading.warps.items():
            if name in spec.outputs:
                inside = np.isfinite(warped(columns[name], WARPS[warp].forward))
                if not inside.any() and not outcome.failure:
                    outcome = replace(outcome, failure=f'gave a "{name}" that is not {WARPS[warp].domain}')
                columns[name] = np.where(inside, columns[name], np.nan)
        if any(np.isnan(columns[name]).all() for name in spec.outputs):
            self.faults[request.run] = outcome.failure
        else:
            inputs = dict(zip(self.names, request.inputs, strict=True))
            self._rows[request.run] = pd.DataFrame(inputs | columns)


@contextmanager
def safeguarded(spec: Specification) -> Iterator[Specification]:
    """With no journal of the user's, an error would take the runs with it. So one is kept until the end."""
    if spec.expensive is None or spec.expensive.journal is not None:
        yield spec
        return
    handle, name = tempfile.mkstemp(".jsonl", "dcto-runs-")
    os.close(handle)
    journal, is_needed = Path(name), False
    advice = f"The runs so far are kept. To go on, give Expensive journal={name!r}."
    try:
        yield replace(spec, expensive=replace(spec.expensive, journal=journal))
        if is_needed := clock.interrupted():
            warnings.warn(f"The work was interrupted. {advice}", stacklevel=4)
    except BaseException as error:
        if is_needed := b'"outputs": {"' in journal.read_bytes():
            error.add_note(advice)
        raise
    finally:
        if not is_needed:
            journal.unlink(missing_ok=True)


def _columns(spec: Specification, outcome: Outcome) -> dict[str, np.ndarray]:
    """The outputs and any times, all of one length."""
    given = {name_key(name): values for name, values in outcome.named_as(spec.outputs).items()}
    for name in (name for name in spec.outputs if name_key(name) not in given):
        named = [each for each in outcome.outputs if each]
        advice = suggestion(name, named) if named else "Return a dict by output."
        raise InputError(f'The simulator did not return "{name}". {advice}')
    columns = {name: np.atleast_1d(given[name_key(name)]) for name in spec.outputs}
    length = max(map(len, columns.values()))
    if spec.series is None:
        if length > 1:
            raise InputError('The simulator returns a series. Name its times, as in series="time".')
        return columns
    if length == 1:
        raise InputError(f'series is "{spec.series}", but the simulator returns one number. Return a series.')
    columns = {name: np.broadcast_to(values, length) for name, values in columns.items()}
    return columns | {spec.series: _times(spec, outcome.times, length)}


def _times(spec: Specification, index: pd.Index | None, length: int) -> np.ndarray:
    """A plain array is at the measured times if it is as long, and otherwise counts steps from zero."""
    if isinstance(index, pd.DatetimeIndex):
        return np.asarray((index - pd.Timestamp(0, tz=index.tz)) / pd.Timedelta(days=1))
    if index is not None and not pd.api.types.is_numeric_dtype(index):
        raise InputError(f"The simulator's series has an index of {index.dtype}. Give numbers or dates.")
    if index is not None:
        return index.to_numpy(float)
    measured = np.empty(0) if spec.measurements is None else np.unique(spec.measurements[spec.series])
    if len(measured) == length:
        return measured
    if not np.isin(measured, np.arange(length)).all():
        raise InputError(
            f"The simulator returns {length} values with no times, and {len(measured)} times were measured. "
            f'Return a pandas Series indexed by "{spec.series}".'
        )
    return np.arange(float(length))


@dataclass(frozen=True)
class _AtTimes:
    """A `Curve` as a function of the other variables. Unlike a closure, it can be sent to a worker."""

    curve: Curve
    series: str
    times: np.ndarray

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        """The times follow the measurements, and a journal serves any measurements."""
        return self.curve.function

    def __call__(self, **inputs: Any) -> Any:
        given = {name: np.array([x]) for name, x in inputs.items()} if self.curve.vectorized else inputs
        returned = self.curve.function(**{self.series: self.times.copy()}, **given)
        is_named = hasattr(returned, "items") and not isinstance(returned, pd.Series)
        named = returned if is_named else {UNNAMED: returned}
        return {name: pd.Series(np.ravel(values), self.times) for name, values in named.items()}


def _callable(spec: Specification, function: Callable[..., Any] | Curve) -> Callable[..., Any]:
    """A function that asks for the times is a `Curve`."""
    if not isinstance(function, Curve | External):
        with suppress(TypeError, ValueError):
            asked = inspect.signature(function).parameters.get(str(spec.series))
            function = Curve(function) if asked is not None and asked.default is asked.empty else function
    if not isinstance(function, Curve):
        return function
    variable = spec.variables[series := str(spec.series)]
    times = np.linspace(variable.low, variable.high, _TIMES_IN_A_RANGE)
    if spec.measurements is not None:
        # The others are for predictions between the measured times.
        measured = np.unique(spec.measurements[series])
        apart = np.abs(times[:, None] - measured).min(1) > 0.3 * (times[1] - times[0])
        times = np.unique(np.r_[measured, times[apart], times[[0, -1]]])
    return _AtTimes(function, series, times)
