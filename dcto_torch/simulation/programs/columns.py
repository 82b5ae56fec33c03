"""Finds a table in a printout, among its other lines and over its pages."""

import re
from itertools import pairwise

import numpy as np

from dcto_torch.errors import InputError
from dcto_torch.simulation.programs.numbers import plain
from dcto_torch.tables import Table
from dcto_torch.tables.cells import DAY_AND_TIME, Kind, is_missing, kind, readings
from dcto_torch.tables.column import pack
from dcto_torch.tables.layout import is_word
from dcto_torch.tables.numbers import Notation
from dcto_torch.tables.text import read_text

_RULE = re.compile(r"[\s+|]*[-=_]{3}[-=_+|\s]*")
# Nearly every line of a long table is such a row, and needs no closer look.
_PLAIN_ROW = re.compile(r"\s*(?:[+-]?\d++\.?\d*+(?:[eE][+-]?\d+)?(?:, *| +|\t|$))+", re.ASCII)
# From a header to its first row, past any units.
_MOST_BETWEEN = 5


def numbered_table(text: str, label: str, wanted: int, first_block: bool) -> Table:
    """Reads the rows of numbers, with the columns named "1", "2" and so on. A spoilt row is refused."""
    lines = [line for line in _lines(text) if line.strip() and not line.lstrip().startswith("#")]
    cells = list(map(_cells, lines))
    is_bare = [
        bool(_PLAIN_ROW.fullmatch(line)) or (any(map(_is_number, row)) and Kind.TEXT not in map(kind, row))
        for line, row in zip(lines, cells, strict=True)
    ]
    if True not in is_bare:
        raise InputError(f"{label} has no row of numbers alone")
    first, last = is_bare.index(True), len(lines) - is_bare[::-1].index(True)
    # The line straight under the last row may be one that went wrong, as "3 diverged" is.
    width, end = len(cells[first]), last + ("\n".join(lines[last - 1 : last + 1]) in text)
    while first and _is_spoilt(cells[first - 1], width, is_inside=False):
        first -= 1
    # A row in which every field overflows is all stars, and as long as the others.
    stars = "*" * len(lines[is_bare.index(True)])
    rows: list[list[str]] = []
    for at, row in enumerate(cells[first:], first):
        is_ragged = is_bare[at] and len(row) != width and not DAY_AND_TIME.fullmatch(row[0])
        is_starred = stars in (row[0], lines[max(at - 1, 0)])
        if is_ragged or is_starred or (not is_bare[at] and _is_spoilt(row, width, at < end)):
            raise InputError(f'the line "{lines[at].strip()[:80]}" in {label} is no row of {width} numbers')
        if is_bare[at]:
            rows.append(row)
        elif first_block or at >= last:
            break
    if max(map(len, rows)) < wanted:
        raise InputError(f"{label} has no rows of {wanted} numbers or more")
    if wanted == 1 and all(re.fullmatch(r"\s*[+-]?\d+,\d+\s*", line) for line in lines[first:last]):
        raise InputError(f'"{lines[first].strip()}" in {label} could be one number or two')
    columns = [pack([row[place] if place < len(row) else "" for row in rows]) for place in range(wanted)]
    names, notation = list(map(str, range(1, wanted + 1))), Notation.of(c for row in rows[:300] for c in row)
    return Table(label, names, [[column] for column in columns], np.arange(1, len(rows) + 1), notation)


def named_table(text: str, label: str, name: str, first_block: bool) -> Table:
    """Reads the table whose header has `name`. It goes on past empty lines, up to another header."""
    lines, named = _lines(text), re.compile(rf"(?<![\w-]){re.escape(name)}(?![\w-])", re.IGNORECASE)
    naming = (at for at, line in enumerate(lines) if named.search(line))
    names = [at for at in naming if not _is_row(lines[at]) and "=" not in lines[at]]
    near = (row for at in names for row in range(at, len(lines))[:_MOST_BETWEEN])
    first = next((row for row in near if _is_row(lines[row])), 0)
    if not first:
        return read_text("\n".join(lines[1:]), label)
    header = max(at for at in names if at < first)
    end = next((at for at in range(first, len(lines)) if not lines[at].strip()), len(lines))
    kept, is_ours, has_names = lines[header:end], True, is_word(_cells(lines[first])[0])
    if _is_number(_cells(lines[first])[0]) and _is_row(kept[-1]) and is_word(_cells(kept[-1])[0]):
        raise InputError(f'"{kept[-1].strip()[:80]}" in {label} may be no row. Give the column by its number')
    for line, below in pairwise([] if first_block else [*lines[end:], ""]):
        if not _is_row(line):
            cells = _cells(line)
            is_header = _is_row(below) and (len(cells) == len(_cells(below)) or cells[0] in _cells(kept[0]))
            is_ours = line == lines[header] or (is_ours and not is_header)
        elif is_ours and (has_names or not is_word(_cells(line)[0])):
            kept.append(line)
    return read_text("\n".join(kept), label)


def _is_row(line: str) -> bool:
    if _PLAIN_ROW.fullmatch(line):
        return True
    cells = _cells(line)
    return 2 * sum(map(is_word, cells)) <= len(cells) and bool(re.match(r"\s*(?=[^#\s]).*?[\d*]", line))


def _lines(text: str) -> list[str]:
    """Returns the lines without rules, the header of a further page, and the brackets around vectors."""
    if re.search(r"\([-+.\deE]+(?: [-+.\deE]+){2,}\)", text) and not re.search(r"\d[,;] *[-\d]", text):
        text = re.sub(r"(?<![^\s(])\(+([^()\n]* [^()\n]*)\)+", r"\1", text).replace("\t", " ")
    lines, header = list[str](), None
    for page in text.split("\f"):
        more = [line for line in page.strip("\n").split("\n") if not _RULE.fullmatch(line)] or [""]
        lines += more[1:] if more[0] == header else ["", *more]
        header = next((line for line in reversed(more) if not _is_row(line)), header)
    return lines


def _cells(line: str) -> list[str]:
    """Splits a line into cells. A comma is a decimal mark if something else parts them."""
    line = line.strip()
    is_listed = "," in line and (DAY_AND_TIME.match(line) or not re.search(r"[;\s]", line))
    cells = line.split(",") if is_listed else re.split(r" *[;|] *|,?[ \t]*\t *|\s+,\s*|,\s+|\s+", line)
    cells = cells[:-1] if len(cells) > 1 and not cells[-1] else cells
    return cells if _PLAIN_ROW.fullmatch(line) else [plain(cell.strip('"')) for cell in cells]


def _is_number(cell: str) -> bool:
    return cell == "nan" or bool(readings(cell))


def _is_spoilt(row: list[str], width: int, is_inside: bool) -> bool:
    """Says whether a line was meant as a row, but holds stars, numbers run together or a word."""
    odd = [cell for cell in row if kind(cell) is Kind.TEXT]
    is_numeric = any(map(_is_number, row)) or re.search(r"\d", "".join(odd))
    if not odd or (len(row) != width and not is_numeric):
        return False
    is_placed = is_inside and len(row) == width and (_is_number(row[0]) or is_missing(row[0]))
    return is_placed or not any(map(is_word, odd))
