"""Finds the separator and the rows of a table in text."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import chain

from dcto_torch import limits
from dcto_torch.errors import InputError
from dcto_torch.tables.cells import Kind, kind
from dcto_torch.tables.column import JOINT
from dcto_torch.tables.grid import build_table, fits, is_remark
from dcto_torch.tables.layout import Layout, Row, find_layout, take_head
from dcto_torch.tables.table import Table

# In order of preference: a file with semicolons may well hold commas and spaces too.
_DELIMITERS = "\t;,| "
# No table's cells average this many characters, so such a line is not a table's.
_LONGEST_LINE = 64 * limits.MAX_COLUMNS
_DECLARED = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)


def read_text(text: str, label: str) -> Table:
    limits.require_within(f"rows in {label}", max(text.count("\n"), text.count("\r")) - 1, limits.MAX_ROWS)
    declared = _DECLARED.fullmatch(next(_lines(text, label), ""))

    options: list[tuple[str, Layout, Iterator[Row]]] = []
    refusals: list[tuple[str, list[Row], InputError]] = []
    for delimiter in declared[1] if declared else _DELIMITERS:
        rows = _rows(_lines(text, label), delimiter, label)
        if declared:
            next(rows)
        head: list[Row] = []
        try:
            head = take_head(rows)
            options.append((delimiter, find_layout(head, label), rows))
        except InputError as refusal:
            refusals.append((delimiter, head, refusal))
    if not options:
        raise max(refusals, key=lambda each: _digits(each[1]))[2]

    # A wrong separator leaves few cells that are numbers.
    digits = [_digits(layout.body) for _, layout, _ in options]
    plausible = [option for option, count in zip(options, digits, strict=True) if count >= 0.6 * max(digits)]
    delimiter, layout, rows = min(plausible, key=lambda option: _oddness(option[0], option[1]))
    for other, head, reason in refusals:
        left_unsplit = len(layout.header.cells) == 1 and other in str(layout.header.cells[0]).strip()
        if (left_unsplit and other != " ") or 0.6 * _digits(head[-len(layout.body) :]) > max(digits):
            raise reason
    # A single column shows no separator, and so nothing of how its numbers are written.
    shown = delimiter if len(layout.header.cells) > 1 else "\t"
    return build_table(layout, rows, label, shown)


def _lines(text: str, label: str) -> Iterator[str]:
    for number, line in enumerate(found[1] + "\n" for found in re.finditer(r"(?!\Z)([^\r\n]*)\r?\n?", text)):
        if number == 0 and "\x00" in line:
            raise InputError(f"{label} is not a text table or a workbook. Save it as CSV or xlsx.")
        if len(line) > _LONGEST_LINE:
            raise InputError(
                f"{label} has a line of more than {_LONGEST_LINE:,} characters, which is the limit. "
                "Write a series in long format, with a row for each time."
            )
        yield line.lstrip("\ufeff\x1a").replace(JOINT, "\ufffd")


def _rows(lines: Iterable[str], delimiter: str, label: str) -> Iterator[Row]:
    """Yields the rows that are not empty, each under the number of the line on which it starts."""
    if delimiter == " ":
        lines = map(_single_spaced, lines)
    # The extra line ends up inside a cell if a quote is never closed.
    reader = csv.reader(chain(lines, ["\n", "\x01"]), delimiter=delimiter, skipinitialspace=True)
    number, width = 1, 0
    try:
        for cells in reader:
            if reader.line_num > number and _swallows_rows(cells, delimiter, width):
                raise csv.Error
            if "".join(cells).strip(" \t\n\x01\u00a0"):
                width = len(cells)
                yield Row(number, cells)
            number = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f'{label}, row {number}: a quote (") is not closed, or a cell is too long. Correct that row.'
        ) from None


def _single_spaced(line: str) -> str:
    line = line.strip().replace("\t", " ")
    if not line.startswith("# "):
        return line
    # NumPy writes its header as a comment. The sign is not a column.
    first, _, rest = line[2:].strip().partition(" ")
    return f'"# {first.replace(chr(34), "")}" {rest}'.strip()


def _swallows_rows(cells: list[str], delimiter: str, width: int) -> bool:
    """True if a line that begins inside a quoted cell is a row of data, of the `width` of the row above."""
    if cells[-1].endswith("\x01"):
        return True
    for place, cell in enumerate(cells):
        first, *later = (line.split(delimiter) for line in cell.split("\n"))
        for count, parts in enumerate(later, 1):
            whole = parts + cells[place + 1 :] if count == len(later) else parts
            values = [kind(part) is Kind.VALUE for part in parts]
            # A note that goes on in words, where its own row began with a number, is no further row.
            is_alike = values[0] or not place or kind(cells[0]) is not Kind.VALUE
            is_data = len(parts) > 1 and 2 * sum(values) >= len(parts) and is_alike
            if is_data and min(place + len(first), len(whole)) >= width:
                return True
    return False


def _digits(rows: list[Row]) -> int:
    """Counts the digits in cells that are values, in the last of these rows."""
    cells = (str(cell) for row in rows[-30:] for cell in row.cells if kind(cell) is Kind.VALUE)
    return sum(character.isdigit() for cell in cells for character in cell)


def _oddness(delimiter: str, layout: Layout) -> int:
    if len(layout.header.cells) == 1:
        return 2 if all(len(row.cells) == 1 for row in layout.body) else 4
    if all(fits(layout, row.cells, delimiter) or is_remark(row.cells) for row in layout.body):
        return 0
    return 3 if delimiter == " " else 1
