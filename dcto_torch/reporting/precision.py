"""Formats each number in a table with the digits that its interval, or its range, needs."""

import math
from collections.abc import Callable
from numbers import Integral, Real

import pandas as pd

from dcto_torch.digits import percent, within

_FORMATS: dict[str, Callable[[float], str]] = {
    **dict.fromkeys(["ess", "tail_ess"], "{:.0f}".format),
    "r_hat": "{:.3f}".format,
    **dict.fromkeys(["probability", "coverage", "share", "share_lower"], percent),
}
_ENDS = (("q05", "q95"), ("lower", "upper"), ("low", "high"), ("optimum, 5%", "optimum, 95%"))
_SPREADS = ("sd", "rmse")


def with_digits(frame: pd.DataFrame, missing: str) -> pd.DataFrame:
    """Returns the same table, with text in place of each number that is not whole."""
    columns = []
    for place, name in enumerate(map(str, frame.columns)):
        values = frame.iloc[:, place]
        pairs = zip(values.tolist(), _widths(frame, name, values), strict=True)
        columns.append([_text(value, name, widths, missing) for value, widths in pairs])
    return pd.DataFrame(dict(enumerate(columns)), frame.index, dtype=object).set_axis(frame.columns, axis=1)


def _text(value: object, column: str, widths: tuple[float, ...], missing: str) -> object:
    if isinstance(value, Integral) or not isinstance(value, Real):
        return value
    if math.isnan(value):
        return missing
    return _FORMATS[column](float(value)) if column in _FORMATS else within(float(value), *widths)


def _widths(frame: pd.DataFrame, name: str, values: pd.Series) -> list[tuple[float, ...]]:
    """Returns for each row its own interval, if the table has one for this column, and the column's span."""
    stem, last = name.rpartition("_")[0], name.rpartition("_")[2]
    values = pd.to_numeric(values, errors="coerce") if values.dtype == object else values
    if last in _SPREADS or not pd.api.types.is_float_dtype(values):
        return [()] * len(frame)
    span = float(values.max() - values.min())
    for ends in _ENDS:
        for low, high in (ends, [f"{stem}_{end}" for end in ends]):
            if low in frame and high in frame and frame.columns.is_unique:
                return [
                    (width, span)
                    for width in frame[[low, high]]
                    .apply(pd.to_numeric, errors="coerce")
                    .diff(axis=1)[high]
                    .tolist()
                ]
    return [(span,)] * len(frame)


def as_text(table: pd.DataFrame) -> str:
    return with_digits(table, "-").to_string(index_names=False)
