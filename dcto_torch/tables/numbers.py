"""Parses a column of cells as float64, whichever decimal mark and thousands separator it has."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dcto_torch.tables.cells import BadCell, is_missing, is_number, readings, tidy, why_not_a_number
from dcto_torch.tables.column import JOINT, Block, Column, cells_of

_OTHER = {".": ",", ",": "."}
_PLAIN = {mark: re.compile(rf"[0-9eE+\- {mark}{JOINT}]*") for mark in _OTHER}
# One of these shows that its mark is not a thousands separator.
_TELLING = {
    mark: re.compile(rf"[{mark}](?!\d{{3}}(?![\deE]))|(?<!\d)0?[{mark}]|\d{{4}}[{mark}]") for mark in _OTHER
}


@dataclass(frozen=True)
class Notation:
    """Holds what a table's first rows show of how it writes numbers, for a column that leaves it open."""

    delimiter: str | None = None
    decimal_marks: frozenset[str] = frozenset()
    thousands_marks: frozenset[str] = frozenset()

    @classmethod
    def of(cls, cells: Iterable[object], delimiter: str | None = None) -> "Notation":
        decimal, thousands = set(), set()
        for cell in cells:
            if isinstance(cell, str) and len(found := readings(tidy(cell))) == 1:
                (mark,) = found
                decimal.add(mark)
                if _OTHER[mark] in cell:
                    thousands.add(_OTHER[mark])
        return cls(delimiter, frozenset(decimal), frozenset(thousands))

    def decimal_mark(self, written: str) -> str | None:
        """Returns the decimal mark for cells such as 1.234 or 1,234 with `written`; None if it is open."""
        other = _OTHER[written]
        if self.decimal_marks == {written}:
            return written
        if self.decimal_marks == {other}:
            # Without a sign that thousands are grouped, the cell may as well have been typed in by
            # someone with the other habit.
            return other if written in self.thousands_marks or written == self.delimiter else None
        if written == "." and self.delimiter == ",":
            return written
        usual = "," if self.delimiter == ";" else "."
        return written if written == usual and not self.decimal_marks else None


def parse_numbers(column: Column, notation: Notation) -> np.ndarray:
    """Returns the values of `column`, with NaN for missing cells. Raises `BadCell` rather than guess."""
    values = _parse_plain(column, notation)
    if values is None:
        values = _parse_each(column, notation)
    if (infinite := np.flatnonzero(np.isinf(values))).size:
        position = int(infinite[0])
        raise BadCell(position, values[position], "not a finite number. Empty the cell to leave it out.")
    return values


def _parse_plain(column: Column, notation: Notation) -> np.ndarray | None:
    """Parses a column of bare numbers with one decimal mark, quickly. Returns None for any other."""
    for mark in _OTHER:
        if not all(_is_plain(block, mark) for block in column):
            continue
        texts = [block for block in column if isinstance(block, str) and mark in block]
        if texts and notation.decimal_mark(mark) != mark and not any(map(_TELLING[mark].search, texts)):
            return None
        try:
            return np.concatenate([_plain_values(block) for block in column])
        except ValueError:
            return None
    return None


def _is_plain(block: Block, mark: str) -> bool:
    if isinstance(block, str):
        return bool(_PLAIN[mark].fullmatch(block))
    return isinstance(block, np.ndarray) and block.dtype.kind in "biuf"


def _plain_values(block: Block) -> np.ndarray:
    if isinstance(block, str):
        block = [cell or "nan" for cell in block.replace(",", ".").split(JOINT)]
    return np.asarray(block, dtype=np.float64)


def _parse_each(column: Column, notation: Notation) -> np.ndarray:
    values: list[float] = []
    examples: dict[str, str] = {}
    thousands = set(notation.thousands_marks)
    open_cells: list[tuple[int, str]] = []
    for position, cell in enumerate(cells_of(column)):
        value = np.nan
        if is_missing(cell):
            pass
        elif is_number(cell):
            value = _as_float(cell)
        elif not isinstance(cell, str) or not (found := readings(tidy(cell))):
            raise BadCell(position, cell, why_not_a_number(cell))
        elif len(found) == 1:
            ((mark, value),) = found.items()
            examples.setdefault(mark, cell)
            if _OTHER[mark] in examples:
                advice = "Use one decimal mark, and no thousands separator, throughout the column."
                raise BadCell(position, cell, f'but an earlier cell is "{examples[_OTHER[mark]]}". {advice}')
            if _OTHER[mark] in cell:
                thousands.add(_OTHER[mark])
        elif found["."] == found[","]:
            value = found["."]
        else:
            open_cells.append((position, tidy(cell)))
        values.append(value)

    decimals = frozenset(examples) or notation.decimal_marks
    notation = Notation(notation.delimiter, decimals, frozenset(thousands))
    for position, text in open_cells:
        if (decimal := notation.decimal_mark(written := "." if "." in text else ",")) is None:
            small, large = sorted(readings(text).values(), key=abs)
            raise BadCell(
                position,
                text,
                f"which could mean {small:g} or {large:g}. Save the column without thousands "
                f'separators; if "{written}" is the decimal mark, show a fourth decimal.',
            )
        values[position] = readings(text)[decimal]
    return np.array(values, dtype=np.float64)


def _as_float(number: object) -> float:
    try:
        return float(number)  # type: ignore[arg-type]
    except OverflowError:
        return np.inf
