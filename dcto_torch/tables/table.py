"""Defines a table whose columns are found by name and parsed on request."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import compress

import numpy as np
import pandas as pd

from dcto_torch import limits
from dcto_torch.errors import InputError, suggestion
from dcto_torch.tables.cells import BadCell, Kind, censoring, is_missing, is_number, kind, readings, tidy
from dcto_torch.tables.column import Column, cells_of
from dcto_torch.tables.dates import is_duration, parse_dates, parse_durations
from dcto_torch.tables.numbers import Notation, parse_numbers
from dcto_torch.tables.units import is_same_unit, is_unit, split_unit

# Such as "5 mm" or "12%": a number that was written with its unit, and no name.
_WITH_UNIT = re.compile(r"[-+$€£]?[\d.,]*\d *[^\W\d]{0,4}[%°/\w]{0,4}")
_INFINITY = r"(?i)\+?(inf|infinity|∞)"


class EmptyTable(InputError):
    """Says that a table has no rows, which is no fault in a campaign that has yet to measure anything."""


def require_size(label: str, rows: int, columns: int) -> None:
    limits.require_within(f"rows in {label}", rows, limits.MAX_ROWS)
    limits.require_within(f"columns in {label}", columns, limits.MAX_COLUMNS)
    limits.require_within(f"cells in {label}", rows * columns, limits.MAX_CELLS)


def name_key(name: str) -> str:
    """Returns what is left of a name when letter case, extra spaces and a comment sign are ignored."""
    return _spaced(name).lstrip("# ").casefold()


def _as_text(cell: object) -> str:
    if isinstance(cell, str):
        return tidy(cell)
    return "" if is_missing(cell) else f"{cell:.15g}" if isinstance(cell, float) else str(cell)


def _spaced(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", tidy(name)).split())


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Holds named columns of cells. `label` is the file's name, or the table's role if it has no file."""

    label: str
    columns: list[str]
    _cells: list[Column]
    _rows: np.ndarray
    _notation: Notation = field(default_factory=Notation)
    # By `name_key`, what to add to the message when that name is asked for and is not a column.
    _hints: Mapping[str, str] = field(default_factory=dict)
    # By column, the cell of a row of units.
    units: Mapping[str, str] = field(default_factory=dict)
    # True of the rows that a saved result holds. Its draws refer to their groups just as they are spelled.
    is_clean: bool = False

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        return f"<Table {self.label}: {len(self)} rows of {self.columns}>"

    @property
    def rows(self) -> np.ndarray:
        """The number by which the user knows each row."""
        return self._rows

    def has(self, name: str) -> bool:
        """True if a column has this name, whatever its letter case, extra spaces and unit in brackets."""
        return bool(self._matches(name))

    def header_of(self, name: str) -> str:
        return self.columns[self._find(name)]

    def unit_of(self, header: str) -> str:
        """Returns what the row of units says of a column, or else the brackets in its header.

        It may be empty.
        """
        return self.units.get(header) or split_unit(header)[1]

    def numbers(self, names: Sequence[str]) -> pd.DataFrame:
        """Returns these columns as float64, NaN where a cell is missing, indexed by the rows' numbers."""
        claimed: dict[int, str] = {}
        for name in names:
            if claimed.setdefault(place := self._find(name), name) != name:
                raise InputError(
                    f'{self.label} has one column "{self.columns[place]}" for both "{claimed[place]}" '
                    f'and "{name}". Give each its own column.'
                )
        values = {name: self._parsed(name, partial(parse_numbers, notation=self._notation)) for name in names}
        return pd.DataFrame(values, index=pd.Index(self._rows, copy=False), copy=False)

    def censored(self, name: str) -> tuple[pd.Series, pd.Series]:
        """Parses cells such as "<1". Returns the numbers, and -1, 0 or 1 for below, at or above each."""
        place, index = self._find(name), pd.Index(self._rows)
        with suppress(InputError):
            return self.numbers([name])[name], pd.Series(0.0, index)
        sides, cells = zip(*map(censoring, cells_of(self._cells[place])), strict=True)
        bare = replace(self, _cells=[[cells] if j == place else each for j, each in enumerate(self._cells)])
        return bare.numbers([name])[name], pd.Series(sides, index, dtype=float)

    def texts(self, name: str) -> pd.Series:
        """Returns this column as tidy text, which is empty where a cell is."""
        return pd.Series(list(map(_as_text, self._cells_in(name))), pd.Index(self._rows), dtype=object)

    def of_rows(self, kept: np.ndarray) -> "Table":
        """Returns the rows that a mask keeps, under their own numbers."""
        cells: list[Column] = [[list(compress(cells_of(column), kept))] for column in self._cells]
        return replace(self, _cells=cells, _rows=self._rows[kept])

    def emptied(self, names: Sequence[str], pattern: str) -> "Table":
        """Returns a copy with nothing in the cells of those columns that match the `pattern`."""
        cells = list(self._cells)
        for name in names:
            if (says := self.texts(name).str.fullmatch(pattern)).any():
                pairs = zip(self._cells_in(name), says, strict=True)
                cells[self._find(name)] = [[None if is_said else cell for cell, is_said in pairs]]
        return replace(self, _cells=cells)

    def holds_names(self, name: str) -> bool:
        """True if a column has text, and no number or date. A few slips among numbers are no names."""
        kinds = set()
        for cell in self._cells_in(name):
            kinds.add(kind(cell))
            if Kind.VALUE in kinds or (isinstance(cell, str) and _WITH_UNIT.fullmatch(tidy(cell))):
                return False
        return Kind.TEXT in kinds

    def times(self, name: str, endless: bool = False) -> pd.Series:
        """Returns this column as numbers, datetime64 or seconds of duration, indexed as `numbers` is.

        If they may be `endless`, numbers may include inf.
        """
        if endless:
            with suppress(InputError):
                return self.times(name)
            times = self.emptied([name], _INFINITY).times(name)
            is_numeric = pd.api.types.is_numeric_dtype(times)
            return (
                times.mask(self.texts(name).str.fullmatch(_INFINITY), np.inf)
                if is_numeric
                else self.times(name)
            )
        first = self._first(name)
        if is_number(first) or (isinstance(first, str) and readings(tidy(first))):
            return self.numbers([name])[name]
        times = self._parsed(name, parse_durations if is_duration(first) else parse_dates)
        return pd.Series(times, index=pd.Index(self._rows), name=name)

    def holds_durations(self, name: str) -> bool:
        return is_duration(self._first(name))

    def _first(self, name: str) -> object:
        return next((cell for cell in self._cells_in(name) if not is_missing(cell)), 0.0)

    def _cells_in(self, name: str) -> Iterator[object]:
        return cells_of(self._cells[self._find(name)])

    def _matches(self, name: str) -> list[int]:
        # The closest spelling wins, so that "T" and "t" can both be columns.
        for key in (str, _spaced, name_key):
            wanted = key(str(name))
            if places := [place for place, column in enumerate(self.columns) if key(column) == wanted]:
                return places
        stem, unit = split_unit(str(name))
        stems = {
            place: other
            for place, (other, stated) in enumerate(map(split_unit, self.columns))
            if name_key(other) == name_key(stem) and is_unit(stated)
            if not unit or is_same_unit(unit, stated)
        }
        return [place for place, other in stems.items() if other == stem] or list(stems)

    def _find(self, name: str) -> int:
        places = self._matches(name)
        if len(places) > 1:
            raise InputError(
                f'{self.label} has {len(places)} columns named "{name}". Rename all but one. If a sheet '
                'holds tables side by side, choose one by its cells, such as cells="A1:D99".'
            )
        if not places:
            raise InputError(f'{self.label} has no column "{name}". {self._advice(str(name))}')
        return places[0]

    def _advice(self, name: str) -> str:
        key = name_key(name)
        if key in self._hints:
            return self._hints[key]
        with_units = [each for each in self.columns if name_key(each).startswith((f"{key} ", f"{key}["))]
        return f'Did you mean "{with_units[0]}"?' if with_units else suggestion(name, self.columns)

    def _parsed(self, name: str, parse: Callable[[Column], np.ndarray]) -> np.ndarray:
        try:
            return parse(self._cells[self._find(name)])
        except BadCell as bad:
            row, shown = self._rows[bad.position], str(bad.cell).strip()
            shown = shown if len(shown) <= 60 else f"{shown[:57]}..."
            raise InputError(f'{self.label}, row {row}: "{name}" is "{shown}", {bad.reason}') from None
