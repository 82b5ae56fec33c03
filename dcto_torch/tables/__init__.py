"""Tables as people keep them: one reader for the API and the command line, and one writer."""

from dcto_torch.tables.reading import TableLike, read_table
from dcto_torch.tables.table import EmptyTable, Table
from dcto_torch.tables.workbook import Sheet
from dcto_torch.tables.writing import write_csv

__all__ = ["EmptyTable", "Sheet", "Table", "TableLike", "read_table", "write_csv"]
