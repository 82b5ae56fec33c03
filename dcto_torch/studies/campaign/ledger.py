"""What has been asked for, measured and failed."""

from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from dcto_torch.errors import InputError
from dcto_torch.findings import Finding
from dcto_torch.problem.data import complete_columns, read_columns
from dcto_torch.problem.noise import noise_columns
from dcto_torch.problem.problem import Problem
from dcto_torch.problem.tables import Table
from dcto_torch.problem.tables.table import name_key
from dcto_torch.problem.variables import Varying

# As a share of each range. A rig is set to round numbers, so a result this near answers a pending experiment.
_ROUNDING = 0.02


@dataclass(frozen=True)
class Ledger:
    """`start` is the problem before anything was `told`.

    `pending` and `failed` have a row for each experiment, and `reasons` says why each failure gave no result.
    """

    start: Problem
    told: pd.DataFrame
    pending: pd.DataFrame
    failed: pd.DataFrame
    reasons: tuple[str, ...] = ()

    @classmethod
    def opened(cls, problem: Problem) -> "Ledger":
        """With the ranges pinned where they are, and a discrepancy unless the user turned it off."""
        changes: dict[str, Any] = {
            role: {name: _pinned(problem, name, given) for name, given in problem._arguments[role].items()}
            for role in ("controls", "design", "calibration")
        }
        if problem._arguments["discrepancy"] is None:
            changes["discrepancy"] = True
        settings = pd.DataFrame(columns=settings_of(problem), dtype=float)
        told = pd.DataFrame(columns=columns_of(problem), dtype=float)
        return cls(problem.replace(**changes), told, settings, settings)

    def problem(self) -> Problem:
        """The problem with every measurement so far."""
        start = self.start
        if self.told.empty:
            return start
        # A matrix describes the first measurements. Later ones are independent, with their average variance.
        matrices = {
            name: block_diag(noise.covariance, noise.sd**2 * np.eye(len(self.told)))
            for name, noise in zip(start.outputs, start._noise, strict=True)
            if noise.covariance is not None and noise.sd is not None
        }
        problem = start.replace(measurements=self.rows(), noise_covariance=matrices or None)
        # The emulator and the particles live on these scales, so the new rows must not move them.
        for name in ("_variables", "_input_scaling", "_output_scaling", "_simulator"):
            setattr(problem, name, getattr(start, name))
        dropped = [f for f in start._findings if f.code == "rows-dropped" and f not in problem._findings]
        problem._findings = [*problem._findings, *dropped]
        return problem

    def rows(self) -> pd.DataFrame:
        """Every measurement: the problem's own, then those told."""
        return _stacked(self.start.measurements, self.told)

    def measured(self) -> pd.DataFrame:
        """The settings of each experiment that gave a result."""
        rows = self.rows()[settings_of(self.start)]
        return rows if self.start._series is None else rows.drop_duplicates()

    def with_pending(self, experiments: pd.DataFrame) -> "Ledger":
        return replace(self, pending=_stacked(self.pending, experiments))

    def with_results(self, rows: pd.DataFrame, reason: str, answers: pd.DataFrame | None = None) -> "Ledger":
        """An experiment in `rows` that has no output failed for that `reason`.

        `answers` are the pending experiments that gave these rows, where that is known.
        """
        names, gave = settings_of(self.start), rows[list(self.start.outputs)].notna().any(axis=1)
        experiments, succeeded = rows[names], gave
        if self.start._series is not None:
            first = ~experiments.duplicated()
            succeeded = gave.groupby([rows[name] for name in names]).transform("any")[first]
            experiments = experiments[first]
        failed = experiments[~succeeded]
        return Ledger(
            self.start,
            _stacked(self.told, rows[gave]),
            self._unanswered(experiments if answers is None else answers),
            _stacked(self.failed, failed),
            self.reasons + (reason,) * len(failed),
        )

    def fractions(self, settings: pd.DataFrame) -> np.ndarray:
        """Each column as a share of its variable's range."""
        variables = self.start._select(list(settings.columns))
        lows, widths = [v.low for v in variables], [v.high - v.low or 1.0 for v in variables]
        return (settings.to_numpy(float) - lows) / widths

    def findings(self) -> list[Finding]:
        if not self.reasons:
            return []
        where = ", ".join(f"{name}={value:.4g}" for name, value in self.failed.iloc[-1].items())
        message = (
            f"Experiments with no result: {len(self.failed)}. The last, at {where}, {self.reasons[-1]}. "
            "The model learns nothing from a failure, so it may recommend a design that fails too. Look at "
            "Campaign.failures, and narrow the ranges if they gather in one region."
        )
        return [Finding("experiments-failed", message)]

    def _unanswered(self, experiments: pd.DataFrame) -> pd.DataFrame:
        """Each experiment answers at most one pending row, the nearest pairs first."""
        gaps = np.abs(self.fractions(self.pending)[:, None] - self.fractions(experiments)).max(-1)
        waiting = np.ones(len(self.pending), dtype=bool)
        while gaps.size and gaps.min() <= _ROUNDING:
            row, column = np.unravel_index(gaps.argmin(), gaps.shape)
            waiting[row], gaps[row], gaps[:, column] = False, np.inf, np.inf
        return self.pending[waiting].reset_index(drop=True)


def settings_of(problem: Problem) -> list[str]:
    """What an experimenter sets. One experiment gives a whole series, so time is not among them."""
    return [name for name in problem._sites if name != problem._series]


def columns_of(problem: Problem) -> list[str]:
    """The columns of a measurement."""
    noise = noise_columns(problem._arguments["noise_sd"], problem.outputs)
    return list(dict.fromkeys([*problem._sites, *problem.outputs, *noise]))


def read_results(problem: Problem, table: Table) -> pd.DataFrame:
    """The measurement columns of `table`, with NaN for an output that was not measured."""
    columns = columns_of(problem)
    present = [name for name in problem.outputs if table.has(name)]
    spare = [key for key in map(name_key, table.columns) if key not in map(name_key, columns)]
    for name in problem.outputs:
        # Taking a misspelt output for one that was not measured would lose its values.
        alike = get_close_matches(name_key(name), spare) or any(k.startswith(name_key(name)) for k in spare)
        if name not in present and (alike or not present):
            table.numbers([name])
    rest = [name for name in columns if name not in problem._sites and table.has(name)]
    sites = complete_columns(table, problem._sites, problem._series)
    rows = sites.join(read_columns(table, rest)).reindex(columns=columns)
    for output, noise in zip(problem.outputs, problem._noise, strict=True):
        if noise.column and len(bad := rows.index[rows[output].notna() & ~(rows[noise.column] >= 0)]):
            raise InputError(
                f'{table.label}, row {bad[0]}: "{noise.column}" is missing or negative. It is the standard '
                f'deviation of "{output}" there: give zero or more.'
            )
    return rows


def _pinned(problem: Problem, name: str, given: Any) -> Any:
    variable = problem._variables[name]
    span = (variable.low, variable.high) if variable.low < variable.high else None
    if isinstance(given, Varying) and given.prior is None:
        return replace(given, prior=span)
    return span if given is None else given


def _stacked(first: pd.DataFrame | None, second: pd.DataFrame) -> pd.DataFrame:
    parts = [part[second.columns].to_numpy(float) for part in (first, second) if part is not None]
    return pd.DataFrame(np.concatenate(parts), columns=second.columns)
