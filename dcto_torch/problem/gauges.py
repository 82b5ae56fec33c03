"""Measurements of a field: each lies within the mesh, and a scalar beside it counts once."""

from collections.abc import Sequence

import pandas as pd
import torch

from dcto_torch.errors import InputError
from dcto_torch.problem.data import list_rows
from dcto_torch.problem.field_runs import FieldRuns
from dcto_torch.problem.mesh import Mesh
from dcto_torch.problem.reading import Reading

GAUGE = "gauge"
"""What `by=` takes for the place of a measurement in the field, unless a column has that name."""


def placed(
    rows: pd.DataFrame, label: str, reading: Reading, fields: FieldRuns | None, tests: Sequence[str]
) -> pd.DataFrame:
    """Returns the measurements with a place for each. Rows that are alike in the `tests` are of one test."""
    field, rows = list(reading.field), rows.copy()
    scalars = [] if fields is None else list(fields.scalars)
    others = [] if fields is None else [name for name in fields.outputs if name not in scalars]
    is_placed = rows[field].notna().all(axis=1)
    if fields is None:
        return rows.fillna(rows[field].median())
    if len(lost := rows.index[~is_placed & rows[others].notna().any(axis=1)]):
        raise InputError(
            f"{label}, {list_rows(lost)}: {', '.join(field)} is empty. Say where it was measured."
        )
    space = fields.space
    first = space.nodes(torch.zeros(1, dtype=torch.long, device="cpu"))[0].tolist()
    rows = rows.fillna(dict(zip(field, first, strict=True)))
    if len(out := rows[outside(space, rows[field])].sort_index()):
        where = ", ".join(f"{name} = {out[name].iloc[0]:g}" for name in field)
        raise InputError(
            f"{label}, {list_rows(out.index)}: the gauge at {where} is outside the mesh of the runs"
            f"{', as are others' * (len(out[field].drop_duplicates()) > 1)}. Check its coordinates and their "
            "units, or leave it out."
        )
    for name in scalars:
        # In long format it is written beside every gauge of its test.
        copies = rows.groupby([*tests, name, *field]).cumcount()
        rows.loc[rows[[*tests, name]].assign(_copy=copies).duplicated(), name] = float("nan")
    return rows[rows[list(fields.outputs)].notna().any(axis=1)]


def outside(space: Mesh, points: pd.DataFrame) -> pd.Series:
    return pd.Series(space.outside(torch.tensor(points.to_numpy(float), device="cpu")).numpy(), points.index)
