"""Builds a table from the rows of a file or a sheet."""

import re
from array import array
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

import numpy as np

from dcto_torch.errors import InputError
from dcto_torch.tables.cells import DAY_AND_TIME, Kind, is_blank, kind
from dcto_torch.tables.column import Column, pack
from dcto_torch.tables.layout import Layout, Row, is_word
from dcto_torch.tables.numbers import Notation
from dcto_torch.tables.table import Table, name_key, require_size
from dcto_torch.tables.writing import unescaped

# Few enough that rows are packed and freed before the garbage collector starts to walk over them.
_BLOCK_ROWS = 200
# A row of totals lies among the last few, and a block of settings below a table may be long.
_LAST_ROWS, _MOST_BELOW = 8, 100
_STATISTIC = re.compile(
    r"(grand |sub)?totals?|sum|summe|mean|average|avg|median|mittelwert|moyenne|std\.? ?(dev)?|st\.?dev|"
    r"standard deviation",
    re.IGNORECASE,
)


def build_table(layout: Layout, rest: Iterator[Row], label: str, delimiter: str | None) -> Table:
    """Builds the table that starts as `layout` says and goes on with `rest`. A sheet has no `delimiter`."""
    named = layout.named
    columns: list[Column] = [[] for _ in named]
    numbers = array("q")
    rows = _data_rows(layout, chain(layout.body, rest), label, delimiter)
    while block := list(islice(rows, _BLOCK_ROWS)):
        numbers.extend(row.number for row in block)
        require_size(label, len(numbers), len(named))
        by_place = list(zip(*(row.cells for row in block), strict=True))
        for column, place in zip(columns, named, strict=True):
            column.append(pack(by_place[place]))

    names = [unescaped(str(layout.header.cells[place]).strip().removeprefix("# ")) for place in named]
    notation = Notation.of((cell for row in layout.body for cell in row.cells), delimiter)
    stated = layout.units
    units = {name: stated[place] for name, place in zip(names, named, strict=True) if place in stated}
    return Table(label, names, columns, np.array(numbers, dtype=np.int64), notation, _hints(layout), units)


def fits(layout: Layout, cells: Sequence[object], delimiter: str | None) -> bool:
    """True if each of these cells can be trusted to lie under its own name."""
    width = len(layout.header.cells)
    if delimiter is None or len(cells) == width:
        return True
    if delimiter == " ":
        return False
    if len(cells) > width:
        return all(map(is_blank, cells[layout.named[-1] + 1 :]))
    # EnergyPlus ends a row early where its last columns have no value yet.
    is_short = any(place >= len(cells) and place in layout.value_columns for place in layout.named)
    return not is_short or bool(DAY_AND_TIME.fullmatch(str(cells[0])))


def is_remark(cells: Sequence[object]) -> bool:
    """True if a row is words alone, such as a comment or a line under the table."""
    kinds = [kind(cell) for cell in cells]
    return Kind.VALUE not in kinds and Kind.TEXT in kinds


def _data_rows(layout: Layout, rows: Iterable[Row], label: str, delimiter: str | None) -> Iterator[Row]:
    header = layout.header.cells
    width = len(header)
    for row in _without_footer(layout, rows, label):
        cells = row.cells
        # Files that were joined end to end repeat their header.
        if cells == header:
            continue
        if isinstance(cells[0], str) and cells[0].startswith("# ") and is_remark(cells):
            continue
        if len(cells) != width:
            if not fits(layout, cells, delimiter):
                raise _ragged(layout, row, label, delimiter)
            row = Row(row.number, [*cells[:width], *[""] * (width - len(cells))])
        yield row


def _without_footer(layout: Layout, rows: Iterable[Row], label: str) -> Iterator[Row]:
    held: list[Row] = []
    for row in rows:
        held.append(row)
        if len(held) > _MOST_BELOW:
            yield held.pop(0)
    held = held[: _end_of_table(layout, held)]
    while len(held) > 1 and len(layout.named) > 1 and _is_footnote(held[-1], held[-2], layout):
        held.pop()
    # A table whose first row is a "mean" may have more of them.
    if layout.body and _statistic(layout.body[0]) is None:
        for row in held[-_LAST_ROWS:]:
            if word := _statistic(row):
                raise InputError(
                    f'{label}, row {row.number}: "{word}" looks like a summary of the rows above, '
                    "not one more of them. Delete the row, or change that word if it is data."
                )
    yield from held


def _end_of_table(layout: Layout, rows: list[Row]) -> int:
    """Finds where any settings below a table begin: at a row set apart, if only words start the rest."""
    end = len(rows)
    for at in range(len(rows) - 1, 0, -1) if len(layout.named) > 1 else ():
        cells = rows[at].cells
        place, first = next((place, str(cell)) for place, cell in enumerate(cells) if not is_blank(cell))
        if not is_word(first) or _is_labelled_data(layout, cells, place):
            break
        is_apart = rows[at].number > rows[at - 1].number + 1 or len(cells) != len(rows[at - 1].cells)
        is_marker = first.strip()[0] in "[<*" and is_remark(cells)
        if is_marker or place not in layout.filled or (is_apart and place in layout.value_columns):
            end = at
    return end


def _is_labelled_data(layout: Layout, cells: Sequence[object], place: int) -> bool:
    """True if a row that starts with a word at `place` is one of the table's, under a name of its own."""
    if is_remark(cells) or not fits(layout, cells, ","):
        return False
    # Where the word is in no column of names, a row with one value looks just like a setting.
    values = sum(kind(cells[at]) is Kind.VALUE for at in layout.named if at < len(cells))
    return values > 1 or place in layout.filled - layout.value_columns


def _statistic(row: Row) -> str | None:
    word = next((str(cell).strip(" :") for cell in row.cells if not is_blank(cell)), "")
    return word if _STATISTIC.fullmatch(word) and not is_remark(row.cells) else None


def _is_footnote(row: Row, above: Row, layout: Layout) -> bool:
    filled = [str(cell).strip() for cell in row.cells if not is_blank(cell)]
    if not is_remark(row.cells) or re.match(r"[-+.,]?\d", filled[0]):
        return False
    if len(filled) > 1:
        return len(filled) == len(row.cells) != len(layout.header.cells)
    # One word right under the data, such as "failed", may stand for a row.
    return not filled[0].isalpha() or row.number > above.number + 1


def _ragged(layout: Layout, row: Row, label: str, delimiter: str | None) -> InputError:
    width = len(layout.header.cells)
    if delimiter == " ":
        advice = "With spaces between columns, write NA for an empty cell, and quote text that has spaces."
    elif len(row.cells) < width:
        advice = "Add a separator for each empty cell, so that it is clear which are missing."
    elif delimiter == ",":
        advice = "Name every column. If numbers hold commas, separate the columns with semicolons."
    else:
        advice = "Name every column, and quote text that holds the separator."
    return InputError(
        f"{label}, row {row.number} has {len(row.cells)} cells, but the header in row "
        f"{layout.header.number} has {width}. {advice}"
    )


def _hints(layout: Layout) -> dict[str, str]:
    advice = "Keep one row of names, and put any units below it in brackets, such as [kg]."
    taken = f"row {layout.header.number} was taken as the header"
    rows = layout.head[: layout.body_at]
    texts = ((row, cell) for row in rows for cell in row.cells if isinstance(cell, str))
    return {name_key(cell): f"Row {row.number} has that name, but {taken}. {advice}" for row, cell in texts}
