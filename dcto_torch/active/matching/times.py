"""Finding the times of one series among those of another."""

from contextlib import suppress

import numpy as np
import pandas as pd

from dcto_torch.errors import InputError
from dcto_torch.simulation.outcome import plain_times
from dcto_torch.tables import read_table


def comparable(index: pd.Index) -> pd.Index:
    """Returns `index` in plain form, with text read as dates or numbers where all of it can be."""
    index = plain_times(index)
    if kind_of(index) == "text":
        with suppress(InputError, ValueError):
            parsed = read_table({"time": index.tolist()}, "times").times("time")
            if len(parsed) == len(index):
                return plain_times(pd.Index(parsed).rename(index.name))
    return index


def kind_of(index: pd.Index) -> str:
    if isinstance(index, pd.DatetimeIndex):
        return "dates" if index.tz is None else "dates with a time zone"
    if isinstance(index, pd.TimedeltaIndex):
        return "durations"
    return "numbers" if pd.api.types.is_numeric_dtype(index.dtype) else "text"


def as_numbers(index: pd.Index) -> np.ndarray:
    """Returns numbers as they are, dates and durations in seconds, and text by position."""
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        return index.asi8 * (np.timedelta64(1, index.unit) / np.timedelta64(1, "s"))
    return np.arange(len(index), dtype=float) if kind_of(index) == "text" else index.to_numpy(dtype=float)


def locate(wanted: pd.Index, index: pd.Index) -> np.ndarray:
    """Returns the position in `index`, which has no repeats, of each of `wanted`, or −1 where it has none."""
    if kind_of(wanted) != kind_of(index):
        return np.full(len(wanted), -1)
    if kind_of(index) == "text":
        return index.get_indexer(wanted)
    times = as_numbers(index)
    order = np.argsort(times)
    # 0.1 × 3 is the time 0.3, and so is a time that lost a few digits in a file.
    spacing = np.diff(times[order]).min() if len(times) > 1 else 0.0
    tolerance = max(1e-3 * spacing, 1e-15 * np.abs(times).max())
    found = pd.Index(times[order]).get_indexer(as_numbers(wanted), method="nearest", tolerance=tolerance)
    return np.where(found < 0, -1, order[found])
