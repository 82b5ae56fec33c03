"""The series to match, and how far a run is from it."""

import hashlib
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from dcto_torch.active.matching.times import as_numbers, comparable, kind_of, locate
from dcto_torch.active.runs import Unusable, WrongForm
from dcto_torch.errors import InputError, require_choice
from dcto_torch.simulation.outcome import Outcome
from dcto_torch.tables import Sheet, read_table

Transform = Callable[[np.ndarray], np.ndarray]
TRANSFORMS: dict[str, Transform] = {"log": np.log, "log1p": np.log1p, "sqrt": np.sqrt, "logit": logit}


@dataclass(frozen=True, eq=False)
class Observed:
    """The target as `given`, and the `positions` in it, in order of time, of the values that count.

    `weights` average 1. `labelled` says whether the target came with an index of its own.
    """

    given: pd.Series
    labelled: bool
    positions: np.ndarray
    weights: np.ndarray
    transform: Transform
    output: str | None

    @cached_property
    def series(self) -> pd.Series:
        return self.given.iloc[self.positions]

    @cached_property
    def values(self) -> np.ndarray:
        """The target on the scale where it is matched."""
        return self.transformed(self.series.to_numpy())

    @cached_property
    def spread(self) -> float:
        """The RMSE of the target's own mean."""
        deviations = self.values - np.average(self.values, weights=self.weights)
        return float(np.sqrt(np.mean(self.weights * deviations**2))) if np.ptp(self.values) else 0.0

    @cached_property
    def scale(self) -> float:
        """The RMSE at which `residuals` have length 1."""
        return self.spread or float(np.abs(self.values).max()) or 1.0

    @property
    def digest(self) -> str:
        """Tells targets apart, but not two that differ only in order or in their last bits."""
        known = self.given.dropna().sort_index()
        mantissas, exponents = np.frexp(np.stack([as_numbers(known.index), known.to_numpy()]))
        data = mantissas.astype("<f4").tobytes() + exponents.astype("<i4").tobytes()
        return hashlib.sha256(data).hexdigest()[:16]

    def transformed(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.asarray(self.transform(values.copy()), dtype=float)

    def residuals(self, simulated: np.ndarray) -> np.ndarray:
        """Returns weighted differences from the target, scaled so that their sum of squares is normD."""
        return (
            np.sqrt(self.weights / len(self.weights))
            * (self.transformed(simulated) - self.values)
            / self.scale
        )

    def series_of(self, outcome: Outcome) -> pd.Series:
        """Returns all that a run gave, under its own times or, if it has none, the target's."""
        values = self._pick(outcome)
        if outcome.times is not None and self.labelled:
            times = comparable(outcome.times)
            if kind_of(times) != kind_of(self.given.index):
                raise WrongForm(
                    f"returned a series indexed by {kind_of(times)}, but the target is indexed by "
                    f"{kind_of(self.given.index)}"
                )
            if times.has_duplicates:
                raise WrongForm(f"returned the time {times[times.duplicated()][0]} twice")
            return pd.Series(values, times)
        index = self.given.index
        if len(values) != len(index):
            raise WrongForm(
                f"returned {len(values)} values for a target of {len(index)}, and only two pandas Series "
                "can be matched by time"
            )
        if kind_of(index) == "text" or index.is_monotonic_increasing:
            return pd.Series(values, index)
        if np.array_equal(index.sort_values(), np.arange(len(index))):
            return pd.Series(values, index.sort_values())
        raise WrongForm("returned values with no times for a target whose times are out of order")

    def at_target_times(self, series: pd.Series) -> np.ndarray:
        """Returns the values of a run that count."""
        times = self.series.index
        found = locate(times, series.index)
        if (found < 0).any():
            raise WrongForm(
                f"returned no value at {(found < 0).sum()} of the target's {len(times)} times, "
                f"the first being {times[found < 0][0]}"
            )
        values = series.to_numpy()[found]
        if np.isnan(values).any():
            raise Unusable(f"returned no finite value at the observed time {times[np.isnan(values)][0]}")
        with np.errstate(all="ignore"):
            # Beyond this, a sum of squares overflows.
            bad = ~(np.abs(self.residuals(values)) < 1e100)
        if bad.any():
            raise Unusable(
                f"returned {values[bad][0]:g} at {times[bad][0]}, which is too large or outside the "
                "transform's domain"
            )
        return values

    def _pick(self, outcome: Outcome) -> np.ndarray:
        name = self.output or self.given.name
        if len(outcome.outputs) == 1 and not outcome.failure:
            (name,) = outcome.outputs
        if name not in outcome.outputs:
            if outcome.failure:
                raise Unusable(outcome.failure)
            raise WrongForm(f"returned the outputs {list(outcome.outputs)}, so output= must name one")
        if outcome.failure and np.isnan(outcome.outputs[name]).all():
            raise Unusable(outcome.failure)
        return np.atleast_1d(outcome.outputs[name])


def observe(
    target: Any, weights: Any, transform: str | Transform | None, warmup_until: Any, output: str | None
) -> Observed:
    """Checks what the user gave, and finds the times that count."""
    given, labelled = _series(target, "target", output)
    if np.isinf(given).any():
        raise InputError(f"The target is infinite at {given.index[np.isinf(given)][0]}. Use NaN for a gap.")
    counts = given.notna().to_numpy() & _after_warmup(given.index, warmup_until)
    weight = np.ones(len(given)) if weights is None else _weights(weights, given.index, labelled, counts)
    order = np.arange(len(given)) if kind_of(given.index) == "text" else given.index.argsort()
    positions = order[(counts & (weight > 0))[order]]
    if not len(positions):
        raise InputError("Nothing is left of the target after its gaps, warm-up and weights of 0.")
    if not callable(transform) and transform is not None:
        require_choice("transform", transform, TRANSFORMS)
    function = TRANSFORMS[transform] if isinstance(transform, str) else transform or np.asarray
    observed = Observed(
        given, labelled, positions, weight[positions] / weight[positions].mean(), function, output
    )
    if observed.values.shape != positions.shape:
        raise InputError("The transform must return one value for each that it is given.")
    if len(bad := observed.series[~np.isfinite(observed.values)]):
        raise InputError(
            f"The target is {bad.iloc[0]:g} at {bad.index[0]}, where the transform is not finite. "
            'Use one that is, such as "log1p" or "sqrt", or set such values to NaN.'
        )
    return observed


def _series(source: Any, role: str, output: str | None = None) -> tuple[pd.Series, bool]:
    if isinstance(source, pd.DataFrame) and source.shape[1] == 1:
        source = source.iloc[:, 0]
    if isinstance(source, str | os.PathLike | pd.DataFrame | Mapping | Sheet):
        source = _from_table(source, role, output)
    labelled = isinstance(source, pd.Series)
    try:
        if not labelled:
            source = source.detach().cpu().numpy() if hasattr(source, "detach") else source
            source = pd.Series(np.atleast_1d(np.ma.asarray(source, dtype=float).filled(np.nan).squeeze()))
        values = source.to_numpy(dtype=float, na_value=np.nan)
        series = pd.Series(values, comparable(source.index), name=source.name, copy=True)
    except (TypeError, ValueError) as error:
        raise InputError(f"The {role} must be one series of numbers: {error}.") from None
    if series.index.has_duplicates:
        repeated = series.index[series.index.duplicated()][0]
        raise InputError(f"The time {repeated} appears twice in the {role}. Average or drop the repeats.")
    return series, labelled


def _from_table(source: Any, role: str, output: str | None) -> pd.Series | np.ndarray:
    table = read_table(source, role)
    if len(table.columns) > 2 and output is None:
        raise InputError(
            f"{table.label} has the columns {table.columns}. Give the {role} as a pandas Series, or as a "
            "table of times and then values, or name the column with output=."
        )
    name = output if output is not None and len(table.columns) > 2 else table.columns[-1]
    values = table.numbers([name])[name].to_numpy()
    if len(table.columns) == 1:
        return values
    # A DataFrame may already be indexed by time, with data in every column.
    if isinstance(source, pd.DataFrame) and (source.index.name or kind_of(source.index) != "numbers"):
        if output is None:
            raise InputError(f"The {role} has the columns {table.columns}. Name one with output=.")
        return pd.Series(table.numbers([output])[output].to_numpy(), source.index, name=output)
    return pd.Series(values, pd.Index(table.times(table.columns[0])), name=name)


def _after_warmup(index: pd.Index, end: Any) -> np.ndarray:
    if end is None:
        return np.ones(len(index), dtype=bool)
    try:
        if isinstance(index, pd.DatetimeIndex) and not isinstance(end, int | float):
            end = pd.Timestamp(end)
        if isinstance(end, pd.Timestamp) and end.tz is None:
            end = end.tz_localize(index.tz)
        return np.asarray(index >= end)
    except (TypeError, ValueError, AttributeError):
        raise InputError(
            f"warmup_until is {end!r}, but the target is indexed by {kind_of(index)}. "
            "Give the first time that counts."
        ) from None


def _weights(weights: Any, index: pd.Index, labelled: bool, counts: np.ndarray) -> np.ndarray:
    series, by_time = _series(weights, "weights")
    if by_time and labelled:
        found = locate(index, series.index)
        values = np.where(found < 0, np.nan, series.to_numpy()[found])
    elif len(series) == len(index):
        values = series.to_numpy()
    else:
        raise InputError(
            f"There are {len(series)} weights for a target of {len(index)} values. Give one each."
        )
    if (bad := counts & ~(np.isfinite(values) & (values >= 0))).any():
        raise InputError(
            f"The weight at {index[bad][0]} is {values[bad][0]:g}. Each observed time needs 0 or more."
        )
    return values
