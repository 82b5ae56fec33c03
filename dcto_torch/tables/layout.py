"""Finds the header among a file's first rows, below any titles and above any units."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from dcto_torch.errors import InputError
from dcto_torch.tables.cells import Kind, is_blank, kind
from dcto_torch.tables.table import EmptyTable, name_key
from dcto_torch.tables.units import is_units_row

# Room for a long preamble, as a logger writes, and for enough data below it to tell the columns of values.
_HEAD_ROWS = 300
# Each of these cells is classified once for every separator that is tried, so a wide table gives fewer rows.
_HEAD_CELLS = 50_000


class Row(NamedTuple):
    number: int
    cells: Sequence[object]


@dataclass(frozen=True)
class Layout:
    """Says where a table lies among the `head`, its file's first rows that are not empty."""

    head: list[Row]
    header_at: int
    body_at: int
    value_columns: frozenset[int]

    @property
    def header(self) -> Row:
        return self.head[self.header_at]

    @property
    def body(self) -> list[Row]:
        return self.head[self.body_at :]

    @property
    def named(self) -> list[int]:
        return [place for place, cell in enumerate(self.header.cells) if not is_blank(cell)]

    @property
    def filled(self) -> set[int]:
        """Returns the places of the named columns, and of row names, which pandas and R give no header."""
        rows = (self.header, *self.body[:1])
        return {place for row in rows for place, cell in enumerate(row.cells) if not is_blank(cell)}

    @property
    def units(self) -> dict[int, str]:
        """Returns by place the cells of any row of units under the header."""
        return {
            place: str(cell).strip()
            for row in reversed(self.head[self.header_at + 1 : self.body_at])
            if is_units_row([cell for place, cell in enumerate(row.cells) if place in self.value_columns])
            for place, cell in enumerate(row.cells)
            if kind(cell) is not Kind.MISSING
        }


def take_head(rows: Iterator[Row]) -> list[Row]:
    """Consumes enough of `rows` to find the header in."""
    head, cells = [], 0
    for row in rows:
        head.append(row)
        cells += len(row.cells)
        if len(head) >= _HEAD_ROWS or (cells > _HEAD_CELLS and len(head) >= 20):
            break
    return head


def find_layout(head: list[Row], label: str) -> Layout:
    """Finds the header: the row that puts the most names above columns of values."""
    if not head:
        raise EmptyTable(f"{label} is empty. It needs a row of column names, then rows of numbers.")
    kinds = [[kind(cell) for cell in row.cells] for row in head]
    last_values = _value_columns(inside := _without_settings(head, kinds))
    value_columns = frozenset(last_values)
    if not value_columns:
        # The reader of a column will name the first cell that is not a number.
        widths = [sum(each is not Kind.MISSING for each in row) for row in kinds]
        at = widths.index(max(widths))
        return Layout(head, at, at + 1, value_columns)

    def is_name(at: int, place: int, cell: object) -> bool:
        is_label = str(cell).strip(" :").lower() in {"unit", "units"}
        return kinds[at][place] is Kind.TEXT and last_values.get(place, -1) > at and not is_label

    scores = [sum(is_name(at, *each) for each in enumerate(row.cells)) for at, row in enumerate(head)]
    best = max(scores)
    if best == 0:
        raise InputError(f"{label} has no header. Put a row of column names above the numbers.")
    first, last = scores.index(best), len(head) - 1
    data_at = next((at for at in range(first + 1, last) if _is_data(inside[at], value_columns)), last)
    candidates = [first] + [
        at
        for at in range(first + 1, data_at)
        if scores[at] == best and not (scores[at - 1] == best and is_units_row(head[at].cells))
    ]
    header_at = _choose_header(head, candidates, data_at, label)
    body_at = header_at + 1
    while body_at < len(head) and _continues_header(head[body_at], value_columns):
        body_at += 1
    _refuse_table_above(head, kinds, header_at, label)
    return Layout(head, header_at, body_at, value_columns)


def is_word(cell: object) -> bool:
    """True for text that is no number with a slip in it, nor the mark of an unwritten number."""
    return kind(cell) is Kind.TEXT and bool(re.match(r"[\s\[<*(_]*[^\W\d]", str(cell)))


def _without_settings(head: list[Row], kinds: list[list[Kind]]) -> list[list[Kind]]:
    """Blanks the rows that are settings and not data.

    Where a table has rows of numbers alone, a row beyond them that starts with a word is a setting.
    """
    bare = [at for at, row in enumerate(kinds) if row.count(Kind.VALUE) > 1 and Kind.TEXT not in row]
    return [
        [] if len(bare) > 1 and not bare[0] < at < bare[-1] and is_word(head[at].cells[0]) else row
        for at, row in enumerate(kinds)
    ]


def _value_columns(kinds: list[list[Kind]]) -> dict[int, int]:
    """Finds each column that is mostly values from its first value down, and its last value's row."""
    last: dict[int, int] = {}
    balance: dict[int, int] = {}
    for at, row in enumerate(kinds):
        for place, each in enumerate(row):
            if each is Kind.VALUE:
                last[place] = at
                balance[place] = max(balance.get(place, 0), 0) + 1
            elif each is Kind.TEXT and place in balance:
                balance[place] -= 1
    return {place: at for place, at in last.items() if balance[place] >= 0}


def _is_data(kinds: list[Kind], value_columns: frozenset[int]) -> bool:
    present = {each for place, each in enumerate(kinds) if place in value_columns}
    return Kind.VALUE in present and Kind.TEXT not in present


def _continues_header(row: Row, value_columns: frozenset[int]) -> bool:
    """True if a row under the names gives units or descriptions, or is a ruled line."""
    # A marker, such as "End Comments". One plain word, such as "failed", may stand for a row.
    (place, first), *others = ((at, cell) for at, cell in enumerate(row.cells) if not is_blank(cell))
    if not others and len(value_columns) > 1 and is_word(first) and not str(first).islower():
        return place in value_columns or len(row.cells) == 1 or is_units_row([first])
    # Other columns do not count: a specimen may well be called "A" or "m".
    cells = [cell for place, cell in enumerate(row.cells) if place in value_columns]
    texts = [cell.strip() for cell in cells if isinstance(cell, str) and kind(cell) is Kind.TEXT]
    if texts and len(texts) == len(cells):
        is_rule = not "".join(texts).strip("-=_:+")
        distinct = len(set(texts)) == len(texts) > 1
        if is_rule or (distinct and all(" " in text and text[0].isalpha() for text in texts)):
            return True
    return is_units_row(cells)


def _places(row: Row) -> dict[str, int]:
    return {name_key(str(cell)): place for place, cell in enumerate(row.cells) if not is_blank(cell)}


def _choose_header(head: list[Row], candidates: list[int], data_at: int, label: str) -> int:
    def header_score(at: int) -> tuple[int, ...]:
        names = [name_key(str(cell)) for cell in head[at].cells if not is_blank(cell)]
        return (
            len(set(names)) > 1 or len(names) == 1,
            len(head[at].cells) == len(head[data_at].cells),
            not names[0].endswith(":"),
            not any(name[:1].isdigit() and kind(name) is Kind.TEXT for name in names),
            # Titles and descriptions are wordier than names.
            sum(name.count(" ") for name in names) < len(names),
            at,
        )

    chosen = max(candidates, key=header_score)
    places = _places(head[chosen])
    for at in candidates:
        other = _places(head[at])
        moved = [name for name in places if other.get(name, places[name]) != places[name]]
        if moved and len(head[at].cells) == len(head[chosen].cells):
            rows = sorted([head[at].number, head[chosen].number])
            raise InputError(
                f"{label}: rows {rows[0]} and {rows[1]} could both be the header, and they put "
                f'"{moved[0]}" in different columns. Delete one of the two rows.'
            )
    return chosen


def _refuse_table_above(head: list[Row], kinds: list[list[Kind]], header_at: int, label: str) -> None:
    for at in range(1, header_at):
        # Such as "Range,0,10". A table that has names down its side has more rows like it.
        is_setting = is_word(head[at].cells[0]) and not kinds[at - 1] == kinds[at] == kinds[at + 1]
        if kinds[at].count(Kind.VALUE) >= max(2, 2 * kinds[at].count(Kind.TEXT)) and not is_setting:
            raise InputError(
                f"{label}: row {head[header_at].number} looks like the header, but row {head[at].number} "
                "above it holds data. Keep one table to a file, or choose a sheet's table by its cells, "
                'such as cells="A1:D99".'
            )
