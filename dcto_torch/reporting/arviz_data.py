"""Converts draws to ArviZ data, for ArviZ 0.x and 1.x. It needs NumPy and pandas, and no torch."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

_DIMENSIONS = ("chain", "draw", "row")


def arviz_data(
    posterior: Mapping[str, np.ndarray],
    observed: pd.DataFrame | None,
    attributes: Mapping[str, Any],
    diverging: np.ndarray | None = None,
) -> Any:
    """Builds an `InferenceData` or a `DataTree`, whichever the installed ArviZ uses.

    `posterior` holds `chains x draws` arrays, like `diverging`. `observed` has other names, and is indexed
    by row.
    """
    # ArviZ adds warning filters as it loads, and takes more chains than draws for a mistake.
    with warnings.catch_warnings(action="ignore"):
        try:
            import arviz
        except ImportError as fault:
            raise ImportError('to_arviz needs ArviZ. Install it: pip install "dcto_torch[arviz]"') from fault
        named = _named([*posterior.items(), *(() if observed is None else observed.items())])
        groups, labels = {"posterior": dict(named[: len(posterior)])}, {}
        if diverging is not None:
            groups["sample_stats"] = {"diverging": diverging}
        if observed is not None:
            groups["observed_data"] = dict(named[len(posterior) :])
            dims = {name: ["row"] for name in groups["observed_data"]}
            labels = {"coords": {"row": observed.index.to_numpy()}, "dims": dims}
        # The form that 1.x takes builds nonsense on 0.x, with no error.
        is_old = arviz.__version__.startswith("0.")
        make: Any = arviz.from_dict
        data = make(**groups, **labels) if is_old else make(groups, **labels)
    data["posterior"].attrs.update(attributes)
    return data


def _named(columns: Iterable[tuple[Any, Any]]) -> list[tuple[str, np.ndarray]]:
    """Renames the columns for xarray, which refuses a slash, and a variable named as a dimension."""
    pairs = [(str(name), values) for name, values in columns]
    given, named = {name for name, _ in pairs}, {}
    for name, values in pairs:
        usable = name.replace("/", "_")
        while usable in _DIMENSIONS or usable in named or (usable != name and usable in given):
            usable += "_"
        named[usable] = np.array(values)
    return list(named.items())
