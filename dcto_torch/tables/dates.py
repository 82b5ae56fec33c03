"""Parses a column of cells as dates, or as durations."""

import datetime
import re

import numpy as np
import pandas as pd

from dcto_torch.tables.cells import DAY_AND_TIME, BadCell, is_date, is_missing, tidy
from dcto_torch.tables.column import Column, cells_of

_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d{1,2})(?:[-/.](\d{1,2}))?((?:[ T].+)?)")
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.]) ?(\d{1,2})\2 ?(\d{4}),?((?:[ T].+)?)")
_NAMED_MONTH = re.compile(
    r"(?=.*\b\d{4}\b).*(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)", re.IGNORECASE
)
# As in UTC+02:00. Left to itself, pandas takes that sign the other way round, as POSIX does.
_NAMED_OFFSET = re.compile(r"\s*(?:UTC?|GMT|Z) ?([+-]) ?(\d{1,2})(?::?(\d\d))?(?: ?\(.*\))?$", re.IGNORECASE)
_CLOCK = re.compile(r"(-)?(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?(?: ?([ap])m)?", re.IGNORECASE)
# A spreadsheet holds a duration of a day or more as a date just after this one.
_DAY_ZERO = datetime.datetime(1899, 12, 31)
_SECOND = pd.Timedelta(1, "s")
_ADVICE = "Write dates as 2024-01-31 or 2024-01-31 14:30, or give the time as a number."


def parse_dates(column: Column) -> np.ndarray:
    """Returns the dates of `column`, with NaT for missing cells. Those with a time zone become UTC."""
    if len(column) == 1 and isinstance(column[0], np.ndarray) and column[0].dtype.kind == "M":
        return column[0].astype("datetime64[us]")
    # A series in long format repeats each date once a run: read each spelling once.
    codes, cells = pd.factorize(pd.Series(cells_of(column), dtype=object), use_na_sentinel=False)
    positions = np.unique(codes, return_index=True)[1].tolist()
    day_first = _is_day_first(dict(zip(positions, cells, strict=True)))
    dates = [_parse_date(cell, day_first, at) for at, cell in zip(positions, cells, strict=True)]
    return np.array(dates, dtype="datetime64[us]")[codes]


def is_duration(cell: object) -> bool:
    """True if a cell is a duration. A time of day is one too, from midnight."""
    if isinstance(cell, str):
        return bool(_CLOCK.fullmatch(tidy(cell)) or DAY_AND_TIME.fullmatch(tidy(cell)))
    return isinstance(cell, datetime.time | datetime.timedelta | np.timedelta64)


def parse_durations(column: Column) -> np.ndarray:
    """Returns the durations of `column` in seconds, with NaN for missing cells."""
    return np.array([_seconds(cell, position) for position, cell in enumerate(cells_of(column))], dtype=float)


def _seconds(cell: object, position: int) -> float:
    if is_missing(cell):
        return np.nan
    if not is_duration(cell) and not (isinstance(cell, datetime.datetime) and cell.year == 1900):
        raise BadCell(position, cell, "not a duration like the rest of its column. Write it as 1:30:00.")
    if isinstance(cell, str) and (match := DAY_AND_TIME.fullmatch(tidy(cell))):
        # In a leap year, so that a day has the same number in every table.
        day = _parse_date(f"2000-{match[1]}-{match[2]}", False, position) - np.datetime64("2000-01-01")
        return day / np.timedelta64(1, "s") + _seconds(match[3], position)
    if isinstance(cell, str) and (match := _CLOCK.fullmatch(tidy(cell))):
        sign, hours, minutes, seconds, half = match.groups()
        hour = int(hours) if half is None else int(hours) % 12 + 12 * (half.lower() == "p")
        total = 3600 * hour + 60 * int(minutes) + float((seconds or "0").replace(",", "."))
        return -total if sign else total
    if isinstance(cell, datetime.time):
        cell = datetime.datetime.combine(_DAY_ZERO, cell, None)
    return pd.Timedelta(cell - _DAY_ZERO if isinstance(cell, datetime.datetime) else cell) / _SECOND


def _is_day_first(cells: dict[int, object]) -> bool:
    found = {
        position: match
        for position, cell in cells.items()
        if isinstance(cell, str) and (match := _YEAR_LAST.fullmatch(tidy(cell)))
    }
    if any(int(match[1]) > 12 for match in found.values()):
        return True
    if any(int(match[3]) > 12 for match in found.values()):
        return False
    for position, match in found.items():
        # No country that writes dates with points puts the month first.
        if match[2] != "." and int(match[1]) != int(match[3]):
            raise BadCell(position, match[0], f"and either the day or the month could be first. {_ADVICE}")
    return True


def _parse_date(cell: object, day_first: bool, position: int) -> np.datetime64:
    if is_missing(cell):
        return np.datetime64("NaT", "us")
    try:
        stamp = pd.Timestamp(cell if is_date(cell) else _unambiguous(tidy(str(cell)), day_first))
    except (ValueError, OverflowError):
        raise BadCell(position, cell, f"not a date like the rest of its column. {_ADVICE}") from None
    return (stamp.tz_convert(None) if stamp.tzinfo else stamp).to_datetime64()


def _unambiguous(text: str, day_first: bool) -> str:
    text = _NAMED_OFFSET.sub(lambda zone: f"{zone[1]}{zone[2]:0>2}:{zone[3] or '00'}", text)
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day, clock = match.groups("1")
    elif match := _YEAR_LAST.fullmatch(text):
        first, _, second, year, clock = match.groups()
        day, month = (first, second) if day_first else (second, first)
    elif _NAMED_MONTH.match(text):
        return text
    else:
        raise ValueError(text)
    # Left to itself, pandas would swap an impossible month with the day.
    if int(month) > 12:
        raise ValueError(text)
    return f"{year}-{month:0>2}-{day:0>2}{clock}"
