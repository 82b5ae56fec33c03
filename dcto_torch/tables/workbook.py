"""Reads a sheet of a workbook (xlsx, xls or ods) with calamine."""

import io
import os
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any
from xml.etree import ElementTree

from python_calamine import (
    CalamineWorkbook,
    MergedCellsNotSupported,
    SheetTypeEnum,
    SheetVisibleEnum,
)

from dcto_torch import limits
from dcto_torch.errors import InputError, suggestion
from dcto_torch.tables.cells import Kind, Uncomputed, is_blank, kind
from dcto_torch.tables.grid import build_table
from dcto_torch.tables.layout import Row, find_layout, take_head
from dcto_torch.tables.table import Table, name_key

ZIP, OLD_WORKBOOK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_RANGE = re.compile(r"([A-Z]{0,3})([1-9]\d{0,6})?:([A-Z]{0,3})([1-9]\d{0,6})?")


@dataclass(frozen=True)
class Sheet:
    """Names a table in a workbook: xlsx, xls or ods.

    Args:
        path: the workbook.
        sheet: the name on its tab. It can be left out if only one sheet holds a table.
        cells: a range that includes the header, such as "F3:I40", or "F:I" for whole columns.

    Examples:
        >>> runs = dt.Sheet("lab.xlsx", "Beam", cells="A1:C41")  # as in Problem(runs=runs)
    """

    path: str | os.PathLike[str]
    sheet: str | None = None
    cells: str | None = None


def read_workbook(data: bytes, source: Sheet, label: str, role: str) -> Table:
    bounds = _bounds(source.cells, label)
    try:
        book = _Workbook(data, label, *bounds)
        name = book.choose(source.sheet, role)
        if source.sheet is not None or len(book.sheets) > 1:
            label = f'{label}, sheet "{name}"'
        rows = book.rows(name)
        return build_table(find_layout(take_head(rows), label), rows, label, None)
    except (InputError, MemoryError):
        raise
    except Exception as error:
        # A damaged workbook fails in zipfile, zlib, the XML parser or calamine, each in its own way.
        raise InputError(
            f"{label} cannot be read as an xlsx, xls or ods workbook ({error}). Save it anew, unprotected."
        ) from error


def _bounds(cells: str | None, label: str) -> tuple[range, slice]:
    """Returns the numbers of the rows, from 1, and the places of the columns, from 0."""
    match = _RANGE.fullmatch(":" if cells is None else re.sub(r"[$\s]", "", str(cells)).upper())
    if match and (cells is None or any(match.groups())):
        rows = range(int(match[2] or 1), int(match[4] or limits.MAX_ROWS) + 1)
        columns = slice(_column_number(match[1] or "A") - 1, _column_number(match[3] or "ZZZ"))
        if rows and columns.start < columns.stop:
            return rows, columns
    raise InputError(f'{label}: "{cells}" is not a range of cells. Write it as "F3:I40", or "F:I".')


def _column_number(letters: str) -> int:
    return sum((ord(letter) - ord("@")) * 26**power for power, letter in enumerate(reversed(letters)))


class _Workbook:
    def __init__(self, data: bytes, label: str, rows: range, columns: slice) -> None:
        self._label, self._rows, self._columns = label, rows, columns
        self._archive = zipfile.ZipFile(io.BytesIO(data)) if data.startswith(ZIP) else None
        size = sum(member.file_size for member in self._archive.infolist()) if self._archive else 0
        limits.require_within(f"bytes in {label} when unpacked", size, limits.MAX_UNPACKED_BYTES)
        self._book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        self.sheets = [each for each in self._book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]

    def choose(self, sheet: str | None, role: str) -> str:
        names = [each.name for each in self.sheets]
        if sheet is not None:
            for name in (name for name in names if name_key(name) == name_key(str(sheet))):
                return name
            raise InputError(f'{self._label} has no sheet "{sheet}". {suggestion(str(sheet), names)}')
        visible = [each.name for each in self.sheets if each.visible == SheetVisibleEnum.Visible] or names
        tables = [name for name in visible if len(visible) > 1 and self._holds_numbers(name)] or visible[:1]
        tables = [name for name in tables if name_key(name) == name_key(role)] or tables
        if len(tables) > 1:
            listed = ", ".join(f'"{name}"' for name in tables)
            raise InputError(
                f"{self._label} has numbers on several sheets: {listed}. Say which holds the {role}: "
                f'Sheet(path, sheet="{tables[0]}") in Python, sheet = "{tables[0]}" in a study file, or the '
                "command's option for a sheet, which --help lists."
            )
        return tables[0]

    def _holds_numbers(self, name: str) -> bool:
        head = take_head(self.rows(name))
        try:
            return bool(head) and bool(find_layout(head, self._label).value_columns)
        except InputError:
            # More than a stray date or version number on a sheet of notes.
            return sum(isinstance(cell, int | float) for row in head for cell in row.cells) > 3

    def rows(self, name: str) -> Iterator[Row]:
        try:
            sheet = self._book.get_sheet_by_name(name, load_merged_cells=True)
            merged = sheet.merged_cell_ranges
        except MergedCellsNotSupported:
            # As for ods.
            sheet, merged = self._book.get_sheet_by_name(name, load_merged_cells=False), []
        last_row, last_column = sheet.end or (0, 0)
        size = (last_row + 1) * (last_column + 1)
        limits.require_within(f"cells in {self._label}", size, limits.MAX_SHEET_CELLS)
        grid: list[list[Any]] = sheet.to_python(skip_empty_area=False)
        for row, place, cell in _cells_without_value(self._archive, name) if self._archive else ():
            grid += [[""] * (last_column + 1) for _ in range(row + 1 - len(grid))]
            grid[row] += [""] * (place + 1 - len(grid[row]))
            grid[row][place] = cell
        for (first, place), (last, _) in merged:
            # A cell that is merged down a column belongs to each row of data. A name in a header stays one.
            spanned = [cells for cells in grid[first : last + 1] if place < len(cells)]
            for cells in spanned if spanned and Kind.VALUE in map(kind, spanned[0]) else ():
                cells[place] = spanned[0][place] if Kind.VALUE in map(kind, cells) else cells[place]
        for number, cells in enumerate(grid, 1):
            if number in self._rows and not all(map(is_blank, cells[self._columns])):
                yield Row(number, cells[self._columns])


def _cells_without_value(archive: zipfile.ZipFile, name: str) -> Iterator[tuple[int, int, str]]:
    """Yields the errors and uncomputed formulas of an xlsx sheet, which calamine gives as empty or 0."""
    if "xl/workbook.xml" not in archive.namelist():
        return
    book = ElementTree.XML(archive.read("xl/workbook.xml"))
    links = ElementTree.XML(archive.read("xl/_rels/workbook.xml.rels"))
    sheet = next(each for each in book.iterfind(".//{*}sheet") if each.get("name") == name)
    link = next(value for key, value in sheet.items() if key.endswith("}id"))
    target = next(each.attrib["Target"] for each in links if each.get("Id") == link)
    # Programs that write formulas without computing them store 0, and ask for this.
    is_stale = any(each.get("fullCalcOnLoad") in ("1", "true") for each in book)
    for _, element in ElementTree.iterparse(archive.open(f"xl/{target.removeprefix('/xl/')}")):
        if element.tag.endswith("}row"):
            for cell in element:
                value, formula, form = cell.findtext("{*}v"), cell.findtext("{*}f"), cell.get("t", "n")
                is_open = formula is not None and form == "n" and (not value or (value == "0" and is_stale))
                if (is_open or form == "e") and (at := re.fullmatch(r"(\D+)(\d+)", cell.get("r", ""))):
                    shown = Uncomputed(f"={formula}") if is_open else value or "#N/A"
                    yield int(at[2]) - 1, _column_number(at[1]) - 1, shown
            element.clear()
