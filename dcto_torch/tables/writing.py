"""Writes CSV files that are safe to open in a spreadsheet."""

import os
import re
from pathlib import Path
from typing import TextIO

import pandas as pd

# A spreadsheet takes these as the start of a formula. An apostrophe before one keeps it text.
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")
_NEEDS_QUOTES = re.compile(r'[,;"|\t\r\n]')


def write_csv(frame: pd.DataFrame, destination: str | os.PathLike[str] | TextIO) -> None:
    """Writes `frame` at full precision, with its index unless that only numbers the rows."""
    if frame.index.names != [None] or not pd.api.types.is_integer_dtype(frame.index.dtype):
        frame = frame.reset_index(allow_duplicates=True)
    columns = [[_field(name), *map(_field, values)] for name, values in frame.items()]
    # An empty line would not count as a row.
    text = "".join((",".join(row) or "NaN") + "\n" for row in zip(*columns, strict=True))
    if isinstance(destination, str | os.PathLike):
        # Excel needs the byte-order mark to show anything but ASCII; other programs are better without.
        Path(destination).write_text(text, "ascii" if text.isascii() else "utf-8-sig", newline="")
    else:
        destination.write(text)


def unescaped(name: str) -> str:
    """Returns the name that `write_csv` wrote as `name`."""
    return name[1:] if name.startswith("'") and _FORMULA.match(name) else name


def _field(cell: object) -> str:
    if pd.isna(cell) is True:
        return ""
    if pd.api.types.is_number(cell):
        return str(cell)
    text = str(cell)
    if _FORMULA.match(text):
        text = f"'{text}"
    # Semicolons too: where they are the separator, one could start a new cell with a formula.
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
