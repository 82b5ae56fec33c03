"""Reads tables that are already in memory: a DataFrame, a dict of columns or a list of rows."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, pairwise
from typing import Any

import numpy as np
import pandas as pd

from dcto_torch import limits
from dcto_torch.errors import InputError
from dcto_torch.tables.column import Column
from dcto_torch.tables.numbers import Notation
from dcto_torch.tables.table import Table, require_size

# In rows. Each stretch is a block to parse, which shorter ones would not repay.
_LONG_STRETCH = 1_000


def from_frame(frame: pd.DataFrame, role: str) -> Table:
    require_size(role, *frame.shape)
    index = frame.index
    columns = [
        (name, index.get_level_values(level))
        for level, name in enumerate(index.names)
        if name is not None and name not in frame.columns
    ]
    columns += frame.items()
    # Rows go by the numbers that printing the frame shows, if it shows numbers.
    numbered = index.names == [None] and pd.api.types.is_integer_dtype(index.dtype) and index.is_unique
    rows = index.to_numpy(dtype=np.int64, copy=True) if numbered else np.arange(len(frame))
    return _table(role, [(name, _array(values)) for name, values in columns], rows)


def from_columns(source: Mapping[Any, Any], role: str) -> Table:
    indexes = [values.index for values in source.values() if isinstance(values, pd.Series)]
    if any(len(index) == len(indexes[0]) and not index.equals(indexes[0]) for index in indexes):
        raise InputError(
            f"The columns of {role} are Series with different indexes, so their rows could be paired by "
            "label or by position. Put them in one DataFrame."
        )
    arrays = {name: _column(name, values, role) for name, values in source.items()}
    lengths = {name: len(values) for name, values in arrays.items() if values.ndim == 1}
    if len(set(lengths.values())) > 1:
        short, long = min(lengths, key=lengths.__getitem__), max(lengths, key=lengths.__getitem__)
        raise InputError(
            f'In {role}, "{long}" has {lengths[long]} values but "{short}" has {lengths[short]}. '
            "Give every column the same number, with NaN where one is missing."
        )
    length = max(lengths.values(), default=1 if arrays else 0)
    require_size(role, length, len(arrays))
    columns = [(name, np.broadcast_to(values, (length,))) for name, values in arrays.items()]
    return _table(role, columns, np.arange(length))


def from_rows(rows: Sequence[Mapping[Any, Any]], role: str) -> Table:
    names = dict.fromkeys(name for row in rows for name in row)
    require_size(role, len(rows), len(names))
    return from_columns({name: [row.get(name) for row in rows] for name in names}, role)


def _column(name: object, values: Any, role: str) -> np.ndarray:
    if isinstance(values, Mapping | set | frozenset | Iterator):
        raise InputError(f'In {role}, "{name}" is a {type(values).__name__}. Give a list or an array.')
    if isinstance(values, Sequence):
        limits.require_within(f"rows in {role}", len(values), limits.MAX_ROWS)
    array = _array(values)
    if array.ndim > 1 and array.shape[1:] != (1,):
        raise InputError(f'In {role}, "{name}" has shape {array.shape}. A column needs one value a row.')
    return array[:, 0] if array.ndim == 2 else array


def _array(values: Any) -> np.ndarray:
    if hasattr(values, "detach"):
        tensor = values.detach().cpu()
        return np.array((tensor.double() if tensor.is_floating_point() else tensor).numpy())
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.array(None), values.data.astype(object))
    if isinstance(values, Sequence) and not isinstance(values, str | bytes):
        # As objects: NumPy would turn [1.5, "a"] into text.
        return np.fromiter(map(_scalar, values), dtype=object, count=len(values))
    return np.asarray(values)


def _scalar(value: Any) -> Any:
    if isinstance(value, list | tuple) and len(value) == 1:
        return _scalar(value[0])
    holds_one = hasattr(value, "shape") and not isinstance(value, np.generic) and set(value.shape) <= {1}
    return value.item() if holds_one else value


def _table(role: str, columns: list[tuple[Any, np.ndarray]], rows: np.ndarray) -> Table:
    texts = chain.from_iterable(values[:100] for _, values in columns if values.dtype.kind in "OU")
    names = [str(name) for name, _ in columns]
    return Table(role, names, [_blocks(values) for _, values in columns], rows, Notation.of(texts))


def _blocks(values: np.ndarray) -> Column:
    """Copies `values`, so that a later change to the user's data does not reach the table.

    The runs of a field repeat each input at every node, and a long stretch of one number is held once.
    """
    is_long = values.dtype.kind in "iuf" and len(values) > _LONG_STRETCH
    starts = np.flatnonzero(np.r_[True, values[1:] != values[:-1]]) if is_long else values
    if not is_long or _LONG_STRETCH * len(starts) > len(values):
        return [values.copy()]
    return [np.broadcast_to(values[a], b - a) for a, b in pairwise([*starts, len(values)])]
