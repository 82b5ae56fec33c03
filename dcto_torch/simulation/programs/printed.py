"""Outputs that a program gives in one of the plain forms: bare numbers, a JSON object or a table."""

import json
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from dcto_torch.errors import InputError
from dcto_torch.simulation.programs.failure import Unreadable
from dcto_torch.simulation.programs.numbers import mended, number_of
from dcto_torch.tables.encoding import decoded
from dcto_torch.tables.text import read_text


def parse_printed(printed: bytes, outputs: Sequence[str] | None, series: str | None) -> Any:
    """Reads the outputs from what a program printed.

    With no `outputs` named, it is all that was printed, and a longer table's first column is its time.
    """
    text = decoded(printed).strip()
    if not text:
        raise Unreadable("printed nothing")
    if text.endswith("}"):
        given = json_object(text, "printed")
        return given if outputs is None else _named(given, outputs, series)
    if (values := bare_numbers(text, "printed")) is None:
        return _from_table(mended(text), outputs, series)
    if outputs is None:
        return values
    if len(outputs) == 1:
        return {outputs[0]: values}
    if len(values) != len(outputs):
        raise Unreadable(f"printed {len(values)} numbers for {len(outputs)} outputs")
    return _named(dict(zip(outputs, values, strict=True)), outputs, series)


def json_object(text: str, verb: str) -> dict[str, Any]:
    """Reads a JSON object from all of the `text`, or else from its last line."""
    last_line = text.strip().rpartition("\n")[2].strip()
    for candidate in (text, last_line):
        with suppress(ValueError, RecursionError):
            if isinstance(found := json.loads(candidate), dict):
                return found
    raise Unreadable(f'{verb} "{last_line[:80]}", which is not a JSON object')


def bare_numbers(text: str, verb: str) -> np.ndarray | None:
    """Reads text that holds only numbers. Returns None if several lines hold something else."""
    # Commas do not separate here: "0,5" from a program under a German locale is not two outputs.
    if None in (values := list(map(number_of, mended(text).split()))):
        if len(text.splitlines()) > 1:
            return None
        raise Unreadable(f'{verb} "{text[:80]}", not numbers with spaces between them')
    if "\n" in text and len(values) != len(text.splitlines()):
        raise Unreadable(f"{verb} rows of several numbers, with no row of names above them")
    return np.array(values)


def timed(values: Any, times: Any, name: str) -> pd.Series:
    index = pd.Index(times, name=name)
    if pd.api.types.is_string_dtype(index):
        index = pd.to_datetime(index, format="ISO8601")
    return pd.Series(values, index=index, dtype=float)


def _from_table(printed: str, outputs: Sequence[str] | None, series: str | None) -> dict[str, Any]:
    try:
        table = read_text(printed, "what it printed")
        if outputs is None:
            is_timed = len(table) > 1 and len(table.columns) > 1
            outputs, series = (table.columns[1:], table.columns[0]) if is_timed else (table.columns, None)
        columns: dict[str, Any] = dict(table.numbers(outputs).items())
        if series is not None:
            columns[series] = table.times(series)
    except InputError as fault:
        problem = "printed several lines that are neither numbers alone nor a table of the outputs"
        raise Unreadable(f"{problem}: {fault}") from None
    return _named({name: column.to_numpy() for name, column in columns.items()}, outputs, series)


def _named(given: dict[str, Any], outputs: Sequence[str], series: str | None) -> dict[str, Any]:
    for name in [*outputs, *filter(None, [series])]:
        if name not in given:
            raise Unreadable(f'printed no "{name}"')
    if series is None:
        return {name: given[name] for name in outputs}
    return {name: timed(given[name], given[series], series) for name in outputs}
