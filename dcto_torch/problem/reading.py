"""How the columns of a user's table become numbers, and how they get their names back."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dcto_torch.errors import InputError, suggestion
from dcto_torch.problem.counts import Counts, trials_column
from dcto_torch.problem.fidelity import Fidelity
from dcto_torch.problem.labels import label_key, labels_in, spellings_of
from dcto_torch.problem.scaling import warped
from dcto_torch.problem.signals import RECORD, Records
from dcto_torch.problem.units import StatedUnit, require_units
from dcto_torch.problem.warps import WARPS
from dcto_torch.tables import Table

# Days from a spreadsheet's day zero to 1970.
_SPREADSHEET_DAYS = 25_569


def censoring_column(output: str) -> str:
    """Names the column that marks an output's censored cells.

    It is -1 where the true value is below the one given, 1 where above, and else 0.
    """
    return f"{output} censored"


@dataclass(frozen=True)
class Reading:
    """Dates in the `series` column become days since 1970, and `categories` their places in their lists.

    Its times are expected about the `span`, which came from dates if it is `dated`. A variable that is
    `held` needs no column. A column in `warps` must keep to that warp's domain. A table may
    state no `units` but these. A time of inf becomes the `steady` one, if there is one. `counts` become
    shares of any trials. A table's signals are among the `records`. Runs give whole fields over any
    `field`, and have their fidelity in the category `level`.
    """

    series: str | None = None
    categories: Mapping[str, tuple[Any, ...]] = dataclasses.field(default_factory=dict)
    held: Mapping[str, float] = dataclasses.field(default_factory=dict)
    warps: Mapping[str, str] = dataclasses.field(default_factory=dict)
    span: tuple[float, float] | None = None
    dated: bool = False
    units: Mapping[str, StatedUnit] = dataclasses.field(default_factory=dict)
    counts: Mapping[str, Counts] = dataclasses.field(default_factory=dict)
    records: Records | None = None
    steady: float | None = None
    field: tuple[str, ...] = ()
    level: str | None = None

    def of_runs(self, field: tuple[str, ...], fidelity: Fidelity | None) -> "Reading":
        """Returns the reading with what only the runs have."""
        if fidelity is None:
            return replace(self, field=field)
        categories = {**self.categories, fidelity.column: fidelity.levels}
        return replace(self, field=field, level=fidelity.column, categories=categories)

    def columns(self, table: Table, names: Sequence[str]) -> pd.DataFrame:
        """Returns the named columns as numbers, with NaN for an empty cell."""
        if self.records is not None and RECORD in names and self.series in names:
            frame = self.columns(table, [name for name in names if name != RECORD])
            return frame.assign(**{RECORD: self.record_numbers(table, frame)})[list(names)]
        require_units(table, names, self.units)
        absent = {name: value for name, value in self.held.items() if name in names and not table.has(name)}
        frame = table.numbers(
            [n for n in names if n != self.series and n not in self.categories and n not in absent]
        )
        for name in names:
            if name in absent:
                frame[name] = absent[name]
            elif name in self.categories:
                frame[name] = self._numbered(table, name)
            elif name == self.series:
                frame[name] = self._times(table, name)
        return frame[list(names)]

    def logged(self, table: Table, sites: pd.DataFrame) -> pd.DataFrame:
        """Returns a table's `sites`, with any of its groups and its signals."""
        assert self.records is not None
        names, known = self.records.names, self.records.measured
        rows = (
            sites.join(self.columns(table, names))
            if known.empty or any(map(table.has, names))
            else sites.copy()
        )
        rows[self.series] = rows[self.series].replace(self.steady or np.inf, np.inf)
        for level in (name for name in self.records.keys if name not in sites and table.has(name)):
            rows[level] = group_names(table, level, list(known.get(level, pd.Series()).unique()))
        return rows

    def record_numbers(self, table: Table, sites: pd.DataFrame) -> pd.Series:
        """Returns the number of each row's record: by its signals, or else by its group and settings."""
        assert self.records is not None
        rows = self.logged(table, sites)
        has_signals = self.records.names[0] in rows
        return (self.records.numbered if has_signals else self.records.measured_as)(table.label, rows)

    def complete(self, table: Table, names: Sequence[str]) -> pd.DataFrame:
        """Reads as `columns` does, from a table in which no cell may be empty."""
        try:
            frame = self.columns(table, names)
        except InputError as fault:
            if all(table.has(name) or name in (*self.held, RECORD) for name in names):
                raise
            raise InputError(f"{fault} It needs a column for each of {', '.join(names)}.") from None
        for name in names:
            if len(empty := frame.index[frame[name].isna()]):
                raise InputError(
                    f'{table.label}, row {empty[0]}: "{name}" is empty. Fill it in or drop the row.'
                )
        self.require_domains(table.label, frame)
        return frame

    def some(self, table: Table, names: Sequence[str]) -> pd.DataFrame:
        """Reads as `complete` does those of the `names` that the table has.

        If it lacks any, it may have no other column, since that may be one of them misspelt.
        """
        present = list(filter(table.has, names))
        others = [each for each in table.columns if each not in map(table.header_of, present)]
        if others and not all(name in (*present, *self.held, RECORD) for name in names):
            raise InputError(
                f'{table.label} has "{others[0]}", which is not a setting. {suggestion(others[0], names)}'
            )
        return self.complete(table, present).reset_index(drop=True)

    def measured(self, table: Table, outputs: Sequence[str]) -> pd.DataFrame:
        """Returns the outputs, and a `censoring_column` for each that has a censored cell."""
        require_units(table, outputs, self.units)
        frame = table.numbers([name for name in outputs if not table.has(name)])
        for name in outputs:
            frame[name], sides = table.censored(name)
            if table.has(column := censoring_column(name)):
                sides = sides.where(sides != 0, np.sign(table.numbers([column])[column].fillna(0.0)))
            if sides[frame[name].notna()].any():
                frame[column] = sides.where(frame[name].notna(), 0.0)
            if (counts := self.counts.get(name)) is not None:
                if column in frame:
                    row = frame.index[frame[column] != 0][0]
                    raise InputError(
                        f'{table.label}, row {row}: "{name}" is a count, and cannot be censored.'
                    )
                frame[trials_column(name)] = trials = counts.trials_in(table)
                frame[name] = counts.checked(table.label, frame[name], trials)
        return frame

    def require_domains(self, label: str, frame: pd.DataFrame) -> None:
        for name, warp in self.warps.items():
            values = (
                frame[name].replace(np.inf, np.nan).dropna() if name in frame else pd.Series([], dtype=float)
            )
            if len(bad := values[~np.isfinite(warped(values.to_numpy(), WARPS[warp].forward))].sort_index()):
                raise InputError(
                    f'{label}, row {bad.index[0]}: "{name}" is {bad.iloc[0]:g}, but on its {warp} scale it '
                    "must be "
                    f"{WARPS[warp].domain}. Correct it, or use another scale. A reading below a detection "
                    "limit can "
                    'be written as in "<0.1".'
                )

    def named(self, frame: Any) -> Any:
        """Returns a frame or a dict as the user knows it, with its categories by name. None stays None."""
        if frame is None:
            return None
        for name in (name for name in self.counts if trials_column(name) in frame):
            frame = frame.assign(**{name: (frame[name] * frame[trials_column(name)]).round()})
            frame = frame.drop(columns=trials_column(name))
        if self.steady is not None and self.series in frame and np.any(frame[self.series] == self.steady):
            frame = frame.copy()
            frame[self.series] = np.where(frame[self.series] == self.steady, np.inf, frame[self.series])
        if not (present := [name for name in self.categories if name in frame]):
            return frame
        frame = frame.copy()
        for name in present:
            frame[name] = np.array(self.categories[name], dtype=object)[
                np.asarray(frame[name]).round().astype(int)
            ]
        return frame

    def _times(self, table: Table, name: str) -> pd.Series:
        """Reads a column of times.

        A date that has lost its format is a spreadsheet's count of days. Beside true dates, that shows.
        """
        days, are_dates = days_in(table, name)
        if len(endless := days.index[days == np.inf]):
            if self.steady is None:
                raise InputError(
                    f'{table.label}, row {endless[0]}: "{name}" is inf, the steady state, which only a Curve '
                    "that is called directly can give. Make that an output of its own, or give a late time."
                )
            return days.replace(np.inf, self.steady)
        if self.span is None or are_dates == self.dated or days.isna().all():
            return days
        moved = days + (_SPREADSHEET_DAYS if are_dates else -_SPREADSHEET_DAYS)
        low, high = self.span
        here, there = (max(low - each.median(), each.median() - high, 0) for each in (days, moved))
        return moved if there < here / 2 else days

    def _kind_of(self, name: str) -> str:
        return "levels in the costs of Fidelity" if name == self.level else "categories"

    def _numbered(self, table: Table, name: str) -> pd.Series:
        known = [each if isinstance(each, str) else f"{each:.15g}" for each in self.categories[name]]
        texts = labels_in(table, name, known)
        places = {"": np.nan} | {label_key(each): k for k, each in enumerate(known)}
        numbers = {}
        for row, given in texts.drop_duplicates().items():
            text = given if isinstance(self.categories[name][0], str) else _as_number(given)
            if text not in known and label_key(text) not in places:
                raise InputError(
                    f'{table.label}, row {row}: "{name}" is "{text}", which is not one of its '
                    f"{self._kind_of(name)}. {suggestion(text, known)}"
                )
            numbers[given] = known.index(text) if text in known else places[label_key(text)]
        return texts.map(numbers).astype(float)


def _as_number(text: str) -> str:
    """Spells a number in one way, so that "2.0" is "2"."""
    try:
        return f"{float(text):.15g}"
    except ValueError:
        return text


def days_in(table: Table, name: str) -> tuple[pd.Series, bool]:
    """Returns a column of times as numbers, and whether they were dates."""
    times = table.times(name, endless=True)
    if pd.api.types.is_numeric_dtype(times):
        return times, False
    return (times - pd.Timestamp(0, tz=times.dt.tz)) / pd.Timedelta(days=1), True


def span_of_dates(tables: Sequence[Table], name: str | None) -> tuple[float, float] | None:
    """Returns the first and last date, over the tables in which that column holds dates, if any do."""
    found = [days_in(table, name) for table in tables if name is not None and table.has(name)]
    dated = [days for days, are_dates in found if are_dates]
    return (min(each.min() for each in dated), max(each.max() for each in dated)) if dated else None


def group_names(table: Table, group: str, known: Sequence[str] = ()) -> pd.Series:
    """Returns each row's group under one spelling, which is the `known` one if there is one. "3.0" is "3"."""
    if table.is_clean:
        return table.texts(group)
    labels = labels_in(table, group, known, is_planned=True)
    labels = labels.map({text: re.sub(r"^(\d+)\.0$", r"\1", text) for text in labels.unique()})
    spellings = spellings_of(list(labels)) | spellings_of(known)
    return labels.map({text: text if text in known else spellings[label_key(text)] for text in set(labels)})
