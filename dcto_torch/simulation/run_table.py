"""Runs as one table."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from dcto_torch.simulation.outcome import UNNAMED, Outcome


def run_table(inputs: pd.DataFrame, outcomes: list[Outcome], output: str | None) -> pd.DataFrame:
    """Returns a table of the inputs, any times, the outputs, and why each run failed, if it did.

    `output` names the output of a simulator that has only one.
    """
    usable = [{name: v for name, v in each.outputs.items() if np.isfinite(v).any()} for each in outcomes]
    names = list(dict.fromkeys(name for outputs in usable for name in outputs))
    expected = dict.fromkeys(name for each in outcomes if not each.failure for name in each.outputs)
    times = _times(list(map(_own_times, outcomes, usable)))
    lengths = [1] * len(outcomes) if times is None else [len(index) for index in times]

    table = inputs.loc[inputs.index.repeat(lengths)].reset_index(drop=True)
    if times is not None:
        name = next((index.name for index in times if index.name), "time")
        table[unused(name, [*table.columns, *names])] = times[0].append(times[1:])
    for name in names:
        pieces = [np.broadcast_to(each.get(name, np.nan), n) for each, n in zip(usable, lengths, strict=True)]
        label = (output or name or "y") if len(names) == 1 or name == UNNAMED else name
        table[unused(label, table.columns)] = np.concatenate(pieces)
    reasons = [outcome.failure or _omission(outcome, expected) for outcome in outcomes]
    table[unused("failure", table.columns)] = np.repeat(np.array(reasons, dtype=object), lengths)
    return table


def unused(name: str, taken: Collection[str]) -> str:
    """Returns `name`, with underscores added until no column has it."""
    return unused(f"{name}_", taken) if name in taken else name


def _omission(outcome: Outcome, expected: Collection[str]) -> str:
    missing = [name for name in expected if name not in outcome.outputs]
    return f'did not return "{missing[0]}"' if missing else ""


def _times(own: list[pd.Index | None]) -> list[pd.Index] | None:
    """Returns the times of each run's rows. A run that gave no series takes those of the first that did."""
    first = next((index for index in own if index is not None), None)
    return None if first is None else [first if index is None else index for index in own]


def _own_times(outcome: Outcome, usable: dict[str, np.ndarray]) -> pd.Index | None:
    series = [values for values in usable.values() if values.ndim]
    if not series:
        return None
    return pd.RangeIndex(len(series[0])) if outcome.times is None else outcome.times
