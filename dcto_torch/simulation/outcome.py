"""What one run gave, as plain data that a worker can send and a journal can hold."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

UNNAMED = ""
_NULL = np.array(None)


@dataclass(frozen=True, eq=False)
class Outcome:
    """The outputs of a run by name, each a number or a series, and the reason if it failed.

    `times` is the index of the series, if they came with one. An `interrupted` run is no fault of its
    inputs: the executor broke under it, so it is still to be made. Of a program's failure it is known whether
    it was `unreadable`, and what it printed is `shown`; a journal keeps neither.
    """

    outputs: dict[str, np.ndarray] = field(default_factory=dict)
    times: pd.Index | None = None
    failure: str = ""
    interrupted: bool = False
    unreadable: bool = False
    shown: str = ""

    @property
    def has_values(self) -> bool:
        return any(np.isfinite(values).any() for values in self.outputs.values())

    def named_as(self, names: Sequence[str]) -> dict[str, np.ndarray]:
        """Returns the outputs. Where one is wanted and one was given, its own name does not matter."""
        is_lone = len(names) == len(self.outputs) == 1
        return dict(zip(names, self.outputs.values(), strict=True)) if is_lone else self.outputs

    def agrees_with(self, repeat: "Outcome") -> bool:
        """Says whether a `repeat` gave the same outputs, but for the rounding by which threads may differ."""
        return not repeat.failure and all(
            np.shape(other := repeat.outputs.get(name, np.nan)) == values.shape
            and np.allclose(values, other, 1e-6, 1e-6 * np.nanmax(np.abs(values)), equal_nan=True)
            for name, values in self.outputs.items()
        )

    def to_record(self) -> dict[str, Any]:
        outputs = {name: np.where(np.isnan(v), _NULL, v).tolist() for name, v in self.outputs.items()}
        times = None if self.times is None else _times_to_record(self.times)
        return {"outputs": outputs, "times": times, "failure": self.failure}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Outcome":
        outputs = {name: np.array(values, dtype=float) for name, values in record["outputs"].items()}
        times = None if record["times"] is None else _times_from_record(record["times"])
        return cls(outputs, times, str(record["failure"]))


def outcome_of(returned: Any) -> Outcome:
    """Reads whatever a simulator returned. An output that is of no use does not spoil the others."""
    if returned is None:
        return Outcome(failure="returned None")
    try:
        named, times = _by_name(returned)
    except (TypeError, ValueError) as error:
        return Outcome(failure=f"returned series whose times cannot be read: {error}")
    outputs, faults = {}, []
    for name, value in named.items():
        values, fault = _numbers(value)
        outputs[name] = values
        if fault:
            faults.append(f"returned {fault}" + (f' for "{name}"' if len(named) > 1 else ""))
    lengths = {len(values) for values in outputs.values() if values.ndim}
    if len(lengths | (set() if times is None else {len(times)})) > 1:
        return Outcome(failure="returned series of different lengths; give each as a pandas Series")
    return Outcome(outputs, times, "; ".join(faults) if named else "returned no outputs")


def plain_times(index: pd.Index) -> pd.Index:
    """Returns `index` as numbers, dates, durations or text, exactly as a journal would give it back."""
    if isinstance(index, pd.MultiIndex):
        raise ValueError("the index has several levels")
    if isinstance(index, pd.CategoricalIndex):
        index = index.astype(index.categories.dtype)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if index.dtype == object and len(index) and isinstance(index[0], datetime.date):
        index = pd.to_datetime(index, utc=getattr(index[0], "tzinfo", None) is not None)
    if index.hasnans:
        raise ValueError("a time is missing from the index")
    return _times_from_record(_times_to_record(index.infer_objects()))


def _by_name(returned: Any) -> tuple[dict[str, Any], pd.Index | None]:
    if isinstance(returned := _with_times(returned), pd.Series):
        returned = {returned.name if isinstance(returned.name, str) else UNNAMED: returned}
    elif not isinstance(returned, Mapping | pd.DataFrame):
        returned = {UNNAMED: returned}
    named = {str(name): _with_times(value) for name, value in returned.items()}
    series = {name: value for name, value in named.items() if isinstance(value, pd.Series)}
    if not series:
        return named, None
    first, *others = series.values()
    if all(other.index.equals(first.index) for other in others):
        return named, plain_times(first.index)
    aligned = pd.DataFrame(series)
    return named | {name: aligned[name] for name in series}, plain_times(aligned.index)


def _with_times(value: Any) -> Any:
    """Turns an xarray DataArray that has one coordinate into a Series over it."""
    is_timed = hasattr(value, "coords") and hasattr(value, "to_series") and value.squeeze().ndim == 1
    return value.squeeze().to_series() if is_timed and value.squeeze().indexes else value


def _numbers(value: Any) -> tuple[np.ndarray, str]:
    """Returns `value` as a number or a series, with NaN where it is not finite, and any fault in it."""
    nothing = np.array(np.nan)
    given = value.detach().cpu().numpy() if hasattr(value, "detach") else value
    try:
        if np.iscomplexobj(given):
            return nothing, "complex numbers"
        if isinstance(given, pd.Series):
            values = given.to_numpy(dtype=float, na_value=np.nan)
        else:
            values = np.ma.asarray(given, dtype=float).filled(np.nan).squeeze()
    except (TypeError, ValueError, OverflowError):
        return nothing, f"a {type(value).__name__} that is not numbers"
    if values.ndim > 1 or values.size == 0:
        return nothing, f"an array of shape {values.shape}, not a number or a series"
    finite = np.isfinite(values)
    fault = "" if finite.any() else "NaN" if np.isnan(values).any() else "infinity"
    return np.where(finite, values, np.nan), fault


def _times_to_record(index: pd.Index) -> dict[str, Any]:
    record: dict[str, Any] = {"name": index.name if isinstance(index.name, str) else None}
    if isinstance(index, pd.DatetimeIndex):
        counts = {"unit": index.unit, "zone": _zone(index), "values": index.asi8.tolist()}
        return record | {"kind": "date"} | counts
    if isinstance(index, pd.TimedeltaIndex):
        return record | {"kind": "duration", "unit": index.unit, "values": index.asi8.tolist()}
    if pd.api.types.is_numeric_dtype(index.dtype):
        return record | {"kind": "number", "values": index.tolist()}
    return record | {"kind": "text", "values": [str(label) for label in index]}


def _zone(index: pd.DatetimeIndex) -> str | None:
    if index.tz is None:
        return None
    try:
        index[:0].tz_convert(str(index.tz))
    except (KeyError, ValueError, TypeError, OSError):
        return "UTC"  # The zone has no name to be found by. The instants are the same.
    return str(index.tz)


def _times_from_record(record: Mapping[str, Any]) -> pd.Index:
    if record["kind"] not in ("date", "duration"):
        return pd.Index(np.array(record["values"]), name=record["name"])
    dtype = f"{'datetime64' if record['kind'] == 'date' else 'timedelta64'}[{record['unit']}]"
    index = pd.Index(np.array(record["values"], dtype=np.int64).view(dtype), name=record["name"])
    return index.tz_localize("UTC").tz_convert(record["zone"]) if record.get("zone") else index
