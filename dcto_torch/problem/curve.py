"""A cheap simulator that returns whole series, such as an ODE solver."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from dcto_torch import clock
from dcto_torch.errors import InputError, suggestion
from dcto_torch.problem import checks
from dcto_torch.problem.function import ArrayFunction, real
from dcto_torch.problem.signals import RECORD, Record, Records
from dcto_torch.problem.solves import Row, Solves, spread
from dcto_torch.problem.variables import Variable

# Of a curve's own range: by how much more times may change it. A solver's error is far less.
_GRID_EFFECT = 0.01
# For one call of the curve: 16 MB for each output.
_MOST_NUMBERS = 2_000_000
# In ranges of the time. No bias, and no error's memory, reaches so far.
_FAR = 1_000


def steady_time(time: Variable) -> float:
    """Returns the time that stands for inf inside the model."""
    return time.high + _FAR * (time.high - time.low or abs(time.high) or 1.0)


@dataclass(frozen=True)
class Curve:
    """A cheap function that returns whole series, for `Problem(simulator=, series=)`.

    Args:
        function: takes the sorted times under the series' name, and a float for each other variable. It
            returns an array, or a dict of arrays by output. The times always include both ends of their
            range, and every measured one. With a `group`, they may be only those measured of one group.
            With `signals`, they are those of one record, and each signal is an array as long. A last time of
            inf asks for the steady state.
        vectorized: each other variable is an array of n, and each output is `n x times`.
        executor: anything with the `submit` of `concurrent.futures`, to make solves side by side. It pays
            once a solve takes a millisecond or two. It is not saved.

    Examples:
        >>> import numpy as np
        >>> rising = dt.Curve(lambda time, rate: np.cumsum(rate * np.diff(time, prepend=0)))
        >>> problem = dt.Problem(
        ...     series="time", calibration={"rate": (0, 2)}, outputs="y", simulator=rising,
        ...     measurements={"time": [1, 2, 3], "y": [0.9, 2.1, 3.0]},
        ... )
    """

    function: Callable[..., Any]
    vectorized: bool = False
    executor: Any = field(default=None, compare=False)

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"Curve was given {type(self.function).__name__}, not a function.")
        checks.executor(self.executor)
        if self.vectorized and self.executor is not None:
            raise InputError("A vectorized Curve makes all its solves in one call, so it takes no executor.")

    def __reduce__(self) -> tuple[Any, ...]:
        # An executor cannot be sent to another process.
        return Curve, (self.function, self.vectorized)


@dataclass(frozen=True)
class Pointwise:
    """A `curve` as a function of one array for each input, which calls it once for each distinct setting.

    The `times` are always asked for. If the curve `keeps_times` it gets no others, and those are
    interpolated. It gets the `steady` time as inf. A call that fails gives NaN, unless we are `strict`. With
    `own_times`, a setting gets only the ends and those that it is wanted at, so that groups do not pay for
    each other's times. With `records`, each point's record gives the times and the `signals`. It
    recalls any `solves`.
    """

    curve: Curve
    series: str
    outputs: Sequence[str]
    times: np.ndarray
    steady: float
    keeps_times: bool = False
    strict: bool = False
    own_times: bool = False
    records: Records | None = None
    signals: Mapping[str, np.ndarray] = field(default_factory=dict)
    solves: Solves | None = None

    def __call__(self, **columns: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self.outputs, self.crossed(columns, {})[:, 0], strict=True))

    def along(self, record: Record) -> "Pointwise":
        """Returns the curve as one record drives it."""
        return replace(
            self,
            times=record.times.clip(max=self.steady),
            signals=record.signals,
            keeps_times=True,
            records=None,
        )

    def crossed(self, points: Mapping[str, np.ndarray], constants: Mapping[str, np.ndarray]) -> np.ndarray:
        """Returns `outputs x n x p`, for n sets of `constants` at each of p `points` of the other inputs."""
        points, count = dict(points), _count(constants)
        values = np.empty((len(self.outputs), count, _count(points)))
        if self.records is not None:
            for number, rows in _rows_by(points.pop(RECORD).round().astype(int)):
                own = self.along(self.records.known[number])
                values[..., rows] = own.crossed(
                    {name: each[rows] for name, each in points.items()}, constants
                )
            return values
        asked = self._snapped(points.pop(self.series))
        first, setting = _distinct(list(points.values()), len(asked))
        if self.own_times:
            ends = self.times[self.times < self.steady][[0, -1]]
            for _, rows in _rows_by(setting):
                times = np.union1d(ends, asked[rows])
                own_curves = self._for_each(
                    times, {name: each[rows[:1]] for name, each in points.items()}, constants
                )
                values[..., rows] = own_curves[:, :, 0, np.searchsorted(times, asked[rows])]
            return values
        further = asked[asked == self.steady] if self.keeps_times and not self.signals else asked
        times = self.times if self.signals else np.union1d(self.times, further)
        after = np.searchsorted(times, asked).clip(max=len(times) - 1)
        before = np.where(times[after] == asked, after, (after - 1).clip(min=0))
        share = ((asked - times[before]) / np.where(after > before, times[after] - times[before], 1.0)).clip(
            0, 1
        )
        size = max(_MOST_NUMBERS // len(times), 1)
        sets = max(size // len(first), 1)
        for start, lowest in product(range(0, len(first), size), range(0, count, sets)):
            curves = self._for_each(
                times,
                {name: each[first[start : start + size]] for name, each in points.items()},
                {name: each[lowest : lowest + sets] for name, each in constants.items()},
            ).reshape(len(self.outputs), min(sets, count - lowest), -1)
            some = slice(None) if len(first) <= size else (setting >= start) & (setting < start + size)
            places = (setting[some] - start) * len(times)
            found = curves.take(places + before[some], -1)
            if share.any():
                found += share[some] * (curves.take(places + after[some], -1) - found)
            values[:, lowest : lowest + sets, some] = found
        return values

    def curves(self, times: np.ndarray, settings: Mapping[str, np.ndarray]) -> np.ndarray:
        """Returns the curves, `outputs x settings x times`."""
        if self.curve.vectorized:
            return self._call(times, settings, (_count(settings), len(times)))
        rows = list(zip(*(each.tolist() for each in settings.values()), strict=True)) if settings else [()]
        solve = partial(spread, partial(self._one_by_one, times, list(settings)), self.curve.executor)
        context = times.tobytes(), id(self.signals), *settings
        return np.stack(solve(rows) if self.solves is None else self.solves.recalled(context, rows, solve), 1)

    def _one_by_one(self, times: np.ndarray, names: Sequence[str], rows: Sequence[Row]) -> list[np.ndarray]:
        return [self._call(times, dict(zip(names, row, strict=True)), (len(times),)) for row in rows]

    def _for_each(
        self, times: np.ndarray, settings: Mapping[str, np.ndarray], constants: Mapping[str, np.ndarray]
    ) -> np.ndarray:
        """Returns `outputs x sets of constants x settings x times`. Equal sets are solved once."""
        first, places = _distinct(list(constants.values()), _count(constants))
        every = {name: np.tile(each, len(first)) for name, each in settings.items()}
        every |= {name: np.repeat(each[first], _count(settings)) for name, each in constants.items()}
        curves = self.curves(times, every).reshape(len(self.outputs), len(first), -1, len(times))
        return curves if len(first) == len(places) else curves[:, places]

    def _snapped(self, asked: np.ndarray) -> np.ndarray:
        """Returns the times. One that has been scaled and unscaled is a known one but for rounding."""
        known, asked = np.union1d(self.times, self.steady), np.where(np.isfinite(asked), asked, self.times[0])
        nearest = known[np.searchsorted((known[1:] + known[:-1]) / 2, asked)]
        is_known = np.abs(asked - nearest) <= 1e-12 * np.abs(known[:-1]).max(initial=0)
        return np.where(is_known | (nearest == self.steady), nearest, asked)

    def _call(self, times: np.ndarray, setting: Mapping[str, Any], shape: tuple[int, ...]) -> np.ndarray:
        clock.check()
        values = np.full((len(self.outputs), *shape), np.nan)
        try:
            logged = {name: each.copy() for name, each in self.signals.items()}
            returned = self.curve.function(
                **{self.series: np.where(times < self.steady, times, np.inf)}, **logged, **setting
            )
        except (ArithmeticError, ValueError, RuntimeError):
            # A solver gives up at some settings. One such must not cost a whole batch its values.
            if self.strict or self.curve.vectorized:
                raise
            return values
        for value, each in zip(values, _by_output(returned, self.outputs), strict=True):
            each = np.asarray(
                real(each.detach().cpu() if hasattr(each, "detach") else each, "The curve "), dtype=float
            )
            each = each if self.curve.vectorized else np.atleast_1d(each.squeeze())
            if (
                each.shape[:-1] != shape[:-1]
                or each.shape[-1] > shape[-1]
                or (self.strict and each.shape != shape)
            ):
                wanted = (
                    "a row for each setting and a column for each time"
                    if self.curve.vectorized
                    else "one value for each time"
                )
                raise InputError(
                    f"The curve returned shape {each.shape} in place of {shape}. It must return {wanted}."
                )
            # A solver that stops early returns what it has.
            value[..., : each.shape[-1]] = each
        return values


def remembering(simulator: ArrayFunction) -> ArrayFunction:
    """Returns the simulator with a memory of its own for a curve's solves.

    Each fit starts one, since the user may have changed what the function does since the last.
    """
    if not isinstance(simulator.function, Pointwise):
        return simulator
    return replace(simulator, function=replace(simulator.function, solves=Solves()))


def probed(pointwise: Pointwise, sample: Mapping[str, np.ndarray]) -> Pointwise:
    """Tries the curve at a `sample` of settings until one works.

    It also sees whether more times would change the curve.
    """
    strict, fault = replace(pointwise, strict=True), None
    curve, series, times = pointwise.curve, pointwise.series, pointwise.times
    for row in range(_count(sample)):
        # Two, so that a transposed answer shows; three if the times are two as well.
        rows = np.arange(row - (1 + (len(times) == 2)) * curve.vectorized, row + 1)
        settings = {name: each[rows] for name, each in sample.items()}
        try:
            with np.errstate(all="ignore"):
                values, again = strict.curves(times, settings), strict.curves(times, settings)
        except Exception as error:
            fault = fault or error
            continue
        if not np.allclose(values, again, 1e-6, 0, equal_nan=True):
            raise InputError(
                "The curve gave different outputs for the same inputs. If it is random, make a table of runs "
                "with simulate() and pass that as runs=."
            )
        if np.isfinite(values).all():
            return replace(
                strict,
                strict=False,
                keeps_times=strict.keeps_times or _depends_on_times(strict, settings, values),
            )
    if fault is None:
        return replace(strict, strict=False)
    if isinstance(fault, InputError):
        raise fault
    arrays = "".join(f', an array as "{name}"' for name in pointwise.signals)
    kind = "an array" if curve.vectorized else "a float"
    raise InputError(
        f'The curve failed when called with the times as "{series}"{arrays} and {kind} for each of '
        f"{', '.join(sample)}: "
        f"{type(fault).__name__}: {fault}"
    ) from fault


def _depends_on_times(strict: Pointwise, settings: Mapping[str, np.ndarray], values: np.ndarray) -> bool:
    """True if more times change the curve.

    They do for a model that takes one step for each time, or has its own.
    """
    finite = strict.times[strict.times < strict.steady]
    finer = np.union1d(strict.times, (finite[1:] + finite[:-1]) / 2)
    try:
        with np.errstate(all="ignore"):
            changes = strict.curves(finer, settings)[..., np.searchsorted(finer, strict.times)] - values
    except Exception:
        return True
    return not (
        np.abs(changes) <= _GRID_EFFECT * np.ptp(values, axis=-1, keepdims=True) + 1e-9 * np.abs(values)
    ).all()


def _by_output(returned: Any, outputs: Sequence[str]) -> list[Any]:
    if isinstance(returned, Mapping | pd.DataFrame):
        if missing := [name for name in outputs if name not in returned]:
            raise InputError(f'The curve returned no "{missing[0]}". {suggestion(missing[0], returned)}')
        return [returned[name] for name in outputs]
    if returned is None or len(outputs) > 1:
        raise InputError(f"The curve must return a dict with an array for each of {', '.join(outputs)}.")
    return [returned]


def _count(columns: Mapping[str, np.ndarray]) -> int:
    return len(next(iter(columns.values()), [0]))


def _rows_by(numbers: np.ndarray) -> Iterable[tuple[int, np.ndarray]]:
    distinct, counts = np.unique(numbers, return_counts=True)
    return zip(
        distinct.tolist(), np.split(np.argsort(numbers, kind="stable"), counts.cumsum()[:-1]), strict=True
    )


def _distinct(columns: list[np.ndarray], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the first row of each distinct setting, and each row's setting.

    Repeats mostly come in stretches.
    """
    changes = np.zeros(count, dtype=bool)
    changes[:1] = True
    for column in columns:
        changes[1:] |= column[1:] != column[:-1]
    starts = np.flatnonzero(changes)
    keys = np.zeros(len(starts), dtype=np.int64)
    for column in columns:
        numbers, values = pd.factorize(column[starts], use_na_sentinel=False)
        keys = pd.factorize(keys * len(values) + numbers)[0]
    return starts[np.unique(keys, return_index=True)[1]], keys[np.cumsum(changes) - 1]
