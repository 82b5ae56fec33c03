"""What the user knows of the measurement error."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from torch.distributions import Distribution

from dcto_torch.errors import InputError, require_choice
from dcto_torch.problem import checks
from dcto_torch.problem.counts import Counts, trials_column
from dcto_torch.problem.options import check_size
from dcto_torch.problem.scipy_priors import as_torch, is_from_scipy
from dcto_torch.tables import Table


@dataclass(frozen=True)
class Noise:
    """Measurement errors of variance sd² + (relative × value)², independent from row to row.

    Args:
        sd: in the output's units, after any transform. A number, a prior or a column's name. None learns it.
        relative: a share of the true value. A number, a prior, or None to learn it.
        tails: "normal"; or "student", which resists wild values. That is a t law with 4 degrees of freedom,
            whose scale is the size above.
        gauge: the error is only the instrument's. Otherwise single parts are taken to differ by it, and it
            counts against the `share` of them that keep a limit.

    Examples:
        >>> from dcto_torch.examples import Beam
        >>> problem = Beam().problem().replace(noise=dt.Noise(sd=0.01, relative=0.02, tails="student"))
    """

    sd: float | str | Distribution | None = None
    relative: float | Distribution | None = 0
    tails: str = "normal"
    gauge: bool = False

    def __post_init__(self) -> None:
        require_choice("The noise's tails", self.tails, ["normal", "student"])
        if not isinstance(self.gauge, bool | np.bool_):
            raise InputError(f"The noise's gauge is {self.gauge!r}. Give True or False.")
        for name in ("sd", "relative"):
            object.__setattr__(self, name, value := as_torch(getattr(self, name), f"the noise's {name}"))
            if name != "sd" or not isinstance(value, str):
                check_size(value, f"the noise's {name}")


@dataclass(frozen=True)
class OutputNoise:
    """One output's measurement error, in its units. With no `sd`, it is learned.

    `sd` is what to expect of a new measurement. `by_row` and `covariance` follow the clean measurements.
    `stated` is the user's `Noise`, if they gave one. `step` is the gauge's, if tied readings show one.
    The sds of `counts` are only rough ones, of their logarithms.
    """

    sd: float | None = None
    column: str | None = None
    by_row: np.ndarray | None = None
    covariance: np.ndarray | None = None
    stated: Noise | None = None
    step: float = 0.0
    counts: Counts | None = None

    @property
    def columns(self) -> list[str]:
        """The columns of the measurements that it names."""
        return [each for each in (self.column, self.counts and self.counts.trials) if isinstance(each, str)]

    @property
    def is_relative(self) -> bool:
        return self.stated is not None and self.stated.relative != 0

    @property
    def is_gauge(self) -> bool:
        return self.counts is not None or (self.stated is not None and bool(self.stated.gauge))

    def of_rows(self, kept: np.ndarray) -> "OutputNoise":
        """Returns the noise of the measurements at those places."""
        by_row = None if self.by_row is None else self.by_row[kept]
        covariance = None if self.covariance is None else self.covariance[np.ix_(kept, kept)]
        return replace(self, by_row=by_row, covariance=covariance)

    @property
    def is_student(self) -> bool:
        return self.stated is not None and self.stated.tails == "student"


def site_errors(noise_sd: Any, sites: Sequence[str]) -> tuple[dict[str, float | str], Any]:
    """Parts `noise_sd` into the errors in recorded settings, each an sd or a column, and the outputs' own."""
    if not isinstance(noise_sd, Mapping):
        return {}, noise_sd
    errors = {
        name: sd if isinstance(sd, str) else _standard_deviation(name, sd)
        for name, sd in noise_sd.items()
        if name in sites and sd is not None
    }
    others = {name: sd for name, sd in noise_sd.items() if name not in sites}
    return {name: sd for name, sd in errors.items() if sd != 0}, others


def stated_noise(
    noise: Any, noise_sd: Any, outputs: Sequence[str]
) -> tuple[list[Noise | Counts | None], dict[str, Any]]:
    """Returns each output's `noise`, and its sd from either argument, or None if that is not known."""
    sds, stated = dict[str, Any](), list[Noise | Counts | None]()
    for name, given, sd in zip(
        outputs,
        checks.by_output(noise, outputs, "noise"),
        checks.by_output(noise_sd, outputs, "noise_sd"),
        strict=True,
    ):
        if not isinstance(given, Noise | Counts | None):
            raise InputError(
                f"noise is {given!r}. Give Noise(...) or Counts(...), or a dict of them by output."
            )
        if isinstance(given, Counts):
            if sd is not None:
                raise InputError(f'"{name}" is a count, whose mean sets its error. Leave out its noise_sd.')
            stated.append(given)
            sds[name] = None
            continue
        if given is not None and given.sd is None and isinstance(sd, int | float):
            given, sd = replace(given, sd=sd), None
        if given is not None and sd is not None:
            raise InputError(f'"{name}" has both noise and noise_sd. Give one, as in Noise(sd={sd!r}).')
        if isinstance(sd, Distribution) or is_from_scipy(sd):
            raise InputError("noise_sd is a prior. Write noise=Noise(sd=prior).")
        stated.append(given)
        sds[name] = sd if given is None else None if isinstance(given.sd, Distribution) else given.sd
    return stated, sds


def noise_columns(noise_sd: Any, outputs: Sequence[str]) -> list[str]:
    """Returns the columns of the measurements that `noise_sd` names."""
    given = checks.by_output(noise_sd, outputs, "noise_sd")
    columns = list(dict.fromkeys(entry for entry in given if isinstance(entry, str)))
    if taken := [name for name in columns if name in outputs]:
        raise InputError(
            f'noise_sd names "{taken[0]}", which is an output. Give a number, or the column that holds each '
            "measurement's standard deviation."
        )
    if shares := [name for name in columns if re.fullmatch(r"[\d.,]+ ?%", name)]:
        raise InputError(
            f'noise_sd is "{shares[0]}", but it takes the output\'s units. For a relative error, write '
            "noise=Noise(sd=0, relative=0.05)."
        )
    return columns


def resolve_noise(
    noise_sd: Any, covariance: Any, outputs: Sequence[str], table: Table | None, clean: pd.DataFrame | None
) -> tuple[OutputNoise, ...]:
    """Returns the noise of each output, from the user's two arguments."""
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
            noises.append(
                OutputNoise(column=sd) if table is None else _from_column(name, sd, table.label, clean)
            )
        else:
            noises.append(OutputNoise(None if sd is None else _standard_deviation(name, sd)))
    return tuple(noises)


def with_form(
    noise: OutputNoise, stated: Noise | Counts | None, name: str, clean: pd.DataFrame | None
) -> OutputNoise:
    """Returns an output's noise in the form that the user `stated`."""
    if not isinstance(stated, Counts):
        return replace(noise, stated=stated)
    if clean is None or clean[name].isna().all():
        return replace(noise, sd=1.0, counts=stated)
    sds = stated.rough_sds(clean[name], clean[trials_column(name)])
    return replace(
        noise, sd=float(np.mean(sds[clean[name].notna()] ** -2) ** -0.5), by_row=sds, counts=stated
    )


def require_site_errors(errors: Mapping[str, float | str], label: str, clean: pd.DataFrame) -> None:
    for name, column in errors.items():
        if isinstance(column, str):
            _from_column(name, column, label, clean)


def _standard_deviation(name: str, given: Any) -> float:
    if (sd := checks.finite(given, f'noise_sd of "{name}"')) < 0:
        raise InputError(f'noise_sd of "{name}" is {sd:g}. A standard deviation cannot be negative.')
    return sd


def _from_column(name: str, column: str, label: str, clean: pd.DataFrame) -> OutputNoise:
    needed = clean.loc[clean[name].notna(), column]
    if len(bad := needed.index[~(needed >= 0)]):
        raise InputError(
            f'{label}, row {bad.min()}: "{column}" is empty or negative. It is the standard deviation of '
            f'"{name}" there: give zero or more.'
        )
    if needed.empty:
        return OutputNoise(column=column)
    return OutputNoise(float(np.sqrt(np.mean(needed**2))), column, clean[column].fillna(1.0).to_numpy())


def _from_matrix(name: str, given: Any, table: Table, clean: pd.DataFrame) -> OutputNoise:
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
    return (
        OutputNoise(float(np.sqrt(np.diag(seen).mean())), covariance=matrix) if seen.size else OutputNoise()
    )
