"""Calling an `Expensive` simulator, and reading what it returns as rows of a table of runs."""

import inspect
import os
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dcto_torch import clock
from dcto_torch.active.runs import Runs, Unusable, WrongForm
from dcto_torch.errors import suggestion
from dcto_torch.problem.curve import Curve
from dcto_torch.problem.forms import PerGroup, Varying
from dcto_torch.problem.replicates import SEED, seed_column
from dcto_torch.problem.scaling import warped
from dcto_torch.problem.specification import Specification
from dcto_torch.problem.specifying import respecify
from dcto_torch.problem.variables import Variable
from dcto_torch.problem.warps import WARPS
from dcto_torch.simulation.external import External
from dcto_torch.simulation.journal import Journal, Request
from dcto_torch.simulation.outcome import UNNAMED, Outcome
from dcto_torch.simulation.running import Runner, takes_seed
from dcto_torch.tables.table import name_key

# The times at which a `Curve` is run, beside the measured ones: enough to draw a smooth curve between them.
_TIMES_IN_A_RANGE = 50


def opened(spec: Specification, seed: int) -> tuple[Runs[pd.DataFrame], Runner]:
    """Returns the history of the simulator's runs, with any that its journal holds, and a runner for more."""
    given = spec.expensive
    assert given is not None
    names, categories = list(spec.run_columns), spec.reading.categories
    function = callable_for(spec, given.function)
    runner = Runner(function, names, given.executor, given.timeout, categories, takes_seed(function, names))
    study = {"call": "calibrate", "variables": names, "categories": dict(categories)}
    study |= {} if spec.records is None else {"signals": spec.records.known[0].digest}
    journal = Journal(given.journal, study, seed, runner, any_seed=True)
    journal.reopen_outage()
    proven = None if spec.runs is None else spec.runs[names].iloc[0].tolist()
    prices = () if spec.fidelity is None else spec.fidelity.prices.tolist()
    return Runs(names, journal, partial(_rows, spec, runner.seeded), 1, proven, prices), runner


def with_runs(spec: Specification, made: list[pd.DataFrame]) -> Specification:
    """States the problem again, with its own runs and those `made` in place of the simulator."""
    given = [] if (own := spec.whole_runs) is None else [own.sort_index()]
    runs = spec.reading.named(pd.concat(given + made, ignore_index=True))
    # A range that the data gave must not move with the runs.
    roles = {
        role: {
            name: _with_range(stated, spec.variables[name]) for name, stated in spec.arguments[role].items()
        }
        for role in ("controls", "design", "calibration")
    }
    roles["controls"] |= {name: spec.arguments["controls"][name] for name in spec.axes}
    return replace(respecify(spec, simulator=None, runs=runs, **roles), findings=spec.findings)


def _with_range(stated: Any, variable: Variable) -> Any:
    if isinstance(stated, Varying | PerGroup):
        return replace(stated, prior=_with_range(stated.prior, variable))
    return (variable.low, variable.high) if stated is None else stated


@contextmanager
def safeguarded(spec: Specification) -> Iterator[Specification]:
    """Gives the simulator a temporary journal if it has none, so that an error cannot lose its runs."""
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


def _rows(spec: Specification, seeded: bool, request: Request, outcome: Outcome) -> pd.DataFrame:
    """Returns the run's rows in a table of runs. A value outside its output's transform is left empty."""
    try:
        columns, failure = _columns(spec, outcome), outcome.failure
    except WrongForm:
        if outcome.failure:
            raise Unusable(outcome.failure) from None
        raise
    for name, warp in spec.reading.warps.items():
        if name in spec.outputs:
            inside = np.isfinite(warped(columns[name], WARPS[warp].forward))
            if not inside.any() and not failure:
                failure = f'gave a "{name}" that is not {WARPS[warp].domain}'
            columns[name] = np.where(inside, columns[name], np.nan)
    if any(np.isnan(columns[name]).all() for name in spec.outputs):
        raise Unusable(failure)
    seeds = {seed_column(spec.inputs + spec.outputs): request.run} if seeded else {}
    return pd.DataFrame(dict(zip(spec.run_columns, request.inputs, strict=True)) | columns | seeds)


def _columns(spec: Specification, outcome: Outcome) -> dict[str, np.ndarray]:
    """Returns the outputs and any times or nodes, all of one length."""
    axes = _coordinates(spec, outcome)
    outcome = replace(outcome, outputs={name: v for name, v in outcome.outputs.items() if name not in axes})
    given = {name_key(name): values for name, values in outcome.named_as(spec.outputs).items()}
    for name in (name for name in spec.outputs if name_key(name) not in given):
        named = [each for each in outcome.outputs if each]
        advice = suggestion(name, named) if named else "Return a dict by output."
        raise WrongForm(f'did not return "{name}". {advice}'.rstrip("."))
    columns = {name: np.atleast_1d(given[name_key(name)]) for name in spec.outputs}
    length = max(map(len, columns.values()))
    if spec.field:
        return dict(zip(columns | axes, np.broadcast_arrays(*(columns | axes).values()), strict=True))
    if spec.series is None:
        if length > 1:
            raise WrongForm('returns a series. Name its times, as in series="time", or its field')
        return columns
    if length == 1:
        raise WrongForm(f'returns one number, but series is "{spec.series}". Return a series')
    columns = {name: np.broadcast_to(values, length) for name, values in columns.items()}
    return columns | {spec.series: _times(spec, outcome.times, length)}


def _coordinates(spec: Specification, outcome: Outcome) -> dict[str, np.ndarray]:
    """Returns where a field's values lie. The outcome's index may stand for one axis."""
    axes = {name: outcome.outputs[name] for name in spec.axes if name in outcome.outputs and spec.field}
    lacking = [name for name in spec.axes if name not in axes and spec.field]
    if len(lacking) == 1 and (index := outcome.times) is not None:
        counts_rows = index.name is None and index.equals(pd.RangeIndex(len(index)))
        if index.name in (None, *lacking) and not counts_rows:
            return axes | {lacking[0]: _times(spec, index, len(index))}
    if lacking:
        raise WrongForm(
            f'did not return "{lacking[0]}". Return the field as a table with a column for each coordinate, '
            "or as an xarray"
        )
    return axes


def _times(spec: Specification, index: pd.Index | None, length: int) -> np.ndarray:
    """Returns the times of a series.

    A plain array is at the measured times if it is as long, and otherwise counts steps from zero.
    """
    if isinstance(index, pd.DatetimeIndex):
        return np.asarray((index - pd.Timestamp(0, tz=index.tz)) / pd.Timedelta(days=1))
    if index is not None and not pd.api.types.is_numeric_dtype(index):
        raise WrongForm(f"returns a series with an index of {index.dtype}. Give numbers or dates")
    if index is not None:
        return index.to_numpy(float)
    measured = np.empty(0) if spec.measurements is None else np.unique(spec.measurements[spec.series])
    if len(measured) == length:
        return measured
    if not np.isin(measured, np.arange(length)).all():
        raise WrongForm(
            f"returns {length} values with no times, and {len(measured)} times were measured. "
            f'Return a pandas Series indexed by "{spec.series}"'
        )
    return np.arange(float(length))


@dataclass(frozen=True)
class _AtTimes:
    """A `Curve` as a function of the other variables. Unlike a closure, it can be sent to a worker."""

    curve: Curve
    series: str
    times: np.ndarray
    signals: Mapping[str, np.ndarray] = field(default_factory=dict)

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        """The times follow the measurements, and a journal serves any measurements."""
        return self.curve.function

    def __call__(self, **inputs: Any) -> Any:
        given = {
            name: np.array([x]) if self.curve.vectorized and name != SEED else x for name, x in inputs.items()
        }
        given |= {name: each.copy() for name, each in self.signals.items()}
        returned = self.curve.function(**{self.series: self.times.copy()}, **given)
        is_named = hasattr(returned, "items") and not isinstance(returned, pd.Series)
        named = returned if is_named else {UNNAMED: returned}
        return {name: pd.Series(np.ravel(values), self.times) for name, values in named.items()}


def callable_for(spec: Specification, function: Callable[..., Any] | Curve) -> Callable[..., Any]:
    """Returns the function to run. One that asks for the times is taken for a `Curve`."""
    if not isinstance(function, Curve | External):
        with suppress(TypeError, ValueError):
            asked = inspect.signature(function).parameters.get(str(spec.series))
            function = Curve(function) if asked is not None and asked.default is asked.empty else function
    if spec.records is not None:
        record, series = spec.records.known[0], str(spec.series)
        if isinstance(function, External):
            return function.driven(record.table(series))
        return _AtTimes(
            function if isinstance(function, Curve) else Curve(function), series, record.times, record.signals
        )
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
