"""Signals: logged columns that drive the simulator along a record.

A record is the rows of one group at one setting of the controls. Each different one has a number, which is a
control that the user never names. So a site says which signals drive the simulator there.
"""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from dcto_torch.errors import InputError

RECORD = "signal record"
# A control that changes along fewer rising times than this may do so by chance.
_FEWEST_ALONG = 8


@dataclass(frozen=True, eq=False)
class Record:
    """The `signals` by name, at rising `times`."""

    times: np.ndarray
    signals: Mapping[str, np.ndarray]

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(np.stack([self.times, *self.signals.values()]).tobytes()).hexdigest()[:16]

    def table(self, series: str) -> pd.DataFrame:
        return pd.DataFrame({series: self.times, **self.signals})


@dataclass(frozen=True, eq=False)
class Records:
    """Every record that is `known`: those measured, and then those of predictions.

    The `keys` are the columns that tell a table's records apart. `measured` holds all the rows of the
    measurements, with their signals and the numbers of their records, once those have been read.
    """

    series: str
    names: tuple[str, ...]
    keys: tuple[str, ...]
    known: list[Record] = field(default_factory=list)
    measured: pd.DataFrame = field(default_factory=pd.DataFrame)

    def numbered(self, label: str, rows: pd.DataFrame) -> pd.Series:
        """Returns the number of each row's record, and learns those that are new."""
        for name in rows.columns.intersection([self.series, *self.names, *self.keys]):
            if len(empty := rows.index[rows[name].isna() | (rows[name] == "")]):
                raise InputError(
                    f'{label}, row {empty.min()}: "{name}" is empty. A record that drives the '
                    "simulator can have no gap. Fill it in, with 0 for a signal that was off, or drop "
                    "the row."
                )
        numbers, keys = pd.Series(0.0, rows.index), [name for name in self.keys if name in rows]
        for _, own in rows.groupby(keys) if keys else [((), rows)]:
            record = self._record(label, own)
            if record.digest not in (digests := [each.digest for each in self.known]):
                self.known.append(record)
            numbers[own.index] = [*digests, record.digest].index(record.digest)
        return numbers

    def measured_as(self, label: str, rows: pd.DataFrame) -> pd.Series:
        """Returns the number of the measured record that each row names, in a table with no signals."""
        measured = self.measured
        keys = [name for name in self.keys if name in rows] if measured[RECORD].nunique() > 1 else []
        choices = (
            measured[[*keys, RECORD]]
            .drop_duplicates()
            .assign(_all=0)
            .drop_duplicates([*keys, "_all"], keep=False)
        )
        numbers = rows[keys].assign(_all=0).merge(choices, "left")[RECORD].set_axis(rows.index)
        spans = np.array([each.times[[0, -1]] for each in self.known])[numbers.fillna(0).astype(int)]
        if len(lost := rows.index[numbers.isna() | ~rows[self.series].between(*spans.T)]):
            raise InputError(
                f"{label}, row {lost.min()} is not within one measured record, so its signals are not known. "
                f"Give a whole record, with a column for each of {', '.join(self.names)}."
            )
        return numbers

    def _record(self, label: str, rows: pd.DataFrame) -> Record:
        logged = rows[[self.series, *self.names]].drop_duplicates().sort_values(self.series, kind="stable")
        if len(twice := logged.index[logged[self.series].duplicated()]):
            raise InputError(
                f'{label}, row {twice.min()}: the signals have other values at the same "{self.series}" in '
                "another row. If the table holds several records, name the column that tells them apart in "
                "group=."
            )
        times, *signals = logged.to_numpy(float).T.copy()
        return Record(times, dict(zip(self.names, signals, strict=True)))


def refuse_changing_controls(label: str, rows: pd.DataFrame, series: str, controls: Sequence[str]) -> None:
    """Refuses a control that changes while the time rises, since a `Curve` takes it as constant."""
    rows = rows.sort_index()
    stretches = rows.groupby((rows[series].diff() <= 0).cumsum())
    is_long = stretches[series].transform("size") >= _FEWEST_ALONG
    for name in controls:
        if (is_long & (stretches[name].transform("nunique") > 1)).mean() > 0.5:
            raise InputError(
                f'In {label}, "{name}" changes along the series, but a Curve holds a control at one value '
                f'from start to end. If it drives the simulator, give signals=["{name}"] in its place. If '
                "each row is a separate test, give signals=[]."
            )
