"""Sheets of xlsx workbooks."""

import io
import os
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import repeat
from typing import Any

from dcto_torch import limits
from dcto_torch.errors import InputError, suggestion
from dcto_torch.tables.cells import Kind, Uncomputed, is_blank, kind
from dcto_torch.tables.grid import build_table
from dcto_torch.tables.layout import Row, find_layout, take_head
from dcto_torch.tables.table import Table, name_key

_RANGE = re.compile(r"([A-Z]{1,3})?([1-9]\d{0,6})?:([A-Z]{1,3})?([1-9]\d{0,6})?")
_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell [^>]*?ref="([A-Z]{1,3})(\d{1,7}):[A-Z]{1,3}(\d{1,7})"')
# Strict Open XML differs, in all that is read here, only by the names of its vocabularies.
_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(\w+)/")
_NEVER_COMPUTED = re.compile(rb'fullCalcOnLoad="(1|true)"')


@dataclass(frozen=True)
class Sheet:
    """A table in an xlsx workbook.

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
        # openpyxl warns of styles and extensions that it drops, none of which hold values.
        with warnings.catch_warnings(action="ignore"):
            book = _Workbook(data, label)
            name = book.choose(source.sheet, role, bounds)
            if source.sheet is not None or len(book.names) > 1:
                label = f'{label}, sheet "{name}"'
            rows = book.rows(name, bounds)
            return build_table(find_layout(take_head(rows), label), rows, label, None)
    except (InputError, MemoryError):
        raise
    except Exception as error:
        # A damaged workbook fails in zipfile, zlib, the XML parser or openpyxl, each in its own way.
        raise InputError(
            f"{label} cannot be read as an xlsx workbook ({error}). Save it again as xlsx or CSV."
        ) from error


def _bounds(cells: str | None, label: str) -> dict[str, int]:
    from openpyxl.utils import column_index_from_string

    if cells is None:
        return {}
    if match := _RANGE.fullmatch(re.sub(r"[$\s]", "", str(cells)).upper()):
        found = zip(("min_col", "min_row", "max_col", "max_row"), match.groups(), strict=True)
        bounds = {key: int(at) if at.isdigit() else column_index_from_string(at) for key, at in found if at}
        pairs = [(bounds.get(f"min_{axis}", 1), bounds.get(f"max_{axis}")) for axis in ("col", "row")]
        if bounds and all(last is None or first <= last for first, last in pairs):
            return bounds
    raise InputError(f'{label}: "{cells}" is not a range of cells. Write it as "F3:I40", or "F:I".')


class _Workbook:
    def __init__(self, data: bytes, label: str) -> None:
        # Loaded here because most tables are text, and it takes as long to load as they do to read.
        from openpyxl import load_workbook

        self.label = label
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            # zipfile never unpacks more than a member declares.
            size = sum(member.file_size for member in archive.infolist())
            limits.require_within(f"bytes in {label} when unpacked", size, limits.MAX_UNPACKED_BYTES)
            data = _transitional(archive) if _holds(archive, "_rels/.rels", _STRICT) else data
            has_formulas = _holds(archive, "xl/worksheets/", _FORMULA)
            # Programs that write formulas without computing them store 0 and ask for this.
            self.zero_is_placeholder = _holds(archive, "xl/workbook.xml", _NEVER_COMPUTED)
        self._data = data
        self.values = load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
        self.formulas = (
            load_workbook(io.BytesIO(data), read_only=True, keep_links=False) if has_formulas else None
        )
        self.names: list[str] = [sheet.title for sheet in self.values.worksheets]

    def choose(self, sheet: str | None, role: str, bounds: dict[str, int]) -> str:
        if sheet is not None:
            for name in self.names:
                if name_key(name) == name_key(str(sheet)):
                    return name
            raise InputError(f'{self.label} has no sheet "{sheet}". {suggestion(str(sheet), self.names)}')
        visible = [name for name in self.names if self.values[name].sheet_state == "visible"] or self.names
        if len(visible) == 1:
            return visible[0]
        tables = [name for name in visible if self._holds_numbers(name, bounds)] or visible[:1]
        tables = [name for name in tables if name_key(name) == name_key(role)] or tables
        if len(tables) > 1:
            listed = ", ".join(f'"{name}"' for name in tables)
            raise InputError(
                f"{self.label} has numbers on several sheets: {listed}. Say which holds the {role}: "
                f'Sheet(path, sheet="{tables[0]}") in Python, sheet = "{tables[0]}" in a study file, or the '
                "command's option for a sheet, which --help lists."
            )
        return tables[0]

    def _holds_numbers(self, name: str, bounds: dict[str, int]) -> bool:
        head = take_head(self.rows(name, bounds))
        try:
            return bool(head) and bool(find_layout(head, self.label).value_columns)
        except InputError:
            # More than a stray date or version number on a sheet of notes.
            return sum(isinstance(cell, int | float) for row in head for cell in row.cells) > 3

    def rows(self, name: str, bounds: dict[str, int]) -> Iterator[Row]:
        stored = _cells(self.values[name], bounds)
        written = repeat(()) if self.formulas is None else _cells(self.formulas[name], bounds)
        count, merged = 0, _MergedDown(self._merges(name), bounds.get("min_col", 1))
        for number, (row, sources) in enumerate(zip(stored, written, strict=False), bounds.get("min_row", 1)):
            count += max(len(row), 1)
            limits.require_within(f"cells in {self.label}", count, limits.MAX_SHEET_CELLS)
            cells = [cell.value for cell in row]
            for place, source in enumerate(sources):
                if source.data_type == "f" and self._is_uncomputed(row[place]):
                    cells[place] = Uncomputed(getattr(source.value, "text", source.value))
            if not all(map(is_blank, cells)):
                yield Row(number, merged.filled(number, cells))

    def _merges(self, name: str) -> Iterator[tuple[int, int, int]]:
        """The column, first row and last row of each. openpyxl leaves them out when it only reads."""
        from openpyxl.reader.workbook import WorkbookParser
        from openpyxl.utils import column_index_from_string

        with zipfile.ZipFile(io.BytesIO(self._data)) as archive:
            if "xl/workbook.xml" not in archive.namelist():
                return
            parser = WorkbookParser(archive, "xl/workbook.xml", keep_links=False)
            parser.parse()
            member = next(link.target for sheet, link in parser.find_sheets() if sheet.name == name)
            for piece in _pieces(archive, member):
                for column, first, last in _MERGED.findall(piece):
                    yield column_index_from_string(column.decode()), int(first), int(last)

    def _is_uncomputed(self, cell: Any) -> bool:
        # A formula that gave empty text has the type "str".
        return cell.data_type == "n" and (
            cell.value is None or (cell.value == 0 and self.zero_is_placeholder)
        )


class _MergedDown:
    """A cell that is merged down a column belongs to each row of data that it spans."""

    def __init__(self, merges: Iterable[tuple[int, int, int]], first_column: int) -> None:
        self._starts: dict[int, list[tuple[int, int]]] = {}
        self._open: dict[int, tuple[int, object]] = {}
        for column, first, last in merges:
            if last > first and column >= first_column:
                self._starts.setdefault(first, []).append((column - first_column, last))

    def filled(self, number: int, cells: list[object]) -> list[object]:
        self._open = {place: each for place, each in self._open.items() if each[0] >= number}
        # A name that is merged over two rows of a header stays one name.
        if (self._open or number in self._starts) and Kind.VALUE in map(kind, cells):
            for place, (_, value) in self._open.items():
                cells += [None] * (place + 1 - len(cells))
                cells[place] = value
            starts = self._starts.get(number, [])
            self._open |= {place: (last, cells[place]) for place, last in starts if place < len(cells)}
        return cells


def _transitional(strict: zipfile.ZipFile) -> bytes:
    with zipfile.ZipFile(made := io.BytesIO(), "w") as archive:
        for name in strict.namelist():
            archive.writestr(
                name, _STRICT.sub(rb"http://schemas.openxmlformats.org/\1/2006/", strict.read(name))
            )
    return made.getvalue()


def _cells(sheet: Any, bounds: dict[str, int]) -> Iterator[tuple[Any, ...]]:
    # Some programs declare a smaller size than they fill, which would cut the table short.
    sheet.reset_dimensions()
    return sheet.iter_rows(**bounds)


def _holds(archive: zipfile.ZipFile, prefix: str, pattern: re.Pattern[bytes]) -> bool:
    names = [name for name in archive.namelist() if name.startswith(prefix)]
    return any(pattern.search(piece) for name in names for piece in _pieces(archive, name))


def _pieces(archive: zipfile.ZipFile, name: str) -> Iterator[bytes]:
    """They overlap, so that no tag is cut in both."""
    with archive.open(name) as member:
        tail = b""
        while chunk := member.read(2**20):
            yield tail + chunk
            tail = chunk[-80:]
