"""Text files: their encoding, their separator and their rows."""

import codecs
import csv
import io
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
_LONGEST_LINE = 64 * limits.MAX_COLUMNS
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DECLARED = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)


def read_text(data: bytes, label: str) -> Table:
    encoding = _encoding(data)
    breaks = max(data.count(b"\n"), data.count(b"\r"))
    limits.require_within(f"rows in {label}", breaks - 1, limits.MAX_ROWS)
    declared = _DECLARED.fullmatch(next(_lines(data, encoding, label), ""))

    options: list[tuple[str, Layout, Iterator[Row]]] = []
    refusals: list[tuple[str, list[Row], InputError]] = []
    for delimiter in declared[1] if declared else _DELIMITERS:
        rows = _rows(_lines(data, encoding, label), delimiter, label)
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


def _encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[0:2000:2].count(0), data[1:2000:2].count(0)
    if max(even, odd) > len(data[:2000]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        for _ in codecs.iterdecode((data[at : at + 2**20] for at in range(0, len(data), 2**20)), "utf-8"):
            pass
    except UnicodeDecodeError:
        return "utf-8" if data.startswith(codecs.BOM_UTF8) else "cp1252"
    return "utf-8"


def _lines(data: bytes, encoding: str, label: str) -> Iterator[str]:
    # A byte that cannot be decoded does no harm in a remark, and is never read as a digit.
    stream = io.TextIOWrapper(io.BytesIO(data), encoding, errors="replace")
    for number, line in enumerate(iter(lambda: stream.readline(_LONGEST_LINE + 1), "")):
        if number == 0 and "\x00" in line:
            raise InputError(f"{label} is not a text table or an xlsx workbook. Save it as CSV or xlsx.")
        if len(line) > _LONGEST_LINE:
            raise InputError(
                f"{label} has a line of more than {_LONGEST_LINE:,} characters, which is the limit. "
                "Write a series in long format, with a row for each time."
            )
        yield line.lstrip("\ufeff\x1a").replace(JOINT, "\ufffd")


def _rows(lines: Iterable[str], delimiter: str, label: str) -> Iterator[Row]:
    """The rows that are not empty, each under the number of the line on which it starts."""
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
    """Whether a line that begins inside a quoted cell is a row of data, of the `width` of the row above."""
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
    """How many digits lie in cells that are values, in the last of these rows."""
    cells = (str(cell) for row in rows[-30:] for cell in row.cells if kind(cell) is Kind.VALUE)
    return sum(character.isdigit() for cell in cells for character in cell)


def _oddness(delimiter: str, layout: Layout) -> int:
    if len(layout.header.cells) == 1:
        return 2 if all(len(row.cells) == 1 for row in layout.body) else 4
    if all(fits(layout, row.cells, delimiter) or is_remark(row.cells) for row in layout.body):
        return 0
    return 3 if delimiter == " " else 1
