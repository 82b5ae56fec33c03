"""Reads a measurements file as a campaign's record.

A row with no output is pending, unless it says "failed".
"""

import numpy as np
import pandas as pd

from dcto_torch.cli.study.file import Study
from dcto_torch.problem.labels import labels_in
from dcto_torch.tables import Table

# A reason may follow the word.
FAILED, PENDING = r"(?is)failed\b.*", r"(?is)pending\b.*"


def experiments_in(study: Study, table: Table) -> list[Table | None]:
    """Returns the rows that are measured, pending and failed, or None where there are none of a kind."""
    given, outputs = study.given, list(filter(table.has, study.given["outputs"]))
    marked = np.any([table.texts(name).str.fullmatch(FAILED) for name in outputs], axis=0)
    table = without_marks(study, table)
    gave = np.any([table.censored(name)[0].notna() for name in outputs], axis=0)
    names = [name for name in given["controls"] + given["design"] if name != study.series]
    listed = {name: each.arguments["values"] for name, each in study.choices.items()}
    cells = pd.DataFrame({n: labels_in(table, n, listed.get(n, ())) for n in filter(table.has, names)})
    # A row without its settings is a gap in the sheet, and no experiment.
    is_open = ~gave & (cells != "").all(axis=1).to_numpy() if cells.shape[1] else np.zeros_like(gave)
    if "series" in given and cells.shape[1]:
        # The rows of a series are one experiment.
        flags = pd.DataFrame({"gave": gave, "marked": marked}, cells.index)
        any_gave, marked = flags.groupby([cells[name] for name in cells]).transform("any").to_numpy().T
        is_open &= ~any_gave
    kinds = gave, is_open & ~marked, is_open & marked
    return [table.of_rows(rows) if rows.any() else None for rows in kinds]


def without_marks(study: Study, table: Table) -> Table:
    outputs = list(filter(table.has, study.given["outputs"]))
    return table.emptied(outputs, FAILED).emptied(outputs, PENDING)
