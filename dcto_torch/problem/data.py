"""Runs and measurements as clean frames.

Rows are put in one fixed order, so that the order in a file cannot change a result. The index keeps the
row numbers that the user sees.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from dcto_torch import limits
from dcto_torch.errors import InputError
from dcto_torch.findings import Finding
from dcto_torch.problem.counts import trials_column
from dcto_torch.problem.fidelity import Fidelity
from dcto_torch.problem.field_runs import FieldRuns, field_runs
from dcto_torch.problem.reading import Reading, censoring_column, group_names
from dcto_torch.problem.replicates import replicate_numbers, replicates_differ, seed_column
from dcto_torch.problem.scaling import warped
from dcto_torch.problem.series_runs import on_common_times
from dcto_torch.problem.warps import WARPS
from dcto_torch.tables import Table

# Two runs fix a line, and leave nothing to judge it by.
_FEWEST_RUNS = 3


class CleanRuns(NamedTuple):
    """The `rows` of the runs. Of large `fields` they hold only some nodes."""

    rows: pd.DataFrame
    fields: FieldRuns | None
    findings: list[Finding]


def clean_runs(
    table: Table,
    inputs: Sequence[str],
    outputs: Sequence[str],
    reading: Reading,
    measured: pd.DataFrame | None,
    stochastic: bool | None,
    fidelity: Fidelity | None,
) -> CleanRuns:
    """Returns the runs that gave any output, each once. A series must be right where it was `measured`.

    The runs of a simulator that is `stochastic`, or by default whose replicates differ, have a `seed_column`.
    """
    inputs, axes = (
        [*inputs, *filter(None, [reading.level])],
        [*filter(None, [reading.series]), *reading.field],
    )
    settings, fields = [name for name in inputs if name not in axes], None
    if not set(settings) - {reading.level}:
        raise InputError(
            f'The only input is "{", ".join(axes)}", so nothing tells one run from another. Name the inputs '
            f"that the runs differ in, or leave {'field' if reading.field else 'series'} out."
        )
    if reading.field:
        fields, lost = field_runs(table, settings, outputs, reading, measured, stochastic, fidelity)
        runs = fields.frame(fields.sampled)
        runs = runs[list(dict.fromkeys([*inputs, *outputs, *runs]))]
        findings = _dropped(
            table, pd.Index(lost), "run failed, or lacks a part of the field that the others have"
        )
    else:
        runs, findings = _plain_runs(table, inputs, outputs, reading, measured, stochastic)
    runs = _ordered(runs.drop_duplicates())
    for name in outputs:
        if (count := len(runs.dropna(subset=name).drop_duplicates(settings))) < _FEWEST_RUNS:
            raise InputError(
                f'{table.label} has {count} complete runs of "{name}" at different settings, and an emulator '
                f"needs at least {_FEWEST_RUNS}. Aim for ten for each input."
            )
    count = len(runs.drop_duplicates(settings))
    limits.require_within("runs", count if axes else len(runs), limits.MAX_RUNS)
    return CleanRuns(runs, fields, findings)


def _plain_runs(
    table: Table,
    inputs: Sequence[str],
    outputs: Sequence[str],
    reading: Reading,
    measured: pd.DataFrame | None,
    stochastic: bool | None,
) -> tuple[pd.DataFrame, list[Finding]]:
    """Reads runs that give numbers, or series."""
    frame, series = reading.columns(table, [*inputs, *outputs]), reading.series
    settings = apart = [name for name in inputs if name != series]
    if stochastic is not False:
        numbers = replicate_numbers(table, frame, inputs)
        if stochastic or replicates_differ(frame, numbers, settings, inputs, outputs):
            apart = [*settings, seed_column([*inputs, *outputs])]
            frame[apart[-1]] = numbers
    if series is None:
        reading.require_domains(table.label, frame)
        usable = frame[list(inputs)].notna().all(axis=1) & frame[list(outputs)].notna().any(axis=1)
        return frame[usable], _dropped(table, frame.index[~usable], "run failed or lacks an input")
    needed = [name for name in outputs if measured is None or measured[name].notna().any()]
    times = None if measured is None else measured[series].to_numpy()
    frame = _without_start(frame, outputs, reading, times)
    reading.require_domains(table.label, frame)
    runs, lost = on_common_times(frame, apart, series, outputs, needed, times, reading.warps)
    reason = "run failed, or lacks too much of its series for the rest to be filled in"
    return runs, _dropped(table, lost, reason)


def clean_measurements(
    table: Table,
    inputs: Sequence[str],
    outputs: Sequence[str],
    extra: Sequence[str],
    reading: Reading,
    levels: Sequence[str] = (),
) -> tuple[pd.DataFrame, list[Finding]]:
    """Returns the rows with all their inputs and at least one output.

    An output that was never measured is NaN.
    """
    limits.require_within("measurements", len(table), limits.MAX_MEASUREMENTS)
    # With no output at all, asking for every one gets the reader's message about the missing column.
    present = [name for name in outputs if table.has(name)] or list(outputs)
    frame = reading.columns(table, [*inputs, *extra]).join(reading.measured(table, present))
    flags = [name for name in map(censoring_column, outputs) if name in frame]
    flags += map(trials_column, reading.counts)
    frame = frame.reindex(columns=[*inputs, *outputs, *extra, *flags])
    reading.require_domains(table.label, frame)
    is_placed = frame[list(reading.field)].notna().any(axis=1) | (not reading.field)
    # A scalar beside a field needs no place in it.
    usable = frame[list(inputs)].notna().all(axis=1) | (
        ~is_placed & frame[[name for name in inputs if name not in reading.field]].notna().all(axis=1)
    )
    usable &= frame[present].notna().any(axis=1)
    for group in levels:
        frame[group] = group_names(table, group)
        if len(nameless := frame.index[usable & (frame[group] == "")]):
            raise InputError(
                f'{table.label}, {list_rows(nameless)}: "{group}" is empty. Say in every row which one was '
                "measured."
            )
    if not usable.any():
        raise InputError(f"{table.label} has no row with all of its inputs and a measured output.")
    # A row of a record may hold only signals.
    lost = frame.index[~usable & (reading.records is None)]
    findings = _dropped(table, lost, "measurement lacks an input or every output")
    if absent := [name for name in outputs if frame.loc[usable, name].isna().all()]:
        message = (
            f"{table.label} has no values of {', '.join(absent)}, so nothing checks the simulator there. "
            "If they were measured, check the column names."
        )
        findings.append(Finding("not-measured", message))
    return _ordered(frame[usable]), findings


def list_rows(rows: Sequence[int] | pd.Index, most: int = 12) -> str:
    """Returns "row 3", or "rows 3, 7 to 9", shortened when there are many stretches."""
    numbers = np.sort(np.asarray(rows))
    stretches = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    words = [", ".join(map(str, s)) if len(s) < 4 else f"{s[0]} to {s[-1]}" for s in stretches[:most]]
    rest = sum(len(s) for s in stretches[most:])
    return f"row{'s' * (len(numbers) > 1)} {', '.join(words)}" + (f" and {rest:,} more" if rest else "")


def _without_start(
    frame: pd.DataFrame, outputs: Sequence[str], reading: Reading, measured: np.ndarray | None
) -> pd.DataFrame:
    """Leaves out a curve's starting zero, before any measurement, since a logarithm cannot take it."""
    times = frame[str(reading.series)]
    if measured is None or measured.min() <= times.min():
        return frame
    for name in (name for name in outputs if name in reading.warps):
        first = frame.loc[times == times.min(), name].dropna().to_numpy()
        if not np.isfinite(warped(first, WARPS[reading.warps[name]].forward)).all():
            return frame[times != times.min()]
    return frame


def _ordered(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.sort_values(list(frame.columns), kind="stable")


def _dropped(table: Table, rows: pd.Index, reason: str) -> list[Finding]:
    if not len(rows):
        return []
    message = (
        f"{table.label}, {list_rows(rows)}: left out, because the {reason}. The answer rests on the other "
        "rows. If the gaps gather in one region, the model knows little there: fill them in."
    )
    return [Finding("rows-dropped", message)]
