"""Converts plain values, arrays and pandas tables to strict JSON and back, with the arrays set aside.

What JSON has no word for is an object whose "$" says what it is.
"""

import datetime
import math
import zoneinfo
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

_TAG = "$"


def to_json(value: Any, arrays: list[np.ndarray]) -> Any:
    """Returns `value` as JSON data. Its arrays are appended to `arrays`, and leave their number behind."""

    def tagged(tag: str, **parts: Any) -> dict[str, Any]:
        return {_TAG: tag, **{name: to_json(part, arrays) for name, part in parts.items()}}

    match value:
        case np.number() | np.bool_():
            return to_json(value.item(), arrays)
        case float() if not math.isfinite(value):
            return tagged("float", text=repr(value))
        case None | bool() | int() | float() | str():
            return value
        case list():
            return [to_json(item, arrays) for item in value]
        case tuple():
            return tagged("tuple", items=list(value))
        case Mapping() if _TAG not in value and all(isinstance(key, str) for key in value):
            return {key: to_json(item, arrays) for key, item in value.items()}
        case Mapping():
            return tagged("mapping", keys=list(value), values=list(value.values()))
        case np.ndarray() if value.dtype.kind in "biufMm":
            arrays.append(value)
            return {_TAG: "array", "number": len(arrays) - 1}
        case pd.DataFrame() if len(value.columns) and (value.dtypes == np.dtype(float)).all():
            return tagged("matrix", index=value.index, columns=value.columns, values=value.to_numpy())
        case pd.DataFrame():
            cells = [_cells(column) for _, column in value.items()]
            return tagged("table", index=value.index, columns=value.columns, cells=cells)
        case pd.RangeIndex():
            return tagged(
                "range", start=value.start, stop=value.stop, step=value.step, name=_label(value.name)
            )
        case pd.MultiIndex():
            return tagged("levels", levels=[value.get_level_values(n) for n in range(value.nlevels)])
        case pd.Index():
            return tagged("index", cells=_cells(value), name=_label(value.name))
    raise TypeError(f"An archive cannot hold a {type(value).__name__}.")


def from_json(node: Any, array: Callable[[int], np.ndarray]) -> Any:
    """Inverts `to_json`. The function `array` reads an array by its number."""
    if isinstance(node, list):
        return [from_json(item, array) for item in node]
    if not isinstance(node, dict):
        return node
    parts = {key: from_json(item, array) for key, item in node.items()}
    match parts.get(_TAG):
        case None:
            return parts
        case "float":
            return float(parts["text"])
        case "tuple":
            return tuple(parts["items"])
        case "mapping":
            return dict(zip(parts["keys"], parts["values"], strict=True))
        case "array":
            return array(parts["number"])
        case "matrix":
            return pd.DataFrame(parts["values"], parts["index"], parts["columns"])
        case "table":
            columns = {place: _from_cells(cells) for place, cells in enumerate(parts["cells"])}
            rows = None if columns else parts["index"]
            return pd.DataFrame(columns, rows).set_axis(parts["index"]).set_axis(parts["columns"], axis=1)
        case "range":
            return pd.RangeIndex(parts["start"], parts["stop"], parts["step"], name=parts["name"])
        case "levels":
            return pd.MultiIndex.from_arrays(parts["levels"])
        case "index":
            return _from_cells(parts["cells"]).rename(parts["name"])
    raise ValueError(f"unknown tag {parts[_TAG]!r}")


def _cells(column: pd.Series | pd.Index) -> dict[str, Any]:
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biufMm":
        return {"values": column.to_numpy()}
    if isinstance(dtype, pd.DatetimeTZDtype):
        return {"values": pd.DatetimeIndex(column).tz_convert(None).to_numpy(), "zone": _zone(dtype.tz)}
    if isinstance(dtype, pd.PeriodDtype):
        periods = pd.PeriodIndex(column)
        return {"values": periods.to_timestamp().to_numpy(), "period": periods.freqstr}
    if len(column) and all(type(cell) is datetime.date for cell in column):
        return {"values": np.array(list(column), "datetime64[D]"), "days": True}
    return {"values": [_label(cell) for cell in column]}


def _from_cells(cells: dict[str, Any]) -> pd.Index:
    if cells.get("days"):
        return pd.Index(cells["values"].tolist())
    index = pd.Index(cells["values"], tupleize_cols=False)
    if "period" in cells:
        return index.to_period(cells["period"])
    if "zone" not in cells:
        return index
    zone = cells["zone"]
    # pandas's own reading of a name can be made to open any file, so it gets only a name that zoneinfo knows.
    local = (
        zoneinfo.ZoneInfo(zone).key
        if isinstance(zone, str)
        else datetime.timezone(datetime.timedelta(0, zone))
    )
    return index.tz_localize("UTC").tz_convert(local)


def _zone(zone: datetime.tzinfo) -> str | float:
    """Returns a time zone's name, or else its offset in seconds. The instants are kept either way."""
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    return name or (zone.utcoffset(None) or datetime.timedelta()).total_seconds()


def _label(cell: Any) -> Any:
    """Returns a label as a number, a text or a tuple of those. Any other type is kept as its text."""
    if isinstance(cell, tuple):
        return tuple(map(_label, cell))
    plain = cell is None or isinstance(cell, bool | int | float | str | np.number | np.bool_)
    return cell if plain else None if cell is pd.NA else str(cell)
