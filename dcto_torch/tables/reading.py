"""Reads every kind of table, by one function."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd

from dcto_torch import limits
from dcto_torch.errors import InputError, suggestion
from dcto_torch.tables.encoding import decoded
from dcto_torch.tables.memory import from_columns, from_frame, from_rows
from dcto_torch.tables.table import EmptyTable, Table
from dcto_torch.tables.text import read_text
from dcto_torch.tables.workbook import OLD_WORKBOOK, ZIP, Sheet, read_workbook

TableLike: TypeAlias = (
    pd.DataFrame | Mapping[str, Any] | Sequence[Mapping[str, Any]] | str | os.PathLike[str] | Sheet | Table
)


def read_table(source: TableLike, role: str) -> Table:
    """Reads a table from any `source`.

    `role`, such as "runs", stands in messages for a table that has no file name.
    """
    if isinstance(source, Table):
        table = source
    elif isinstance(source, Sheet | str | os.PathLike):
        table = _read_file(source if isinstance(source, Sheet) else Sheet(source), role)
    elif isinstance(source, pd.DataFrame):
        table = from_frame(source, role)
    elif isinstance(source, np.ndarray) and source.dtype.names:
        table = from_columns({name: source[name] for name in source.dtype.names}, role)
    elif isinstance(source, Mapping):
        table = from_columns(source, role)
    elif isinstance(source, Sequence) and all(isinstance(row, Mapping) for row in source):
        table = from_rows(cast(Sequence[Mapping[str, Any]], source), role)
    else:
        raise InputError(
            f"{role} must be a table with named columns, not a {type(source).__name__}. Give a DataFrame, "
            "a dict of columns, a list of dicts, or the path of a CSV or xlsx file."
        )
    if len(table) == 0 or not table.columns:
        raise EmptyTable(f"{table.label} has no rows of data. It needs column names and at least one row.")
    return table


def _read_file(source: Sheet, role: str) -> Table:
    if not isinstance(source.path, str | os.PathLike):
        raise InputError(f"A Sheet takes the path of a workbook, not a {type(source.path).__name__}.")
    path = Path(os.path.expanduser(source.path))
    data = _read_bytes(path, role)
    if data.startswith((ZIP, OLD_WORKBOOK)):
        return read_workbook(data, source, path.name, role)
    if source.sheet is not None or source.cells is not None:
        raise InputError(f"{path.name} is not a workbook, so it has no sheets or cells to choose from.")
    return read_text(decoded(data), path.name)


def _read_bytes(path: Path, role: str) -> bytes:
    what = f"bytes in {path.name}"
    try:
        with path.open("rb") as file:
            limits.require_within(what, os.fstat(file.fileno()).st_size, limits.MAX_FILE_BYTES)
            # A pipe does not know its size beforehand.
            data = file.read(-1 if path.is_file() else limits.MAX_FILE_BYTES + 1)
    except FileNotFoundError:
        beside = [each.name for each in path.parent.glob("*.*") if each.suffix in {path.suffix, ".xlsx"}]
        advice = suggestion(path.name, sorted(beside)) if beside else "Check the path."
        raise InputError(f'The file of {role}, "{path}", does not exist. {advice}') from None
    except OSError as error:
        raise InputError(f'The file of {role}, "{path}", cannot be read: {error.strerror}.') from None
    limits.require_within(what, len(data), limits.MAX_FILE_BYTES)
    return data
