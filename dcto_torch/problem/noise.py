"""What the user knows of the measurement error."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dcto_torch.errors import InputError
from dcto_torch.problem import checks
from dcto_torch.tables import Table


@dataclass(frozen=True)
class Noise:
    """One output's measurement error, in its units. With no `sd`, it is learned.

    `sd` is what to expect of a new measurement. `by_row` and `covariance` follow the clean measurements.
    """

    sd: float | None = None
    column: str | None = None
    by_row: np.ndarray | None = None
    covariance: np.ndarray | None = None


def noise_columns(noise_sd: Any, outputs: Sequence[str]) -> list[str]:
    """The columns of the measurements that `noise_sd` names."""
    given = checks.by_output(noise_sd, outputs, "noise_sd")
    columns = list(dict.fromkeys(entry for entry in given if isinstance(entry, str)))
    if taken := [name for name in columns if name in outputs]:
        raise InputError(
            f'noise_sd names "{taken[0]}", which is an output. Give a number, or the column that holds each '
            "measurement's standard deviation."
        )
    if shares := [name for name in columns if re.fullmatch(r"[\d.,]+ ?%", name)]:
        raise InputError(
            f'noise_sd is "{shares[0]}", but it takes the output\'s units. For a relative error, add a '
            "column with each measurement's standard deviation and name that, or calibrate the logarithm."
        )
    return columns


def resolve_noise(
    noise_sd: Any, covariance: Any, outputs: Sequence[str], table: Table | None, clean: pd.DataFrame | None
) -> tuple[Noise, ...]:
    """The `Noise` of each output, from the user's two arguments."""
    if covariance is not None and len(outputs) > 1 and not isinstance(covariance, dict):
        raise InputError(
            "With several outputs, noise_covariance must be a dict of output to matrix. Errors may be "
            "correlated between rows, but not between outputs."
        )
    sds = checks.by_output(noise_sd, outputs, "noise_sd")
    matrices = checks.by_output(covariance, outputs, "noise_covariance")
    noises = []
    for name, sd, matrix in zip(outputs, sds, matrices, strict=True):
        if sd is not None and matrix is not None:
            raise InputError(f'"{name}" has both noise_sd and noise_covariance. Give one.')
        if matrix is not None:
            if table is None or clean is None:
                raise InputError("noise_covariance describes measurements, and there are none.")
            noises.append(_from_matrix(name, matrix, table, clean))
        elif isinstance(sd, str):
            noises.append(Noise(column=sd) if table is None else _from_column(name, sd, table.label, clean))
        else:
            noises.append(Noise(None if sd is None else _standard_deviation(name, sd)))
    return tuple(noises)


def _standard_deviation(name: str, given: Any) -> float:
    if (sd := checks.finite(given, f'noise_sd of "{name}"')) < 0:
        raise InputError(f'noise_sd of "{name}" is {sd:g}. A standard deviation cannot be negative.')
    return sd


def _from_column(name: str, column: str, label: str, clean: pd.DataFrame) -> Noise:
    needed = clean.loc[clean[name].notna(), column]
    if len(bad := needed.index[~(needed >= 0)]):
        raise InputError(
            f'{label}, row {bad.min()}: "{column}" is empty or negative. It is the standard deviation of '
            f'"{name}" there: give zero or more.'
        )
    if needed.empty:
        return Noise(column=column)
    return Noise(float(np.sqrt(np.mean(needed**2))), column, clean[column].fillna(1.0).to_numpy())


def _from_matrix(name: str, given: Any, table: Table, clean: pd.DataFrame) -> Noise:
    what = f'noise_covariance of "{name}"'
    try:
        matrix = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{what} is not a matrix of numbers.") from None
    if matrix.shape != (len(table), len(table)):
        raise InputError(
            f"{what} has shape {matrix.shape}, but {table.label} has {len(table)} rows. Give a row and a "
            "column for each, in their order."
        )
    places = table.numbers([]).index.get_indexer(clean.index)
    matrix = matrix[np.ix_(places, places)]
    seen = matrix[np.ix_(*[clean[name].notna().to_numpy()] * 2)]
    if not np.isfinite(seen).all() or not np.allclose(seen, seen.T, 0, 1e-6 * np.abs(seen).max(initial=0)):
        raise InputError(f"{what} must be symmetric, with no empty cell.")
    try:
        np.linalg.cholesky(seen)
    except np.linalg.LinAlgError:
        raise InputError(f"{what} is not positive definite. Check the variances on its diagonal.") from None
    return Noise(float(np.sqrt(np.diag(seen).mean())), covariance=matrix) if seen.size else Noise()
