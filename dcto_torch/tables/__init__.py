"""Reads tables as people keep them, for the API and the command line alike, and writes them."""

from dcto_torch.tables.reading import TableLike, read_table
from dcto_torch.tables.table import EmptyTable, Table
from dcto_torch.tables.workbook import Sheet
from dcto_torch.tables.writing import write_csv

__all__ = ["EmptyTable", "Sheet", "Table", "TableLike", "read_table", "write_csv"]
