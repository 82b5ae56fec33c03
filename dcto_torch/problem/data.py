"""Runs and measurements as clean frames.

Rows are put in one fixed order, so that the order in a file cannot change a result. The index keeps the
row numbers that the user sees.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dcto_torch import limits
from dcto_torch.errors import InputError
from dcto_torch.findings import Finding
from dcto_torch.tables import Table

_FEWEST_RUNS = 3


def read_columns(table: Table, names: Sequence[str], series: str | None = None) -> pd.DataFrame:
    """The named columns as numbers. Dates in the `series` column become days since 1970."""
    frame = table.numbers([name for name in names if name != series])
    if series is not None and series in names:
        times = table.times(series)
        if not pd.api.types.is_numeric_dtype(times):
            times = (times - pd.Timestamp(0, tz=times.dt.tz)) / pd.Timedelta(days=1)
        frame[series] = times
    return frame[list(names)]


def complete_columns(table: Table, names: Sequence[str], series: str | None = None) -> pd.DataFrame:
    """As `read_columns`, for a table in which no cell may be empty."""
    try:
        frame = read_columns(table, names, series)
    except InputError as fault:
        if all(map(table.has, names)):
            raise
        raise InputError(f"{fault} It needs a column for each of {', '.join(names)}.") from None
    for name in names:
        if len(empty := frame.index[frame[name].isna()]):
            raise InputError(f'{table.label}, row {empty[0]}: "{name}" is empty. Fill it in or drop the row.')
    return frame


def clean_runs(
    table: Table, inputs: Sequence[str], outputs: Sequence[str], series: str | None
) -> tuple[pd.DataFrame, list[Finding]]:
    """The finished runs, each once."""
    frame = read_columns(table, [*inputs, *outputs], series)
    settings = [name for name in inputs if name != series]
    if series is None:
        usable = frame.notna().all(axis=1)
    elif not settings:
        raise InputError(
            f'The only input is "{series}", so nothing tells one run from another. Name the '
            "inputs that the runs differ in, or leave series out."
        )
    else:
        # A time that no run reports, such as a warm-up day, is not a failure of any run.
        reported = frame[list(outputs)].notna().all(axis=1).groupby(frame[series]).transform("any")
        frame = frame[reported.ne(False)]
        usable = _whole_series(frame, settings, series)
    runs = _ordered(frame[usable].drop_duplicates())
    count = len(runs.drop_duplicates(settings))
    if count < _FEWEST_RUNS:
        raise InputError(
            f"{table.label} has {count} complete runs at different settings, and an emulator needs at least "
            f"{_FEWEST_RUNS}. Aim for ten for each input."
        )
    limits.require_within("runs", len(runs) if series is None else count, limits.MAX_RUNS)
    return runs, _dropped(table, frame.index[~usable], "run failed or has an empty cell")


def clean_measurements(
    table: Table, inputs: Sequence[str], outputs: Sequence[str], extra: Sequence[str], series: str | None
) -> tuple[pd.DataFrame, list[Finding]]:
    """The rows with all their inputs and at least one output. An output that was never measured is NaN."""
    limits.require_within("measurements", len(table), limits.MAX_MEASUREMENTS)
    # With no output at all, asking for every one gets the reader's message about the missing column.
    present = [name for name in outputs if table.has(name)] or list(outputs)
    frame = read_columns(table, [*inputs, *present, *extra], series)
    frame = frame.reindex(columns=[*inputs, *outputs, *extra])
    usable = frame[list(inputs)].notna().all(axis=1) & frame[present].notna().any(axis=1)
    if not usable.any():
        raise InputError(f"{table.label} has no row with all of its inputs and a measured output.")
    findings = _dropped(table, frame.index[~usable], "measurement lacks an input or every output")
    if absent := [name for name in outputs if frame.loc[usable, name].isna().all()]:
        message = (
            f"{table.label} has no values of {', '.join(absent)}, so nothing checks the simulator there. "
            "If they were measured, check the column names."
        )
        findings.append(Finding("not-measured", message))
    return _ordered(frame[usable]), findings


def list_rows(rows: Sequence[int] | pd.Index, most: int = 12) -> str:
    """ "row 3", or "rows 3, 7 to 9", shortened when there are many stretches."""
    numbers = np.sort(np.asarray(rows))
    stretches = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    words = [", ".join(map(str, s)) if len(s) < 4 else f"{s[0]} to {s[-1]}" for s in stretches[:most]]
    rest = sum(len(s) for s in stretches[most:])
    return f"row{'s' * (len(numbers) > 1)} {', '.join(words)}" + (f" and {rest:,} more" if rest else "")


def _whole_series(frame: pd.DataFrame, settings: Sequence[str], series: str) -> pd.Series:
    """Which rows belong to a run that has a value at every time."""
    times = frame[series].where(frame.notna().all(axis=1))
    counts = times.groupby([frame[name] for name in settings]).transform("nunique")
    return counts.eq(times.nunique()) & times.notna()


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
