"""A cheap simulator that returns whole series, such as an ODE solver."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dcto_torch import clock
from dcto_torch.errors import InputError, suggestion
from dcto_torch.problem.function import real

# Of a curve's own range: by how much more times may change it. A solver's error is far less.
_GRID_EFFECT = 0.01
# For one call of the curve: 16 MB for each output.
_MOST_NUMBERS = 2_000_000


@dataclass(frozen=True)
class Curve:
    """A cheap function that returns whole series, for `Problem(simulator=, series=)`.

    Args:
        function: takes the sorted times under the series' name, and a float for each other variable. It
            returns an array, or a dict of arrays by output. The times always include both ends of their
            range, and every measured one. With a `group`, they may be only those measured of one group.
        vectorized: each other variable is an array of n, and each output is `n x times`.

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

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"Curve was given {type(self.function).__name__}, not a function.")


@dataclass(frozen=True)
class Pointwise:
    """A `curve` as a function of one array for each input, which calls it once for each distinct setting.

    The `times` are always asked for. If the curve `keeps_times` it gets no others, and those are
    interpolated. A call that fails gives NaN, unless we are `strict`. With `own_times`, a setting gets
    only the ends and those that it is wanted at, so that groups do not pay for each other's times.
    """

    curve: Curve
    series: str
    outputs: Sequence[str]
    times: np.ndarray
    keeps_times: bool = False
    strict: bool = False
    own_times: bool = False

    def __call__(self, **columns: np.ndarray) -> dict[str, np.ndarray]:
        asked = columns.pop(self.series)
        first, setting = _distinct(list(columns.values()), len(asked))
        known = np.where(np.isfinite(asked), asked, self.times[0])
        # A time that has been scaled and unscaled is a measured one but for rounding.
        nearest = self.times[np.searchsorted((self.times[1:] + self.times[:-1]) / 2, known)]
        known = np.where(np.abs(known - nearest) <= 1e-12 * np.abs(self.times).max(), nearest, known)
        if self.own_times:
            return self._at_own_times(columns, known, first, setting)
        times = self.times if self.keeps_times or (known == nearest).all() else np.union1d(self.times, known)
        after = np.searchsorted(times, known).clip(max=len(times) - 1)
        before = np.where(times[after] == known, after, (after - 1).clip(min=0))
        share = ((known - times[before]) / np.where(after > before, times[after] - times[before], 1.0)).clip(
            0, 1
        )
        values, size = np.empty((len(self.outputs), len(asked))), max(_MOST_NUMBERS // len(times), 1)
        for start in range(0, len(first), size):
            curves = self.curves(
                times, {name: each[first[start : start + size]] for name, each in columns.items()}
            )
            rows = slice(None) if len(first) <= size else (setting >= start) & (setting < start + size)
            low, high = (curves[:, setting[rows] - start, ends[rows]] for ends in (before, after))
            values[:, rows] = low + share[rows] * (high - low)
        return dict(zip(self.outputs, values, strict=True))

    def _at_own_times(
        self, columns: Mapping[str, np.ndarray], asked: np.ndarray, first: np.ndarray, setting: np.ndarray
    ) -> dict[str, np.ndarray]:
        values, ends = np.empty((len(self.outputs), len(asked))), self.times[[0, -1]]
        settings = {name: each[first].tolist() for name, each in columns.items()}
        for j, rows in enumerate(
            np.split(np.argsort(setting, kind="stable"), np.bincount(setting).cumsum()[:-1])
        ):
            times = np.union1d(ends, asked[rows])
            curve = self._call(times, {name: each[j] for name, each in settings.items()}, times.shape)
            values[:, rows] = curve[:, np.searchsorted(times, asked[rows])]
        return dict(zip(self.outputs, values, strict=True))

    def curves(self, times: np.ndarray, settings: Mapping[str, np.ndarray]) -> np.ndarray:
        """Returns the curves, `outputs x settings x times`."""
        count = len(next(iter(settings.values()), [0]))
        if self.curve.vectorized:
            return self._call(times, settings, (count, len(times)))
        rows = zip(*(each.tolist() for each in settings.values()), strict=True) if settings else [()]
        return np.stack(
            [self._call(times, dict(zip(settings, row, strict=True)), (len(times),)) for row in rows], 1
        )

    def _call(self, times: np.ndarray, setting: Mapping[str, Any], shape: tuple[int, ...]) -> np.ndarray:
        clock.check()
        values = np.full((len(self.outputs), *shape), np.nan)
        try:
            returned = self.curve.function(**{self.series: times.copy()}, **setting)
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


def probed(
    curve: Curve, series: str, outputs: Sequence[str], times: np.ndarray, sample: Mapping[str, np.ndarray]
) -> Pointwise:
    """Tries the curve at a `sample` of settings until one works.

    It also sees whether more times would change the curve.
    """
    strict, fault = Pointwise(curve, series, outputs, times, strict=True), None
    for row in range(len(next(iter(sample.values()), [0]))):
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
            return replace(strict, strict=False, keeps_times=_depends_on_times(strict, settings, values))
    if fault is None:
        return replace(strict, strict=False)
    if isinstance(fault, InputError):
        raise fault
    kind = "an array" if curve.vectorized else "a float"
    raise InputError(
        f'The curve failed when called with the times as "{series}" and {kind} for each of '
        f"{', '.join(sample)}: "
        f"{type(fault).__name__}: {fault}"
    ) from fault


def _depends_on_times(strict: Pointwise, settings: Mapping[str, np.ndarray], values: np.ndarray) -> bool:
    """True if more times change the curve.

    They do for a model that takes one step for each time, or has its own.
    """
    finer = np.union1d(strict.times, (strict.times[1:] + strict.times[:-1]) / 2)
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
