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

    A field is a series over its nodes, with its coordinates among the outputs.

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
    if isinstance(returned := _as_pandas(returned), pd.Series):
        returned = {returned.name if isinstance(returned.name, str) else UNNAMED: returned}
    elif not isinstance(returned, Mapping | pd.DataFrame):
        returned = {UNNAMED: returned}
    named: dict[str, Any] = {}
    for name, value in returned.items():
        named |= dict(value.items()) if isinstance(value, pd.DataFrame) else {name: _as_pandas(value)}
    named = {str(name): value for name, value in named.items()}
    if not (series := {name: value for name, value in named.items() if isinstance(value, pd.Series)}):
        return named, None
    index = max((each.index for each in series.values()), key=lambda each: each.nlevels)
    if not all(each.index.equals(index) for each in series.values()):
        aligned = _aligned(series, index) if index.nlevels > 1 else pd.DataFrame(series)
        named, index = named | {name: aligned[name] for name in series}, aligned.index
    if index.nlevels == 1:
        return named, plain_times(index)
    if None in index.names:
        raise ValueError("the index has several levels, and they lack names")
    # A field's coordinates are columns like any other. Dates stay the index, which can hold them.
    levels = {str(name): index.get_level_values(name) for name in index.names}
    dated = next((name for name, each in levels.items() if not pd.api.types.is_numeric_dtype(each)), None)
    times = pd.RangeIndex(len(index), name="node") if dated is None else levels.pop(dated)
    return levels | named, plain_times(times)


def _aligned(series: dict[str, pd.Series], index: pd.Index) -> pd.DataFrame:
    """Joins fields. What changes along only some of their coordinates is repeated along the others."""
    whole = pd.DataFrame({name: each for name, each in series.items() if each.index.nlevels == index.nlevels})
    for name in (name for name in series if name not in whole):
        whole = whole.join(series[name].rename(name))
    return whole


def _as_pandas(value: Any) -> Any:
    """Turns an xarray DataArray into a Series over its coordinates. One with none stays as it is."""
    if not (hasattr(value, "coords") and hasattr(value, "to_series")):
        return value
    value = value.squeeze()
    # Scattered nodes have one dimension, and several coordinates along it.
    if further := [name for name, each in value.coords.items() if each.ndim and name not in value.dims]:
        table = value.to_dataframe("_").reset_index()
        bare = {dimension for name in further for dimension in value[name].dims}
        names = [name for name in value.dims if name not in bare] + further
        if len(further) > 1 or not value.indexes:
            return table.set_index(names)["_"].rename(value.name)
    return value.to_series() if value.indexes else value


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
